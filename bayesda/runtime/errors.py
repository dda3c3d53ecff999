"""The errors that bad input raises. Each message names the cause and the remedy."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A model, data set, setting or file that cannot be used as given."""


class SettingError(InputError, TypeError):
    """A setting that is unknown or missing. Python programmers expect a TypeError for that."""


class ExistingResultsError(InputError, FileExistsError):
    """Writing would replace earlier results."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among the known ones."""
    choices = [str(choice) for choice in known]
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    shown = ", ".join(choices[:24]) + (", ..." if len(choices) > 24 else "")
    return f"Unknown {kind} {name!r}.{hint} " + (f"Choose from: {shown}." if choices else "There are none.")


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
