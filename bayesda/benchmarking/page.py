"""A leaderboard in words, as a table and as a figure, for its page, the terminal and the manual."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ..report.results import Results
from ..report.verdict import MEANINGS, number, scope_of, with_error
from ..scoring.scatter import gap
from .standings import Standings

_HEADINGS = {
    "kl": "KL",
    "kl_marginal": "marginal KL",
    "energy_distance": "energy distance",
    "rmse": "RMSE",
    "coverage": "coverage",
}
# RMSE is said to prefer a method only by this share, as a smaller gap would not last on another record.
_LEAST_RMSE_GAP = 0.02


def ranks(table: pd.DataFrame) -> list[str]:
    """A method that ties with the one above it is marked so. An infinite score has no rank."""
    return [
        f"{place}{f' (ties {place - 1})' * (place > 1 and not is_resolved)}" if np.isfinite(value) else "–"
        for place, (value, is_resolved) in enumerate(zip(table.iloc[:, 0], table["resolved"], strict=True), 1)
    ]


def cells(
    board: Standings, scores: tuple[str, ...] = ("energy_distance", "rmse")
) -> tuple[list[str], list[list[str]]]:
    """The header and the rows, with the ranking score and these others."""
    table, others, rows = board.table, [name for name in scores if name != board.score], []
    for rank, (name, row) in zip(ranks(table), table.iterrows(), strict=True):
        first = "diverged" if row["diverged"] else with_error(row[board.score], row["error"])
        rest = [with_error(row[score], row[f"{score}_error"]) for score in others]
        cost = "–" if np.isnan(row["evaluations"]) else f"{row['evaluations']:,.0f}"
        rows.append([str(name), rank, first, cost, *rest, row["settings"]])
    scored, *rest = (_HEADINGS[name] for name in (board.score, *others))
    return ["method", "rank", scored, "evaluations", *rest, "settings"], rows


def headline(board: Standings) -> str:
    table, meaning = board.table, _HEADINGS[board.score]
    value = f"{meaning} of {with_error(table.iloc[0, 0], table['error'].iloc[0])} nats"
    tied = "" if table["resolved"].iloc[1] else f" It cannot be told apart from {table.index[1]}."
    return f"Of {len(table)} methods, {table.index[0]} is nearest the posterior, with a {value}.{tied}"


def placings(board: Standings) -> list[str]:
    """The place and score of each of the user's methods."""
    table, lines = board.table, []
    for place, (name, row) in enumerate(table.iterrows(), 1):
        if row["yours"] and np.isfinite(row[board.score]):
            score = f"{_HEADINGS[board.score]} of {with_error(row[board.score], row['error'])} nats"
            neighbours = [table.index[place - 2]] * (place > 1 and not row["resolved"])
            neighbours += [other for other in table.index[place : place + 1] if not table["resolved"][other]]
            tied = f" It cannot be told apart from {' or '.join(neighbours)}." * bool(neighbours)
            lines.append(f"{name} is in place {place} of {len(table)}, with a {score}.{tied}")
        elif row["yours"]:
            lines.append(
                f"{name} has no place, as {'it diverged' if row['diverged'] else 'its score is not finite'}."
            )
    return lines


def notes(board: Standings) -> list[str]:
    lines = [
        f"Of the joint KL of {name}, {number(signal)} nats are due to a wrong mean (signal) and "
        f"{number(dispersion)} to a wrong covariance (dispersion)."
        for name, (signal, dispersion) in board._splits.items()
        if np.isfinite(signal + dispersion)
    ]
    if board._splits:
        lines.append(
            "For scale, in one variable a mean that is off by one posterior standard deviation costs 0.5 "
            "nats, and a standard deviation that is half what it should be costs 0.81."
        )
    if board.score != board.definition.score:
        lines.append(
            "One of your methods has no joint KL, so the ranking is by the marginal KL. The stored methods "
            "were tuned for the joint KL, which puts them at a disadvantage here."
        )
    return [*lines, against_rmse(board)]


def reversal(board: Standings) -> tuple[str, str] | None:
    """Of the pairs that the distance and RMSE put in opposite orders, the one furthest apart in distance."""
    table, floor = board.table.dropna(subset="rmse"), board.floor
    distance, rmse = table[board.score], table["rmse"]

    def is_resolved(score: str, better: str, worse: str) -> bool:
        return gap(
            board.scores, score, better, worse, (table[score][better], table[score][worse])
        ).is_resolved

    # Among methods that have lost the truth, the order means little.
    sound = table.index[np.isfinite(distance) & (rmse < 1.5 * rmse.min())]
    pairs = [
        (near, far)
        for near, far in itertools.combinations(sound, 2)
        if rmse[far] < (1 - _LEAST_RMSE_GAP) * rmse[near]
    ]
    pairs.sort(key=lambda pair: (distance[pair[0]] + floor) / (distance[pair[1]] + floor))
    return next(
        (pair for pair in pairs if is_resolved(board.score, *pair) and is_resolved("rmse", *pair[::-1])), None
    )


def against_rmse(board: Standings) -> str:
    if (pair := reversal(board)) is None:
        return (
            "RMSE does not contradict this ranking. Among the methods within 50% of the best RMSE, "
            "it reverses no pair by more than 2% and more than chance could explain."
        )
    (near, far), table = pair, board.table
    rmse, distance = ([number(table[score][name]) for name in (far, near)] for score in ("rmse", board.score))
    return (
        f"On this record RMSE prefers {far} to {near} ({' against '.join(rmse)}), although {far} is "
        f"further from the posterior ({' against '.join(distance)} nats)."
    )


def plain_text(board: Standings) -> str:
    header, rows = cells(board)
    table = pd.DataFrame([row[:-1] for row in rows], columns=header[:-1]).to_string(index=False)
    return "\n".join([headline(board), table, *placings(board), *notes(board)])


def page(board: Standings) -> str:
    import matplotlib as mpl

    from ..report.figures.cost import distance_against_cost
    from ..report.figures.style import SETTINGS, as_data_url
    from ..report.page import TEMPLATES

    task, table = board.definition, board.table
    reference = task.loaded().reference
    with mpl.rc_context(SETTINGS):
        image = as_data_url(distance_against_cost(table, MEANINGS[board.score], board.floor))
    header, rows = cells(board, ("kl_marginal", "energy_distance", "rmse", "coverage"))
    remarks: dict[str, Any] = {name: " ".join(row.get("notes", ())) for name, row in board.rows.items()}
    return TEMPLATES.get_template("leaderboard.jinja").render(
        title=f"Leaderboard: {task.experiment.title}",
        task=task,
        headline=headline(board),
        placings=placings(board),
        notes=notes(board),
        scope=scope_of(Results(reference.results)),
        floor=number(board.floor, 2),
        certificate=reference.certificate,
        header=header[:-1],
        rows=[(row[:-1], is_yours) for row, is_yours in zip(rows, table["yours"], strict=True)],
        methods=[[name, settings, remarks[name]] for name, settings in table["settings"].items() if settings],
        left_out=board.left_out,
        image=image,
        settings=None,
        versions=board.versions,
    )
