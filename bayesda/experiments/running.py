"""Running an experiment into a folder."""

import itertools
import os
import shutil
from pathlib import Path
from typing import Any

import jax

from ..comparing import check, compare
from ..comparison import Comparison
from ..core.checkpoints import MANIFEST
from ..core.errors import ExistingResultsError, InputError
from ..core.files import write_csv, write_text
from ..io.results import FILE_NAME
from ..samplers.settings import GoldStandard
from .building import blank_data, build_data, build_methods, build_model
from .settings import Experiment, SimulatedData

CHECKPOINT = "chains"
FILES = ("report.html", "scores.csv", FILE_NAME, "experiment.toml")


def use_compilation_cache() -> None:
    """Keep compiled kernels between runs, unless JAX has been told where."""
    if jax.config.jax_compilation_cache_dir is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesda"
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
    model = build_model(experiment.model)
    methods, gold_standard = build_methods(experiment, model), GoldStandard(**experiment.gold_standard or {})
    if isinstance(experiment.data, SimulatedData):
        check(
            model,
            blank_data(experiment.data, model),
            methods,
            experiment.seed,
            experiment.variables,
            gold_standard,
        )
    model, data = build_data(experiment, model)
    methods = build_methods(experiment, model)
    options = {
        "gold_standard": gold_standard,
        "title": experiment.title,
        "checkpoint": checkpoint,
        "client": client,
    }
    comparison = compare(model, data, methods, experiment.seed, experiment.variables, **options)
    comparison.results.attrs |= {
        "experiment": experiment.to_toml(),
        "description": experiment.description or "",
    }
    return comparison


def write(comparison: Comparison, folder: Path, overwrite: bool) -> None:
    # The numbers go first, so that a failure in a figure loses nothing.
    comparison.save(folder / FILE_NAME, overwrite=overwrite)
    if (folder / CHECKPOINT / MANIFEST).exists():
        shutil.rmtree(folder / CHECKPOINT)
    write_csv(folder / "scores.csv", comparison.scores, overwrite=overwrite)
    write_text(folder / "experiment.toml", comparison.results.attrs["experiment"], overwrite=overwrite)
    comparison.report(folder / "report.html", overwrite=overwrite)
