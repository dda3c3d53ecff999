"""Maps of the parts of a state that lie on a plane or a sphere, or that have two dimensions."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...model.inputs.reading import labels_of
from ...model.state.layout import Layout
from ...runtime.errors import InputError, unknown_name
from ..results import Results, layout_of
from ..verdict import moment
from .sheet import Sheet
from .style import INK, nearest_time, plain, remark

_MOST_FIELDS = 4


def mapped_parts(results: Results) -> list[str]:
    """A model that makes its own fields has those drawn instead."""
    groups = results.results.children
    if "fields" in groups or not (results.estimates or "reference" in groups):
        return []
    layout = layout_of(results)
    return [
        part.name
        for part in layout.parts
        if (len(part.shape) > 1 and min(part.shape[-2:]) > 1) or len(layout.axes.get(part.name, ())) == 2
    ]


def maps(sheet: Sheet, field: str | None = None, time: Any = None) -> None:
    fields, data = mapped_parts(sheet), sheet.group("data")
    if field is not None and field not in fields:
        raise InputError(unknown_name("field", field, fields))
    fields, at = [field] if field else fields[:_MOST_FIELDS], nearest_time(sheet.times.to_numpy(), time)
    layout, sources = layout_of(sheet), dict[str, xr.Dataset]()
    if "truth" in data:
        sources["truth"] = data[["truth"]].rename(truth="mean")
    if "reference" in sheet.results.children:
        sources["posterior"] = sheet.group("reference")
    target = next(iter(sources), None)
    rows = [*sources.items(), *((sheet.label(name), own) for name, own in sheet.estimates.items())]
    axes = sheet.panels(len(fields) * len(rows), 2 + bool(target), 1.9)

    def part(source: xr.Dataset, moment: str, name: str) -> xr.DataArray:
        whole = layout.unpack(source[moment].sel(time=at).reindex(state=layout.names))[name] * 1.0
        return whole.isel(dict.fromkeys(whole.dims[:-2], 0))

    for name, block in zip(fields, np.split(axes, len(fields)), strict=True):
        means = [part(source, "mean", name) for _, source in rows]
        title = plain(name) + "[0]" * (len(next(own for own in layout.parts if own.name == name).shape) - 2)
        colours = _colours(means[:1] if target else means)
        for row, (label, source), mean in zip(block, rows, means, strict=True):
            panels = {f"{title}, {label}": (mean, colours)}
            if target and mean is not means[0]:
                panels[f"less the {target}"] = (mean - means[0], _colours([mean - means[0]], "PuOr_r"))
            if "variance" in source:
                deviation = abs(part(source, "variance", name)) ** 0.5
                panels["standard deviation"] = (deviation, {"cmap": "Greens", "vmin": 0})
            for ax, (text, (values, options)) in zip(row, panels.items(), strict=False):
                _draw(sheet, ax, values, layout.axes.get(name), options)
                ax.set_title(text, fontsize="medium")
            _observed(row[len(panels) - 1], data.sel(time=at), layout, name)
            for ax in row[len(panels) :]:
                ax.set_axis_off()
    for (row, column), ax in np.ndenumerate(axes):
        is_lowest = (row + 1) % len(rows) == 0
        ax.set(xlabel=ax.get_xlabel() * is_lowest, ylabel=ax.get_ylabel() * (column == 0))
        ax.tick_params(labelbottom=is_lowest, labelleft=column == 0)
    sheet.title(f"At time {moment(at)}")


def _colours(fields: list[xr.DataArray], diverging: str = "") -> dict[str, Any]:
    """A scale that is centred on zero if the values lie to both sides of it."""
    values = np.concatenate([field.to_numpy().ravel() for field in fields])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    if diverging or min(-low, high) >= 0.2 * (high - low):
        limit = max(-low, high) or 1.0
        return {"cmap": diverging or "RdBu_r", "vmin": -limit, "vmax": limit}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _draw(sheet: Sheet, ax: Axes, values: xr.DataArray, axes: list[str] | None, options: dict) -> None:
    placed = [name for name in axes or () if name in values.coords and values[name].ndim]
    across, up = placed[:2] if len(placed) > 1 else values.dims[::-1]
    values, x, y = xr.broadcast(values, values[across], values[up])
    image: Any
    if values.ndim == 1:
        image = ax.scatter(x, y, c=values, s=min(8000 / values.size, 60), rasterized=True, **options)
    else:
        is_sorted = {across, up} == set(values.dims)
        x, y, values = (own.sortby([across, up]) if is_sorted and placed else own for own in (x, y, values))
        image = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **options)
    if values.isnull().all():
        remark(ax, "no estimate")
    else:
        sheet.colour_bar(image).ax.tick_params(labelsize="small")
    is_flat = 1 / 5 < np.ptp(x.to_numpy()) / (np.ptp(y.to_numpy()) or np.inf) < 5
    ax.set(aspect="equal" if is_flat else "auto", xlabel=plain(across), ylabel=plain(up))
    ax.locator_params(nbins=3)


def _observed(ax: Axes, data: xr.Dataset, layout: Layout, field: str) -> None:
    """Dots where the data place an observation: of this field, if their labels name it."""
    if "position" not in data or data["position"].shape != (data.sizes["obs"], 2) or field not in layout.axes:
        return
    is_shown = data["y"].notnull()
    if "field" in data and field in (labels := labels_of(data["field"])):
        is_shown &= data["field"] == labels.index(field)
    x, y = data["position"].to_numpy()[is_shown].T
    if layout.axes[field][0].startswith("lon"):
        x = (x - ax.get_xlim()[0]) % 360 + ax.get_xlim()[0]
    size, edge = (6, 0.6) if len(x) < 100 else (1, 0)
    ax.plot(x, y, ".", color=INK, markersize=size, mec="white", mew=edge, scalex=False, scaley=False)
