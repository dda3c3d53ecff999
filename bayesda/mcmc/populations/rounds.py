"""Two populations of particles that must agree at every time, with more particles until they do."""

from typing import NamedTuple

import jax
import numpy as np

from ...problem.problem import Problem
from ...runtime import execution
from ...runtime.errors import InputError
from ...runtime.execution import OutOfTime, progress
from ...runtime.keys import key_for
from ...runtime.memory import require_memory, total_bytes
from ..certificate import Certificate, Check, time_check
from ..settings import MCMC_SETTINGS, GoldStandard, default_deadline
from . import noisy, tempered
from .judging import Population, Verdict, failure_check, judged, repeatability_check, search_check
from .simulator import Simulator
from .summary import Summary, Wanted

_FIRST_NOISY, _FIRST_TEMPERED, _GROWTH = 500, 250, 64
_SEARCH_SHARE = 8
# Trouble builds up over a few times, so that many before it get more particles too.
_LEAD = 8


class Outcome(NamedTuple):
    """`has_evidence` says whether the two populations bear out the summary's."""

    summary: Summary
    starved: np.ndarray
    has_evidence: bool
    certificate: Certificate


class Populations(NamedTuple):
    """The posterior of a model with a black box. `first` and `most` are numbers of particles in a run."""

    problem: Problem
    settings: GoldStandard
    seed: int
    smoothing: bool
    first: int
    most: int

    @staticmethod
    def prepare(problem: Problem, settings: GoldStandard, seed: int, smoothing: bool) -> "Populations":
        if settings.sampler != "auto":
            remedy = "Leave sampler out, and particles that need none are used."
            problem.require_derivatives(f"The sampler {settings.sampler!r}", remedy)
        settings.refuse_unused(MCMC_SETTINGS, "a black box is sampled by particles, and no chains run")
        if all(site.method == "observe" for site in problem.sites):
            raise InputError(
                f"{problem.name} has no noise in `initial` or `step`, so there is nothing to sample."
            )
        problem.require_observation_noise("The posterior of a black box")
        first = settings.first_and_most(
            "particles", _FIRST_TEMPERED if problem.is_deterministic else _FIRST_NOISY
        )[0]
        each = 8 * settings.runs * problem.state_size * (len(problem.record.times) if smoothing else 1)
        require_memory(each * first, f"{settings.runs} runs of {first:,} particles", "Lower particles.")
        most = min(settings.max_particles or _GROWTH * first, total_bytes() / 8 / each)
        return Populations(problem, settings, seed, smoothing, first, int(most))

    def __str__(self) -> str:
        kind = "tempered particle samplers" if self.problem.is_deterministic else "particle filters"
        return f"{self.settings.runs} {kind} that need no gradient"

    @property
    def expected_runs(self) -> int:
        """About how many runs of the model over the record the first round costs."""
        return self.settings.runs * self.first * (7 if self.problem.is_deterministic else 2)

    def sample(self, wanted: Wanted, count: int) -> Outcome:
        """Over the first `count` times. Raises OutOfTime if a limit of time ends the first round."""
        with np.errstate(all="ignore"):
            return self._rounds(wanted, count)

    def _rounds(self, wanted: Wanted, count: int) -> Outcome:
        deadline = default_deadline(self.settings)
        sizes, began = np.full((2, count), self.first), execution.now()
        repeatable = repeatability_check(lambda: self._simulator(0))
        pair = [self._population(wanted, sizes[kind], kind, 0) for kind in (0, 1)]
        pace, spent, attempt = (execution.now() - began) / sizes.sum(), list(pair), 0
        checks, ended_by = list[Check](), "max_particles"
        while not (verdict := judged(pair[0], pair[1], self.smoothing)).passed and repeatable.passed:
            grown = self._grown(sizes, verdict)
            kinds = np.flatnonzero((grown > sizes).any(axis=1)).tolist()
            if not kinds or not failure_check(spent).passed:
                break
            if execution.now() + pace * grown[kinds].sum() > deadline:
                ended_by = "max_minutes"
                break
            attempt += 1
            try:
                fresh = {kind: self._population(wanted, grown[kind], kind, attempt) for kind in kinds}
            except OutOfTime as cut:
                checks, ended_by = [time_check(cut.stage, self.settings.max_minutes)], "max_minutes"
                break
            pair, sizes = [fresh.get(kind, own) for kind, own in enumerate(pair)], grown
            spent += fresh.values()
        if self.problem.is_deterministic and verdict.passed:
            try:
                spent.append(search := self._search(pair[0].summary))
                checks.append(search_check(pair[0], search))
            except OutOfTime as cut:
                checks.append(time_check(cut.stage, self.settings.max_minutes))
        first = [failure_check(spent), repeatable]
        is_sound = all(check.passed for check in first)
        remedy = (
            self._remedy(ended_by) if is_sound else "More particles were not tried, as another check failed."
        )
        checks = [*first, *verdict.checks(remedy), *checks]
        certificate = Certificate(self._description(sizes[0], spent), tuple(checks))
        return Outcome(
            pair[0].summary, verdict.starved, verdict.has_evidence and certificate.certified, certificate
        )

    def _simulator(self, *stream: int) -> Simulator:
        words = np.asarray(jax.random.key_data(key_for(self.seed, "reference"))).tolist()
        return Simulator(self.problem, np.random.default_rng([*words, *stream]))

    def _population(self, wanted: Wanted, sizes: np.ndarray, kind: int, attempt: int) -> Population:
        """Kind 0 gives the answer, and kind 1 are the scouts."""
        simulator, runs = self._simulator(1 + kind, attempt), self.settings.runs
        summary = Summary(wanted, runs, len(sizes), self.problem.state_size, int(sizes.min()))
        stage = f"Round {attempt + 1}: {runs} runs of {sizes.max()} {('particles', 'scouts')[kind]}"
        with progress(stage, len(sizes)) as advance:
            if self.problem.is_deterministic:
                flattening = (tempered.MILD, tempered.BOLD)[kind]
                tempered.Tempering(simulator, flattening, runs, sizes[0], self.smoothing).run(
                    summary, advance
                )
            else:
                noisy.run(simulator, summary, (noisy.MILD, noisy.BOLD)[kind], sizes, self.smoothing, advance)
        return Population(summary, simulator)

    def _search(self, main: Summary) -> Population:
        simulator = self._simulator(3)
        size = max(self.settings.runs * self.first // _SEARCH_SHARE, 32 * simulator.sources.size) // 2 + 1
        summary = Summary(main.wanted, 1, len(main.by_weights), self.problem.state_size, 0)
        with progress("Searching for missed modes"):
            search = tempered.Tempering(simulator, tempered.NONE, 2, size, smoothing=False)
            summary.evidence[:, -1] = search.at_once(np.median(main.evidence, axis=0))
        return Population(summary, simulator)

    def _grown(self, sizes: np.ndarray, verdict: Verdict) -> np.ndarray:
        """Only a filter with noise forgets, so that more particles at a few times can be enough."""
        factors = np.where(
            verdict.shortfalls > 1, 2 ** np.ceil(np.log2(1.5 * verdict.shortfalls.clip(1, 5))), 1
        )
        lead = sizes.shape[1] if self.smoothing or self.problem.is_deterministic else _LEAD
        ahead = np.lib.stride_tricks.sliding_window_view(
            np.pad(factors, [(0, 0), (0, lead)]), lead + 1, axis=1
        )
        factors = factors.max(axis=1, keepdims=True) if lead == sizes.shape[1] else ahead.max(axis=2)
        return np.minimum(sizes * factors, max(self.most, self.first)).astype(int)

    def _remedy(self, ended_by: str) -> str:
        other = "add a little noise to `step`, " * self.problem.is_deterministic
        return f"Raise {ended_by}, shorten the record, {other}or write the model in JAX for a guide."

    def _description(self, sizes: np.ndarray, spent: list[Population]) -> str:
        low, high = sizes.min(), sizes.max()
        text = f"{self}, of {low}{f' to {high}' * bool(high > low)} particles."
        text += " As many runs of scouts, particles that keep unlikely modes alive, check every scored time."
        text += " A search of the whole record looked for missed modes." * (len(spent[-1].summary.mean) == 1)
        text += f" The black box ran on {sum(own.simulator.calls for own in spent):,} states."
        return (
            text
            + " With no gradient, no MCMC checked them, and no guide searched for a mode too narrow to hit."
        )
