"""The Gaussian about a window's mode, from the Gauss-Newton Hessian."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jax import Array, lax

from ..runtime.compiling import jit_for_one_core
from ..runtime.execution import parallel_map, progress
from ..runtime.memory import require_memory
from .mode import Mode
from .window import Window

_COLUMNS, _BATCH = 96, 8


class Laplace(NamedTuple):
    """With z standard normal, the noise is `mode.noise + factor @ z`.

    To first order the path is then `mode.path + z @ response`, where response is (z, kept time, state).
    """

    mode: Mode
    factor: np.ndarray
    response: np.ndarray

    def covariance(self, time: int, indices: np.ndarray) -> np.ndarray:
        rows = self.response[:, time, indices]
        return rows.T @ rows

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("ztn,ztn->tn", self.response, self.response)


def require_room(window: Window, user: str) -> None:
    size, observed = window.size, window.observations.y.shape[1]
    require_memory(
        size * window.times * (3 * window.state_size + 2 * observed) + 4 * size**2,
        f"{user}, with the Hessian of {size:,} unknowns over {window.times:,} times,",
        "Shorten the window or lower the resolution.",
    )


@jit_for_one_core
def _tangents(window: Window, noise: Array, columns: Array, times: Array) -> tuple[Array, Array]:
    def outputs(noise: Array) -> tuple[Array, Array]:
        path = window.path(noise)
        whiten = jax.vmap(lambda observation, x: observation.whitened(window.model, x))
        return path[times], whiten(window.observations, path)

    tangent = jax.linearize(outputs, noise)[1]
    return lax.map(lambda i: tangent((0 * noise).at[i].set(1)), columns, batch_size=_BATCH)


def approximate(window: Window, mode: Mode, times: np.ndarray) -> Laplace:
    size, width = window.size, min(_COLUMNS, -(-window.size // _BATCH) * _BATCH)
    paths = np.empty((size, len(times), window.state_size))
    observed = np.empty((size, window.observations.y.size))
    with progress(f"The Hessian of {size} unknowns", size) as advance:

        def fill(first: int) -> None:
            count = min(width, size - first)
            columns = (first + np.arange(width)) % size
            path, white = jax.device_get(_tangents(window, mode.noise, columns, times))
            paths[first : first + count] = path[:count]
            observed[first : first + count] = white[:count].reshape(count, -1)
            advance(count)

        parallel_map(fill, range(0, size, max(width, 1)))
    if not np.isfinite(observed).all():
        return Laplace(mode, np.full((size, size), np.nan), paths * np.nan)
    # A QR factor keeps the prior's unit curvature, which squaring would lose beside a chaotic model's.
    upper = np.linalg.qr(np.concatenate([observed.T, np.eye(size)]), mode="r")
    factor = scipy.linalg.solve_triangular(upper, np.eye(size)) if size else upper
    return Laplace(mode, factor, np.tensordot(factor, paths, (0, 0)))
