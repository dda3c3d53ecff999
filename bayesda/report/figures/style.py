"""The look that every figure shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...runtime.errors import InputError, unknown_name
from ..results import Results

WIDTH = 9.0
POSTERIOR, INK = "#8c8c8c", "#1a1a1a"
# Okabe and Ito's colours, then Tol's, which readers with colour-vision deficiency can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933", "#332288")
SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "date.converter": "concise",
    "figure.dpi": 110,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,
}


def colours(comparison: Results) -> dict[str, str]:
    return method_colours(list(comparison.estimates))


def method_colours(names: list[str]) -> dict[str, str]:
    extra = mpl.colormaps["turbo"](np.linspace(0.05, 0.95, max(len(names) - len(_COLOURS), 1)))
    return dict(zip(names, [*_COLOURS, *map(mpl.colors.to_hex, extra)], strict=False))


def plain(text: object) -> str:
    """A user's text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(WIDTH, rows * height + 0.7), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def panel_for_each(count: int, height: float, most: int = 4, **options: Any) -> tuple[Figure, list[Axes]]:
    rows = -(-count // most)
    figure, axes = panels(rows, -(-count // rows), height, **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def label_edges(axes: Sequence[Axes]) -> None:
    """Label the first column, and the lowest panel of each, even where the last row is short."""
    columns = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    for index, ax in enumerate(axes):
        is_lowest, is_first = index + columns >= len(axes), index % columns == 0
        ax.set(xlabel=ax.get_xlabel() * is_lowest, ylabel=ax.get_ylabel() * is_first)
        ax.tick_params(labelbottom=is_lowest, labelleft=is_first)


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    labels = [plain(label) for label in entries]
    columns = max(1, min(len(labels), int(120 / (np.mean([len(label) for label in labels]) + 8))))
    figure.legend(list(entries.values()), labels, loc="outside upper center", ncols=columns)


def time_label(comparison: Results) -> str:
    return "date" if comparison.times.dtype.kind == "M" else "time"


def moment(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return (
        time.removesuffix("T00:00:00.000000").removesuffix("T00:00:00")
        if isinstance(time, str)
        else f"{time:g}"
    )


def shown_variables(known: Sequence[str], wanted: Sequence[str] | None, most: int) -> list[str]:
    """Those asked for, or the first few, with imaginary parts left out if there are too many."""
    if wanted is None:
        return list(
            known if len(known) <= most else [name for name in known if not name.endswith("_im")] or known
        )[:most]
    for name in (name for name in wanted if name not in known):
        raise InputError(unknown_name("variable", name, known))
    return list(wanted)
