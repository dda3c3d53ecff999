"""Immutable pytree classes whose annotations decide what is traced, what is static and what is valid."""

import dataclasses
import functools
import inspect
import numbers
import sys
import types
import typing
from collections.abc import Callable, Hashable
from typing import Annotated, Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from ..runtime.errors import InputError, SettingError, unknown_name
from ..runtime.unstable import is_tracer

Positive = Annotated[float, "positive"]
NonNegative = Annotated[float, "non-negative"]
# A length of time that decides how many steps there are. It stays static however a subclass annotates it.
TimeLimit = Annotated[float | None, "time limit"]

_BOUNDS = {"positive": np.greater, "non-negative": np.greater_equal}
_SPELT_NUMBERS = 16
_STATIC_KINDS = (int, bool, str, tuple, Literal, Callable)


class _NamesItsSettings(type(eqx.Module)):  # type: ignore[misc]
    def __call__(cls: Any, *args: Any, **kwargs: Any) -> Any:
        signature = inspect.signature(cls.__init__)
        try:
            signature.bind(None, *args, **kwargs)
        except TypeError as error:
            known = [name for name in list(signature.parameters)[1:] if not name.startswith("_")]
            for name in sorted(kwargs.keys() - set(known)):
                raise SettingError(unknown_name(f"{cls.__name__} setting", name, known)) from None
            raise SettingError(f"{cls.__name__}: {error}. Its settings are {', '.join(known)}.") from None
        return super().__call__(*args, **kwargs)


@typing.dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings(eqx.Module, metaclass=_NamesItsSettings):
    """Base of models and methods.

    Float, complex and array fields become arrays, so a new value compiles nothing. Integers, switches,
    text, tuples, functions and a `TimeLimit` are static.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        inherited = getattr(cls, "__dataclass_fields__", {})
        annotations = dict(inspect.get_annotations(cls))
        for name, field in inherited.items():
            # Dataclasses would silently ignore `max_dt = 0.1`, written with no annotation.
            is_bare = name in vars(cls) and name not in annotations
            if is_bare or (name in annotations and field.type is TimeLimit):
                annotations[name] = field.type
        cls.__annotations__ = annotations
        for name, annotation in annotations.items():
            default = vars(cls).get(name, dataclasses.MISSING)
            hint = _resolve(annotation, cls)
            is_no_field = hint is dataclasses.KW_ONLY or ClassVar in (hint, typing.get_origin(hint))
            if isinstance(default, dataclasses.Field) or is_no_field:
                continue
            keyword_only = name.startswith("_") or (name in inherited and inherited[name].kw_only is True)
            setattr(cls, name, _field(f"{cls.__name__}.{name}", hint, default, keyword_only))

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.repr and field.name[0] != "_"]
        fields = ", ".join(f"{name}={_spelt(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({fields})"


def _spelt(value: Any) -> str:
    if isinstance(value, Distribution):
        names = (name for name in value.arg_constraints if name in vars(value))
        given = ", ".join(f"{name}={_spelt(vars(value)[name])}" for name in names)
        return f"{type(value).__name__}({given or '...'})"
    if not eqx.is_array(value) or is_tracer(value):
        return repr(value)
    return repr(value.tolist()) if value.size <= _SPELT_NUMBERS else f"<array of shape {value.shape}>"


def _resolve(annotation: Any, cls: type) -> Any:
    if not isinstance(annotation, str):
        return annotation
    try:
        return eval(annotation, dict(getattr(sys.modules.get(cls.__module__), "__dict__", {})))
    except NameError:
        return ClassVar if "ClassVar" in annotation else Any


def _field(label: str, hint: Any, default: Any, keyword_only: bool) -> Any:
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    members = typing.get_args(hint) if is_union else (hint,)
    optional = type(None) in members
    kind, bound = next(member for member in members if member is not type(None)), None
    if typing.get_origin(kind) is Annotated:
        kind, bound = typing.get_args(kind)[:2]
    choices = typing.get_args(kind) if typing.get_origin(kind) is Literal else ()
    kind = float if float in members else typing.get_origin(kind) or kind

    convert: Callable[[Any], Any]
    if hint is TimeLimit:
        static, optional, convert = True, True, functools.partial(_time_limit, label)
    elif kind in _STATIC_KINDS:
        static, convert = True, functools.partial(_static_value, label, kind, bound, choices)
    else:
        static, convert = False, functools.partial(_traced_value, label, kind, bound)
    options: dict[str, Any] = {"kw_only": True} if keyword_only else {}
    if default is not dataclasses.MISSING:
        hashable = type(default).__hash__ is not None
        options |= {"default": default} if hashable else {"default_factory": lambda: default}
    options["converter"] = lambda value: None if optional and value is None else convert(value)
    return eqx.field(static=static, **options)


def _time_limit(label: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{label} must be a positive number or None, got {_shown(value)}.")
    return float(value)


def _static_value(label: str, kind: Any, bound: Any, choices: tuple, value: Any) -> Any:
    if kind is Literal and not (isinstance(value, Hashable) and value in choices):
        if not isinstance(value, str | numbers.Number):
            raise InputError(f"{label} must be one of {choices}; got {_shown(value)}.")
        raise InputError(unknown_name(f"value of {label}", value, choices))
    if kind is int:
        whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
        if not whole:
            raise InputError(f"{label} must be a whole number, got {_shown(value)}.")
        _check_bound(label, bound, value)
        return int(value)
    if kind is bool and not isinstance(value, bool | np.bool_):
        raise InputError(f"{label} must be true or false, got {_shown(value)}.")
    if kind is str and not isinstance(value, str):
        raise InputError(f"{label} must be text, got {_shown(value)}.")
    if kind is tuple and not isinstance(value, tuple | list | range | np.ndarray):
        raise InputError(f"{label} must be a sequence, got {_shown(value)}.")
    return _frozen(value)


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple | range) else value


def _traced_value(label: str, kind: Any, bound: Any, value: Any) -> Any:
    numeric = kind in (float, complex, jax.Array, np.ndarray)
    if isinstance(value, Distribution) or not (numeric or isinstance(value, float) or eqx.is_array(value)):
        return value
    try:
        # Experiment files have no complex numbers, so they spell them as text.
        array = jnp.asarray(complex(value) if kind is complex and isinstance(value, str) else value)
    except (TypeError, ValueError):
        array = None
    if array is None or (kind is float and array.dtype.kind in "bc"):
        wanted = "real number" if kind is float else "number"
        raise InputError(
            f"{label} must be a {wanted}, an array or a NumPyro prior distribution; got {_shown(value)}."
        )
    if kind is complex or array.dtype.kind == "c":
        array = array.astype(jnp.complex128)
    elif kind is float or array.dtype.kind == "f":
        array = array.astype(jnp.float64)
    if is_concrete(array):
        if np.isnan(array).any():
            raise InputError(f"{label} is NaN. Give it a value.")
        _check_bound(label, bound, array)
    return array


def _check_bound(label: str, bound: Any, value: Any) -> None:
    if isinstance(bound, str) and bound in _BOUNDS and not np.all(_BOUNDS[bound](np.asarray(value), 0)):
        raise InputError(f"{label} must be {bound}, got {value}.")


def require_single_numbers(settings: Settings) -> None:
    """A model's float may be an array or a prior. A method's may not."""
    for field in dataclasses.fields(settings):
        value, hints = getattr(settings, field.name), (field.type, *typing.get_args(field.type))
        is_signed = any(hint in (Positive, NonNegative) for hint in hints)
        if is_signed and (isinstance(value, Distribution) or np.ndim(value)):
            raise InputError(f"{type(settings).__name__}.{field.name} must be a single number, got {value}.")


def is_concrete(*values: Any) -> bool:
    """Whether all the values are plain numbers or arrays, and none is a JAX tracer or a prior.

    Use it to guard a model's checks of its own fields, which cannot be made on a traced or unknown value.
    """
    leaves = jax.tree.leaves(values, is_leaf=lambda leaf: isinstance(leaf, Distribution))
    return not any(is_tracer(leaf) or isinstance(leaf, Distribution) for leaf in leaves)
