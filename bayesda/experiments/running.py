"""Running an experiment into a folder."""

import itertools
import os
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..comparing import check, compare
from ..comparison import TABLES, Comparison
from ..core.checkpoints import MANIFEST
from ..core.errors import ExistingResultsError, InputError
from ..core.files import cache_folder, write_csv, write_text
from ..core.model import unknowns
from ..io.results import FILE_NAME
from ..metrics.hold_out import TooFewTracersError, hold_out
from .building import build_gold_standard, build_methods, build_model
from .setting_up import blank_data, set_up
from .settings import Experiment, SimulatedData

CHECKPOINT = "chains"
FILES = ("report.html", "scores.csv", FILE_NAME, "experiment.toml", *(f"{name}.csv" for name in TABLES))


def use_compilation_cache() -> None:
    """Keep compiled kernels between runs, unless JAX has been told where."""
    if jax.config.jax_compilation_cache_dir is None:
        folder = cache_folder()
        if not os.access(next(path for path in (folder, *folder.parents) if path.exists()), os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def choose_folder(name: str, wanted: Path | None, overwrite: bool) -> Path:
    """The folder asked for, or the first of results/NAME, results/NAME.2, ... that holds no results."""
    if wanted is None:
        numbered = (Path("results") / (name if n == 1 else f"{name}.{n}") for n in itertools.count(1))
        wanted = next(
            folder for folder in numbered if overwrite or not any((folder / file).exists() for file in FILES)
        )
    if not overwrite and (taken := [name for name in FILES if (wanted / name).exists()]):
        raise ExistingResultsError(
            f"{wanted} already holds {', '.join(taken)}. Choose another --out, or pass --overwrite."
        )
    nearest = next(path for path in (wanted, *wanted.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"Cannot write to {wanted}: {nearest} is not a writable folder. Choose another --out."
        )
    return wanted


def run(experiment: Experiment, checkpoint: Path | None = None, client: Any = None) -> Comparison:
    if isinstance(experiment.data, SimulatedData):
        model = build_model(experiment.model)
        blank, methods = blank_data(experiment.data, model), build_methods(experiment, model)
        if methods or not experiment.methods:
            check(
                model,
                blank,
                methods,
                experiment.seed,
                experiment.variables,
                build_gold_standard(experiment, model),
            )
    model, data, methods, times, prior_model = set_up(experiment)
    held_out, notes = None, []
    if fitted := [
        f"{name} = {np.array2string(np.asarray(getattr(model, name)), formatter={'all': '{:.3g}'.format})}"
        for name in unknowns(prior_model)
    ]:
        notes.append(f"Fitted through the likelihood of {experiment.fit}: {', '.join(fitted)}.")
    if experiment.hold_out is not None:
        try:
            held_out = hold_out(prior_model, data, methods[experiment.hold_out])  # type: ignore[arg-type]
        except TooFewTracersError:
            notes.append("No two tracers move at the same time, so none was predicted from the others.")
    options = {
        "gold_standard": build_gold_standard(experiment, model, data),
        "title": experiment.title,
        "checkpoint": checkpoint,
        "client": client,
    }
    comparison = compare(model, data, methods, experiment.seed, experiment.variables, times, **options)
    if held_out is not None:
        comparison.results["hold_out"] = held_out
    comparison.results.attrs |= {
        "experiment": experiment.to_toml(),
        "description": experiment.description or "",
        "notes": " ".join([comparison.results.attrs["notes"], *notes]).strip(),
    }
    return comparison


def write(comparison: Comparison, folder: Path, overwrite: bool) -> None:
    # The numbers go first, so that a failure in a figure loses nothing.
    comparison.save(folder / FILE_NAME, overwrite=overwrite)
    if (folder / CHECKPOINT / MANIFEST).exists():
        shutil.rmtree(folder / CHECKPOINT)
    write_csv(folder / "scores.csv", comparison.scores, overwrite=overwrite)
    tables = comparison.tables
    for name in TABLES:
        if name in tables:
            write_csv(folder / f"{name}.csv", tables[name], overwrite=overwrite)
        elif overwrite:
            (folder / f"{name}.csv").unlink(missing_ok=True)
    write_text(folder / "experiment.toml", comparison.results.attrs["experiment"], overwrite=overwrite)
    comparison.report(folder / "report.html", overwrite=overwrite)
