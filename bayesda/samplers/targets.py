"""The posterior over a window, as a density on free coordinates."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import weights
from ..core.conditional import Split
from ..core.gaussian import Affine, Gaussian, condition, draw, reverse
from ..core.linalg import matmul
from ..core.model import Model, parameter_program, unknowns
from ..core.observation import Observation
from ..core.programs import (
    Program,
    Reading,
    Run,
    Sampled,
    SampledCoordinates,
    Unconstrained,
    by_name,
    noise_size,
)
from ..core.timeline import Steps

_START_PARTICLES, _START_NUMBERS = 1000, 2**22


class Coordinates(NamedTuple):
    parameters: Array
    initial: Array
    steps: Array


class Target(eqx.Module):
    """With no split, every site has coordinates. With one, only the conditioning sites do, and a Kalman
    filter integrates out the rest."""

    model: Model
    observations: Observation
    steps: Steps
    steps_by_gap: Array
    split: Split | None

    def log_density(self, free: Coordinates) -> Array:
        model, log_prior = self._model(free)
        if self.split is None:
            path, log_noise = self._path(model, free)
            log_likelihoods = jax.vmap(lambda y, x: y.log_prob(model, x))(self.observations, path)
        else:
            *_, log_likelihoods, log_noise = self._filter(model, self.split, free)
        return log_prior + log_noise + log_likelihoods.sum()

    def values(self, key: Array, free: Coordinates) -> tuple[Array, dict[str, Array]]:
        """A path (time, state) and the unknown parameters. A part that was integrated out is drawn here."""
        model, split = self._model(free)[0], self.split
        parameters = {name: getattr(model, name) for name in unknowns(self.model)}
        if split is None:
            return self._path(model, free)[0], parameters
        sampled, filtered, transitions, *_ = self._filter(model, split, free)

        def earlier(later: Array, inputs: tuple[Array, Gaussian, Affine]) -> tuple[Array, Array]:
            key, state, transition = inputs
            law = reverse(state, transition)
            return (draw(key, Gaussian(matmul(law.matrix, later) + law.offset, law.cov)),) * 2

        # After the last time comes a transition that forgets the state, so the last draw is the filter's.
        size = len(split.linear)
        forget = Affine(jnp.zeros((size, size)), jnp.zeros(size), jnp.eye(size))
        onward = jax.tree.map(lambda leaf, last: jnp.concatenate([leaf[1:], last[None]]), transitions, forget)
        inputs = (jax.random.split(key, len(sampled)), filtered, onward)
        linear = lax.scan(earlier, jnp.zeros(size), inputs, reverse=True)[1]
        return jax.vmap(split.join)(sampled, linear), parameters

    def _model(self, free: Coordinates) -> tuple[Model, Array | float]:
        reading = Unconstrained(free.parameters)
        return Run(reading, parameter_program(self.model)).returned, reading.log_density

    def _path(self, model: Model, free: Coordinates) -> tuple[Array, Array]:
        def step(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
            reading = Unconstrained(inputs[0])
            x = Run(reading, model.step, x, *inputs[1:]).state
            return x, (x, reading.log_density)

        reading = Unconstrained(free.initial)
        first = Run(reading, model.initial).state
        _, (states, densities) = lax.scan(step, first, (free.steps, self.steps.t, self.steps.dt))
        return jnp.concatenate([first[None], states])[self.steps.done], reading.log_density + densities.sum()

    def _filter(self, model: Model, split: Split, free: Coordinates) -> tuple:
        # Only the cheap sampled part and the observations are taken in sequence; the rest is vectorised.
        def advance(sampled: Array, noise: Array, t: Array, dt: Array) -> tuple[Run, Array | float]:
            reading = Unconstrained(noise)
            return split.advance(model, reading, sampled, t, dt), reading.log_density

        def transition(sampled: Array, noise: Array, t: Array, dt: Array) -> tuple[Affine, Array | float]:
            run, log_density = advance(sampled, noise, t, dt)
            return split.transition(model, run.values, sampled, t, dt), log_density

        def update(state: Gaussian, inputs: tuple[Affine, Affine, Observation]) -> tuple[Gaussian, tuple]:
            transition, law, observation = inputs
            state, log_likelihood = condition(transition.push(state), law, observation.y, observation.seen)
            return state, (state, log_likelihood)

        reading, steps = Unconstrained(free.initial), (free.steps, self.steps.t, self.steps.dt)
        first, prior = split.initial(model, reading)
        later = lax.scan(lambda s, step: (split.sampled_part(advance(s, *step)[0].state),) * 2, first, steps)[
            1
        ]
        sampled = jnp.concatenate([first[None], later])
        each_step, densities = jax.vmap(transition)(sampled[:-1], *steps)

        identity = Affine.identity(len(split.linear))
        padded = jax.tree.map(
            lambda a, b: jnp.concatenate([a, b[None]])[self.steps_by_gap.T], each_step, identity
        )
        head, rest = jax.tree.map(lambda leaf: leaf[0], padded), jax.tree.map(lambda leaf: leaf[1:], padded)
        transitions = lax.scan(lambda so_far, step: (jax.vmap(Affine.after)(step, so_far), None), head, rest)[
            0
        ]

        sampled = sampled[self.steps.done]
        laws = jax.vmap(lambda s, observation: split.observation(model, s, observation))(
            sampled, self.observations
        )
        _, (filtered, log_likelihoods) = lax.scan(update, prior, (transitions, laws, self.observations))
        return sampled, filtered, transitions, log_likelihoods, reading.log_density + densities.sum()

    def start(self, key: Array) -> Coordinates:
        """One ancestral line of a small particle filter.

        A chain started from the prior can settle on a path that the data rule out. Lines from independent
        filters still differ wherever the posterior has several modes, so R-hat can see those.
        """
        first_key, step_key, last_key = jax.random.split(key, 3)

        def recorded(key: Array, program: Program, *args: Array) -> tuple[Array, Array]:
            kept_key, other_key, noise_key = jax.random.split(key, 3)
            reading: Reading
            reading = kept = SampledCoordinates(kept_key)
            if self.split is not None:
                noise = jax.random.normal(noise_key, (noise_size(program, *args),))
                reading = by_name(self.split.sites, kept, Sampled(other_key, noise))
            return Run(reading, program, *args).state, kept.coordinates

        def model_of(parameters: Array) -> Model:
            return self._model(Coordinates(parameters, parameters, parameters))[0]

        def begin(key: Array) -> tuple[Array, Array, Array]:
            reading = SampledCoordinates(jax.random.fold_in(key, 1))
            model = Run(reading, parameter_program(self.model)).returned
            return reading.coordinates, *recorded(key, model.initial)

        def select(key: Array, parameters: Array, states: Array, index: Array) -> Array:
            observation = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], self.observations)
            scores = jax.vmap(lambda p, x: observation.log_prob(model_of(p), x))(parameters, states)
            scores = jnp.where(jnp.isfinite(scores), scores, -1e300) * (index >= 0)
            return weights.resample(key, jax.nn.log_softmax(scores), count)

        def step(cloud: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
            key, t, dt, index = inputs
            picks = select(jax.random.fold_in(key, 1), *cloud, index)
            parameters, states = cloud[0][picks], cloud[1][picks]
            move = jax.vmap(lambda key, p, x: recorded(key, model_of(p).step, x, t, dt))
            states, noise = move(jax.random.split(key, count), parameters, states)
            return (parameters, states), (picks, noise)

        length, times = len(self.steps.t), len(self.steps.done)
        size = jax.eval_shape(begin, key)[1].size
        count = max(2, min(_START_PARTICLES, _START_NUMBERS // (size * (length + 1))))
        parameters, states, initial = jax.vmap(begin)(jax.random.split(first_key, count))
        observed = jnp.full(length + 1, -1).at[self.steps.done].set(jnp.arange(times))
        inputs = (jax.random.split(step_key, length), self.steps.t, self.steps.dt, observed[:-1])
        cloud, history = lax.scan(step, (parameters, states), inputs)
        last = jax.random.choice(last_key, select(last_key, *cloud, observed[-1]))
        origin, noise = lax.scan(lambda i, past: (past[0][i], past[1][i]), last, history, reverse=True)
        return Coordinates(parameters[origin], initial[origin], noise)
