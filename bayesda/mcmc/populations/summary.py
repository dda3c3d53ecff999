"""Weighted particles in independent runs, and what is kept of them at each time."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..replicates import DRAWS_PER_REPLICATE, Moments, Replicates


class Wanted(NamedTuple):
    """Positions: the scored times and coordinates, the times for draws, and the joint coordinates."""

    times: np.ndarray
    variables: np.ndarray
    snapshots: np.ndarray
    joint: np.ndarray


def normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log weights (run, particle) that sum to one in each run, and the log of what they summed to."""
    total = logsumexp(log_weights, axis=1)
    return log_weights - np.where(np.isfinite(total), total, 0.0)[:, None], total


def effective_share(log_weights: np.ndarray) -> float:
    """The share of a run's particles that count, on average."""
    squares = np.exp(2 * normalised(log_weights)[0]).sum(axis=1)
    return float(np.mean(np.where(squares > 0, 1 / squares, 0.0)) / log_weights.shape[1])


def resampled(rng: np.random.Generator, log_weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """An index into (run, particle) that resamples each run systematically."""
    cumulative = np.exp(normalised(log_weights)[0]).cumsum(axis=1)
    points = (np.arange(count) + rng.uniform(size=(len(log_weights), 1))) / count * cumulative[:, -1:]
    picks = np.stack([np.searchsorted(*pair, side="right") for pair in zip(cumulative, points, strict=True)])
    return np.arange(len(picks))[:, None], np.minimum(picks, log_weights.shape[1] - 1)


class Summary:
    """The runs at each of the first times. What was never reached is NaN.

    Attributes:
        by_weights: The pooled effective size, with the copies of a particle counted as one.
        evidence: Each run's log p(y) up to each time, (run, time).
    """

    def __init__(self, wanted: Wanted, runs: int, count: int, size: int, drawn: int):
        self.wanted, joint, drawn = wanted, len(wanted.joint), min(drawn, DRAWS_PER_REPLICATE)
        self.mean, self.variance = np.full((2, runs, count, size), np.nan)
        self.covariance = np.full((runs, count, joint, joint), np.nan)
        self.draws = np.full((runs, len(wanted.snapshots), drawn, len(wanted.variables)), np.nan)
        self.by_weights, self.evidence = np.zeros(count), np.full((runs, count), np.nan)

    def picks(self, rng: np.random.Generator, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return resampled(rng, log_weights, self.draws.shape[2])

    def add(
        self, position: int, states: np.ndarray, log_weights: np.ndarray, lines: np.ndarray, picks: tuple
    ) -> None:
        """`lines` are labels that copies share, and `picks` are the particles to keep as draws."""
        weights = np.exp(normalised(log_weights)[0])
        if not weights.sum(axis=1).all():
            return
        states = np.where(weights[..., None] > 0, states, 0.0)
        self.mean[:, position] = mean = np.einsum("rp,rps->rs", weights, states)
        anomalies = np.sqrt(weights)[..., None] * (states - mean[:, None])
        self.variance[:, position] = (anomalies**2).sum(axis=1)
        joint = anomalies[..., self.wanted.joint]
        self.covariance[:, position] = joint.swapaxes(1, 2) @ joint
        squares = [(np.bincount(*pair) ** 2).sum() for pair in zip(lines, weights, strict=True)]
        self.by_weights[position] = len(weights) ** 2 / sum(squares)
        for slot in np.flatnonzero(self.wanted.snapshots == position):
            self.draws[:, slot] = states[picks][..., self.wanted.variables]

    def marginals(self) -> tuple[np.ndarray, np.ndarray]:
        """The pooled means and deviations, (2, time, scored variable), and their errors by the scatter."""
        means, variances = (part[..., self.wanted.variables] for part in (self.mean, self.variance))
        mean = means.mean(axis=0)
        squares = variances + (means - mean) ** 2
        deviation = np.sqrt(squares.mean(axis=0))
        errors = np.std([means, squares / (2 * deviation)], axis=1, ddof=1) / np.sqrt(len(means))
        return np.stack([mean, deviation]), np.where(deviation <= 1e-12 * abs(mean), 0.0, errors)

    @property
    def ess(self) -> np.ndarray:
        """By the weights or by the runs' scatter, whichever is worse. At 400 a variance is known to 10%."""
        (_, deviation), errors = self.marginals()
        relative = np.where(errors == 0, 0.0, errors / deviation) * np.array([1, 2])[:, None, None]
        return np.nan_to_num(np.minimum(self.by_weights, 4 / relative.max(axis=(0, 2)) ** 2), nan=0.0)

    @property
    def terms(self) -> np.ndarray:
        """The log likelihood of each observation given the earlier ones, (run, time)."""
        return np.diff(self.evidence, axis=1, prepend=0.0)

    def replicates(self, starved: np.ndarray) -> Replicates:
        _, variables, snapshots, joint = self.wanted
        moments = Moments(self.mean, self.variance, self.covariance if len(joint) else None)
        return Replicates(
            np.arange(len(starved)), variables, joint, moments, starved, snapshots, self.draws, self.ess
        )
