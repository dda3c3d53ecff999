"""Running a loop over tiny arrays as one compiled function.

On a CPU, XLA launches each operation of a loop's body by itself, which costs ten times the arithmetic of a
small filter. It can compile a whole loop as one kernel instead, if the loop calls no library. So small matrix
products are written out, a user's included, and the loops that are then free of library calls are marked.
The mark is a hint, which XLA ignores where it cannot comply.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import xla_metadata_call
from jax.extend import core
from jax.interpreters import mlir, partial_eval

from .unstable import inner_programs, is_program

_TINY_PRODUCT, _TINY_ARRAY, _TRIVIAL_ARRAY = 8, 2048, 36
_COSTLY = {"scan", "while", "random_bits"}
_LIBRARY_CALLS = {
    "cholesky",
    "dot_general",
    "eigh",
    "fft",
    "geqrf",
    "lu",
    "qr",
    "sort",
    "svd",
    "triangular_solve",
}
_SLICING = {"dynamic_slice", "dynamic_update_slice", "scan", "while", "cond", "jit"}

# Stands in for an equation, and is compiled as the function that it is given.
_replaced = core.Primitive("replaced")
_replaced.multiple_results = True
_replaced.def_abstract_eval(lambda *args, function, results: results)
mlir.register_lowering(_replaced, lambda ctx, *args, function, results: mlir.lower_fun(function)(ctx, *args))


def is_available() -> bool:
    """The mark is not a stable interface of XLA, and JAX 0.11 aborts on it. Untested releases go without."""
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] == (0, 12)


def fused(function: Callable) -> Callable:
    """The same function, for use directly under a jit. It can then be neither differentiated nor mapped."""

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        if not is_available():
            return function(*args)
        arrays, rest = eqx.partition(args, eqx.is_array)
        program, shapes, static = eqx.filter_make_jaxpr(lambda own: function(*eqx.combine(own, rest)))(arrays)
        # Unused work would count as a library call: NumPyro factorises every covariance that it is given.
        program = partial_eval.dce_jaxpr(program, True, instantiate=True)[0]
        results = core.jaxpr_as_fun(_Rewriter().marked(program))(*jax.tree.leaves(arrays))
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), static)

    return wrapped


def _replacement(equation: Any, function: Callable) -> Any:
    results = tuple(out.aval for out in equation.outvars)
    return equation.replace(primitive=_replaced, params={"function": function, "results": results})


def _with_inner(equation: Any, change: Callable[[Any], Any]) -> Any:
    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return change(value) if is_program(value) else value

    params = {name: changed(value) for name, value in equation.params.items()}
    return equation.replace(params=params) if inner_programs(equation) else equation


class _Rewriter:
    """Programs are shared between their uses, and stay so."""

    def __init__(self) -> None:
        self.is_trivial = functools.cache(self._is_trivial)
        self.marked, self.plain, self.is_tiny = map(
            functools.cache, (self._marked, self._plain, self._is_tiny)
        )

    def _marked(self, program: Any) -> Any:
        return program.replace(eqns=[self._marked_equation(equation) for equation in program.eqns])

    def _marked_equation(self, equation: Any) -> Any:
        if equation.primitive.name not in ("scan", "while") or not all(
            map(self.is_tiny, inner_programs(equation))
        ):
            return _with_inner(equation, self.marked)
        loop = _with_inner(equation, self.plain)
        if loop.primitive.name == "scan":
            if not loop.params["length"]:
                return equation
            pairs = zip(loop.outvars, loop.params["jaxpr"].out_avals, strict=True)
            stacked = sum(out.aval.ndim > own.ndim for out, own in pairs)
            return _replacement(loop, functools.partial(_scan, loop.params, stacked))
        run = _one_kernel(functools.partial(loop.primitive.bind, **loop.params))
        return _replacement(loop, run)

    def _plain(self, program: Any) -> Any:
        def plain(equation: Any) -> Any:
            if equation.primitive.name == "cond" and all(map(self.is_trivial, inner_programs(equation))):
                branches = list(map(self.plain, inner_programs(equation)))
                return _replacement(equation, functools.partial(_selected, branches))
            if equation.primitive.name != "dot_general":
                return _with_inner(equation, self.plain)
            product = functools.partial(
                _product, equation.params["dimension_numbers"], equation.outvars[0].aval
            )
            return _replacement(equation, product)

        return program.replace(eqns=[plain(equation) for equation in program.eqns])

    def _is_trivial(self, program: Any) -> bool:
        """Whether a branch costs so little that running it needlessly is no loss."""
        return all(
            equation.primitive.name not in _COSTLY
            and all(out.aval.size <= _TRIVIAL_ARRAY for out in equation.outvars)
            and all(map(self.is_trivial, inner_programs(equation)))
            for equation in program.eqns
        )

    def _is_tiny(self, program: Any) -> bool:
        def is_tiny(equation: Any) -> bool:
            name, sizes = equation.primitive.name, [getattr(out.aval, "size", 0) for out in equation.outvars]
            if name == "dot_general":
                axes, shape = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape
                return math.prod(shape[axis] for axis in axes) <= _TINY_PRODUCT and sizes[0] <= _TINY_ARRAY
            is_small = name in _SLICING or max(sizes, default=0) <= _TINY_ARRAY
            is_own = name not in _LIBRARY_CALLS and not equation.effects
            return is_small and is_own and all(map(self.is_tiny, inner_programs(equation)))

        return all(map(is_tiny, program.eqns))


def _one_kernel(function: Callable) -> Callable:
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")


def _scan(params: dict, stacked: int, *args: Array) -> list[Array]:
    """With its outputs made beforehand. XLA fills large arrays in threads, which one kernel cannot."""
    body, length = params["jaxpr"], params["length"]
    fixed = sum(arg.ndim == own.ndim for arg, own in zip(args, body.in_avals, strict=True))
    carried = len(body.out_avals) - stacked
    outputs = [jnp.zeros((length, *own.shape), own.dtype) for own in body.out_avals[carried:]]

    def run(constants: tuple, carry: list, inputs: tuple, outputs: list) -> tuple[list, list]:
        def step(count: Any, state: tuple[list, list]) -> tuple[list, list]:
            index = length - 1 - count if params["reverse"] else count
            own = (lax.dynamic_index_in_dim(part, index, keepdims=False) for part in inputs)
            results = core.jaxpr_as_fun(body)(*constants, *state[0], *own)
            pairs = zip(state[1], results[carried:], strict=True)
            return results[:carried], [lax.dynamic_update_index_in_dim(*pair, index, 0) for pair in pairs]

        return lax.while_loop(
            lambda state: state[0] < length, lambda state: (state[0] + 1, step(*state)), (0, (carry, outputs))
        )[1]

    start = list(args[fixed - carried : fixed])
    return jax.tree.leaves(_one_kernel(run)(args[: fixed - carried], start, args[fixed:], outputs))


def _selected(branches: list, index: Array, *args: Array) -> list[Array]:
    """Every branch runs, so that XLA can move what is constant in them out of the loop."""
    results = (core.jaxpr_as_fun(branch)(*args) for branch in branches)
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _product(dimensions: tuple, result: Any, a: Array, b: Array) -> list[Array]:
    """`lax.dot_general` as a sum of elementwise products."""
    (summed_a, summed_b), (batch_a, batch_b) = dimensions

    def arranged(x: Array, summed: tuple, batch: tuple) -> Array:
        x = jnp.moveaxis(x, (*summed, *batch), tuple(range(len(summed) + len(batch))))
        parts = (
            x.shape[: len(summed)],
            x.shape[len(summed) :][: len(batch)],
            x.shape[len(summed) + len(batch) :],
        )
        return x.reshape(*map(math.prod, parts)).astype(result.dtype)

    a, b = arranged(a, summed_a, batch_a), arranged(b, summed_b, batch_b)
    terms = [a[k, :, :, None] * b[k, :, None] for k in range(len(a))]
    return [functools.reduce(operator.add, terms).reshape(result.shape) if terms else jnp.zeros_like(result)]
