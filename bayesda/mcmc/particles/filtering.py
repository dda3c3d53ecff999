"""The particle filter that each draw of the parameters gets. It may resample at every step, and not only
where there are data."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra.weights import resample
from ...model.contract import Model
from ...model.observation import Observation
from ...model.timeline import Steps
from ...problem.problem import Problem
from ...programs.readings import sample_columns
from .lookahead import Lookahead


class Course(eqx.Module):
    """A record as one sequence of steps. State k is the one after k of them.

    Attributes:
        t, dt: The start and the length of the step to each state.
        rows: The row of `observations` that sees each state, or -1.
        done: The state at each time of the record.
        delay: One if an observation arrives only at the time after that of its state.
    """

    observations: Observation
    t: Any
    dt: Any
    rows: Any
    done: Any
    delay: int = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, count: int) -> "Course":
        """For the first `count` times."""
        record = problem.aligned
        times, y, steps = (
            record.times[:count],
            record.y[:count],
            Steps.between(record.times[:count], problem.model.max_dt),
        )
        rows, seen = (
            np.full(len(steps.t) + 1, -1),
            np.flatnonzero(~np.isnan(y[: count - record.delay]).all(axis=1)),
        )
        rows[steps.done[seen]] = seen
        t, dt = np.append(times[0], steps.t), np.append(1.0, steps.dt)
        return Course(Observation.of(times, y), t, dt, rows, steps.done, record.delay)


class Filtered(NamedTuple):
    """At every step. The moments and the draw are zero where they were not asked for.

    Attributes:
        total: The log likelihood so far.
        lost: The share of the weight that the step lost, by overflow or by a black box's failure.
        path: One particle's line of descent, if it is kept.
        draw: One particle, by its weight at that step.
    """

    total: Array
    lost: Array
    path: Array | None
    mean: Array
    variance: Array
    covariance: Array
    draw: Array


def filtered(
    key: Array,
    model: Model,
    course: Course,
    first: Array,
    guess: tuple[Lookahead, Array] | None,
    described: Array,
    last: Array,
    columns: tuple[int, ...],
    *,
    keeps_path: bool,
) -> Filtered:
    """Filter the particles that are the columns of `first`, up to the state `last`.

    Args:
        guess: Any lookahead, with the parameters' free coordinates.
        described: For each step, whether to give a draw and the moments, with the covariance of `columns`.
    """
    count = first.shape[1]
    unmoved = jnp.arange(count)

    def resampled(key: Array, k: Array, x: Array, weights: Array) -> tuple[Array, Array, Array]:
        chances = weights
        if guess is not None:
            chances = guess[0].chances(k, guess[1], x - (x @ weights)[:, None], weights)

        def anew() -> tuple[Array, Array, Array]:
            parents = resample(key, jnp.log(chances), count)
            return x[:, parents], (weights / chances)[parents] / count, parents

        return lax.cond((chances**2).sum() > 2 / count, anew, lambda: (x, weights, unmoved))

    def moved(key: Array, k: Array, x: Array, weights: Array) -> tuple[Array, Array, Array]:
        (resample_key, key), parents = jax.random.split(key), unmoved
        if count > 1:
            x, weights, parents = resampled(resample_key, k - 1, x, weights)
        # A black box passes over NaN.
        x = sample_columns(key, model.step, jnp.where(weights > 0, x, jnp.nan), course.t[k], course.dt[k])
        return x, weights, parents

    def observed(row: Array, x: Array, weights: Array) -> tuple[Array, Array]:
        observation = jax.tree.map(lambda leaf: leaf[row], course.observations)
        terms = jax.vmap(lambda x: observation.log_prob(model, x), 1)(jnp.where(weights > 0, x, jnp.nan))
        terms = jnp.log(weights) + jnp.where((weights > 0) & ~jnp.isnan(terms), terms, -jnp.inf)
        term = jax.nn.logsumexp(terms)
        return jnp.where(term > -jnp.inf, jnp.exp(terms - term), 0.0), term

    def description(key: Array, x: Array, weights: Array) -> tuple[Array, ...]:
        anomalies = jnp.sqrt(weights) * (x - (mean := x @ weights)[:, None])
        own, chosen = anomalies[np.array(columns, int)], resample(key, jnp.log(weights), 1)[0]
        return mean, (anomalies**2).sum(axis=1), own @ own.T, x[:, chosen]

    def advance(carry: tuple, k: Array) -> tuple[tuple, tuple]:
        (x, weights, total), (move_key, draw_key) = carry, jax.random.split(jax.random.fold_in(key, k))
        is_due = (k > 0) & (k <= last)
        x, weights, parents = lax.cond(
            is_due, lambda: moved(move_key, k, x, weights), lambda: (x, weights, unmoved)
        )
        is_alive = jnp.isfinite(x).all(axis=0)
        x, alive = jnp.where(is_alive, x, 0.0), jnp.where(is_alive, weights, 0.0)
        # After a guess the weights sum to one only on average, and the estimate must keep their sum.
        mass = alive.sum()
        lost, before = 1 - mass / weights.sum(), jnp.where(mass > 0, alive / mass, 0.0)
        row, so_far = course.rows[k], total + jnp.log(mass)
        weights, term = lax.cond(
            (row >= 0) & (k <= last), lambda: observed(row, x, before), lambda: (before, 0.0)
        )
        known = (draw_key, x, before if course.delay else weights)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(description, *known))
        moments = lax.cond(described[k], lambda: description(*known), lambda: blank)
        outputs = (so_far if course.delay else so_far + term, lost, (x, parents) if keeps_path else None)
        return (x, weights, so_far + term), (*outputs, *moments)

    def earlier(index: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return own[1][index], own[0][:, index]

    start = (first, jnp.full(count, 1 / count), jnp.zeros(()))
    (_, weights, _), (total, lost, lines, *moments) = lax.scan(advance, start, jnp.arange(len(course.t)))
    path = None
    if keeps_path:
        chosen = resample(jax.random.fold_in(key, len(course.t)), jnp.log(weights), 1)[0]
        path = lax.scan(earlier, chosen, lines, reverse=True)[1]
    return Filtered(total, jnp.nan_to_num(lost), path, *moments)
