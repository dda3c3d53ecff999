"""The filtering distribution that methods are scored against, with what is needed to know its error."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """mean and variance over (..., time, state), and the scored variables' covariance if it is kept."""

    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray | None


class Reference(NamedTuple):
    """Independent replicates of the filtering distribution: particle runs, or batches of MCMC draws.

    Attributes:
        times: The positions in the record at which it is known.
        scored: The coordinates that `covariance` and `draws` cover.
        replicates: Moments with the replicate first. A single replicate is exact, and Gaussian.
        starved: For each time, whether the particles failed there.
        snapshots: The positions, among `times`, at which there are draws.
        draws: (replicate, snapshot, draw, scored variable).
        ess: The effective number of particles at each time.
    """

    times: np.ndarray
    scored: np.ndarray
    replicates: Moments
    starved: np.ndarray
    snapshots: np.ndarray | None = None
    draws: np.ndarray | None = None
    ess: np.ndarray | None = None

    @property
    def count(self) -> int:
        return len(self.replicates.mean)

    def pooled(self, chosen: np.ndarray | slice = slice(None)) -> Moments:
        """The moments of an equal mixture of the chosen replicates."""
        means, variances, covariances = (None if part is None else part[chosen] for part in self.replicates)
        assert means is not None and variances is not None
        mean = means.mean(axis=0)
        offsets = means - mean
        if covariances is not None:
            scored = offsets[..., self.scored]
            covariances = covariances.mean(axis=0) + np.einsum("rti,rtj->tij", scored, scored) / len(means)
        return Moments(mean, (variances + offsets**2).mean(axis=0), covariances)

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """The Monte Carlo errors of the pooled mean and standard deviation."""
        if self.count == 1:
            return np.zeros_like(self.replicates.mean[0]), np.zeros_like(self.replicates.mean[0])
        parts = (self.replicates.mean, np.sqrt(abs(self.replicates.variance)))
        mean_error, sd_error = (part.std(axis=0, ddof=1) / np.sqrt(self.count) for part in parts)
        return mean_error, sd_error
