"""Figures of the state: each filter against the posterior, over time and at one time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...runtime.errors import InputError
from ...scoring.densities import Density, gaussian_log_density, is_continuous
from ..results import Results
from .style import INK, POSTERIOR, colours, legend, moment, panels, plain, shown_variables, time_label

_SHOWN_TIMES = 60


def bands(comparison: Results, variables: Sequence[str] | None = None, times: slice | None = None) -> Figure:
    data, colour = comparison.group("data"), colours(comparison)
    reference = comparison.group("reference") if "reference" in comparison.results.children else None
    known = comparison.variables if reference is None else reference["state"].to_numpy().tolist()
    names = shown_variables(known if variables or len(known) <= 8 else comparison.variables, variables, 3)
    # Tracers are seen so often that a flow hardly changes in a few times, and they have maps of their own.
    is_flow = "flow" in comparison.results.children
    names = names if variables or not is_flow else shown_variables(comparison.variables, None, 3)
    last = data.sel(time=slice(None, comparison.times[-1])).tail(time=_SHOWN_TIMES * (100 if is_flow else 1))
    data = data.sel(time=times) if times else last
    if not data.sizes["time"]:
        raise InputError(f"The data have no time in {times}.")
    t, observes = data["time"].to_numpy(), data["observes"].to_numpy()
    apart = not is_flow and not np.isin(observes, names).any()
    figure, axes = panels(len(colour) + apart, len(names), 1.25, sharex=True)
    entries: dict[str, Any] = {}
    for column, variable in enumerate(names):
        extent = []
        for ax, (name, estimate) in zip(
            axes[int(apart) :, column], comparison.estimates.items(), strict=True
        ):
            if reference is not None:
                mean, sd = _series(reference.isel(time=~reference["starved"].to_numpy()), variable, t)
                extent += [mean - 2 * sd, mean + 2 * sd]
                band = ax.fill_between(
                    t, mean - 2 * sd, mean + 2 * sd, color=POSTERIOR, alpha=0.4, linewidth=0
                )
                if np.isfinite(mean).sum() == 1:
                    ax.errorbar(t, mean, 2 * sd, color=POSTERIOR, linewidth=5)
                entries["posterior, mean ± 2 sd"] = band
            if variable in estimate["state"]:
                mean, sd = _series(estimate, variable, t)
                ax.plot(t, np.column_stack([mean - 2 * sd, mean + 2 * sd]), color=colour[name], linewidth=0.6)
                ax.plot(t, mean, color=colour[name])
                extent += [mean - 2 * sd, mean + 2 * sd] if name == comparison.ranking.index[0] else []
            else:
                ax.text(
                    0.5, 0.95, "not in this filter's model", transform=ax.transAxes, ha="center", va="top"
                )
            entries["filter, mean and ± 2 sd"] = Line2D([], [], color=next(iter(colour.values())))
            if "truth" in data and variable in data["state"]:
                extent.append(data["truth"].sel(state=variable).to_numpy())
                (entries["truth"],) = ax.plot(t, extent[-1], color=INK, linewidth=0.7, linestyle="--")
            for component in np.flatnonzero(observes == variable).tolist():
                extent.append(data["y"].isel(obs=component).to_numpy())
                (entries["observations"],) = ax.plot(t, extent[-1], ".", color=INK, markersize=2.5)
            ax.set_ylabel(plain(f"{name}\n{variable}" if column == 0 else variable))
        # A filter that runs away must not flatten the rest.
        values = np.concatenate([np.zeros(0), *extent])
        if (values := values[np.isfinite(values)]).size and np.ptp(values) > 0:
            for ax in axes[int(apart) :, column]:
                ax.set_ylim(values.min() - 0.1 * np.ptp(values), values.max() + 0.1 * np.ptp(values))
        axes[-1, column].set_xlabel(time_label(comparison))
    for component, ax in enumerate(axes[0] if apart else ()):
        if component < data.sizes["obs"]:
            (entries["observations"],) = ax.plot(
                t, data["y"].isel(obs=component), ".", color=INK, markersize=2.5
            )
            ax.set_ylabel(plain(f"observed\n{data['obs'].to_numpy()[component]}"))
        else:
            ax.remove()
    legend(figure, entries)
    return figure


def _series(estimate: xr.Dataset, variable: str, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chosen = estimate[["mean", "variance"]].sel(state=variable).reindex(time=times)
    return chosen["mean"].to_numpy().clip(-1e100, 1e100), np.sqrt(abs(chosen["variance"].to_numpy())).clip(
        0, 1e100
    )


def densities(comparison: Results, variables: Sequence[str] | None = None) -> Figure:
    reference, data, colour = comparison.group("reference"), comparison.group("data"), colours(comparison)
    names = shown_variables(comparison.variables, variables, 4)
    times = comparison.times.to_numpy()
    times = np.intersect1d(times, reference["snapshot"]) if "draws" in reference else times
    distance = comparison.group("scores")["kl_marginal"].sel(time=times).min("method").to_numpy()
    shown = dict.fromkeys([times[-1], times[np.argmax(np.nan_to_num(distance))]])
    figure, axes = panels(len(shown), len(names), 1.9)
    entries: dict[str, Any] = {}
    for row, time in zip(axes, shown, strict=True):
        for ax, variable in zip(row, names, strict=True):
            x, height = _marginal(reference, time, variable, None)
            entries["posterior"] = ax.fill_between(x, height, color=POSTERIOR, alpha=0.4, linewidth=0)
            for name, estimate in comparison.estimates.items():
                (entries[name],) = ax.plot(*_marginal(estimate, time, variable, x), color=colour[name])
            if "truth" in data and variable in data["state"]:
                value = float(data["truth"].sel(time=time, state=variable))
                entries["truth"] = ax.axvline(value, color=INK, linewidth=0.7, linestyle="--")
            _frame(ax, x, height)
            ax.set_xlabel(plain(variable))
        row[0].set_ylabel(_density_label(time))
    legend(figure, entries)
    return figure


def histograms(comparison: Results, variables: Sequence[str] | None = None) -> Figure:
    draws, data, colour = comparison.group("posterior")["x"], comparison.group("data"), colours(comparison)
    known = np.array(comparison.variables)[comparison.group("scores")["resolved"]].tolist()
    ends = np.unique(draws["time"].to_numpy()[[0, -1]])
    last = draws.sel(time=ends[-1], state=known).to_numpy().reshape(-1, len(known))
    with np.errstate(all="ignore"):
        skewness = np.nan_to_num(abs((((last - last.mean(axis=0)) / last.std(axis=0)) ** 3).mean(axis=0)))
    chosen = dict.fromkeys([known[0], known[skewness.argmax()], known[len(known) // 2]])
    names = shown_variables(comparison.variables, variables or list(chosen), 3)
    figure, axes = panels(len(ends), len(names), 1.9)
    entries: dict[str, Any] = {}
    for row, time in zip(axes, ends, strict=True):
        for ax, variable in zip(row, names, strict=True):
            values = draws.sel(time=time, state=variable).to_numpy().ravel()
            ax.set_xlabel(plain(variable))
            if not is_continuous(values):
                continue
            height, edges = np.histogram(values, 40, density=True)
            entries["posterior"] = ax.stairs(height, edges, fill=True, color=POSTERIOR, alpha=0.4)
            x = edges.mean() + 0.8 * np.ptp(edges) * np.linspace(-1, 1, 300)
            for name, estimate in comparison.estimates.items():
                if time == ends[-1] or "is_smoothed" in estimate:
                    (entries[name],) = ax.plot(*_marginal(estimate, time, variable, x), color=colour[name])
            if "truth" in data and variable in data["state"]:
                value = float(data["truth"].sel(time=time, state=variable))
                entries["truth"] = ax.axvline(value, color=INK, linewidth=0.7, linestyle="--")
            _frame(ax, x, 0.6 * height)
        row[0].set_ylabel(_density_label(time))
    if entries:
        legend(figure, {name: entries[name] for name in ("posterior", *colour, "truth") if name in entries})
    return figure


def _marginal(
    source: xr.Dataset, time: Any, variable: str, x: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = (float(source[part].sel(time=time, state=variable)) for part in ("mean", "variance"))
    if "draws" in source and is_continuous(
        draws := source["draws"].sel(snapshot=time, variable=variable).to_numpy()
    ):
        (grid,), (mass,) = Density.of(draws[None]).with_moments(mean, variance)
        return grid, mass / (grid[1] - grid[0])
    x = mean + np.sqrt(abs(variance)) * np.linspace(-4.5, 4.5, 300) if x is None else x
    return x, np.exp(gaussian_log_density(x, mean, variance)) if variance > 0 else np.full_like(x, np.nan)


def _density_label(time: Any) -> str:
    return (
        f"density, {moment(time)}" if isinstance(time, np.datetime64) else f"density at time {moment(time)}"
    )


def _frame(ax: Axes, x: np.ndarray, height: np.ndarray) -> None:
    if np.isfinite(height).all() and x[-1] > x[0]:
        ax.set(xlim=(x[0], x[-1]), ylim=(0, min(ax.get_ylim()[1], 2.5 * height.max())))
    ax.locator_params(nbins=4)
