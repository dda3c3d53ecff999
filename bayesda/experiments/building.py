"""From an experiment's settings to a model, data and methods."""

import dataclasses
import functools
import importlib.metadata
import importlib.util
import re
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from .. import filters
from ..core.data import Record, observations, time_axis
from ..core.errors import InputError, unknown_name
from ..core.model import Model
from ..core.problem import Problem
from ..core.simulation import simulate
from ..io import dates
from ..io.read import read
from .settings import Experiment, SimulatedData

# On a worker: where each of the user's files was copied to.
COPIES: dict[Path, Path] = {}


def forget_files() -> None:
    """A worker outlives a run, and the next may bring new versions of the same files."""
    for name, module in list(sys.modules.items()):
        if Path(getattr(module, "__file__", None) or "") in COPIES.values():
            del sys.modules[name]
    COPIES.clear()
    import_file.cache_clear()


@functools.cache
def _model_loaders() -> dict[str, Any]:
    return {entry.name: entry.load for entry in importlib.metadata.entry_points(group="bayesda.models")}


def build_model(settings: dict[str, Any], base: Model | None = None) -> Model:
    """The model that the settings name, or without a `class`, the base model with those changes."""
    if not isinstance(settings, dict):
        raise InputError(f"A model is a table of settings, like {{omega = 2.0}}; got {settings!r}.")
    if base is not None and "class" not in settings:
        return _construct(functools.partial(dataclasses.replace, base), settings)
    return _build(settings, Model, "model", _model_loaders())


def build_methods(experiment: Experiment, model: Model) -> dict[str, filters.Filter]:
    shared = None if experiment.filter_model is None else build_model(experiment.filter_model, model)
    classes = {name: getattr(filters, name) for name in filters.__all__ if not name.endswith("Filter")}
    known = {name: lambda cls=cls: cls for name, cls in classes.items() if issubclass(cls, filters.Filter)}
    methods = {}
    for name, settings in experiment.methods.items():
        try:
            own = build_model(settings["model"], shared or model) if "model" in settings else shared
            methods[name] = _build(settings | {"model": own}, filters.Filter, "method", known)
        except InputError as error:
            raise type(error)(f"Method {name!r}: {error}") from error
    if shared is not None and all(
        "class" in settings.get("model", ()) for settings in experiment.methods.values()
    ):
        raise InputError("filter_model has no use, as every method names a model of its own. Remove it.")
    return methods


def blank_data(source: SimulatedData, model: Model) -> xr.Dataset:
    """Data of the right shape with nothing observed, to check an experiment before it is simulated."""
    times = np.array(source.times())
    problem = Problem(model, Record(times, np.zeros((0, 1))), has_data=False)
    return time_axis(times).assign(
        y=(("time", "obs"), np.broadcast_to(np.nan, (len(times), problem.obs_size)))
    )


def build_data(experiment: Experiment, model: Model) -> tuple[Model, xr.Dataset]:
    """The data, and the model for them: a twin experiment may centre its prior on the truth."""
    source = experiment.data
    if isinstance(source, SimulatedData):
        model, initial = model.twin_experiment(experiment.seed)
        return model, simulate(model, source.times(), experiment.seed, initial=initial)
    if source.path is None:
        raise InputError(
            f"This experiment needs a data file: pass --data FILE. {source.source or ''}".strip()
        )
    data = read(
        COPIES.get(Path(source.path), source.path),
        **source.model_dump(exclude={"path", "source", "start", "end"}),
    )
    is_dated, span = data["time"].dtype.kind == "M", data["time"].to_numpy()[[0, -1]]
    window = data.sel(
        time=slice(*(_window_end(end, is_dated, source.date_format) for end in (source.start, source.end)))
    )
    if not window.sizes["time"]:
        raise InputError(
            f"{source.path} runs from {span[0]} to {span[1]}, and has no time from {source.start} to "
            f"{source.end}. Set data.start and data.end."
        )
    # The model's clock starts with the window.
    return model, observations(
        window["time"],
        window["y"],
        names=window["obs"].to_numpy().tolist(),
        time_unit=data["time"].attrs.get("time_unit"),
        missing=[],
    )


def _window_end(end: Any, is_dated: bool, date_format: str | None) -> Any:
    if end is None or (isinstance(end, float) and not is_dated):
        return end
    if not is_dated:
        raise InputError(
            f"The file's times are numbers, so data.start and data.end must be too; got {end!r}."
        )
    text = str(end).removesuffix(".0")
    (moment,) = dates.from_text(
        [text], None if (is_iso := re.match(r"\d{4}(-\d\d|$)", text)) else date_format
    )
    # A year, month or day stands for the whole of it.
    return text if is_iso and len(text) <= 10 else moment


def _build(settings: dict[str, Any], base: type, kind: str, known: dict[str, Any]) -> Any:
    name, arguments = settings.get("class"), {key: value for key, value in settings.items() if key != "class"}
    if not isinstance(name, str):
        raise InputError(f"A {kind} needs a `class`: one of {', '.join(sorted(known))}, or file.py:Class.")
    if ".py:" in name:
        file, _, attribute = name.rpartition(":")
        members = vars(import_file(Path(file)))
        own = {key: cls for key, cls in members.items() if isinstance(cls, type) and issubclass(cls, base)}
        if attribute not in own:
            raise InputError(unknown_name(f"{kind} class in {file}", attribute, own))
        return _construct(own[attribute], arguments)
    if name not in known:
        raise InputError(unknown_name(f"{kind} class", name, sorted(known)) + " Or give file.py:Class.")
    return _construct(known[name](), arguments)


def _construct(make: Any, arguments: dict[str, Any]) -> Any:
    try:
        return make(**arguments)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"The settings {arguments} were refused: {error}") from error


@functools.cache
def import_file(path: Path) -> ModuleType:
    # The name is the same on every worker, so that a pickled model finds its class.
    name, path = f"bayesda_user_{zlib.crc32(bytes(path))}", COPIES.get(path, path)
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {path}. Paths in an experiment file start from its folder.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    importlib.invalidate_caches()
    try:
        spec.loader.exec_module(module)
    except Exception as error:  # Whatever a user's file raises is bad input here.
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path}{where} failed with {type(error).__name__}: {error}") from error
    return module
