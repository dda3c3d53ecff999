"""`score`: the last stage, which sets estimates against a reference. It runs no model."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..io import results
from ..model.state.layout import Layout, has_layout
from ..runtime.errors import InputError
from ..runtime.execution import progress
from ..scoring.candidates import candidate, matched, require_consistent
from ..scoring.outside.estimates import as_estimate
from ..scoring.scope import chosen_variables, scored_times
from ..scoring.stored import joined, scores_group
from .comparison import Comparison, load
from .reference import Reference, restricted


def score(
    reference: Reference | Comparison | str | Path,
    estimates: Mapping[str, Any],
    *,
    variables: Sequence[str] | None = None,
    times: Any = None,
) -> Comparison:
    """Score estimates from any source by their distance from a reference. No model is needed.

    Args:
        reference: A `Reference`, or the path of one. If you pass a `Comparison`, its reference is used and
            its methods are kept in the result.
        estimates: The estimates, by name. Each comes from `estimate`, `assimilate` or `smooth`, or is the
            path of a netCDF file. The file holds `ensemble` over (time, member, state), or else `mean` over
            (time, state) with `variance` or `covariance`. A list holds several runs of one random filter. Its
            scores are then the means over the runs, and its error bars include their scatter.
        variables, times: Score only some of the reference's variables or times, chosen as for `compare`.

    Returns:
        A `Comparison`.
    """
    own, earlier = reference_and_comparison(reference)
    require_names(
        estimates, earlier, 'estimates must map one name or more to estimates, like {"mine": "mine.nc"}.'
    )
    names = (
        own.variables
        if variables is None
        else chosen_variables(
            own.variables,
            variables,
            "variable of the reference",
            Layout.carried_by(own.results["scope"].to_dataset()),
        )
    )
    rows = scored_times(own.data, own.data.get_index("time").get_indexer(own.times), times)
    own = restricted(own, names, rows, is_fixed=earlier is not None)
    runs = matched_runs(estimates, own.data, own.results["scope"].to_dataset())
    comparison = scored(own, runs, {"methods": {name: origin(each) for name, each in runs.items()}}, earlier)
    comparison.certificate.announce()
    return comparison


def reference_and_comparison(given: Any) -> tuple[Reference, Comparison | None]:
    stored = load(Path(given)) if isinstance(given, str | os.PathLike) else given
    if isinstance(stored, Comparison):
        return stored.reference, stored
    if not isinstance(stored, Reference):
        held = "a sweep, which keeps none" if isinstance(stored, xr.Dataset) else "draws alone"
        what = f"{given} holds {held}" if stored is not given else f"got {type(given).__name__}"
        raise InputError(
            f"reference must come from bayesda.reference or a comparison, or be the path of one; {what}."
        )
    return stored, None


def require_names(methods: Any, earlier: Comparison | None, usage: str) -> None:
    if not (
        isinstance(methods, Mapping) and methods and all(isinstance(name, str) and name for name in methods)
    ):
        raise InputError(usage)
    for name in (name for name in methods if earlier and name in earlier.estimates):
        raise InputError(f"The comparison already has a method {name!r}. Choose another name.")


def matched_runs(
    estimates: Mapping[str, Any], data: xr.Dataset, scope: xr.Dataset
) -> dict[str, list[xr.Dataset]]:
    """Each estimate, read, checked and matched to the scope, as a list of runs."""
    runs: dict[str, list[xr.Dataset]] = {}
    for name, given in estimates.items():
        sources, runs[name] = given if isinstance(given, list | tuple) and given else [given], []
        for index, source in enumerate(sources):
            try:
                run = matched(as_estimate(source, is_dated=data["time"].dtype.kind == "M"), data, scope)
                require_consistent(candidate(run, scope), scope)
            except InputError as error:
                which = f", run {index + 1}" * (len(sources) > 1)
                raise InputError(f"The estimate {name!r}{which}: {error}") from None
            if "random" in run.attrs and any(run["mean"].equals(other["mean"]) for other in runs[name]):
                raise InputError(
                    f"Run {index + 1} of {name!r} repeats an earlier one. Give each run another seed."
                )
            if runs[name] and _is_sample(run) != _is_sample(runs[name][0]):
                raise InputError(
                    f"Only some runs of {name!r} are ensembles. Give each filter a name of its own."
                )
            runs[name].append(run)
    return runs


def _is_sample(run: xr.Dataset) -> bool:
    return "members" in run or "draws" in run


def origin(runs: Sequence[xr.Dataset]) -> dict[str, Any]:
    """What the stored settings say of an estimate."""
    files = [run.attrs["source"] for run in runs if "source" in run.attrs]
    return {"estimate": runs[0].attrs["method"], "runs": len(runs)} | ({"files": files} if files else {})


def scored(
    reference: Reference,
    runs: Mapping[str, Sequence[xr.Dataset]],
    settings: dict[str, Any],
    earlier: Comparison | None,
) -> Comparison:
    """The comparison of these runs, and of any earlier methods. It keeps the first run of each method."""
    groups = results.groups_of(reference.results)
    layout = Layout.carried_by(groups["scope"])
    with progress("Scores", None):
        groups["scores"] = layout.label(scores_group(groups, runs))
    for name, (first, *_) in runs.items():
        lost = sum("diverged_at" in run.attrs for run in runs[name])
        first = first if has_layout(first) else layout.label(first)
        groups[results.estimate_group(name)] = first.assign_attrs({"diverged_runs": lost} if lost else {})
    attributes: dict = dict((earlier or reference).results.attrs)
    before = json.loads(attributes["settings"])
    if earlier is not None:
        groups = (
            results.groups_of(earlier.results)
            | groups
            | {"scores": joined([earlier.group("scores"), groups["scores"]])}
        )
    settings = before | settings | {"methods": before.get("methods", {}) | settings["methods"]}
    if settings["seed"] != (seed := before.get("reference_seed", before["seed"])):
        settings["reference_seed"] = seed
    attributes |= results.attributes(attributes["title"], settings)
    return Comparison(
        results.tree(groups, {k: v for k, v in attributes.items() if k not in ("kind", "sources")})
    )
