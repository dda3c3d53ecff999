"""Figures of a turbulent model with several fields: maps, errors by scale, fluxes, and its climate."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...runtime.errors import InputError, unknown_name
from ...scoring.fields import by_field, field_estimates
from ..results import Results
from .flow import Scene
from .spectra import frame_spectrum, shells
from .style import INK, POSTERIOR, WIDTH, colours, legend, panels, plain, time_label

_CLIMATE = {"color": POSTERIOR, "linewidth": 4, "alpha": 0.5}


def has_layers(comparison: Results) -> bool:
    if "fields" not in comparison.results.children:
        return False
    fields = comparison.group("fields/methods").data_vars.values()
    return len(fields) > 1 and all(field.ndim == 3 for field in fields)


def layers(comparison: Results) -> Figure:
    methods = comparison.group("fields/methods")
    maps = [(name, methods.isel(method=index)) for index, name in enumerate(comparison.estimates)]
    if "truth" in comparison.results["fields"].children:
        maps.insert(0, ("truth", comparison.group("fields/truth")))
    figure, axes = panels(len(methods), len(maps), min(7.6 / len(maps), WIDTH / 3), sharex=True, sharey=True)
    scene = Scene(comparison) if "flow" in comparison.results.children else None
    for row, field in zip(axes, methods, strict=True):
        limit = float(abs(maps[0][1][field]).fillna(0).max()) or 1.0
        for ax, (name, fields) in zip(row, maps, strict=True):
            y, x = (values := fields[field]).dims
            image = ax.pcolormesh(
                values[x], values[y], values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
            )
            if not values.fillna(0).any():
                ax.text(0.5, 0.5, "no estimate", ha="center", transform=ax.transAxes, fontsize=8)
            if scene is not None and ax in axes[0]:
                end = scene.data.get_index("time").get_loc(comparison.times[-1])
                ax.plot(*scene.positions[end].T, ".", color=INK, markersize=2)
            ax.set(
                title=plain(name) if ax in axes[0] else "", aspect="equal", xlabel=plain(x), ylabel=plain(y)
            )
            ax.locator_params(nbins=3)
            ax.label_outer()
        figure.colorbar(image, cax=row[-1].inset_axes((1.06, 0, 0.06, 1)), label=plain(field))
    return figure


def _spectrum(comparison: Results, names: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    totals = shells(comparison, xr.DataArray(values, {"state": names}))
    return totals["wavenumber"].to_numpy(), totals.to_numpy()


def _spectral_axes(ax: Any, climate: np.ndarray, label: str) -> None:
    frame_spectrum(ax, label)
    if np.isfinite(climate).any():
        ax.set_ylim(1e-5 * np.nanmax(climate), 3 * np.nanmax(climate))


def error_spectrum(comparison: Results) -> Figure:
    climate, colour = comparison.group("climate"), colours(comparison)
    fields, truth = by_field(climate), comparison.group("data")["truth"].sel(time=comparison.times)
    figure, (row,) = panels(1, len(fields), 3.0)
    axes, entries = dict(zip(fields, row, strict=True)), {}
    for field, names in fields.items():
        k, variance = _spectrum(comparison, names, climate["variance"].sel(state=names).to_numpy())
        (entries["climate"],) = axes[field].plot(k, variance, **_CLIMATE)
        _spectral_axes(axes[field], variance, f"mean square of {plain(field)}")
    for own in field_estimates(truth, comparison.estimates, climate):
        ax, style = axes[own.field], {"color": colour[own.method]}
        with np.errstate(over="ignore"):
            squares = ((own.mean - own.truth) ** 2).mean(axis=0)
        (entries[own.method],) = ax.plot(*_spectrum(comparison, own.names, squares), **style)
        ax.plot(
            *_spectrum(comparison, own.names[own.kept], own.variance.mean(axis=0)), linestyle="--", **style
        )
    legend(figure, entries)
    return figure


def quantity(comparison: Results, quantity: str | None = None) -> Figure:
    having = {name: own for name, own in comparison.estimates.items() if "quantity" in own.coords}
    known = list(dict.fromkeys(str(name) for own in having.values() for name in own["quantity"].to_numpy()))
    if (quantity := known[0] if quantity is None else quantity) not in known:
        raise InputError(unknown_name("quantity", quantity, known))
    having, times = (
        {name: own for name, own in having.items() if quantity in own["quantity"]},
        comparison.times,
    )
    truth = comparison.group("quantities")["truth"] if "quantities" in comparison.results.children else None
    figure, axes = panels(len(having), 1, 1.4, sharex=True, sharey=True)
    entries: dict[str, Any] = {}
    for (ax,), (name, estimate) in zip(axes, having.items(), strict=True):
        own = estimate[["quantity_mean", "quantity_variance", "quantity_at_mean"]].sel(
            time=times, quantity=quantity
        )
        mean, variance, at_mean = (
            np.where(abs(part) < 1e100, part, np.nan) for part in own.data_vars.values()
        )
        colour, width = colours(comparison)[name], 2 * np.sqrt(abs(variance))
        if truth is not None and quantity in truth["quantity"]:
            (entries["truth"],) = ax.plot(
                times, truth.sel(time=times, quantity=quantity), color=INK, linewidth=0.8
            )
        ax.fill_between(times, mean - width, mean + width, color=colour, alpha=0.25, linewidth=0)
        ax.plot(times, mean, color=colour, linewidth=0.9)
        ax.plot(times, at_mean, color=colour, linestyle=":", linewidth=0.9)
        ax.set(title=plain(name), ylabel=plain(quantity))
    axes[-1, 0].set_xlabel(time_label(comparison))
    entries["expectation"] = Line2D([], [], color="grey")
    entries["at the mean"] = Line2D([], [], color="grey", linestyle=":")
    legend(figure, entries)
    return figure


def climate(comparison: Results) -> Figure:
    group = comparison.group("climate")
    figure = Figure(figsize=(WIDTH, 6.6), layout="constrained")
    top, rest = figure.subfigures(2, 1, squeeze=False, height_ratios=(1, 1.8)).flat
    ax = top.subplots()
    for marker, (field, names) in zip(itertools.cycle("^os"), reversed(by_field(group).items())):
        k, variance = _spectrum(comparison, names, group["variance"].sel(state=names).to_numpy())
        ax.plot(
            k, variance, f"{marker}-", color=INK, markersize=4, markerfacecolor="white", label=plain(field)
        )
    _spectral_axes(ax, variance, "variance in each shell")
    ax.legend(reverse=True)
    values, axes = (
        group["value"].to_numpy(),
        rest.subplots(2, group.sizes["mode"], sharey="row", squeeze=False),
    )
    for (upper, lower), mode in zip(axes.T, group["mode"].to_numpy(), strict=True):
        own = group.sel(mode=mode)
        upper.plot(values, np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi), label="fit", **_CLIMATE)
        upper.plot(values, own["density"].where(own["density"] > 0), ".", color=INK, label="run")
        upper.set(title=plain(mode), yscale="log", ylim=(3e-4, 1), xlabel="deviations")
        end = 2 * np.flatnonzero(abs(own["fitted_correlation"]) > 0.1).max() + 5
        lower.plot(own["lag"][:end], own["fitted_correlation"][:end], **_CLIMATE)
        lower.plot(own["lag"][:end], own["correlation"][:end], color=INK)
        lower.set_xlabel("lag")
    axes[0, 0].set_ylabel("density")
    axes[1, 0].set_ylabel("correlation, real part")
    axes[0, 0].legend(loc="lower center")
    return figure
