"""Refusing a stored reference that was made for other data or for another model."""

import json

import numpy as np
import xarray as xr

from ..model.contract import Model
from ..model.data import Record
from ..model.inputs.reading import labels_of
from ..problem.problem import Problem
from ..problem.witness import code_difference, field_differences
from ..runtime.errors import InputError
from ..scoring.candidates import nearest_times
from ..scoring.outside.arrays import when
from .reference import Reference


def require_same_data(reference: Reference, data: xr.Dataset) -> None:
    if difference := data_difference(reference.data, data):
        raise InputError(
            f"The reference was made for other data: {difference}. Use its own, `reference.data`, or make a "
            "new reference."
        )


def require_same_truth(reference: Reference, data: xr.Dataset) -> None:
    before, now = (own.get("truth") for own in (reference.data, data))
    if now is not None and (
        before is None
        or now.shape != before.shape
        or not np.allclose(now.transpose(*before.dims), before, rtol=1e-9, atol=0, equal_nan=True)
    ):
        raise InputError(
            "The comparison's methods were scored against another truth, or none, so they cannot share a "
            "table with these. Pass its `reference` alone, as reference=comparison.reference."
        )


def require_same_model(reference: Reference, model: Model, problem: Problem) -> None:
    """A reference of format 1 knows only the model's class and fields."""
    stored = reference.results
    differences = "; ".join(field_differences(model, json.loads(stored.attrs["settings"])["model"]))
    if not differences and "witness" in stored.children:
        program = code_difference(problem, stored["witness"].to_dataset())
        differences = f"its `{program}` gave other results then" if program else ""
    if differences:
        raise InputError(
            f"The reference was made for another model: {differences}. Make a new reference; or, to study "
            "model "
            "error, give this model to the filter, as in EKF(model=...)."
        )


def data_difference(stored: xr.Dataset, data: xr.Dataset) -> str:
    before, now = Record.of(stored), Record.of(data)
    if before.y.shape != now.y.shape:
        return "they have {} times of {} components there, and {} of {} here".format(
            *before.y.shape, *now.y.shape
        )
    if before.clock != now.clock:
        return f"time is counted in {before.clock or 'numbers'} there, and in {now.clock or 'numbers'} here"
    if (is_moved := nearest_times(now.times, before.times) != np.arange(len(now.times))).any():
        row = is_moved.argmax()
        return f"time {when(stored['time'], row)} there is {when(data['time'], row)} here"
    if (differs := ~np.isclose(now.y, before.y, rtol=1e-9, atol=0, equal_nan=True)).any():
        row, column = np.argwhere(differs)[0]
        return (
            f"{differs.sum()} of the observations differ, first {data['obs'].to_numpy()[column]} at time "
            f"{when(data['time'], row)}, which is {before.y[row, column]:.10g} there and "
            f"{now.y[row, column]:.10g} here"
        )
    for name in (name for name in before.inputs if name in now.inputs):
        there, here = before.inputs[name], now.inputs[name]
        is_alike = there.shape == here.shape and labels_of(there) == labels_of(here)
        if not is_alike or not np.allclose(here, there, rtol=1e-9, atol=0, equal_nan=True):
            return f"the input {name!r} differs"
    return ""
