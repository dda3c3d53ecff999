"""A Gaussian mixture that follows a cloud of particles, and proposals that are reversible for it."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

_DEEPEST = 5
# One more part, as wide as this many of the whole cloud's deviations, covers the tails and the gaps.
_GUARD_WEIGHT, _GUARD_WIDTH = 0.1, 1.5
# Parts that were cut from one cloud must overlap to add up to it.
_OVERLAP = 1.3


class Mixture(NamedTuple):
    """Over its parts: log weights, means, and lower square roots of the covariances."""

    log_weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @staticmethod
    def fitted(points: np.ndarray, held_out: np.ndarray) -> "Mixture":
        """The cloud is halved again and again. The depth is that which best explains the other points."""
        groups, whole, found = [points], _root(points), []
        for depth in range(_DEEPEST + 1):
            weights = [_GUARD_WEIGHT, *((1 - _GUARD_WEIGHT) * len(own) / len(points) for own in groups)]
            means = [own.mean(axis=0) for own in (points, *groups)]
            roots = [_GUARD_WIDTH * whole, *(_root(own) * (_OVERLAP if depth else 1.0) for own in groups)]
            found.append(Mixture(np.log(weights), np.stack(means), np.stack(roots)))
            if len(halves := [half for own in groups for half in _halved(own)]) == len(groups):
                break
            groups = halves
        return max(found, key=lambda mixture: mixture.log_density(held_out).mean())

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._terms(points), axis=0)

    def proposed(self, rng: np.random.Generator, points: np.ndarray, step: float) -> np.ndarray:
        """A step of one is an independent draw. A shorter one is Crank-Nicolson's, in the point's part."""
        terms = self._terms(points) if step < 1 else self.log_weights[:, None].repeat(len(points), axis=1)
        parts, moved = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0), rng.normal(size=points.shape)
        for part, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            own = parts == part
            moved[own] = mean + np.sqrt(1 - step**2) * (points[own] - mean) + step * moved[own] @ root.T
        return moved

    def _terms(self, points: np.ndarray) -> np.ndarray:
        """Each part's weighted log density, (part, point), less the constant of a standard normal."""
        pairs = zip(self.means, np.linalg.inv(self.roots), strict=True)
        squares = np.stack([(((points - mean) @ inverse.T) ** 2).sum(axis=1) for mean, inverse in pairs])
        return (self.log_weights - np.linalg.slogdet(self.roots)[1])[:, None] - squares / 2


def _root(points: np.ndarray) -> np.ndarray:
    """Copies give a singular covariance, so it has a floor near rounding error. It only shapes proposals."""
    anomalies = (points - points.mean(axis=0)) / np.sqrt(len(points))
    floor = np.diag(1e-7 * np.linalg.norm(anomalies, axis=0) + 1e-13)
    return np.linalg.qr(np.vstack([anomalies, floor]), mode="r").T


def _halved(points: np.ndarray) -> list[np.ndarray]:
    """By two means along the widest axis, unless a half would have too few distinct points for its shape."""
    anomalies = points - points.mean(axis=0)
    along = anomalies @ np.linalg.eigh(anomalies.T @ anomalies)[1][:, -1]
    ordered, below = np.sort(along), np.arange(1, len(along))
    between = ordered.cumsum()[:-1] ** 2 / (below * (len(along) - below))
    is_low = along <= ordered[between.argmax()] if len(between) else along < 0
    is_enough = all(len(np.unique(along[side])) > 3 * (points.shape[1] + 1) for side in (is_low, ~is_low))
    return [points[is_low], points[~is_low]] if is_enough else [points]
