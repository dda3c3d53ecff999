"""Trial runs of a model's programs, which tell what their sites are and what they observe."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ..algebra.linalg import diagonal
from ..model.binding import binding_of
from ..model.contract import Model
from ..model.inputs.reading import strict
from ..model.instruments import require_independent
from ..model.observation import observation_sites
from ..model.state.vectors import structured
from ..programs.readings import Run, means, sample
from ..programs.sites import Site
from ..runtime.compiling import jit_for_one_use
from .black_boxes import BlackBoxes
from .observed import generic_state, reads_time, seemingly_direct


class SiteFacts(eqx.Module):
    method: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    family: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    is_gaussian: bool = eqx.field(static=True)
    is_discrete: bool = eqx.field(static=True)
    has_marginals: bool = eqx.field(static=True)
    has_moments: Array
    valid: dict[str, Array]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return f"site {self.name!r} ({self.family}) in `{self.method}`"


class Probe(NamedTuple):
    """The last of the `sites` is the whole observation, which is made of the `instruments`."""

    sites: list[SiteFacts]
    instruments: list[SiteFacts]
    structure: Any
    initial: Array
    stepped: Array
    supports: list[Any]
    observed: Array
    reads_time: bool
    is_periodic: bool
    is_too_wide_to_wrap: Array | bool
    has_independent_noise: bool
    is_noiseless: Array
    black_boxes: Any


def _facts(method: str, site: Site) -> SiteFacts:
    try:
        has_moments = jnp.isfinite(site.mean()).all() & jnp.isfinite(site.covariance()).all()
    except NotImplementedError:
        has_moments = jnp.array(False)
    kind = (tuple(site.shape), site.is_gaussian, site.is_discrete, site.has_marginals)
    return SiteFacts(method, site.name, type(site.base).__name__, *kind, has_moments, site.valid_parameters())


def _is_too_wide_to_wrap(site: Site) -> Array | bool:
    """A multivariate density counts only the nearest image of an angle, so the others must not matter."""
    if site.period is None or not site.base.event_shape:
        return False
    return not site.is_gaussian or (8**2 * diagonal(site.covariance()) > site.period**2).any()


def _joint(sites: list[SiteFacts]) -> SiteFacts:
    """Those of the whole observation."""
    if len(sites) == 1:
        return sites[0]
    return SiteFacts(
        "observe",
        ", ".join(site.name for site in sites),
        ", ".join(site.family for site in sites),
        (sum(site.size for site in sites),),
        is_gaussian=all(site.is_gaussian for site in sites),
        is_discrete=any(site.is_discrete for site in sites),
        has_marginals=all(site.has_marginals for site in sites),
        has_moments=jnp.stack([site.has_moments for site in sites]).all(),
        valid={},
    )


def _fixed_support(site: Site, model: Model) -> Any:
    support: Any = getattr(type(site.base), "support", None)
    is_fixed = isinstance(support, dist.constraints.Constraint) and not dist.constraints.is_dependent(support)
    return support if is_fixed and support.event_dim == 0 and model.obs_period is None else None


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


@jit_for_one_use
def probe(model: Model, t: Array, dt: Array) -> Probe:
    model = structured(strict(model))
    first, second = jax.random.split(jax.random.key(0))
    initial = sample(first, model.initial)
    step = sample(second, model.step, initial.state, t, dt)
    observed = observation_sites(model, initial.state, t)
    require_independent(model, initial.state, t)
    hidden = [_facts("initial", site) for site in initial.sites] + [
        _facts("step", site) for site in step.sites
    ]
    instruments = [_facts("observe", site) for site in observed]
    generic, boxes = generic_state(initial.state.size), BlackBoxes.of(model, initial.state, t, dt)
    # A black box is never run on a state that the model did not draw.
    elsewhere = observed if boxes.observe else observation_sites(model, generic, t)
    noises = [diagonal(site.covariance()) for site in elsewhere if site.is_gaussian]
    unknown = jnp.full(sum(site.size for site in observed), -1)
    return Probe(
        [*hidden, _joint(instruments)],
        instruments,
        _Static(binding_of(model).structure),
        initial.state,
        step.state,
        [_fixed_support(site, model) for site in observed],
        unknown if boxes.observe else seemingly_direct(model, initial.state.size, t),
        reads_time(model, generic, t),
        any(site.period is not None for site in observed),
        jnp.array([_is_too_wide_to_wrap(site) for site in observed]).any(),
        not any(site.base.event_shape for site in observed),
        jnp.array([(noise == 0).any() for noise in noises]).any(),
        _Static(boxes),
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
