"""Linear algebra for covariances that may be singular, with no jitter.

Small matrices use elementwise arithmetic, which XLA fuses and batches far better than library calls.
A covariance or a factor given as a vector is a diagonal one.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..runtime.unstable import row_major

SMALL = 6
# From this size, products of whole matrices cost more than all else.
LARGE = 256
_ITERATED_SIZE, _ITERATED_CONDITION, _BANK_SIZE = 200, 1e4, 12
_EPSILON = 2.0**-52
# A pivot this far below zero, relative to its variance, is not rounding error.
_INDEFINITE = -1e-6


def matmul(a: Array, b: Array) -> Array:
    """A matrix times a matrix or a vector."""
    if not 0 < min(*a.shape, *b.shape) <= max(*a.shape, *b.shape) <= SMALL:
        return a @ b
    columns = a[..., None] if b.ndim == 2 else a
    return functools.reduce(operator.add, (columns[:, k] * b[k] for k in range(b.shape[0])))


def sandwich(a: Array, cov: Array) -> Array:
    """a cov aᵀ."""
    return matmul(a * cov if cov.ndim == 1 else matmul(a, cov), a.T)


def dense(cov: Array) -> Array:
    return cov * jnp.eye(cov.size) if cov.ndim == 1 else cov


def mean_row(rows: Array) -> Array:
    """XLA vectorises this as a product, and not as a sum."""
    return jnp.ones(len(rows)) @ rows / len(rows)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def apply_factor(factor: Array, noise: Array) -> Array:
    return factor * noise if factor.ndim == 1 else matmul(factor, noise)


def safe_sqrt(value: Array) -> Array:
    """A square root whose derivative at zero is zero, so that a fixed coordinate spoils no gradient."""
    return jnp.where(value == 0, 0.0, jnp.sqrt(jnp.where(value == 0, 1.0, value)))


def cholesky(cov: Array) -> Array:
    """A lower factor of a positive semi-definite matrix: zero columns where singular, NaN if indefinite."""
    if cov.ndim == 1:
        return safe_sqrt(cov)
    size = len(cov)
    if size == 0:
        return cov
    if size <= SMALL:
        columns, rest = [], cov
        for index in range(size):
            rest, column = _eliminate(cov, rest, index)
            columns.append(column)
        return jnp.stack(columns, axis=1)
    return _by_library(cov)


@jax.custom_jvp
def _by_library(cov: Array) -> Array:
    trial = lax.linalg.cholesky(cov, symmetrize_input=False)
    return lax.cond(_is_definite(cov, trial), lambda: trial, lambda: _semi_definite(cov))


@_by_library.defjvp
def _by_library_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A failed trial is NaN, and must stay out of the derivative.
    fixed = lax.stop_gradient(primals[0])
    is_definite = _is_definite(fixed, jnp.linalg.cholesky(fixed))
    return jax.jvp(
        lambda cov: lax.cond(is_definite, jnp.linalg.cholesky, _semi_definite, cov), primals, tangents
    )


def _is_definite(cov: Array, trial: Array) -> Array:
    return jnp.all(diagonal(trial) ** 2 > 4 * len(cov) * _EPSILON * diagonal(cov))


def _semi_definite(cov: Array) -> Array:
    return lax.scan(functools.partial(_eliminate, cov), cov, jnp.arange(len(cov)))[1].T


def _eliminate(cov: Array, rest: Array, index: int | Array) -> tuple[Array, Array]:
    pivot, variance = rest[index, index], cov[index, index]
    usable = pivot > 4 * len(cov) * _EPSILON * variance
    fallback = jnp.where(pivot >= _INDEFINITE * variance, 0.0, jnp.nan)
    scale = jnp.where(usable, lax.rsqrt(jnp.where(usable, pivot, 1.0)), fallback)
    column = jnp.where(jnp.arange(len(cov)) >= index, rest[:, index] * scale, 0.0)
    return rest - column[:, None] * column, column


def decorrelated(cov: Array, rows: Array) -> tuple[Array, Array]:
    """Variances d and L⁻¹ rows, where cov = L diag(d) Lᵀ and L is unit lower. For a few rows."""
    rest, done, variances = list(cov), list(rows), []
    for j in range(len(cov)):
        pivot, variance = rest[j][j], cov[j, j]
        usable = pivot > 4 * len(cov) * _EPSILON * variance
        variances.append(jnp.where(usable, pivot, jnp.where(pivot >= _INDEFINITE * variance, 0.0, jnp.nan)))
        shares = jnp.where(usable, rest[j] / jnp.where(usable, pivot, 1.0), 0.0)
        for i in range(j + 1, len(cov)):
            rest[i], done[i] = rest[i] - shares[i] * rest[j], done[i] - shares[i] * done[j]
    return jnp.stack(variances), jnp.stack(done)


def solve_lower(factor: Array, b: Array, *, transpose: bool = False) -> Array:
    """Solve with a factor from `cholesky`. Its singular directions get zero, as in a generalised inverse."""
    pivots = factor if factor.ndim == 1 else diagonal(factor)
    singular = pivots == 0
    inverse = jnp.where(singular, 0.0, 1 / jnp.where(singular, 1.0, pivots))
    size = len(pivots)
    if factor.ndim == 1:
        return (b.T * inverse).T
    if not 0 < size <= SMALL:
        regular = jnp.where(singular[:, None], jnp.eye(size), factor)
        # LAPACK's column-major layout must not spread back to an FFT, which XLA then fails to run.
        rows = jnp.atleast_2d(jnp.where(singular, 0.0, row_major(b).T))
        # BLAS solves from the right in half the time.
        solved = lax.linalg.triangular_solve(regular, rows, lower=True, transpose_a=not transpose)
        return solved.T.reshape(b.shape)
    matrix = factor.T if transpose else factor
    done: dict[int, Array] = {}
    for i in reversed(range(size)) if transpose else range(size):
        done[i] = (b[i] - sum(matrix[i, j] * row for j, row in done.items())) * inverse[i]
    return jnp.stack([done[i] for i in range(size)])


def solve_factored(factor: Array, b: Array) -> Array:
    """cov⁻¹ b, given the Cholesky factor of cov."""
    return solve_lower(factor, solve_lower(factor, b), transpose=True)


@jax.custom_jvp
def symmetric_root(factor: Array) -> Array:
    """The symmetric square root of factor factorᵀ. Its derivative allows repeated values."""
    vectors, roots, _ = jnp.linalg.svd(factor)
    return vectors * roots @ vectors.T


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vectors, roots, _ = jnp.linalg.svd(primals[0])
    change, sums = vectors.T @ tangents[0] @ primals[0].T @ vectors, roots[:, None] + roots
    return vectors * roots @ vectors.T, vectors @ (
        (change + change.T) / jnp.where(sums > 0, sums, 1.0)
    ) @ vectors.T


@jax.custom_jvp
def inverse_root(matrices: Array) -> Array:
    """The symmetric inverse root of each matrix whose eigenvalues are at least one.

    It is differentiable at repeated eigenvalues.
    """
    excess = matrices - jnp.eye(matrices.shape[-1])
    largest = 1 + jnp.sqrt((excess**2).sum(axis=(-2, -1)).max())
    if matrices.shape[-1] > _ITERATED_SIZE:
        return _inverse_root_by_eigenvalues(matrices)
    iterated = functools.partial(_inverse_root_by_products, largest)
    return lax.cond(largest < _ITERATED_CONDITION, iterated, _inverse_root_by_eigenvalues, matrices)


def _inverse_root_by_eigenvalues(matrices: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrices)
    return vectors * lax.rsqrt(values)[..., None, :] @ vectors.mT


def _inverse_root_by_products(largest: Array, matrices: Array) -> Array:
    """The coupled Newton-Schulz iteration, scaled as by Chen and Chow (2014), to rounding error.

    It takes a few matrix products, and a fifth of the time that LAPACK takes for small eigenvalue problems.
    """
    size, is_bank = matrices.shape[-1], matrices.ndim == 3 and matrices.shape[-1] <= _BANK_SIZE
    # Across many small matrices, arithmetic vectorises along the last axis.
    start = jnp.moveaxis(matrices, 0, -1) if is_bank else matrices
    identity = jnp.eye(size)[..., None] if is_bank else jnp.eye(size)

    def times(a: Array, b: Array) -> Array:
        return (
            functools.reduce(operator.add, (a[:, k, None] * b[k] for k in range(size))) if is_bank else a @ b
        )

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, inverse, least = carry
        scale = jnp.sqrt(3 / (1 + least + least**2))
        step = scale / 2 * (3 * identity - scale**2 * times(inverse, root))
        return times(root, step), times(step, inverse), scale * least / 2 * (3 - (scale * least) ** 2)

    first = (start / largest, jnp.broadcast_to(identity, start.shape), lax.rsqrt(largest))
    inverse = lax.while_loop(lambda carry: carry[2] < 1 - 8 * _EPSILON, refine, first)[1] * lax.rsqrt(largest)
    return jnp.moveaxis(inverse, -1, 0) if is_bank else inverse


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(primals[0])
    rows, columns = jnp.sqrt(values)[..., None], jnp.sqrt(values)[..., None, :]
    change = vectors.mT @ tangents[0] @ vectors / (rows * columns * (rows + columns))
    return vectors / columns @ vectors.mT, -vectors @ change @ vectors.mT


def diagonal(matrix: Array) -> Array:
    if matrix.ndim == 1:
        return matrix
    if not 0 < len(matrix) <= SMALL:
        return matrix.ravel()[:: len(matrix) + 1]
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])
