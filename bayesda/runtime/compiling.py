"""Compiling a kernel in the way that suits its use."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from . import unstable
from .fusion import fused


def jit_for_one_use(function: Callable) -> Any:
    """Compile in a third of the time, for a check that runs once."""
    return _Kernel(function, function, "quick")


def jit_for_speed(function: Callable) -> Any:
    """Compile a long loop over large arrays. The result cannot sit inside another jit."""
    return _Kernel(function, fused(function), "fast")


def jit_for_one_core(function: Callable) -> Any:
    """The same for a chain, or for small arrays, where a hand-over between cores costs more than it saves."""
    return _Kernel(function, fused(function), "fast", "serial")


class _Kernel:
    """A jitted function. Its options are tried at its first use, so that importing it compiles nothing."""

    def __init__(self, function: Callable, tuned: Callable, *groups: str):
        functools.update_wrapper(self, tuned)
        self._plain: Any = eqx.filter_jit(function)
        self._tuned, self._groups = tuned, groups

    @functools.cached_property
    def _jitted(self) -> Any:
        options = unstable.compiler_options(*self._groups)
        return eqx.filter_jit(self._tuned, compiler_options=options)  # type: ignore[call-overload]

    def lower(self, *args: Any) -> Any:
        return self._jitted.lower(*args)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """XLA may pass the trials and still fail on a real program."""
        jitted = self._plain if unstable.is_plain() else self._jitted
        try:
            return jitted(*args, **kwargs)
        except jax.errors.JaxRuntimeError as error:
            if jitted is self._plain:
                raise
            cause = repr(error)
        result = self._plain(*args, **kwargs)
        unstable.note_failure("compiling with options", cause)
        self._jitted = self._plain
        return result
