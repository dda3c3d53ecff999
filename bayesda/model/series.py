"""Values at known times, and how they are read at any other."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array


class Series(eqx.Module):
    """Any tree of arrays over the `times`.

    Attributes:
        labels: The words that its whole numbers stand for, if they do.
        is_strict: Whether it is NaN before its first time. Loops pad their times with zeros, so it is not.
    """

    times: Any
    values: Any
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    is_strict: bool = eqx.field(static=True, default=False)

    def row(self, t: Array | float) -> Array:
        """That of the last time up to t, or -1."""
        return jnp.searchsorted(self.times, t + slack(self.times), side="right", method="scan_unrolled") - 1

    def at(self, t: Array | float, hold: bool = True) -> Any:
        """Each value lasts until the next time, or else is joined to the next by a line."""
        row, last = self.row(t), len(self.times) - 1

        def read(values: Array) -> Array:
            if hold or not last:
                value = values[jnp.maximum(row, 0)]
            else:
                low = jnp.clip(row, 0, last - 1)
                share = jnp.clip((t - self.times[low]) / (self.times[low + 1] - self.times[low]), 0, 1)
                value = values[low] + share * (values[low + 1] * 1.0 - values[low])
            return jnp.where(row < 0, jnp.nan, value) if self.is_strict and value.dtype.kind == "f" else value

        return jax.tree.map(read, self.values)


def slack(times: Array) -> Array:
    """A time that sub-steps reach only to within rounding must count as reached."""
    return 1e-12 * jnp.maximum(abs(times[0]), abs(times[-1]))
