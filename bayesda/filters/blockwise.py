"""Filtering each independent block of a model on its own, and the Fourier-domain filters built on that."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.data import Record
from ..core.errors import InputError
from ..core.gaussian import Gaussian, condition
from ..core.linalg import dense, sandwich
from ..core.model import Model
from ..core.observation import Observation
from ..core.problem import Problem
from ..core.programs import linearise
from ..core.timeline import Gap
from .base import Filter, GaussianFilter
from .exact_moments import ExactMoments
from .kalman import EKF


class Blocked(eqx.Module):
    """One state for each block, along the first axis. `places` are the variables' positions among them."""

    blocks: Any
    places: Array

    @property
    def mean(self) -> Array:
        return jax.vmap(lambda block: block.mean)(self.blocks).ravel()[self.places]

    @property
    def variance(self) -> Array:
        return jax.vmap(lambda block: block.variance)(self.blocks).ravel()[self.places]

    def covariance(self, indices: np.ndarray) -> Array:
        own = jax.vmap(lambda block: block.covariance(np.arange(block.mean.size)))(self.blocks)
        block, slot = jnp.divmod(self.places[indices], own.shape[1])
        return jnp.where(block[:, None] == block, own[block[:, None], slot[:, None], slot], 0.0)


class BlockedParticles(Blocked):
    @property
    def log_weights(self) -> Array:
        return self.blocks.log_weights

    @property
    def ess(self) -> Array:
        return jax.vmap(lambda block: block.ess)(self.blocks).min()

    def sample(self, key: Array, count: int) -> Array:
        def shuffled(key: Array, block: Any) -> Array:
            return jax.random.permutation(jax.random.fold_in(key, 1), block.sample(key, count))

        draws = jax.vmap(shuffled, out_axes=1)(jax.random.split(key, len(self.log_weights)), self.blocks)
        return draws.reshape(count, -1)[:, self.places]

    def resampled(self, key: Array, count: int) -> "BlockedParticles":
        keys = jax.random.split(key, len(self.log_weights))
        return BlockedParticles(jax.vmap(lambda k, b: b.resampled(k, count))(keys, self.blocks), self.places)


def block_problem(problem: Problem, user: object) -> Problem:
    """The problem of the first block, which stands for all of them."""
    model, y, name = problem.model, problem.record.y, type(user).__name__
    if model.blocks is None:
        raise InputError(
            f"{name} needs a model of independent `blocks`, and {problem.name} is not. Use EKF()."
        )
    blocks = np.asarray(model.blocks)
    if blocks.ndim != 2 or not np.array_equal(np.sort(blocks[blocks >= 0]), np.arange(problem.state_size)):
        raise InputError(f"{problem.name}.blocks must be (block, slot), and hold each position once.")
    if not can_split(problem):
        raise InputError(
            f"{name} transforms each time's observations together, and some times are partly missing. "
            "Mark those whole times as missing, or use Kalman() or EKF()."
        )
    width = jax.eval_shape(model.block_observations, y[0]).shape[1]
    record = Record(problem.record.times, np.full((len(y), width), np.nan))
    return Problem(_first_block(model), record)


def can_split(problem: Problem) -> bool:
    missing = np.isnan(problem.record.y)
    return problem.model.blocks is not None and bool((missing.any(axis=1) == missing.all(axis=1)).all())


@eqx.filter_jit
def _first_block(model: Model) -> Model:
    return model.block(jnp.array(0))


class Blockwise(Filter):
    """A prepared method, run on each block."""

    _method: Any = None

    def initialise(self, key: Array, model: Model) -> Blocked:
        blocks = self._each(lambda key, block: self._method.initialise(key, block), key, model)
        flat = np.asarray(model.blocks).ravel()
        places = jnp.asarray(np.argsort(flat)[np.count_nonzero(flat < 0) :])
        return (BlockedParticles if self._has_particles else Blocked)(blocks, places)

    def forecast(self, key: Array, model: Model, state: Blocked, gap: Gap) -> Blocked:
        blocks = self._each(lambda *inputs: self._method.forecast(*inputs, gap), key, model, state.blocks)
        return dataclasses.replace(state, blocks=blocks)

    def update(self, key: Array, model: Model, state: Blocked, observation: Observation) -> tuple[Any, Array]:
        def update(key: Array, block: Model, state: Any, y: Array) -> tuple[Any, Array]:
            return self._method.update(key, block, state, Observation.of(observation.t, y))

        blocks, terms = self._each(update, key, model, state.blocks, model.block_observations(observation.y))
        return dataclasses.replace(state, blocks=blocks), terms.sum()

    @property
    def _has_particles(self) -> bool:
        return hasattr(self._method, "particles")

    def _each(self, function: Callable, key: Array, model: Model, *arguments: Any) -> Any:
        def one(inputs: tuple) -> Any:
            return function(jax.random.fold_in(key, inputs[0]), model.block(inputs[0]), *inputs[1:])

        inputs = (jnp.arange(np.shape(model.blocks)[0]), *arguments)  # type: ignore[arg-type]
        # Particles fill the vector units already, and resample only where they need to.
        return lax.map(one, inputs) if self._has_particles else jax.vmap(one)(inputs)


Form = Literal["full", "strongly-damped", "reduced"]


class FourierKalman(Blockwise):
    """A Kalman filter for each aliasing set, or other independent block (Majda and Harlim 2012).

    A block that is not linear forecasts by its exact `moments`, which gives the SPEKF filters.

    Attributes:
        form: "full" is exact for a linear model. "strongly-damped" forgets, at each forecast, the covariance
            of all but the block's `resolved` variables. "reduced" updates only those, and subtracts the
            others' means from the observation.
        aliased_noise: For the reduced form: whether the others' variance is added to the observation noise.
    """

    form: Form = "full"
    aliased_noise: bool = False

    def prepare(self, problem: Problem) -> Self:
        own = block_problem(problem, self)
        if self.aliased_noise and self.form != "reduced":
            raise InputError('aliased_noise has a use only with form="reduced". Remove it.')
        if self.form != "full" and not hasattr(own.model, "resolved"):
            raise InputError(
                f'The form {self.form!r} needs each block to mark what is `resolved`. Use "full".'
            )
        forecaster = (ExactMoments() if own.linear_split is None else EKF()).prepare(own)
        return dataclasses.replace(
            self, _method=_SetKalman(forecaster=forecaster, form=self.form, aliased_noise=self.aliased_noise)
        )


class _SetKalman(GaussianFilter):
    forecaster: Filter
    form: Form
    aliased_noise: bool

    def forecast(self, key: Array, model: Any, state: Gaussian, gap: Gap) -> Gaussian:
        if self.form == "strongly-damped":
            state = Gaussian(state.mean, state.cov * jnp.outer(model.resolved, model.resolved))
        return self.forecaster.forecast(key, model, state, gap)

    def update(
        self, key: Array, model: Any, state: Gaussian, observation: Observation
    ) -> tuple[Gaussian, Array]:
        if self.form != "reduced":
            return super().update(key, model, state, observation)
        kept, rest = (state.cov * jnp.outer(part, part) for part in (model.resolved, ~model.resolved))
        law = linearise(lambda x: observation.moments(model, x), state.mean)
        if self.aliased_noise:
            law = law._replace(cov=dense(law.cov) + sandwich(law.matrix, rest))
        (mean, cov), log_likelihood = condition(
            Gaussian(state.mean, kept), law, observation.y, observation.seen
        )
        return Gaussian(mean, cov + rest), log_likelihood
