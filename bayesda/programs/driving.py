"""The exact reading from standard normal noise, which the guide steers."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import digamma, gammainc, gammaincc, gammaln, log_ndtr, ndtr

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


@jax.custom_jvp
def _log_gamma(shape: Array, w: Array) -> Array:
    """The log of a standard gamma law's quantile at Φ(w), by Newton's method on the log of a tail."""
    is_lower, target, constant = w < 0, log_ndtr(-abs(w)), gammaln(shape)

    def newton(carry: tuple) -> tuple:
        x = jnp.exp(u := carry[0])
        lower = jnp.where(u < -40, shape * u - gammaln(shape + 1), jnp.log(gammainc(shape, x)))
        tail = jnp.where(is_lower, lower, jnp.log(gammaincc(shape, x)))
        step = jnp.where(is_lower, 1, -1) * (target - tail) * jnp.exp(tail + constant + x - shape * u)
        return u + step, abs(step) > 1e-6, carry[2] + 1

    # It starts from the cube of Wilson and Hilferty (1931), kept between bounds that are tight in the tails.
    cube = jnp.log(shape) + 3 * jnp.log(1 - 1 / (9 * shape) + w / (3 * jnp.sqrt(shape)))
    least = (log_ndtr(w) + gammaln(shape + 1)) / shape
    most = jnp.log(shape + jnp.sqrt(-2 * shape * target) - target)
    start = jnp.fmin(jnp.fmax(cube, least), most), jnp.ones(w.shape, bool), 0
    u, is_moving, _ = lax.while_loop(lambda carry: carry[1].any() & (carry[2] < 100), newton, start)
    return jnp.where(is_moving, jnp.nan, u)


@_log_gamma.defjvp
def _log_gamma_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    shape, w = primals
    x = jnp.exp(u := _log_gamma(shape, w))
    by_w = jnp.exp(gammaln(shape) + x - shape * u - w**2 / 2) / math.sqrt(2 * math.pi)
    by_shape = jnp.where(u < -40, (digamma(shape + 1) - u) / shape, lax.random_gamma_grad(shape, x) / x)
    return u, by_shape * tangents[0] + by_w * tangents[1]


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
    return math.prod(law.shape()) * (2 if type(supports.unwrapped(law)) in (dist.StudentT, dist.Beta) else 1)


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
    if type(law) in (dist.Gamma, dist.Chi2, dist.InverseGamma):
        value = jnp.exp(_log_gamma(law.concentration + 0 * noise[0], noise[0])) / law.rate
        return 1 / value if type(law) is dist.InverseGamma else value
    if type(law) is dist.Beta:
        first, second = (own + 0 * noise[0] for own in (law.concentration1, law.concentration0))
        return jax.nn.sigmoid(_log_gamma(first, noise[0]) - _log_gamma(second, noise[1]))
    if type(law) in _QUANTILES:
        return _QUANTILES[type(law)](noise[0])
    # A subclass that draws in its own way may have inherited the quantiles of another law.
    owners = (next(kind for kind in type(law).__mro__ if name in vars(kind)) for name in ("icdf", "sample"))
    if law.event_shape or not issubclass(*owners):
        raise NotImplementedError
    return law.icdf(ndtr(noise[0]))
