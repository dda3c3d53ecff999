"""Figures of the state at one time: each filter's marginal densities against the posterior's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...scoring.densities import Density, gaussian_log_density, is_continuous
from ..results import layout_of
from ..verdict import moment
from .sheet import Sheet, joint_draws
from .style import INK, POSTERIOR, nearest_time, plain, shown_variables

_ONE = "a `time` and one of `variables`"


def densities(sheet: Sheet, variables: Sequence[str] | None = None, time: Any = None) -> None:
    reference, names = (
        sheet.group("reference"),
        shown_variables(sheet.variables, variables, 4, layout_of(sheet)),
    )
    times = sheet.times.to_numpy()
    times = np.intersect1d(times, reference["snapshot"]) if "draws" in reference else times
    shown = [nearest_time(times, time)]
    if time is None:
        distance = np.fmin.reduce(sheet.group("scores")["kl_marginal"].sel(time=times).to_numpy())
        shown = list(dict.fromkeys([*shown, times[np.argmax(np.nan_to_num(distance))]]))
    axes = sheet.panels(len(shown), len(names), 1.9, _ONE)
    entries: dict[str, Any] = {}
    for row, at in zip(axes, shown, strict=True):
        posterior, filters = (
            _marginals(reference, at),
            {name: _marginals(own, at) for name, own in sheet.estimates.items()},
        )
        for ax, variable in zip(row, names, strict=True):
            x, height = _density(posterior, variable, None)
            entries["posterior"] = ax.fill_between(x, height, color=POSTERIOR, alpha=0.4, linewidth=0)
            _overlay(sheet, ax, filters, at, variable, x, entries)
            _frame(sheet, ax, x, height)
            ax.set_xlabel(plain(variable))
        row[0].set_ylabel(_density_label(at))
    sheet.legend(entries)


def histograms(sheet: Sheet, variables: Sequence[str] | None = None, time: Any = None) -> None:
    draws = joint_draws(sheet)
    known = np.array(sheet.variables)[sheet.group("scores")["resolved"]].tolist()
    ends = np.unique(draws["time"].to_numpy()[[0, -1]])
    if variables is None:
        last = draws.sel(time=ends[-1], state=known).to_numpy().reshape(-1, len(known))
        with np.errstate(all="ignore"):
            skewness = np.nan_to_num(abs((((last - last.mean(axis=0)) / last.std(axis=0)) ** 3).mean(axis=0)))
        variables = list(dict.fromkeys([known[0], known[skewness.argmax()], known[len(known) // 2]]))
    names = shown_variables(sheet.variables, variables, 3, layout_of(sheet))
    shown = ends if time is None else [nearest_time(draws["time"].to_numpy(), time)]
    axes = sheet.panels(len(shown), len(names), 1.9, _ONE)
    entries: dict[str, Any] = {}
    for row, at in zip(axes, shown, strict=True):
        filters = {
            name: _marginals(own, at)
            for name, own in sheet.estimates.items()
            if at == ends[-1] or "is_smoothed" in own
        }
        for ax, variable in zip(row, names, strict=True):
            values = draws.sel(time=at, state=variable).to_numpy().ravel()
            ax.set_xlabel(plain(variable))
            if not is_continuous(values):
                continue
            height, edges = np.histogram(values, 40, density=True)
            entries["posterior"] = ax.stairs(height, edges, fill=True, color=POSTERIOR, alpha=0.4)
            x = edges.mean() + 0.8 * np.ptp(edges) * np.linspace(-1, 1, 300)
            _overlay(sheet, ax, filters, at, variable, x, entries)
            _frame(sheet, ax, x, 0.6 * height)
        row[0].set_ylabel(_density_label(at))
    sheet.legend(entries)


def _marginals(source: xr.Dataset, time: Any) -> dict[str, tuple[float, float, np.ndarray | None]]:
    """Each variable's mean and variance at one time, and its draws if they were kept."""
    position, draws = source.get_index("time").get_loc(time), {}
    if "draws" in source and time in source.get_index("snapshot"):
        kept = source["draws"].sel(snapshot=time).transpose("variable", ...)
        draws = dict(zip(kept["variable"].to_numpy(), kept.to_numpy(), strict=True))
    mean, variance = (source[part].variable.isel(time=position).to_numpy() for part in ("mean", "variance"))
    # A constant's spread is rounding error.
    names, variance = (
        source["state"].to_numpy(),
        np.where(abs(variance) ** 0.5 <= 1e-10 * abs(mean), 0, variance),
    )
    return {name: (mean[index], variance[index], draws.get(name)) for index, name in enumerate(names)}


def _density(source: dict, variable: str, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    mean, variance, draws = source[variable]
    if draws is not None and variance > 0 and is_continuous(draws):
        (grid,), (mass,) = Density.of(draws[None]).with_moments(mean, variance)
        return grid, mass / (grid[1] - grid[0])
    x = mean + np.sqrt(abs(variance)) * np.linspace(-4.5, 4.5, 300) if x is None else x
    with np.errstate(invalid="ignore"):
        return x, np.exp(gaussian_log_density(x, mean, variance)) if variance > 0 else np.full_like(x, np.nan)


def _overlay(
    sheet: Sheet, ax: Axes, filters: dict[str, dict], time: Any, variable: str, x: np.ndarray, entries: dict
) -> None:
    """Draw each filter's density, or a triangle at its mean if it has no spread, and the truth."""
    for name, own in filters.items():
        mean, variance, _ = own[variable]
        if variance > 0:
            sheet.line(ax, name, *_density(own, variable, x))
        elif np.isfinite(mean):
            place = {"transform": ax.get_xaxis_transform(), "marker": "v", "linestyle": ""}
            sheet.line(ax, name, [mean], [0.03], **place)
    data = sheet.group("data")
    if "truth" in data and variable in data["state"]:
        value = float(data["truth"].sel(time=time, state=variable))
        entries["truth"] = ax.axvline(value, color=INK, linewidth=0.7, linestyle="--")


def _density_label(time: Any) -> str:
    return (
        f"density, {moment(time)}" if isinstance(time, np.datetime64) else f"density at time {moment(time)}"
    )


def _frame(sheet: Sheet, ax: Axes, x: np.ndarray, height: np.ndarray) -> None:
    if np.isfinite(height).all() and x[-1] > x[0]:
        # In the user's Axes the legend stands inside the frame, and needs room above the curves.
        top = min(ax.get_ylim()[1], 2.5 * height.max()) * (1 if sheet.ax is None else 1.35)
        ax.set(xlim=(x[0], x[-1]), ylim=(0, top))
    ax.locator_params(nbins=4)
