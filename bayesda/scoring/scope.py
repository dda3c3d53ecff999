"""Which variables and times a comparison scores, and the truth there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..model.state.layout import Layout
from ..problem.problem import Problem
from ..runtime.errors import InputError, unknown_name


def scored_names(
    problem: Problem,
    others: dict[str, Problem],
    wanted: Sequence[str] | None,
    stored: list[str] | None = None,
) -> list[str]:
    """Those wanted, or else the usual ones that the others share. A stored reference limits the choice."""
    names = stored or problem.state_names
    if wanted is None and stored is None and (usual := problem.model.scored_names) is not None:
        kind = f"variable in {problem.name}.scored_names"
        names = chosen_variables(names, usual, kind, problem.layout)
    if wanted is not None:
        names = chosen_variables(
            names, wanted, "variable" + " of the reference" * bool(stored), problem.layout
        )
    for label, own in others.items():
        is_numbered = any(each.layout.is_vector and not each.layout.declared for each in (own, problem))
        if own.own_size != problem.own_size and is_numbered:
            raise InputError(
                f"{label} has a state of another size, so its variables cannot be matched by position. Give "
                "both models `state_names`, and they are matched by name."
            )
        has = set(own.state_names)
        if wanted is not None and (missing := [name for name in names if name not in has]):
            raise InputError(f"{label} does not estimate {', '.join(missing)}. Score other variables.")
        names = [name for name in names if name in has]
    if not names:
        raise InputError(
            "No variable is left to score. Name one, and give shared variables the same `state_names`."
        )
    return names


def chosen_variables(names: list[str], wanted: Sequence[str], kind: str, layout: Layout) -> list[str]:
    """The wanted names, in the order of the state. A part or a complex variable stands for its entries."""
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    known = layout.groups_among(names)
    for name in (name for name in wanted if name not in known):
        raise InputError(unknown_name(kind, name, known))
    if not wanted:
        raise InputError("No variable is left to score. Name one.")
    chosen = {name for own in wanted for name in known[own]}
    return [name for name in names if name in chosen]


def truth_of(data: xr.Dataset, names: list[str]) -> np.ndarray | None:
    if "truth" not in data:
        return None
    if set(data["truth"].dims) != {"time", "state"} or "state" not in data.coords:
        raise InputError(
            "The data's truth must be over (time, state), with the variables' names as `state`. Add it as "
            'data.assign(truth=(("time", "state"), values)).assign_coords(state=names).'
        )
    return data["truth"].reindex(state=names).transpose("time", "state").to_numpy()


def scored_times(data: xr.Dataset, available: np.ndarray, wanted: Any) -> np.ndarray:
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
        raise InputError(
            "Some chosen times cannot be scored, or none was chosen. The reference and the methods all "
            f"filter {span}. Choose times there."
        )
    return chosen
