"""Figures of any ArviZ tree: its chains, its pairs, its prior and its predictions."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from ...diagnostics.convergence import rank_test
from . import style
from .style import COLOURS, INK, POSTERIOR, plain

Draws = dict[str, np.ndarray]
_DIVERGENT, _MOST_POINTS, _MOST_PANELS = "#b2182b", 4000, 4
_PAST_TIMES = 40


def each(draws: Draws, draw: Callable[[Axes, np.ndarray], None], x: str, y: str) -> Figure:
    """A panel for each quantity."""
    figure, axes = style.panel_for_each(len(draws), 1.6, most=3)
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        ax.set_title(plain(name))
        ax.locator_params(nbins=4)
        draw(ax, values)
    figure.supxlabel(x, fontsize=9)
    figure.supylabel(y, fontsize=9)
    return figure


def pairs(draws: Draws, diverging: np.ndarray | None) -> Figure:
    names, values = list(draws), [own.ravel() for own in draws.values()]
    figure, axes = style.panels(len(names) - 1, len(names) - 1, 1.5, sharex="col", sharey="row")
    step, entries = -(-len(values[0]) // _MOST_POINTS), dict[str, Any]()
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.remove()
            continue
        x, y = values[column], values[row + 1]
        ax.plot(x[::step], y[::step], ".", color=COLOURS[0], markersize=2, alpha=0.4, mew=0, rasterized=True)
        if diverging is not None and diverging.any():
            (entries["divergent"],) = ax.plot(x[diverging], y[diverging], ".", color=_DIVERGENT, markersize=3)
        ax.set(
            xlabel=plain(names[column]) * (row == len(axes) - 1), ylabel=plain(names[row + 1]) * (not column)
        )
        ax.locator_params(nbins=3)
    if entries:
        style.legend(figure, list(entries.items()))
    return figure


def prior_and_posterior(prior: Draws, posterior: Draws) -> Figure:
    """The frame leaves out the prior's far tails, which would hide the posterior."""
    figure, axes = style.panel_for_each(len(posterior), 1.7, most=3)
    entries: dict[str, Any] = {}
    for ax, (name, after) in zip(axes, posterior.items(), strict=True):
        before = prior[name][np.isfinite(prior[name])]
        ends = np.append(np.quantile(before, [0.05, 0.95]), [after.min(), after.max()])
        own = np.histogram_bin_edges(after, 30)
        edges = np.histogram_bin_edges(ends, 20)
        heights = np.histogram(before, edges)[0] / before.size / np.diff(edges)
        entries["prior"] = ax.stairs(heights, edges, color=INK, linewidth=0.9)
        heights = np.histogram(after, own, density=True)[0]
        entries["posterior"] = ax.stairs(heights, own, color=POSTERIOR, alpha=0.5, fill=True)
        ax.set(xlabel=plain(name), yticks=[])
        ax.locator_params(axis="x", nbins=4)
    style.legend(figure, list(entries.items()))
    return figure


def predictive(observed: xr.Dataset, predicted: dict[str, xr.Dataset]) -> Figure:
    """A series is drawn over its times. Any other data are sorted, as is each of their replicas."""
    names = [name for name in observed.data_vars if all(name in own for own in predicted.values())]
    rows = list(itertools.islice((row for name in names for row in _series(observed[name])), _MOST_PANELS))
    figure, axes = style.panels(len(rows), len(predicted), 1.8)
    entries: dict[str, Any] = {}
    for row, (label, picked, y) in zip(axes, rows, strict=True):
        for ax, (stage, group) in zip(row, predicted.items(), strict=True):
            replicas = group[y.name].isel(picked).stack(replica=["chain", "draw"], create_index=False)
            values, draws = y.to_numpy().ravel() * 1.0, replicas.transpose(*y.dims, "replica").to_numpy()
            draws = draws.reshape(len(values), -1).clip(-1e100, 1e100)
            if y.dims == ("time",):
                x = y["time"].to_numpy()
            else:
                is_seen = ~np.isnan(values)
                values, draws = np.sort(values[is_seen]), np.sort(draws[is_seen], axis=0)
                x = np.arange(1, len(values) + 1)
            for edges in ([0.05, 0.95], [0.25, 0.75]):
                band = np.quantile(draws, edges, axis=1)
                entries["the model's"] = ax.fill_between(x, *band, color=POSTERIOR, alpha=0.3, linewidth=0)
            (entries["observations"],) = ax.plot(
                x, values, ".", color=INK, markersize=3 if len(x) < 400 else 1
            )
            ax.set(xlabel="time" if y.dims == ("time",) else "rank", ylabel=plain(label))
            if x.dtype.kind == "M":
                ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
            ax.set_title(stage.replace("_", " ") * (row[0] is axes[0, 0]))
    style.legend(figure, list(entries.items()))
    return figure


def _series(y: xr.DataArray) -> list[tuple[str, dict, xr.DataArray]]:
    """Each panel's label, its selection and its data."""
    if "time" not in y.dims or y.ndim != 2:
        return [(str(y.name), {}, y)]
    (dim,) = (own for own in y.dims if own != "time")
    labels = y[dim].to_numpy()[:_MOST_PANELS]
    return [(f"{y.name}[{label}]", {dim: place}, y.isel({dim: place})) for place, label in enumerate(labels)]


def ranks(ax: Axes, draws: np.ndarray) -> None:
    """Each chain's ECDF of ranks, less the uniform one, with the chance that equal chains differ as much."""
    if not np.ptp(draws) > 1e-9 * abs(draws).max():
        style.remark(ax, "the draws do not vary")
        return
    levels, excess, p = rank_test(draws)
    for chain, own in enumerate(excess):
        ax.plot(levels, own, color=COLOURS[chain % len(COLOURS)], linewidth=0.9)
    ax.axhline(0, color=INK, linewidth=0.5)
    ax.set_title(f"{ax.get_title()}, " + ("p < 0.01" if p < 0.01 else f"p = {p:.2f}"))


def forecast(ahead: xr.Dataset, observed: xr.DataArray, path: xr.DataArray) -> Figure:
    """The first components and the first variables. Each forecast follows the end of its own past."""
    start, shown = path["time"].to_numpy()[-1], max(3 * ahead.sizes["time"], _PAST_TIMES)
    path, end = path.isel(time=slice(-shown, None)), ahead["time"].to_numpy()[-1]
    observed = observed.sel(time=slice(path["time"].to_numpy()[0], end))
    rows = [("obs", place) for place in range(min(ahead.sizes.get("obs", 0), _MOST_PANELS - 1))]
    rows += [("state", place) for place in range(min(path.sizes["state"], _MOST_PANELS - 1))]
    figure, axes = style.panels(len(rows), 1, 1.4, sharex=True)
    entries: dict[str, Any] = {}
    for (ax,), (dim, place) in zip(axes, rows, strict=True):
        name, draws = ahead[dim].to_numpy()[place], ahead["y" if dim == "obs" else "x"].isel({dim: place})
        if dim == "state":
            entries["posterior"] = _fan(ax, path.sel(state=name), POSTERIOR)
        elif name in observed["obs"]:
            y = observed.isel(obs=place)
            (entries["observations"],) = ax.plot(y["time"], y, ".", color=INK, markersize=3, zorder=3)
        entries["forecast"] = _fan(ax, draws, COLOURS[0])
        ax.axvline(start, color=INK, linewidth=0.5, linestyle=":")
        ax.set_ylabel(plain(f"y[{name}]" if dim == "obs" else name))
    if start.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel("date" if start.dtype.kind == "M" else "time")
    style.legend(figure, list(entries.items()))
    return figure


def _fan(ax: Axes, draws: xr.DataArray, colour: str) -> Any:
    """The median, and the central 50% and 90%. A time at which a draw failed has none."""
    values, x = (
        draws.transpose("chain", "draw", "time").to_numpy().clip(-1e100, 1e100),
        draws["time"].to_numpy(),
    )
    low, lower, median, upper, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=(0, 1))
    alone = style.isolated(median)
    for band in ((low, high), (lower, upper)):
        shade = ax.fill_between(x, *band, color=colour, alpha=0.3, linewidth=0)
        ax.vlines(x[alone], band[0][alone], band[1][alone], color=colour, alpha=0.3, linewidth=6)
    style.curve(ax, x, median, color=colour, linewidth=1)
    return shade
