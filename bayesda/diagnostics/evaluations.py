"""A method's cost in runs of the model, counted from its traced steps without running them."""

import copy
import math
from typing import Any

import numpy as np
from jax import Array, lax

from ..filters.driver import Prepared, traced_cycle
from ..model.binding import bound
from ..runtime.unstable import inner_programs


def evaluations(prepared: Prepared) -> float:
    """How many times a method runs `step` for each step of the record, when every time is observed.

    A tangent or an adjoint run counts as one, so an ensemble of 40 costs 40, and an EKF of 40 variables costs
    41. It is NaN for a method that does not use `step`, or that iterates for as long as the data require.
    """
    method, problem = prepared
    if not method._is_sequential:
        return np.nan
    # Each gap is then one step, so that the only loops of unknown length are the method's own.
    marked = copy.copy(problem)
    marked.model = bound(problem.model, marker=_marked)
    object.__setattr__(marked.model, "max_dt", None)
    return _marked_numbers(traced_cycle(method, marked)) / problem.state_size or np.nan


def _marked(x: Array) -> Array:
    """It changes nothing, and it is linear, so that batches, tangents and adjoints all carry the mark."""
    return lax.reduce_precision(x, exponent_bits=11, mantissa_bits=52)


def _marked_numbers(program: Any) -> float:
    total = 0.0
    for equation in program.eqns:
        name, inner = equation.primitive.name, [_marked_numbers(own) for own in inner_programs(equation)]
        if name == "reduce_precision":
            total += math.prod(equation.outvars[0].aval.shape)
        elif name == "while" and any(inner):
            return np.nan
        else:
            total += np.max(inner, initial=0) * (equation.params["length"] if name == "scan" else 1)
    return float(total)
