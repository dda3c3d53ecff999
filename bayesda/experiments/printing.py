"""What the commands print when they end, and their exit status. Heavy imports wait, as in `cli.py`."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from . import catalogue

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ..comparing.comparison import Comparison
    from .sampling import Sampled

BAD_INPUT, NOT_CERTIFIED, INTERRUPTED = 2, 3, 130
_SHOWN_ROWS = 20


def terminal(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    # A pipe has no width, and a wrapped table there would lose digits.
    console.width = console.width if console.is_terminal else 200
    return console


def text_table(header: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, column in enumerate(header):
        table.add_column(column, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def list_tasks() -> None:
    table = Table(box=None, show_header=False, pad_edge=False)
    for name, path in catalogue.tasks().items():
        task = tomllib.loads(path.read_text(encoding="utf-8"))
        table.add_row(name, f"{task['title']}. {task['task']['tests']}")
    terminal().print(table)


def conclude_models(table: "pd.DataFrame") -> None:
    from ..report.verdict import moment, number

    rows = [
        [
            str(name),
            *(number(value, 2) if "error" in column else f"{value:.2f}" for column, value in row.items()),
        ]
        for name, row in table.drop(columns="certified").iterrows()
    ]
    terminal().print(text_table(["model", *table.columns.drop("certified")], rows))
    if (after := table.attrs["after"]) is not None:
        terminal().print(f"The leave-future-out score, lfo, covers the times past {moment(after)}.")
    if doubtful := table.index[~table["certified"] | table["log_evidence"].isna()].tolist():
        terminal().print(f"NOT certified, or with no evidence: {', '.join(doubtful)}.", soft_wrap=True)
        raise typer.Exit(NOT_CERTIFIED)


def conclude_sweep(result: "xr.Dataset", report: Path) -> None:
    from ..report.sweep_page import medians
    from ..scoring.sweeps import main_scores, shortfalls

    console = terminal()
    for score in main_scores(result)[:1]:
        console.print(
            f"{score}: median [quartiles] over the seeds, for the first {_SHOWN_ROWS} settings at most"
        )
        console.print(text_table(*medians(result, score, _SHOWN_ROWS)))
    point_to(report, shortfalls(result))


def conclude(comparison: "Comparison", report: Path) -> None:
    from ..report import verdict

    table = text_table(*verdict.brief_table(comparison))
    console, certificate = terminal(), comparison.certificate
    if held_out := verdict.held_out(comparison):
        console.print(held_out[0], style="bold")
        console.print(text_table(*held_out[1:]))
    console.print(verdict.headline(comparison), style="bold")
    console.print(table, *verdict.notes(comparison), sep="\n")
    for _, caption, header, rows in verdict.skill_tables(comparison):
        console.print(caption, text_table(header, rows), sep="\n")
    if judgement := verdict.fit(comparison):
        console.print(judgement, style="bold", soft_wrap=True)
    console.print(str(certificate), style="red" if certificate.failures else "green", soft_wrap=True)
    point_to(report, has_failed=bool(certificate.failures))


def conclude_posterior(sampled: "Sampled", report: Path) -> None:
    from ..report.diagnosis import diagnose
    from ..report.page import summary_rows

    (tree, ahead), console, doubts = sampled, terminal(), list[str]()
    if sampled.has_draws:
        diagnosis = diagnose(tree)
        console.print(text_table(*summary_rows(diagnosis.summary[:_SHOWN_ROWS])))
        # Its checks cover the deterministic sites too, which the certificate's do not.
        doubts += [] if diagnosis.passed or not tree.attrs["certified"] else [repr(diagnosis)]
    if ahead is not None and ahead["diverged"].any():
        doubts.append(f"The forecast failed from time {ahead.attrs['diverged_at']}.")
    for note in filter(None, [tree.attrs["notes"], None if ahead is None else ahead.attrs.get("warning")]):
        console.print(note, soft_wrap=True)
    console.print(tree.attrs["verdict"], style="green" if tree.attrs["certified"] else "red", soft_wrap=True)
    point_to(report, doubts, has_failed=not tree.attrs["certified"])


def point_to(report: Path, doubts: Sequence[str] = (), *, has_failed: bool = False) -> None:
    """End a command. A doubt, or a failed certificate that it has shown already, sets the exit status."""
    for line in doubts:
        terminal().print(line, style="red", soft_wrap=True)
    terminal().print(f"Report: {report}", soft_wrap=True)
    if doubts or has_failed:
        raise typer.Exit(NOT_CERTIFIED)
