"""The checks of any ArviZ tree's draws: that they are finite, that the chains mix, and that none diverged."""

import itertools

import numpy as np
import scipy.stats
import xarray as xr

from ..mcmc.certificate import MIN_ESS, Certificate, Check, Mixing
from ..runtime.errors import InputError

_LEAST_DRAWS, _LEAST_BFMI = 8, 0.3
_MOST_RANKS, _RANK_BINS, _PERMUTATIONS = 8000, 200, 999
_LONGER = "Run longer chains, or reparameterise the model."


def quantities(group: xr.Dataset) -> dict[str, np.ndarray]:
    """Every number of a group by name, as (chain, draw). Small variables, such as parameters, go first."""
    found: dict[str, np.ndarray] = {}
    drawn = (own for own in group.data_vars.values() if {"chain", "draw"} <= {*own.dims})
    for variable in sorted(drawn, key=lambda own: own.size):
        if variable.dtype.kind not in "biufc":
            continue
        variable = variable.transpose(..., "chain", "draw")
        labels, values = [_labels(variable, dim) for dim in variable.dims[:-2]], variable.to_numpy()
        for index in np.ndindex(variable.shape[:-2]):
            entry = ", ".join(own[place] for own, place in zip(labels, index, strict=True))
            name, own = f"{variable.name}[{entry}]" if index else str(variable.name), values[index]
            is_complex = own.dtype.kind == "c"
            found |= {f"{name}_re": own.real, f"{name}_im": own.imag} if is_complex else {name: own * 1.0}
    return found


def _labels(variable: xr.DataArray, dim: object) -> list[str]:
    """Positions stand in for labels that repeat."""
    index = variable.get_index(dim)
    # Dates lose a time of day that is midnight throughout.
    index = index.astype(str) if index.dtype.kind == "M" else index
    labels = [f"{label:g}" for label in index] if index.dtype.kind == "f" else list(map(str, index))
    return labels if len(set(labels)) == len(labels) else list(map(str, range(len(labels))))


def posterior_quantities(tree: xr.DataTree) -> dict[str, np.ndarray]:
    found = quantities(tree["posterior"].to_dataset()) if "posterior" in tree.children else {}
    if not found:
        raise InputError(
            f"There is no group `posterior` of numbers over (chain, draw) among {[*tree.children]}. "
            "Make one with bayesda.posterior, az.from_numpyro or az.from_dict."
        )
    if (count := next(iter(found.values())).shape[1]) < _LEAST_DRAWS:
        raise InputError(f"The chains have {count} draws, and {_LEAST_DRAWS} are needed. Draw more.")
    return found


def halved(draws: np.ndarray) -> np.ndarray:
    """A lone chain as its two halves, since ArviZ gives no R-hat for one."""
    return draws if len(draws) > 1 else np.stack(np.split(draws[0, draws.shape[1] % 2 :], 2))


def checks(tree: xr.DataTree, draws: dict[str, np.ndarray]) -> tuple[Check, ...]:
    """Ours also keep the other checks of their certificate, which knew the sampler."""
    names, values = list(draws), np.stack(list(draws.values()), axis=-1)
    is_finite = np.isfinite(values).all(axis=(0, 1))
    text = f"{(~is_finite).sum()} not finite" + (
        f", first {names[is_finite.argmin()]}" * (not is_finite.all())
    )
    found = [Check("Finite", bool(is_finite.all()), text, "finite throughout", "Look for an overflow.")]
    if is_finite.any():
        found += _mixing(values[..., is_finite], np.array(names)[is_finite])
    if "certificate" in tree.attrs:
        stored = Certificate.from_json(tree.attrs["certificate"]).checks
        kept = [own for own in stored if not own.passed or own.name not in ("R-hat", "ESS")]
        # One failure is listed once, with the certificate's remedy.
        failed = {own.name for own in kept if not own.passed}
        return (*(own for own in found if own.name not in failed), *kept)
    stats = tree["sample_stats"].to_dataset() if "sample_stats" in tree.children else xr.Dataset()
    if "diverging" in stats:
        count, total = int(stats["diverging"].sum()), stats["diverging"].size
        remedy = "The draws may be biased. Use a non-centred form, or raise the target acceptance rate."
        found.append(Check("Divergences", not count, f"{count} of {total} draws", "none", remedy))
    if "energy" in stats:
        energy = stats["energy"].transpose("chain", "draw").to_numpy()
        with np.errstate(all="ignore"):
            bfmi = np.nan_to_num((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min()
        remedy = "The sampler is slow to explore the tails. Reparameterise the model."
        found.append(
            Check("BFMI", bool(bfmi > _LEAST_BFMI), f"{bfmi:.2f} at least", f"above {_LEAST_BFMI}", remedy)
        )
    return tuple(found)


def _mixing(values: np.ndarray, names: np.ndarray) -> list[Check]:
    # Constants are set aside, but the first quantity must vary.
    order = np.argsort(np.ptp(values, axis=(0, 1)) <= 1e-12 * abs(values).max(axis=(0, 1)), kind="stable")
    mixing = Mixing.of(halved(values[..., order]), names[order].tolist())
    rhat, ess = mixing.checks()
    # Vehtari et al. (2021) ask for 100 effective draws a chain, from four chains.
    least = min(MIN_ESS, MIN_ESS // 4 * len(values))
    return [
        rhat._replace(remedy=rhat.remedy or _LONGER),
        ess._replace(passed=mixing.ess > least, required=f"above {least}", remedy=_LONGER),
    ]


def rank_test(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Whether the chains of (chain, draw) have one distribution, by permuting their thinned draws.

    ArviZ's own test gives p = 1 as soon as a chain's ECDF meets the uniform one exactly where its law is
    symmetric, and with two chains that is nearly always.

    Returns:
        Fractional ranks; each chain's ECDF there, less that of all the chains; and the p-value of the sum of
        the squares of those differences, weighted as by Anderson and Darling.
    """
    from arviz_stats.base import array_stats

    # Each chain's own effective size, or a difference between the chains would thin away its evidence.
    with np.errstate(all="ignore"):
        size = sum(
            np.fmin(array_stats.ess(own), array_stats.ess(own, method="tail", prob=(0.05, 0.95)))
            for own in draws[:, None]
        )
    # Chains that do not mix have a tiny effective size, and enough draws must be left to show it.
    step = np.clip(np.ceil(draws.size / np.nan_to_num(size, nan=1.0)), 1, max(draws.shape[1] // 25, 1))
    thinned = draws[:, :: max(int(step), draws.size // _MOST_RANKS)]
    (chains, count), rng = thinned.shape, np.random.default_rng(0)
    bins = min(count, _RANK_BINS)
    cells = ((scipy.stats.rankdata(thinned) - 0.5) / thinned.size * bins).astype(int)
    pooled = np.bincount(cells, minlength=bins).cumsum() / thinned.size
    offsets = np.arange(chains).repeat(count) * bins

    def excess(cells: np.ndarray) -> np.ndarray:
        counts = np.bincount(offsets + cells, minlength=chains * bins).reshape(chains, bins)
        return counts.cumsum(axis=1) / count - pooled

    weights = np.diff(pooled, prepend=0) / np.maximum(pooled * (1 - pooled), 1 / thinned.size)
    orders = itertools.chain([cells], (rng.permutation(cells) for _ in range(_PERMUTATIONS)))
    distances = np.array([(excess(order) ** 2 * weights).sum() for order in orders])
    p = float((distances >= distances[0] * (1 - 1e-12)).mean())
    return np.linspace(0, 1, bins + 1), np.pad(excess(cells), [(0, 0), (1, 0)]), p
