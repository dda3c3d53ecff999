"""`compare`: run the methods, compute the gold standard, and score each against it."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .comparison import Comparison
from .core.data import Record
from .core.errors import InputError
from .core.execution import parallel_map, progress
from .core.keys import key_for
from .core.linalg import LARGE
from .core.memory import require_memory
from .core.model import Model, require_known, unknowns
from .core.problem import Problem
from .filters import Filter, driver
from .filters.base import WindowMethod
from .filters.driver import Keep, Schedule
from .filters.estimates import as_estimate
from .filters.predicting import can_predict
from .filters.smoothing import require_smoother, smoothed
from .io import results
from .io.groups import flow_group, physical_groups, reference_group
from .io.read import as_data
from .metrics.innovations import of_prepared
from .metrics.leads import require_leads, skill_by_lead
from .metrics.parameters import ParameterStudy
from .metrics.scope import scored_names, scored_times, truth_of
from .metrics.scores import SKILL, Candidate, Scorer, above_rounding, skill_scores
from .samplers.certificate import Certificate
from .samplers.gold_standard import Gold, Plan, Scope
from .samplers.posterior import arviz_groups, certificate_attributes
from .samplers.predictive import posterior_groups, prior_groups
from .samplers.reference import Moments
from .samplers.settings import GoldStandard, settings_or_default
from .samplers.venue import Venue

_DENSITIES = 200
_METHOD_DRAWS = 2048
_JOINT_NUMBERS, _JOINT_SIZE = 2**23, 100


class _Entrant(NamedTuple):
    method: Filter
    problem: Problem


def compare(
    model: Model,
    data: xr.Dataset,
    methods: Mapping[str, Filter],
    seed: int = 0,
    variables: Sequence[str] | None = None,
    times: Any = None,
    *,
    smoothing: bool = False,
    leads: int | None = None,
    priors: Model | None = None,
    gold_standard: GoldStandard | None = None,
    title: str | None = None,
    checkpoint: str | Path | None = None,
    client: Any = None,
) -> Comparison:
    """Score methods by their distance from the posterior.

    Args:
        model: A model with every parameter known. It defines the posterior.
        data: From `observations`, `read` or `simulate`.
        methods: The methods by name. One that diverges is marked so, and the others go on.
        seed: The seed of the methods and the gold standard.
        variables: The names to score; `u` stands for `u_re` and `u_im`. By default, those of the model's
            `scored_names`, or else all, that the methods share.
        times: The times to score, as a list or a slice of time values. By default, all with a reference.
        smoothing: Whether to score each method's smoother, against the posterior given all the data.
        leads: Also score forecasts of up to this many observation times ahead.
        priors: The model with priors for some fields, as `fit` was given it. The comparison then also
            shows their exact posterior, and their posterior through each filter's likelihood.
        gold_standard: How the posterior is computed, and its budget.
        title: The heading of the report.
        checkpoint, client: Where the chains are kept, and where they run; see `posterior`.
    """
    data, settings = as_data(data), settings_or_default(gold_standard)
    problem, entrants, names, plan = check(model, data, methods, seed, variables, settings, smoothing)
    if leads is not None:
        require_leads(entrants, leads)
    study = None if priors is None else ParameterStudy(priors, problem, methods, settings, seed)
    truth, cautions = truth_of(data, names), problem.warn()
    venue = Venue.of(model, problem.record, settings, seed, checkpoint, client)
    scope = _scope(plan, scored_times(data, _available(plan, entrants), times), problem, names)
    known, groups = plan.problem, {}
    if leads is not None:
        # A reference at one time says nothing of where forecasts should start.
        starts = scope.times if len(scope.times) > 1 else np.arange(len(problem.record.times))
        with progress("Forecasts", None):
            groups["leads"] = skill_by_lead(entrants, data, leads, seed, names, starts)

    with progress("Filters", len(entrants)) as advance:

        def run(entrant: _Entrant) -> tuple[xr.Dataset, Candidate]:
            outcome = _run(entrant, data, known, scope, seed, smoothing)
            advance(1)
            return outcome

        outcomes = dict(zip(entrants, parallel_map(run, entrants.values()), strict=True))
    exact = next((outcomes[name][0] for name, own in entrants.items() if plan.is_reference(*own)), None)
    gold = plan.compute(scope, venue, exact)
    with progress("Scores", None):
        candidates = {name: candidate for name, (_, candidate) in outcomes.items()}
        groups["scores"] = _scores(gold, candidates, scope, known, data, truth)
    if truth is None:
        with progress("Model checks", None):
            groups |= _model_checks(known, entrants, gold, data, seed)
    certificate = gold.certificate
    if study is not None:
        groups["parameters"], description, checks = study.compute(checkpoint, client)
        description = f"{certificate.description} The parameters: {description}"
        certificate = Certificate(description, (*certificate.checks, *checks))
    groups["data"] = data.assign_coords(observes=("obs", problem.observed_names))
    if gold.reference is not None:
        groups["reference"] = reference_group(gold.reference, data, known)
    if gold.posterior is not None:
        groups |= arviz_groups(gold.posterior, data, known)
    estimates = {name: estimate for name, (estimate, _) in outcomes.items()}
    groups |= physical_groups(problem, groups, estimates) | flow_group(problem, names)
    groups |= {results.estimate_group(name): estimate for name, estimate in estimates.items()}
    described: dict[str, Any] = {
        "model": model,
        "methods": dict(methods),
        "gold_standard": settings,
        "seed": seed,
    }
    described |= {} if priors is None else {"priors": unknowns(priors)}
    attributes = results.attributes(title or problem.name, described) | certificate_attributes(certificate)
    attributes |= {"smoothing": 1} if smoothing else {}
    attributes["notes"] = " ".join([data.attrs.get("notes", ""), *cautions]).strip()
    attributes |= {"reference_model": known.name} if plan.caveat else {}
    certificate.announce()
    return Comparison(results.tree(groups, attributes))


def check(
    model: Model,
    data: xr.Dataset,
    methods: Mapping[str, Filter],
    seed: int,
    variables: Sequence[str] | None,
    gold_standard: GoldStandard | None,
    smoothing: bool = False,
) -> tuple[Problem, dict[str, _Entrant], list[str], Plan]:
    """Everything that can be refused before the long work."""
    require_known(model, "compare filters on")
    problem = Problem(model, Record.of(data))
    plan = Plan(problem, settings_or_default(gold_standard), seed, smoothing)
    prepared = driver.prepare_each(problem, methods, data, smoothing=smoothing)
    entrants = {name: _Entrant(*ready) for name, ready in prepared.items()}
    for entrant in entrants.values() if smoothing else ():
        require_smoother(*entrant)
    _available(plan, entrants)
    count, size = len(problem.record.times), problem.state_size
    what = f"Keeping {len(entrants)} estimates of {size:,} variables at {count:,} times"
    require_memory(4 * (len(entrants) + 1) * count * size, what, "Shorten the record.")
    others = {f"Method {name!r}": own for name, (_, own) in entrants.items()} | {
        "The gold standard": plan.problem
    }
    names = set(scored_names(problem, others, variables))
    return problem, entrants, [name for name in plan.problem.state_names if name in names], plan


def _available(plan: Plan, entrants: dict[str, _Entrant]) -> np.ndarray:
    """The times at which the reference and every method give a filtering distribution."""
    for name, (method, problem) in entrants.items():
        if isinstance(method, WindowMethod) and not plan.smoothing:
            if plan.times[-1] != len(problem.record.times) - 1:
                raise InputError(
                    f"Method {name!r} filters only at the data's last time. End the data with the window."
                )
            return plan.times[-1:]
    return plan.times


def _scope(plan: Plan, times: np.ndarray, problem: Problem, names: list[str]) -> Scope:
    known = plan.problem.state_names
    variables = joint = np.flatnonzero(np.isin(known, names))
    count = min(len(times), max(_DENSITIES // len(variables), 1))
    snapshots = times[np.unique(np.linspace(len(times) - 1, 0, count).round().astype(int))]
    if len(problem.record.times) * len(joint) ** 2 > _JOINT_NUMBERS or (
        plan.kind != "kalman" and len(joint) > _JOINT_SIZE
    ):
        joint = np.intersect1d(joint, np.flatnonzero(np.isin(known, problem.model.large_scale_names or [])))
    return Scope(times, variables, np.union1d(snapshots, plan.checked_times).astype(int), joint)


def _run(
    entrant: _Entrant, data: xr.Dataset, scored: Problem, scope: Scope, seed: int, smoothing: bool
) -> tuple[xr.Dataset, Candidate]:
    method, problem = entrant
    names, joint = ([scored.state_names[index] for index in part] for part in (scope.variables, scope.joint))
    columns, slots = problem.columns(names), np.full(len(problem.record.times), -1)
    slots[scope.snapshots] = np.arange(len(scope.snapshots))
    keep = Keep(tuple(problem.columns(joint)), _METHOD_DRAWS, len(scope.snapshots), slots)
    began, draws = time.perf_counter(), None
    if smoothing or isinstance(method, WindowMethod):
        estimate = smoothed(method, problem, data, keep, seed)
    else:
        arguments = (
            key_for(seed, "filter"),
            method,
            problem.model,
            Schedule.of(problem.record, problem.model),
            keep,
        )
        compiled = driver.kernel(method, arguments[3]).lower(*arguments).compile()
        began = time.perf_counter()
        track = jax.device_get(compiled(*arguments)[0])
        estimate = as_estimate(track, data, problem, method, keep)
        if track.draws is not None:
            estimate["draws"] = (("snapshot", "sample", "variable"), draws := track.draws[..., columns])
            estimate = estimate.assign_coords(
                snapshot=data["time"].to_numpy()[scope.snapshots], variable=names
            )
    estimate.attrs["seconds"] = time.perf_counter() - began
    mean, variance = (estimate[part].to_numpy()[:, columns] for part in ("mean", "variance"))
    moments = Moments(mean, variance, estimate["covariance"].to_numpy() if joint else None)
    return estimate, Candidate(moments, estimate["log_likelihood"].to_numpy(), draws)


def _model_checks(
    problem: Problem, entrants: dict[str, _Entrant], gold: Gold, data: xr.Dataset, seed: int
) -> dict[str, xr.Dataset]:
    """What stands in for the scores against a truth. Tracers have the hold-out test instead."""
    if problem.model.observes_next:
        return {}
    able = {
        name: entrant
        for name, entrant in entrants.items()
        if can_predict(*entrant) and not isinstance(entrant.method, WindowMethod)
    }
    each = parallel_map(lambda entrant: of_prepared(*entrant, data, seed), able.values())
    groups = {"innovations": xr.concat(each, "method").assign_coords(method=list(able))} if able else {}
    if problem.state_size < LARGE:
        groups |= prior_groups(seed, problem.model, problem.record, data)
    if gold.posterior is not None:
        window = problem.record.first(gold.posterior.sampler.times[-1] + 1)
        groups |= posterior_groups(seed, problem.model, window, data, gold.posterior.draws)
    return groups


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


def skill_only(
    model: Model,
    data: xr.Dataset,
    methods: Mapping[str, Filter],
    seed: int,
    variables: Sequence[str] | None,
    times: Any,
    gold_standard: GoldStandard,
) -> pd.DataFrame:
    """The scores that `compare` gives with no reference, without the cost of its labelled results."""
    problem, entrants, names, plan = check(model, data, methods, seed, variables, gold_standard)
    times = scored_times(data, plan.times, times)
    targets, key = _targets(problem, names, times, truth_of(data, names)), key_for(seed, "filter")
    seen, rows = ~np.isnan(problem.record.y).all(axis=1), {}
    for name, (method, own) in entrants.items():
        columns, began = own.columns(names), time.perf_counter()
        track = jax.device_get(
            driver.run(key, method, own.model, Schedule.of(own.record, own.model), Keep())[0]
        )
        run = {"diverged": track.diverged[-1], "seconds": time.perf_counter() - began}
        candidate = Candidate(
            Moments(track.mean[:, columns], track.variance[:, columns], None), track.log_likelihood, None
        )
        scores = skill_scores(candidate, times, seen, targets, np.ones(len(names), bool))
        rows[name] = _with_field_error(scores, problem, names) | run
    return pd.DataFrame.from_dict(rows, orient="index")


def _scores(
    gold: Gold, candidates: dict[str, Candidate], scope: Scope, problem: Problem, data: xr.Dataset, truth: Any
) -> xr.Dataset:
    names = [problem.state_names[index] for index in scope.variables]
    reference, times, scores = gold.reference, scope.times, xr.Dataset(coords={"method": list(candidates)})
    resolved = np.ones(len(names), bool)
    if reference is not None:
        resolved = resolved if problem.model.state_wavenumbers is None else above_rounding(reference)
        fed = np.setdiff1d(times, reference.times[reference.starved])
        if len(fed):
            times, scores = fed, Scorer(reference, fed, names, resolved).score(candidates)
    targets = _targets(problem, names, times, truth)
    mode = gold.posterior and gold.posterior.sampler.mode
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
