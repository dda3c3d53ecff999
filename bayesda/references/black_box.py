"""The reference for a model with a black box: particles, checked by scouts, with no gradient."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ..mcmc.backend import Backend
from ..mcmc.populations.rounds import Populations
from ..mcmc.populations.summary import Wanted
from . import evidence
from .base import ReferenceMethod, Scope


@dataclass(frozen=True)
class BlackBoxReference(ReferenceMethod):
    populations: Any = None

    def prepare(self) -> Self:
        if (kind := self.settings.reference) not in ("auto", "particles"):
            remedy = "Leave it out, and particles that need none are used."
            self.problem.require_derivatives(f"The reference {kind!r}", remedy)
        populations = Populations.prepare(self.problem, self.settings, self.seed, self.smoothing)
        return replace(self, name=str(populations), populations=populations)

    def compute(self, scope: Scope, backend: Backend) -> tuple:
        # Calls are dear, so none is made for the evidence alone.
        count = len(self.times) if self.smoothing else int(scope.times[-1]) + 1
        summary, starved, has_evidence, certificate = self.populations.sample(Wanted(*scope[:4]), count)
        replicates = summary.replicates(starved)
        if has_evidence and count == len(self.times):
            replicates = replicates.with_running(evidence.running(summary.terms))
        return replicates if replicates.ess.any() else None, None, certificate
