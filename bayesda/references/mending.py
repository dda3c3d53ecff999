"""Guided runs wherever particles starve or may have missed a mode, and then around their mistakes."""

import contextlib
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..guides.search import work
from ..mcmc.certificate import Check
from ..mcmc.replicates import Replicates, joined
from ..runtime.execution import OutOfTime, progress
from . import evidence
from .contest import ROUGH, agree, margin, roughness, winner
from .ends import End, Ends
from .particles import Runs
from .screen import is_beaten, screen

# A mistake of the particles is followed this many times each way.
_REACH = 2
# Rough times are sound, so only so many are tested, and with only so much work as the screen counts it.
_MOST_ROUGH, _ROUGH_BUDGET = 40, 75_000


class TooMany(Exception):
    """Mending would cost more than guided sampling at its usual times."""


@dataclass(frozen=True)
class Mending:
    """It fills `tested` with the guided runs, and `replaced` and `lost` with the times where they matter.

    Attributes:
        times: The positions that must be right.
        may_feed: Whether starved times are mended too, and not only missed modes.
        most: At how many the particles may be starved or wrong before it raises `TooMany`.
        is_light: Whether only a gross miss is looked for, at a few times.
        refined: Those of the replaced times at which the particles were right, but rough.
        lost: Where neither the particles nor the guided run can be trusted.
    """

    ends: Ends
    runs: Runs
    times: np.ndarray
    may_feed: bool
    most: float
    is_light: bool
    tested: dict[int, End | None] = field(default_factory=dict)
    replaced: list[int] = field(default_factory=list)
    refined: list[int] = field(default_factory=list)
    lost: list[int] = field(default_factory=list)

    def mended(self) -> Replicates:
        is_starved = self.runs.replicates.starved[self.times]
        screened = screen(self.ends.search, self.runs, self.times[~is_starved], is_light=self.is_light)
        starved = set(self.times[is_starved].tolist())
        wanted = {at for at, own in screened.items() if own.is_suspect} | starved | self._rough()
        with progress("Guided sampling"):
            while wanted := wanted - set(self.tested) - (set() if self.may_feed else starved):
                self._test(sorted(wanted))
                if self.lost and (untried := wanted - set(self.tested)):
                    self.lost.extend(untried)
                    break
                rows = np.searchsorted(self.times, np.setdiff1d(self.replaced + self.lost, self.refined))
                wanted |= {
                    int(at) for row in rows for at in self.times[max(row - _REACH, 0) : row + _REACH + 1]
                }
        whole = self.runs.replicates.at(np.setdiff1d(np.arange(self.times[-1] + 1), self.replaced))
        if parts := [end.replicates for at in self.replaced if (end := self.tested[at])]:
            whole = joined([whole, *parts])
        whole = whole._replace(starved=whole.starved | np.isin(whole.times, self.lost))
        with contextlib.suppress(OutOfTime):
            whole = whole if self.lost else whole.with_evidence(*self._evidence())
        # Particles that were wrong at some time have lost weight there, and their evidence with it.
        if (
            self.runs.is_fed
            and whole.log_evidence == self.runs.running[-1, 0]
            and self.replaced == self.refined
        ):
            return whole.with_running(self.runs.running)
        return whole

    def check(self) -> Check:
        found = f"guided sampling tested {len(self.tested)} of {len(self.times)} times"
        required = "settled at every time that is tested"
        if not self.lost:
            return Check("Challenge", True, f"{found}, and replaced {len(self.replaced)}", required)
        first = self.ends.problem.record.times[min(self.lost)]
        found += f", and left {len(self.lost)} unsettled, from t = {first:g}"
        remedy = (
            "The particles starved or missed a mode, and guided sampling failed too. Use reference='guided' "
            "at the times that you need, and raise max_particles."
        )
        return Check("Challenge", False, found, required, remedy)

    def _rough(self) -> set[int]:
        """A few runs give a noisy error, so a rough time's neighbours count as rough too."""
        system, errors = self.ends.search.system, np.nan_to_num(roughness(self.runs.replicates))
        errors = maximum_filter1d(errors, 3)[self.times]
        count = min(int(_ROUGH_BUDGET / work(system.length, system.state_size)), _MOST_ROUGH) * self.may_feed
        worst = np.argsort(-errors, kind="stable")[:count]
        return set(self.times[worst[errors[worst] > ROUGH]].tolist())

    def _test(self, positions: list[int]) -> None:
        for position, end in self.ends.each(positions, with_evidence=True):
            self.tested[position], plain = end, self.runs.at(position)
            if (chosen := winner(plain, end.replicates if end else None)) is None:
                self.lost.append(position)
            elif end and chosen is end.replicates:
                self.replaced.append(position)
                if plain and not plain.starved[0] and agree(plain, chosen):
                    self.refined.append(position)
            if len(self.replaced) - len(self.refined) > self.most:
                raise TooMany

    def _evidence(self) -> tuple[float, float]:
        """The particles' own, unless a guided run over the whole record finds more."""
        runs, last = self.runs, len(self.ends.problem.record.times) - 1
        own = evidence.trusted(runs.whole(1))
        is_right = len(self.replaced) == len(self.refined)
        if not runs.is_fed and not self.may_feed and is_right:
            return own
        is_whole = runs.is_fed and is_right
        if is_whole and (self.is_light or np.isnan(own[0]) or not is_beaten(self.ends.search, runs, last)):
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
