"""One time's observation, and how it depends on the state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from ..algebra.angles import checked_period, nearest
from ..algebra.gaussian import Gaussian, hide_missing
from ..algebra.linalg import cholesky, solve_lower
from ..programs.readings import Run, zeros
from ..programs.sites import Site
from ..runtime.errors import InputError
from .history import wrapping_period
from .protocol import Programs


def observation_site(model: Programs, x: Array, t: Array) -> Site:
    run = Run(zeros, model.observe, x, t)
    name = type(model).__name__
    if len(run.sites) != 1:
        raise InputError(
            f"{name}.observe must hold exactly one sample statement, and it has {len(run.sites)}. "
            "Stack the components in one site, and move hidden noise into the state."
        )
    if run.returned is not None and not run.is_additive:
        raise InputError(
            f"{name}.observe changes its sample before returning it, but the data are that site's values. "
            "Put the change inside the distribution, and return the sample itself."
        )
    if len(run.sites[0].shape) > 1:
        raise InputError(f"{name}.observe must sample a vector, got shape {run.sites[0].shape}. Flatten it.")
    site = run.sites[0]
    if (period := wrapping_period(model)) is not None:
        site.period = checked_period(period, site.size, f"{name}.obs_period")
    elif site.base.support is dist.constraints.circular:
        site.period = jnp.full(site.size, 2 * np.pi)
    return site


class Observation(NamedTuple):
    """The values `y` at time `t`. Where `seen` is false, y holds a zero that must not be used."""

    t: Array
    y: Array
    seen: Array

    @staticmethod
    def of(t: Any, y: Any) -> "Observation":
        """From values with NaN for missing, at one time or stacked over many."""
        arrays: Any = np if isinstance(y, np.ndarray) else jnp
        seen = ~arrays.isnan(y)
        return Observation(t, arrays.where(seen, y, 0.0), seen)

    def moments(self, model: Programs, x: Array) -> Gaussian:
        """The mean and covariance of y given the state x. Of an angle's means, it is the one nearest y."""
        site = observation_site(model, x, self.t)
        mean = site.mean() if site.period is None else nearest(site.mean(), self.y, site.period)
        return Gaussian(mean, site.covariance())

    def whitened(self, model: Programs, x: Array) -> Array:
        """The predicted observation over its noise. Its Jacobian gives the Gauss-Newton Hessian."""
        mean, cov = self.moments(model, x)
        factor = cholesky(hide_missing(lax.stop_gradient(cov), self.seen))
        return solve_lower(factor, jnp.where(self.seen, mean, 0.0))

    def log_prob(self, model: Programs, x: Array) -> Array:
        """The exact log density of the seen components given the state x."""
        return observation_site(model, x, self.t).log_prob(self.y, self.seen)
