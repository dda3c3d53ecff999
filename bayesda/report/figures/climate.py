"""Figures of a turbulent model with several fields: maps, errors by scale, fluxes, and its climate."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D

from ...runtime.errors import InputError, unknown_name
from ...scoring.fields import by_field, field_estimates
from ..results import Results
from .flow import Scene
from .sheet import Sheet
from .spectra import frame_spectrum, shells
from .style import INK, POSTERIOR, WIDTH, blank, curve, plain, remark, time_label

_CLIMATE = {"color": POSTERIOR, "linewidth": 4, "alpha": 0.5}


def has_layers(results: Results) -> bool:
    if "fields" not in results.results.children:
        return False
    fields = results.group("fields/methods").data_vars.values()
    return len(fields) > 1 and all(field.ndim == 3 for field in fields)


def layers(sheet: Sheet) -> None:
    methods = sheet.group("fields/methods")
    maps = [(sheet.label(name), methods.sel({"method": name})) for name in methods["method"].to_numpy()]
    if "truth" in sheet.results["fields"].children:
        maps.insert(0, ("truth", sheet.group("fields/truth")))
    axes = sheet.panels(len(methods), len(maps), min(7.6 / len(maps), WIDTH / 3), sharex=True, sharey=True)
    scene = Scene(sheet) if "flow" in sheet.results.children else None
    for row, field in zip(axes, methods, strict=True):
        limit = float(abs(maps[0][1][field]).fillna(0).max()) or 1.0
        for ax, (title, fields) in zip(row, maps, strict=True):
            y, x = (values := fields[field]).dims
            image = ax.pcolormesh(
                values[x], values[y], values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
            )
            if not values.fillna(0).any():
                remark(ax, "no estimate")
            if scene is not None and ax in axes[0]:
                end = scene.data.get_index("time").get_loc(sheet.times[-1])
                ax.plot(*scene.positions[end].T, ".", color=INK, markersize=2)
            ax.set(title=title if ax in axes[0] else "", aspect="equal", xlabel=plain(x), ylabel=plain(y))
            ax.locator_params(nbins=3)
            ax.label_outer()
        sheet.colour_bar(image, label=plain(field))


def _spectrum(sheet: Sheet, names: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    totals = shells(sheet, xr.DataArray(values, {"state": names}))
    return totals["wavenumber"].to_numpy(), totals.to_numpy()


def _spectral_axes(ax: Any, climate: np.ndarray, label: str) -> None:
    frame_spectrum(ax, label)
    if np.isfinite(climate).any():
        ax.set_ylim(1e-5 * np.nanmax(climate), 3 * np.nanmax(climate))


def error_spectrum(sheet: Sheet, field: str | None = None) -> None:
    climate = sheet.group("climate")
    fields, truth = by_field(climate), sheet.group("data")["truth"].sel(time=sheet.times)
    if field is not None:
        if field not in list(fields):
            raise InputError(unknown_name("field", field, fields))
        fields = {field: fields[field]}
    (row,) = sheet.panels(1, len(fields), 3.0, "a `field`")
    axes = dict(zip(fields, row, strict=True))
    entries: dict[str, Any] = {}
    for name, names in fields.items():
        k, variance = _spectrum(sheet, names, climate["variance"].sel(state=names).to_numpy())
        (entries["climate"],) = axes[name].plot(k, variance, **_CLIMATE)
        _spectral_axes(axes[name], variance, f"mean square of {plain(name)}")
    for own in field_estimates(truth, sheet.estimates, climate):
        if own.field not in axes:
            continue
        with np.errstate(over="ignore"):
            squares, spread = ((own.mean - own.truth) ** 2).mean(axis=0), own.variance.mean(axis=0)
        sheet.line(axes[own.field], own.method, *_spectrum(sheet, own.names, squares))
        dashed = {"color": sheet.colour(own.method), "linestyle": "--"}
        curve(axes[own.field], *_spectrum(sheet, own.names[own.kept], spread), **dashed)
        entries["a filter's own variance"] = Line2D([], [], color="grey", linestyle="--")
    sheet.legend(entries)


def quantity(sheet: Sheet, quantity: str | None = None) -> None:
    having = {name: own for name, own in sheet.estimates.items() if "quantity" in own.coords}
    every = (own["quantity"].to_numpy() for own in sheet.whole.estimates.values() if "quantity" in own.coords)
    known = list(dict.fromkeys(str(name) for names in every for name in names))
    if (quantity := known[0] if quantity is None else quantity) not in known:
        raise InputError(unknown_name("quantity", quantity, known))
    having, times = (
        {name: own for name, own in having.items() if quantity in own["quantity"]},
        sheet.times,
    )
    truth = sheet.group("quantities")["truth"] if "quantities" in sheet.results.children else None
    axes = sheet.panels(len(having), 1, 1.4, "one of `methods`", sharex=True, sharey=True)
    entries: dict[str, Any] = {}
    for (ax,), (name, estimate) in zip(axes, having.items(), strict=True):
        own = estimate[["quantity_mean", "quantity_variance", "quantity_at_mean"]].sel(
            time=times, quantity=quantity
        )
        mean, variance, at_mean = (
            np.where(abs(part) < 1e100, part, np.nan) for part in own.data_vars.values()
        )
        colour, width = sheet.colour(name), 2 * np.sqrt(abs(variance))
        if truth is not None and quantity in truth["quantity"]:
            (entries["truth"],) = ax.plot(
                times, truth.sel(time=times, quantity=quantity), color=INK, linewidth=0.8
            )
        ax.fill_between(times, mean - width, mean + width, color=colour, alpha=0.25, linewidth=0)
        ax.plot(times, mean, color=colour, linewidth=0.9)
        ax.plot(times, at_mean, color=colour, linestyle=":", linewidth=0.9)
        ax.set(title=sheet.label(name), ylabel=plain(quantity))
    axes[-1, 0].set_xlabel(time_label(sheet))
    entries["expectation"] = Line2D([], [], color="grey")
    entries["at the mean"] = Line2D([], [], color="grey", linestyle=":")
    sheet.legend(entries)


def climate(sheet: Sheet) -> None:
    group = sheet.group("climate")
    sheet.fills_users_axes(1 + 2 * group.sizes["mode"])
    sheet.figure = blank(6.6)
    top, rest = sheet.figure.subfigures(2, 1, squeeze=False, height_ratios=(1, 1.8)).flat
    ax = top.subplots()
    for marker, (field, names) in zip(itertools.cycle("^os"), reversed(by_field(group).items())):
        k, variance = _spectrum(sheet, names, group["variance"].sel(state=names).to_numpy())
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
