"""`compare`: run the methods, compute the gold standard, and score each against it."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from .comparison import Comparison
from .core.data import Record
from .core.errors import InputError, unknown_name
from .core.execution import parallel_map, progress
from .core.keys import key_for
from .core.model import Model, require_known
from .core.problem import Problem
from .filters import Filter, driver
from .filters.driver import Keep, Schedule
from .filters.estimates import as_estimate
from .io import results
from .metrics.scores import SKILL, Candidate, Scorer, skill_scores
from .metrics.skill import variable_of
from .samplers.gold_standard import Gold, Plan, Scope
from .samplers.posterior import arviz_groups, certificate_attributes
from .samplers.reference import Moments, Reference
from .samplers.settings import GoldStandard, settings_or_default

_DENSITIES = 200
_METHOD_DRAWS = 2048
_JOINT_NUMBERS = 2**23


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
    gold_standard: GoldStandard | None = None,
    title: str | None = None,
) -> Comparison:
    """Score methods by their distance from the posterior.

    Args:
        model: A model with every parameter known. It defines the posterior.
        data: From `observations`, `read` or `simulate`.
        methods: The methods by name. One that diverges is marked so, and the others go on.
        seed: The seed of the methods and the gold standard.
        variables: The names to score; `u` stands for `u_re` and `u_im`. By default, all that methods share.
        times: The times to score, as a list or a slice of time values. By default, all with a reference.
        gold_standard: How the posterior is computed, and its budget.
        title: The heading of the report.
    """
    require_known(model, "compare filters on")
    problem, settings = Problem(model, Record.of(data)), settings_or_default(gold_standard)
    entrants = _entrants(problem, methods)
    names = _scored_names(problem, entrants, variables)
    truth = _truth(data, names)
    plan = Plan(problem, settings, seed)
    scope = _scope(
        plan, _scored_times(data, plan.times, times), [problem.state_names.index(name) for name in names]
    )

    with progress("Filters", len(entrants)) as advance:

        def run(entrant: _Entrant) -> tuple[xr.Dataset, Candidate]:
            outcome = _run(entrant, data, names, scope, seed)
            advance(1)
            return outcome

        outcomes = dict(zip(entrants, parallel_map(run, entrants.values()), strict=True))
    gold = plan.compute(scope)
    with progress("Scores", None):
        candidates = {name: candidate for name, (_, candidate) in outcomes.items()}
        groups = {"scores": _scores(gold, candidates, scope, names, data, truth)}
    groups["data"] = data.assign_coords(observes=("obs", problem.observed_names))
    if gold.reference is not None:
        groups["reference"] = _reference_group(gold.reference, data, problem)
    if gold.draws is not None:
        groups |= arviz_groups(gold.draws, data, problem)
    groups |= {results.estimate_group(name): estimate for name, (estimate, _) in outcomes.items()}
    described = {"model": model, "methods": dict(methods), "gold_standard": settings, "seed": seed}
    attributes = results.attributes(title or problem.name, described) | certificate_attributes(
        gold.certificate
    )
    gold.certificate.announce()
    return Comparison(results.tree(groups, attributes))


def _entrants(problem: Problem, methods: Mapping[str, Filter]) -> dict[str, _Entrant]:
    if (
        not isinstance(methods, Mapping)
        or not methods
        or not all(isinstance(name, str) and name for name in methods)
    ):
        raise InputError('methods must map one name or more to methods, like {"ekf": bayesda.filters.EKF()}.')
    entrants = {}
    for name, method in methods.items():
        try:
            entrants[name] = _Entrant(*driver.prepare(problem, method))
        except InputError as error:
            raise InputError(f"Method {name!r}: {error}") from error
    return entrants


def _scored_names(problem: Problem, entrants: dict[str, _Entrant], wanted: Sequence[str] | None) -> list[str]:
    names = problem.state_names
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        known = dict.fromkeys([*map(variable_of, names), *names])
        for name in (name for name in wanted if name not in known):
            raise InputError(unknown_name("variable", name, known))
        names = [name for name in names if name in wanted or variable_of(name) in wanted]
    for label, (_, own) in entrants.items():
        if own.state_size != problem.state_size and None in (
            own.model.state_names,
            problem.model.state_names,
        ):
            raise InputError(f"Method {label!r} has a state of another size. Give both models `state_names`.")
        has = set(own.state_names)
        if wanted is not None and (missing := [name for name in names if name not in has]):
            raise InputError(
                f"Method {label!r} does not estimate {', '.join(missing)}. Score other variables."
            )
        names = [name for name in names if name in has]
    if not names:
        raise InputError(
            "No variable is left to score. Name one, and give shared variables the same `state_names`."
        )
    return names


def _truth(data: xr.Dataset, names: list[str]) -> np.ndarray | None:
    if "truth" not in data:
        return None
    if set(data["truth"].dims) != {"time", "state"} or "state" not in data.coords:
        raise InputError("The data's truth must be over (time, state), with the variables' names as `state`.")
    return data["truth"].reindex(state=names).transpose("time", "state").to_numpy()


def _scored_times(data: xr.Dataset, available: np.ndarray, wanted: Any) -> np.ndarray:
    if wanted is None:
        return available
    positions = xr.DataArray(np.arange(data.sizes["time"]), coords={"time": data["time"]})
    try:
        if isinstance(wanted, slice):
            chosen = np.intersect1d(positions.sel(time=wanted), available)
        else:
            axis = data["time"].to_numpy()
            values = np.atleast_1d(np.asarray(wanted, axis.dtype if axis.dtype.kind == "M" else float))
            tolerance = np.diff(axis).min() / 10**6 if len(axis) > 1 else None
            chosen = np.unique(
                positions.sel(time=values, method="nearest" if tolerance else None, tolerance=tolerance)
            )
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"times must be a slice, or a list of times that are in the data; got {wanted!r}."
        ) from None
    if not len(chosen) or not np.isin(chosen, available).all():
        first, last = data["time"].to_numpy()[available[[0, -1]]]
        span = f"only at {last}, the end of its window" if first == last else f"from {first} to {last}"
        raise InputError(f"The gold standard gives the filtering distribution {span}. Choose times there.")
    return chosen


def _scope(plan: Plan, times: np.ndarray, variables: list[int]) -> Scope:
    count = min(len(times), max(_DENSITIES // len(variables), 1))
    snapshots = times[np.unique(np.linspace(len(times) - 1, 0, count).round().astype(int))]
    joint = (times[-1] + 1) * len(variables) ** 2 <= _JOINT_NUMBERS
    return Scope(
        times, np.array(variables), np.union1d(snapshots, plan.checked_times).astype(int), bool(joint)
    )


def _run(
    entrant: _Entrant, data: xr.Dataset, names: list[str], scope: Scope, seed: int
) -> tuple[xr.Dataset, Candidate]:
    method, problem = entrant
    columns = [problem.state_names.index(name) for name in names]
    slots = np.full(len(problem.record.times), -1)
    slots[scope.snapshots] = np.arange(len(scope.snapshots))
    keep = Keep(tuple(columns) if scope.joint else (), _METHOD_DRAWS, len(scope.snapshots), slots)
    arguments = (
        key_for(seed, "filter"),
        method,
        problem.model,
        Schedule.of(problem.record, problem.model),
        keep,
    )
    compiled = driver.run.lower(*arguments).compile()
    began = time.perf_counter()
    track = jax.device_get(compiled(*arguments)[0])
    seconds = time.perf_counter() - began
    estimate = as_estimate(track, data, problem, method, keep).assign_attrs(seconds=seconds)
    draws = None if track.draws is None else track.draws[..., columns]
    if draws is not None:
        estimate["draws"] = (("snapshot", "sample", "variable"), draws)
        estimate = estimate.assign_coords(snapshot=data["time"].to_numpy()[scope.snapshots], variable=names)
    moments = Moments(track.mean[:, columns], track.variance[:, columns], track.covariance)
    return estimate, Candidate(moments, track.log_likelihood, draws)


def _scores(
    gold: Gold, candidates: dict[str, Candidate], scope: Scope, names: list[str], data: xr.Dataset, truth: Any
) -> xr.Dataset:
    reference, times, scores = gold.reference, scope.times, xr.Dataset(coords={"method": list(candidates)})
    if reference is not None:
        fed = np.setdiff1d(times, reference.times[reference.starved])
        if len(fed):
            times, scores = fed, Scorer(reference, fed, names).score(candidates)
    seen = data["y"].notnull().any("obs").to_numpy()
    skill = [skill_scores(candidate, times, truth, seen) for candidate in candidates.values()]
    scores["skill"] = (("method", "measure"), [[row[name] for name in SKILL] for row in skill])
    return scores.assign_coords(measure=list(SKILL), variable=names, time=data["time"].to_numpy()[times])


def _reference_group(reference: Reference, data: xr.Dataset, problem: Problem) -> xr.Dataset:
    pooled, times = reference.pooled(), data["time"].to_numpy()[reference.times]
    names = [problem.state_names[index] for index in reference.scored]
    group = xr.Dataset(
        {
            "mean": (("time", "state"), pooled.mean),
            "variance": (("time", "state"), pooled.variance),
            "starved": ("time", reference.starved),
        },
        coords={"time": times, "state": problem.state_names, "variable": names},
    )
    if pooled.covariance is not None:
        group["covariance"] = (("time", "variable", "variable_column"), pooled.covariance)
        group = group.assign_coords(variable_column=names)
    if reference.ess is not None:
        group["ess"] = ("time", reference.ess)
    if reference.draws is not None:
        draws = np.concatenate(list(reference.draws), axis=1)
        group["draws"] = (("snapshot", "sample", "variable"), draws)
        group = group.assign_coords(snapshot=times[reference.snapshots])
    return group
