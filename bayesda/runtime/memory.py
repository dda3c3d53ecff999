"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
import math
import os
from pathlib import Path

from .errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_bytes() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """`numbers` is roughly how many float64 values are held at once."""
    if 8 * numbers > (total := total_bytes()):
        raise InputError(
            f"{what} needs about {8 * numbers / 1e9:,.1f} GB, and this machine has "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )
