"""What MCMC is asked to sample, and the refusals that several samplers share."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..guides.search import Guides
from ..model.conditional import Split
from ..model.data import Record
from ..model.priors import discrete_parameter, unknowns
from ..problem.problem import Problem
from ..runtime.errors import InputError
from ..runtime.keys import key_for
from ..runtime.memory import require_memory
from .remedies import one_of
from .settings import GoldStandard

MAX_DRAW_BYTES = 2e9
_WHOLE_PATH_NUMBERS = 4000


class NoDensityError(InputError):
    """The posterior has no density that a gradient sampler can follow."""


NOTHING_TO_SAMPLE = "The model has no noise and no unknown parameter, so there is nothing to sample."


def discrete_site(problem: Problem) -> str | None:
    """The name of a hidden site or an unknown parameter that is discrete, if there is one."""
    sites = [str(site) for site in problem.sites[:-1] if site.is_discrete]
    return sites[0] if sites else (name := discrete_parameter(problem.given)) and f"the parameter {name}"


class Request(NamedTuple):
    """The posterior given the first `window` times of a problem's record.

    Attributes:
        whole_path: Whether every time must be kept, however large the path is.
        has_window: Whether the user shortens the window, and not the data, to cover fewer times.
        can_switch: Whether the user's choice of a sampler applies, so that a remedy may name another.
        is_filtering: Whether the last time alone is wanted.
        is_check: Whether it checks another reference. For a small state it must then use no guide.
        is_patient: Whether chains that fail badly still get their whole budget.
        guides: Those of the window, if they are at hand.
    """

    problem: Problem
    settings: GoldStandard
    seed: int
    window: int
    whole_path: bool = False
    has_window: bool = False
    can_switch: bool = True
    is_filtering: bool = False
    is_check: bool = False
    is_patient: bool = True
    guides: Guides | None = None

    @property
    def key(self) -> Array:
        return key_for(self.seed, "posterior")

    @property
    def record(self) -> Record:
        return self.problem.record.first(self.window)

    @property
    def covered(self) -> str:
        """The window, in words."""
        is_whole = self.window == len(self.problem.record.times) > 1
        return f"{'all' if is_whole else 'the first'} {self.window} times"

    @property
    def kept_times(self) -> np.ndarray:
        """The positions at which a sampler that has the choice keeps the path: of a large one, its ends."""
        if self.is_filtering:
            return np.array([self.window - 1])
        is_whole = self.whole_path or self.window * self.problem.state_size <= _WHOLE_PATH_NUMBERS
        return np.arange(self.window) if is_whole else np.unique([0, self.window - 1])

    @property
    def split(self) -> Split | None:
        """The linear-Gaussian part that a collapsed sampler would integrate out."""
        problem = self.problem
        return problem.conditional_split or (problem.linear_split if unknowns(problem.given) else None)

    @property
    def obstacle(self) -> str | None:
        """Why the model has no plain Gaussian prior on its noise, or None if it has one."""
        if names := list(unknowns(self.problem.given)):
            return f"{names[0]} is an unknown parameter"
        *hidden, observed = self.problem.sites
        if not observed.has_moments:
            return f"{observed} has no finite variance"
        return next((f"there is {site}" for site in hidden if not site.is_gaussian), None)

    @property
    def shorten(self) -> str:
        """How to cover fewer times, or "" if there is only one."""
        return f"shorten the {'window' if self.has_window else 'record'}" * (self.window > 1)

    def require_split(self) -> None:
        if self.split is None:
            raise InputError(
                f"A collapsed sampler needs {self.problem.name} to declare conditioning_sites. "
                "Use sampler='nuts'."
            )

    def require_gaussian_noise(self) -> None:
        if obstacle := self.obstacle:
            name = self.settings.sampler
            raise InputError(f"The sampler {name!r} needs Gaussian noise alone, but {obstacle}. Use 'nuts'.")

    def require_room(self, numbers: int | None = None, first_draws: int = 500, width: int = 1) -> None:
        """Refuse draws of this many numbers each, by default the whole path, if they could not be kept."""
        numbers = numbers or self.window * self.problem.state_size
        draws = width * self.settings.chains * self.settings.first_and_most("draws", first_draws)[0]
        what = f"Keeping {draws:,} draws of {numbers:,} numbers"
        smooth = "use bayesda.smooth, which keeps only moments" * (not unknowns(self.problem.given))
        remedy = one_of(["lower draws", self.shorten, smooth])
        if 8 * draws * numbers > MAX_DRAW_BYTES:
            raise InputError(f"{what} is past the limit of {MAX_DRAW_BYTES / 1e9:g} GB. {remedy}")
        require_memory(3 * draws * numbers, what, remedy)
