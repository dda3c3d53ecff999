"""One cell of a sweep: an experiment in, a row of numbers for each method out."""

import time
from typing import Any

import numpy as np
import pandas as pd

from ..comparing.computing import Request
from ..comparing.preparing import Methods
from ..filters.driver import Outputs
from ..runtime.errors import InputError
from ..scoring.skill import SKILL
from ..scoring.stored import skill_against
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
    table = table.drop(columns="diverged_at", errors="ignore")
    columns = {name: table[name].to_numpy(float) for name in table}
    return columns | {name: np.asarray(value) for name, value in verdict.items()}


def _scores(experiment: Experiment) -> tuple[pd.DataFrame, dict[str, Any]]:
    # A cell has no place for these further tables.
    unused = {"hold_out": None, "leads": None, "score_parameters": False}
    # The sweep's own seeds show a random filter's scatter.
    experiment = experiment.model_copy(update=unused | {"repeats": experiment.repeats or 1})
    if not has_gold_standard(experiment) and not experiment.smoothing and experiment.repeats == 1:
        model, data, methods, times, _ = set_up(experiment)
        if all(method._is_sequential for method in methods.values()):
            ready = Methods.of(model, data, methods, False)
            settings = build_gold_standard(experiment, model, data)
            request = ready.request(experiment.seed, settings, experiment.variables, times)
            return _skill_only(ready, request), {}
    comparison = running.run(experiment)
    if not has_gold_standard(experiment):
        return comparison.scores[[*SKILL, "diverged", "seconds"]], {}
    return comparison.scores, {"certified": comparison.certified, "verdict": str(comparison.certificate)}


def _skill_only(ready: Methods, request: Request) -> pd.DataFrame:
    """The scores that `compare` gives with no reference, without the cost of its labelled results."""
    problem, names, times, rows = ready.problem, request.names, request.times, {}
    is_spectral = problem.model.state_wavenumbers is not None
    skill = skill_against(ready.data, problem.observed_names, times, names, is_spectral)
    for name, own in ready.filters.items():
        scored, began = np.ix_(times, own.problem.columns(names)), time.perf_counter()
        track = own.track(request.seed, Outputs())
        run = {"diverged": track.diverged[-1], "seconds": time.perf_counter() - began}
        scores = skill.score(track.mean[scored], track.variance[scored], track.log_likelihood[times])
        rows[name] = dict(zip(SKILL, scores, strict=True)) | run
    return pd.DataFrame.from_dict(rows, orient="index")
