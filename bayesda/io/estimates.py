"""Estimates that were made outside bayesda, from arrays, from xarray or from a netCDF file."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..model.data import looks_like_fill, real_array, time_axis
from ..runtime.errors import InputError
from . import sources

OUTSIDE = "outside"
_AXES = {
    "ensemble": ("time", "member", "state"),
    "weights": ("time", "member"),
    "mean": ("time", "state"),
    "variance": ("time", "state"),
    "covariance": ("time", "state", "state_column"),
    "log_likelihood": ("time",),
}
_MOMENTS = ("mean", "variance", "covariance")
_SMALL_STATE, _SMALL_BYTES = 64, 2**26
# Numbers that should be equal may differ by this share, as they do after single precision.
_ROUNDING = 1e-5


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
    observations up to and including that time. A DataArray with the dimensions named below may have them in
    any order.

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
    given = {part: value for part, value in zip(_AXES, values, strict=True) if value is not None}
    if ensemble is not None and (both := [part for part in _MOMENTS if part in given]):
        raise InputError(f"The ensemble already has a {both[0]}. Give one or the other.")
    axis, arrays = time_axis(times)["time"], {}
    for part, value in given.items():
        if isinstance(value, xr.DataArray) and "time" in value.dims:
            if "time" in value.coords and not np.array_equal(time_axis(value["time"])["time"], axis):
                raise InputError(f"{part} has other times than `times`. Pass its own time coordinate.")
            value, own = _in_order(part, value)
            if own is not None and names is not None and own != list(names):
                raise InputError(
                    f"{part} has the variables {listed(own)}, and not {listed(names)}. Make them agree."
                )
            names = own or names
        arrays[part] = real_array(value, part)
    return _completed(axis, arrays, names)


def as_estimate(source: Any, *, is_dated: bool) -> xr.Dataset:
    """An estimate from a Dataset or from the path of one. `is_dated` says that the data's times are dates."""
    if isinstance(source, str | os.PathLike):
        with warnings.catch_warnings():
            # A covariance over (time, state, state) is natural, though xarray dislikes the repeated name.
            warnings.filterwarnings("ignore", "Duplicate dimension names")
            with sources.opened_netcdf(source, decode_times=is_dated) as content:
                return _from_dataset(content).assign_attrs(source=Path(source).name)
    if not isinstance(source, xr.Dataset):
        raise InputError(
            "An estimate must be a Dataset from bayesda.estimate or bayesda.assimilate, or the path of a "
            f"netCDF file; got {type(source).__name__}."
        )
    return _from_dataset(source)


def covariance_of(own: xr.Dataset) -> np.ndarray:
    """The covariance of an estimate's ensemble at each time."""
    anomalies = _anomalies(
        own["ensemble"].to_numpy(), own["weights"].to_numpy() if "weights" in own else None
    )[1]
    return anomalies.swapaxes(1, 2) @ anomalies


def _from_dataset(content: xr.Dataset) -> xr.Dataset:
    # What a filter of ours wrote, or a comparison kept, has been through here or needs no check.
    is_ours = content.attrs.get("method", OUTSIDE) != OUTSIDE or "seconds" in content.attrs
    if (
        is_ours
        and {"mean", "variance", "diverged", "log_likelihood"} <= {*content}
        and "time" in content.dims
    ):
        # Only a method that draws has members or weights.
        draws = any(str(name).endswith("_members") or name == "ess" for name in content)
        return content.assign_attrs({"random": 1} if draws else {})
    if "ensemble" not in content and "mean" not in content:
        raise InputError(
            "An estimate must hold `ensemble`, or `mean` with `variance` or `covariance`; this one holds "
            f"{listed([*content]) or 'no variables'}. Rename them."
        )
    if "time" not in content.variables or content["time"].dims != ("time",):
        raise InputError("The estimate has no variable `time` along a dimension `time`. Add the times.")
    arrays, names = {}, None
    for part in (part for part in _AXES if part in content):
        value, own = _in_order(part, content[part])
        arrays[part], names = real_array(value, part), own or names
    # A time at which there is nothing but NaN is one that the estimate does not hold.
    main = arrays.get("ensemble", arrays.get("mean", np.zeros(0)))
    rows = np.flatnonzero(~np.isnan(main).all(axis=tuple(range(1, main.ndim))))
    if not len(rows):
        raise InputError("The estimate is empty, or NaN throughout. Check the program that wrote it.")
    rows = rows[np.argsort(content["time"].to_numpy()[rows], kind="stable")]
    return _completed(
        time_axis(content["time"][rows])["time"], {k: v[rows] for k, v in arrays.items()}, names
    )


def _in_order(part: str, array: xr.DataArray) -> tuple[np.ndarray, list[str] | None]:
    """The values with their axes in the usual order, and the names of the variables if they have any."""
    wanted, dims = _AXES[part], [str(dim) for dim in array.dims]
    if part in ("mean", "variance") and dims == ["time"]:
        return array.to_numpy(), None
    if part == "covariance" and len(dims) == 3 and dims.count("time") == 1:
        others = [axis for axis in range(3) if dims[axis] != "time"]
        values = array.to_numpy().transpose(dims.index("time"), *others)
        rows, columns = (_names(array, dims[axis]) for axis in others)
        if rows is None or columns is None or rows == columns:
            return values, rows or columns
        raise InputError("The covariance's rows and columns have different names. Put them in one order.")
    if sorted(dims) != sorted(wanted):
        raise InputError(
            f"{part} must have the dimensions ({', '.join(wanted)}), in any order; got ({', '.join(dims)}). "
            "Rename them."
        )
    return array.transpose(*wanted).to_numpy(), _names(array, "state")


def _names(array: xr.DataArray, dim: str) -> list[str] | None:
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


def _completed(axis: xr.DataArray, arrays: dict[str, np.ndarray], names: Sequence[str] | None) -> xr.Dataset:
    """The Dataset of these arrays, once they are checked, with the moments that follow from them."""
    if "ensemble" not in arrays and ("mean" not in arrays or not {"variance", "covariance"} & {*arrays}):
        raise InputError(
            "An estimate needs an `ensemble`, or a `mean` with a `variance` or a `covariance`. For a point "
            "estimate, give a variance of zero."
        )
    if "weights" in arrays and "ensemble" not in arrays:
        raise InputError("weights belong to an ensemble, and there is none. Leave them out.")
    arrays = {k: v[:, None] if k in ("mean", "variance") and v.ndim == 1 else v for k, v in arrays.items()}
    sizes = _sizes(len(axis), arrays)
    for part, values in arrays.items():
        _require_numbers(part, values, axis)
    derived = _of_ensemble(arrays, axis) if "ensemble" in arrays else _of_covariance(arrays, axis)
    for part in (part for part in derived if part in arrays and part != "weights"):
        scale = abs(derived[part]).max(axis=0) + np.sqrt(derived["variance"]).max(axis=0) * (part == "mean")
        if (abs(arrays[part] - derived[part]) > 10 * _ROUNDING * scale).any():
            whose = "ensemble, which divides by members - 1" if "ensemble" in arrays else "covariance"
            raise InputError(f"The {part} is not that of the {whose}. Keep only one of the two.")
    arrays = {"log_likelihood": np.full(len(axis), np.nan)} | arrays | derived
    result = xr.Dataset(
        {part: (_AXES[part], arrays[part]) for part in _AXES if part in arrays}, {"time": axis}
    )
    size = sizes["state"]
    if "ensemble" in arrays:
        result = result.drop_vars("covariance", errors="ignore").assign_attrs(random=1)
        if size <= _SMALL_STATE and 8 * len(axis) * size**2 <= _SMALL_BYTES:
            result["covariance"] = (_AXES["covariance"], covariance_of(result))
    if names is not None:
        labels = [str(name) for name in ([names] if isinstance(names, str) else names)]
        if not len(labels) == len(set(labels)) == size:
            raise InputError(
                f"The estimate has {size} variables, so it needs that many distinct names; got "
                f"{listed(labels)}."
            )
        result = result.assign_coords(
            {dim: labels for dim in ("state", "state_column") if dim in result.dims}
        )
    return result.assign(diverged=("time", np.zeros(len(axis), bool))).assign_attrs(method=OUTSIDE)


def _sizes(count: int, arrays: dict[str, np.ndarray]) -> dict[str, int]:
    sizes = {"time": count}
    for part, values in arrays.items():
        dims = [dim.removesuffix("_column") for dim in _AXES[part]]
        expected = ", ".join(f"{dim}: {sizes[dim]}" if dim in sizes else dim for dim in dims)
        fits = values.ndim == len(dims) and values.size > 0
        if not fits or any(
            sizes.setdefault(dim, size) != size for dim, size in zip(dims, values.shape, strict=True)
        ):
            raise InputError(
                f"{part} must have the shape ({expected}); got {values.shape}. Reshape or transpose it."
            )
    return sizes


def _require_numbers(part: str, values: np.ndarray, axis: xr.DataArray) -> None:
    if part == "log_likelihood":
        # It may be unknown at some times, and -inf where no particle explained the observation.
        is_bad = values == np.inf
    else:
        is_bad = (
            ~np.isfinite(values) | looks_like_fill(values) | (values < 0) & (part in ("variance", "weights"))
        )
    if is_bad.any():
        place = np.unravel_index(is_bad.argmax(), is_bad.shape)
        within = "".join(f", {dim} {index}" for dim, index in zip(_AXES[part][1:], place[1:], strict=True))
        value = "NaN" if np.isnan(values[place]) else f"{values[place]:g}"
        remedy = "It must be a real value. Mend the filter, or leave out that time if it is not scored."
        if values[place] < 0 and part in ("variance", "weights"):
            remedy = "It cannot be negative." + " Exponentiate log weights." * (part == "weights")
        raise InputError(
            f"{part} is {value} at time {when(axis, place[0])}{within} (counting from 0). {remedy}"
        )


def _of_ensemble(arrays: dict[str, np.ndarray], axis: xr.DataArray) -> dict[str, np.ndarray]:
    members, weights = arrays["ensemble"], arrays.get("weights")
    if members.shape[1] < 2:
        raise InputError(
            f"The ensemble has shape {members.shape}, and so one member. It must be (time, member, state), "
            "with two or more."
        )
    if weights is not None:
        if not (largest := weights.max(axis=1, keepdims=True)).all():
            raise InputError(
                f"The weights are all zero at time {when(axis, largest.argmin())}. Normalise their "
                "logarithms first."
            )
        weights = weights / largest / (weights / largest).sum(axis=1, keepdims=True)
    mean, anomalies = _anomalies(members, weights)
    found = {"mean": mean, "variance": (anomalies**2).sum(axis=1)}
    found |= {"covariance": anomalies.swapaxes(1, 2) @ anomalies} if "covariance" in arrays else {}
    return found if weights is None else found | {"weights": weights}


def _anomalies(members: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the members less it, scaled so that their products sum to the covariance."""
    weights = np.full(members.shape[:2], 1 / members.shape[1]) if weights is None else weights
    mean = (weights[:, None] @ members)[:, 0]
    # Where one member has all the weight there is no spread, and the divisor is zero.
    divisor = (weights * (1 - weights)).sum(axis=1, keepdims=True)
    scale = np.sqrt(np.divide(weights, divisor, out=np.zeros_like(weights), where=divisor > 1e-12))
    return mean, scale[..., None] * (members - mean[:, None])


def _of_covariance(arrays: dict[str, np.ndarray], axis: xr.DataArray) -> dict[str, np.ndarray]:
    if (cov := arrays.get("covariance")) is None:
        return {}
    variance = np.einsum("tnn->tn", cov).copy()
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    unit = cov / scale[:, None] / scale[..., None]
    faults = {
        "not symmetric": (abs(unit - unit.swapaxes(1, 2)) > _ROUNDING).any(axis=(1, 2)),
        "not positive semi-definite": (variance < 0).any(axis=1)
        | (np.linalg.eigvalsh(unit)[:, 0] < -_ROUNDING),
    }
    for fault, is_bad in faults.items():
        if is_bad.any():
            raise InputError(
                f"The covariance is {fault} at time {when(axis, is_bad.argmax())}. Give the matrix itself, "
                "and not a factor or a triangle of it."
            )
    return {"variance": variance, "covariance": (cov + cov.swapaxes(1, 2)) / 2}


def when(axis: xr.DataArray, index: Any) -> str:
    time = axis.to_numpy()[index]
    return pd.Timestamp(time).isoformat() if axis.dtype.kind == "M" else f"{time:.10g}"


def listed(names: Sequence[Any]) -> str:
    return ", ".join(map(str, names[:6])) + ", ..." * (len(names) > 6)
