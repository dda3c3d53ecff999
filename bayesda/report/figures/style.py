"""The look that every figure shares."""

import base64
import io
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from PIL import Image

from ...model.state.layout import Layout
from ...runtime.errors import InputError
from ..results import Results
from ..selection import chosen_names
from ..verdict import moment

WIDTH = 9.0
POSTERIOR, INK = "#8c8c8c", "#1a1a1a"
# One colour from each of ten families of hue, chosen to keep the nearest two far apart in CAM02-UCS: 25 units
# with normal vision, and 15 with protanopia, deuteranopia or tritanopia as Machado et al. (2009) model them.
COLOURS = (
    "#034fcb",
    "#ef3600",
    "#0a9a5e",
    "#d168a0",
    "#dcb810",
    "#4e0268",
    "#6d3304",
    "#13c3dd",
    "#a1014d",
    "#9b79ff",
)
# Journals refuse the Type 3 fonts that matplotlib embeds by default.
_FOR_PRINT: Any = {"savefig.dpi": 300, "pdf.fonttype": 42, "ps.fonttype": 42}
SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    # Otherwise each pass of the layout measures the ticks again, to place the title.
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "date.converter": "concise",
    "figure.dpi": 110,
    **_FOR_PRINT,
}


class PrintFigure(Figure):
    """A figure that is saved fit for print, wherever the user has left matplotlib's defaults."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # PdfPages embeds its fonts when it closes, and they must be of the type that the pages used.
        is_page = hasattr(fname, "get_pagecount")
        unset = [name for name in _FOR_PRINT if mpl.rcParams[name] == mpl.rcParamsDefault[name]]
        with mpl.rc_context({} if is_page else {name: _FOR_PRINT[name] for name in unset}):
            super().savefig(fname, **options)


def colours(comparison: Results) -> dict[str, str]:
    return {name: style["color"] for name, style in line_styles(comparison.estimates).items()}


def line_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour for each name. Each time the colours come round again, the dashes gain a dot."""
    styles = {}
    for index, name in enumerate(names):
        dots, place = divmod(index, len(COLOURS))
        styles[name] = {
            "color": COLOURS[place],
            "linestyle": (0, (5, 1.5, *(1, 1.5) * dots)) if dots else "-",
        }
    return styles


def plain(text: object) -> str:
    """A user's text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def blank(height: float) -> Figure:
    return PrintFigure(figsize=(WIDTH, height), layout="constrained")


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = blank(rows * height + 0.7)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def panel_for_each(count: int, height: float, most: int = 4, **options: Any) -> tuple[Figure, list[Axes]]:
    rows = -(-count // most)
    figure, axes = panels(rows, -(-count // rows), height, **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def label_edges(axes: Sequence[Axes]) -> None:
    """Label the first column, and the lowest panel of each, even where the last row is short."""
    if len(axes) == 1:
        return
    columns = axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    for index, ax in enumerate(axes):
        is_lowest, is_first = index + columns >= len(axes), index % columns == 0
        ax.set(xlabel=ax.get_xlabel() * is_lowest, ylabel=ax.get_ylabel() * is_first)
        ax.tick_params(labelbottom=is_lowest, labelleft=is_first)


def isolated(values: np.ndarray) -> np.ndarray:
    """Which finite values have no finite neighbour, so that a line through them would show nothing."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def curve(ax: Axes, x: Any, y: Any, **style: Any) -> Line2D:
    """A line, with a dot at each value that stands alone."""
    y = np.asarray(y, float)
    if "marker" not in style and (alone := isolated(y)).any():
        style |= {"marker": "o", "markersize": 3, "markevery": alone.tolist()}
    return ax.plot(np.asarray(x), y, **style)[0]


def histogram(ax: Axes, fractions: np.ndarray, bins: int, colour: str) -> None:
    """The density of values from 0 to 1. The bars are one shape, which is far cheaper than one each."""
    heights, edges = np.histogram(fractions, bins, range=(0, 1), density=True)
    sides = edges[:-1, None] + np.array([0.05, 0.95]) / bins
    with_gaps = np.column_stack([heights, np.zeros(bins)]).ravel()[:-1]
    ax.stairs(with_gaps, sides.ravel(), fill=True, color=colour, linewidth=0, zorder=1.5)


def remark(ax: Axes, text: str) -> None:
    """Say in a panel why something is missing from it."""
    backing = {"color": "white", "alpha": 0.8, "pad": 1}
    ax.text(0.5, 0.95, text, transform=ax.transAxes, ha="center", va="top", size="small", bbox=backing)


def legend(figure: Figure, entries: Sequence[tuple[str, Artist]]) -> Legend:
    """A legend above the panels, with as many columns as fit. The texts are shown as they are."""
    texts, artists = zip(*entries, strict=True)
    most = max(1, min(len(texts), int(120 / (np.mean([len(text) for text in texts]) + 8))))
    rows = -(-len(texts) // most)
    return figure.legend(artists, texts, loc="outside upper center", ncols=-(-len(texts) // rows))


def simplify(figure: Figure) -> None:
    """Drop what costs time and tells nothing. Most of a figure's time goes on making and measuring ticks."""
    for ax in figure.axes:
        for spine in ax.spines.values():
            spine.set_in_layout(False)
        for axis in (ax.xaxis, ax.yaxis):
            if axis.get_scale() != "log":
                continue
            low, high = np.log10(axis.get_view_interval())
            if high - low > 2:
                axis.set_minor_locator(NullLocator())
                if low > -5 and high < 6 and axis.isDefault_majfmt:
                    axis.set_major_formatter("{x:g}")


def as_data_url(figure: Figure) -> str:
    """The figure as a PNG for a page. It is drawn once, where `savefig` would draw it twice."""
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    figure.set_dpi(150)
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(buffer, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def time_label(comparison: Results) -> str:
    return "date" if comparison.times.dtype.kind == "M" else "time"


def shown_variables(
    known: Sequence[str], wanted: Sequence[str] | None, most: int, layout: Layout | None = None
) -> list[str]:
    """Those asked for, or the first few, with imaginary parts left out if there are too many.

    A part of the `layout` stands for a few of its entries, and by default each part gets its turn.
    """
    groups = {} if layout is None else layout.groups_among(known)
    parts = {part.name: groups[part.name] for part in layout.parts if part.name in groups} if layout else {}
    if wanted is not None:
        names = chosen_names("variables", "variable", wanted, list(dict.fromkeys([*parts, *known])))
        return list(dict.fromkeys(own for name in names for own in _spread(parts.get(name, [name]), most)))
    if layout and not layout.is_vector and len(known) > most and any(len(own) > 1 for own in parts.values()):
        return [name for own in parts.values() for name in _spread(own, max(most // len(parts), 1))][:most]
    real = [name for name in known if not name.endswith("_im")]
    return list(known if len(known) <= most else real or known)[:most]


def _spread(names: list[str], count: int) -> list[str]:
    """So many of them, away from a grid's corners."""
    if len(names) <= count:
        return names
    return [names[int(len(names) * (place + 0.5**0.5) / (count + 0.5))] for place in range(count)]


def nearest_time(times: np.ndarray, wanted: Any) -> Any:
    """The nearest of some times, or the last if none is wanted."""
    try:
        time = times[-1] if wanted is None else np.asarray(wanted, times.dtype)[()]
        if np.ndim(time) == 0 and times[0] <= time <= times[-1]:
            return times[np.argmin(abs(times - time))]
    except (TypeError, ValueError):
        pass
    raise InputError(f"time must be from {moment(times[0])} to {moment(times[-1])}, got {wanted!r}.")
