"""The ensemble transform Kalman filter (Bishop, Etherton and Majumdar 2001)."""

from jax import Array

from .ensemble import Ensemble, EnsembleFilter, Gain


class ETKF(EnsembleFilter):
    """The deterministic ensemble Kalman filter, with the symmetric square root."""

    def analyse(self, key: Array, state: Ensemble, gain: Gain) -> Array:
        anomalies = state.members - state.mean
        shift = gain.increments(gain.residuals.mean(axis=0, keepdims=True), anomalies)
        return state.mean + shift + gain.shrink(anomalies)
