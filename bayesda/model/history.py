"""Models whose next observation depends on the last one, as ordinary state-space models.

Given the record, y[n + 1] is an observation of the state at time n. So the model is handed a table of the
last fixes, and the observations are moved back by one time. Methods then see an ordinary model, and
a record whose `delay` is one.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..algebra.angles import checked_period, nearest
from .data import Record
from .protocol import Programs


class History(eqx.Module):
    """At each time: the last fixes, and the span from them to the next time, as one number or one each."""

    times: Array
    fixes: Array
    spans: Array
    is_complete: bool = eqx.field(static=True, default=True)

    def at(self, t: Array) -> tuple[Array, Array]:
        index = jnp.maximum(jnp.searchsorted(self.times, t, side="right", method="scan_unrolled") - 1, 0)
        return self.fixes[index], self.spans[index]

    def given_to[M: Programs](self, model: M) -> M:
        return eqx.tree_at(lambda model: model._history, model, self, is_leaf=lambda leaf: leaf is None)


class Fixes(NamedTuple):
    """Each component's last whole fix and its time, over (time, obs). Both are NaN before the first."""

    values: np.ndarray
    times: np.ndarray

    @staticmethod
    def of(model: Programs, record: Record) -> "Fixes":
        count, width = record.y.shape
        size = model.fix_size or width
        is_whole = ~np.isnan(record.y).reshape(count, -1, size).any(axis=2)
        last = np.maximum.accumulate(np.where(is_whole, np.arange(count)[:, None], -1)).repeat(size, axis=1)
        times = record.times[last]
        if record.first_times is not None:
            times = np.where(last == 0, record.first_times, times)
        values = np.take_along_axis(record.y, last, axis=0)
        return Fixes(np.where(last < 0, np.nan, values), np.where(last < 0, np.nan, times))


def aligned[M: Programs](model: M, record: Record) -> tuple[M, Record]:
    """The model with its history, and the record in which row n depends on the state at time n."""
    if not model.observes_next:
        return model, record
    fixes, gaps = Fixes.of(model, record), np.diff(record.times)
    spans = np.append(gaps, gaps[-1:] if len(gaps) else model.max_dt or 1.0)
    is_usable = fixes.times == record.times[:, None]
    if (max_gap := getattr(model, "max_gap", None)) is not None:
        whole = (record.times[:, None] - fixes.times) + spans[:, None]
        is_usable |= whole <= max_gap * (1 + 1e-9)
        spans = np.where(is_usable, whole, spans[:, None])
    y = np.where(is_usable, np.concatenate([record.y[1:], np.full_like(record.y[:1], np.nan)]), np.nan)
    if model.obs_period is not None:
        period = checked_period(model.obs_period, y.shape[1], f"{type(model).__name__}.obs_period")
        y = nearest(y, fixes.values, period)
    # Before its first fix a component is not used, but its law must stay finite for the gradients.
    first = fixes.values[np.isnan(fixes.values).argmin(axis=0), np.arange(y.shape[1])]
    values = np.where(np.isnan(fixes.values), np.nan_to_num(first, nan=1.0), fixes.values)
    is_complete = not np.isnan(record.y[:-1]).any()
    history = History(jnp.asarray(record.times), jnp.asarray(values), jnp.asarray(spans), is_complete)
    return history.given_to(model), Record(record.times, y, delay=1)


def following[M: Programs](model: M, fix: Array, span: Any) -> M:
    """A model with `observe_next`, for one gap of length `span` that begins at the observation `fix`."""
    return History(jnp.zeros(1), fix[None], jnp.asarray(span, float)[None]).given_to(model)


def carried_over(model: Programs, record: Record) -> dict[str, np.ndarray]:
    """What a later run needs to know of this record, beside the filter's state. Each array is (obs,)."""
    if not model.observes_next:
        return {}
    fixes = Fixes.of(model, record)
    return {"last_fix": fixes.values[-1], "last_fix_time": fixes.times[-1]}


def can_redraw(model: Programs) -> bool:
    """Whether observations can be drawn or predicted from states alone, with no data at hand."""
    return not model.observes_next


def wrapping_period(model: Programs) -> Any:
    """The period by which the aligned record may still be wrapped. `aligned` unwraps what it moves."""
    return None if model.observes_next else model.obs_period
