"""From an experiment's settings to everything that a comparison takes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..filters import Filter
from ..inference.fitting import fit_with_warning
from ..io import dates
from ..io.points.reading import read_points
from ..io.read import read
from ..io.tracks.projection import project_tracks
from ..io.tracks.reading import read_tracks
from ..model.contract import Model
from ..model.data import inputs_of, model_times, observations, time_axis, with_inputs
from ..model.priors import parameter_program, unknowns, with_values
from ..problem.problem import Problem
from ..problem.simulation import simulate, with_true_parameters
from ..programs.readings import sample
from ..runtime.errors import InputError, unknown_name
from ..runtime.keys import key_for
from .building import COPIES, build_methods, build_model
from .settings import Experiment, FileData, GivenData, PointData, SimulatedData, TrackData


class SetUp(NamedTuple):
    """`prior_model` is the model before its unknown parameters were fitted; `times` are those to score."""

    model: Model
    data: xr.Dataset
    methods: dict[str, Filter]
    times: slice | list | None
    prior_model: Model


def set_up(experiment: Experiment) -> SetUp:
    model, data = model_and_data(experiment)
    times, fitted = _scored_times(data, experiment), model
    if experiment.fit is not None and unknowns(model):
        method = build_methods(experiment, model, data)[experiment.fit]
        fitted, warning = fit_with_warning(model, data, method, experiment.seed)
        if warning:
            # The data's notes reach the verdict and the report.
            data = data.assign_attrs(notes=f"{data.attrs.get('notes', '')} {warning}".strip())
    return SetUp(fitted, data, build_methods(experiment, fitted, data), times, model)


def model_and_data(experiment: Experiment) -> tuple[Model, xr.Dataset]:
    """The model still has its unknown parameters."""
    model, source = build_model(experiment.model), experiment.data
    for key in ("fit", "hold_out"):
        if (name := getattr(experiment, key)) is not None and name not in experiment.methods:
            raise InputError(unknown_name(f"method for {key}", name, experiment.methods))
    if experiment.score_parameters and unknowns(model) and experiment.fit is None:
        raise InputError("score_parameters goes with fit. Without that, the parameters are always scored.")
    if experiment.score_parameters and not unknowns(model):
        raise InputError("score_parameters has no use, as no field of the model has a prior. Remove it.")
    if isinstance(source, SimulatedData):
        drawn = sample(key_for(experiment.seed, "truth"), parameter_program(model))
        # A twin experiment may centre its prior on the truth.
        truth, initial = drawn.returned.twin_experiment(experiment.seed)
        data = simulate(truth, source.times(), experiment.seed, initial=initial, inputs=_inputs(source))
        model = with_values(truth, unknowns(model))
        data = data if experiment.fit else with_true_parameters(data, model, drawn.values)
        if drawn.values:
            note = f"The truth was drawn from the priors: {listed(drawn.values)}."
            data.attrs["notes"] = f"{data.attrs.get('notes', '')} {note}".strip()
    elif isinstance(source, GivenData):
        data = source.given.value
    elif source.path is None:
        raise InputError(
            f"This experiment needs a data file: pass --data FILE. {source.source or ''}".strip()
        )
    else:
        path = COPIES.get(Path(source.path), Path(source.path))
        data = _tracks(path, source) if isinstance(source, TrackData) else _table(path, source)
        model = model.for_data(data)
    return model, data


def listed(values: Mapping[str, Any]) -> str:
    formatter: Any = {"all": "{:.3g}".format}
    texts = {name: np.array2string(np.asarray(value), formatter=formatter) for name, value in values.items()}
    return ", ".join(f"{name} = {text}" for name, text in texts.items())


def blank_data(source: SimulatedData, model: Model) -> xr.Dataset:
    """Data of the right shape with nothing observed, to check an experiment before it is simulated."""
    times = np.array(source.times())
    data = with_inputs(time_axis(times), _inputs(source))
    problem = Problem.without_data(model, times, None, inputs=inputs_of(data))
    nothing = np.broadcast_to(np.nan, (len(times), problem.obs_size))
    return data.assign(y=(("time", "obs"), nothing))


def _inputs(source: SimulatedData) -> dict[str, xr.DataArray] | None:
    """Over the file's own times, among which the simulated ones must be."""
    if (file := source.inputs_from) is None:
        return None
    data = read(COPIES.get(Path(file.path), Path(file.path)), **file.model_dump(exclude={"path"}))
    if data["time"].dtype.kind == "M":
        raise InputError(
            f"{file.path} has dates, and a simulation's times are numbers from zero. Choose a column of such "
            "numbers with data.inputs_from.time."
        )
    if file.columns is None and (stored := inputs_of(data)):
        return stored
    return {str(name): data["y"].sel(obs=name, drop=True) for name in data["obs"].to_numpy()}


def _scored_times(data: xr.Dataset, experiment: Experiment) -> slice | list | None:
    if not (spin_up := experiment.spin_up):
        return experiment.times
    if experiment.times:
        raise InputError(
            "The experiment has both times and spin_up, which each say what to score. Remove one."
        )
    elapsed = (times := model_times(data)) - times[0]
    if not (is_late := elapsed >= spin_up * (1 - 1e-12)).any():
        raise InputError(
            f"spin_up = {spin_up:g} leaves nothing to score, as the data span {elapsed[-1]:g}. Lower it."
        )
    return slice(data["time"].to_numpy()[is_late][0], None)


def _tracks(path: Path, source: TrackData) -> xr.Dataset:
    others = {"kind", "path", "source", "start", "end", "drifters", "interval", "max_speed"}
    tracks = read_tracks(path, **source.model_dump(exclude=others))
    if source.drifters is not None:
        known = tracks["trajectory"].to_numpy().tolist()
        wanted = list(dict.fromkeys(map(str, source.drifters)))
        for name in (name for name in wanted if name not in known):
            raise InputError(unknown_name("drifter", name, known))
        tracks = tracks.sel(trajectory=wanted)
    options = source.model_dump(include={"interval", "max_speed"}, exclude_none=True)
    return project_tracks(tracks, *_window(source, is_dated=True), **options)


def _table(path: Path, source: FileData | PointData) -> xr.Dataset:
    options = source.model_dump(exclude={"kind", "path", "source", "start", "end"}, exclude_none=True)
    data = read_points(path, **options) if isinstance(source, PointData) else read(path, **options)
    window = data.sel(time=slice(*_window(source, is_dated=data["time"].dtype.kind == "M")))
    if not window.sizes["time"]:
        first, last = data["time"].to_numpy()[[0, -1]]
        raise InputError(
            f"{source.path} runs from {first} to {last}, and has no time from {source.start} to "
            f"{source.end}. Set data.start and data.end."
        )
    if isinstance(source, PointData):
        # The busiest time may lie outside the window.
        window = window.isel(obs=slice(max(int(window["y"].count("obs").max()), 1)))
    # The model's clock starts with the window.
    names, unit = window["obs"].to_numpy().tolist(), data["time"].attrs.get("time_unit")
    cut = observations(
        window["time"].to_numpy(),
        window["y"],
        names=names,
        time_unit=unit,
        missing=[],
        inputs=inputs_of(window),
    )
    return cut.assign_attrs(data.attrs)


def _window(source: FileData | PointData | TrackData, *, is_dated: bool) -> list[Any]:
    """Empty text stands for no limit, as TOML has no other way to remove one."""
    ends: list[Any] = [None if end == "" else end for end in (source.start, source.end)]
    if is_dated:
        return [
            None if end is None else dates.span(end, source.date_format, source.time_zone)[side]
            for side, end in enumerate(ends)
        ]
    for end in (end for end in ends if not isinstance(end, float | None)):
        raise InputError(
            f"The file's times are numbers, so data.start and data.end must be too; got {end!r}."
        )
    return ends
