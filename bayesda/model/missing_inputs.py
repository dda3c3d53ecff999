"""Refusing a record that lacks a value of an input where the model would use it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..programs.operations import reaches
from ..programs.readings import Run, sample, zeros
from ..runtime.compiling import jit_for_one_use
from ..runtime.errors import InputError
from .binding import binding_of, with_series
from .data import Record
from .inputs.reading import is_missing, with_record_inputs
from .observation import Observation


def require_values(model: Any, record: Record, size: int) -> None:
    """An input of the dynamics needs every value. One of the observations needs those that bear on them."""
    x, t = jnp.zeros(size), jnp.zeros(())
    for name, variable in record.inputs.items():
        if not (gaps := is_missing(variable)).any():
            continue
        if _drives(model, name, size):
            needed = gaps.any(axis=1)
        elif not _reads(model, name, lambda own: [Run(zeros, own.observe, x, t)]):
            continue
        elif "obs" in variable.dims:
            needed = (gaps & ~np.isnan(record.y)).any(axis=1) if len(record.y) else np.array(False)
        else:
            needed = gaps[:, 0] & (_matters(model, record, name) if len(record.y) else True)
        if needed.any():
            row = needed.argmax()
            raise InputError(
                f"The input {name!r} is missing in row {row}, at time {record.times[row]:g}, where "
                f"{type(model).__name__} needs it. Fill it in, or drop that time."
            )


def driving_inputs(model: Any, size: int) -> list[str]:
    """The inputs of the data on which the state depends."""
    return [name for name in binding_of(model).names if "/" not in name and _drives(model, name, size)]


def _drives(model: Any, name: str, size: int) -> bool:
    def runs(own: Any) -> list[Run]:
        return [Run(zeros, own.initial), Run(zeros, own.step, jnp.zeros(size), jnp.zeros(()), jnp.ones(()))]

    return _reads(model, name, runs)


def _reads(model: Any, name: str, runs: Callable[[Any], list[Run]]) -> bool:
    """Whether the results or the sites of some of the model's programs are computed from an input."""
    inputs = binding_of(model).inputs

    def results(values: Array) -> list[Array]:
        own = with_series(model, inputs | {name: eqx.tree_at(lambda own: own.values, inputs[name], values)})
        found = [(run.returned, [site.law for site in run.sites]) for run in runs(own)]
        return list(filter(eqx.is_array, jax.tree.leaves(found)))

    program = jax.make_jaxpr(results)(inputs[name].values).jaxpr
    return reaches(program, program.invars[-1:])


def _matters(model: Any, record: Record, name: str) -> np.ndarray:
    """At each time, whether other stand-ins for the missing values change the observation's density."""
    inputs = binding_of(model).inputs
    other = with_series(model, inputs | {name: binding_of(with_record_inputs(model, record, 1)).inputs[name]})
    observations = Observation.of(record.times, record.y)
    first, second = (np.asarray(_log_densities(own, observations)) for own in (model, other))
    return (first != second) | (~np.isfinite(first) & observations.seen.any(axis=1))


@jit_for_one_use
def _log_densities(model: Any, observations: Observation) -> Array:
    # A state at zero could hide a factor.
    x = abs(sample(jax.random.key(0), model.initial).state) + 1
    return lax.map(lambda observation: observation.log_prob(model, x), observations)
