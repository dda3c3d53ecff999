"""The standard normal prior, moved, and narrowed along the few directions that the data inform."""

from typing import Any, NamedTuple

import numpy as np

_RANK = 24


class LowRank(NamedTuple):
    """The rows of `directions` are orthonormal, or zero. `scales` are the deviations along them."""

    centre: Any
    directions: Any
    scales: Any

    @staticmethod
    def prior(size: int) -> "LowRank":
        return LowRank(np.zeros(size), np.zeros((_RANK, size)), np.ones(_RANK))

    @staticmethod
    def fitted(draws: np.ndarray, slopes: np.ndarray) -> "LowRank":
        """From posterior draws, and the gradient of minus the log likelihood at each.

        Where that has curvature a, the posterior's variance is 1 / (1 + a), and the slopes' is a² / (1 + a).
        Unlike the draws, the slopes vary only along informed directions, so a few are enough.
        """
        _, spreads, rows = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
        variances, fit = spreads[:_RANK] ** 2 / len(slopes), LowRank.prior(draws.shape[1])
        fit.directions[: len(variances)] = rows[:_RANK]
        fit.scales[: len(variances)] = (1 + (variances + np.sqrt(variances**2 + 4 * variances)) / 2) ** -0.5
        # A Newton step takes the sampling error out of the mean.
        return fit._replace(centre=draws.mean(axis=0) - fit._stretched((draws + slopes).mean(axis=0), 2))

    def coloured(self, white: Any) -> Any:
        return self.centre + self._stretched(white, 1)

    def whitened(self, z: Any) -> Any:
        return self._stretched(z - self.centre, -1)

    def _stretched(self, vectors: Any, power: int) -> Any:
        return vectors + (vectors @ self.directions.T * (self.scales**power - 1)) @ self.directions
