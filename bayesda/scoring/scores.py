"""Every method's scores against one reference, with jackknife errors and noise floors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..mcmc.replicates import Moments, Replicates
from .densities import Density, gaussian_log_density, is_continuous, sampled_log_density
from .distances import distances, marginal_distances
from .skill import against_truth, relative_error, time_averaged_kl, whole_variances

JOINT = ("kl", "signal", "dispersion", "hellinger2")
DISTANCES = (
    *JOINT,
    "kl_marginal",
    "kl_density",
    "hellinger2_density",
    "e_mean",
    "e_variance",
    "kl_large_scale",
)
RELATIVE = ("e_truth", "e_obs", "e_map")
SKILL = ("rmse", "spread", "coverage", "crps", "log_score", *RELATIVE, "kl_time_averaged", "rmse_field")
# Above this floor, in nats, the joint scores say more about the number of draws than about a filter.
MAX_FLOOR = 0.25
_LONG_RECORD = 100


class Candidate(NamedTuple):
    """A method's output on the scored variables, at every time of the record.

    `draws` are (snapshot, draw, variable), for a method that is not Gaussian.
    """

    moments: Moments
    log_likelihood: np.ndarray
    draws: np.ndarray | None


def skill_scores(
    candidate: Candidate,
    times: np.ndarray,
    seen: np.ndarray,
    targets: Mapping[str, np.ndarray],
    resolved: np.ndarray,
) -> dict:
    """`targets` are what e_truth, e_obs and e_map measure from, where known: (scored time, variable)."""
    mean, variance = candidate.moments.mean[times], candidate.moments.variance[times]
    scores = dict.fromkeys(SKILL, np.nan)
    if np.isfinite(mean).all():
        observed = candidate.log_likelihood[times][seen[times]]
        with np.errstate(over="ignore"):
            scores |= {
                "spread": np.sqrt(variance.mean()),
                "log_score": observed.mean() if observed.size else np.nan,
            }
        scores |= against_truth(mean, variance, targets["e_truth"]) if "e_truth" in targets else {}
        if "e_truth" in targets and len(times) >= _LONG_RECORD:
            scores["kl_time_averaged"] = time_averaged_kl(mean[:, resolved], targets["e_truth"][:, resolved])
        if "e_truth" in targets and not resolved.all():
            scores["coverage"] = against_truth(
                mean, variance, np.where(resolved, targets["e_truth"], np.nan)
            ).get("coverage", np.nan)
        for name, target in targets.items():
            scores[name] = relative_error(mean[~np.isnan(target)], target[~np.isnan(target)])
    return scores


def above_rounding(reference: Replicates) -> np.ndarray:
    """For a spectral model: the scored modes whose spread is more than the transforms' rounding error."""
    pooled = reference.pooled()
    resolved = np.all(
        ~(pooled.variance[:, reference.scored] <= (1e-15 * np.nanmax(abs(pooled.mean), initial=0)) ** 2),
        axis=0,
    )
    return resolved | ~resolved.any()


class Scorer:
    """Scores against the pooled reference, and against the pool with each replicate left out in turn."""

    def __init__(self, reference: Replicates, times: np.ndarray, names: list[str], resolved: np.ndarray):
        """`resolved` marks the variables that count in the marginal scores."""
        self._resolved = resolved
        self._reference, self._times, self._names = reference, times, names
        self._joint = np.searchsorted(reference.scored, reference.joint)
        self._positions = np.searchsorted(reference.times, times)
        every = np.arange(reference.size)
        self._subsets = [every] + ([np.delete(every, left) for left in every] if reference.size > 1 else [])
        self._pools = [self._pool(subset) for subset in self._subsets]
        self._shapes = self._sampled_shapes()

    def score(self, candidates: Mapping[str, Candidate]) -> xr.Dataset:
        """`value`, `error` and `replicate` for each method and score, the `floor`, and KL over time."""
        results = [self._score(candidate) for candidate in candidates.values()]
        values = np.stack([value for value, _ in results])
        series, floor = np.stack([over_time for _, over_time in results]), self._floors()
        if not floor[0] <= MAX_FLOOR:
            values[..., : len(JOINT)] = series[:, :2] = np.nan
        return xr.Dataset(
            {
                "value": (("method", "score"), _within_range(values[:, 0])),
                "error": (("method", "score"), jackknife_error(values[:, 1:].swapaxes(0, 1), values[:, 0])),
                "replicate": (("method", "left_out", "score"), values[:, 1:]),
                "floor": ("score", _within_range(floor)),
                **{
                    name: (("method", "time"), series[:, i])
                    for i, name in enumerate(("signal", "dispersion", "kl_marginal"))
                },
            },
            coords={"method": list(candidates), "score": list(DISTANCES)},
        )

    def _pool(self, subset: np.ndarray) -> Moments:
        pooled, scored = _at(self._reference.pooled(subset), self._positions), self._reference.scored
        return Moments(pooled.mean[:, scored], pooled.variance[:, scored], pooled.covariance)

    def _score(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
        own = _at(candidate.moments, self._times)
        rows, series = zip(*(self._moment_scores(pool, own) for pool in self._pools), strict=True)
        values = np.array([[row[name] for name in DISTANCES] for row in rows])
        if np.isfinite(values[0, DISTANCES.index("kl_marginal")]):
            start = DISTANCES.index("kl_density")
            values[:, start : start + 2] += self._shape_corrections(candidate, own).T
        return values, series[0]

    def _moment_scores(self, p: Moments, q: Moments) -> tuple[dict[str, float], np.ndarray]:
        # From the time at which a filter diverges, it is infinitely far from the posterior.
        alive = np.isfinite(q.mean + q.variance).all(axis=1)
        shift = q.mean - p.mean
        shift[abs(shift) <= 1e-12 * abs(p.mean)] = 0
        p_variance, q_variance = _without_rounding(p), _without_rounding(q)
        marginal = np.array([np.inf, 1.0])[:, None] * np.ones(len(alive))
        marginal[:, alive] = marginal_distances(shift[alive], p_variance[alive], q_variance[alive])[
            ..., self._resolved
        ].mean(axis=-1)
        joint = np.full((3, len(alive)), np.nan)
        if p.covariance is not None and q.covariance is not None:
            joint[:, ~alive] = [[np.inf], [np.inf], [1.0]]
            P, Q = (
                cov * _outer(variance[:, self._joint] > 0)
                for cov, variance in ((p.covariance, p_variance), (q.covariance, q_variance))
            )
            joint[:, alive] = distances(shift[alive][:, self._joint], P[alive], Q[alive])
        with np.errstate(over="ignore"):
            (signal, dispersion, hellinger2), (kl_marginal, hellinger2_marginal) = (
                joint.mean(axis=1),
                marginal.mean(axis=1),
            )
        variances = (whole_variances(moments.variance, self._names) for moments in (q, p))
        errors = (
            (relative_error(q.mean, p.mean), relative_error(*variances)) if alive.all() else (np.inf, np.inf)
        )
        values = (
            signal + dispersion,
            signal,
            dispersion,
            hellinger2,
            kl_marginal,
            kl_marginal,
            hellinger2_marginal,
        )
        scores = dict(zip(DISTANCES, (*values, *errors, np.nan), strict=True))
        if len(self._joint) < len(self._names):
            scores |= {"kl_large_scale": scores["kl"]} | dict.fromkeys(JOINT, np.nan)
            joint[:] = np.nan
        return scores, np.stack([*joint[:2], marginal[0]])

    def _sampled_shapes(self) -> dict[tuple[int, int, int], Density | None]:
        """Each replicate's density, by (snapshot, scored time, variable); None where there is no density."""
        reference, shapes = self._reference, {}
        if reference.draws is None or reference.snapshots is None:
            return {}
        for snapshot, time in enumerate(reference.times[reference.snapshots]):
            if time in self._times:
                for variable in np.flatnonzero(self._resolved).tolist():
                    draws = reference.draws[:, snapshot, :, variable]
                    key = (snapshot, int(np.searchsorted(self._times, time)), variable)
                    shapes[key] = Density.of(draws) if is_continuous(draws) else None
        return shapes

    def _shape_corrections(self, candidate: Candidate, own: Moments) -> np.ndarray:
        """How much the distances between densities exceed those between moments, as (2, pool).

        Densities are compared at a few times only. Adding the mean excess there to the moments' distance
        over all times keeps the bursts that those few times miss.
        """
        total = np.zeros((2, len(self._pools)))
        for (snapshot, time, variable), shape in self._shapes.items():
            mean, variance = own.mean[time, variable], own.variance[time, variable]
            if shape is None or variance <= 0:
                continue
            means, variances = (np.array([pool[i][time, variable] for pool in self._pools]) for i in (0, 1))  # type: ignore[index]
            mass = np.stack([shape.mass[subset].mean(axis=0) for subset in self._subsets])
            p = Density(shape.grid, mass).with_moments(means, variances)
            draws = None if candidate.draws is None else candidate.draws[snapshot, :, variable]
            if draws is not None and is_continuous(draws):
                # Both stay as the kernel smoothed them, which treats them alike.
                total += Density(shape.grid, mass).distances(sampled_log_density(draws, shape.grid))
                total -= marginal_distances(mean - means, variances, variance)
            else:
                # Against any Gaussian the excess KL is the same: that from the Gaussian with p's own moments.
                total[0] += p.distances(gaussian_log_density(p.grid, means[:, None], variances[:, None]))[0]  # type: ignore[arg-type]
                total[1] += _hellinger2_to_gaussian(p, mean, variance)
                total[1] -= marginal_distances(mean - means, variances, variance)[1]
        return total / max(len(self._shapes), 1)

    def _floors(self) -> np.ndarray:
        """What a perfect filter would score. Two halves of the reference are twice as far apart as that."""
        count = self._reference.size
        if count == 1:
            itself = self._moment_scores(self._pools[0], self._pools[0])[0]
            return np.array([np.nan if np.isnan(itself[name]) else 0.0 for name in DISTANCES])
        halves = np.arange(count)[: count // 2], np.arange(count)[count // 2 :]
        apart = self._moment_scores(*map(self._pool, halves))[0]
        shapes = [shape for shape in self._shapes.values() if shape is not None]
        # For nearby densities KL is four times the squared Hellinger distance, which the tails cannot spoil.
        overlaps = [
            np.sqrt(np.prod([shape.mass[half].mean(axis=0) for half in halves], axis=0)).sum()
            for shape in shapes
        ]
        if overlaps:
            apart |= {"hellinger2_density": 1 - np.mean(overlaps), "kl_density": 4 * (1 - np.mean(overlaps))}
        return np.array([apart[name] / (2 if name.startswith("e_") else 4) for name in DISTANCES])


def _within_range(values: np.ndarray) -> np.ndarray:
    """The corrections for shape are noisy, and can take a distance past its least or greatest value."""
    return values.clip(0, [1 if name.startswith("hellinger2") else np.inf for name in DISTANCES])


def _hellinger2_to_gaussian(p: Density, mean: float, variance: float) -> np.ndarray:
    cell = p.grid[0, 1] - p.grid[0, 0]
    if variance > (2 * cell) ** 2:
        return p.distances(gaussian_log_density(p.grid, mean, variance))[1]
    # A Gaussian too narrow for p's grid gets a grid of its own.
    x = mean + np.sqrt(variance) * np.linspace(-10, 10, 81)
    heights = np.stack(
        [np.interp(x, grid, mass / (grid[1] - grid[0]), 0, 0) for grid, mass in zip(*p, strict=True)]
    )
    return 1 - np.sqrt(heights * np.exp(gaussian_log_density(x, mean, variance))).sum(axis=-1) * (x[1] - x[0])


def jackknife_error(replicates: np.ndarray, value: np.ndarray) -> np.ndarray:
    """From leave-one-out values along the first axis. With none, the reference is exact."""
    with np.errstate(all="ignore"):
        error = (
            np.sqrt(replicates.var(axis=0) * (len(replicates) - 1))
            if len(replicates)
            else np.zeros_like(value)
        )
    return np.where(np.isfinite(value), error, np.nan)


def _at(moments: Moments, times: np.ndarray) -> Moments:
    return Moments(*(None if part is None else part[times] for part in moments))  # type: ignore[arg-type]


def _without_rounding(moments: Moments) -> np.ndarray:
    """A constant's sampled variance is the rounding error of its mean, and stands for zero."""
    with np.errstate(over="ignore"):
        return np.where(moments.variance <= (1e-13 * moments.mean) ** 2, 0.0, moments.variance)


def _outer(flags: np.ndarray) -> np.ndarray:
    return flags[..., None] & flags[..., None, :]
