"""One cell of a sweep: an experiment in, a row of numbers for each method out."""

from typing import Any

import numpy as np
import pandas as pd

from ..comparing.contest import Contest
from ..comparing.scoring import skill_only
from ..runtime.errors import InputError
from ..scoring.scores import SKILL
from ..scoring.sweeps import Cell
from . import running
from .building import build_gold_standard
from .setting_up import set_up
from .settings import Experiment


def has_gold_standard(experiment: Experiment) -> bool:
    return (experiment.gold_standard or {}).get("reference") != "none"


def run_cell(experiment: Experiment) -> Cell | str:
    """The scores as arrays over the methods, or what went wrong."""
    try:
        table, verdict = _scores(experiment)
    except Exception as error:  # noqa: BLE001  # No failure of one cell may end the sweep.
        return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    columns = {
        name: table[name].to_numpy(float) for name in table.columns.drop("diverged_at", errors="ignore")
    }
    return columns | {name: np.asarray(value) for name, value in verdict.items()}


def _scores(experiment: Experiment) -> tuple[pd.DataFrame, dict[str, Any]]:
    # A cell has no place for these further tables.
    experiment = experiment.model_copy(update={"hold_out": None, "leads": None, "score_parameters": False})
    if not has_gold_standard(experiment) and not experiment.smoothing:
        model, data, methods, times, _ = set_up(experiment)
        if all(method._is_sequential for method in methods.values()):
            settings = build_gold_standard(experiment, model, data)
            contest = Contest(model, data, methods, experiment.seed, experiment.variables, settings)
            return skill_only(contest, times), {}
    comparison = running.run(experiment)
    if not has_gold_standard(experiment):
        return comparison.scores[[*SKILL, "diverged", "seconds"]], {}
    return comparison.scores, {"certified": comparison.certified, "verdict": str(comparison.certificate)}
