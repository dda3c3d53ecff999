"""Figures of a spatial model: its fields, and its spectra."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...runtime.errors import InputError, unknown_name
from ..results import Results
from .spectra import frame_spectrum, shells
from .style import INK, POSTERIOR, colours, label_edges, legend, panel_for_each, panels, plain

_KNOWN: dict[str, dict] = {
    "truth": {"color": INK, "linestyle": "--", "linewidth": 0.9, "zorder": 3},
    "posterior mean": {"color": POSTERIOR, "linewidth": 5, "alpha": 0.5},
}


def fields(comparison: Results, field: str | None = None) -> Figure:
    methods, stored = comparison.group("fields/methods"), comparison.results["fields"].children
    field = field or str(next(iter(methods.data_vars)))
    if field not in methods:
        raise InputError(unknown_name("field", field, methods.data_vars))
    titles = {"truth": "truth", "posterior": "posterior mean"}
    whole = [
        (title, comparison.group(f"fields/{name}")[field]) for name, title in titles.items() if name in stored
    ]
    rest = [(name, methods[field].isel({"method": index})) for index, name in enumerate(comparison.estimates)]
    if methods[field].ndim == 2:
        return _profiles(comparison, field, dict(whole), dict(rest))
    if whole:
        rest = [(f"{name}\n− {whole[-1][0]}", values - whole[-1][1]) for name, values in rest]
    figure, axes = panel_for_each(len(whole) + len(rest), 2.25, sharex=True, sharey=True)
    for index, (ax, (title, values)) in enumerate(zip(axes, [*whole, *rest], strict=True)):
        scale = [values] if index >= len(whole) else [values for _, values in whole]
        limit = max(float(abs(part).fillna(0).max()) for part in scale) or 1.0
        y, x = values.dims
        colours = "RdBu_r" if index < len(whole) or not whole else "PuOr_r"
        image = ax.pcolormesh(
            values[x], values[y], values, cmap=colours, vmin=-limit, vmax=limit, rasterized=True
        )
        figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1))).ax.tick_params(labelsize=7.5)
        ax.set(title=plain(title), aspect="equal", xlabel=plain(x), ylabel=plain(y))
        ax.locator_params(nbins=3)
    label_edges(axes)
    figure.suptitle(plain(field), fontsize=10)
    return figure


def _profiles(comparison: Results, field: str, whole: dict, rest: dict) -> Figure:
    figure, axes = panel_for_each(len(rest), 1.9, most=3, sharex=True, sharey=True)
    entries: dict[str, Any] = {}
    for ax, (name, values) in zip(axes, rest.items(), strict=True):
        (axis,) = values.dims
        for title, known in whole.items():
            (entries[title],) = ax.plot(known[axis], known, **_KNOWN[title])
        ax.plot(values[axis], values, color=colours(comparison)[name])
        ax.set(title=plain(name), xlabel=plain(axis), ylabel=plain(field))
    label_edges(axes)
    if entries:
        legend(figure, entries)
    return figure


def _shells_at_the_end(comparison: Results, values: xr.DataArray, *, mean: bool = False) -> xr.DataArray:
    last = values.sel(time=comparison.times[-1]).reindex_like(comparison.group("spectral"))
    return shells(comparison, last, mean=mean)


def variance_spectrum(comparison: Results) -> Figure:
    posterior, colour = (
        _shells_at_the_end(comparison, comparison.group("reference")["variance"], mean=True),
        colours(comparison),
    )
    figure, ((left, right),) = panels(1, 2, 2.9, sharex=True)
    k, band = posterior["wavenumber"], {"color": POSTERIOR, "linewidth": 5, "alpha": 0.5}
    entries: dict[str, Any] = {"posterior": left.plot(k, posterior, **band)[0]}
    right.axhline(1, **band)
    for name, estimate in comparison.estimates.items():
        variance = _shells_at_the_end(comparison, estimate["variance"], mean=True)
        (entries[name],) = left.plot(k, variance, color=colour[name])
        right.plot(k, variance / posterior, color=colour[name])
    frame_spectrum(left, "variance")
    frame_spectrum(right, "variance / the posterior's")
    legend(figure, entries)
    return figure


def energy_spectrum(comparison: Results) -> Figure:
    data, colour = comparison.group("data"), colours(comparison)
    known = {"truth": data["truth"]} if "truth" in data else {}
    if "reference" in comparison.results.children:
        known["posterior mean"] = comparison.group("reference")["mean"]
    figure, (axes,) = panels(1, 1 + bool(known), 2.9, sharex=True)
    entries: dict[str, Any] = {}

    def line(ax: Any, values: xr.DataArray, **style: Any) -> Any:
        energy = _shells_at_the_end(comparison, values.clip(-1e100, 1e100) ** 2 / 2)
        return ax.plot(energy["wavenumber"], energy, **style)[0]

    for title, values in known.items():
        entries[title] = line(axes[0], values, **_KNOWN[title])
    for name, estimate in comparison.estimates.items():
        entries[name] = line(axes[0], estimate["mean"], color=colour[name])
        if known:
            line(axes[1], estimate["mean"] - list(known.values())[-1], color=colour[name])
    frame_spectrum(axes[0], "energy")
    if known:
        frame_spectrum(axes[1], f"energy of (filter − {list(known)[-1]})")
        # An exact filter's error is rounding, and would flatten the rest.
        errors, high = [np.asarray(own.get_ydata(), float) for own in axes[1].lines], axes[1].dataLim.ymax
        if lows := [np.nanmin(own) for own in errors if (own > 1e-20 * high).any()]:
            axes[1].set_ylim(min(lows) / 3, 3 * high)
    legend(figure, entries)
    return figure
