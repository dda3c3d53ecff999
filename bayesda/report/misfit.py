"""Whether innovations depart from white noise by more than chance could explain."""

import numpy as np
import xarray as xr
from scipy.special import chdtr, chdtrc, ndtr, ndtri

from ..model.instruments import instrument_masks

# The chance that a right model with exact filters fails any of the tests.
_FALSE_ALARM = 1e-3


def misfits(checks: xr.Dataset) -> dict[str, list[str]]:
    """The faults of each method, or of each method at each site, that has any."""
    masks = instrument_masks(checks)
    sites = {f" at {name}": mask for name, mask in masks.items()} if len(masks) > 1 else {"": True}
    chances = {
        f"{method}{site}": _chances(
            ndtri(checks["pit"].sel({"method": method}).where(mask).transpose("time", "obs").to_numpy()),
            has_series="slots" not in checks.attrs,
        )
        for method in checks["method"].to_numpy()
        for site, mask in sites.items()
    }
    level = _FALSE_ALARM / max(sum(map(len, chances.values())), 1)
    found = {name: [fault for fault, p in own.items() if p < level] for name, own in chances.items()}
    return {name: faults for name, faults in found.items() if faults}


def _chances(scores: np.ndarray, *, has_series: bool) -> dict[str, float]:
    """The two-sided p-value of each fault, from normal scores over (time, obs)."""
    if not (is_seen := np.isfinite(scores)).any():
        return {}
    count, seen = _independent(is_seen), scores[is_seen]
    squares = count * np.mean(seen**2)
    size, tail = ("too large", chdtrc) if squares > count else ("too small", chdtr)
    found = {"biased": 2 * ndtr(-abs(seen.mean()) * np.sqrt(count)), size: 2 * tail(count, squares)}
    if has_series and (is_pair := is_seen[:-1] & is_seen[1:]).any():
        earlier, later = scores[:-1][is_pair] - seen.mean(), scores[1:][is_pair] - seen.mean()
        correlation = earlier @ later / (np.linalg.norm(earlier) * np.linalg.norm(later) or 1.0)
        found["autocorrelated"] = 2 * ndtr(-abs(correlation) * np.sqrt(_independent(is_pair)))
    return found


def _independent(is_seen: np.ndarray) -> float:
    """The effective count at its lowest, as even a right model may correlate the scores of one time fully."""
    counts = is_seen.sum(axis=1)
    return float(counts.sum() ** 2 / (counts**2).sum())
