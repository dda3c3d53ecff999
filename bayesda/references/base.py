"""What a kind of reference is, what it is asked for, and what it gives."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..filters import Filter
from ..mcmc.backend import Backend
from ..mcmc.certificate import Certificate, time_check
from ..mcmc.posterior import Posterior
from ..mcmc.replicates import Replicates
from ..mcmc.settings import GoldStandard
from ..problem.problem import Problem
from ..runtime.execution import OutOfTime
from .check import NO_CHECK, MCMCCheck

_DENSITIES = 200


class Scope(NamedTuple):
    """Positions: the scored times and coordinates, times for densities, and coordinates for joint scores.

    Unless the times are listed by the user, a reference that cannot afford them all may score fewer.
    """

    times: np.ndarray
    variables: np.ndarray
    snapshots: np.ndarray
    joint: np.ndarray
    is_listed: bool = False


def spread(times: np.ndarray, count: int) -> np.ndarray:
    """At most this many of the times, evenly spread, and with the last among them."""
    return times[np.unique(np.linspace(len(times) - 1, 0, min(count, len(times))).round().astype(int))]


def snapshots_among(times: np.ndarray, variables: int) -> np.ndarray:
    """The times at which draws are kept."""
    return spread(times, max(_DENSITIES // variables, 1))


class ReferenceRun(NamedTuple):
    """The distribution to score against, the draws of MCMC if any ran, and the certificate of both."""

    replicates: Replicates | None
    posterior: Posterior | None
    certificate: Certificate


@dataclass(frozen=True)
class ReferenceMethod:
    """One way to compute a problem's posterior. `prepare` refuses what it cannot do, and `run` does the work.

    A kind that filters the record defines `filtered`, and is given a `check`. Any other defines `compute`.

    Attributes:
        is_exact: Whether it has no Monte Carlo error.
        smoothing: Whether it conditions each time on the whole record.
        caveat: A sentence that begins its certificate.
        filters: The filter of each run that it makes over the record.
    """

    is_exact: ClassVar[bool] = False
    problem: Problem
    settings: GoldStandard
    seed: int
    smoothing: bool = False
    caveat: str = ""
    name: str = ""
    filters: tuple[Filter, ...] = ()
    check: MCMCCheck = NO_CHECK

    def __str__(self) -> str:
        return self.name + (f", checked by {self.check.mcmc}" if self.check.mcmc else "")

    @property
    def times(self) -> np.ndarray:
        """The positions in the record at which it knows the posterior."""
        return np.arange(len(self.problem.record.times))

    @property
    def checked_times(self) -> list[int]:
        """Where MCMC ends and is compared with the reference, which must keep draws there."""
        return [self.check.mcmc.request.window - 1] if self.check.mcmc else []

    def usual(self, times: np.ndarray) -> np.ndarray:
        """Those of these positions that it scores if the user lists none."""
        return times

    def prepare(self) -> Self:
        raise NotImplementedError

    def filtered(self, scope: Scope) -> tuple[Replicates, Certificate]:
        raise NotImplementedError

    def compute(self, scope: Scope, backend: Backend) -> tuple:
        """The three parts of a `ReferenceRun`. It may raise OutOfTime."""
        return self.check.beside(lambda: self.filtered(scope), scope.variables, backend, self.is_exact)

    def run(self, scope: Scope, backend: Backend) -> ReferenceRun:
        try:
            replicates, posterior, own = self.compute(scope, backend)
        except OutOfTime as cut:
            text = f"The reference ({self}) was not finished, so there is no distance from the posterior."
            replicates = posterior = None
            own = Certificate(text, (time_check(cut.stage, self.settings.max_minutes),))
        return ReferenceRun(replicates, posterior, Certificate(self.caveat + own.description, own.checks))
