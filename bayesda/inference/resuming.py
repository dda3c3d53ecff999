"""A method's last state, kept in its estimate, so that a later run can carry on from it."""

import json
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from ..algebra.gaussian import Gaussian
from ..filters import driver, precision
from ..filters.base import Filter
from ..filters.driver import Prepared, Schedule
from ..model.contract import Model
from ..model.data import Clock, Record, clock_attributes, model_times
from ..model.inputs.history import carried_over
from ..model.inputs.reading import labels_of
from ..model.state.parameters import carried_by
from ..problem.problem import Problem
from ..runtime.errors import InputError

# The schedule of the later times, and the state to start them from.
Continuation = tuple[Schedule, Any]
_INPUT = "last_input_"


def with_last_state(
    estimate: xr.Dataset,
    state: Any,
    problem: Problem,
    data: xr.Dataset,
    seed: int,
    start: xr.Dataset | None = None,
) -> xr.Dataset:
    if state is None:
        return estimate
    last = {
        name: ([f"{name}_dim{axis}" for axis in range(leaf.ndim)], np.asarray(leaf))
        for name, leaf in _named_leaves(state).items()
    }
    by_obs = {"obs": data["obs"].to_numpy()} | carried_over(problem.model, problem.record)
    estimate = estimate.assign(last | {name: ("obs", values) for name, values in by_obs.items()})
    for name, variable in problem.record.inputs.items():
        # The first later step begins at this time, and so reads these.
        dims = [dim if dim == "obs" else f"{_INPUT}{name}_{dim}" for dim in variable.dims[1:]]
        estimate[_INPUT + name] = (dims, variable.to_numpy()[-1], variable.attrs)
    done = estimate.sizes["time"] + (0 if start is None else int(start.attrs["times_done"]))
    estimate.attrs |= {"seed": seed, "times_done": done, "last_time": problem.record.times[-1]}
    if priors := _priors(problem):
        estimate.attrs["priors"] = json.dumps(priors)
    if start is not None:
        estimate["time"].attrs = clock_attributes(start)
    return estimate


def last_inputs(estimate: xr.Dataset) -> dict[str, xr.DataArray]:
    names = (str(name) for name in estimate if str(name).startswith(_INPUT))
    return {name.removeprefix(_INPUT): estimate[name] for name in names}


def resumed(
    model: Model, data: xr.Dataset, method: Filter, start: Any, label: str, *, smoothing: bool = False
) -> tuple[Prepared, Continuation]:
    """What the driver needs for the data that follow an estimate. `label` is the user's name for that."""
    require_start(start, method, label)
    if clock_attributes(start).get("time_unit") != clock_attributes(data).get("time_unit"):
        clock, last = Clock.of(start), start["time"].to_pandas().iloc[-1]
        wanted = f"dates after {last}, counted in {clock.time_unit}s" if clock else f"numbers above {last:g}"
        raise InputError(f"{label} and the later times must count time alike. Give {wanted}.")
    record = Record.of(data, Clock.of(start))
    if record.times[0] <= start.attrs["last_time"]:
        raise InputError(
            f"The times begin at {data['time'].values[0]}, but {label} reaches {start['time'].values[-1]}. "
            "Pass only later ones."
        )
    before, now = (part["obs"].to_numpy().tolist() for part in (start, data))
    if _is_reordered(now, before):
        raise InputError(
            f"{label} observed {before}, and the data have {now}. Put their columns in the same order."
        )
    # The gap since the earlier estimate belongs to the problem that the method must accept.
    mean, variance = (start[name].transpose("time", "state").to_numpy()[-1] for name in ("mean", "variance"))
    problem = Problem(model, _joined(start, record, label), start=Gaussian(mean, mean.size * variance))
    method, problem = driver.prepare(problem, method, data, smoothing=smoothing)
    _require_same_priors(json.loads(start.attrs.get("priors", "{}")), _priors(problem), label)
    if _is_reordered(problem.state_names, names := start["state"].to_numpy().tolist()):
        now, before = next(
            pair for pair in zip(problem.state_names, names, strict=True) if pair[0] != pair[1]
        )
        raise InputError(
            f"{problem.name}'s state has {now!r} where that of {label} has {before!r}. Have `initial` give "
            "the variables in the same order."
        )
    schedule = Schedule.of(problem.record, problem.model, int(start.attrs["times_done"]) - 1)
    state = _restored(start, method, problem.model, label)
    return Prepared(method, problem), (jax.tree.map(lambda leaf: leaf[1:], schedule), state)


def _priors(problem: Problem) -> dict[str, list]:
    carried = carried_by(problem.model)
    return {name: np.asarray(own).tolist() for name, own in carried.signature().items()} if carried else {}


def _require_same_priors(before: dict[str, list], now: dict[str, list], label: str) -> None:
    """The last state holds free coordinates, which another prior would turn into other values."""
    for name in sorted({*before, *now}):
        if name not in before or name not in now or not np.allclose(now[name], before[name], 1e-9, 1e-12):
            there = "did not learn" if name not in before else "learnt"
            here = "another prior" if name in before and name in now else "a prior" if name in now else "none"
            raise InputError(
                f"{label} {there} {name}, and this model has {here} for it. Give the model the priors that "
                "it had then. For a scenario with a value, forecast from bayesda.posterior."
            )


def _is_reordered(now: list, before: list) -> bool:
    """New names may stand for the old ones in turn, but an old name must keep its place."""
    known = set(before)
    return len(now) == len(before) and any(a != b and a in known for a, b in zip(now, before, strict=True))


def require_start(start: Any, method: Filter, label: str) -> None:
    driver.require_method(method)
    if not method._is_sequential or method.is_oracle:
        raise InputError(
            f"{type(method).__name__} takes a whole record at once, and cannot carry on. Give it all the "
            "times, with NaN for those not yet observed, or forecast its estimate with EKF()."
        )
    if not isinstance(start, xr.Dataset) or "times_done" not in start.attrs or "obs" not in start.coords:
        raise InputError(
            f"{label} must be an estimate from bayesda.assimilate or smooth, with its attributes. "
            "One from 4DVAR needs covariance=True."
        )
    if "diverged_at" in start.attrs:
        raise InputError(
            f"{label} diverged at time {start.attrs['diverged_at']}, so there is nothing to carry on from."
        )
    if "time" not in start.dims or model_times(start)[-1] != start.attrs["last_time"]:
        raise InputError(
            f"{label} has been cut short, but it holds only the state of its last time. Pass the whole "
            "estimate, with no selection of times."
        )


def kept_seed(start: xr.Dataset, method: Filter, seed: int) -> int:
    """An unbroken run has one method and one seed."""
    require_start(start, method, "start")
    attrs, name = start.attrs, type(method).__name__
    if attrs["method"] != name:
        raise InputError(
            f"start comes from {attrs['method']}, so {name} cannot carry it on. Use the same method."
        )
    if seed not in (0, attrs["seed"]):
        raise InputError(f"A run carried on keeps its first seed, {attrs['seed']}. Leave out seed={seed}.")
    return int(attrs["seed"])


def _named_leaves(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {"last_" + jax.tree_util.keystr(path, simple=True, separator="_"): leaf for path, leaf in leaves}


def _joined(start: xr.Dataset, record: Record, label: str) -> Record:
    """The record with the earlier estimate's last time before it, and there its last fixes if it has any."""
    last, when = np.full_like(record.y[0], np.nan), None
    if "last_fix" in start:
        last, when = start["last_fix"].to_numpy(), start["last_fix_time"].to_numpy()
        if last.shape != record.y[0].shape:
            raise InputError(
                f"{label} observed {last.size} components, and the data have {record.y[0].size}. "
                "Keep every column."
            )
    times = np.append(float(start.attrs["last_time"]), record.times)
    inputs = {name: _joined_input(start, name, own, label) for name, own in record.inputs.items()}
    return record._replace(
        times=times, y=np.concatenate([last[None], record.y]), first_times=when, inputs=inputs
    )


def _joined_input(start: xr.Dataset, name: str, later: xr.Variable, label: str) -> xr.Variable:
    """One that the estimate lacks, or holds for other slots, is missing at its last time."""
    before, values = start.get(_INPUT + name), later.to_numpy()
    if before is not None and labels_of(before) != labels_of(later):
        raise InputError(
            f"The input {name!r} has the labels {labels_of(before)} in {label}, and {labels_of(later)} here. "
            "Give both the same, as with read_points(..., fields=)."
        )
    if before is not None and before.shape == values.shape[1:]:
        return xr.Variable(later.dims, np.concatenate([before.to_numpy()[None], values]), later.attrs)
    # The encoding remembers that whole numbers became real only to hold the NaN.
    padded = np.concatenate([np.full((1, *values.shape[1:]), np.nan), values])
    return xr.Variable(later.dims, padded, later.attrs, {"held": values.dtype})


def _is_factor(name: str) -> bool:
    return name.startswith("last_") and name.endswith(("_lower", "_pivots")) and not name.startswith(_INPUT)


def _are_factors_current(start: xr.Dataset) -> bool:
    """False if the user has changed `last_cov`, which then holds."""
    if "last_lower" not in start:
        return True
    cov, lower, pivots = (start[f"last_{name}"].to_numpy() for name in ("cov", "lower", "pivots"))
    scale = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    return bool((abs(lower * pivots @ lower.T - cov) <= 1e-12 * scale).all())


def _restored(start: xr.Dataset, method: Filter, model: Model, label: str) -> Any:
    template = eqx.filter_eval_shape(driver.initial_state, jax.random.key(0), method, model)
    if any(_is_factor(str(name)) for name in {*start} - {*_named_leaves(template)}):
        if precision.can_factor(method) and _are_factors_current(start):
            template = eqx.filter_eval_shape(driver.factored_state, jax.random.key(0), method, model, None)
        else:
            start = start.drop_vars([name for name in start if _is_factor(str(name))])
    wanted = _named_leaves(template)
    for name in sorted({*wanted, *(str(name) for name in start if str(name).startswith("last_"))}):
        found = start[name].shape if name in start else "nothing"
        if not name.startswith(("last_fix", _INPUT)) and found != (
            wanted[name].shape if name in wanted else None
        ):
            raise InputError(
                f"{label} comes from {start.attrs['method']}, and its state does not fit this "
                f"{type(method).__name__}: {name} holds {found}. Use the same method, settings and model."
            )
    leaves = [start[name].to_numpy().astype(leaf.dtype) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)
