"""Guided runs wherever particles starve or may have missed a mode, and then around their mistakes."""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from ..mcmc.certificate import Check
from ..mcmc.replicates import Replicates, joined
from ..runtime.execution import OutOfTime, progress
from . import evidence
from .contest import margin, winner
from .ends import End, Ends
from .particles import Runs
from .screen import is_beaten, screen

# A mistake of the particles is followed this many times each way.
_REACH = 2


class TooMany(Exception):
    """Mending would cost more than guided sampling at its usual times."""


@dataclass(frozen=True)
class Mending:
    """It fills `tested` with the guided runs, and `replaced` and `lost` with the times where they matter.

    Attributes:
        times: The positions that must be right.
        may_feed: Whether starved times are mended too, and not only missed modes.
        most: How many may be replaced before it raises `TooMany`.
        lost: Where neither the particles nor the guided run can be trusted.
    """

    ends: Ends
    runs: Runs
    times: np.ndarray
    may_feed: bool
    most: float
    tested: dict[int, End | None] = field(default_factory=dict)
    replaced: list[int] = field(default_factory=list)
    lost: list[int] = field(default_factory=list)

    def mended(self) -> Replicates:
        is_starved = self.runs.replicates.starved[self.times]
        screened = screen(self.ends.search, self.runs, self.times[~is_starved])
        starved = set(self.times[is_starved].tolist())
        wanted = {at for at, own in screened.items() if own.is_suspect} | starved
        with progress("Guided sampling"):
            while wanted := wanted - set(self.tested) - (set() if self.may_feed else starved):
                self._test(sorted(wanted))
                if self.lost and (untried := wanted - set(self.tested)):
                    self.lost.extend(untried)
                    break
                rows = np.searchsorted(self.times, self.replaced + self.lost)
                wanted |= {
                    int(at) for row in rows for at in self.times[max(row - _REACH, 0) : row + _REACH + 1]
                }
        whole = self.runs.replicates.at(np.setdiff1d(np.arange(self.times[-1] + 1), self.replaced))
        if parts := [end.replicates for at in self.replaced if (end := self.tested[at])]:
            whole = joined([whole, *parts])
        whole = whole._replace(starved=whole.starved | np.isin(whole.times, self.lost))
        with contextlib.suppress(OutOfTime):
            return whole if self.lost else whole.with_evidence(*self._evidence())
        return whole

    def check(self) -> Check:
        found = f"guided sampling tested {len(self.tested)} of {len(self.times)} times"
        required = "settled at every time that is tested"
        if not self.lost:
            return Check("Challenge", True, f"{found}, and replaced {len(self.replaced)}", required)
        first = self.ends.problem.record.times[min(self.lost)]
        found += f", and left {len(self.lost)} unsettled, from t = {first:g}"
        remedy = "The particles starved or missed a mode, and guided sampling failed too. Raise particles."
        return Check("Challenge", False, found, required, remedy)

    def _test(self, positions: list[int]) -> None:
        for position, end in self.ends.each(positions, with_evidence=True):
            self.tested[position], chosen = (
                end,
                winner(self.runs.at(position), end.replicates if end else None),
            )
            if chosen is None:
                self.lost.append(position)
            elif end and chosen is end.replicates:
                self.replaced.append(position)
            if len(self.replaced) > self.most:
                raise TooMany

    def _evidence(self) -> tuple[float, float]:
        """The particles' own, unless a guided run over the whole record finds more."""
        runs, last = self.runs, len(self.ends.problem.record.times) - 1
        own = evidence.trusted(runs.whole(1))
        if not runs.is_fed and not self.may_feed:
            return own
        is_whole = runs.is_fed and not self.replaced
        if is_whole and (np.isnan(own[0]) or not is_beaten(self.ends.search, runs, last)):
            return own
        end = self.tested[last] if last in self.tested else self.ends.at(last, with_evidence=True)
        if not end or not end.passed or np.isnan(end.replicates.log_evidence):
            return evidence.UNKNOWN
        guided, plain = end.replicates, runs.at(last)
        surplus = (guided.log_evidence - plain.log_evidence) / margin(guided, plain) if plain else np.inf
        if surplus <= 1 and not np.isnan(own[0]):
            return own
        # Particles that beat it, though they starved, show that it missed weight on the way.
        return evidence.UNKNOWN if surplus < -1 else evidence.trusted(guided)
