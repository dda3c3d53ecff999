"""The joint posterior of the state and a few unknown parameters, at every time at once.

The parameters are importance sampled, and each draw has a filter of its own, whose likelihood is exact or
unbiased (Tran, Scharth, Pitt and Kohn 2014). No draw is ever resampled, so none has a history to degenerate.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from ...guides.search import SMALL_STATE
from ...mcmc.certificate import MIN_ESS, Certificate, Check
from ...mcmc.choice import BY_PARTICLES, MCMC
from ...mcmc.particles.likelihood import Failures, Likelihood
from ...mcmc.particles.pilot import FIRST_PARTICLES, Tuning, tuned
from ...mcmc.remedies import one_of
from ...mcmc.replicates import Replicates
from ...mcmc.settings import MCMC_SETTINGS, changed, default_deadline
from ...runtime import execution
from ...runtime.errors import InputError
from ...runtime.execution import parallel_map, progress
from ...runtime.keys import key_for
from ..base import Scope
from ..chains import joint_posterior
from ..challenged import ParticleReference
from ..check import MCMCCheck, agreement
from ..ends import Ends
from ..particles import MAX_STARVED, Runs
from .weighted import WeightedRun, pooled_runs

# The effective draws that each run aims at: the most if that takes no more than this work, or else fewer.
_LEAST_GOAL, _MOST_GOAL, _WORK = 100, 1000, 2e8
# A filter that needs more particles than this costs more than guided sampling.
_MOST_BESIDE_GUIDES = 2048
# The most draws of each run, and its first ones as a multiple of those that it should need.
_MOST_DRAWS, _GROWTH = 2**15, 1.2


@dataclass(frozen=True)
class JointRuns(Runs):
    """With the number of `draws` of the parameters in all runs, and what the pilot found."""

    draws: int
    tuning: Tuning
    failures: Failures


@dataclass(frozen=True)
class JointReference(ParticleReference):
    """Guides challenge it as they do plain particles, and MCMC on the model's own priors checks it."""

    likelihood: Any = None

    def prepare(self) -> Self:
        problem, settings, apart = self.problem, self.settings, self.problem.apart
        if self.smoothing:
            raise InputError("Particles give the filtering distribution. To score smoothers, use 'mcmc'.")
        likelihood = Likelihood.of(
            apart, len(self.times), settings.first_and_most("particles", FIRST_PARTICLES)[0], ()
        )
        if likelihood.particles:
            problem.require_observation_noise("The joint reference")
        if likelihood.is_exact:
            settings.refuse_unused(("particles", "max_particles"), "each draw's likelihood is exact")
        unguided = "a black box has no derivative" if any(problem.black_boxes) else self._why_unguided()
        inner = _inner(likelihood)
        return replace(
            self,
            name=f"{settings.runs} importance samplers of the parameters, with {inner} for each draw",
            likelihood=likelihood,
            unguided=unguided,
            is_light=likelihood.method is not None,
            check=MCMCCheck.prepare(problem, settings, self.seed, False),
        )

    def _is_hopeless(self, scope: Scope) -> bool:
        is_large = self.problem.apart.state_size > SMALL_STATE
        return self._may_hand_over and is_large and not self.likelihood.is_exact

    @property
    def _has_spare(self) -> bool:
        return not changed(self.settings, MCMC_SETTINGS)

    def _spare(self, ends: Ends, replicates: Replicates) -> Check | None:
        """NUTS fails if the parameters have several modes, between which particle MCMC jumps."""
        if not self.is_light:
            return super()._spare(ends, replicates)
        assert self.check.mcmc is not None
        request = self.check.mcmc.request
        try:
            mcmc = MCMC.prepare(request._replace(settings=replace(self.settings, sampler=BY_PARTICLES)))
            posterior = joint_posterior(
                self.problem, mcmc, ends.backend, ends.scope.variables, every_time=False
            )
        except InputError:
            return None
        if not posterior.certificate.certified:
            return None
        check = agreement(
            self.problem, posterior, replicates, int(np.searchsorted(replicates.times, request.window - 1))
        )
        return check._replace(found=f"with particle MCMC, {check.found}")

    def runs(self, scope: Scope, most_starved: int | None = None) -> JointRuns:
        """They cross the whole record, for its evidence. With `most_starved`, a failed pilot ends them."""
        settings, size, failures = self.settings, self.problem.apart.state_size, Failures()
        words = np.asarray(jax.random.key_data(key_for(self.seed, "reference"))).tolist()
        pilot_rng, *rngs = np.random.default_rng(words).spawn(1 + settings.runs)
        likelihood = replace(self.likelihood, joint=tuple(scope.joint[scope.joint < size].tolist()))
        wanted = np.union1d(scope.times, [*self.checked_times, len(self.times) - 1]).astype(int)
        deadline = default_deadline(settings)
        budget = settings if most_starved is None else replace(settings, max_particles=_MOST_BESIDE_GUIDES)
        tuning = tuned(pilot_rng, likelihood, wanted, budget, failures)
        likelihood = tuning.applied(likelihood)
        runs = [WeightedRun(rng, self.problem, scope, likelihood, tuning.proposal, failures) for rng in rngs]
        is_tuned = tuning.reached == len(self.times) and tuning.noise_check().passed
        goal = np.clip(_WORK / likelihood.work / tuning.cost, _LEAST_GOAL, _MOST_GOAL)
        goal = _LEAST_GOAL if any(self.problem.black_boxes) else goal
        count = int(min(_GROWTH * goal * tuning.cost, _MOST_DRAWS)) if is_tuned else _LEAST_GOAL
        while True:
            began, before = execution.now(), runs[0].count
            with progress(f"{len(runs)} runs of {count:,} draws", len(runs) * (count - before)) as advance:
                parallel_map(lambda run, count=count: run.extend(count, advance), runs)  # type: ignore[misc]
            replicates, evidence = pooled_runs(runs, scope)
            pace, more = (execution.now() - began) / (count - before), min(2 * count, _MOST_DRAWS)
            is_late = execution.now() + pace * (more - count) > deadline
            if not replicates.starved[wanted].any() or more == count or is_late or not is_tuned:
                break
            count = more
        is_fed = not replicates.starved[-1] and is_tuned
        running = np.where(replicates.starved[:, None], np.nan, evidence)
        if not is_tuned and most_starved is not None:
            replicates = replicates.at(np.arange(0))
        tuning = tuning._replace(is_late=tuning.is_late or is_late)
        return JointRuns(
            replicates, running, evidence, is_fed, [tuning.particles], len(runs) * count, tuning, failures
        )

    def certified(self, runs: Any, replicates: Replicates, scope: Scope) -> tuple[Replicates, Certificate]:
        assert replicates.ess is not None
        starved, tuning, boxes = replicates.starved[scope.times], runs.tuning, self.problem.black_boxes
        lowest, heavy = (
            replicates.ess[scope.times].min(),
            (starved & (replicates.ess[scope.times] >= MIN_ESS)).sum(),
        )
        found = f"{starved.sum()} of {starved.size} times starved (lowest ESS {lowest:.0f})"
        found += f", {heavy} of them as a few draws have outsize weights" * bool(heavy)
        options = ["raise max_minutes" if tuning.is_late else "raise runs", "narrow the priors"]
        remedy = one_of([*options, "score fewer times"])
        if tuning.reached < len(self.times):
            time = self.problem.record.times[tuning.reached]
            remedy = f"No proposal was found from t = {time:g} on. Check that observation. {remedy}"
        checks = [
            Check("Draws", bool(starved.mean() <= MAX_STARVED), found, f"at most {MAX_STARVED:.0%}", remedy)
        ]
        checks += [tuning.noise_check()] * (not self.likelihood.is_exact)
        checks += [tuning.failure_check(runs.failures, observes=bool(boxes.observe))] * any(boxes)
        particles = "" if self.likelihood.is_exact else f", and each filter has {tuning.particles} particles"
        return replicates, Certificate(
            f"{self.name}. They hold {runs.draws:,} draws{particles}.", tuple(checks)
        )


def _inner(likelihood: Likelihood) -> str:
    if not likelihood.particles:
        return "a Kalman filter"
    if likelihood.is_exact:
        return "one run of the model"
    return "a Rao-Blackwellised filter" if likelihood.method else "a particle filter"
