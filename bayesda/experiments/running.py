"""Running an experiment into a folder."""

import itertools
import os
import shutil
from pathlib import Path
from typing import Any

import jax

from ..checking.check import check
from ..checking.finding import Review
from ..comparing.compare import compare
from ..comparing.contest import Contest
from ..comparison import TABLES, Comparison
from ..core.checkpoints import MANIFEST
from ..core.errors import ExistingResultsError, InputError
from ..core.files import cache_folder, write_csv, write_text
from ..core.priors import at_prior_quantile, unknowns
from ..io.results import FILE_NAME
from ..metrics.hold_out import TooFewTracersError, hold_out
from .building import build_gold_standard, build_methods, build_model
from .setting_up import blank_data, listed, model_and_data, set_up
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
        model = at_prior_quantile(build_model(experiment.model), 0.5)
        blank, methods = blank_data(experiment.data, model), build_methods(experiment, model)
        if methods or not experiment.methods:
            # Refuse what can be refused before a long simulation.
            settings, smoothing = build_gold_standard(experiment, model), bool(experiment.smoothing)
            Contest(model, blank, methods, experiment.seed, experiment.variables, settings, smoothing)
    model, data, methods, times, prior_model = set_up(experiment)
    held_out, notes = None, []
    if fitted := {name: getattr(model, name) for name in unknowns(prior_model)}:
        notes.append(f"Fitted through the likelihood of {experiment.fit}: {listed(fitted)}.")
    if experiment.hold_out is not None:
        try:
            held_out = hold_out(prior_model, data, methods[experiment.hold_out])  # type: ignore[arg-type]
        except TooFewTracersError:
            notes.append("No two tracers move at the same time, so none was predicted from the others.")
    options: dict[str, Any] = {
        "smoothing": bool(experiment.smoothing),
        "leads": experiment.leads,
        "priors": prior_model if fitted and experiment.score_parameters is not False else None,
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


def review(experiment: Experiment, calibrate: int | None) -> Review:
    """What `bayesda check` finds."""
    model, data = model_and_data(experiment)
    typical = at_prior_quantile(model, 0.5)
    return check(
        model,
        data,
        build_methods(experiment, typical, data),
        experiment.seed,
        smoothing=bool(experiment.smoothing),
        gold_standard=build_gold_standard(experiment, typical, data),
        calibrate=calibrate,
    )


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
