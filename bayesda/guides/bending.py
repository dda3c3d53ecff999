"""A second-order guide for the first state of a model with no noise, where feedback has nothing to steer.

Chaos draws such a posterior into a thin, curved sheet. Order its axes from the widest to the thinnest, and
move each by a quadratic in those before it. That map is triangular with a Jacobian of one, so it biases
nothing, and the cost's third derivatives at the mode give the quadratics that flatten the sheet.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .sweeps import Guide

# The quadratics hold the cube of this many numbers.
MOST_BENT = 100
# In posterior deviations.
_DIFFERENCE = 1e-2


def on_its_axes(guide: Guide) -> Guide:
    """The same guide, with z along the principal axes of the first noise, the widest first."""
    first, axes = guide.first, np.linalg.svd(guide.first.scale)[2].T
    turned = {"scale": first.scale @ axes, "root": axes.T @ first.root, "response": first.response @ axes}
    return guide._replace(first=first._replace(**turned))


def quadratics(gradient: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """From a function that gives the cost's gradient at columns of z."""
    (rows, columns), steps = np.triu_indices(size), _DIFFERENCE * np.eye(size)
    points = np.hstack([np.zeros((size, 1)), steps, steps[:, rows] + steps[:, columns]])
    centre, singles, pairs = np.split(gradient(points), [1, size + 1], axis=1)
    third = np.zeros((size, size, size))
    third[:, rows, columns] = third[:, columns, rows] = (
        pairs - singles[:, rows] - singles[:, columns] + centre
    )
    index = np.arange(size)
    return np.where(np.maximum.outer(index, index) < index[:, None, None], -third / (2 * _DIFFERENCE**2), 0.0)


def bent(quadratics: Array | None, z: Array) -> tuple[Array, Callable[[Array], Array]]:
    """These columns moved onto the sheet, and the function that takes a gradient there back to z."""
    if quadratics is None:
        return z, lambda gradient: gradient
    halves = jnp.tensordot(quadratics, z, 1)
    return z + (halves * z).sum(axis=1), lambda gradient: gradient + 2 * (gradient[:, None] * halves).sum(0)
