"""Guided sampling as the reference: one run for each scored time."""

import contextlib
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..guides.search import SMALL_STATE, Search
from ..mcmc.backend import Backend
from ..mcmc.certificate import Certificate, Check, time_check
from ..mcmc.posterior import Posterior
from ..mcmc.remedies import one_of
from ..mcmc.replicates import Replicates, joined
from ..mcmc.request import NoDensityError, Request
from ..mcmc.samplers.guided import NO_GUIDE, GuidedHMC
from ..mcmc.settings import MCMC_SETTINGS, GoldStandard, changed
from ..runtime.errors import InputError
from ..runtime.execution import OutOfTime, both, now, progress
from ..runtime.keys import key_for
from . import evidence
from .base import ReferenceMethod, Scope, snapshots_among, spread
from .contest import margin, winner
from .ends import End, Ends
from .particles import ParticleRuns, Runs

USUAL_TIMES = 20


def _unless_beaten(end: End | None, runs: Runs | None, position: int) -> tuple:
    """The evidence of a guided run, unless plain particles show that it missed weight on the way."""
    if not end or not end.passed:
        return evidence.UNKNOWN
    guided, plain = end.replicates, runs and runs.at(position)
    if runs and plain and plain.log_evidence - guided.log_evidence > margin(plain, guided):
        return tuple(runs.running[position]) if runs.is_fed else evidence.UNKNOWN
    return evidence.trusted(guided)


@dataclass(frozen=True)
class GuidedReference(ReferenceMethod):
    """`reason` says why it was chosen, and `search` has the guides' starts if they are at hand."""

    reason: str = ""
    search: Search | None = None

    def prepare(self) -> Self:
        problem, settings = self.problem, self.settings
        if self.smoothing:
            raise InputError("To score smoothers with the guide, use reference='mcmc' and sampler='guided'.")
        GuidedHMC.prepare(Request(problem, settings, self.seed, len(self.times), is_filtering=True))
        unused = ("window", "sampler") if settings.sampler != "guided" else ("window",)
        settings.refuse_unused(unused, "guided sampling runs up to each scored time")
        if changed(settings, MCMC_SETTINGS):
            settings.refuse_particles("guided HMC")
        return replace(self, name="guided sampling, with one run for each scored time")

    def usual(self, times: np.ndarray) -> np.ndarray:
        return spread(times, USUAL_TIMES)

    def thinned(self, scope: Scope) -> Scope:
        """The scope of a reference that was to score every time."""
        times = scope.times if scope.is_listed else self.usual(scope.times)
        return scope._replace(times=times, snapshots=snapshots_among(times, len(scope.variables)))

    def compute(self, scope: Scope, backend: Backend) -> tuple[Replicates, Posterior | None, Certificate]:
        problem, began, is_small = self.problem, now(), self.problem.state_size <= SMALL_STATE
        with progress("The guides' starts"):
            search, runs = both(self._search, lambda: self._plain(scope))
        ends = Ends(problem, self.settings, self.seed, scope, backend, search, began)
        found, cut = dict[int, End | None](), list[Check]()
        try:
            with progress("Guided sampling", float((scope.times + 1).sum())) as advance:
                for position, end in ends.each(
                    scope.times.tolist(), with_evidence=is_small or bool(problem.parameters)
                ):
                    found[position] = end
                    advance(position + 1)
        except OutOfTime as late:
            if not any(found.values()):
                raise
            cut = [time_check(late.stage, self.settings.max_minutes)]
        if not (done := {position: end for position, end in found.items() if end}):
            raise NoDensityError(NO_GUIDE)
        # Plain particles stand in only where the guide has passed, and they have found more.
        chosen = {
            at: winner(end.replicates, runs.at(at) if runs else None) if end.passed else None
            for at, end in done.items()
        }
        failed = np.ones(1, bool)
        parts = [chosen[at] or end.replicates._replace(starved=failed) for at, end in done.items()]
        replicates = joined(parts)._replace(ess=None)
        is_sound = not cut and not replicates.starved.any()
        running = np.array([_unless_beaten(end, runs, at) for at, end in done.items()])
        replicates = replicates._replace(running=running)
        replicates = replicates.with_evidence(*self._evidence(ends, done, runs, is_sound=is_sound))
        checks = [self._times_check(scope, chosen, done), *self._gathered(done), *cut]
        if runs:
            checks.append(self._challenge_check(chosen, done))
        posterior = next((end.posterior for end in done.values() if end.posterior), None)
        return replicates, posterior, Certificate(self._description(done, runs), tuple(checks))

    def _search(self) -> Search:
        return self.search or Search.of(self.problem, key_for(self.seed, "posterior"))

    def _plain(self, scope: Scope) -> Runs | None:
        """Particles that know no guide, if the state is small enough for them to find anything."""
        if self.problem.state_size > SMALL_STATE:
            return None
        plain = ParticleRuns(self.problem, GoldStandard(), self.seed).prepare()
        return replace(plain, levels=plain.levels[:1]).runs(scope)

    def _evidence(self, ends: Ends, done: dict[int, End], runs: Runs | None, *, is_sound: bool) -> tuple:
        """That of a run to the record's end."""
        end = done.get(last := len(self.times) - 1)
        if end is None and is_sound and not self.problem.is_deterministic:
            with contextlib.suppress(OutOfTime):
                end = ends.at(last, with_evidence=True)
        return _unless_beaten(end, runs, last)

    def _description(self, done: dict[int, End], runs: Runs | None) -> str:
        counts = Counter(end.method for end in done.values())
        methods = " and ".join(f"{name} at {count} time{'s' * (count > 1)}" for name, count in counts.items())
        text = f"{methods[0].upper()}{methods[1:]}."
        text += " Each time has its own run, steered by the observations up to it." * (len(done) > 1)
        text += f" It was chosen because {self.reason}." * bool(self.reason)
        return text + " Particles with no guide challenged each time, to look for missed modes." * bool(runs)

    def _when(self, position: int) -> str:
        return f"t = {self.problem.record.times[position]:g}"

    def _times_check(self, scope: Scope, chosen: dict, done: dict[int, End]) -> Check:
        bad = [position for position in scope.times.tolist() if not chosen.get(position)]
        found = f"{len(scope.times) - len(bad)} of {len(scope.times)} passed"
        if not bad:
            return Check("Times", True, found, "all")
        earlier = f"score the times before {self._when(bad[0])} alone" * bool(bad[0] != scope.times[0])
        stand_in = "see how the scores tend as small noise is added, with bayesda.compare_with_noise"
        cause = "No guide was found there. " * (bad[0] not in done)
        remedy = one_of([earlier, stand_in * self.problem.is_deterministic, "follow the other remedies"])
        return Check(
            "Times", False, f"{found}, and the first to fail is {self._when(bad[0])}", "all", cause + remedy
        )

    def _gathered(self, done: dict[int, End]) -> list[Check]:
        """Each kind of check once: where it first failed, or else at the last time."""
        kinds: dict[str, Check] = {}
        for position, end in done.items():
            for check in end.checks:
                if kinds.get(check.name, check._replace(passed=True)).passed:
                    kinds[check.name] = check._replace(
                        found=f"{check.found}, in the run to {self._when(position)}"
                    )
        return list(kinds.values())

    def _challenge_check(self, chosen: dict, done: dict[int, End]) -> Check:
        refuted = [position for position, end in done.items() if end.passed and not chosen[position]]
        won = sum(
            own is not None and own is not done[position].replicates for position, own in chosen.items()
        )
        found = f"plain particles refute {len(refuted)} times, and replace {won}"
        remedy = (
            "The plain particles found a part of the posterior that every guide missed. Use "
            "reference='particles', and raise max_particles."
        )
        return Check("Challenge", not refuted, found, "no time refuted", remedy)
