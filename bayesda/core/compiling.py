"""Compiling a kernel in the way that suits its use."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .fusion import fused


def jit_for_one_use(function: Callable) -> Any:
    """Compile in a third of the time, for a check that runs once."""
    return eqx.filter_jit(function, compiler_options={"xla_backend_optimization_level": 0})  # type: ignore[call-overload]


_FAST = {
    "xla_cpu_prefer_vector_width": 512,
    # XLA's library is the fastest for products, but hands even small sums to other threads.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_SERIAL = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def jit_for_speed(function: Callable) -> Any:
    """Compile a long loop over large arrays. The result cannot sit inside another jit."""
    return eqx.filter_jit(fused(function), compiler_options=_FAST)  # type: ignore[call-overload]


def jit_for_one_core(function: Callable) -> Any:
    """The same for a chain, or for small arrays, where a hand-over between cores costs more than it saves."""
    return eqx.filter_jit(fused(function), compiler_options=_FAST | _SERIAL)  # type: ignore[call-overload]
