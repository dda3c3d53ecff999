"""Models whose next observation depends on the last one, as ordinary state-space models.

Given the record, y[n + 1] is an observation of the state at time n. So the model is handed the last fixes
as an input, and the observations are moved back by one time. Methods then see an ordinary model, and
a record whose `delay` is one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...algebra.angles import checked_period, nearest
from ..binding import binding_of, with_series
from ..data import Record
from ..protocol import Programs
from ..series import Series

# No input of a user's has a slash in its name. The second is there only if no fix is missing.
_FIXES, _WHOLE = "fix/last", "fix/whole"


def last_fixes(model: Any) -> Series | None:
    """At each time: the last fixes, and the span from them to the next time, as one number or one each."""
    return binding_of(model).inputs.get(_FIXES)


def has_whole_fixes(model: Any) -> bool:
    return _WHOLE in binding_of(model).names


def _with_fixes[M](model: M, fixes: Series, *, is_whole: bool) -> M:
    others = {name: own for name, own in binding_of(model).inputs.items() if name != _WHOLE}
    return with_series(
        model, others | {_FIXES: fixes} | ({_WHOLE: Series(np.zeros(0), None)} if is_whole else {})
    )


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
    series = Series(jnp.asarray(record.times), (jnp.asarray(values), jnp.asarray(spans)))
    model = _with_fixes(model, series, is_whole=not np.isnan(record.y[:-1]).any())
    return model, record._replace(y=y, first_times=None, delay=1)


def following[M: Programs](model: M, fix: Array, span: Any) -> M:
    """A model with `observe_next`, for one gap of length `span` that begins at the observation `fix`."""
    return _with_fixes(
        model, Series(jnp.zeros(1), (fix[None], jnp.asarray(span, float)[None])), is_whole=True
    )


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
