"""Models that are linear-Gaussian given some of their sites, or given none."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..algebra.gaussian import Affine, Gaussian
from ..algebra.linalg import matmul
from ..programs.readings import FromNoise, Program, Reading, Run, by_name, linearise, means, noise_size, zeros
from .contract import Model
from .observation import Observation


class Split(eqx.Module):
    """A division of the state. The conditioning sites fix the `sampled` part; the rest is then Gaussian."""

    sites: tuple[str, ...] = eqx.field(static=True)
    sampled: tuple[int, ...] = eqx.field(static=True)
    linear: tuple[int, ...] = eqx.field(static=True)

    def join(self, sampled: Array, linear: Array) -> Array:
        return _take(jnp.concatenate([sampled, linear]), tuple(np.argsort(self.sampled + self.linear)))

    def advance(self, model: Model, reading: Reading, sampled: Array, t: Array, dt: Array) -> Run:
        """One step with the linear part and its noise at zero, which is enough to move the sampled part."""
        x = self.join(sampled, jnp.zeros(len(self.linear)))
        return Run(by_name(self.sites, reading, means), model.step, x, t, dt)

    def sampled_part(self, x: Array) -> Array:
        return _take(x, self.sampled)

    def initial(self, model: Model, reading: Reading) -> tuple[Array, Gaussian]:
        """The sampled part, and the law of the linear part, with the conditioning sites read by `reading`."""
        values = Run(by_name(self.sites, reading, zeros), model.initial).values
        sampled, law = self._affine(lambda _: model.initial(), values, 0)
        return sampled, Gaussian(law.offset, law.cov)

    def transition(
        self, model: Model, values: dict[str, Array], sampled: Array, t: Array, dt: Array
    ) -> Affine:
        """One step of the linear part, given the values of the conditioning sites."""
        return self._affine(lambda x: model.step(self.join(sampled, x), t, dt), values, len(self.linear))[1]

    def observation(self, model: Model, sampled: Array, observation: Observation) -> Affine:
        origin = jnp.zeros(len(self.linear))
        return linearise(lambda x: observation.moments(model, self.join(sampled, x)), origin)

    def _affine(self, program: Program, values: dict[str, Array], size: int) -> tuple[Array, Affine]:
        function, width = given(program, self.sites, values, jnp.zeros(size))

        def linear_part(x: Array, noise: Array) -> tuple[Array, Array]:
            state = function(x, noise)
            return _take(state, self.linear), state

        # Taken apart from the matrix, a factor that all particles share is worked out once.
        origin = (jnp.zeros(size), jnp.zeros(width))
        (matrix, state), (factor, _) = (jax.jacfwd(linear_part, i, has_aux=True)(*origin) for i in (0, 1))
        law = Affine(matrix, _take(state, self.linear), matmul(factor, factor.T))
        return self.sampled_part(state), law


def _take(x: Array, indices: tuple[int, ...]) -> Array:
    # A slice fuses with its neighbours; a gather does not.
    first = indices[0] if indices else 0
    return x[first : first + len(indices)] if np.all(np.diff(indices) == 1) else x[np.array(indices)]


def given(
    program: Program, sites: tuple[str, ...], values: dict[str, Array], x: Array
) -> tuple[Callable[[Array, Array], Array], int]:
    """The program as a function of its argument and its other sites' noise, and the size of that noise."""

    def function(x: Array, noise: Array) -> Array:
        return Run(by_name(sites, lambda site: values[site.name], FromNoise(noise)), program, x).state

    return function, noise_size(program, x, where=lambda site: site.name not in sites)
