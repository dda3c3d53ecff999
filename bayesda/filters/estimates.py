"""`assimilate`: from a method and data to a labelled estimate."""

import logging
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from ..core.data import Record, model_times
from ..core.errors import InputError
from ..core.history import Fixes
from ..core.keys import key_for
from ..core.memory import require_memory
from ..core.model import Model, require_known
from ..core.problem import Problem
from . import driver
from .base import Filter, WindowMethod
from .driver import Keep, Schedule, Track
from .ensemble import EnsembleFilter
from .quantities import STATISTICS, quantity_names

_log = logging.getLogger(__name__)
_SMALL_STATE, _SMALL_BYTES = 64, 2**27


def assimilate(
    model: Model,
    data: xr.Dataset,
    method: Filter,
    seed: int = 0,
    start: xr.Dataset | None = None,
    *,
    covariance: bool | None = None,
) -> xr.Dataset:
    """Filter the data: estimate the state at each time from the observations up to it.

    Args:
        model: A model with every parameter known.
        data: From `observations`, `read` or `simulate`.
        method: An instance from `bayesda.filters`, or your own.
        seed: The seed of a random method.
        start: An earlier estimate by the same method, to carry on from exactly. Its seed is used.
        covariance: Whether to store the covariance at every time. By default it is stored for up to
            64 variables and 128 MB.

    Returns:
        A Dataset with `mean` and `variance` over (time, state), `log_likelihood` and `diverged` over time,
        perhaps `covariance`, `ess` for weighted methods, and the method's last state as `last_*`.
    """
    require_known(model, "filter")
    record = Record.of(data, start if isinstance(start, xr.Dataset) else None)
    if start is None:
        method, problem = driver.prepare(Problem(model, record), method, data)
        schedule, state = Schedule.of(problem.record, problem.model), None
    else:
        previous, seed = _check_start(start, data, record, method, seed)
        # The gap since the earlier estimate belongs to the problem that the method must accept.
        method, problem = driver.prepare(Problem(model, _joined(start, previous, record)), method, data)
        schedule = Schedule.of(problem.record, problem.model, int(start.attrs["times_done"]) - 1)
        schedule = jax.tree.map(lambda leaf: leaf[1:], schedule)
        state = _restore(start, method, problem.model)
    keep = Keep(stored_coordinates(problem, covariance))
    problem.warn()
    if isinstance(method, WindowMethod):
        return announced(over_window(method, problem, data, keep))
    track, state = driver.run(key_for(seed, "filter"), method, problem.model, schedule, keep, state)
    estimate = as_estimate(track, data, problem, method, keep)
    for name, leaf in _named_leaves(state).items():
        estimate[name] = ([f"{name}_dim{axis}" for axis in range(leaf.ndim)], np.asarray(leaf))
    if problem.model.observes_next:
        fixes = Fixes.of(problem.model, problem.record)
        estimate = estimate.assign(last_fix=("obs", fixes.values[-1]), last_fix_time=("obs", fixes.times[-1]))
    estimate.attrs |= {
        "seed": seed,
        "times_done": int(schedule.position[-1]) + 1,
        "last_time": record.times[-1],
    }
    if start is not None:
        estimate["time"].attrs = _clock(start)
    return announced(estimate)


def over_window(method: WindowMethod, problem: Problem, data: xr.Dataset, keep: Keep) -> xr.Dataset:
    mode, variance, covariance = method.estimate(problem, np.array(keep.covariance, int))
    count = len(variance)
    failed = np.logical_or.accumulate(~np.isfinite(mode.path).all(axis=1))
    failed |= not failed.any() and not np.isfinite(mode.cost + variance.sum())
    blank = np.nan if failed.any() else 0.0
    track = Track(mode.path + blank, variance + blank, np.full(count, np.nan), failed, covariance + blank)
    estimate = as_estimate(track, data, problem, method, keep).assign(
        is_smoothed=("time", np.arange(count) < count - 1)
    )
    estimate.attrs["converged"] = int(mode.converged)
    estimate["diverged"][:] = failed.any()
    if not mode.converged and not failed.any():
        estimate.attrs["warning"] = f"{mode}. Raise max_iterations, or shorten the record."
    return estimate


def as_estimate(track: Track, data: xr.Dataset, problem: Problem, method: Filter, keep: Keep) -> xr.Dataset:
    track = jax.tree.map(np.array, track)
    estimate = xr.Dataset(
        {
            "mean": (("time", "state"), track.mean),
            "variance": (("time", "state"), track.variance),
            "log_likelihood": ("time", track.log_likelihood),
            "diverged": ("time", track.diverged),
        },
        coords={"time": ("time", data["time"].to_numpy(), _clock(data)), "state": problem.state_names},
        attrs={"method": type(method).__name__}
        | ({"oracle": 1} if method.is_oracle or problem.model.is_oracle else {}),
    )
    if keep.covariance:
        names = [problem.state_names[index] for index in keep.covariance]
        rows = "state" if names == problem.state_names else "state_row"
        estimate["covariance"] = (("time", rows, "state_column"), track.covariance)
        estimate = estimate.assign_coords({rows: names, "state_column": names})
    if track.ess is not None:
        estimate["ess"] = ("time", track.ess)
    estimate = estimate.assign({name: ("time", value) for name, value in (track.diagnostics or {}).items()})
    if track.quantities is not None:
        for index, name in enumerate(STATISTICS):
            estimate[f"quantity_{name}"] = (("time", "quantity"), track.quantities[:, index])
        estimate = estimate.assign_coords(quantity=quantity_names(problem.model, problem.state_size))
    if track.diverged.any():
        time = estimate["time"].to_numpy()[np.argmax(track.diverged)]
        estimate.attrs["diverged_at"] = str(time) if time.dtype.kind == "M" else float(time)
        if hint := _hint(problem, method):
            estimate.attrs["hint"] = hint
    return estimate


def _hint(problem: Problem, method: Filter) -> str:
    step = problem.model.max_dt and problem.is_deterministic and f"max_dt = {problem.model.max_dt / 4:.3g}"
    if isinstance(method, EnsembleFilter):
        remedies = f"{step}, " * bool(step) + "more members, localisation or less inflation"
        return f"Its members overflowed, which is catastrophic divergence. Try {remedies}."
    return f"If the solver blew up, try {step}." if step else ""


def announced(estimate: xr.Dataset) -> xr.Dataset:
    if "warning" in estimate.attrs:
        _log.warning("%(method)s: %(warning)s", estimate.attrs)
    if "diverged_at" in estimate.attrs:
        message = (
            "%(method)s diverged at time %(diverged_at)s, and is NaN wherever `diverged` is true. %(hint)s"
        )
        _log.warning(message, {"hint": ""} | estimate.attrs)
    return estimate


def _clock(data: xr.Dataset) -> dict[str, str]:
    if data["time"].dtype.kind != "M":
        return {}
    origin = data["time"].attrs.get("time_origin", str(data["time"].to_numpy()[0]))
    return {"time_unit": data["time"].attrs.get("time_unit", "day"), "time_origin": origin}


def stored_coordinates(problem: Problem, wanted: bool | None) -> tuple[int, ...]:
    size, count = problem.state_size, len(problem.record.times)
    what = f"An estimate of {size:,} variables at {count:,} times" + (", with covariances," if wanted else "")
    require_memory(
        2 * count * size * (2 + size * bool(wanted)), what, "Take the record in parts, with start=."
    )
    is_small = size <= _SMALL_STATE and 8 * size**2 * len(problem.record.times) <= _SMALL_BYTES
    return tuple(range(size)) if (is_small if wanted is None else wanted) else ()


def _named_leaves(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {"last_" + jax.tree_util.keystr(path, simple=True, separator="_"): leaf for path, leaf in leaves}


def _check_start(
    start: Any, data: xr.Dataset, record: Record, method: Filter, seed: int
) -> tuple[float, int]:
    driver.require_method(method)
    if isinstance(method, WindowMethod) or method.is_oracle:
        raise InputError(
            f"{type(method).__name__} takes a whole record at once. Pass all the data, and no start."
        )
    if not isinstance(start, xr.Dataset) or "times_done" not in start.attrs:
        raise InputError("start must be an estimate from bayesda.assimilate, with its attributes.")
    attrs, name = start.attrs, type(method).__name__
    if attrs["method"] != name:
        raise InputError(
            f"start comes from {attrs['method']}, so {name} cannot carry it on. Use the same method."
        )
    if "diverged_at" in attrs:
        raise InputError(
            f"start diverged at time {attrs['diverged_at']}, so there is nothing to carry on from."
        )
    if seed not in (0, attrs["seed"]):
        raise InputError(f"A run carried on keeps its first seed, {attrs['seed']}. Leave out seed={seed}.")
    if _clock(start).get("time_unit") != _clock(data).get("time_unit"):
        raise InputError(
            "start and the data must count time alike: both in numbers, or in dates with one unit."
        )
    if "time" not in start.dims or model_times(start)[-1] != attrs["last_time"]:
        raise InputError(
            "start has been cut short, but it holds only the state of its last time. Pass it whole."
        )
    if record.times[0] <= attrs["last_time"]:
        raise InputError(
            f"The data begin at {data['time'].values[0]}, but start reaches {start['time'].values[-1]}. "
            "Pass only later observations."
        )
    return float(attrs["last_time"]), int(attrs["seed"])


def _joined(start: xr.Dataset, previous: float, record: Record) -> Record:
    """The record with the earlier estimate's last time before it, and there its last fixes if it has any."""
    last, when = np.full_like(record.y[0], np.nan), None
    if "last_fix" in start:
        last, when = start["last_fix"].to_numpy(), start["last_fix_time"].to_numpy()
        if last.shape != record.y[0].shape:
            raise InputError(
                f"start observed {last.size} components, and the data have {record.y[0].size}. "
                "Keep every column."
            )
    return Record(np.append(previous, record.times), np.concatenate([last[None], record.y]), when)


def _restore(start: xr.Dataset, method: Filter, model: Model) -> Any:
    template = eqx.filter_eval_shape(driver.initial_state, jax.random.key(0), method, model)
    leaves = []
    for name, leaf in _named_leaves(template).items():
        if name not in start or start[name].shape != leaf.shape:
            found = start[name].shape if name in start else "nothing"
            raise InputError(
                f"start should hold {name} with shape {leaf.shape}, and holds {found}. "
                "Use the model and the method's settings that made it."
            )
        leaves.append(start[name].to_numpy().astype(leaf.dtype))
    return jax.tree.unflatten(jax.tree.structure(template), leaves)
