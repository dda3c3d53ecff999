"""One `sample` statement, and what each family of methods needs to know about its distribution."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ..algebra.angles import nearest, von_mises_variance, wrapped_log_density
from ..algebra.gaussian import hide_missing, log_density
from ..algebra.linalg import apply_factor, cholesky, safe_sqrt
from ..runtime.errors import InputError
from . import supports

_MULTIVARIATE_NORMAL = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_LOCATION_SCALE = (dist.Cauchy, dist.Gumbel, dist.Laplace, dist.Logistic)


class Site:
    """A named distribution, seen as a flat vector whatever `.expand` and `.to_event` did to it.

    Attributes:
        period: For an observation known only up to a period: that of each component.
        was_valid: Once it has been drawn, if it is not Gaussian: whether its parameters were in their domain.
    """

    period: Array | None = None
    was_valid: Array | None = None

    def __init__(self, name: str, law: dist.Distribution):
        self.name, self.law, self.shape = name, law, law.shape()
        self.size = math.prod(self.shape)
        self.base = law = supports.unwrapped(law)
        if isinstance(law, dist.MaskedDistribution):
            raise InputError(f"Site {name!r} is masked. Drop the mask, and mark missing data with NaN.")
        if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(law)):
            raise InputError(
                f"Site {name!r} has complex parameters. Sample real and imaginary parts instead."
            )

    def is_a(self, *families: type[dist.Distribution]) -> bool:
        """A subclass that draws or scores in its own way is not of its parent's family."""
        own = type(self.base)
        return any(
            own.sample is kind.sample and own.log_prob is kind.log_prob and issubclass(own, kind)
            for kind in families
        )

    @property
    def is_gaussian(self) -> bool:
        return self.is_a(dist.Normal, dist.Delta, *_MULTIVARIATE_NORMAL)

    @property
    def is_discrete(self) -> bool:
        return supports.is_discrete(self.base)

    @property
    def is_whole(self) -> bool:
        """Whether its values are integers. Those of a transformed count need not be."""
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
        if isinstance(self.base, dist.VonMises):
            return self._flat(von_mises_variance(self.base.concentration))
        if any(isinstance(part, dist.VonMises) for part in supports.parts(self.base)):
            raise NotImplementedError
        return self._flat(self.base.variance)

    def factor(self) -> Array:
        """A square root of the covariance."""
        if self.is_a(dist.Delta):
            return jnp.zeros(self.size)
        if self.is_a(dist.Normal):
            # Squaring would hide a negative scale.
            return self._flat(jnp.where(self.base.scale >= 0, self.base.scale, jnp.nan))
        if not self.is_a(*_MULTIVARIATE_NORMAL):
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
        if self.is_a(dist.LogNormal):
            return dist.Normal().expand(self.shape), lambda z: jnp.exp(base.loc + base.scale * z)
        if type(base) in (dist.StudentT, *_LOCATION_SCALE):
            standard = dist.StudentT(base.df) if isinstance(base, dist.StudentT) else type(base)()
            return standard.expand(self.shape), lambda z: base.loc + base.scale * z
        if supports.is_transformed(base):
            chain = dist.transforms.ComposeTransform(base.transforms)
            shape = chain.inverse_shape(self.shape)
            source = base.base_dist.expand(shape[: len(shape) - base.base_dist.event_dim])
            law, to_value = Site(self.name, source).standardised()
            return law, lambda z: chain(to_value(z))
        return self.law, lambda value: value

    def log_prob(self, y: Array, seen: Array) -> Array:
        """The exact log density of the seen components of y."""
        is_summed = self.period is not None and not self.base.event_shape
        if self.period is not None:
            is_circular = self.base.support is dist.constraints.circular
            y = nearest(y, 0.0 if is_circular else self._centre(), self.period)
            is_summed = is_summed and not is_circular
        if self.is_gaussian and not is_summed:
            factor = self.factor()
            hidden = hide_missing(factor, seen) if factor.ndim == 1 else None
            factor = cholesky(hide_missing(self.covariance(), seen)) if hidden is None else hidden
            return log_density(jnp.where(seen, y - self.mean(), 0.0), factor, seen)

        def terms(y: Array) -> Array:
            own = supports.log_prob(self.base, y.reshape(self.shape))
            return jnp.where(supports.in_domain(self.base), own, -jnp.inf).ravel()

        # A missing value may lie outside the support, which would give NaN gradients.
        y = jnp.where(seen, y, supports.some_value(self.law).ravel())
        if self.base.event_shape:
            return jnp.where(seen.all(), terms(y).sum(), 0.0)
        each = (
            wrapped_log_density(terms, y, self.period) if self.period is not None and is_summed else terms(y)
        )
        return jnp.where(seen, each, 0.0).sum()

    def log_probs(self, y: Array) -> Array:
        """The log density of each component of y alone."""
        if self.period is not None or self.base.event_shape:
            return jax.vmap(lambda alone: self.log_prob(y, alone))(jnp.eye(self.size, dtype=bool))
        terms = supports.log_prob(self.base, y.reshape(self.shape))
        return jnp.where(supports.in_domain(self.base), terms, -jnp.inf).ravel()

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
        if self.is_a(dist.Delta):
            # It would weight the state, as a factor does.
            flags["log_density"] = jnp.all(jnp.asarray(self.base.log_density) == 0)
        inner = {} if self.is_gaussian else supports.within_bounds(self.law)
        return {name: inside.all() for name, inside in inner.items()} | flags

    def _centre(self) -> Array:
        try:
            has_location = hasattr(self.base, "loc") and self.base.support is dist.constraints.real
            return self._flat(self.base.loc) if has_location else self.mean()
        except NotImplementedError:
            return supports.some_value(self.law).ravel()

    def _flat(self, value: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), self.shape).ravel()
