"""Running each method of a comparison, and scoring it."""

import time
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..filters import driver
from ..filters.driver import Keep, Prepared, Track
from ..inference.estimates import filtered
from ..inference.smoothing import smoothed
from ..mcmc.replicates import Moments
from ..problem.problem import Problem
from ..references.base import ReferenceRun, Scope
from ..scoring.scope import truth_of
from ..scoring.scores import SKILL, Candidate, Scorer, above_rounding, skill_scores
from .contest import Contest

_METHOD_DRAWS = 2048


def run_entrant(contest: Contest, entrant: Prepared, scope: Scope) -> tuple[xr.Dataset, Candidate]:
    """Its estimate, and the part of that which is scored."""
    problem, data, seed, scored = entrant.problem, contest.data, contest.seed, contest.plan.problem
    names, joint = ([scored.state_names[index] for index in part] for part in (scope.variables, scope.joint))
    columns, slots = problem.columns(names), np.full(len(problem.record.times), -1)
    slots[scope.snapshots] = np.arange(len(scope.snapshots))
    keep = Keep(tuple(problem.columns(joint)), _METHOD_DRAWS, len(scope.snapshots), slots)
    began, draws, seconds = time.perf_counter(), None, list[float]()

    def timed(*arguments: Any) -> tuple[Track, Any]:
        compiled = driver.kernel(arguments[1], arguments[3]).lower(*arguments).compile()
        began = time.perf_counter()
        result = jax.device_get(driver.resolved(compiled(*arguments), *arguments))
        seconds.append(time.perf_counter() - began)
        return result

    if contest.plan.smoothing:
        estimate = smoothed(entrant, data, seed, keep)
    else:
        estimate, track, _ = filtered(entrant, data, seed, keep, run=timed)
        if track.draws is not None:
            estimate["draws"] = (("snapshot", "sample", "variable"), draws := track.draws[..., columns])
            estimate = estimate.assign_coords(
                snapshot=data["time"].to_numpy()[scope.snapshots], variable=names
            )
    estimate.attrs["seconds"] = sum(seconds) or time.perf_counter() - began
    mean, variance = (estimate[part].to_numpy()[:, columns] for part in ("mean", "variance"))
    moments = Moments(mean, variance, estimate["covariance"].to_numpy() if joint else None)
    return estimate, Candidate(moments, estimate["log_likelihood"].to_numpy(), draws)


def _targets(problem: Problem, names: list[str], times: np.ndarray, truth: Any) -> dict[str, np.ndarray]:
    direct = {name: column for column, name in enumerate(problem.observed_names)}
    y = np.column_stack([problem.record.y[times], np.full(len(times), np.nan)])
    return {"e_obs": y[:, [direct.get(name, -1) for name in names]]} | (
        {} if truth is None else {"e_truth": truth[times]}
    )


def _with_field_error(scores: dict, problem: Problem, names: list[str]) -> dict:
    """The squares of a spectral model's variables add up to its field's mean square."""
    is_spectral = problem.model.state_wavenumbers is not None
    return scores | {"rmse_field": scores["rmse"] * np.sqrt(len(names)) if is_spectral else np.nan}


def skill_only(contest: Contest, wanted_times: Any) -> pd.DataFrame:
    """The scores that `compare` gives with no reference, without the cost of its labelled results."""
    problem, names, times = contest.problem, contest.names, contest.scope(wanted_times).times
    targets = _targets(problem, names, times, truth_of(contest.data, names))
    seen, rows = ~np.isnan(problem.record.y).all(axis=1), {}
    for name, own in contest.entrants.items():
        columns, began = own.problem.columns(names), time.perf_counter()
        track = own.track(contest.seed, Keep())
        run = {"diverged": track.diverged[-1], "seconds": time.perf_counter() - began}
        candidate = Candidate(
            Moments(track.mean[:, columns], track.variance[:, columns], None), track.log_likelihood, None
        )
        scores = skill_scores(candidate, times, seen, targets, np.ones(len(names), bool))
        rows[name] = _with_field_error(scores, problem, names) | run
    return pd.DataFrame.from_dict(rows, orient="index")


def scores_group(
    contest: Contest, gold: ReferenceRun, candidates: dict[str, Candidate], scope: Scope
) -> xr.Dataset:
    problem, data, names = contest.plan.problem, contest.data, contest.names
    reference, times, scores = gold.replicates, scope.times, xr.Dataset(coords={"method": list(candidates)})
    resolved = np.ones(len(names), bool)
    if reference is not None:
        resolved = resolved if problem.model.state_wavenumbers is None else above_rounding(reference)
        fed = np.setdiff1d(times, reference.times[reference.starved])
        if len(fed):
            times, scores = fed, Scorer(reference, fed, names, resolved).score(candidates)
    targets = _targets(problem, names, times, truth_of(data, names))
    peak = gold.posterior and gold.posterior.sampler.peak
    mode = peak and peak.mode
    if mode and mode.converged and times.tolist() == [len(mode.path) - 1]:
        targets["e_map"] = mode.path[times][:, scope.variables]
    seen = ~np.isnan(problem.record.y).all(axis=1)
    skill = [
        _with_field_error(skill_scores(candidate, times, seen, targets, resolved), problem, names)
        for candidate in candidates.values()
    ]
    scores["skill"] = (("method", "measure"), [[row[name] for name in SKILL] for row in skill])
    scores["resolved"] = ("variable", resolved)
    scores.attrs["joint_variables"] = len(scope.joint)
    return scores.assign_coords(measure=list(SKILL), variable=names, time=data["time"].to_numpy()[times])
