"""A method as one line of text, such as `LETKF(members=20, localisation=5.0)`, to type or to print."""

import ast
import dataclasses
import re
from typing import Any

import equinox as eqx

from ..filters.base import Filter
from ..problem.description import described
from ..runtime.errors import InputError

_WORDS = {"true": True, "false": False}


def method_settings(text: str) -> dict[str, Any]:
    """`Class`, `file.py:Class`, or either with its settings in brackets, as in Python."""
    name, arguments = re.fullmatch(r"\s*((?:.*\.py:)?[^(]*)(.*?)\s*", text, re.DOTALL).groups()  # type: ignore[union-attr]
    try:
        call: Any = ast.parse("method" + (arguments or "()"), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
            raise ValueError
        settings = {own.arg or "**": _value(own.value) for own in call.keywords}
    except (SyntaxError, ValueError, TypeError):
        raise InputError(
            "A method is a class with any settings by name, like 'LETKF(members=20, localisation=5)' or "
            f"mine.py:MyFilter; got {text!r}."
        ) from None
    return {"class": name.strip()} | settings


def _value(node: ast.expr) -> Any:
    return _WORDS[node.id] if isinstance(node, ast.Name) and node.id in _WORDS else ast.literal_eval(node)


def spelt(settings: dict[str, Any]) -> str:
    """The text that `method_settings` reads back."""
    listed = ", ".join(f"{key}={value!r}" for key, value in settings.items() if key != "class")
    return f"{settings['class']}({listed})"


def changed_settings(method: Filter) -> dict[str, Any]:
    """Its class, and the settings that are not at their defaults."""
    own = described(method)
    usual = {
        field.name: field.default for field in dataclasses.fields(method) if not eqx.is_array(field.default)
    }
    return {key: value for key, value in own.items() if key == "class" or value != usual.get(key)}
