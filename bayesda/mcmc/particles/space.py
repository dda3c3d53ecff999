"""The few numbers that are sampled outside the filter, as one vector of free coordinates."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ...model.priors import drawable, unknowns
from ...problem.problem import Problem
from ...programs import supports
from ...programs.driving import can_drive, driving_size
from ...programs.readings import Unconstrained, ask
from ...programs.sites import Site
from ...runtime.errors import InputError

# Importance sampling loses its grip beyond about this many coordinates.
MOST_COORDINATES = 12


class Point(NamedTuple):
    """`log_prior` is the density of the free coordinates, and `log_start` that of `Space.drawn`."""

    values: dict[str, Array]
    noise: Array
    log_prior: Array
    log_start: Array


class Space(eqx.Module):
    """The unknown parameters by name, and then any `noise` of `initial`.

    A whole number is its coordinate rounded, so that one kind of proposal serves every prior. The noise is
    here if `step` has none, since copies of a particle would then never part.

    Attributes:
        starts: The priors, with a stand-in for each that cannot be drawn from.
    """

    priors: dict[str, dist.Distribution]
    starts: dict[str, dist.Distribution]
    noise: int = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem) -> "Space":
        priors, starts = (
            dict(sorted(unknowns(own).items())) for own in (problem.given, drawable(problem.given))
        )
        for name, prior in priors.items():
            if supports.is_discrete(prior) and not Site(name, prior).is_whole:
                raise InputError(
                    f"The prior of {name} is discrete, and its values need not be whole. Give the field a "
                    "prior over whole numbers, and transform it inside the model."
                )
        space = Space(priors, starts, 0)
        if not problem.is_deterministic:
            return space
        noise = ask(
            lambda run: all(map(can_drive, run.sites)) and sum(map(driving_size, run.sites)),
            problem.model.initial,
        )
        return Space(priors, starts, int(noise)) if space.size + noise <= MOST_COORDINATES else space

    @property
    def size(self) -> int:
        return self.noise + sum(math.prod(_shape(prior)) for prior in self.priors.values())

    def drawn(self, key: Array) -> Array:
        pieces = []
        for index, start in enumerate(self.starts.values()):
            own, other = jax.random.split(jax.random.fold_in(key, index + 1))
            value = start.sample(own)
            if supports.is_discrete(start):
                pieces.append(value + jax.random.uniform(other, value.shape, minval=-0.5, maxval=0.5))
            else:
                pieces.append(supports.bijection(start).inv(value))
        noise = jax.random.normal(jax.random.fold_in(key, 0), (self.noise,))
        return jnp.concatenate([*map(jnp.ravel, pieces), noise])

    def read(self, free: Array) -> Point:
        reading, values, densities = Unconstrained(free), {}, jnp.zeros(2)
        for name, prior in self.priors.items():
            if supports.is_discrete(prior):
                value = jnp.round(reading.take(math.prod(prior.shape()))).reshape(prior.shape()).astype(int)
            else:
                value, log_jacobian = reading.constrained(prior)
                densities += log_jacobian
            densities += jnp.stack(
                [supports.log_prob(law, value).sum() for law in (prior, self.starts[name])]
            )
            values[name] = value
        noise = reading.take(self.noise)
        densities += dist.Normal().log_prob(noise).sum()
        return Point(values, noise, *jnp.where(jnp.isnan(densities), -jnp.inf, densities))


def _shape(prior: dist.Distribution) -> tuple[int, ...]:
    return prior.shape() if supports.is_discrete(prior) else supports.free_shape(prior)
