"""The naming of complex variables: `u_re` and `u_im` are the parts of `u`."""

from collections.abc import Sequence

import numpy as np


def variable_of(name: str) -> str:
    return name[:-3] if name.endswith(("_re", "_im")) else name


def variable_groups(names: Sequence[str]) -> np.ndarray:
    """A number for each name, which the parts of one variable share."""
    return np.unique([variable_of(name) for name in names], return_inverse=True)[1]
