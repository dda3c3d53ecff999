"""What is wrong with a figure: text that is cut off or overlaps, or an axis with no label."""

import itertools
import re

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

NUMBER = re.compile(r"[−\d.]+|\$.*\$")


def faults(figure):
    drawn, canvas = {}, FigureCanvasAgg(figure)
    canvas.draw()
    for text in figure.findobj(Text):
        # Axes keep spare ticks, so only drawing tells which texts are shown.
        def draw(renderer, text=text):
            if text.get_visible() and text.get_text().strip():
                drawn[text] = text.get_window_extent(renderer).padded(-1.5)

        text.draw = draw
    figure.set_layout_engine("none")
    canvas.draw()
    for text, box in drawn.items():
        if not all(figure.bbox.contains(*corner) for corner in box.get_points()):
            yield f"{text.get_text()!r} is cut off"
    for (first, a), (second, b) in itertools.combinations(drawn.items(), 2):
        if a.overlaps(b):
            yield f"{first.get_text()!r} overlaps {second.get_text()!r}"
    for ax in figure.axes:
        for name, axis, shared in (
            ("x", ax.xaxis, figure.get_supxlabel()),
            ("y", ax.yaxis, figure.get_supylabel()),
        ):
            has_numbers = any(
                label in drawn and NUMBER.fullmatch(label.get_text()) for label in axis.get_ticklabels()
            )
            if has_numbers and not (shared or any(_along(other, ax, name) for other in figure.axes)):
                yield f"a {name} axis has no label"


def _along(other, ax, name):
    """Whether a panel in the same column (for x) or row (for y) has the label."""
    here, there = (getattr(own.get_position(), f"interval{name}") for own in (ax, other))
    return getattr(other, f"get_{name}label")() and max(here[0], there[0]) < min(here[1], there[1])
