"""Skill against a known truth, and relative errors against a reference. Arrays are (time, variable)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..model.state.names import variable_groups
from .distances import marginal_distances

COVERAGE = 0.95
RELATIVE = ("e_truth", "e_obs", "e_map")
SKILL = ("rmse", "spread", "coverage", "crps", "log_score", *RELATIVE, "kl_time_averaged", "rmse_field")
_LONG_RECORD = 100


class Skill(NamedTuple):
    """What skill is measured against, at the scored times and on the scored variables.

    Attributes:
        targets: What each of the `RELATIVE` errors is measured from, where that is known.
        seen: Whether each time has an observation.
        resolved: The variables that count in the coverage.
        is_spectral: Whether the squares of the variables add up to a field's mean square.
    """

    targets: dict[str, np.ndarray]
    seen: np.ndarray
    resolved: np.ndarray
    is_spectral: bool

    def score(
        self,
        mean: np.ndarray,
        variance: np.ndarray,
        log_likelihood: np.ndarray,
        rows: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """The `SKILL` of an estimate over some of the times."""
        mean, variance, observed = mean[rows], variance[rows], log_likelihood[rows][self.seen[rows]]
        scores, resolved = dict.fromkeys(SKILL, np.nan), self.resolved
        if not np.isfinite(mean).all():
            return np.full(len(SKILL), np.nan)
        with np.errstate(over="ignore"):
            scores |= {
                "spread": np.sqrt(variance.mean()),
                "log_score": observed.mean() if observed.size else np.nan,
            }
        targets = {name: target[rows] for name, target in self.targets.items()}
        if (truth := targets.get("e_truth")) is not None:
            scores |= against_truth(mean, variance, truth)
            if len(mean) >= _LONG_RECORD:
                scores["kl_time_averaged"] = time_averaged_kl(mean[:, resolved], truth[:, resolved])
            if not resolved.all():
                within = against_truth(mean, variance, np.where(resolved, truth, np.nan))
                scores["coverage"] = within.get("coverage", np.nan)
        for name, target in targets.items():
            scores[name] = relative_error(mean[~np.isnan(target)], target[~np.isnan(target)])
        scores["rmse_field"] = scores["rmse"] * np.sqrt(mean.shape[1]) if self.is_spectral else np.nan
        return np.array([scores[name] for name in SKILL])


def against_truth(mean: np.ndarray, variance: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """RMSE, and the coverage and CRPS of the Gaussian with these moments, where the truth is known."""
    known = ~np.isnan(truth)
    error, sd = (truth - mean)[known], np.sqrt(abs(variance))[known]
    if not known.any():
        return {}
    with np.errstate(all="ignore"):
        z = error / sd
        crps = error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
        return {
            "rmse": float(np.sqrt(np.mean(error**2))),
            "coverage": float(np.mean(abs(error) <= ndtri((1 + COVERAGE) / 2) * sd)),
            "crps": float(np.mean(np.where(sd > 0, crps, abs(error)))),
        }


def time_averaged_kl(mean: np.ndarray, truth: np.ndarray) -> float:
    """KL between Gaussian fits to all the values of the truth and of the mean, averaged over variables."""
    known = ~np.isnan(truth).any(axis=0)
    p, q = truth[:, known], mean[:, known]
    with np.errstate(all="ignore"):
        kl = marginal_distances(q.mean(axis=0) - p.mean(axis=0), p.var(axis=0), q.var(axis=0))[0]
    return float(kl.mean()) if known.any() else np.nan


def relative_error(estimate: np.ndarray, reference: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(estimate - reference) / np.linalg.norm(reference))


def whole_variances(variance: np.ndarray, names: list[str]) -> np.ndarray:
    """With the real and imaginary parts of each complex variable added."""
    groups = variable_groups(names)
    total = np.zeros((groups.max() + 1, *variance.shape[:-1]))
    np.add.at(total, groups, np.moveaxis(variance, -1, 0))
    return np.moveaxis(total, 0, -1)
