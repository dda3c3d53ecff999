"""What a figure is drawn from and into. It gives every figure the options `methods`, `labels` and `ax`."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from ...runtime.errors import InputError
from ..results import Results, layout_of
from ..selection import Selection
from . import style


def joint_draws(results: Results) -> xr.DataArray:
    """Those of MCMC at the ends of its window, with any parameters that it drew apart joined to the state."""
    layout, group = layout_of(results), results.group("posterior")
    path = (
        group["x"]
        .isel(time=np.unique([0, group.sizes["time"] - 1]))
        .transpose("time", "chain", "draw", "state")
    )
    pieces = [path]
    for part in (part for part in layout.parts if part.name in layout.parameters and part.name in group):
        values = np.broadcast_to(
            group[part.name].to_numpy().reshape(*path.shape[1:3], -1), (*path.shape[:3], part.size)
        )
        pieces.append(
            xr.DataArray(values, path.drop_vars("state").coords, path.dims).assign_coords(state=part.names)
        )
    return xr.concat(pieces, "state")


class Sheet(Selection):
    """The picked methods' results, with their looks and the panels for one figure.

    A figure asks its sheet for panels, labels and a legend, and so need not know whether it fills a
    figure of its own or one Axes of the user's.

    Attributes:
        ax: The user's Axes, if any.
        styles: Each method's colour and dashes, as in the whole report.
        named: The methods that the figure has named so far.
    """

    figure: Figure

    def __init__(
        self,
        whole: Results,
        methods: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ):
        super().__init__(whole, methods, labels)
        if not isinstance(ax, Axes | None):
            raise InputError(
                "ax must be one matplotlib Axes, such as `ax` from `figure, ax = plt.subplots()` or one "
                f"entry of an array of them; got {type(ax).__name__}."
            )
        for name, text in self.labels.items():
            _require_drawable(name, text)
        self.ax, self.styles = ax, style.line_styles(whole.estimates)
        self.named: set[str] = set()
        self._lines: dict[str, Line2D] = {}

    def label(self, method: str) -> str:
        """The user's label, which may hold mathematics, or else the method's name as plain text."""
        self.named.add(method)
        return self.labels.get(method, style.plain(method))

    def colour(self, method: str) -> str:
        return self.styles[method]["color"]

    def line(self, ax: Axes, method: str, x: Any, y: Any, **options: Any) -> None:
        """Draw a method's line. The method enters the legend if the line has anything to show."""
        if np.isfinite(np.asarray(y, float)).any():
            self._lines[method] = style.curve(ax, x, y, **self.styles[method] | options)

    def panels(self, rows: int, columns: int, height: float, one: str = "", **options: Any) -> np.ndarray:
        """A grid of Axes, each `height` inches high. `one` names the options that make it one panel."""
        if self.fills_users_axes(rows * columns, one):
            return np.array([[self.ax]])
        self.figure, axes = style.panels(rows, columns, height, **options)
        return axes

    def panel_for_each(self, count: int, height: float, one: str = "", **options: Any) -> list[Any]:
        """A list of Axes, in as many rows as they need."""
        if self.fills_users_axes(count, one):
            return [self.ax]
        self.figure, axes = style.panel_for_each(count, height, **options)
        return axes

    def fills_users_axes(self, count: int, one: str = "") -> bool:
        """Whether so many panels go into `ax`. What cannot be drawn is refused before anything is."""
        if count == 0:
            raise InputError(f"This figure has nothing to show of {', '.join(self.methods)}. Pick others.")
        if self.ax is None:
            return False
        if count > 1:
            remedy = f"Give {one} to make it one panel, or" if one else "No option makes it one panel, so"
            raise InputError(f"This figure has {count} panels, and ax holds one. {remedy} leave out ax.")
        self.figure = self.ax.get_figure(root=True)  # type: ignore[assignment]
        return True

    def title(self, text: str) -> None:
        """A title over all the panels."""
        if self.ax is None:
            self.figure.suptitle(text, fontsize=10)
        else:
            self.ax.set_title(", ".join(filter(None, [self.ax.get_title(), text])))

    def colour_bar(self, image: Any, **options: Any) -> Colorbar:
        """A bar beside an image's panel, which takes no room from any other Axes."""
        return image.axes.figure.colorbar(image, cax=image.axes.inset_axes((1.04, 0, 0.05, 1)), **options)

    def axis_labels(self, x: str, y: str) -> None:
        """Labels that all the panels share."""
        if self.ax is None:
            self.figure.supxlabel(x, fontsize=9)
            self.figure.supylabel(y, fontsize=9)
        else:
            self.ax.set(xlabel=x, ylabel=y)

    def legend(self, entries: Mapping[str, Artist], prefix: str = "") -> None:
        """A legend of these entries, and then of each method that `line` drew."""
        lines = [
            (prefix + self.label(name), self._lines[name]) for name in self.methods if name in self._lines
        ]
        if not (items := [*entries.items(), *lines]):
            return
        if self.ax is None:
            legend = style.legend(self.figure, items)
        else:
            handles, texts = self.ax.get_legend_handles_labels()
            for text, artist in items:
                # With these, a later `ax.legend(loc=...)` of the user's lists the same entries.
                artist.set_label(text)
                handles.append(artist)
                texts.append(text)
            legend = self.ax.legend(handles, texts, fontsize="small", ncols=1 + (len(texts) > 4))
        # The colour of a hairline is hard to tell.
        for handle in legend.get_lines()[::-1][: len(lines)]:
            handle.set_linewidth(1.8)


def _require_drawable(name: str, text: str) -> None:
    """Matplotlib would find a mistake in the mathematics only when the figure is saved."""
    for line in text.split("\n"):
        try:
            if is_math_text(line) and not mpl.rcParams["text.usetex"]:
                MathTextParser("path").parse(line)
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(
                f"Matplotlib cannot read the mathematics in the label of {name!r}, {text!r}: {cause}. "
                r"Correct it, or write \$ for a dollar sign."
            ) from None
