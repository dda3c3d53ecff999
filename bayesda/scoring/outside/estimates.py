"""Estimates that were made outside bayesda, from arrays, from xarray or from a netCDF file."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...io.estimates import estimate_file
from ...model.data import real_array, time_axis
from ...runtime.errors import InputError
from .arrays import AXES, OUTSIDE, completed, listed

_DEVIATIONS = ("std", "sd", "spread", "stdev", "stddev", "sigma")


def estimate(
    times: Any,
    *,
    ensemble: Any = None,
    weights: Any = None,
    mean: Any = None,
    variance: Any = None,
    covariance: Any = None,
    names: Sequence[str] | None = None,
    log_likelihood: Any = None,
) -> xr.Dataset:
    """Make an estimate from the output of a filter that ran outside bayesda, so that `score` can take it.

    Give an ensemble, or a mean with variances or a covariance. Each is the analysis: the state given the
    observations up to and including that time. A DataArray must have the dimensions named below, in any
    order. Its labels, or a DataFrame's, are matched to `times` and `names`.

    Args:
        times: Increasing numbers or dates. They may be any of the data's times, and must cover the scored
            ones.
        ensemble: The members, (time, member, state). Their covariance divides by members - 1.
        weights: The members' weights, (time, member), on any scale. The covariance then divides by 1 - Σw²
            for normalised weights w, which gives the same as above if they are equal.
        mean: Shaped (time, state).
        variance: Shaped (time, state). With no covariance, the joint scores are NaN.
        covariance: Shaped (time, state, state).
        names: A name for each variable. Without names the variables are the reference's, in order.
        log_likelihood: The log density of each time's observation given the earlier ones, for `log_score`.

    Returns:
        A Dataset like that of `assimilate`, which also holds any `ensemble` and `weights`.
    """
    values = (ensemble, weights, mean, variance, covariance, log_likelihood)
    given = {part: value for part, value in zip(AXES, values, strict=True) if value is not None}
    if ensemble is not None and (
        both := [part for part in ("mean", "variance", "covariance") if part in given]
    ):
        raise InputError(f"The ensemble already has a {both[0]}. Give one or the other.")
    axis = time_axis(times)["time"]
    given = {part: _labelled(part, value) for part, value in given.items()}
    for part, value in given.items():
        if "time" in getattr(value, "coords", ()) and not np.array_equal(value["time"], axis):
            raise InputError(
                f"{part} is labelled with other times than `times`. Pass its own, in increasing order."
            )
    return completed(
        axis, *_arrays(given, None if names is None else [str(name) for name in np.atleast_1d(names)])
    )


def as_estimate(source: Any, *, is_dated: bool) -> xr.Dataset:
    """An estimate from a Dataset or from the path of one. `is_dated` says that the data's times are dates."""
    if isinstance(source, str | os.PathLike):
        with estimate_file(source, is_dated=is_dated) as (content, origin):
            return _from_dataset(content).assign_attrs(origin)
    if not isinstance(source, xr.Dataset):
        raise InputError(
            "An estimate must be a Dataset from bayesda.estimate or bayesda.assimilate, or the path of a "
            f"netCDF file; got {type(source).__name__}."
        )
    return _from_dataset(source)


def _from_dataset(content: xr.Dataset) -> xr.Dataset:
    # What a filter of ours wrote, or a comparison kept, has been through here or needs no check.
    is_ours = content.attrs.get("method", OUTSIDE) != OUTSIDE or "seconds" in content.attrs
    if is_ours and {"mean", "variance", "diverged", "log_likelihood", "time"} <= {*content, *content.dims}:
        # Only a method that draws has members or weights.
        draws = any(str(name).endswith("_members") or name == "ess" for name in content)
        return content.assign_attrs({"random": 1} if draws else {})
    if "ensemble" not in content and "mean" not in content:
        raise InputError(
            "An estimate must hold `ensemble`, or `mean` with `variance` or `covariance`; this one holds "
            f"{listed([*content]) or 'no variables'}. {_renaming(content)}"
        )
    if not {"ensemble", "variance", "covariance"} & {*content}:
        for name in (name for name in content if str(name).lower() in _DEVIATIONS):
            raise InputError(
                f"The estimate has `{name}` and no `variance`. If that is the standard deviation, square it "
                "and call it `variance`."
            )
    if "time" not in content.variables or content["time"].dims != ("time",):
        raise InputError(
            "The estimate has no variable `time` along a dimension `time`; its dimensions are "
            f"{listed([*content.dims])}. "
            "Add the times, or rename them."
        )
    _refuse_near_misses(content)
    arrays, names = _arrays({part: content[part] for part in AXES if part in content}, None)
    order = np.argsort(content["time"].to_numpy(), kind="stable")
    axis = time_axis(content["time"][order])["time"]
    lost = np.logical_or.accumulate(np.broadcast_to(content.get("diverged", 0), len(order))[order] > 0)
    # Any other time at which there is nothing but NaN is one that the estimate does not hold.
    main = arrays["ensemble" if "ensemble" in arrays else "mean"][order]
    held = ~lost & ~np.isnan(main).all(axis=tuple(range(1, main.ndim)))
    if not held.any():
        raise InputError("The estimate is empty, or NaN throughout. Check the program that wrote it.")
    result = completed(axis[held], {part: values[order[held]] for part, values in arrays.items()}, names)
    if lost.any():
        first = axis.to_numpy()[lost.argmax()]
        result = result.reindex(time=axis[held | lost], fill_value={"diverged": True, "weights": 1})
        result.attrs["diverged_at"] = str(first) if axis.dtype.kind == "M" else float(first)
    return result


def _renaming(content: xr.Dataset) -> str:
    """The remedy for variables with other names, which may each hold one component of the state."""
    for part, dims in (("ensemble", {"time", "member"}), ("mean", {"time"})):
        if len(names := [name for name in content if {*content[name].dims} == dims]) > 1:
            stacked = f'ds[[{listed([*map(repr, names)])}]].to_dataarray("state").to_dataset(name="{part}")'
            rest = ", and their variances likewise" * (part == "mean")
            return f"If each is one component of the state, stack them with {stacked}{rest}. If not, rename."
    return "Rename them."


def _refuse_near_misses(content: xr.Dataset) -> None:
    """A variable that is shaped like an absent part would change the scores, were it meant as that."""
    for name, variable in content.variables.items():
        dims, sizes = (
            set(variable.dims),
            [size for dim, size in zip(variable.dims, variable.shape, strict=True) if dim != "time"],
        )
        likenesses = {
            "state": dims == {"state"} and variable.dtype.kind in "OSU" and _names(content, "state") is None,
            "weights": dims == {"time", "member"} and "weights" not in content,
            "covariance": "time" in dims
            and len(sizes) == 2
            and len(set(sizes)) == 1
            and not {"ensemble", "covariance"} & {*content},
        }
        for part in (part for part, is_like in likenesses.items() if is_like):
            what = {"state": "the variables' names", "weights": "weights"}.get(part, "a covariance")
            raise InputError(f"`{name}` looks like {what}. If it is, call it `{part}`; if not, drop it.")


def _labelled(part: str, value: Any) -> Any:
    """A DataArray if the value has labels of any kind, and otherwise the value as it is."""
    if isinstance(value, pd.DataFrame | pd.Series) and value.ndim <= len(AXES[part]):
        array = xr.DataArray(real_array(value, part), dims=AXES[part][: value.ndim])
        # Rows and columns that were never labelled are only numbered.
        labels = zip(array.dims, value.axes, strict=True)
        return array.assign_coords(
            {
                dim: time_axis(own)["time"] if dim == "time" else own.to_numpy()
                for dim, own in labels
                if not isinstance(own, pd.RangeIndex)
            }
        )
    is_bare = isinstance(value, xr.DataArray) and not value.coords and not {*value.dims} & {*AXES[part]}
    return value.to_numpy() if is_bare else value


def _arrays(
    parts: Mapping[str, Any], names: list[str] | None
) -> tuple[dict[str, np.ndarray], list[str] | None]:
    """Each part with its axes in the usual order, and its variables in the order of the first names found."""
    arrays = {}
    for part, value in parts.items():
        if not isinstance(value, xr.DataArray):
            arrays[part] = real_array(value, part)
            continue
        dims = _ordered_dimensions(part, [str(dim) for dim in value.dims])
        places = [place for dim in dict.fromkeys(dims) for place, own in enumerate(value.dims) if own == dim]
        values = real_array(value.to_numpy(), part).transpose(places)
        labels = {
            axis: _names(value, dim) for axis, dim in enumerate(dims) if AXES[part][axis].startswith("state")
        }
        for axis, own in labels.items():
            # Where only one side of a covariance has names, the other is in the same order.
            if own := own or next(filter(None, labels.values()), None):
                names = names or own
                if len(own) != values.shape[axis] or len(set(own)) < len(own) or not set(names) <= set(own):
                    raise InputError(
                        f"{part} has the variables {listed(own)}, and not {listed(names)} once each. Make "
                        "them agree."
                    )
                place = {name: index for index, name in enumerate(own)}
                values = values.take([place[name] for name in names], axis)
        arrays[part] = values
    return arrays, names


def _ordered_dimensions(part: str, dims: list[str]) -> list[str]:
    if part in ("mean", "variance") and dims == ["time"]:
        return dims
    if part == "covariance" and len(dims) == 3 and dims.count("time") == 1:
        return sorted(dims, key=lambda dim: dim != "time")
    if sorted(dims) != sorted(AXES[part]):
        raise InputError(
            f"{part} must have the dimensions ({', '.join(AXES[part])}), in any order; got "
            f"({', '.join(dims)}). "
            "Rename them."
        )
    return list(AXES[part])


def _names(array: xr.DataArray | xr.Dataset, dim: str) -> list[str] | None:
    """Numbers along the dimension only count the variables. Fortran pads its text with blanks."""
    if dim not in array.coords:
        return None
    labels = array.coords.variables[dim].to_numpy()
    if labels.dtype.kind in "iuf":
        if (np.diff(labels) <= 0).any():
            raise InputError(
                f"The numbers along `{dim}` do not increase. Sort them, or give names in their place."
            )
        return None
    return [(label.decode() if isinstance(label, bytes) else str(label)).strip() for label in labels.tolist()]
