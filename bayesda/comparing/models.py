"""`compare_models`: choosing between models by their evidence, and by how well they predict later data."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.errors import InputError
from ..scoring.outside.arrays import when
from ..scoring.scope import scored_times
from .matching import data_difference
from .reference import Reference
from .scoring import reference_and_comparison, require_names

_log = logging.getLogger(__name__)
_LEAST_TERMS = 5


def compare_models(references: Mapping[str, Any], *, after: Any = None) -> pd.DataFrame:
    """Rank models of the same data by their evidence, and give each a leave-future-out score.

    The evidence is p(y), the density of the whole record under the model. The leave-future-out score, `lfo`,
    is the sum of log p(y at t | all earlier y) over the times past `after` (Bürkner, Gabry and Vehtari 2020).
    The state and the parameters are integrated out at each time, so it needs no refitting. Unlike the
    evidence, it hardly depends on how vague the priors are.

    Args:
        references: Each model's `Reference` or `Comparison`, or the path of one, by the model's name.
        after: The time after which predictions count towards `lfo`. The models only learn from the data up to
            it. By default it is near the middle of the record.

    Returns:
        A DataFrame with one row for each model, and the highest `log_evidence` first. `log_bayes_factor` and
        `lfo_difference` are differences from the best model by each measure. Each `_error` is a Monte Carlo
        error, whereas `lfo_difference_se` is how much `lfo_difference` would vary over other records. A value
        that a reference does not hold is NaN. The table's `attrs` has `after`.
    """
    require_names(references, None, 'references must map names to references, like {"ar1": reference}.')
    found = {name: reference_and_comparison(own)[0] for name, own in references.items()}
    first, data = next((name, own.data) for name, own in found.items())
    for name, own in found.items():
        if difference := data_difference(data, own.data):
            raise InputError(
                f"{first!r} and {name!r} were made for other data: {difference}. Use one record."
            )
        if stand_in := own.results.attrs.get("reference_model"):
            raise InputError(
                f"{name!r} has the evidence of the stand-in {stand_in}, and not of its own model. Compute "
                "its reference again with no stand-in."
            )
        if not own.certified or np.isnan(own.log_evidence):
            _log.warning(
                "%r has no %s.", name, "evidence" if own.certified else "certificate, so distrust its row"
            )
    running, errors = np.stack([_running(own) for own in found.values()], axis=1)
    has_terms = np.isfinite(running[:, :-1]).any(axis=1) & np.isfinite(running[:, -1])
    known = np.flatnonzero(np.isfinite(running[has_terms, :-1]).all(axis=0) & has_terms.any())
    table = pd.DataFrame({"log_evidence": running[:, -1], "log_evidence_error": errors[:, -1]}, list(found))
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table[["lfo", "lfo_error", "lfo_difference", "lfo_difference_se"]] = np.nan
    if (start := _start(data, known, after)) is not None:
        terms = np.diff(running[:, [*known[known >= start], -1]], axis=1)
        table["lfo"], table["lfo_error"] = terms.sum(axis=1), np.hypot(errors[:, start], errors[:, -1])
        differences = terms - terms[np.nanargmax(terms.sum(axis=1))]
        table["lfo_difference"] = differences.sum(axis=1)
        if (count := terms.shape[1]) >= _LEAST_TERMS:
            table["lfo_difference_se"] = np.sqrt(count * differences.var(axis=1, ddof=1))
    table["certified"] = [own.certified for own in found.values()]
    table = table.sort_values("log_evidence", ascending=False, kind="stable").rename_axis("model")
    table.attrs["after"] = None if start is None else data["time"].to_numpy()[start]
    return table


def _running(reference: Reference) -> np.ndarray:
    """The evidence up to each time of the data, and its error, as (2, time)."""
    found = np.full((2, reference.data.sizes["time"]), np.nan)
    if "reference" in reference.results.children and "running_log_evidence" in (moments := reference.moments):
        rows = reference.data.get_index("time").get_indexer(moments["time"])
        found[:, rows] = moments["running_log_evidence"], moments["running_log_evidence_error"]
    found[:, -1] = reference.log_evidence, reference.log_evidence_error
    # An exact reference may hold its error as -0.0.
    found[1] = abs(found[1])
    return found


def _start(data: Any, known: np.ndarray, after: Any) -> int | None:
    """The position of the last time that is not scored."""
    count = data.sizes["time"]
    if after is None:
        return int(known[abs(known - (count - 1) / 2).argmin()]) if len(known) else None
    try:
        (start,) = scored_times(data, np.arange(count - 1), [after])
    except (InputError, ValueError):
        raise InputError(f"after must be one of the data's times, and not the last; got {after!r}.") from None
    if start not in known:
        nearest = (
            f"Use {when(data['time'], known[abs(known - start).argmin()])}" if len(known) else "Leave it out"
        )
        raise InputError(
            f"Not every reference knows its evidence up to {after}. {nearest}, or make references "
            "whose `times` hold that one."
        )
    return int(start)
