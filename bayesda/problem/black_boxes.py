"""What a problem knows of its black boxes, and how their failures reach the user."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.contract import Model
from ..programs.external import has_failed
from ..programs.readings import black_boxes_in
from ..runtime.errors import BlackBoxError
from ..runtime.outside.calls import Fault
from ..runtime.outside.watch import Watch

# It ends the digest of code that calls one, so a kernel can tell from a static field.
MARK = "+external"


def has_black_box(model: Any) -> bool:
    """For a model that a `Problem` has marked. Its hooks count too."""
    return MARK in (model._code or "")


class BlackBoxes(NamedTuple):
    """The names of those in each program."""

    initial: tuple[str, ...] = ()
    step: tuple[str, ...] = ()
    observe: tuple[str, ...] = ()

    @staticmethod
    def of(model: Model, x: Array, t: Array, dt: Array) -> "BlackBoxes":
        calls: list[tuple] = [(model.initial,), (model.step, x, t, dt), (model.observe, x, t)]
        return BlackBoxes(*(black_boxes_in(*call) for call in calls if has_black_box(model)))

    def described(self, fault: Fault, start: float, end: float) -> str:
        """A failure in the cycle that crosses from one time to the next, and observes there."""
        is_step = fault.name in self.step and start < end
        return fault.described(f"between times {start:g} and {end:g}" if is_step else f"at time {end:g}")


def watched[Result](
    model: Model, compute: Callable[[], Result], watch: Watch | None = None
) -> tuple[Result, Fault | None]:
    """The result of compiled code that runs the model, and the first failure of a black box in it."""
    if not has_black_box(model):
        return compute(), None
    watch = watch or Watch()
    return watch.run(lambda: jax.block_until_ready(compute())), watch.fault


def unless_failed(model: Model, value: Array) -> Array:
    """NaN once a black box has failed, even if the model has hidden that with a `where` or a cast."""
    return jnp.where(has_failed(value.sum()), jnp.nan, value) if has_black_box(model) else value


def failure(text: str, fault: Fault, path: Any = None) -> BlackBoxError:
    error = BlackBoxError(text + " The states before that are this error's `path`." * (path is not None))
    error.path, error.__cause__ = path, fault.error
    return error
