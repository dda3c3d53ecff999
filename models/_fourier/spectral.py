"""Real fields on a periodic square, truncated in Fourier space, and their time stepping.

A field Σ c_k exp(iπk·x) on [-1, 1)² with zero mean is stored as the vector √2 (Re c_k, Im c_k) over half the
wavenumbers, from the largest scale down. Its Euclidean norm is the field's root mean square.

For arithmetic it becomes a table over products of cosines and sines in x and y. A transform is then two small
real matrix products that touch only the retained modes, which beats padded FFTs at the sizes used here.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .aliasing import half_wavenumbers


class Grid:
    """The modes with 0 < max(|k₁|, |k₂|) < resolution / 2.

    Attributes:
        wavenumbers: (mode, 2), on the half plane.
        magnitudes: |k| for each entry of the vector.
        kx, ky: The wavenumbers of the table's rows and columns.
        points: A grid fine enough that quadratic products are not aliased.
    """

    def __init__(self, resolution: int, points: int | None = None):
        self.wavenumbers = half_wavenumbers(resolution // 2 - 1, 2)
        self.magnitudes = np.repeat(np.hypot(*self.wavenumbers.T), 2)
        self._k = np.arange(resolution) // 2
        self.kx, self.ky = self._k[:, None], self._k[None, :]
        self.points = np.linspace(-1, 1, points or 3 * resolution // 2, endpoint=False)
        self.values, self.slopes = self.basis(self.points, np)
        rotation = self._rotation(resolution)
        self._to_table, self._to_vector = _two_per_row(rotation), _two_per_row(rotation.T.tocsr())

    def basis(self, x: Array | np.ndarray, xp: Any = jnp) -> tuple[Array, Array]:
        """The functions 1, 0, √2 cos πx, √2 sin πx, ... and their derivatives, as (point, function)."""
        cos, sin = (wave(np.pi * self._k * x[:, None]) for wave in (xp.cos, xp.sin))
        scale, is_sine = np.where(self._k > 0, np.sqrt(2), 1.0), np.arange(self._k.size) % 2
        values = scale * (is_sine * sin + (1 - is_sine) * cos)
        return values, scale * np.pi * self._k * (is_sine * cos - (1 - is_sine) * sin)

    def table(self, vector: Array) -> Array:
        return _apply(self._to_table, vector).reshape(self._k.size, -1)

    def vector(self, table: Array) -> Array:
        return _apply(self._to_vector, table.ravel())

    def velocity(self, stream: Array) -> tuple[Array, Array]:
        """(-∂ψ/∂y, ∂ψ/∂x) on the points, from the table of ψ."""
        along_x = np.concatenate([self.values, self.slopes]) @ stream
        count = len(self.points)
        return along_x[:count] @ -self.slopes.T, along_x[count:] @ self.values.T

    def velocity_at(self, stream: Array, points: Array) -> Array:
        """The same at any (point, 2) positions, as (point, 2)."""
        (in_x, d_x), (in_y, d_y) = self.basis(points[:, 0]), self.basis(points[:, 1])
        return jnp.stack([-(in_x @ stream * d_y).sum(axis=1), (d_x @ stream * in_y).sum(axis=1)], axis=1)

    def along_x(self, tables: Array) -> Array:
        return self._slope(tables, 0)

    def advection(self, stream: Array, carried: Array) -> Array:
        """The tables of ∇·(u carried), for stacks of tables over (x, layer, y)."""
        size, layers, count = len(stream), stream.shape[1], len(self.points)
        tables = jnp.concatenate([-self._slope(stream, 2), self._slope(stream, 0), carried], axis=1)
        along_x = (self.values @ tables.reshape(size, -1)).reshape(-1, size)
        fields = (along_x @ self.values.T).reshape(count, 3, layers, count)
        values = self.values / count
        half = (fields[:, :2] * fields[:, 2:]).reshape(-1, count) @ values
        fluxes = (values.T @ half.reshape(count, -1)).reshape(size, 2, layers, size)
        return self._slope(fluxes[:, 0], 0) + self._slope(fluxes[:, 1], 2)

    def _slope(self, tables: Array, axis: int) -> Array:
        """A derivative swaps each cosine with its sine."""
        shape, rest = tables.shape, [1] * (tables.ndim - axis - 1)
        swapped = jnp.flip(tables.reshape(*shape[:axis], -1, 2, *shape[axis + 1 :]), axis + 1).reshape(shape)
        return swapped * (np.pi * self._k * (-1) ** np.arange(self._k.size)).reshape(-1, *rest)

    def vorticity_advection(self, stream: Array) -> Array:
        """The table of u·∇ω, written as (∂xx - ∂yy)(uv) + ∂xy(v² - u²) to need only two products."""
        u, v = self.velocity(stream)
        values, slopes = self.values / len(self.points), self.slopes / len(self.points)
        shear = np.pi**2 * (self.ky**2 - self.kx**2) * (values.T @ ((u * v) @ values))
        return shear + slopes.T @ ((v * v - u * u) @ slopes)

    def _rotation(self, size: int) -> scipy.sparse.csr_array:
        """The orthogonal map from the vector to the table, by the angle-sum formulas."""
        k1, k2 = self.wavenumbers.T
        sign, real = np.sign(k2), 2 * np.arange(len(k1))
        weight = np.where((k1 > 0) & (k2 != 0), np.sqrt(0.5), 1.0)
        # (sine in x, sine in y, entry of the vector, coefficient)
        terms = [
            (0, 0, real, 1.0),
            (1, 1, real, -sign * (k1 > 0)),
            (1, 0, real + 1, -1.0 * (k1 > 0)),
            (0, 1, real + 1, -sign),
        ]
        rows = np.concatenate([(2 * k1 + in_x) * size + 2 * abs(k2) + in_y for in_x, in_y, _, _ in terms])
        columns = np.concatenate([entry for _, _, entry, _ in terms])
        values = np.concatenate([weight * coefficient for *_, coefficient in terms])
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=(size**2, 2 * len(k1)))
        matrix.eliminate_zeros()
        return matrix


grid = functools.cache(Grid)


def _two_per_row(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    slots = matrix.indptr[:-1] + np.arange(2)[:, None]
    is_used, slots = slots < matrix.indptr[1:], slots.clip(max=matrix.nnz - 1)
    return matrix.indices[slots], matrix.data[slots] * is_used


def _apply(matrix: tuple[np.ndarray, np.ndarray], x: Array) -> Array:
    (first, second), weights = matrix
    return weights[0] * x[first] + weights[1] * x[second]


def etdrk4_step(x: Array, rate: Array, nonlinear: Callable[[Array], Array], dt: Array) -> Array:
    """One step of dx/dt = rate x + nonlinear(x), for a diagonal rate (Cox and Matthews 2002)."""
    z = rate * dt
    half, whole = jnp.exp(z / 2), jnp.exp(z)
    gain, (phi1, phi2, phi3) = dt / 2 * _phi(z / 2, half)[0], _phi(z, whole)
    at_x = nonlinear(x)
    a = half * x + gain * at_x
    at_a = nonlinear(a)
    at_b = nonlinear(half * x + gain * at_a)
    at_c = nonlinear(half * a + gain * (2 * at_b - at_x))
    middle = 2 * (phi2 - 2 * phi3) * (at_a + at_b)
    return whole * x + dt * ((phi1 - 3 * phi2 + 4 * phi3) * at_x + middle + (4 * phi3 - phi2) * at_c)


def _phi(z: Array, exponential: Array) -> tuple[Array, Array, Array]:
    """φ_n(z) = Σ_j z^j / (j + n)! for n = 1, 2, 3. The closed forms cancel near zero."""
    is_small = abs(z) < 0.5
    small, inverse = jnp.where(is_small, z, 0.0), 1 / jnp.where(is_small, 1.0, z)
    series = functools.reduce(
        lambda total, j: total * small + 1 / math.factorial(j + 3), range(12, -1, -1), 0 * small
    )
    phi3 = jnp.where(is_small, series, (((exponential - 1) * inverse - 1) * inverse - 0.5) * inverse)
    phi2 = jnp.where(is_small, 0.5 + z * phi3, ((exponential - 1) * inverse - 1) * inverse)
    return jnp.where(is_small, 1 + z * phi2, (exponential - 1) * inverse), phi2, phi3
