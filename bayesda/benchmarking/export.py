"""A task as plain files, from which a program in any language can filter it."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..algebra.linalg import diagonal
from ..io.estimates import RECIPE
from ..model.data import Record
from ..model.observation import Observation
from ..problem.problem import Problem
from ..programs.readings import moments
from ..report.page import TEMPLATES
from ..runtime.errors import ExistingResultsError
from ..runtime.files import write_csv, write_file, write_text
from .tasks import Benchmark, Task

_NAMES = ("README.md", "setup.json", "observations.csv", "observations.nc", "tuning")
# The check is not at time zero, where a mistake in what depends on time would not show.
_CHECKED = 3


def export(task: Task, folder: Path, *, overwrite: bool) -> None:
    """The scored record comes without its truth, which a filter has no use for. The tuning record has it."""
    if not overwrite and (taken := [name for name in _NAMES if (folder / name).exists()]):
        raise ExistingResultsError(
            f"{folder} already holds {', '.join(taken)}. Choose another, or pass --overwrite."
        )
    scored, tuning = task.loaded(), task.loaded(tuning=True)
    _write_record(scored.data[["y"]], folder)
    _write_record(tuning.data[["y", "truth"]], folder / "tuning")
    setup = _setup(task, scored, tuning)
    write_text(folder / "setup.json", json.dumps(setup, indent=1, ensure_ascii=False), overwrite=True)
    text = TEMPLATES.get_template("export.md.jinja").render(
        task=task,
        setup=setup,
        times=scored.data["time"].to_numpy(),
        tuning_count=tuning.data.sizes["time"],
        columns=_columns(setup["observed"], setup["observes"]),
        recipe=RECIPE,
    )
    write_text(folder / "README.md", text, overwrite=True)


def _columns(names: list[str], observes: list[str]) -> str:
    """What each column observes. Of many, only the first few and the last."""
    if not all(observes):
        return f"After `time` come the observations as described above: `{'`, `'.join(names)}`."
    pairs = [f"`{name}` observes `{variable}`" for name, variable in zip(names, observes, strict=True)]
    shown = pairs if len(pairs) <= 6 else [*pairs[:3], "and so on until " + pairs[-1]]
    return f"After `time`, the column {', '.join(shown)}."


def _write_record(data: xr.Dataset, folder: Path) -> None:
    # Text as arrays of characters, in the classic format, which every netCDF library reads.
    plain = data.reset_coords(drop=True).drop_attrs().drop_encoding()
    write_file(folder / "observations.nc", lambda file: plain.to_netcdf(file, engine="scipy"), overwrite=True)
    for name, file in {"y": "observations.csv", "truth": "truth.csv"}.items():
        if name in plain:
            write_csv(folder / file, pd.DataFrame(plain[name].to_pandas()), overwrite=True)


def _setup(task: Task, scored: Benchmark, tuning: Benchmark) -> dict[str, Any]:
    problem = Problem(scored.model, Record.of(scored.data))
    model, (t, later) = problem.model, problem.record.times[_CHECKED : _CHECKED + 2]

    @jax.jit
    def example() -> dict[str, Any]:
        prior, dt = moments(model.initial), problem.steps.dt[0]
        # A state with no symmetry, which would hide a mistake.
        x = prior.mean + 0.5 * diagonal(prior.cov) ** 0.5 * np.cos(1 + np.arange(problem.state_size) ** 2)
        laws = {
            "prior": prior,
            "step": moments(model.step, x, t, dt),
            "observation": Observation.of(t, np.nan_to_num(problem.aligned.y[_CHECKED])).moments(model, x),
        }
        return {"state": x} | {
            name: {"mean": law.mean, "variance": diagonal(law.cov)} for name, law in laws.items()
        }

    found = jax.tree.map(lambda leaf: leaf.tolist(), example())
    return {
        "task": task.name,
        "variables": scored.reference.variables,
        "observed": scored.data["obs"].to_numpy().tolist(),
        "observes": scored.data["observes"].to_numpy().tolist(),
        "interval": round(float(later - t), 12),
        "step": round(float(problem.steps.dt[0]), 12),
        "scored_times": scored.reference.times.tolist(),
        "tuning_scored_times": tuning.reference.times.tolist(),
        "prior": found.pop("prior"),
        "check": {"time": float(t)} | found,
    }
