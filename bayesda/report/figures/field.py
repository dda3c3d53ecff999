"""Figures of a spatial model: its fields, and its spectra."""

from typing import Any

import numpy as np
import xarray as xr

from ...runtime.errors import InputError, unknown_name
from .sheet import Sheet
from .spectra import frame_spectrum, shells
from .style import INK, POSTERIOR, label_edges, plain, remark

_KNOWN: dict[str, dict] = {
    "truth": {"color": INK, "linestyle": "--", "linewidth": 0.9, "zorder": 3},
    "posterior mean": {"color": POSTERIOR, "linewidth": 5, "alpha": 0.5},
}


def fields(sheet: Sheet, field: str | None = None) -> None:
    methods, stored = sheet.group("fields/methods"), sheet.results["fields"].children
    field = field or str(next(iter(methods.data_vars)))
    if field not in methods:
        raise InputError(unknown_name("field", field, methods.data_vars))
    titles = {"truth": "truth", "posterior": "posterior mean"}
    whole = [
        (title, sheet.group(f"fields/{name}")[field]) for name, title in titles.items() if name in stored
    ]
    rest = [(name, methods[field].sel({"method": name})) for name in methods["method"].to_numpy()]
    if methods[field].ndim == 2:
        return _profiles(sheet, field, dict(whole), dict(rest))
    rest = [(sheet.label(name), values) for name, values in rest]
    if whole:
        rest = [(f"{name}\n− {whole[-1][0]}", values - whole[-1][1]) for name, values in rest]
    axes = sheet.panel_for_each(
        len(whole) + len(rest), 2.25, "" if whole else "one of `methods`", sharex=True, sharey=True
    )
    for index, (ax, (title, values)) in enumerate(zip(axes, [*whole, *rest], strict=True)):
        scale = [values] if index >= len(whole) else [values for _, values in whole]
        limit = max(float(abs(part).fillna(0).max()) for part in scale) or 1.0
        y, x = values.dims
        colours = "RdBu_r" if index < len(whole) or not whole else "PuOr_r"
        image = ax.pcolormesh(
            values[x], values[y], values, cmap=colours, vmin=-limit, vmax=limit, rasterized=True
        )
        if values.isnull().all():
            remark(ax, "no estimate")
        else:
            sheet.colour_bar(image).ax.tick_params(labelsize="small")
        ax.set(title=title, aspect="equal", xlabel=plain(x), ylabel=plain(y))
        ax.locator_params(nbins=3)
    label_edges(axes)
    sheet.title(plain(field))


def _profiles(sheet: Sheet, field: str, whole: dict, rest: dict) -> None:
    axes = sheet.panel_for_each(len(rest), 1.9, "one of `methods`", most=3, sharex=True, sharey=True)
    entries: dict[str, Any] = {}
    for ax, (name, values) in zip(axes, rest.items(), strict=True):
        (axis,) = values.dims
        for title, known in whole.items():
            (entries[title],) = ax.plot(known[axis], known, **_KNOWN[title])
        ax.plot(values[axis], values, **sheet.styles[name])
        if values.isnull().all():
            remark(ax, "no estimate")
        ax.set(title=sheet.label(name), xlabel=plain(axis), ylabel=plain(field))
    label_edges(axes)
    sheet.legend(entries)


def _shells_at_the_end(sheet: Sheet, values: xr.DataArray, *, mean: bool = False) -> xr.DataArray:
    last = values.sel(time=sheet.times[-1]).reindex_like(sheet.group("spectral"))
    return shells(sheet, last, mean=mean)


def variance_spectrum(sheet: Sheet) -> None:
    posterior = _shells_at_the_end(sheet, sheet.group("reference")["variance"], mean=True)
    ((left, right),) = sheet.panels(1, 2, 2.9, sharex=True)
    k, band = posterior["wavenumber"], {"color": POSTERIOR, "linewidth": 5, "alpha": 0.5}
    entries: dict[str, Any] = {"posterior": left.plot(k, posterior, **band)[0]}
    right.axhline(1, **band)
    for name, estimate in sheet.estimates.items():
        variance = _shells_at_the_end(sheet, estimate["variance"], mean=True)
        sheet.line(left, name, k, variance)
        sheet.line(right, name, k, variance / posterior)
    frame_spectrum(left, "variance")
    frame_spectrum(right, "variance / the posterior's")
    sheet.legend(entries)


def energy_spectrum(sheet: Sheet) -> None:
    data = sheet.group("data")
    known = {"truth": data["truth"]} if "truth" in data else {}
    if "reference" in sheet.results.children:
        known["posterior mean"] = sheet.group("reference")["mean"]
    (axes,) = sheet.panels(1, 1 + bool(known), 2.9, sharex=True)
    entries: dict[str, Any] = {}

    def spectrum(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        energy = _shells_at_the_end(sheet, values.clip(-1e100, 1e100) ** 2 / 2)
        return energy["wavenumber"], energy

    for title, values in known.items():
        (entries[title],) = axes[0].plot(*spectrum(values), **_KNOWN[title])
    for name, estimate in sheet.estimates.items():
        sheet.line(axes[0], name, *spectrum(estimate["mean"]))
        if known:
            sheet.line(axes[1], name, *spectrum(estimate["mean"] - list(known.values())[-1]))
    frame_spectrum(axes[0], "energy")
    if known:
        frame_spectrum(axes[1], f"energy of (filter − {list(known)[-1]})")
        # An exact filter's error is rounding, and would flatten the rest.
        errors, high = [np.asarray(own.get_ydata(), float) for own in axes[1].lines], axes[1].dataLim.ymax
        if lows := [np.nanmin(own) for own in errors if (own > 1e-20 * high).any()]:
            axes[1].set_ylim(min(lows) / 3, 3 * high)
    sheet.legend(entries)
