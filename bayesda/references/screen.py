"""Finding the times at which plain particles may have missed a mode, from the guides alone.

A guide's Laplace approximation is cheap and rough. It only says where to sample, and decides nothing.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..guides.search import NEGLIGIBLE, Search, end_of, work
from ..runtime.execution import parallel_map, progress
from .base import spread
from .particles import Runs

# The work of a search, in steps of a small state, that the screen may spend at its first pass.
_BUDGET = 100_000
_LEAST_ENDS, _MOST_WORK = 4, 200_000
# In the particles' deviations.
_FAR, _FAR_TAIL, _ASIDE = 3.5, 5.0, 0.5
# In nats. It is generous, as a Laplace approximation can be several out.
_SURPLUS = 3.0


class Screened(NamedTuple):
    """`surplus` is the nats by which the best guide's evidence beats the particles'."""

    is_suspect: bool
    surplus: float


def is_affordable(steps: int, size: int) -> bool:
    return work(steps, size) <= _MOST_WORK


def screen(search: Search, runs: Runs, times: np.ndarray, *, is_light: bool) -> dict[int, Screened]:
    """As many of these times as the budget allows, and then those where the surplus grew in between.

    A light screen takes the fewest times, and suspects only a distant mode that beats the particles.
    """
    system, found = search.system, dict[int, Screened]()
    count = max(int(_BUDGET / work(system.length, system.state_size)) * (not is_light), _LEAST_ENDS)
    wanted = spread(times, count).tolist()
    with progress("Searching for missed modes"):
        while wanted:
            screened = parallel_map(lambda at: _screened(search, runs, at, is_light), wanted)
            found |= zip(wanted, screened, strict=True)
            wanted = []
            for before, after in itertools.pairwise(sorted(found)):
                if found[after].surplus - found[before].surplus > _SURPLUS:
                    between = times[(before < times) & (times < after)]
                    if len(between) and len(found) + len(wanted) < 3 * count:
                        wanted.append(int(between[len(between) // 2]))
                    elif not len(between) and not is_light:
                        found[after] = found[after]._replace(is_suspect=True)
    return found


def _screened(search: Search, runs: Runs, position: int, is_light: bool = False) -> Screened:
    (system, found, tails), plain = search.guides(position, with_tails=not is_light), runs.at(position)
    if not (guides := found + tails) or plain is None:
        return Screened(False, np.nan)
    mean, variance = (part[0] for part in plain.pooled()[:2])
    with np.errstate(all="ignore"):
        scale = np.sqrt(variance) + 1e-7 * abs(mean)
        gaps = np.array([np.nanmax(abs(end_of(own, system)[0] - mean) / scale, initial=0) for own in guides])
    evidences = np.array([guide.log_evidence for guide in guides])
    # The errors of two Laplace approximations partly cancel, so a near guide can stand for the particles.
    base = np.fmin(plain.log_evidence, evidences[gaps <= _FAR].max(initial=-np.inf))
    base = base if np.isfinite(base) else plain.log_evidence
    matters = evidences - base + 2 * np.log(np.maximum(gaps, 1)) > NEGLIGIBLE
    surplus = float(evidences[0] - plain.log_evidence)
    is_far = gaps > np.repeat([_FAR, _FAR_TAIL], [len(found), len(tails)])
    if is_light:
        return Screened(bool(surplus > _SURPLUS and is_far[0]), surplus)
    is_suspect = (matters & is_far).any() or (surplus > _SURPLUS and gaps[0] > _ASIDE)
    return Screened(bool(is_suspect), surplus)


def is_beaten(search: Search, runs: Runs, position: int) -> bool:
    return _screened(search, runs, position).surplus > _SURPLUS
