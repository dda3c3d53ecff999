"""The filtering distribution that methods are scored against, with what is needed to know its error."""

from typing import NamedTuple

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

    @property
    def size(self) -> int:
        return len(self.replicates.mean)

    def with_evidence(self, estimate: float, error: float) -> "Replicates":
        if not np.isfinite(estimate + error):
            return self
        return self._replace(log_evidence=float(estimate), log_evidence_error=float(error))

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
