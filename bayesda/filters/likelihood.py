"""A filter's marginal likelihood as a differentiable function of the model, and its maximisation."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.optimize
import xarray as xr
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core.data import Record
from ..core.errors import InputError
from ..core.fields import is_concrete
from ..core.history import aligned
from ..core.keys import key_for
from ..core.model import Model, require_known, require_model
from ..core.priors import unknowns, with_values
from ..core.problem import Problem
from ..core.time_series import TimeSeries
from ..core.unstable import outside_traces
from ..io.read import as_data
from . import driver
from .base import Filter, WindowMethod
from .driver import Keep, Schedule
from .estimates import announced, as_estimate
from .failure import cause


@eqx.filter_custom_jvp
def _total(model: Model, *, key: Array, method: Filter, schedule: Schedule) -> Array:
    return driver.scan_record(key, method, model, schedule, Keep())[0].log_likelihood.sum()


@_total.def_jvp
def _total_jvp(primals: tuple, tangents: tuple, *, key: Array, method: Filter, schedule: Schedule) -> tuple:
    if hasattr(type(eqx.filter_eval_shape(driver.initial_state, key, method, primals[0])), "ess"):
        raise InputError(
            f"{type(method).__name__} resamples, so its likelihood has no true gradient. Use UKF()."
        )
    # Filters loop for as long as a gap needs, which only forward differentiation can follow. Taking the
    # whole gradient that way makes jax.grad work too, in memory that does not grow with the record.
    is_varied = jax.tree.map(
        lambda tangent: tangent is not None, tangents[0], is_leaf=lambda leaf: leaf is None
    )
    varied, fixed = eqx.partition(primals[0], is_varied, is_leaf=lambda leaf: leaf is None)
    flat, unflatten = _real_vector(varied)

    def total(flat: Array) -> tuple[Array, Array]:
        model = eqx.combine(unflatten(flat), fixed)
        return (driver.scan_record(key, method, model, schedule, Keep())[0].log_likelihood.sum(),) * 2

    gradient, value = jax.jacfwd(total, has_aux=True)(flat)
    return value, gradient @ _real_vector(tangents[0])[0]


def _real_vector(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    leaves, structure = jax.tree.flatten(tree)
    flat, unravel = ravel_pytree(
        [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]
    )

    def unflatten(flat: Array) -> Any:
        return jax.tree.unflatten(
            structure, [jax.lax.complex(*p) if isinstance(p, tuple) else p for p in unravel(flat)]
        )

    return flat, unflatten


def _require_likelihood(method: Filter, verb: str, *, is_varied: bool) -> None:
    driver.require_method(method)
    driver.refuse_smoothing_lag(method)
    if is_varied and method.freezes_model:
        raise InputError(
            f"This {type(method).__name__} takes its statistics from the model once, so they cannot follow "
            f"the parameters that {verb} varies. Use EKF(), UKF() or an ensemble filter."
        )
    if isinstance(method, WindowMethod):
        raise InputError(f"{type(method).__name__} gives no likelihood for {verb}. Use a filter, like EKF().")
    if method.model is not None:
        raise InputError(
            f"{verb} would ignore its model, as the method carries its own. Pass that one instead."
        )


def log_likelihood(model: Model, data: xr.Dataset, method: Filter, seed: int = 0) -> Array:
    """The method's log p(y), as a JAX scalar that can be differentiated in the model's fields.

    In a NumPyro program of your own: `numpyro.factor("y", bayesda.log_likelihood(model, data, method))`.
    """
    require_known(model, "score")
    _require_likelihood(method, "log_likelihood", is_varied=not is_concrete(model))
    record = Record.of(as_data(data))
    with outside_traces():
        known = is_concrete(model)
        traced = [
            field.name for field in dataclasses.fields(model) if not is_concrete(getattr(model, field.name))
        ]
        problem = Problem(
            model if known else _stand_in(model, record), record, has_values=known, unknown=traced
        )
        method = driver.prepared(method, problem)
        model, schedule = aligned(model, record)[0], Schedule.of(record, model)
    total = _total(model, key=(key := key_for(seed, "filter")), method=method, schedule=schedule)
    if is_concrete(total) and not np.isfinite(total):
        track = driver.run(key, method, problem.model, schedule, Keep())[0]
        hint = cause(track, key, method, problem, schedule, Keep())
        announced(as_estimate(track, as_data(data), problem, method, Keep(), hint))
    return total


def _stand_in(model: Model, record: Record) -> Model:
    """The model with each traced field at some unremarkable value, so that its structure can be checked."""

    def some_value(leaf: Any, default: Any) -> Any:
        if is_concrete(leaf):
            return leaf
        size = 0.83 * default if isinstance(default, float | int | complex) and default != 0 else 0.37
        is_square = leaf.ndim == 2 and leaf.shape[0] == leaf.shape[1]
        return (size * (np.eye(len(leaf)) if is_square else np.ones(leaf.shape))).astype(leaf.dtype)

    def replaced(value: Any, default: Any) -> Any:
        if isinstance(value, TimeSeries) and not is_concrete(value.times):
            times = jnp.linspace(record.times[0] - 1, record.times[-1] + 1, len(value.times))
            value = eqx.tree_at(lambda series: series.times, value, times)
        return jax.tree.map(partial(some_value, default=default), value)

    fields = (field for field in dataclasses.fields(model) if not is_concrete(getattr(model, field.name)))
    return with_values(model, {f.name: replaced(getattr(model, f.name), f.default) for f in fields})


def _constrained(free: dict[str, Array], priors: dict[str, dist.Distribution]) -> dict[str, Array]:
    return {name: dist.biject_to(priors[name].support)(value) for name, value in free.items()}


@eqx.filter_jit
@eqx.filter_value_and_grad
def _loss(free: dict, priors: dict, model: Model, key: Array, method: Filter, schedule: Schedule) -> Array:
    values = _constrained(free, priors)
    log_prior = sum(priors[name].log_prob(value).sum() for name, value in values.items())
    return -log_prior - _total(with_values(model, values), key=key, method=method, schedule=schedule)


def fit[M: Model](model: M, data: xr.Dataset, method: Filter, seed: int = 0) -> M:
    """The model with its unknown parameters at their posterior mode, through the method's likelihood.

    The search starts from the prior medians, and finds a local mode of the density in the parameters' own
    units. It raises ValueError if it does not converge.
    """
    require_model(model)
    priors = unknowns(model)
    if not priors:
        raise InputError(
            "fit needs an unknown parameter. Give a field a prior: Model(rate=dist.LogNormal(0, 1))."
        )
    _require_likelihood(method, "fit", is_varied=True)
    for name in (name for name, prior in priors.items() if prior.support.is_discrete):
        raise InputError(
            f"fit follows gradients, and the prior of {name} is discrete. Compare its values instead."
        )
    problem = Problem.with_unknowns(model, record := Record.of(as_data(data)))
    method, typical = driver.prepared(method, problem), problem.model
    key, schedule = key_for(seed, "filter"), Schedule.of(record, model)
    free, unravel = ravel_pytree(
        {name: dist.biject_to(prior.support).inv(getattr(typical, name)) for name, prior in priors.items()}
    )

    def values(free: np.ndarray) -> dict[str, Array]:
        return _constrained(unravel(jnp.asarray(free)), priors)

    def loss(free: np.ndarray) -> tuple[Array, Array]:
        value, gradient = _loss(unravel(jnp.asarray(free)), priors, typical, key, method, schedule)
        return value, ravel_pytree(gradient)[0]

    def finite_loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(loss(free))
        # Where the filter diverges, the line search must step back.
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (np.inf, np.zeros_like(gradient))

    name = type(method).__name__
    if finite_loss(np.asarray(free))[0] == np.inf:
        raise InputError(
            f"{name} has no finite likelihood and gradient at the prior medians. Move the priors."
        )
    result = scipy.optimize.minimize(
        finite_loss, np.asarray(free), jac=True, method="BFGS", options={"gtol": 1e-6}
    )
    # Rounding often stops BFGS short of its own test. What matters is how many nats are left to gain.
    if not (np.isfinite(result.fun) and abs(result.jac @ result.hess_inv @ result.jac) / 2 < 1e-4):
        reached = {name: np.round(value, 6).tolist() for name, value in values(result.x).items()}
        raise InputError(
            f"fit did not converge with {name} ({result.message}); it reached {reached}. "
            "Narrow the priors, or try another method."
        )
    return with_values(model, values(result.x))
