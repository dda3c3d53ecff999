"""Unknown parameters as the last entries of the state, in unconstrained coordinates."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms

from ...programs import supports
from ...programs.sites import Site
from ...runtime.compiling import jit_for_one_use
from ...runtime.errors import InputError, unknown_name
from ..binding import binding_of, bound
from ..priors import at_prior_quantile, can_draw, unknowns, with_values
from .structure import Part, places

_WALK = "parameter walk"


class UnconstrainedPrior(dist.TransformedDistribution):
    """The exact law of a prior's free coordinates, with the moments that a Gaussian filter starts from."""

    pytree_data_fields = ("moments",)

    def __init__(self, prior: dist.Distribution, moments: tuple[Array, Array] | None):
        self.moments = moments
        super().__init__(prior, supports.bijection(prior).inv)

    @property
    def mean(self) -> Array:
        return self._moment(0)

    @property
    def variance(self) -> Array:
        return self._moment(1)

    def _moment(self, order: int) -> Array:
        if self.moments is None:
            raise NotImplementedError
        return self.moments[order]


class Carried(eqx.Module):
    """The parameters that a state carries, in the order of their names.

    Each has as many entries as its value has. Zeros pad those with fewer free coordinates, as a simplex is.

    Attributes:
        moments: The mean and variance of the free coordinates, where a prior is not plainly Gaussian in them.
        walk: For each entry, the deviation of a random walk per √time. None keeps the parameters constant.
        has_values: Whether the state holds the values too, before the coordinates. A reference needs that:
            it reports the values, and its guides move the coordinates freely.
    """

    priors: dict[str, dist.Distribution]
    moments: dict[str, Any]
    parts: tuple[Part, ...] = eqx.field(static=True)
    walk: Any = None
    has_values: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        """How many entries of the state it takes."""
        return len(self.names) * (1 + self.has_values)

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    @property
    def state_parts(self) -> tuple[Part, ...]:
        hidden = (Part(f"free {part.name}", part.shape) for part in self.parts if self.has_values)
        return (*self.parts, *hidden)

    @property
    def sites(self) -> tuple[str, ...]:
        return (*(f"prior of {name}" for name in self.priors), *[_WALK] * (self.walk is not None))

    @property
    def discrete(self) -> list[str]:
        return [name for name, prior in self.priors.items() if supports.is_discrete(prior)]

    @property
    def is_plain(self) -> bool:
        """Whether the coordinates are the values themselves."""
        return all(map(_is_unbounded, self.priors.values()))

    def drawn(self) -> Array:
        """The program that draws the free coordinates from the priors."""
        laws = (_free_law(prior, self.moments[name]) for name, prior in self.priors.items())
        return self._padded([numpyro.sample(*pair) for pair in zip(self.sites, laws, strict=False)])

    def walked(self, free: Array, dt: Array) -> Array:
        if self.walk is None:
            return free
        return free + self.walk * jnp.sqrt(dt) * numpyro.sample(_WALK, dist.Normal().expand(free.shape))

    def joined(self, x: Array, free: Array) -> Array:
        return jnp.concatenate([x, *[self.own(free)] * self.has_values, free])

    def split(self, state: Array) -> tuple[Array, Array]:
        """The model's own state, and the free coordinates."""
        return state[: -self.size], state[-len(self.names) :]

    def values(self, free: Array) -> dict[str, Array]:
        found = {}
        for (name, prior), place in zip(self.priors.items(), places(self.parts), strict=True):
            if supports.is_discrete(prior):
                found[name] = free[place].reshape(prior.shape())
            else:
                shape = supports.free_shape(prior)
                own = free[place][: np.prod(shape, dtype=int)].reshape(shape)
                found[name] = supports.bijection(prior)(own)
            if supports.is_discrete(prior) and Site(name, prior).is_whole:
                found[name] = jnp.round(found[name]).astype(int)
        return found

    def own(self, free: Array) -> Array:
        """The values as one vector."""
        return self._padded(list(self.values(free).values()))

    def free(self, own: Any) -> Array:
        pairs = zip(self.priors.values(), places(self.parts), strict=True)
        values = ((prior, own[place].reshape(prior.shape())) for prior, place in pairs)
        return self._padded([x if _is_unbounded(p) else supports.bijection(p).inv(x) for p, x in values])

    def in_own_units(self, states: Array) -> Array:
        """States on the last axis, with values in place of the coordinates."""
        count = len(self.names)
        own = jnp.vectorize(self.own, signature="(n)->(n)")(states[..., -count:])
        return jnp.concatenate([states[..., :-count], own], axis=-1)

    @eqx.filter_jit
    def signature(self) -> dict[str, Array]:
        """For each parameter, its value and density at two points, which tell its prior from another."""
        points = [self.values(jnp.full(len(self.names), at)) for at in (0.7, -1.3)]
        return {
            name: jnp.array([[own[name].sum(), supports.log_prob(prior, own[name]).sum()] for own in points])
            for name, prior in self.priors.items()
        }

    def amounts(self, given: Any, label: str) -> np.ndarray:
        """For each entry, from a setting that is one number or a number for some of the names."""
        continuous = [name for name in self.priors if name not in self.discrete]
        named = given if isinstance(given, Mapping) else dict.fromkeys(continuous, given)
        for name in (name for name in named if name not in continuous):
            raise InputError(unknown_name(f"continuous parameter in {label}", name, continuous))
        if not named:
            raise InputError(f"{label} has no use, as it applies to no continuous parameter. Remove it.")
        for own in map(np.asarray, named.values()):
            if own.ndim or own.dtype.kind not in "iuf" or not 0 <= own < np.inf:
                raise InputError(
                    f"{label} must be a number that is not negative, or such numbers by name; got {given!r}."
                )
        return np.repeat([float(named.get(part.name, 0)) for part in self.parts], self._sizes)

    @property
    def _sizes(self) -> list[int]:
        return [part.size for part in self.parts]

    def _padded(self, pieces: list[Array]) -> Array:
        flat = (jnp.ravel(jnp.asarray(piece, float)) for piece in pieces)
        pairs = zip(flat, self._sizes, strict=True)
        return jnp.concatenate([x if x.size == n else jnp.pad(x, (0, n - x.size)) for x, n in pairs])


def carried_by(model: Any) -> Carried | None:
    return binding_of(model).parameters


def carrying[M](model: M) -> M:
    """The model with its unknown parameters in its state. Its fields keep typical values of them."""
    own: Any = model
    if not (priors := dict(sorted(unknowns(own).items()))):
        return model
    for name in (name for name, prior in priors.items() if not can_draw(prior)):
        raise InputError(
            f"A state that carries {name} starts from its prior, and that {type(priors[name]).__name__} "
            "cannot be drawn from. Give it a proper prior, or use bayesda.posterior or bayesda.fit."
        )
    moments = {
        name: _free_moments(prior) if _needs_moments(prior) else None for name, prior in priors.items()
    }
    parts = tuple(Part(name, tuple(prior.shape())) for name, prior in priors.items())
    return bound(at_prior_quantile(own, 0.5), parameters=Carried(priors, moments, parts))


def with_priors[M](model: M) -> M:
    """The inverse of `carrying`."""
    carried, own = carried_by(model), bound(model, parameters=None)
    return model if carried is None else with_values(own, carried.priors)  # type: ignore[type-var]


def parameter_entries(model: Any, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """The last entries of a state, for values that lead with any axes. It is a state for a reference."""
    carried = binding_of(model).parameters
    flat = []
    for part in carried.parts:
        value = values[part.name]
        flat.append(value.reshape(*value.shape[: value.ndim - len(part.shape)], part.size))
    own = np.concatenate(flat, axis=-1, dtype=float)
    return np.concatenate([own, np.asarray(_free(carried, own))], axis=-1) if carried.has_values else own


@jit_for_one_use
def _free(carried: Carried, own: Array) -> Array:
    return jnp.vectorize(carried.free, signature="(n)->(n)")(own)


def recarried[M](model: M, **changes: Any) -> M:
    return bound(model, parameters=dataclasses.replace(binding_of(model).parameters, **changes))


def _is_unbounded(prior: dist.Distribution) -> bool:
    if supports.is_discrete(prior):
        return True
    bijection = supports.bijection(prior)
    while isinstance(bijection, transforms.IndependentTransform):
        bijection = bijection.base_transform
    return isinstance(bijection, transforms.IdentityTransform)


def _needs_moments(prior: dist.Distribution) -> bool:
    site = Site("", prior)
    return not (_is_unbounded(prior) or site.is_a(dist.LogNormal) or site.base.event_shape)


def _free_law(prior: dist.Distribution, moments: Any) -> dist.Distribution:
    if _is_unbounded(prior):
        return prior
    if (site := Site("", prior)).is_a(dist.LogNormal):
        return dist.Normal(site.base.loc, site.base.scale).expand(site.shape)
    return UnconstrainedPrior(prior if site.base.event_shape else site.base.expand(site.shape), moments)


@jit_for_one_use
def _free_moments(prior: dist.Distribution) -> tuple[Array, Array]:
    """The Gaussian that a filter starts from.

    A logarithm's long left tail would become a long right one of the values, so a prior on a half-line gets
    the log-normal law with its own moments, if that is narrower.
    """
    law = supports.unwrapped(prior).expand(prior.shape())
    mean, variance = _by_quadrature(law)
    support = law.support
    if (
        supports.is_transformed(supports.unwrapped(prior))
        or hasattr(support, "upper_bound")
        or not hasattr(support, "lower_bound")
    ):
        return mean, variance
    try:
        height = law.mean - support.lower_bound
        matched = jnp.log1p(law.variance / height**2)
    except NotImplementedError:
        return mean, variance
    is_narrower = matched < variance
    return jnp.where(is_narrower, jnp.log(height) - matched / 2, mean), jnp.where(
        is_narrower, matched, variance
    )


def _by_quadrature(law: dist.Distribution) -> tuple[Array, Array]:
    """The moments of the free coordinates, over twice the range of some draws."""
    bijection = supports.bijection(law)
    draws = bijection.inv(law.sample(jax.random.key(0), (1000,)))
    low, high = draws.min(axis=0), draws.max(axis=0)
    grid = jnp.linspace(1.5 * low - high / 2, 1.5 * high - low / 2, 2001)
    terms = supports.log_prob(law, values := bijection(grid)) + bijection.log_abs_det_jacobian(grid, values)
    weights = jax.nn.softmax(jnp.where(jnp.isfinite(terms), terms, -jnp.inf), axis=0)
    mean = (weights * grid).sum(axis=0)
    return mean, (weights * (grid - mean) ** 2).sum(axis=0)
