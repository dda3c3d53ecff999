"""Making a task's leaderboard again: each entry is tuned on the tuning record, and scored on the other."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from ..comparing.compare import compare
from ..comparing.preparing import Methods
from ..comparing.tuning import NothingFiniteError, tune
from ..experiments.building import build_method
from ..experiments.settings import read_toml
from ..experiments.spelling import spelt
from ..filters.base import Filter
from ..io import results
from ..runtime.errors import InputError
from ..runtime.seals import write_sealed
from .compact import compressed
from .standings import SHOWN, standings
from .tasks import Task


def entries(task: Task) -> dict[str, dict[str, Any]]:
    """The common entries, with the task's own changes and ranges."""
    common, found = read_toml(Path(__file__).with_name("methods.toml")), {}
    for name, entry in common.items():
        entry = entry | task.methods.get(name, {})
        ranges = {key: task.ranges.get(key, tuple(own)) for key, own in entry.get("tune", {}).items()}
        searched = {key: own for key, own in ranges.items() if own} | entry.pop("choose", {})
        found[name] = entry | {"tune": searched}
    return found


def tuned(task: Task, entry: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The entry's settings and what the search noted. Raises InputError if the method does not apply."""
    settings = {key: value for key, value in entry.items() if key != "tune"}
    first = {key: own[-1] for key, own in entry["tune"].items()}
    model, data, reference = task.loaded(tuning=True)
    ready = Methods.of(model, data, {settings["class"]: build_method(settings | first)}, False)
    if not all(own.method._is_sequential for own in ready.filters.values()) and len(reference.times) > 1:
        raise InputError("It gives a filtering distribution only at the record's last time.")
    if not entry["tune"]:
        return settings, []
    ranges = sum(isinstance(own, tuple) for own in entry["tune"].values())
    trials = task.trials and task.trials * ranges + 1
    options: dict[str, Any] = {"score": task.score, "repeats": task.repeats, "trials": trials}
    try:
        found = tune(model, data, build_method(settings), entry["tune"], reference=reference, **options)
    except NothingFiniteError:
        return settings, ["No setting had a finite score on the tuning record, so it is not tuned."]
    return settings | found.settings, list(found.notes[1:])


def store(task: Task) -> None:
    methods: dict[str, Filter] = {}
    described, left_out = {}, {}
    for name, entry in entries(task).items():
        try:
            if "left_out" in entry:
                raise InputError(entry["left_out"])
            settings, notes = tuned(task, entry)
        except InputError as error:
            left_out[name] = str(error.__cause__ or error)
            continue
        methods[name] = build_method(settings)
        described[name] = {"settings": spelt(settings), "notes": notes}
    model, data, reference = task.loaded()
    scores, rows = standings(compare(model, data, methods, reference=reference), model, data, methods)
    attributes = results.attributes(task.name, {}) | {
        "rows": json.dumps({name: rows[name] | described[name] for name in methods}),
        "left_out": json.dumps(left_out),
    }
    shown = scores.isel({dim: scores[dim].isin(SHOWN).to_numpy() for dim in ("column", "score", "measure")})
    tree = compressed(xr.DataTree(shown.assign_attrs(attributes)))
    write_sealed(
        task.stored("leaderboard"), lambda file: tree.to_netcdf(file, engine="h5netcdf"), overwrite=True
    )
