"""MCMC as the reference. A run gives the filtering distribution only at the last time of its window."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..mcmc.backend import Backend
from ..mcmc.certificate import Certificate
from ..mcmc.choice import MCMC
from ..mcmc.posterior import checked_window
from ..mcmc.replicates import joined
from ..mcmc.request import Request
from . import evidence
from .base import ReferenceMethod, Scope
from .chains import joint_posterior, sampled
from .check import agreement


@dataclass(frozen=True)
class MCMCReference(ReferenceMethod):
    mcmc: Any = None

    def prepare(self) -> Self:
        problem, settings, smoothing = self.problem, self.settings, self.smoothing
        if smoothing:
            settings.refuse_unused(("window",), "smoothers are scored given all the data")
        window = checked_window(settings, problem, len(problem.record.times))
        own = sampled(problem, settings)
        mcmc = MCMC.prepare(Request(own, settings, self.seed, window, smoothing, bool(settings.window)))
        settings.refuse_unused(mcmc.unused, "the reference is 'mcmc', not particles")
        return replace(self, mcmc=mcmc, name=str(mcmc) + ", which scores the last of them" * (not smoothing))

    @property
    def times(self) -> np.ndarray:
        return np.arange(self.mcmc.request.window)

    def usual(self, times: np.ndarray) -> np.ndarray:
        return times if self.smoothing else times[-1:]

    @property
    def checked_times(self) -> list[int]:
        return [self.mcmc.request.window - 1]

    def compute(self, scope: Scope, backend: Backend) -> tuple:
        if self.smoothing:
            return self._window(self.mcmc.request.window, scope, backend)
        *earlier, (last, posterior, own) = (
            self._window(end + 1, scope, backend) for end in scope.times.tolist()
        )
        if not earlier:
            return last, posterior, own
        runs = [*earlier, (last, posterior, own)]
        parts = [part._replace(starved=np.array([not verdict.certified])) for part, _, verdict in runs]
        replicates = joined(parts).with_evidence(last.log_evidence, last.log_evidence_error)
        failed = [
            check._replace(
                found=f"{check.found}, in the run to t = {self.problem.record.times[part.times[0]]:g}"
            )
            for part, _, verdict in earlier
            for check in verdict.checks
            if not check.passed
        ]
        text = f"{own.description} Each of the {len(earlier)} earlier scored times has a run of its own."
        return replicates, posterior, Certificate(text, (*own.checks, *failed))

    def _window(self, window: int, scope: Scope, backend: Backend) -> tuple:
        mcmc = self.mcmc._replace(request=self.mcmc.request._replace(window=window))
        if window != self.mcmc.request.window:
            backend = replace(backend, prefix=f"end{window - 1}-")
        posterior = joint_posterior(self.problem, mcmc, backend, scope.variables, every_time=self.smoothing)
        times = self.times if self.smoothing else np.array([window - 1])
        kept = np.searchsorted(posterior.sampler.times, times)
        snapshots = np.searchsorted(times, scope.snapshots) if self.smoothing else np.arange(1)
        replicates = posterior.replicates(kept, scope.variables, scope.joint, snapshots)
        checks, peak = posterior.certificate.checks, posterior.sampler.peak
        if peak and peak.mode.converged and (not self.smoothing or scope.times.tolist() == [window - 1]):
            replicates = replicates._replace(mode=peak.mode.path[times])
        # With weights or control variates, the moments are a second estimate that the draws can contradict.
        if posterior.draws.extras:
            checks += (agreement(self.problem, posterior, replicates, len(kept) - 1),)
        certificate = Certificate(posterior.certificate.description, checks)
        if certificate.certified and window == len(self.problem.record.times):
            replicates = replicates.with_evidence(*evidence.from_draws(posterior))
        return replicates, posterior, certificate
