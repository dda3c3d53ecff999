"""Matching an estimate to a reference, by its times and by the names of its variables."""

import numpy as np
import xarray as xr

from ..mcmc.replicates import Moments
from ..runtime.errors import InputError
from .outside.arrays import OUTSIDE, covariance_of, listed, when
from .scores import Candidate

# The draws that are kept of a method at each snapshot.
DRAWS = 2048
# From this size an ensemble shows the shape of a density.
_MANY_MEMBERS = 256


def with_sample(estimate: xr.Dataset, points: np.ndarray, scope: xr.Dataset, parents: int = 0) -> xr.Dataset:
    """The estimate with a sample, (snapshot, point, variable), perhaps resampled from some `parents`."""
    name, axis = ("draws", "sample") if points.shape[1] >= _MANY_MEMBERS else ("members", "member")
    labels = {dim: scope[dim].to_numpy() for dim in ("snapshot", "variable")}
    return estimate.assign(
        {name: xr.DataArray(points, labels, ("snapshot", axis, "variable"), attrs={"parents": parents})}
    )


def matched(estimate: xr.Dataset, data: xr.Dataset, scope: xr.Dataset) -> xr.Dataset:
    """The estimate as a comparison stores it: over all the data's times, with NaN where it has none."""
    estimate = _with_names(_with_times(estimate, data, scope), scope)
    scored = estimate.sel(time=scope["time"].to_numpy())
    is_smoothed, wants_smoothed = scored.get("is_smoothed"), "smoothing" in scope.attrs
    if is_smoothed is not None and is_smoothed.any() and not wants_smoothed:
        raise InputError(
            "It uses later data too, and the reference filters: it is the posterior given only the data up "
            "to each time. Score its last time alone, or make the reference with smoothing=True."
        )
    if is_smoothed is None and wants_smoothed and estimate.attrs.get("method", OUTSIDE) != OUTSIDE:
        raise InputError(
            "It comes from a filter, and the reference smooths: it is the posterior given all the data. "
            "Make the estimate with bayesda.smooth."
        )
    if "ensemble" in estimate:
        estimate = _without_ensemble(estimate, scope)
    elif "snapshot" in estimate.coords and not all(
        scope[dim].isin(estimate[dim].to_numpy()).all() for dim in ("snapshot", "variable")
    ):
        estimate = estimate.drop_dims(["snapshot", "variable"])
    blanks = {"diverged": False, "is_smoothed": False}
    estimate = estimate.drop_vars("paths", errors="ignore").reindex(
        time=data["time"], fill_value=blanks, copy=False
    )
    # One run of a comparison says nothing of the others, which it did not keep.
    attributes = {
        name: value
        for name, value in estimate.attrs.items()
        if name not in ("diverged_runs", "time_rounding")
    }
    return estimate.drop_attrs(deep=False).assign_attrs({"seconds": np.nan} | attributes)


def candidate(estimate: xr.Dataset, scope: xr.Dataset) -> Candidate:
    """The scored part of a `matched` estimate."""
    times, names = scope["time"].to_numpy(), scope["variable"].to_numpy()
    mean, variance = (
        estimate[part].sel(time=times, state=names).transpose("time", "state").to_numpy()
        for part in ("mean", "variance")
    )
    is_blank = np.isnan(mean + variance).any(axis=1) & ~estimate["diverged"].sel(time=times).to_numpy()
    if is_blank.any():
        raise InputError(
            f"It is NaN at time {when(scope['time'], is_blank.argmax())}, which is scored. Give that time "
            "too."
        )
    is_joint, cov = scope["joint"].to_numpy(), estimate.get("covariance")
    joint, axes = names[is_joint], [] if cov is None else [dim for dim in cov.dims if dim != "time"]
    covariance = variance[:, is_joint, None] if len(joint) == 1 else None
    if cov is not None and len(joint) and all(np.isin(joint, cov[dim]).all() for dim in axes):
        covariance = cov.sel(dict.fromkeys(axes, joint) | {"time": times}).transpose("time", ...).to_numpy()
    draws, members = (
        estimate[part].sel(snapshot=scope["snapshot"].to_numpy(), variable=names).to_numpy()
        if part in estimate
        else None
        for part in ("draws", "members")
    )
    parents = estimate["draws"].attrs.get("parents", 0) if "draws" in estimate else 0
    log_likelihood = estimate["log_likelihood"].sel(time=times).to_numpy()
    return Candidate(Moments(mean, variance, covariance), log_likelihood, draws, members, parents)


def require_consistent(own: Candidate, scope: xr.Dataset) -> None:
    """A user may have edited one of the two."""
    if (cov := own.moments.covariance) is not None:
        variance = own.moments.variance[:, scope["joint"]]
        rounding = 1e-9 * np.nanmax(abs(variance), initial=0)
        if not np.allclose(np.einsum("tnn->tn", cov), variance, rtol=1e-4, atol=rounding, equal_nan=True):
            raise InputError(
                "Its variance is not that of its covariance. Drop `covariance`, or make them agree."
            )


def nearest_times(times: np.ndarray, axis: np.ndarray, rounding: float = 0.0) -> np.ndarray:
    """The position of each time along the data's axis, or -1 if none is the same to within round-off."""
    if axis.dtype.kind == "M":
        times, axis = ((values - axis[0]) / np.timedelta64(1, "s") for values in (times, axis))
    above = np.searchsorted(axis, times).clip(0, len(axis) - 1)
    below = (above - 1).clip(0)
    nearest = np.where(abs(axis[above] - times) < abs(axis[below] - times), above, below)
    gaps = np.diff(axis, prepend=-np.inf, append=np.inf)
    gap = np.minimum(gaps[:-1], gaps[1:])[nearest] if len(axis) > 1 else max(abs(axis[0]), 1e-3)
    # Single precision, or steps added up in it, must still match. A wrong time must not.
    tolerance = np.minimum(1e-4 * gap + 4 * np.finfo(np.float32).eps * abs(times) + rounding, gap / 10)
    return np.where(abs(axis[nearest] - times) <= tolerance, nearest, -1)


def _with_times(estimate: xr.Dataset, data: xr.Dataset, scope: xr.Dataset) -> xr.Dataset:
    own, axis = estimate["time"], data["time"]
    kinds = ["dates" if times.dtype.kind == "M" else "numbers" for times in (own, axis)]
    if kinds[0] != kinds[1]:
        units = " In netCDF, give `time` units like 'days since 2000-01-01'." * (kinds[1] == "dates")
        raise InputError(
            f"Its times are {kinds[0]}, and the data's are {kinds[1]}. Use the data's times.{units}"
        )
    places = nearest_times(own.to_numpy(), axis.to_numpy(), estimate.attrs.get("time_rounding", 0.0))
    span = f"from {when(own, 0)} to {when(own, -1)}"
    if (is_missing := ~np.isin(scope["time"], axis[places[places >= 0]])).any():
        raise InputError(
            f"It is missing {is_missing.sum()} of the {is_missing.size} scored times, first "
            f"{when(scope['time'], is_missing.argmax())}. It has {own.size} times that are not NaN, {span}. "
            "Give it every scored time. If the run blew up, add a variable `diverged` over time that is true "
            "from there on. In Python, times= scores fewer."
        )
    if (places < 0).any():
        raise InputError(
            f"It has the time {when(own, places.argmin())}, which is not among the data's. It runs {span}, "
            f"and the data from {when(axis, 0)} to {when(axis, -1)}. Check that it is of these data, and "
            "that its times are not shifted. If so, leave out the other times."
        )
    if len(np.unique(places)) < len(places):
        twice = np.bincount(places).argmax()
        raise InputError(
            f"It has the time {when(axis, twice)} twice. Keep the analysis, and leave out the forecast."
        )
    return estimate.assign_coords(time=axis[places])


def _with_names(estimate: xr.Dataset, scope: xr.Dataset) -> xr.Dataset:
    state, scored = (scope[dim].to_numpy().tolist() for dim in ("state", "variable"))
    if "state" not in estimate.coords:
        size = estimate.sizes["state"]
        if size not in (len(state), len(scored)):
            fewer = f", of which {len(scored)} are scored" * (len(scored) < len(state))
            members = f" and {estimate.sizes['member']} members" if "member" in estimate.dims else ""
            raise InputError(
                f"It has {size} variables{members}, and the reference has {len(state)} variables "
                f"({listed(state)}){fewer}. "
                "Check its shape and the order of its axes, or give its variables names."
            )
        names = state if size == len(state) else scored
        return estimate.assign_coords(
            {dim: names for dim in ("state", "state_column") if dim in estimate.dims}
        )
    own = estimate["state"].to_numpy().tolist()
    if missing := sorted(set(scored) - set(own), key=scored.index):
        raise InputError(
            f"It lacks the scored variables {listed(missing)}; its own are named {listed(own)}. Give it the "
            "reference's names, or score fewer with variables= in Python."
        )
    return estimate


def _without_ensemble(estimate: xr.Dataset, scope: xr.Dataset) -> xr.Dataset:
    """All that the scores need of it: the joint covariance, and a sample at the snapshots."""
    ensemble = estimate[[part for part in ("ensemble", "weights") if part in estimate]]
    estimate, names = estimate.drop_dims("member"), scope["variable"].to_numpy()
    if "covariance" not in estimate and len(joint := names[scope["joint"]]):
        labels = {"time": estimate["time"], "state_row": joint, "state_column": joint}
        estimate["covariance"] = xr.DataArray(covariance_of(ensemble.sel(state=joint)), labels, list(labels))
    ensemble = ensemble.sel(time=scope["snapshot"].to_numpy(), state=names)
    points, count = ensemble["ensemble"].to_numpy(), ensemble.sizes["member"]
    weights = (
        ensemble["weights"].to_numpy() if "weights" in ensemble else np.full(points.shape[:2], 1 / count)
    )
    if count <= DRAWS and np.ptp(weights, axis=1).max(initial=0) <= 1e-12:
        return with_sample(estimate, points, scope)
    # Systematic resampling, in a shuffled order, as the members may be sorted or come in pairs.
    order, levels = np.random.default_rng(0).permutation(count), (np.arange(DRAWS) + 0.5) / DRAWS
    picks = np.array([order[np.searchsorted(np.cumsum(row[order]), levels)] for row in weights])
    return with_sample(estimate, np.take_along_axis(points, picks[..., None], axis=1), scope, count)
