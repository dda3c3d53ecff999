"""The energy distance (Székely and Rizzo 2013), 2 E|X - Y| - E|X - X'| - E|Y - Y'|.

X is a draw of the posterior and Y one of the filter, in coordinates that the posterior whitens. The last term
leaves out each member's distance from itself, so that a small ensemble is judged by the law that it was drawn
from, and not by its size (Ferro 2014).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import hyp1f1, poch

from ..mcmc.replicates import Moments

# The pairs of points over all the snapshots. It keeps a score to about a tenth of a second.
_PAIRS = 2**24
_MOST_POINTS = 2048


class Energy(NamedTuple):
    """The distance from each replicate of the reference, as (snapshot, replicate), less its own spread.

    `noise` is the error of their mean that is due to the points drawn from the filter.
    """

    parts: np.ndarray
    noise: float


class EnergyScorer:
    """The reference at the snapshots, whitened once for all the methods.

    Args:
        posterior: Its moments at the snapshots. With no covariance, each variable is only scaled.
        draws: (replicate, snapshot, draw, variable), or None for a reference that is exactly Gaussian.
        resolved: The variables that count.
    """

    def __init__(self, posterior: Moments, draws: np.ndarray | None, resolved: np.ndarray):
        count, size = posterior.mean.shape
        self._centres, self._resolved = posterior.mean, resolved
        self._scales = np.sqrt(posterior.variance.clip(0))
        covariances = [None] * count if posterior.covariance is None else posterior.covariance
        self._rotations = [self._rotation(index, cov) for index, cov in enumerate(covariances)]
        points = int(np.sqrt(_PAIRS / count / (1 + size / 32)))
        self._points, self._draws = min(points // 2, _MOST_POINTS), None
        if draws is None:
            spreads = [np.sqrt(2) * _from_gaussian(np.zeros((1, own.shape[1]))) for own in self._rotations]  # type: ignore[union-attr]
            self._spread = np.reshape(spreads, (count, 1, 1))
            return
        kept = draws[:, :, :: -(-draws.shape[2] * len(draws) // points)]
        self._draws = [self._white(index, kept[:, index]) for index in range(count)]
        self._spread = np.array([[_mean_from(own, part).mean(axis=1) for part in own] for own in self._draws])

    def of(
        self, own: Moments, sample: np.ndarray | None, parents: int, rng: np.random.Generator
    ) -> Energy | None:
        """For a filter's sample, (snapshot, point, variable), or else for the Gaussian with its moments.

        If the sample was resampled from some `parents`, their own distances are left out as if their weights
        were equal. Counting only the effective members would let a cloud that has collapsed pass for a sound
        one.
        """
        if sample is None and own.covariance is None:
            return None
        parts, variance = [], 0.0
        with np.errstate(all="ignore"):
            for index in range(len(own.mean)):
                if sample is None:
                    points = _gaussian_draws(rng, own.mean[index], own.covariance[index], self._points)  # type: ignore[index]
                else:
                    points = sample[index, rng.permutation(sample.shape[1])[: self._points]]
                y = self._white(index, points)
                across = _from_gaussian(y)[None] if self._draws is None else _mean_from(self._draws[index], y)
                within = _mean_from(y[None], y)[0] * len(y) / (len(y) - 1)
                within *= parents / (parents - 1) if parents > 1 else 1
                parts.append(2 * across.mean(axis=1) - within.mean())
                variance += 4 * np.var(across.mean(axis=0) - within, ddof=1) / len(y)
        return Energy(np.where(np.isnan(parts), np.inf, parts), np.sqrt(variance) / len(parts))

    def distance(self, energy: Energy, subset: np.ndarray) -> np.ndarray:
        """At each snapshot, from the pool of these replicates."""
        return energy.parts[:, subset].mean(axis=1) - self._between(subset, subset)

    def apart(self, first: np.ndarray, second: np.ndarray) -> float:
        """The distance between two pools of replicates."""
        between = self._between
        return float(np.mean(2 * between(first, second) - between(first, first) - between(second, second)))

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._spread[:, first][:, :, second].mean(axis=(1, 2))

    def _standardised(self, index: int, values: np.ndarray) -> np.ndarray:
        """A constant has no scale, and is left out."""
        varies = self._resolved & (self._scales[index] > 0)
        return values[..., varies] / self._scales[index, varies]

    def _rotation(self, index: int, cov: np.ndarray | None) -> np.ndarray | None:
        if cov is None:
            return None
        values, vectors = np.linalg.eigh(self._standardised(index, self._standardised(index, cov).T))
        has_spread = values > 1e-12 * len(values)
        return vectors[:, has_spread] / np.sqrt(values[has_spread])

    def _white(self, index: int, points: np.ndarray) -> np.ndarray:
        scaled, rotation = self._standardised(index, points - self._centres[index]), self._rotations[index]
        return scaled if rotation is None else scaled @ rotation


def _mean_from(groups: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The mean distance of each point y from each group of points, as (group, y)."""
    # About y's own centre, the squares of a filter far from the posterior do not cancel.
    groups, y = groups - y[0], y - y[0]
    squares = groups @ (-2 * y.T)
    squares += (groups**2).sum(axis=-1)[..., None]
    squares += (y**2).sum(axis=-1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares).mean(axis=1)


def _from_gaussian(y: np.ndarray) -> np.ndarray:
    """E|X - y| for a standard normal X: the mean of a noncentral chi distribution."""
    half, squares = y.shape[1] / 2, (y**2).sum(axis=1)
    if not half:
        return squares
    # Far away the series is slow, and the distance is nearly that from the centre.
    is_near = squares < 1e6 * half
    near = np.sqrt(2) * poch(half, 0.5) * hyp1f1(-0.5, half, -np.where(is_near, squares, 0) / 2)
    return np.where(is_near, near, np.sqrt(squares + 2 * half - 1))


def _gaussian_draws(rng: np.random.Generator, mean: np.ndarray, cov: np.ndarray, count: int) -> np.ndarray:
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return mean + scale * (rng.normal(size=(count, len(mean))) * np.sqrt(values.clip(0)) @ vectors.T)
