"""Everything that JAX and XLA do not promise to keep."""

from typing import Any


def is_tracer(value: Any) -> bool:
    """Whether this stands for an array inside a transformation, so that its numbers cannot be read."""
    return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)


def is_literal(variable: Any) -> bool:
    """Whether an equation's input is a constant, held in its `val`."""
    return hasattr(variable, "val")


def is_program(value: Any) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "outvars")


def inner_programs(equation: Any) -> list[Any]:
    """The bodies, branches and callees of an equation."""
    values = (
        each for value in equation.params.values() for each in (value if type(value) is tuple else [value])
    )
    return [value for value in values if is_program(value)]
