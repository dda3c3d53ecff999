"""A leaderboard's figure: each method's distance from the posterior against its cost."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import INK, POSTERIOR, panels, plain, remark

_STORED, _YOURS = "#0072b2", "#d55e00"
_DECADES, _HEIGHT = 2, 5.5
# A label's height, and the width of one of its letters, as shares of the panel.
_LINE, _LETTER = 0.03, 0.0085


def distance_against_cost(table: pd.DataFrame, meaning: str, floor: float) -> Figure:
    """From `Leaderboard.table`. A distance off the frame is an arrow at its edge."""
    figure, ((ax,),) = panels(1, 1, _HEIGHT)
    table = table[np.isfinite(table.iloc[:, 0])]
    distance, cost = table.iloc[:, 0].to_numpy(float), table["evaluations"].to_numpy(float)
    if not (positive := distance[distance > 1e-9]).size or np.isnan(cost).all():
        remark(ax, "No method has both a finite distance and a known cost.")
        return figure
    low = min(positive.min(), floor if floor > positive.min() / 30 else np.inf) / 2.5
    high = 2.5 * positive[positive <= np.median(positive) * 10**_DECADES].max()
    unknown = 8 * np.nanmax(cost)
    left, right = np.nanmin(cost) / 1.5, unknown * (5 if np.isnan(cost).any() else 1)
    ax.set(xscale="log", yscale="log", xlim=(left, right), ylim=(low, high), ylabel=meaning)
    ax.set_xlabel("evaluations of the model for each step of the record")
    if np.isnan(cost).any():
        ticks = 10.0 ** np.arange(np.ceil(np.log10(left)), np.log10(unknown / 3))
        ax.set_xticks([*ticks, unknown], [*(f"{tick:,.0f}" for tick in ticks), "not known"])
        ax.set_xticks([], minor=True)
        ax.axvline(unknown / 1.3, color="#cccccc", linewidth=0.8)
    if floor > low:
        ax.axhspan(low, floor, color=POSTERIOR, alpha=0.2, linewidth=0)
        ax.text(left, low, " floor", va="bottom", color="#555555", fontsize="small")
    x, y = np.where(np.isnan(cost), unknown, cost), distance.clip(low, high)
    order = np.lexsort((y, x))[: (~np.isnan(cost)).sum()]
    best = order[y[order] <= np.minimum.accumulate(y[order])]
    ax.step(x[best], y[best], where="post", color="#bbbbbb", linewidth=1, zorder=1)
    colours = np.where(table["yours"], _YOURS, _STORED)
    for index, (error, is_yours) in enumerate(zip(table["error"], table["yours"], strict=True)):
        shape = "v" if distance[index] < low else "^" if distance[index] > high else "D" if is_yours else "o"
        ax.plot(x[index], y[index], shape, color=colours[index], ms=6 if is_yours else 4, clip_on=False)
        if error > 0 and y[index] == distance[index]:
            # The error of the logarithm, as a bar of equal lengths could reach below zero.
            ends = y[index] * np.exp(np.array([-2, 2]) * error / y[index])
            ax.plot([x[index]] * 2, ends, color=colours[index], linewidth=1)
    shares = np.log(x / left) / np.log(right / left), np.log(y / low) / np.log(high / low)
    _label(ax, list(table.index), *shares, [_YOURS if own else INK for own in table["yours"]])
    return figure


def _label(ax: Axes, names: list[str], x: np.ndarray, y: np.ndarray, colours: list[str]) -> None:
    """Each label takes the free place nearest its point, to the right or to the left."""
    taken = [(across - 0.006, across + 0.006, up) for across, up in zip(x, y, strict=True)]
    for name, across, up, colour in zip(names, x, y, colours, strict=True):
        width = _LETTER * len(name)
        places = [
            (start, start + width, up + lines * _LINE / 2)
            for lines in sorted(range(-30, 31), key=abs)
            for start in (across + 0.02, across - 0.02 - width)
        ]
        free = (
            (start, end, height)
            for start, end, height in places
            if 0 < start < end < 1 and _LINE / 2 < height < 1 - _LINE / 2
            if not any(
                start < stop and first < end and abs(height - other) < _LINE for first, stop, other in taken
            )
        )
        taken.append(place := next(free, places[0]))
        is_right = place[0] > across
        ax.annotate(
            plain(name),
            (across, up),
            (place[0] if is_right else place[1], place[2]),
            "axes fraction",
            ha="left" if is_right else "right",
            va="center",
            color=colour,
            fontsize=8,
            bbox={"facecolor": "white", "linewidth": 0, "pad": 0.5, "alpha": 0.85},
            arrowprops={
                "arrowstyle": "-",
                "color": "#bbbbbb",
                "linewidth": 0.5,
                "relpos": (not is_right, 0.5),
            },
        )
