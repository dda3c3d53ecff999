"""The naming of complex variables: `u_re` and `u_im` are the parts of `u`."""

from collections.abc import Mapping, Sequence

import numpy as np


def variable_of(name: str) -> str:
    return name[:-3] if name.endswith(("_re", "_im")) else name


def field_of(name: str) -> str:
    """`psi(1,0)_re` is part of a mode of the field `psi`."""
    return variable_of(name).partition("(")[0]


def variable_groups(names: Sequence[str]) -> np.ndarray:
    """A number for each name, which the parts of one variable share."""
    return np.unique([variable_of(name) for name in names], return_inverse=True)[1]


def entry_names(draws: Mapping[str, np.ndarray]) -> list[str]:
    """One for each number of each parameter, given as (draw, ...), in the order of their names."""
    return [
        name + (str(list(index)) if index else "")
        for name in sorted(draws)
        for index in np.ndindex(draws[name].shape[1:])
    ]
