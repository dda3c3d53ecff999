"""`tune`: the settings of a method that bring it nearest the posterior."""

import dataclasses
import logging
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..filters import driver
from ..filters.base import Filter
from ..io.read import as_data
from ..model.contract import Model
from ..report.verdict import with_error
from ..runtime.errors import InputError, SettingError, require_count, unknown_name
from ..runtime.execution import progress
from ..scoring.scatter import standard_error
from ..scoring.scores import blocks
from .comparison import Comparison
from .objective import Objective
from .preparing import Methods
from .reference import Reference
from .running import later_seed
from .scoring import reference_and_comparison
from .search import Range, Space, search

_log = logging.getLogger(__name__)
_HELD_OUT_RUNS, _EDGE = 8, 0.02


class NothingFiniteError(InputError):
    """Every trial had an infinite score."""


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """The result of `tune`.

    Attributes:
        method: The method with the best settings.
        settings: Those settings, by name.
        score: The name of the score that they were chosen for.
        trials: A row for each trial, in order: its settings, its score, and how many of its runs `diverged`.
        held_out: The method's score on seeds or times that the search did not use. The best trial's own score
            is too good, because it was picked for being the best. It is NaN if nothing could be held out.
        held_out_error: Its standard error, from the scatter between those seeds or stretches of those times.
        notes: What was held out, and anything that the result should be read with.
        reference: What the trials were scored against, if anything.
    """

    method: Filter
    settings: dict[str, Any]
    score: str
    trials: pd.DataFrame
    held_out: float
    held_out_error: float
    notes: tuple[str, ...]
    reference: Reference | None

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        value = with_error(self.held_out, self.held_out_error)
        found = f" Its held-out {self.score} is {value}." * (not np.isnan(self.held_out))
        name = type(self.method).__name__
        first = f"The best of {len(self.trials)} trials of {name} by {self.score} has {settings}."
        return " ".join([first + found, *self.notes])


@progress("Tuning")
def tune(
    model: Model,
    data: xr.Dataset,
    method: Filter,
    vary: Mapping[str, Any],
    *,
    reference: Reference | Comparison | str | Path | None = None,
    score: str | None = None,
    trials: int | None = None,
    repeats: int = 4,
    seed: int = 0,
    variables: Sequence[str] | None = None,
    times: Any = None,
) -> Tuning:
    """Search a method's settings for the best score.

    Every trial runs with the same seeds, so that trials differ by their settings and not by chance. A random
    method is then scored on eight other seeds. Any other method is tuned on the first two thirds of the
    scored times, and scored on the rest. A trial that diverges counts as the worst, and the search goes on.

    Args:
        model, data: As for `compare`.
        method: A filter. It keeps the settings that are not searched.
        vary: For each setting to search, a range as a tuple `(low, high)`, or a list of values to choose
            from. A real number is searched without compiling again, unlike a whole number or a switch.
        reference: A `Reference` for this model and these data, or its path.
        score: "kl" or "kl_marginal", which need a reference; "rmse", which needs a truth; or "log_score". By
            default it is the first of these that applies. An ensemble with no more members than there are
            variables has no "kl".
        trials: The most settings to try. By default, 20 for each range and one more, for each
            combination of the lists.
        repeats: How many seeds a random method runs with in each trial.
        seed: The first of those seeds.
        variables, times: What to score, as for `compare`.

    Returns:
        A `Tuning`, with the best `method` and all the `trials`.
    """
    space, ends, ready = planned(model, data, method, vary, trials, repeats)
    budget, combinations = space.budget(trials), space.combinations()
    stored = None if reference is None else reference_and_comparison(reference)[0]
    least = min(getattr(own, "members", None) or getattr(own, "particles", np.inf) for own in ends)
    objective = Objective(ready, stored, score, variables, times, least_members=least)
    is_random, count = driver.is_random(*next(iter(ready.filters.values()))), len(objective.times)
    seeds = [later_seed(seed, run) for run in range(repeats + _HELD_OUT_RUNS)]
    used, used_times = (seeds[:repeats], count) if is_random else (seeds[:1], count - count // 3)
    widest = (
        space.ranges["localisation"].high
        if "localisation" in space.ranges and hasattr(method, "_widest")
        else None
    )

    rows: list[dict[str, Any]] = []
    losses: list[float] = []
    with progress("Trials", budget * len(combinations)) as advance:

        def loss(values: dict[str, Any]) -> float:
            terms = objective.terms(dataclasses.replace(method, **values), used, widest)[:, :used_times]
            value, lost = objective.values(terms).mean(), np.isinf(terms).any(axis=1).sum()
            rows.append(values | {objective.score: value, "diverged": lost})
            losses.append(-value if objective.score == "log_score" else value)
            advance(1)
            return losses[-1]

        for choice in combinations:
            search(lambda values, choice=choice: loss(choice | values), space.ranges, budget - 1)  # type: ignore[misc]
            # The last trial is the method as it was given, so that tuning never makes it worse.
            if own := space.own_values(method):
                loss(choice | own)
    if not np.isfinite(min(losses)):
        raise NothingFiniteError(
            f"In all {len(rows)} trials, a run of {type(method).__name__} diverged or had an infinite "
            f"{objective.score}. Try other ranges or more members; bayesda.assimilate gives the cause for "
            "one setting."
        )

    best = {name: rows[int(np.argmin(losses))][name] for name in vary}
    method = dataclasses.replace(method, **best)
    if is_random:
        each = objective.values(objective.terms(method, seeds[repeats:], widest))
        value, notes = each.mean(), [f"That is the mean over {len(each)} seeds that the search did not use."]
    else:
        value, each, notes = _on_later_times(objective, objective.terms(method, used, widest)[0, used_times:])
    cautions = _cautions(space.ranges, best, stored)
    for caution in cautions:
        _log.warning("%s", caution)
    table = pd.DataFrame(rows, columns=[*vary, objective.score, "diverged"]).rename_axis("trial")
    error = float(standard_error(each)) if np.isfinite(value) else np.nan
    return Tuning(method, best, objective.score, table, float(value), error, (*notes, *cautions), stored)


def planned(
    model: Model,
    data: xr.Dataset,
    method: Filter,
    vary: Mapping[str, Any],
    trials: int | None,
    repeats: int,
) -> tuple[Space, list[Filter], Methods]:
    """The search, the method at the ends of its ranges, and the problem. It refuses what can be refused."""
    driver.require_method(method)
    for name, count in {"trials": 1 if trials is None else trials, "repeats": repeats}.items():
        require_count(name, count)
    space = _space(method, vary)
    space.budget(trials)
    # A value that the method refuses should not wait for its trial.
    ends = [
        dataclasses.replace(method, **choice, **{name: own.at(share) for name, own in space.ranges.items()})
        for choice in space.combinations()
        for share in (0, 1)
    ]
    if not method._is_sequential:
        raise InputError(
            f"{type(method).__name__} does not cycle: it fits the whole record at once, so it cannot be "
            "tuned. Use bayesda.sweep to try its settings."
        )
    return space, ends, Methods.of(model, as_data(data), {type(method).__name__: ends[0]}, False)


def _space(method: Filter, vary: Mapping[str, Any]) -> Space:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError('vary must name one or more settings to search, like {"inflation": (1.0, 1.4)}.')
    kinds = {field.name: field.type for field in dataclasses.fields(method) if field.name[0] != "_"}
    for name in (name for name in vary if name not in kinds):
        raise SettingError(unknown_name(f"{type(method).__name__} setting", name, kinds))
    return Space.of(vary, [name for name in vary if _is_integer(kinds[name])])


def _is_integer(annotation: Any) -> bool:
    return annotation in (int, "int") or any(map(_is_integer, typing.get_args(annotation)))


def _on_later_times(objective: Objective, terms: np.ndarray) -> tuple[float, np.ndarray, list[str]]:
    """The score over the times that were held out, and over stretches of them."""
    if not len(terms):
        return (
            np.nan,
            terms,
            ["Nothing was held out, as the method is not random and under three times are scored."],
        )
    each = np.array([objective.values(terms[rows]) for rows in blocks(len(terms))])
    note = f"That is over the last {len(terms)} scored times, which the search did not use."
    return float(objective.values(terms)), each, [note]


def _cautions(ranges: Mapping[str, Range], best: Mapping[str, Any], reference: Reference | None) -> list[str]:
    cautions = [
        f"The best {name} is at an end of its range, so a better one may lie beyond it."
        for name, own in ranges.items()
        if not own.at(_EDGE) < best[name] < own.at(1 - _EDGE)
    ]
    is_doubtful = reference is not None and reference.certificate.failures
    return cautions + ["The reference is NOT certified, so these settings may be wrong."] * bool(is_doubtful)
