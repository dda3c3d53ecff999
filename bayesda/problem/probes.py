"""Trial runs of a model's programs, which tell what their sites are and what they observe."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ..algebra.linalg import diagonal
from ..model.contract import Model
from ..model.observation import observation_site
from ..programs.readings import Run, means, sample
from ..programs.sites import Site
from ..runtime.compiling import jit_for_one_use
from .observed import generic_state, reads_time, seemingly_direct


class SiteFacts(eqx.Module):
    method: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    family: str = eqx.field(static=True)
    size: int = eqx.field(static=True)
    is_gaussian: bool = eqx.field(static=True)
    is_discrete: bool = eqx.field(static=True)
    has_marginals: bool = eqx.field(static=True)
    has_moments: Array
    valid: dict[str, Array]

    def __str__(self) -> str:
        return f"site {self.name!r} ({self.family}) in `{self.method}`"


class Probe(NamedTuple):
    sites: list[SiteFacts]
    initial: Array
    stepped: Array
    support: Any
    observed: Array
    reads_time: bool
    is_periodic: bool
    is_too_wide_to_wrap: Array | bool
    has_independent_noise: bool
    is_noiseless: Array


def _facts(method: str, site: Site) -> SiteFacts:
    try:
        has_moments = jnp.isfinite(site.mean()).all() & jnp.isfinite(site.covariance()).all()
    except NotImplementedError:
        has_moments = jnp.array(False)
    kind = (site.size, site.is_gaussian, site.is_discrete, site.has_marginals)
    return SiteFacts(method, site.name, type(site.base).__name__, *kind, has_moments, site.valid_parameters())


def _is_too_wide_to_wrap(site: Site) -> Array | bool:
    """A multivariate density counts only the nearest image of an angle, so the others must not matter."""
    if site.period is None or not site.base.event_shape:
        return False
    return not site.is_gaussian or (8**2 * diagonal(site.covariance()) > site.period**2).any()


@jit_for_one_use
def probe(model: Model, t: Array, dt: Array) -> Probe:
    first, second = jax.random.split(jax.random.key(0))
    initial = sample(first, model.initial)
    step = sample(second, model.step, initial.state, t, dt)
    observed = observation_site(model, initial.state, t)
    sites = [("initial", site) for site in initial.sites] + [("step", site) for site in step.sites]
    support = getattr(type(observed.base), "support", None)
    is_fixed = isinstance(support, dist.constraints.Constraint) and not dist.constraints.is_dependent(support)
    support = support if is_fixed and support.event_dim == 0 and model.obs_period is None else None  # type: ignore[union-attr]
    facts = [_facts(*pair) for pair in [*sites, ("observe", observed)]]
    generic = generic_state(initial.state.size)
    return Probe(
        facts,
        initial.state,
        step.state,
        support,
        seemingly_direct(model, initial.state.size, t),
        reads_time(model, generic, t),
        observed.period is not None,
        _is_too_wide_to_wrap(observed),
        not observed.base.event_shape,
        observed.is_gaussian and (diagonal(observation_site(model, generic, t).covariance()) == 0).any(),  # type: ignore[arg-type]
    )


@jit_for_one_use
def responds(model: Model, method: str, name: str, t: Array, dt: Array) -> Array:
    """Whether the state follows a site smoothly when that site is given its mean."""
    x = sample(jax.random.key(0), model.initial).state
    program, args = (model.initial, ()) if method == "initial" else (model.step, (x + 0.1 * (x == 0), t, dt))

    def state(shift: Array) -> Array:
        return Run(lambda site: means(site) + shift * (site.name == name), program, *args).state

    return jnp.any(jax.jacfwd(state)(0.0) != 0)


@jit_for_one_use
def first_observation(model: Model) -> Array:
    return sample(jax.random.key(0), model.first_observation).state
