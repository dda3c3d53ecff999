"""The filtering distribution that methods are scored against, with what is needed to know its error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

DRAWS_PER_REPLICATE = 512


class Moments(NamedTuple):
    """mean and variance over (..., time, state), and some variables' covariance."""

    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray | None


class Replicates(NamedTuple):
    """Independent replicates of the filtering distribution: particle runs, or batches of MCMC draws.

    Attributes:
        times: The positions in the record at which it is known.
        scored: The coordinates that `draws` cover.
        joint: Those of them that `covariance` covers.
        replicates: Moments with the replicate first. A single replicate is exact, and Gaussian.
        starved: For each time, whether the particles failed there.
        snapshots: The positions, among `times`, at which there are draws.
        draws: (replicate, snapshot, draw, scored variable).
        ess: The effective number of particles at each time.
        log_evidence, log_evidence_error: log p(y) of the whole record, and its standard error. Both are NaN
            if it is unknown.
        mode: For a model with no noise, the state at each time under the mode of the record up to it.
        running: The log evidence of the record up to each time, and its error, (time, 2), if they are known.
    """

    times: np.ndarray
    scored: np.ndarray
    joint: np.ndarray
    replicates: Moments
    starved: np.ndarray
    snapshots: np.ndarray | None = None
    draws: np.ndarray | None = None
    ess: np.ndarray | None = None
    log_evidence: float = np.nan
    log_evidence_error: float = np.nan
    mode: np.ndarray | None = None
    running: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.replicates.mean)

    def with_evidence(self, estimate: float, error: float) -> "Replicates":
        if not np.isfinite(estimate + error):
            return self
        return self._replace(log_evidence=float(estimate), log_evidence_error=float(error))

    def with_running(self, running: np.ndarray) -> "Replicates":
        """With the evidence up to each time of the whole record, of which it may know only the first."""
        return self._replace(running=running[self.times]).with_evidence(*running[-1])

    def pooled(self, chosen: np.ndarray | slice = slice(None)) -> Moments:
        """The moments of an equal mixture of the chosen replicates."""
        means, variances, covariances = self.replicates
        means, variances = means[chosen], variances[chosen]
        mean = means.mean(axis=0)
        offsets = means - mean
        if covariances is not None:
            scored = offsets[..., self.joint]
            between = np.einsum("rti,rtj->tij", scored, scored) / len(means)
            covariances = covariances[chosen].mean(axis=0) + between
        return Moments(mean, (variances + offsets**2).mean(axis=0), covariances)

    def errors(self, position: int) -> np.ndarray:
        """The Monte Carlo errors of the scored variables' means and deviations at one time."""
        means, variances = (part[:, position, self.scored] for part in self.replicates[:2])
        return np.std([means, np.sqrt(abs(variances))], axis=1, ddof=1) / np.sqrt(self.size)

    def at(self, rows: Any) -> "Replicates":
        """At these positions among its times, which must be in order."""
        is_kept = np.isin(self.snapshots if self.snapshots is not None else [], rows)
        return self._replace(
            times=self.times[rows],
            replicates=Moments._make(None if part is None else part[:, rows] for part in self.replicates),
            starved=self.starved[rows],
            snapshots=None if self.snapshots is None else np.searchsorted(rows, self.snapshots[is_kept]),
            draws=None if self.draws is None else self.draws[:, is_kept],
            ess=None if self.ess is None else self.ess[rows],
            mode=None if self.mode is None else self.mode[rows],
            running=None if self.running is None else self.running[rows],
        )

    def regrouped(self, size: int) -> "Replicates":
        """With its replicates pooled into this many."""
        if size == self.size:
            return self
        groups = np.array_split(np.arange(self.size), size)
        parts = zip(*map(self.pooled, groups), strict=True)
        moments = Moments._make(None if own[0] is None else np.stack(own) for own in parts)
        if self.draws is None:
            return self._replace(replicates=moments)
        draws = [np.concatenate(self.draws[group], axis=1) for group in groups]
        return self._replace(replicates=moments, draws=np.stack(_equally_many(draws)))


def _equally_many(draws: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Thinned evenly along the last axis but one, since resampled particles are in their ancestors' order."""
    count = min(DRAWS_PER_REPLICATE, *(own.shape[-2] for own in draws))
    return [own[..., np.arange(count) * own.shape[-2] // count, :] for own in draws]


def joined(parts: Sequence[Replicates]) -> Replicates:
    """Sampled references at different times, as one. It has no evidence."""
    size = min(part.size for part in parts)
    parts = [part.regrouped(size) for part in parts]
    order = np.argsort(times := np.hstack([part.times for part in parts]))

    def along(arrays: Sequence[Any], axis: int = 0) -> Any:
        is_whole = all(array is not None for array in arrays)
        return np.concatenate(arrays, axis).take(order, axis) if is_whole else None

    drawn = np.hstack([part.times[part.snapshots] for part in parts])
    draws = [part.draws for part in parts if part.draws is not None and part.draws.shape[1]]
    return Replicates(
        *(times[order], parts[0].scored, parts[0].joint),
        Moments._make(along(own, 1) for own in zip(*(part.replicates for part in parts), strict=True)),
        along([part.starved for part in parts]),
        np.searchsorted(times[order], np.sort(drawn)),
        np.concatenate(_equally_many(draws), axis=1)[:, np.argsort(drawn)] if draws else None,
        along([part.ess for part in parts]),
        mode=along([part.mode for part in parts]),
    )
