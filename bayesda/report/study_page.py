"""A study's report: its claims, and then its figures and tables."""

import importlib.metadata

import pandas as pd
from matplotlib.figure import Figure

from .figures.style import as_data_url
from .page import TEMPLATES
from .verdict import number


def _as_text(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    flat = table.reset_index()
    texts = flat.map(lambda cell: number(cell) if isinstance(cell, float) else str(cell))
    return [str(column) for column in flat.columns], texts.to_numpy().tolist()


def page(
    title: str,
    claims: pd.DataFrame,
    meanings: dict[str, str],
    tables: dict[str, pd.DataFrame],
    figures: dict[str, Figure],
    quick: bool,
    doubts: list[str],
) -> str:
    return TEMPLATES.get_template("study.jinja").render(
        title=title,
        counts={name: count for name in meanings if (count := int((claims["verdict"] == name).sum()))},
        meanings=meanings,
        claims=claims.reset_index().to_dict("records"),
        tables={name: _as_text(table) for name, table in tables.items()},
        figures={name: as_data_url(figure) for name, figure in figures.items()},
        quick=quick,
        doubts=doubts,
        settings=None,
        versions={name: importlib.metadata.version(name) for name in ("bayesda", "jax", "numpyro")},
    )
