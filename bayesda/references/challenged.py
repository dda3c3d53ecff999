"""Particles as the reference, challenged by guides over the whole record, and mended where they fail."""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..guides.search import Search, work
from ..guides.system import obstacle
from ..mcmc.backend import Backend
from ..mcmc.certificate import Certificate, Check, time_check
from ..mcmc.pilot import tame_times
from ..mcmc.replicates import Replicates, joined
from ..mcmc.settings import MCMC_SETTINGS, PARTICLE_SETTINGS, GoldStandard, changed
from ..runtime.execution import OutOfTime, now, parallel_map, progress
from ..runtime.keys import key_for
from . import evidence, screen
from .base import Scope
from .check import MCMCCheck
from .contest import agree, margin, winner
from .ends import End, Ends
from .guided import USUAL_TIMES, GuidedReference
from .particles import MAX_STARVED, ParticleRuns, Runs

# With a median ESS below this in the pilot, even the most particles would starve.
_HOPELESS_ESS = 80
# The most times to mend, and the most work, as the screen counts it.
_MOST_MENDED, _MENDING_BUDGET = 120, 300_000
# A mistake of the particles is followed this many times each way.
_REACH = 2
_LEAST_WINDOW = 3


class _TooMany(Exception):
    """Mending would cost more than guided sampling at its usual times."""


class _Mended(NamedTuple):
    """Guided runs, the times that they `replace`, and the times at which nothing can be trusted."""

    ends: dict[int, End | None]
    replaced: list[int]
    lost: list[int]


@dataclass(frozen=True)
class ParticleReference(ParticleRuns):
    """`unguided` says why no guide can challenge the particles, if none can."""

    unguided: str = ""

    def prepare(self) -> Self:
        problem, own = self.problem, super().prepare()
        is_affordable = screen.is_affordable(len(problem.steps.t), problem.state_size)
        return replace(
            own, unguided=(obstacle(problem) or "") if is_affordable else "the problem is too large"
        )

    def compute(self, scope: Scope, backend: Backend) -> tuple:
        if self.unguided:
            return self._unchallenged(scope, backend)
        began, key = now(), key_for(self.seed, "posterior")
        tasks = [lambda: self.pilot(scope), lambda: Search.of(self.problem, key)]
        with progress("The pilot"):
            ess, search = parallel_map(lambda task: task(), tasks)
        if self._may_hand_over and ess < _HOPELESS_ESS:
            guided = self._guided(search)
            return guided.compute(guided.thinned(scope), backend)
        check = self._tamed(search)
        own = replace(self, check=check)
        scope = scope._replace(snapshots=np.union1d(scope.snapshots, own.checked_times).astype(int))
        settings = GoldStandard(max_minutes=self.settings.max_minutes)
        ends = Ends(self.problem, settings, self.seed, scope, backend, search, began)
        spare = None if changed(self.settings, MCMC_SETTINGS) else lambda found: own._spare(ends, found)
        return check.beside(lambda: own._challenged(ends), scope.variables, backend, False, spare)

    def _unchallenged(self, scope: Scope, backend: Backend) -> tuple:
        if self._may_hand_over and not obstacle(self.problem) and self.pilot(scope) < _HOPELESS_ESS:
            guided = self._guided(None)
            return guided.compute(guided.thinned(scope), backend)
        replicates, posterior, own = super().compute(scope, backend)
        text = f"{own.description} No guide searched for missed modes, as {self.unguided}."
        return replicates, posterior, Certificate(text, own.checks)

    @property
    def _may_hand_over(self) -> bool:
        return not changed(self.settings, ("reference", *PARTICLE_SETTINGS, *MCMC_SETTINGS))

    def _guided(self, search: Search | None, reason: str = "particles starved in a pilot") -> GuidedReference:
        return GuidedReference(self.problem, self.settings, self.seed, reason=reason, search=search).prepare()

    def _tamed(self, search: Search) -> MCMCCheck:
        """The check on a shorter window, if chaos would keep NUTS from finishing on the usual one."""
        mcmc = self.check.mcmc
        if not mcmc or mcmc.name != "nuts" or changed(self.settings, MCMC_SETTINGS):
            return self.check
        window = mcmc.request.window
        window = min(max(tame_times(search.guides(window - 1), window), _LEAST_WINDOW), window)
        request = mcmc.request._replace(window=window)
        return self.check._replace(mcmc=mcmc._replace(request=request))

    def _spare(self, ends: Ends, replicates: Replicates) -> Check | None:
        """Guided sampling in the place of an MCMC check that did not mix. Its seed differs from the mender's."""
        (position,), seed = self.checked_times, self.seed + 2**20
        end = ends._replace(seed=seed, backend=Backend(None, ends.backend.client)).at(
            position, with_evidence=False
        )
        if not end or not end.passed or position not in replicates.times:
            return None
        agrees = agree(replicates.at(np.flatnonzero(replicates.times == position)), end.replicates)
        found = f"{end.method} {'agree' if agrees else 'disagree'}{'s' * (end.method[-1] != 's')} with it"
        remedy = "One of them has missed part of the posterior. Raise particles."
        return Check("Agreement", agrees, found, "within Monte Carlo error", remedy)

    def _challenged(self, ends: Ends) -> tuple[Replicates, Certificate]:
        scope, system = ends.scope, ends.search.system
        times = np.union1d(scope.times, self.checked_times).astype(int)
        most = np.clip(_MENDING_BUDGET / work(system.length, system.state_size), USUAL_TIMES, _MOST_MENDED)
        most = max(int(most), int(MAX_STARVED * len(times)) + 1, len(times) * scope.is_listed)
        runs = self.runs(scope, most if self._may_hand_over else None)
        try:
            mended = self._mended(ends, runs, times, most)
            replicates = self._joined(ends, runs, mended, times[-1] + 1)
        except _TooMany:
            guided = self._guided(ends.search, f"particles starved or missed a mode at over {most} times")
            scope, checked = guided.thinned(scope), self.checked_times
            scope = scope._replace(times=np.union1d(scope.times, checked).astype(int))
            scope = scope._replace(snapshots=np.union1d(scope.snapshots, checked).astype(int))
            replicates, _, certificate = guided.compute(scope, ends.backend)
            return replicates, certificate
        except OutOfTime as cut:
            if len(runs.terms[0]) <= times[-1]:
                raise
            replicates, own = self.certified(runs, runs.whole(times[-1] + 1), scope)
            late = time_check(cut.stage, self.settings.max_minutes)
            return replicates, Certificate(own.description, (*own.checks, late))
        own = self.certified(runs, replicates, scope)[1]
        text = f" Guided sampling replaced them at {len(mended.replaced)} times." * bool(mended.replaced)
        return replicates, Certificate(own.description + text, (*own.checks, self._verdict(mended, times)))

    def _mended(self, ends: Ends, runs: Runs, times: np.ndarray, most: int) -> _Mended:
        """Sample with guides wherever the particles starve or are suspect, and then around their mistakes."""
        if len(runs.terms[0]) <= times[-1]:
            raise _TooMany
        starved = times[runs.replicates.starved[times]].tolist()
        if len(starved) > most and self._may_hand_over:
            raise _TooMany
        # A user who set the particles' budget wants no more than that spent on them.
        is_mending = len(starved) <= most and not self.settings.max_particles
        screened = screen.screen(ends.search, runs, np.setdiff1d(times, starved))
        wanted = sorted({at for at, own in screened.items() if own.is_suspect} | set(starved * is_mending))
        mended = _Mended({}, [], [])
        with progress("Guided sampling"):
            while wanted:
                for position, end in ends.each(wanted, with_evidence=True):
                    mended.ends[position], chosen = end, winner(runs.at(position), end and end.replicates)
                    if chosen is None:
                        mended.lost.append(position)
                    elif end and chosen is end.replicates:
                        mended.replaced.append(position)
                    if len(mended.replaced) > most and self._may_hand_over:
                        raise _TooMany
                if untried := [position for position in wanted if position not in mended.ends]:
                    if mended.lost:
                        return mended._replace(lost=mended.lost + untried)
                    wanted = untried
                    continue
                rows = np.searchsorted(times, mended.replaced + mended.lost)[:, None] + np.arange(
                    -_REACH, _REACH + 1
                )
                near = set(times[np.clip(rows, 0, len(times) - 1).astype(int)].ravel().tolist())
                wanted = sorted(near - set(mended.ends) - set(starved * (not is_mending)))
        return mended

    def _joined(self, ends: Ends, runs: Runs, mended: _Mended, count: int) -> Replicates:
        plain = runs.whole(count)
        parts = [end.replicates for at in mended.replaced if (end := mended.ends[at])]
        if parts:
            kept = plain.at(np.setdiff1d(plain.times, mended.replaced))
            plain = joined([kept, *parts])._replace(mode=None)
        replicates = plain._replace(starved=plain.starved | np.isin(plain.times, mended.lost))
        unknown = replicates._replace(log_evidence=np.nan, log_evidence_error=np.nan)
        with contextlib.suppress(OutOfTime):
            return unknown if mended.lost else unknown.with_evidence(*self._evidence(ends, runs, mended))
        return unknown

    def _evidence(self, ends: Ends, runs: Runs, mended: _Mended) -> tuple[float, float]:
        """The particles' own, unless a guided run over the whole record finds more."""
        last, plain = len(self.times) - 1, runs.whole(1)
        own = plain.log_evidence, plain.log_evidence_error
        if not runs.is_fed and self.settings.max_particles:
            return own
        if runs.is_fed and not mended.replaced:
            if np.isnan(plain.log_evidence):
                return own
            if not screen.is_beaten(screen.screen(ends.search, runs, np.array([last]))[last]):
                return own
        end = mended.ends[last] if last in mended.ends else ends.at(last, with_evidence=True)
        if not end or not end.passed or np.isnan(end.replicates.log_evidence):
            return (np.nan, np.nan) if mended.replaced else own
        guided, rival = end.replicates, runs.at(last)
        surplus = guided.log_evidence - rival.log_evidence if rival else np.inf
        if rival and surplus <= margin(guided, rival) and not np.isnan(plain.log_evidence):
            return own
        # Particles that beat it, though they starved, show that it missed weight on the way.
        is_beaten = rival is not None and -surplus > margin(guided, rival)
        return (np.nan, np.nan) if is_beaten else evidence.trusted(guided)

    def _verdict(self, mended: _Mended, times: np.ndarray) -> Check:
        found = f"guided sampling tested {len(mended.ends)} of {len(times)} times"
        required = "settled at every time that is tested"
        if not mended.lost:
            return Check("Challenge", True, f"{found}, and replaced {len(mended.replaced)}", required)
        first = f"t = {self.problem.record.times[min(mended.lost)]:g}"
        found += f", and left {len(mended.lost)} unsettled, from {first}"
        remedy = "The particles starved or missed a mode, and guided sampling failed too. Raise particles."
        return Check("Challenge", False, found, required, remedy)
