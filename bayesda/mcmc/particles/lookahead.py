"""A guess at how well each particle will explain the later data, learnt from the pilot's paths.

Where a model can follow the data only by a long run of luck, a bootstrap filter's likelihood has a tail that
no affordable number of particles tames. Resampling by this guess at every step gathers that luck a little at
a time (Guarniero, Johansen and Lee 2017; Park and Ionides 2020). The weights undo it, so it biases nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# This share of the particles goes by the filter's own weights, which bounds the harm of a poor guess.
_PLAIN_SHARE = 0.3
# A fitted variance of the paths, over that of the filter, is widened by this factor and this amount.
# A narrow guess starves some paths that matter, and the rare survivors then make the chains stick.
_WIDER, _NARROWEST = 1.2, 0.35


class Lookahead(NamedTuple):
    """At each step, the ratio of a Gaussian fit to the paths to one of the filter.

    Attributes:
        axes: Over (step, axis, state). They whiten the filter, and are the paths' principal axes.
        shifts: The paths' mean less the filter's along them, as (step, axis, 1 + coordinate): it is linear in
            the parameters.
        ratios: The paths' variances along them.
    """

    axes: Any
    shifts: Any
    ratios: Any

    @staticmethod
    def none(steps: int, size: int, coordinates: int) -> "Lookahead":
        axes, shifts = np.zeros((steps, size, size)), np.zeros((steps, size, 1 + coordinates))
        return Lookahead(axes, shifts, np.ones((steps, size)))

    @staticmethod
    def fitted(free: np.ndarray, offsets: np.ndarray, covariance: np.ndarray) -> "Lookahead":
        """From each run's path less its filter's mean, (run, step, state), and the mean covariance."""
        scale = np.sqrt(np.einsum("kii->ki", covariance))
        scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-100)
        values, vectors = np.linalg.eigh(covariance * scale[:, None] * scale[..., None])
        roots = np.where(values > 1e-6, values, np.inf) ** -0.5
        whitening = roots[..., None] * vectors.swapaxes(1, 2) * scale[:, None]
        white, centre = np.einsum("kij,nkj->kin", whitening, offsets), free.mean(axis=0)
        design = np.column_stack([np.ones(len(free)), free - centre])
        shifts = white @ np.linalg.pinv(design).T
        residuals = white - shifts @ design.T
        ratios, turns = np.linalg.eigh(residuals @ residuals.swapaxes(1, 2) / len(free))
        shifts[..., 0] -= shifts[..., 1:] @ centre
        turns = turns.swapaxes(1, 2)
        return Lookahead(turns @ whitening, turns @ shifts, np.minimum(_WIDER * ratios + _NARROWEST, 1.0))

    def chances(self, k: Array, free: Array, anomalies: Array, weights: Array) -> Array:
        """Each particle's chance to be resampled at step k, from its offset from the mean, as a column."""
        shifts, terms = self.shifts[k] @ jnp.append(1.0, free), jnp.zeros_like(weights)
        for axis, shift, ratio in zip(self.axes[k], shifts, self.ratios[k], strict=True):
            along = sum(factor * row for factor, row in zip(axis, anomalies, strict=True))
            terms += (along**2 - (along - shift) ** 2 / ratio) / 2
        terms = jnp.where(weights > 0, terms, -jnp.inf)
        guided = weights * jnp.exp(terms - terms.max())
        total = guided.sum()
        return jnp.where(total > 0, _PLAIN_SHARE * weights + (1 - _PLAIN_SHARE) * guided / total, weights)
