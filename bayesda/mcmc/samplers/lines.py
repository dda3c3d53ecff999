"""Ancestral lines of a small particle filter, which start chains and carry them between modes.

A chain started from the prior can settle on a path that the data rule out, and NUTS alone cannot cross
between separate modes. Redrawing the line with the current one kept among the particles leaves the
posterior exactly invariant (conditional SMC; Andrieu, Doucet and Holenstein 2010).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model.contract import Model
from ...model.priors import can_draw, drawable, parameter_program, unknowns
from ...model.rollout import roll_out
from ...model.timeline import Gap
from ...programs.readings import Program, Run, Sampled, SampledCoordinates, Unconstrained, by_name, noise_size
from ...programs.supports import free_shape
from ..targets import FreeCoordinates, Target

_PARTICLES, _STORED_NUMBERS = 256, 2**22


def _held(model: Model) -> np.ndarray:
    """The coordinates of the priors that cannot be drawn from. The move is exact if it leaves those alone."""
    priors = unknowns(model).values()
    is_held = [not can_draw(prior) for prior in priors for _ in range(math.prod(free_shape(prior)))]
    return np.array(is_held, bool)


def draw_line(key: Array, target: Target, kept: FreeCoordinates | None = None) -> FreeCoordinates:
    """One line. `kept` is the chain's current point, for a target in which every site has coordinates."""
    first_key, step_key, last_key = jax.random.split(key, 3)
    steps, length = target.steps, len(target.steps.t)

    def recorded(key: Array, program: Program, *args: Array) -> tuple[Array, Array]:
        own_key, other_key, noise_key = jax.random.split(key, 3)
        recorder = SampledCoordinates(own_key)
        if target.split is None:
            return Run(recorder, program, *args).state, recorder.coordinates
        noise = jax.random.normal(noise_key, (noise_size(program, *args),))
        reading = by_name(target.split.sites, recorder, Sampled(other_key, noise))
        return Run(reading, program, *args).state, recorder.coordinates

    def model_of(parameters: Array) -> Model:
        return target.model_at(parameters)[0]

    def with_kept(drawn: tuple, free: Array, program: Program, *args: Array) -> tuple:
        state = Run(Unconstrained(free), program, *args).state
        return drawn[0].at[0].set(state), drawn[1].at[0].set(free)

    def select(key: Array, parameters: Array, states: Array, index: Array) -> Array:
        observation = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], target.observations)
        scores = jax.vmap(lambda p, x: observation.log_prob(model_of(p), x))(parameters, states)
        weights = jax.nn.softmax(jnp.where(jnp.isfinite(scores), scores, -1e300))
        return jax.random.choice(key, count, (count,), p=weights)

    def step(cloud: tuple[Array, Array], gap: Gap, inputs: tuple) -> tuple[tuple, tuple]:
        key, index, kept_noise = inputs
        select_key, move_key = jax.random.split(key)
        picks = lax.cond(index >= 0, lambda: select(select_key, *cloud, index), lambda: jnp.arange(count))
        picks = picks if kept is None else picks.at[0].set(0)
        parameters, states = cloud[0][picks], cloud[1][picks]
        move = jax.vmap(lambda key, p, x: recorded(key, model_of(p).step, x, gap.t, gap.dt))
        drawn = move(jax.random.split(move_key, count), parameters, states)
        if kept is not None:
            drawn = with_kept(drawn, kept_noise, model_of(parameters[0]).step, states[0], gap.t, gap.dt)
        return (parameters, drawn[0]), (picks, drawn[1])

    def draw_parameters(key: Array) -> Array:
        recorder = SampledCoordinates(jax.random.fold_in(key, 1))
        Run(recorder, parameter_program(drawable(target.model)))
        return recorder.coordinates

    def begin(key: Array, parameters: Array) -> tuple[Array, Array]:
        return recorded(key, model_of(parameters).initial)

    size = jax.eval_shape(lambda: begin(key, draw_parameters(key)))[0].size
    count = max(2, min(_PARTICLES, _STORED_NUMBERS // (size * (length + 1))))
    keys = jax.random.split(first_key, count)
    parameters = jax.vmap(draw_parameters)(keys)
    if kept is not None:
        parameters = jnp.where(_held(target.model), kept.parameters, parameters).at[0].set(kept.parameters)
    first: Any = jax.vmap(begin)(keys, parameters)
    if kept is not None:
        first = with_kept(first, kept.initial, model_of(kept.parameters).initial)
    observed = jnp.full(length + 1, -1).at[steps.done].set(jnp.arange(len(steps.done)))
    inputs = (jax.random.split(step_key, length), observed[:-1], kept and kept.steps)
    cloud, _, history = roll_out(step, (parameters, first[0]), steps.gaps, inputs, has_path=False)
    last = select(last_key, cloud[0], cloud[1], observed[-1])[0]
    origin, noise = lax.scan(lambda i, past: (past[0][i], past[1][i]), last, history, reverse=True)
    return FreeCoordinates(parameters[origin], first[1][origin], noise)
