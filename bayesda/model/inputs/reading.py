"""A record's inputs as the series that a model reads."""

import dataclasses
import json
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ...runtime.errors import InputError, unknown_name
from ..binding import binding_of, with_series
from ..data import Record
from ..series import Series


class MissingInputError(InputError):
    """The data lack the input of this `name`."""

    name: str


def with_record_inputs[M](model: M, record: Record, fill: int = 0) -> M:
    """Missing values take a stand-in, so that masked terms stay finite. `Problem` checks that none matters.

    Each `fill` gives other stand-ins.
    """
    columns, inputs = binding_of(model).columns, {}
    for name, variable in record.inputs.items():
        values = _filled(variable, fill)
        if columns is not None and "obs" in variable.dims:
            values = values[:, np.argsort(columns)]
        inputs[name] = Series(jnp.asarray(record.times), jnp.asarray(values), labels_of(variable))
    derived = {name: own for name, own in binding_of(model).inputs.items() if "/" in name}
    return with_series(model, inputs | derived)


def strict[M](model: M) -> M:
    """The model with inputs that are NaN before the record begins, for a trial step."""
    inputs = binding_of(model).inputs
    return with_series(
        model, {name: dataclasses.replace(own, is_strict=True) for name, own in inputs.items()}
    )


def read_input(model: Any, name: str, t: Array | float, hold: bool, equals: str | None) -> Array:
    inputs, owner = binding_of(model).inputs, type(model).__name__
    if name not in inputs:
        known = [own for own in inputs if "/" not in own]
        error = MissingInputError(
            f"{owner} reads an input that is missing. {unknown_name('input', name, known)} Give it as "
            "`inputs` to bayesda.read, observations, simulate or forecast."
        )
        error.name = name
        raise error
    series = inputs[name]
    if series.labels and not hold:
        raise InputError(f"The input {name!r} holds labels, which no line can join. Leave out hold=False.")
    if equals is None:
        return series.at(t, hold)
    if equals not in series.labels:
        raise InputError(
            f"{unknown_name(f'label of the input {name!r}', equals, series.labels)} If the data rightly lack "
            "it, list every label in read_points(..., fields=)."
        )
    return series.at(t) == series.labels.index(equals)


def labels_of(variable: xr.Variable | xr.DataArray) -> tuple[str, ...]:
    return tuple(json.loads(variable.attrs.get("labels", "[]")))


def is_missing(variable: xr.Variable) -> np.ndarray:
    """Over (time, obs) for an input with a value for each component, and else over (time, 1)."""
    values = variable.to_numpy()
    width = variable.sizes.get("obs", 1)
    return _gaps(variable).reshape(len(values), width, -1).any(axis=2)


def undefined(record: Record, *, per_component: bool = False) -> np.ndarray:
    """Over (time, obs), or broadcast to it: where nothing is observed, and an input for it is missing."""
    gaps = [is_missing(own) for own in record.inputs.values() if "obs" in own.dims or not per_component]
    is_unseen = np.isnan(record.y) if len(record.y) else True
    return np.any(np.broadcast_arrays(np.zeros((len(record.times), 1), bool), *gaps), axis=0) & is_unseen


def _gaps(variable: xr.Variable) -> np.ndarray:
    values = variable.to_numpy()
    return ~(values >= 0) if "labels" in variable.attrs else np.isnan(values)


def _filled(variable: xr.Variable, fill: int) -> np.ndarray:
    """A stand-in is one of the known values if there are any, so that it is valid wherever those are."""
    values, gaps = variable.to_numpy(), _gaps(variable)
    kind = variable.encoding.get("held", values.dtype).kind
    is_whole = "labels" in variable.attrs or kind in "iu"
    if gaps.any():
        axes, numbers = tuple(range(1 + ("obs" in variable.dims))), values * 1.0
        most = np.max(numbers, axis=axes, where=~gaps, initial=-np.inf)
        least = np.min(numbers, axis=axes, where=~gaps, initial=np.inf)
        most = np.where(np.isinf(most), 0 if is_whole else 1, most)
        other = np.where(least < most, least, most / 2 - (most == 0))
        values = np.where(gaps, other if fill else most, values)
    return values.astype(int if is_whole else bool if kind == "b" else float)
