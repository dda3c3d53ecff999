"""Maps of a flow with its tracers, still and moving."""

import numbers
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes

from ...model.flow import tracer_names
from ...runtime.errors import InputError
from ...runtime.files import write_file
from ..results import Results
from ..verdict import moment
from .sheet import Sheet
from .style import INK, SETTINGS, label_edges, nearest_time, plain, remark

_TAIL, _ANIMATED_TIMES, _FRAME_RATE = 200, 2000, 12


class Scene:
    """A stored flow and its tracers, with metres turned into kilometres for the maps."""

    def __init__(self, sheet: Sheet):
        self.sheet, self.flow, self.data = sheet, sheet.group("flow"), sheet.group("data")
        self.is_ocean = self.data["y"].attrs.get("units") == "m"
        scale = 1e3 if self.is_ocean else 1.0
        self.speed_unit = ", m/s" if self.is_ocean else ""
        self.x, self.y, self.domain = (
            np.asarray(part) / scale for part in (self.flow["x"], self.flow["y"], self.flow.attrs["domain"])
        )
        positions = self.data["y"].transpose("time", "obs").to_numpy().reshape(self.data.sizes["time"], -1, 2)
        self.positions = self.wrapped(positions / scale)

    def wrapped(self, positions: np.ndarray) -> np.ndarray:
        return positions - self.domain * np.round(positions / self.domain)

    def sources(self) -> list[tuple[str, xr.DataArray]]:
        """The title and the states of each map."""
        known = [("truth", self.data["truth"])] if "truth" in self.data else []
        if "reference" in self.sheet.results.children:
            known.append(("posterior mean", self.sheet.group("reference")["mean"]))
        return known + [(self.sheet.label(name), own["mean"]) for name, own in self.sheet.estimates.items()]

    def velocity(self, series: xr.DataArray, time: Any) -> np.ndarray:
        state = series.sel(time=time).reindex(state=self.flow["variable"].to_numpy()).to_numpy()
        with np.errstate(all="ignore"):
            field = self.flow["basis"].to_numpy() @ state + self.flow["background"].to_numpy()
        return np.moveaxis(np.where(abs(field) < 1e100, field, np.nan), -1, 0)

    def shade(self, ax: Axes, values: np.ndarray, **options: Any) -> Any:
        return ax.pcolormesh(self.x, self.y, values, shading="gouraud", vmin=0, rasterized=True, **options)

    def arrows(self, ax: Axes, field: np.ndarray, top: float) -> None:
        ax.quiver(
            self.x[1::2], self.y[1::2], *field[:, 1::2, 1::2], scale=18 * top, width=0.0035, color="#333333"
        )

    def tracers(self, ax: Axes, time: Any, *, named: bool = False) -> None:
        end = self.data.get_index("time").get_loc(time) + 1
        tail = self.positions[max(end - _TAIL, 0) : end].copy()
        last = tail[-1].copy()
        tail[:-1][(abs(np.diff(tail, axis=0)) > self.domain / 2).any(axis=-1)] = np.nan
        ax.plot(*np.moveaxis(tail[:, :50], -1, 0), color="#b2182b", linewidth=0.5)
        size = 5 if len(last) < 50 else 2.5
        ax.plot(*last.T, "o", color="#b2182b", markeredgecolor="white", markersize=size, mew=size / 8)
        if named and len(last) <= 12:
            self._name(ax, last)
        self.frame(ax)

    def _name(self, ax: Axes, places: np.ndarray) -> None:
        """Each label rises until it clears the tracers and the other labels. A line leads back."""
        names, line = tracer_names(self.data), 0.035 * self.domain.max()
        taken = list(places - np.array([0.9, 0.5]) * line)
        for index in (index for index in np.argsort(places[:, 1]) if np.isfinite(places[index]).all()):
            spot = places[index] + line / 3
            while any((abs(spot - other) < [1.8 * line, 0.9 * line]).all() for other in taken):
                spot[1] += line / 4
            taken.append(spot)
            ax.plot(*np.transpose([places[index], spot]), color=INK, linewidth=0.4, zorder=1.9)
            backing = {"color": "white", "alpha": 0.8, "pad": 0}
            ax.annotate(plain(names[index]), tuple(spot), fontsize=7, color=INK, bbox=backing)

    def frame(self, ax: Axes) -> None:
        x, y = ("km east", "km north") if self.is_ocean else ("x", "y")
        (width, height) = self.domain / 2
        ax.set(xlim=(-width, width), ylim=(-height, height), aspect="equal", xlabel=x, ylabel=y)
        ax.locator_params(nbins=4)

    def title(self, time: Any) -> str:
        attrs, text = (
            self.data.attrs,
            moment(time) if isinstance(time, np.datetime64) else f"time {moment(time)}",
        )
        if self.is_ocean and {"latitude", "longitude"} <= attrs.keys():
            lat, lon = attrs["latitude"], attrs["longitude"]
            text += f", centred on {abs(lat):.2f}°{'NS'[int(lat < 0)]} {abs(lon):.2f}°{'EW'[int(lon < 0)]}"
        return text + ("" if self.flow.attrs["is_whole"] else ", scored variables only")


def _top_speed(fields: list[np.ndarray]) -> float:
    return max(float(np.nan_to_num(np.hypot(*field)).max()) for field in fields) or 1.0


def _map_height(scene: Scene, width: float) -> float:
    return float(np.clip(width * scene.domain[1] / scene.domain[0], 1.2, 5.0)) + 0.3


def _maps(scene: Scene, count: int) -> list[Axes]:
    most = 3 if count < 7 else 4
    height = _map_height(scene, 7.2 / min(count, most)) + 0.25
    one = "one of `methods`" if count == len(scene.sheet.methods) else ""
    return scene.sheet.panel_for_each(count, height, one, most=most, sharex=True, sharey=True)


def streamlines(sheet: Sheet, time: Any = None) -> None:
    scene = Scene(sheet)
    time = nearest_time(sheet.times.to_numpy(), time)
    titles, states = zip(*scene.sources(), strict=True)
    fields = [scene.velocity(series, time) for series in states]
    axes, top = _maps(scene, len(fields)), _top_speed(fields[:2])
    for ax, title, field in zip(axes, titles, fields, strict=True):
        image = scene.shade(ax, np.hypot(*field), cmap="Blues", vmax=1.3 * top)
        if np.isfinite(field).all():
            ax.streamplot(
                scene.x,
                scene.y,
                field[0],
                field[1],
                density=0.7,
                color="#333333",
                linewidth=0.5,
                arrowsize=0.6,
            )
        else:
            remark(ax, "no estimate")
        scene.tracers(ax, time)
        ax.set_title(title)
    label_edges(axes)
    if len(axes) == 1:
        sheet.colour_bar(image, label=f"speed{scene.speed_unit}")
    else:
        sheet.figure.colorbar(image, ax=axes, label=f"speed{scene.speed_unit}", shrink=0.7, aspect=30)
    sheet.title(scene.title(time))


def has_covariance(results: Results) -> bool:
    reference = results.results.children.get("reference")
    return reference is not None and reference.sizes.get("state_row") == len(results.variables)


def velocity(sheet: Sheet, time: Any = None) -> None:
    scene, reference = Scene(sheet), sheet.group("reference")
    time, basis = nearest_time(sheet.times.to_numpy(), time), scene.flow["basis"].to_numpy()
    field = scene.velocity(reference["mean"], time)
    spread = np.sqrt(
        abs((basis @ reference["covariance"].sel(time=time).to_numpy() * basis).sum(axis=(2, 3)))
    )
    ((left, right),) = sheet.panels(1, 2, _map_height(scene, 4.2) + 0.4, sharex=True, sharey=True)
    top = _top_speed([field])
    images = {
        f"speed of the posterior mean{scene.speed_unit}": scene.shade(
            left, np.hypot(*field), cmap="Blues", vmax=1.3 * top
        ),
        f"uncertainty{scene.speed_unit}": scene.shade(right, spread, cmap="YlGn"),
    }
    scene.arrows(left, field, top)
    for ax, (label, image) in zip((left, right), images.items(), strict=True):
        sheet.figure.colorbar(image, label=label, location="bottom", shrink=0.8, aspect=30)
        scene.tracers(ax, time, named=ax is right)
        ax.label_outer()
    sheet.title(scene.title(time))


def animate(results: Results, path: Path, times: slice | None, frames: int, overwrite: bool) -> Path:
    sheet = Sheet(results)
    if "flow" not in sheet.results.children:
        raise InputError("Only a bayesda.Flow whose velocity is linear in its state can be animated.")
    if path.suffix.lower() != ".gif" or not isinstance(frames, numbers.Integral) or frames < 1:
        raise InputError(
            f"An animation needs a name that ends in .gif and a number of frames; got {path}, {frames!r}."
        )
    if not isinstance(times, slice | None):
        raise InputError(f"times must be a slice of time values, got {times!r}.")
    scene, scored = Scene(sheet), sheet.group("scores")["time"]
    span = (scored[-_ANIMATED_TIMES:] if times is None else scored.sel(time=times)).to_numpy()
    if not len(span):
        raise InputError(f"No scored time is in {times}.")
    shown = span[np.unique(np.linspace(0, len(span) - 1, frames).round().astype(int))]
    titles, states = zip(*scene.sources(), strict=True)
    films = [[scene.velocity(series, time) for time in shown] for series in states]
    top = _top_speed(films[0])

    def write(target: Path) -> None:
        axes, figure = _maps(scene, len(films)), sheet.figure
        writer = PillowWriter(fps=_FRAME_RATE)
        # Pillow takes the format from the name.
        with writer.saving(figure, named := target.with_name(f"{target.name}.gif"), dpi=80):
            for index, time in enumerate(shown):
                for ax, title, fields in zip(axes, titles, films, strict=True):
                    for artist in (*ax.collections, *ax.lines):
                        artist.remove()
                    scene.shade(ax, np.hypot(*fields[index]), cmap="Blues", vmax=1.3 * top)
                    scene.arrows(ax, fields[index], top)
                    scene.tracers(ax, time)
                    ax.set_title(title)
                label_edges(axes)
                sheet.title(scene.title(time))
                writer.grab_frame()
                figure.set_layout_engine("none")
        named.replace(target)

    with mpl.rc_context(SETTINGS):
        return write_file(path, write, overwrite=overwrite)
