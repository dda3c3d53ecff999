"""`external`: code that JAX cannot trace, as one operation of a model's program."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.errors import BlackBoxError, InputError, NoDerivativeError, require_count
from ..runtime.outside import watch
from ..runtime.outside.calls import Call, Members, Slot, shaped
from ..runtime.outside.closures import Hole, template
from ..runtime.unstable import host_function, inner_programs, is_tracer, on_host


def external(
    function: Callable[..., Any], x: Any, *args: Any, vectorised: bool = False, workers: int = 1
) -> Any:
    """Call NumPy, SciPy, Fortran or a program from inside a model, as `function(x, *args)`.

    The result must depend on the arguments alone, so draw any noise with `numpyro.sample` and pass it in.
    It has no derivative: methods that need one refuse the model.

    Args:
        function: It gets NumPy arrays, which it may overwrite, and returns something shaped like x. It may
            be a lambda or a method that uses the time and the model's fields.
        x: A number, an array, or a dict or named tuple of them.
        args: Arrays arrive as NumPy arrays or numbers, and anything else as it is.
        vectorised: Whether the function takes all members at once, on a first axis of x. Arguments that
            differ between members get that axis too, and those that they share do not.
        workers: How many processes share the members. With one, calls never overlap.

    Returns:
        The function's result, in the form of x and in float64.
    """
    if not callable(function):
        raise InputError(f"external takes the function first, as in external(solver, x); got {function!r}.")
    if not isinstance(vectorised, bool | np.bool_):
        raise InputError(f"vectorised must be True or False, got {vectorised!r}.")
    if hasattr(workers, "dtype") and is_tracer(workers):
        raise InputError("workers must be a Python int. If it is a field of the model, annotate it with int.")
    require_count("workers", workers)
    arrays, slots = list[Any](), list[Slot]()
    form = _form(x, arrays, slots)
    if not slots:
        raise InputError(f"external needs an array in x, to give its result a shape; got {x!r}.")

    def hole_for(value: Any) -> Hole | None:
        is_argument = isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and id(value) in given
        if not (is_argument or isinstance(value, jax.Array)):
            return None
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        arrays.append(jax.random.key_data(value) if is_key else value)
        return Hole(len(arrays) - 1)

    given = {id(arg) for arg in args if type(arg) is np.ndarray}
    rest = template((function, *args), hole_for)
    call = Call(_name(function), rest, form, tuple(slots), bool(vectorised), int(workers))
    operation = _Operation(call, (False,) * len(arrays))
    if any(map(is_tracer, arrays)):
        return shaped(form, operation.with_no_derivative(*arrays))
    results = (own := watch.Watch()).answer(call, operation.members(arrays))
    own.reraise()
    if own.fault:
        raise BlackBoxError(own.fault.described("when it was called")) from own.fault.error
    return shaped(form, [jnp.asarray(result[0]) for result in results])


def _form(x: Any, arrays: list[Any], slots: list[Slot]) -> Any:
    """Unlike `jax.tree`, it keeps the order of a dict's keys."""
    if isinstance(x, dict):
        return {name: _form(part, arrays, slots) for name, part in x.items()}
    if isinstance(x, tuple | list):
        return getattr(type(x), "_make", type(x))([_form(part, arrays, slots) for part in x])
    try:
        # Under a jit this gives a traced value, so that a constant's call waits for the run too.
        array = jnp.asarray(x) + jnp.zeros((), int)
    except (TypeError, ValueError):
        raise InputError(
            f"external takes x as numbers, arrays, or a dict or tuple of them; got {x!r}."
        ) from None
    if jnp.iscomplexobj(array):
        raise InputError("external takes a real x. Pass its real and imaginary parts as a tuple or a dict.")
    arrays.append(array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array)
    slots.append(Slot(len(slots), array.shape))
    return slots[-1]


def _name(function: Any) -> str:
    function = getattr(function, "func", function)
    if (name := getattr(function, "__name__", type(function).__name__)) == "<lambda>":
        return f"`lambda` of line {function.__code__.co_firstlineno}"
    return f"`{name}`"


class _Operation:
    """A call on the host. The arrays that are `batched` have the members on their first axis."""

    def __init__(self, call: Call, batched: tuple[bool, ...]):
        self.call, self.batched = call, batched

    def __repr__(self) -> str:
        return f"external({self.call.name})"

    def members(self, arrays: Any) -> Members:
        """One state is a batch of one."""
        arrays = [np.asarray(array) for array in arrays]
        if self.batched[0]:
            return Members(arrays, self.batched)
        is_state = [place < len(self.call.slots) for place in range(len(arrays))]
        return Members(
            [own[None] if flag else own for own, flag in zip(arrays, is_state, strict=True)], is_state
        )

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        results = watch.answer(self.call, self.members(arrays))
        return results if self.batched[0] else [result[0] for result in results]

    def with_no_derivative(self, *arrays: Any) -> list[Array]:
        def refuse(*_: Any) -> Any:
            raise NoDerivativeError(self.call.name)

        function = jax.custom_jvp(lambda *arrays: self._mappable(*arrays))
        function.defjvp(refuse)
        return function(*arrays)

    def _mappable(self, *arrays: Any) -> list[Array]:
        @jax.custom_batching.custom_vmap
        def function(*arrays: Array) -> list[Array]:
            states = arrays[: len(self.call.slots)]
            return on_host(self, [jax.ShapeDtypeStruct(state.shape, float) for state in states], *arrays)

        function.def_vmap(self._mapped)
        return function(*arrays)

    def _mapped(self, size: int, mapped: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        """A further axis of members is merged with the first, so that the host sees one."""
        inner = arrays[0].shape[mapped[0] :][:1] if self.batched[0] else ()
        merged, batched = [], []
        for place, (array, is_new, is_old) in enumerate(zip(arrays, mapped, self.batched, strict=True)):
            batched.append(is_new or is_old or place < len(self.call.slots))
            if batched[-1]:
                shape = array.shape[is_new + is_old :]
                array = array.reshape(
                    size if is_new else 1, *(inner if is_old else (1,) * len(inner)), *shape
                )
                array = jnp.broadcast_to(array, (size, *inner, *shape)).reshape(
                    size * math.prod(inner), *shape
                )
            merged.append(array)
        results = _Operation(self.call, tuple(batched))._mappable(*merged)
        return [own.reshape(size, *inner, *own.shape[1:]) for own in results], [True] * len(results)


def calls_in(program: Any) -> Iterator[Call]:
    """The black boxes of a traced program, at any depth."""
    for equation in program.eqns:
        if isinstance(function := host_function(equation), _Operation):
            yield function.call
        for inner in inner_programs(equation):
            yield from calls_in(inner)


def is_black_box(function: Any) -> bool:
    """Whether a function that a traced program calls on the host is one of ours."""
    return isinstance(function, _Operation)


def has_failed(after: Array) -> Array:
    """Whether a black box has failed by the time that this is computed. A model may have hidden its NaN."""
    return on_host(_has_ended, [jax.ShapeDtypeStruct((), bool)], jax.lax.stop_gradient(after))[0]


def _has_ended(_: Any) -> list[np.ndarray]:
    return [np.asarray(watch.has_ended())]
