"""Whether what a model declares agrees with its `step`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..algebra.linalg import LARGE
from ..filters import ExactMoments
from ..filters.blockwise import require_blocks
from ..filters.ensemble.base import forecast_members
from ..filters.ensemble.positions import checked_positions
from ..filters.quantities import quantity_names
from ..model.contract import SDE, Model, coefficients
from ..model.timeline import Gap, substep_counts
from ..problem.problem import Problem
from ..programs.readings import FromNoise, Run, means, noise_size
from ..runtime.compiling import jit_for_one_use
from ..scoring.scope import scored_names
from .finding import Finding

_PATHS, _BLOCKS = 4000, 6


def declarations(problem: Problem, x: np.ndarray, gap: float) -> Iterator[Finding]:
    """`x` is a typical state. A declaration that the library itself verifies raises its InputError."""
    model, t = problem.model, np.asarray(problem.record.times[0])
    dt = np.asarray(gap / substep_counts(np.array([gap]), model.max_dt)[0])
    scored_names(problem, {}, None)
    quantity_names(model, problem.state_size)
    if problem.is_linear:
        yield Finding("structure", "ok", "It is linear-Gaussian.")
    if (split := problem.conditional_split) is not None:
        text = f"{len(split.linear)} variables are linear-Gaussian given the conditioning_sites."
        yield Finding("structure", "ok", text)
    is_smooth = not any(site.is_discrete for site in problem.sites[:-1]) and problem.state_size < LARGE
    if isinstance(model, SDE) and type(model).step is not SDE.step and is_smooth:
        errors = jax.device_get(_off_the_equations(model, x, t, 1e-5 * dt))
        for part, error in zip(("drift", "diffusion"), errors, strict=True):
            yield _agreement(f"`{part}`", "a very short `step`", error, problem)
    if hasattr(model, "moments") and problem.state_size < LARGE:
        ExactMoments().prepare(problem)
        excess = _off_the_paths(model, x, t, gap)
        yield _agreement("`moments`", f"{_PATHS:,} paths of `step`", excess, problem)
    if model.blocks is not None:
        require_blocks(problem, model)
        yield _agreement("`block`", "the whole `step`", np.asarray(_off_the_whole(model, x, t, dt)), problem)
    if model.coordinates is not None and problem.has_independent_noise:
        checked_positions(problem, model)
        yield Finding("structure", "ok", "The coordinates have the sizes of the state and the observations.")


def _agreement(declared: str, other: str, excess: np.ndarray, problem: Problem) -> Finding:
    """`excess` is each variable's discrepancy over what is allowed."""
    if (excess <= 1).all():
        return Finding("structure", "ok", f"{declared} agrees with {other}.")
    worst = problem.state_names[np.argmax(np.nan_to_num(excess, nan=np.inf))]
    text = f"{declared} disagrees with {other}, most for {worst}. Filters that use it would be wrong."
    return Finding("structure", "failed", text)


def _excess(found: Any, expected: Any, allowed: Any) -> Array:
    return jnp.where(found == expected, 0.0, abs(found - expected) / allowed)


@jit_for_one_use
def _off_the_equations(model: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
    # Opposite pairs of points see Itô's correction, which the step with no noise lacks.
    size = noise_size(model.step, x, t, dt)
    points = np.sqrt(size) * jnp.vstack([jnp.eye(size), -jnp.eye(size)]) if size else jnp.zeros((1, 0))
    moves = jax.vmap(lambda z: Run(FromNoise(z), model.step, x, t, dt).state - x)(points)
    drift, scale = coefficients(model, x, t)
    noise = jnp.diag(scale**2) if scale.ndim == 1 else scale @ scale.T
    anomalies, sd = moves - moves.mean(axis=0), jnp.sqrt(jnp.diag(noise) + 1e-3 * noise.max())
    allowed = 0.01 * (abs(drift) + 0.01 * abs(drift).max()) + 1e-13 * (abs(x) + abs(moves).max()) / dt
    spread = _excess(anomalies.T @ anomalies / len(moves) / dt, noise, 0.02 * jnp.outer(sd, sd))
    return _excess(moves.mean(axis=0) / dt, drift, allowed), spread.max(axis=1)


def _off_the_paths(model: Any, x: np.ndarray, t: np.ndarray, gap: float) -> np.ndarray:
    # A step that is not exact is refined, so that its own error is not blamed on the moments.
    fine = dataclasses.replace(model, max_dt=min(model.max_dt or gap, gap) / 8)
    fine = fine if model.max_dt or type(model).step is SDE.step else model
    sd, rng = 0.1 * abs(x), np.random.default_rng(0)
    crossing = Gap(t, np.asarray(gap), substep_counts(np.array([gap]), fine.max_dt)[0], True)  # type: ignore[arg-type]
    starts = x + sd * rng.normal(size=(_PATHS, x.size))
    ends = np.asarray(eqx.filter_jit(forecast_members)(jax.random.key(0), fine, starts, crossing))
    mean, cov = model.moments(jnp.asarray(x), jnp.diag(sd**2), t, np.asarray(gap))
    anomalies, spread = ends - ends.mean(axis=0), ends.std(axis=0) + 1e-9 * abs(x)
    products = anomalies.T @ anomalies / _PATHS
    errors = np.sqrt(np.maximum((anomalies**2).T @ anomalies**2 / _PATHS - products**2, 0) / _PATHS)
    first = _excess(ends.mean(axis=0), mean, (5 / np.sqrt(_PATHS) + 0.03) * spread)
    second = _excess(products, cov, 5 * errors + 0.03 * np.outer(spread, spread))
    return np.maximum(first, second.max(axis=1))


@jit_for_one_use
def _off_the_whole(model: Model, x: Array, t: Array, dt: Array) -> Array:
    blocks, whole = np.asarray(model.blocks), Run(means, model.step, x, t, dt).state
    chosen = np.unique(np.linspace(0, len(blocks) - 1, _BLOCKS).astype(int))
    places = blocks[chosen]
    own = jax.vmap(lambda index, x: Run(means, model.block(index).step, x, t, dt).state)
    parts = own(chosen, jnp.where(places >= 0, x[places], 0.0))[places >= 0]
    kept = places[places >= 0]
    return jnp.zeros(x.size).at[kept].set(_excess(parts, whole[kept], 1e-8 * abs(whole).max()))
