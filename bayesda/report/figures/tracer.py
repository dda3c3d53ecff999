"""Figures of tracers and modes over time: clustering, power spectra, and the hold-out test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr

from ...model.data import model_times
from ..results import Results
from ..verdict import moment
from .flow import Scene
from .sheet import Sheet
from .style import COLOURS, INK, POSTERIOR, plain, shown_variables, time_label

_CLUSTER_TIMES, _UNIFORM_CLOUDS, _SHOWN_TRACERS = 400, 200, 8


def can_cluster(results: Results) -> bool:
    """Only tracers that fill a periodic box can be compared with a uniform cloud."""
    y = results.group("data")["y"]
    return "units" not in y.attrs and y.sizes["obs"] > 2 and y.sizes["time"] > 1


def clustering(sheet: Sheet) -> None:
    scene = Scene(sheet)

    def spacing(points: np.ndarray) -> float:
        points = points[np.isfinite(points).all(axis=1)] % scene.domain % scene.domain
        return (
            scipy.spatial.KDTree(points, boxsize=scene.domain).query(points, 2)[0][:, 1].mean()
            if len(points) > 1
            else np.nan
        )

    count, rng = scene.data.sizes["time"], np.random.default_rng(0)
    chosen = np.unique(np.linspace(0, count - 1, _CLUSTER_TIMES).round().astype(int))
    uniform = [spacing(rng.random(scene.positions.shape[1:]) * scene.domain) for _ in range(_UNIFORM_CLOUDS)]
    (axes,) = sheet.panels(1, 3, 2.2, width_ratios=[1, 1, 2])
    times = scene.data["time"].to_numpy()
    for ax, index in zip(axes, (0, -1), strict=False):
        ax.plot(
            *scene.positions[index].T,
            "o",
            color="#b2182b",
            markersize=4 if scene.positions.shape[1] < 50 else 1.5,
        )
        scene.frame(ax)
        ax.set_title(f"{time_label(sheet)} {moment(times[index])}")
    band = axes[2].axhspan(*np.quantile(uniform, [0.05, 0.95]), color=POSTERIOR, alpha=0.3, linewidth=0)
    (line,) = axes[2].plot(
        times[chosen], [spacing(scene.positions[index]) for index in chosen], color="#b2182b"
    )
    axes[2].set(xlabel=time_label(sheet), ylabel="nearest-neighbour distance", ylim=(0, None))
    sheet.legend({"tracers": line, "90% of uniform clouds": band})


def has_spectra(results: Results) -> bool:
    data = results.group("data")
    gaps = np.diff(model_times(data))
    return (
        "truth" in data and len(results.times) >= 64 and bool(np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))
    )


def power_spectra(sheet: Sheet, variables: Sequence[str] | None = None) -> None:
    data = sheet.group("data")
    known, scored = data["state"].to_numpy().tolist(), sheet.variables
    others = [name for name in known if name not in scored and not name.endswith("_im")]
    usual = [*scored[:1], *(others or scored[1:])[:2]]
    names = shown_variables(known, usual if variables is None else variables, 3)
    gap, span = np.diff(model_times(data))[0], slice(*sheet.times[[0, -1]])
    (axes,) = sheet.panels(1, len(names), 2.6, "one of `variables`", sharex=True)
    entries: dict[str, Any] = {}

    def spectrum(series: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
        """Empty unless the values are evenly spaced over the span, as at every time or every tenth."""
        values = series.sel(time=span).to_numpy().clip(-1e100, 1e100)
        given = np.flatnonzero(np.isfinite(values))
        if len(given) < 12 or np.ptp(np.diff(given)) or np.ptp(given) < len(values) - 1:
            return np.zeros(0), np.zeros(0)
        rate = 1 / (gap * (given[1] - given[0]))
        frequency, power = scipy.signal.welch(values[given], rate, nperseg=len(given) // 3)
        return 2 * np.pi * frequency[1:200], power[1:200] / (2 * np.pi)

    for ax, variable in zip(axes, names, strict=True):
        (entries["truth"],) = ax.plot(*spectrum(data["truth"].sel(state=variable)), color=INK, linewidth=1.6)
        for name, estimate in sheet.estimates.items():
            if variable in estimate["state"]:
                sheet.line(ax, name, *spectrum(estimate["mean"].sel(state=variable)), linewidth=0.8)
        ax.set(title=plain(variable), xlabel="angular frequency", xscale="log")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        if (np.nan_to_num(np.concatenate([np.asarray(line.get_ydata()) for line in ax.lines])) > 0).any():
            ax.set_yscale("log")
    axes[0].set_ylabel("power")
    sheet.legend(entries)


def hold_out(sheet: Sheet) -> None:
    result = sheet.group("hold_out").isel(tracer=slice(_SHOWN_TRACERS))
    unit = ", m/s" if sheet.group("data")["y"].attrs.get("units") == "m" else ""
    axes = sheet.panels(result.sizes["tracer"], 2, 1.1, sharex=True, sharey=True)
    t, entries = result["time"].to_numpy(), {}
    for (tracer, component), ax in np.ndenumerate(axes):
        own = result.isel(tracer=tracer, component=component)
        (mean, _, others), margin = own["predicted"].to_numpy(), 1.96 * np.sqrt(own["variance"][0].to_numpy())
        entries["95% band"] = ax.fill_between(
            t, mean - margin, mean + margin, color=COLOURS[0], alpha=0.25, linewidth=0
        )
        (entries["mean of the others"],) = ax.plot(t, others, color=POSTERIOR, linewidth=0.8)
        (entries["flow"],) = ax.plot(t, mean, color=COLOURS[0])
        (entries["measured"],) = ax.plot(t, own["observed"], ".", color=INK, markersize=2)
        ax.set(
            ylabel=plain(own["tracer"].item()) * (component == 0),
            title=f"{own['component'].item()}{unit}" * (tracer == 0),
        )
    for ax in axes[-1]:
        ax.set_xlabel(time_label(sheet))
    sheet.legend(dict(reversed(entries.items())))
