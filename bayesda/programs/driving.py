"""The exact reading from standard normal noise, which the guide steers."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from . import supports
from .readings import Cursor
from .sites import Site


def _symmetric(lower_half: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def quantile(w: Array) -> Array:
        sign = jnp.where(w > 0, -1.0, 1.0)
        return sign * lower_half(sign * w)

    return quantile


# The quantiles of standard laws at Φ(w), written so that they keep their accuracy far into both tails.
_QUANTILES: dict[type, Callable[[Array], Array]] = {
    dist.Normal: lambda w: w,
    dist.Laplace: _symmetric(lambda w: math.log(2) + log_ndtr(w)),
    dist.Cauchy: _symmetric(lambda w: -1 / jnp.tan(math.pi * ndtr(w))),
    dist.Logistic: lambda w: log_ndtr(w) - log_ndtr(-w),
    dist.Gumbel: lambda w: -jnp.log(-log_ndtr(w)),
}


class Driven(Cursor):
    """Each site has exactly its own law if the vector is standard normal."""

    def __call__(self, site: Site) -> Array:
        noise = self.take(driving_size(site))
        if site.is_gaussian:
            return site.from_noise(noise)
        site.was_valid = supports.in_domain(site.law).all()
        law, to_value = site.standardised()
        return to_value(_drawn(supports.unwrapped(law), noise.reshape(-1, *law.shape())))


def driving_size(site: Site) -> int:
    law = site.standardised()[0]
    return math.prod(law.shape()) * (2 if type(supports.unwrapped(law)) is dist.StudentT else 1)


def can_drive(site: Site) -> bool:
    """Whether the site is continuous, and has a quantile function or another known map from normal noise."""
    if site.is_discrete:
        return False
    try:
        jax.eval_shape(lambda noise: Driven(noise)(site), jnp.zeros(driving_size(site)))
    except (NotImplementedError, ImportError):
        return False
    return True


def _drawn(law: dist.Distribution, noise: Array) -> Array:
    if type(law) is dist.StudentT:
        # The polar method of Bailey (1994), with the radius and the angle of two normals.
        square = (noise**2).sum(axis=0) / law.df
        safe = jnp.where(square > 0, square, 1.0)
        return noise[0] * jnp.sqrt(jnp.where(square > 0, jnp.expm1(safe) / safe, 1.0))
    if type(law) in _QUANTILES:
        return _QUANTILES[type(law)](noise[0])
    # A subclass that draws in its own way may have inherited the quantiles of another law.
    owners = (next(kind for kind in type(law).__mro__ if name in vars(kind)) for name in ("icdf", "sample"))
    if law.event_shape or not issubclass(*owners):
        raise NotImplementedError
    return law.icdf(ndtr(noise[0]))
