"""The arrays of an outside estimate: checking their shapes and values, and adding the moments that follow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...model.data import looks_like_fill
from ...runtime.errors import InputError

OUTSIDE = "outside"
AXES = {
    "ensemble": ("time", "member", "state"),
    "weights": ("time", "member"),
    "mean": ("time", "state"),
    "variance": ("time", "state"),
    "covariance": ("time", "state", "state_column"),
    "log_likelihood": ("time",),
}
_SMALL_STATE, _SMALL_BYTES = 64, 2**26
# Numbers that should be equal may differ by this share, as they do after single precision.
_ROUNDING = 1e-5


def covariance_of(own: xr.Dataset) -> np.ndarray:
    """The covariance of an estimate's ensemble at each time."""
    anomalies = _anomalies(
        own["ensemble"].to_numpy(), own["weights"].to_numpy() if "weights" in own else None
    )[1]
    return anomalies.swapaxes(1, 2) @ anomalies


def completed(axis: xr.DataArray, arrays: dict[str, np.ndarray], names: Sequence[str] | None) -> xr.Dataset:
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
    with np.errstate(over="ignore", invalid="ignore"):
        derived = _of_ensemble(arrays, axis) if "ensemble" in arrays else _of_covariance(arrays, axis)
    if derived:
        _require_numbers("variance", derived["variance"], axis)
        sd = np.sqrt(derived["variance"]).max(axis=0)
        scales = {
            "mean": sd,
            "variance": sd**2,
            "covariance": np.outer(sd, sd) if "covariance" in derived else 0,
        }
    for part in (part for part in derived if part in arrays and part != "weights"):
        # A file may hold the two in different precisions, and only the fuller one is used.
        if not np.allclose(arrays[part], derived[part], rtol=_ROUNDING, atol=0.01 * scales[part]):
            whose = "ensemble, which divides by members - 1" if "ensemble" in arrays else "covariance"
            raise InputError(f"The {part} is not that of the {whose}. Drop `{part}`, or make them agree.")
    arrays = {"log_likelihood": np.full(len(axis), np.nan)} | arrays | derived
    result = xr.Dataset({part: (AXES[part], arrays[part]) for part in AXES if part in arrays}, {"time": axis})
    size = sizes["state"]
    if "ensemble" in arrays:
        result = result.drop_vars("covariance", errors="ignore").assign_attrs(random=1)
        if size <= _SMALL_STATE and 8 * len(axis) * size**2 <= _SMALL_BYTES:
            result["covariance"] = (AXES["covariance"], covariance_of(result))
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
        dims = [dim.removesuffix("_column") for dim in AXES[part]]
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
        within = "".join(f", {dim} {index}" for dim, index in zip(AXES[part][1:], place[1:], strict=True))
        value = "NaN" if np.isnan(values[place]) else f"{values[place]:g}"
        remedy = "Mend the filter, leave out that time if it is not scored, or mark the run as `diverged`."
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
                "in full precision, and not a factor or a triangle of it."
            )
    is_single = np.array_equal(cov, cov.astype(np.float32))
    cov, unit = ((own + own.swapaxes(1, 2)) / 2 for own in (cov, unit))
    if is_single:
        # What single precision cannot tell from singular is singular, or its KL would be rounding error.
        values, vectors = np.linalg.eigh(unit)
        is_lost = values < cov.shape[1] * np.finfo(np.float32).eps
        cov = (
            cov
            - (vectors * (values * is_lost)[:, None])
            @ vectors.swapaxes(1, 2)
            * scale[:, None]
            * scale[..., None]
        )
    return {"variance": variance, "covariance": cov}


def when(axis: xr.DataArray, index: Any) -> str:
    time = axis.to_numpy()[index]
    return pd.Timestamp(time).isoformat() if axis.dtype.kind == "M" else f"{time:.10g}"


def listed(names: Sequence[Any]) -> str:
    return ", ".join(map(str, names[:6])) + ", ..." * (len(names) > 6)
