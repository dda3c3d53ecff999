"""One `sample` statement, and what each family of methods needs to know about its distribution."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from .errors import InputError
from .gaussian import hide_missing, log_density
from .linalg import apply_factor, cholesky, safe_sqrt

_MULTIVARIATE_NORMAL = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_LOCATION_SCALE = (dist.Cauchy, dist.Gumbel, dist.Laplace, dist.Logistic)


class Site:
    """A named distribution, seen as a flat vector whatever `.expand` and `.to_event` did to it."""

    def __init__(self, name: str, law: dist.Distribution):
        self.name, self.law, self.shape = name, law, law.shape()
        self.size = math.prod(self.shape)
        while isinstance(law, dist.Independent | dist.ExpandedDistribution):
            law = law.base_dist
        self.base = law
        if isinstance(law, dist.MaskedDistribution):
            raise InputError(f"Site {name!r} is masked. Drop the mask, and mark missing data with NaN.")
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(law)):
            raise InputError(
                f"Site {name!r} has complex parameters. Sample real and imaginary parts instead."
            )

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.base, (dist.Normal, dist.Delta, *_MULTIVARIATE_NORMAL))

    @property
    def is_discrete(self) -> bool:
        return bool(self.base.support.is_discrete)

    @property
    def has_marginals(self) -> bool:
        """Whether the density of some components alone is known."""
        return self.is_gaussian or not self.base.event_shape

    def mean(self) -> Array:
        return self._flat(self.base.mean)

    def covariance(self) -> Array:
        """A vector if the components are independent. Raises NotImplementedError if it is not known."""
        if self.is_gaussian:
            factor = self.factor()
            return factor**2 if factor.ndim == 1 else factor @ factor.T
        if isinstance(self.base, dist.MultivariateStudentT) and len(self.shape) == 1:
            widening = jnp.where(self.base.df > 2, self.base.df / (self.base.df - 2), jnp.inf)
            return widening * self.base.scale_tril @ self.base.scale_tril.T
        if self.base.event_shape:
            raise NotImplementedError
        return self._flat(self.base.variance)

    def factor(self) -> Array:
        """A square root of the covariance."""
        if isinstance(self.base, dist.Delta):
            return jnp.zeros(self.size)
        if isinstance(self.base, dist.Normal):
            # Squaring would hide a negative scale.
            return self._flat(jnp.where(self.base.scale >= 0, self.base.scale, jnp.nan))
        if not isinstance(self.base, _MULTIVARIATE_NORMAL):
            cov = self.covariance()
            return safe_sqrt(cov) if cov.ndim == 1 else cholesky(cov)
        # NumPyro's own factor of a singular covariance is NaN.
        given = vars(self.base).get("covariance_matrix")
        width = self.shape[-1]
        blocks = self.base.scale_tril if given is None else given
        blocks = jnp.broadcast_to(blocks, (*self.shape, width)).reshape(-1, width, width).astype(float)
        factors = [block if given is None else cholesky(block) for block in blocks]
        return factors[0] if len(factors) == 1 else jax.scipy.linalg.block_diag(*factors)

    def from_noise(self, noise: Array) -> Array:
        """The value that standard normal noise gives, with the moments matched if it is not Gaussian."""
        return (self.mean() + apply_factor(self.factor(), noise)).reshape(self.shape)

    def standardised(self) -> tuple[dist.Distribution, Callable[[Array], Array]]:
        """A law as free of this site's parameters as is known, and the map from its draws to the site's."""
        base = self.base
        if self.is_gaussian:
            return dist.Normal().expand((self.size,)), self.from_noise
        if isinstance(base, dist.LogNormal):
            return dist.Normal().expand(self.shape), lambda z: jnp.exp(base.loc + base.scale * z)
        if type(base) in (dist.StudentT, *_LOCATION_SCALE):
            standard = dist.StudentT(base.df) if isinstance(base, dist.StudentT) else type(base)()
            return standard.expand(self.shape), lambda z: base.loc + base.scale * z
        return self.law, lambda value: value

    def log_prob(self, y: Array, seen: Array) -> Array:
        """The exact log density of the seen components of y."""
        if self.is_gaussian:
            factor = self.factor()
            hidden = hide_missing(factor, seen) if factor.ndim == 1 else None
            factor = cholesky(hide_missing(self.covariance(), seen)) if hidden is None else hidden
            return log_density(jnp.where(seen, y - self.mean(), 0.0), factor, seen)
        if self.base.event_shape:
            return jnp.sum(self.law.log_prob(y.reshape(self.shape))) * seen.all()
        y, seen = y.reshape(self.shape), seen.reshape(self.shape)
        # A value outside the support would give NaN gradients, masked or not.
        value = jnp.where(seen, y, self.base.support.feasible_like(y))
        terms = self.base.log_prob(value.astype(int) if self.is_discrete else value)
        return jnp.sum(jnp.where(seen, jnp.where(self.base.support(value), terms, -jnp.inf), 0.0))

    def valid_parameters(self) -> dict[str, Array]:
        """For each parameter, whether it lies in its domain. Zero noise counts as valid."""
        given = {name: value for name, value in vars(self.base).items() if name in self.base.arg_constraints}
        if isinstance(self.base, _MULTIVARIATE_NORMAL):
            valid = jnp.isfinite(self.factor()).all()
            if (cov := given.get("covariance_matrix")) is not None:
                valid &= jnp.all(abs(cov - jnp.swapaxes(cov, -1, -2)) <= 1e-10 * abs(cov).max())
            return {"loc": jnp.isfinite(self.base.loc).all(), "covariance": valid}
        flags = {}
        for name, value in given.items():
            constraint = self.base.arg_constraints[name]
            if name == "scale" and self.is_gaussian:
                flags[name] = jnp.all((value >= 0) & jnp.isfinite(value))
            elif not dist.constraints.is_dependent(constraint):
                flags[name] = jnp.all(constraint(value))
        return flags

    def _flat(self, value: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), self.shape).ravel()
