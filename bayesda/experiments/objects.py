"""An experiment made of Python objects in place of a file, so that one mechanism varies and runs both."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..comparing.preparing import Methods
from ..comparing.scoring import reference_and_comparison
from ..filters import driver
from ..io.read import as_data
from ..model.contract import Model, require_model
from ..problem.description import described
from ..runtime.checkpoints import digest
from ..runtime.errors import InputError
from .setting_up import set_up
from .settings import Experiment, Given, parsed


def experiment_of(
    model: Model, data: Any, methods: Any, reference: Any, changes: Mapping | None
) -> Experiment:
    require_model(model)
    if data is None:
        raise InputError(
            "A sweep of a model needs data=: observations, or the times at which to simulate them."
        )
    driver.require_named(methods)
    sections = {}
    for name, method in methods.items():
        driver.require_method(method)
        if "." in name:
            raise InputError(
                f"The name {name!r} has a dot, which a key of `vary` could not tell apart. Rename it."
            )
        sections[name] = _section(method) | (
            {} if method.model is None else {"model": _section(method.model)}
        )
    settings = {"title": type(model).__name__, "model": _section(model), "methods": sections}
    return parsed(settings | {"data": _data(data, reference)}, Path.cwd(), changes)


def code_digests(experiment: Experiment) -> list[str | None]:
    """What the user's own model and methods compute, so that an edit to them is not resumed over."""
    model, data, methods, *_ = set_up(experiment)
    ready = Methods.of(model, data, methods, bool(experiment.smoothing))
    return [
        ready.problem.model._code,
        *(own._code for each in ready.filters.values() for own in (each.method, each.problem.model)),
    ]


def _section(value: Any) -> dict[str, Any]:
    return {"class": Given.of(value, json.dumps(described(value)))}


def _data(data: Any, reference: Any) -> dict[str, Any]:
    if isinstance(data, xr.Dataset):
        section = {"given": Given.of(data := as_data(data), _summary(data))}
        if reference is None:
            return section
        stored = reference_and_comparison(reference)[0]
        return section | {"reference": Given.of(stored, _summary(stored.moments))}
    if reference is not None:
        raise InputError(
            "A reference belongs to one record, so give that record as data=, not times to simulate."
        )
    times = np.asarray(data)
    is_even = times.dtype.kind in "iuf" and times.ndim == 1 and len(times) > 1
    if not (is_even and np.allclose(times, times[1] * np.arange(len(times)), rtol=1e-9, atol=0)):
        raise InputError(
            "data must be observations, or evenly spaced times from zero at which to simulate them for each "
            "seed. For other times, pass bayesda.simulate(model, times)."
        )
    return {"interval": float(times[1]), "count": len(times)}


def _summary(data: xr.Dataset) -> str:
    parts = (
        f"{name}{own.shape}{own.to_numpy().tolist() if own.dtype.kind in 'OU' else ''}"
        for name, own in data.variables.items()
    )
    numbers = (own.to_numpy().tobytes() for own in data.variables.values() if own.dtype.kind not in "OU")
    return f"{data.sizes['time']} times, digest {digest(''.join(parts).encode(), *numbers)}"
