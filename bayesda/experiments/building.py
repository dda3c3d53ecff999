"""From an experiment's settings to a model and methods."""

import dataclasses
import functools
import importlib.metadata
import importlib.util
import inspect
import sys
import traceback
import zlib
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
import xarray as xr

from .. import filters
from ..mcmc.settings import GoldStandard
from ..model.contract import SDE, Model
from ..model.flow import Flow
from ..model.inputs.time_series import TimeSeries
from ..runtime.errors import InputError, SettingError, unknown_name
from .settings import Experiment, Given

# On a worker: where each of the user's files was copied to.
COPIES: dict[Path, Path] = {}


def forget_files(paths: Collection[Path]) -> None:
    """So that they are run afresh when next imported."""
    for name, module in list(sys.modules.items()):
        if Path(getattr(module, "__file__", None) or "") in paths and name != "__main__":
            del sys.modules[name]
            # Bytecode goes by size and whole seconds, so a quick edit can pass for none.
            Path(importlib.util.cache_from_source(str(module.__file__))).unlink(missing_ok=True)
    import_file.cache_clear()


@functools.cache
def _model_loaders() -> dict[str, Any]:
    return {entry.name: entry.load for entry in importlib.metadata.entry_points(group="bayesda.models")}


class _NeedsDataError(Exception):
    """An oracle's model cannot be built before the data are simulated."""


def build_model(settings: dict[str, Any], base: Model | None = None, data: xr.Dataset | None = None) -> Model:
    """The model of that `class`; or what the base's method `from` returns; or the base, so changed."""
    if not isinstance(settings, dict):
        raise InputError(f"A model is a table of settings, like {{omega = 2.0}}; got {settings!r}.")
    settings = {name: _field(name, value) for name, value in settings.items()}
    if base is not None and "from" in settings:
        return _derived(base, settings.pop("from"), settings, data)
    if base is not None and "class" not in settings:
        return _construct(functools.partial(dataclasses.replace, base), settings)
    return _build(settings, Model, "model", _model_loaders())


def _derived(base: Model, name: Any, arguments: dict[str, Any], data: xr.Dataset | None) -> Model:
    known = [
        key
        for key, _ in inspect.getmembers(type(base), inspect.isfunction)
        if not key.startswith("_") and not any(hasattr(parent, key) for parent in (SDE, Flow))
    ]
    if name not in known:
        raise InputError(unknown_name(f"method of {type(base).__name__}", name, known))
    if "data" in inspect.signature(getattr(base, name)).parameters:
        if data is None:
            raise _NeedsDataError
        arguments = arguments | {"data": data}
    if not isinstance(model := _construct(getattr(base, name), arguments), Model):
        raise InputError(f"{type(base).__name__}.{name} does not return a model. Name a method that does.")
    return model


def _field(name: str, value: Any) -> Any:
    if isinstance(value, dict) and "times" in value:
        return _construct(TimeSeries, value)
    return _prior(name, value) if isinstance(value, dict) and "prior" in value else value


def _prior(field: str, settings: dict[str, Any]) -> dist.Distribution:
    family, arguments = settings["prior"], {key: value for key, value in settings.items() if key != "prior"}
    if family not in dist.__all__ or not isinstance(getattr(dist, family), type):
        raise InputError(unknown_name(f"prior for {field}", family, dist.__all__))

    def made(**given: Any) -> dist.Distribution:
        arrays = {key: jnp.asarray(own) for key, own in given.items() if isinstance(own, list)}
        return getattr(dist, family)(**given | arrays, validate_args=True)

    return _construct(made, arguments)


def build_method(settings: dict[str, Any]) -> filters.Filter:
    classes = {name: getattr(filters, name) for name in filters.__all__ if not name.endswith("Filter")}
    known = {name: lambda cls=cls: cls for name, cls in classes.items() if issubclass(cls, filters.Filter)}
    return _build(settings, filters.Filter, "method", known)


def build_methods(
    experiment: Experiment, model: Model, data: xr.Dataset | None = None
) -> dict[str, filters.Filter]:
    """Without the data, the methods that need them are left out."""
    table = experiment.filter_model
    try:
        shared = None if table is None else build_model(table, model, data)
    except _NeedsDataError:
        return {}
    methods = {}
    for name, settings in experiment.methods.items():
        try:
            own = build_model(settings["model"], shared or model, data) if "model" in settings else shared
            methods[name] = build_method(settings | {"model": own})
        except _NeedsDataError:
            continue
        except InputError as error:
            raise type(error)(f"Method {name!r}: {error}") from error
    changes = [settings.get("model", ()) for settings in experiment.methods.values()]
    if shared is not None and all("class" in own for own in changes):
        raise InputError("filter_model has no use, as every method names a model of its own. Remove it.")
    for key in experiment.filter_model or ():
        if key not in ("class", "from") and all(key in own for own in changes):
            raise SettingError(f"filter_model.{key} has no use, as every method sets it. Set it in those.")
    return methods


def build_gold_standard(experiment: Experiment, model: Model, data: xr.Dataset | None = None) -> GoldStandard:
    settings = dict(experiment.gold_standard or {})
    if "model" in settings:
        try:
            settings["model"] = build_model(settings["model"], model, data)
        except _NeedsDataError:
            del settings["model"]
    return GoldStandard(**settings)


def _build(settings: dict[str, Any], base: type, kind: str, known: dict[str, Any]) -> Any:
    name, arguments = settings.get("class"), {key: value for key, value in settings.items() if key != "class"}
    if isinstance(name, Given):
        return _construct(functools.partial(dataclasses.replace, name.value), arguments)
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
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path}{where} failed with {type(error).__name__}: {error}") from error
    return module
