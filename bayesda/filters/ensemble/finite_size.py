"""The finite-size ensemble Kalman filter (Bocquet 2011), in the dual form of Bocquet and Sakov (2012)."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...algebra.linalg import mean_row, solve_lower
from ...model.fields import Positive
from ...problem.problem import Problem
from .base import Ensemble, EnsembleFilter, Gain

# The dual cost can have several minima, so Newton's steps start from the best of these log factors.
_SPACING, _NEWTON_STEPS = 0.25, 4
_LOG_FACTORS = np.arange(-3, 14, _SPACING)


class EnKFN(EnsembleFilter):
    """An ETKF that allows for the sampling error of its own covariance, and so needs no tuned inflation.

    At each analysis it multiplies the forecast covariance by the most probable factor, given the innovation.
    Where the observations say little, that factor tends to one (Bocquet, Raanes and Hannart 2015).

    Attributes:
        certainty: How firmly the factor is held near one, as a multiple of the members' number. It is
            DAPPER's `xN`. A value of 2 to 4 suits a model that is nearly linear between observations.
    """

    _: dataclasses.KW_ONLY
    certainty: Positive = 1.0

    def prepare(self, problem: Problem) -> Self:
        problem.require_observation_noise("EnKFN")
        return super().prepare(problem)

    def analyse(self, key: Array, state: Ensemble, gain: Gain) -> Array:
        white = solve_lower(gain.noise_factor, gain.Y.T).T
        basis, signals, directions = jnp.linalg.svd(white, full_matrices=False)
        innovation = directions @ solve_lower(gain.noise_factor, mean_row(gain.residuals))
        factor = self._factor(signals**2, innovation**2)
        total, anomalies = 1 + factor * signals**2, state.members - state.mean
        projected = basis.T @ anomalies
        shift = (factor * signals * innovation / total) @ projected / np.sqrt(self.members - 1)
        return state.mean + shift + jnp.sqrt(factor) * (anomalies + basis * (total**-0.5 - 1) @ projected)

    def _factor(self, signals: Array, innovations: Array) -> Array:
        """From the squares of the signal and of the innovation, in each direction of the observations."""
        count = self.members
        kept = 1 - (signals / (1 + signals)).sum() / count
        correction = (1 - count**-2.0) ** (kept / 2)
        scale = self.certainty * (count + 1) / count / correction
        shape = self.certainty * count / (count - 1) * correction
        misfits, factors = innovations / (count - 1), np.exp(_LOG_FACTORS)
        costs = (misfits / (1 + factors[:, None] * signals)).sum(axis=1) + scale / factors
        guess = jnp.asarray(_LOG_FACTORS)[jnp.argmin(costs + shape * _LOG_FACTORS)]
        for _ in range(_NEWTON_STEPS):
            rest, pull = 1 / (1 + jnp.exp(guess) * signals), scale * jnp.exp(-guess)
            slope = shape - pull - misfits @ (rest * (1 - rest))
            curvature = pull + misfits @ (rest * (1 - rest) * (1 - 2 * rest))
            guess -= (slope / abs(curvature)).clip(-_SPACING, _SPACING)
        return jnp.exp(guess)
