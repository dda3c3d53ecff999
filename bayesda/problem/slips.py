"""Slips that a run would survive, and so turn into a wrong answer. Each may be meant, so none is refused."""

from collections.abc import Sequence

import numpy as np

from .probes import Probe


def misplaced_columns(model_name: str, expected: Sequence[str], columns: Sequence[str]) -> list[str]:
    """One site takes its columns by position. `expected` are its components' names, or "" where unknown."""
    known = [name.casefold() for name in expected]
    if list(columns) == [f"y{i}" for i in range(len(columns))]:
        return []
    for place, column in enumerate(columns):
        if column and column.casefold() in known and column.casefold() != known[place]:
            text = (
                f"The column {column!r} is component {place} of the data, but {model_name} observes it as "
                f"component {known.index(column.casefold())}, counting from 0. Columns are matched by "
                "position, so put them in the model's order, with columns= or data.sel(obs=[...])."
            )
            return [text]
    return []


def unrepeatable(first: Probe, second: Probe) -> list[str]:
    """Whether a second trial step, with the same noise, ends where the first did."""
    one, other = (np.append(probe.initial, probe.stepped) for probe in (first, second))
    text = (
        "A black box gave two results for the same arguments. No method sees that noise as part of the "
        "model, so its answer may be wrong. Draw all noise with numpyro.sample, and pass it in."
    )
    return [] if np.allclose(one, other, rtol=1e-8, atol=0, equal_nan=True) else [text]
