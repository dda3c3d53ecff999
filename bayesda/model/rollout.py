"""The one loop that carries a path along a record.

Simulations, free runs, the 4DVAR window, the densities of MCMC and NumPyro's joint program all call it. They
differ only in the step that they give it: how that reads the model's sites, and what it carries and records.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..programs.readings import FromNoise, Run, means
from .protocol import Programs
from .timeline import Gap


class RollOut(NamedTuple):
    """The last carry; the path, which holds the start and the end of every gap; and each gap's record."""

    last: Any
    path: Any
    records: Any


def roll_out[Carry](
    step: Callable[[Carry, Gap, Any], tuple[Carry, Any]],
    start: Carry,
    gaps: Gap,
    inputs: Any = None,
    *,
    has_path: bool = True,
    is_padded: bool = False,
    even_dt: Any = None,
    scan: Callable = lax.scan,
) -> RollOut:
    """Cross the gaps in turn. The result can be differentiated in either mode if the step can.

    Args:
        step: `step(carry, gap, input)` returns the carry at the end of the gap, and anything to record.
        start: The first carry, which is a state or any tree of arrays.
        gaps: Stacked on a first axis. `Steps.gaps` makes each sub-step of a record a gap of its own.
        inputs: What each gap's step is given, such as its noise or its key, stacked likewise.
        has_path: False keeps only the last carry.
        is_padded: Whether to skip the gaps that have no steps. The step must then record None.
        even_dt: The length of every gap, if they are equal. What depends on it then leaves the loop.
        scan: NumPyro's scan in place of JAX's leaves the step's sites to NumPyro's own handlers.
    """

    def advance(carry: Carry, each: tuple[Gap, Any]) -> tuple[Carry, tuple]:
        gap = each[0] if even_dt is None else dataclasses.replace(each[0], dt=even_dt)
        if is_padded:
            end, record = lax.cond(gap.count > 0, lambda: step(carry, gap, each[1]), lambda: (carry, None))
        else:
            end, record = step(carry, gap, each[1])
        return end, (end if has_path else None, record)

    last, (ends, records) = scan(advance, start, (gaps, inputs))
    path = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, ends) if has_path else None
    return RollOut(last, path, records)


def cross(model: Programs, x: Array, gap: Gap, noise: Array | None = None) -> Array:
    """The state at the end of one gap, with no noise or with standard normal `noise`, (sub-step, number).

    Reverse differentiation needs the noise, whose rows bound the number of sub-steps.
    """

    def step(x: Array, t: Array, dt: Array, index: Array | int) -> Array:
        return Run(means if noise is None else FromNoise(noise[index]), model.step, x, t, dt).state

    return gap.fold(step, x, None if noise is None else len(noise))
