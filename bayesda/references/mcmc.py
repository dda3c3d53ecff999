"""MCMC as the reference. It gives the filtering distribution only at the last time of its window."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..mcmc.backend import Backend
from ..mcmc.certificate import Certificate
from ..mcmc.choice import MCMC
from ..mcmc.posterior import checked_window, run_sampler
from ..mcmc.request import Request
from . import evidence
from .base import ReferenceMethod, Scope
from .check import agreement


@dataclass(frozen=True)
class MCMCReference(ReferenceMethod):
    mcmc: Any = None

    def prepare(self) -> Self:
        problem, settings, smoothing = self.problem, self.settings, self.smoothing
        settings.refuse_particles("mcmc")
        if smoothing:
            settings.refuse_unused(("window",), "smoothers are scored given all the data")
        window = checked_window(settings, problem, len(problem.record.times))
        mcmc = MCMC.prepare(Request(problem, settings, self.seed, window, smoothing, bool(settings.window)))
        return replace(self, mcmc=mcmc, name=str(mcmc) + ", which scores the last of them" * (not smoothing))

    @property
    def times(self) -> np.ndarray:
        return super().times if self.smoothing else np.array(self.checked_times)

    @property
    def checked_times(self) -> list[int]:
        return [self.mcmc.request.window - 1]

    def compute(self, scope: Scope, backend: Backend) -> tuple:
        posterior = run_sampler(self.mcmc, backend, scope.variables.tolist(), every_time=self.smoothing)
        kept = np.searchsorted(posterior.sampler.times, self.times)
        snapshots = np.searchsorted(self.times, scope.snapshots)
        replicates = posterior.replicates(kept, scope.variables, scope.joint, snapshots)
        checks = posterior.certificate.checks
        # With weights or control variates, the moments are a second estimate that the draws can contradict.
        if posterior.draws.extras:
            checks += (agreement(self.problem, posterior, replicates, len(kept) - 1),)
        certificate = Certificate(posterior.certificate.description, checks)
        if certificate.certified and self.mcmc.request.window == len(self.problem.record.times):
            replicates = replicates.with_evidence(*evidence.from_draws(posterior))
        return replicates, posterior, certificate
