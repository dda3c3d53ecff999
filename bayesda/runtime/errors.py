"""The errors that bad input raises. Each message names the cause and the remedy."""

import contextlib
import difflib
import numbers
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """A model, data set, setting or file that cannot be used as given."""


class SettingError(InputError, TypeError):
    """A setting that is unknown or missing. Python programmers expect a TypeError for that."""


class ExistingResultsError(InputError, FileExistsError):
    """Writing would replace earlier results."""


class BlackBoxError(InputError):
    """A function that was given to `external` failed. `path` has the states before that, if there are any."""

    path: object = None


class NoDerivativeError(InputError):
    """Something differentiated a black box."""

    def __init__(self, name: str, user: str = "This", remedy: str = ""):
        super().__init__(name, user, remedy)

    def __str__(self) -> str:
        name, user, remedy = self.args
        remedy = remedy or "Use ETKF(), UKF() or Particle(), which need none."
        return f"{user} needs derivatives, and the black box {name} has none. {remedy}"


@contextlib.contextmanager
def differentiating(user: str, remedy: str = "") -> Iterator[None]:
    """Name who wanted the derivative, if a black box refuses one in here."""
    try:
        yield
    except NoDerivativeError as error:
        raise NoDerivativeError(error.args[0], user, remedy) from None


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
