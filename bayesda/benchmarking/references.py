"""Computing a task's references, and storing them."""

import numpy as np
import xarray as xr

from ..comparing.computing import reference
from ..comparing.reference import Reference
from ..experiments.building import build_gold_standard, build_model
from ..experiments.setting_up import model_and_data
from ..io import results
from ..model.data import Record
from ..problem.problem import Problem
from .compact import compacted
from .tasks import Task

# How many numbers the draws of a stored reference hold.
_DRAWN_NUMBERS, _DRAWN_NUMBERS_FOR_TUNING = 160_000, 20_000


def record_of(task: Task, tuning: bool) -> xr.Dataset:
    """Data that are stored never change, so they are simulated only for a new task."""
    if task.stored("tuning" if tuning else "scored").exists():
        return task.loaded(tuning).data
    return model_and_data(task.experiment.changed(task.tuning) if tuning else task.experiment)[1]


def computed(task: Task, *, tuning: bool = False, seed: int = 0) -> Reference:
    """The whole reference of one of the task's records."""
    experiment, data = task.experiment, record_of(task, tuning)
    model, count = build_model(experiment.model), task.tuning_times if tuning else task.times
    rows = (
        None if count is None else np.linspace(0, data.sizes["time"] - 1, count + 1)[1:].round().astype(int)
    )
    found = reference(
        model,
        data,
        seed,
        variables=experiment.variables,
        times=None if rows is None else data["time"].to_numpy()[rows],
        gold_standard=build_gold_standard(experiment, model, data),
    )
    found.results.attrs |= {"title": experiment.title, "description": task.tests}
    return found


def store(task: Task, whole: Reference, *, tuning: bool) -> None:
    if not whole.certified:
        raise RuntimeError(f"The reference of {task.name} is not stored. {whole.certificate}")
    problem = Problem(build_model(task.experiment.model), Record.of(whole.data))
    small = compacted(whole, problem, _DRAWN_NUMBERS_FOR_TUNING if tuning else _DRAWN_NUMBERS)
    results.save(small, task.stored("tuning" if tuning else "scored"), overwrite=True)
