"""Choosing a reference by the model's structure, computing it, and checking it against MCMC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.errors import InputError
from ..core.execution import parallel_map
from ..core.keys import key_for
from ..core.problem import Problem
from ..filters import Kalman, driver
from ..filters.driver import Keep, Schedule
from .certificate import Certificate, Check, agreement_check
from .chains import Draws
from .nuts import NoDensityError
from .particles import DRAWS_PER_RUN, ParticleRuns
from .posterior import Posterior, checked_window, choose_sampler, discrete_site, run_sampler
from .reference import Moments, Reference
from .settings import MCMC_SETTINGS, PARTICLE_SETTINGS, GoldStandard

_CHECK_WINDOW = 25
_LEAST_BATCHES = 8


class Scope(NamedTuple):
    """What is scored, as positions: times, coordinates, and the times at which densities are compared."""

    times: np.ndarray
    variables: np.ndarray
    snapshots: np.ndarray
    joint: bool


class Gold(NamedTuple):
    reference: Reference | None
    draws: Draws | None
    certificate: Certificate


class Plan:
    """The gold standard for a problem. Making the plan checks the settings; `compute` does the long work."""

    def __init__(self, problem: Problem, settings: GoldStandard, seed: int):
        self._problem, self._settings, self._seed = problem, settings, seed
        self.kind, count = self._choose(), len(problem.record.times)
        if self.kind != "particles":
            settings.refuse_unused(PARTICLE_SETTINGS, f"the reference is {self.kind!r}, not particles")
        discrete = discrete_site(problem.model, problem)
        if self.kind == "none" or (discrete and self.kind != "mcmc"):
            settings.refuse_unused(
                MCMC_SETTINGS, f"no MCMC runs, as {discrete} is discrete" if discrete else "no MCMC runs"
            )
            self._sampler = None
        else:
            self._window = checked_window(settings, problem, count if self.kind == "mcmc" else _CHECK_WINDOW)
            self._sampler = choose_sampler(seed, problem.model, problem, self._window, settings)
        self.times = np.array([self._window - 1]) if self.kind == "mcmc" else np.arange(count)

    @property
    def checked_times(self) -> list[int]:
        """Where MCMC is compared with the reference, which must keep draws there."""
        return [] if self._sampler is None else [self._window - 1]

    def compute(self, scope: Scope) -> Gold:
        if self.kind == "none":
            return Gold(
                None, None, Certificate("There is no gold standard, so no distance from the posterior.", ())
            )
        if self.kind == "mcmc":
            posterior = self._sample(scope)
            return Gold(_from_draws(posterior.draws, scope), *posterior)
        filtering = self._kalman if self.kind == "kalman" else self._particles
        tasks: list[Callable[[Scope], Any]] = [self._check, filtering]
        posterior, (reference, certificate) = parallel_map(lambda task: task(scope), tasks)
        if isinstance(posterior, str):
            return Gold(
                reference, None, Certificate(f"{certificate.description} {posterior}", certificate.checks)
            )
        names, end = [self._problem.state_names[index] for index in scope.variables], self._window - 1
        agreement = agreement_check(
            posterior.draws.path[:, :, end, scope.variables], reference.marginals(end), names
        )
        description = f"{certificate.description} MCMC check: {posterior.certificate.description}"
        checks = (*certificate.checks, *posterior.certificate.checks, agreement)
        return Gold(reference, posterior.draws, Certificate(description, checks))

    def _choose(self) -> str:
        problem, wanted = self._problem, self._settings.reference
        if wanted == "kalman":
            Kalman().prepare(problem)
        if wanted != "auto":
            return wanted
        if problem.linear_split is not None:
            return "kalman"
        is_smooth = discrete_site(problem.model, problem) is None
        return "mcmc" if problem.is_deterministic and is_smooth else "particles"

    def _sample(self, scope: Scope) -> Posterior:
        assert self._sampler is not None
        return run_sampler(
            self._sampler, self._problem, self._settings, [self._window - 1], scope.variables.tolist()
        )

    def _check(self, scope: Scope) -> Posterior | str:
        if self._sampler is None:
            return "MCMC cannot check them, as the model has discrete sites."
        try:
            return self._sample(scope)
        except NoDensityError:
            if self.kind != "kalman":
                raise
            return "MCMC cannot check it, as the posterior has no density."

    def _kalman(self, scope: Scope) -> tuple[Reference, Certificate]:
        problem, keep = self._problem, Keep(tuple(scope.variables.tolist()) if scope.joint else ())
        schedule = Schedule.of(problem.record, problem.model)
        track = jax.device_get(driver.run(key_for(0, "filter"), Kalman(), problem.model, schedule, keep)[0])
        moments = jax.tree.map(lambda leaf: leaf[None], Moments(track.mean, track.variance, track.covariance))
        failures = int(track.diverged.sum())
        remedy = (
            "The state overflows, or an observation with no noise repeats what is known. Check the model."
        )
        check = Check(
            "Kalman filter", not failures, f"{failures} times not finite", "finite throughout", remedy
        )
        reference = Reference(self.times, scope.variables, moments, track.diverged)
        return reference, Certificate("The Kalman filter, which is exact for this model.", (check,))

    def _particles(self, scope: Scope) -> tuple[Reference, Certificate]:
        runs = ParticleRuns(key_for(self._seed, "reference"), self._problem, self._settings)
        count = max(scope.times[-1] + 1, 0 if self._sampler is None else self._window)
        reference, used = runs.reference(count, scope.variables, scope.joint, scope.snapshots)
        return reference, runs.certificate(reference, used, scope.times)


def _from_draws(draws: Draws, scope: Scope) -> Reference:
    """The last time's draws, in batches that are long enough to be nearly independent."""
    chains, count, _, size = draws.path.shape
    per_chain = -(-_LEAST_BATCHES // chains)
    length = count // per_chain
    if length < 2:
        raise InputError(
            f"{count} draws in {chains} chains cannot fill {_LEAST_BATCHES} batches. Raise draws."
        )
    batches = draws.path[:, : per_chain * length, -1].reshape(chains * per_chain, length, size)
    mean, scored = batches.mean(axis=1), batches[..., scope.variables]
    anomalies = scored - mean[:, None, scope.variables]
    covariance = (anomalies.transpose(0, 2, 1) @ anomalies / length)[:, None] if scope.joint else None
    moments = Moments(mean[:, None], batches.var(axis=1)[:, None], covariance)
    kept = scored[:, None, :: max(length // DRAWS_PER_RUN, 1)]
    return Reference(scope.times, scope.variables, moments, np.zeros(1, bool), np.zeros(1, int), kept)
