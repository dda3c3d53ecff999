"""A whole record's path as a pure function of standard normal noise."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.contract import Model
from ..model.data import Record
from ..model.history import aligned
from ..model.observation import Observation
from ..model.timeline import Steps
from ..programs.readings import FromNoise, Run, means, noise_size


class Window(eqx.Module):
    """The noise is one vector: that of `initial`, and then that of each gap in turn.

    Attributes:
        gaps: The sub-steps' starts and lengths, as (gap, sub-step). A length of zero is padding.
        model_error: If set, each gap ends with extra noise of this deviation per unit of √time.
        step_size: The noise of one step; zero if it is left out.
    """

    model: Model
    observations: Observation
    gaps: tuple[Any, Any]
    even_dt: Any
    model_error: Array | None
    state_size: int = eqx.field(static=True)
    initial_size: int = eqx.field(static=True)
    step_size: int = eqx.field(static=True)
    is_padded: bool = eqx.field(static=True)

    @staticmethod
    def of(
        model: Model, record: Record, *, step_noise: bool = True, model_error: Array | None = None
    ) -> "Window":
        model, record = aligned(model, record)
        steps = Steps.between(record.times, model.max_dt)
        t, dt = (np.append(values, 0.0)[steps.by_gap()[1:]] for values in (steps.t, steps.dt))
        x = jnp.zeros(jax.eval_shape(lambda: Run(means, model.initial).state).shape)
        step_size = noise_size(model.step, x, jnp.zeros(()), jnp.ones(())) if step_noise else 0
        sizes = (x.size, noise_size(model.initial), step_size)
        observations = Observation.of(record.times, record.y)
        return Window(
            model, observations, (t, dt), steps.even_dt(), model_error, *sizes, bool((dt == 0).any())
        )

    @property
    def times(self) -> int:
        return len(self.observations.t)

    @property
    def gap_size(self) -> int:
        return self.gaps[0].shape[1] * self.step_size + (0 if self.model_error is None else self.state_size)

    @property
    def size(self) -> int:
        return self.initial_size + (self.times - 1) * self.gap_size

    def split(self, noise: Array) -> tuple[Array, Array]:
        return noise[: self.initial_size], noise[self.initial_size :].reshape(self.times - 1, self.gap_size)

    def initial(self, noise: Array) -> Array:
        return Run(FromNoise(noise), self.model.initial).state

    def cross(self, x: Array, noise: Array, gap: tuple[Array, Array]) -> Array:
        """The state at the end of one gap."""

        def step(x: Array, inputs: tuple) -> tuple[Array, None]:
            noise, t, dt = inputs
            reading, length = FromNoise(noise) if self.step_size else means, self.even_dt

            def advance() -> Array:
                return Run(reading, self.model.step, x, t, dt if length is None else length).state

            return lax.cond(dt > 0, advance, lambda: x) if self.is_padded else advance(), None

        count = len(gap[0])
        x = lax.scan(step, x, (noise[: count * self.step_size].reshape(count, self.step_size), *gap))[0]
        if self.model_error is None:
            return x
        return x + self.model_error * jnp.sqrt(gap[1].sum()) * noise[count * self.step_size :]

    def path(self, noise: Array) -> Array:
        first, rest = self.split(noise)
        x = self.initial(first)
        later = lax.scan(lambda x, inputs: (self.cross(x, *inputs),) * 2, x, (rest, self.gaps))[1]
        return jnp.concatenate([x[None], later])

    def log_likelihoods(self, path: Array) -> Array:
        return jax.vmap(lambda observation, x: observation.log_prob(self.model, x))(self.observations, path)
