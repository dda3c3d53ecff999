"""Where a model's variables and observations lie in space."""

from typing import Any, NamedTuple


class Coordinates(NamedTuple):
    """Positions, each (count,) or (count, dimension). They let ensemble filters localise.

    Attributes:
        state: Of each variable, or of each value that the model's `to_points` gives.
        obs: Of each observed component. Not needed if each observes one variable directly, or for tracers.
        period: The size of the domain, if it is periodic. Infinity marks a dimension that is not.
    """

    state: Any
    obs: Any = None
    period: Any = None
