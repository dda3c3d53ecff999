"""From a user's seed to random keys."""

import numbers
import zlib

import jax
from jax import Array

from .errors import InputError


def key_for(seed: int, purpose: str) -> Array:
    """A key of its own for each purpose, or a filter given the truth's seed would draw the truth's noise."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, got {seed!r}.")
    return jax.random.fold_in(jax.random.key(int(seed)), zlib.crc32(purpose.encode()))
