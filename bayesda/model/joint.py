"""A model's three methods, joined into one NumPyro program over a record."""

import math

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array
from numpyro.contrib.control_flow import scan
from numpyro.handlers import scope

from ..programs.handler import Program
from ..programs.readings import as_state, ask
from ..runtime.errors import InputError
from .binding import bound
from .data import Record
from .inputs.history import aligned, can_redraw
from .inputs.reading import with_record_inputs
from .instruments import matched_columns, require_independent
from .missing_inputs import require_values
from .observation import Observation, draw_observation, observation_site, observation_sites
from .protocol import Programs
from .rollout import roll_out
from .state.structure import Part
from .state.vectors import structured
from .timeline import Gap, Steps


class _Observations(dist.Distribution):
    """All the observations given the path. Unlike NumPyro's masks, it marginalises correlated noise."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("model", "path", "times")

    def __init__(self, model: Programs, path: Array, times: Array, size: int):
        self.model, self.path, self.times = model, path, times
        super().__init__(batch_shape=times.shape, event_shape=(size,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array, x: Array, t: Array) -> Array:
            return draw_observation(key, self.model, x, t)

        keys = jax.random.split(key, (math.prod(sample_shape), len(self.times)))
        draws = jax.vmap(lambda keys: jax.vmap(one)(keys, self.path, self.times))(keys)
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        def one(y: Array, x: Array, t: Array) -> Array:
            return Observation.of(t, y).log_prob(self.model, x)

        return jnp.vectorize(one, signature="(p),(n),()->()")(value, self.path, self.times)


def require_components(model: Programs, expected: int, record: Record) -> None:
    slots = [f"{name} {own.shape[1:]}" for name, own in record.inputs.items() if "obs" in own.dims]
    if record.y.shape[1] != expected and slots:
        raise InputError(
            f"{type(model).__name__} observes {expected} component(s), and the data have {record.y.shape[1]} "
            f"slots. Predict one value for each slot, from inputs shaped {', '.join(slots)}."
        )
    if record.y.shape[1] != expected:
        names = ", ".join(record.names[:12]) + ", ..." * (len(record.names) > 12)
        surplus = f"Choose among {names} with columns= or data.sel(obs=[...])."
        raise InputError(
            f"{type(model).__name__} observes {expected} component(s), so y must have shape "
            f"(time, {expected}); got {record.y.shape}. "
            + (
                surplus
                if record.y.shape[1] > expected
                else "Keep every column, with NaN for missing entries."
            )
        )


def in_column_order[M: Programs](model: M, columns: tuple[int, ...] | None, record: Record) -> M:
    """The model, with its components in the order that `matched_columns` found."""
    return model if columns is None else with_record_inputs(bound(model, columns=columns), record)


def _require_plain(program: Program, *args: Array) -> None:
    with numpyro.handlers.block():
        is_unrolled = ask(lambda run: run.is_unrolled, program, *args)
    if is_unrolled:
        raise InputError(
            "This model samples inside jit or a loop, which NumPyro's own tools misread. Sample the noise "
            "first, as one array outside, or use bayesda.posterior and bayesda.simulate."
        )


def joint_program(model: Programs, data: xr.Dataset, observed: bool) -> Array:
    if not (observed or can_redraw(model)):
        raise InputError(
            "A model with `observe_next` cannot redraw its observations here. Use bayesda.simulate."
        )
    record = Record.of(data)
    model, record = aligned(with_record_inputs(model, record), record)
    with numpyro.handlers.block():
        model = structured(model)
    steps, times = Steps.between(record.times, model.max_dt), jnp.asarray(record.times)

    def step(x: Array, gap: Gap, _: None) -> tuple[Array, None]:
        return as_state(scope(model.step, "step")(x, gap.t, gap.dt)), None

    _require_plain(model.initial)
    x = as_state(scope(model.initial, "initial")())
    _require_plain(model.step, x, times[0], jnp.ones(()))
    gaps = jax.tree.map(jnp.asarray, steps.gaps)
    states = roll_out(step, x, gaps, scan=scan).path if len(steps.t) else x[None]
    path = numpyro.deterministic("x", states[steps.done])
    with numpyro.handlers.block():
        sites = [Part(site.name, site.shape) for site in observation_sites(model, path[0], times[0])]
        require_components(model, sum(site.size for site in sites), record)
        require_independent(model, path[0], times[0])
        model = in_column_order(model, matched_columns(sites, model.obs_names, record.names), record)
        require_values(model, record, x.size)
    site = observation_site(model, path[0], times[0])
    law = _Observations(model, path, times, site.size)
    numpyro.sample(f"observe/{site.name}", law, obs=jnp.asarray(record.y) if observed else None)
    return path
