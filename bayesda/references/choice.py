"""Choosing a reference: by its name, or else by the model's structure."""

from dataclasses import replace

from ..guides.system import obstacle
from ..mcmc.particles.space import MOST_COORDINATES, Space
from ..mcmc.request import discrete_site
from ..mcmc.settings import MCMC_SETTINGS, PARTICLE_SETTINGS, GoldStandard, changed
from ..problem.problem import Problem
from .base import ReferenceMethod
from .black_box import BlackBoxReference
from .chains import sampled
from .challenged import ParticleReference
from .check import MCMCCheck
from .guided import GuidedReference
from .joint.reference import JointReference
from .kalman import KalmanReference
from .mcmc import MCMCReference
from .none import NoReference

# By their names in GoldStandard.
REFERENCES: dict[str, type[ReferenceMethod]] = {
    "kalman": KalmanReference,
    "particles": ParticleReference,
    "guided": GuidedReference,
    "mcmc": MCMCReference,
    "none": NoReference,
}
# With no noise and a larger state, one time takes minutes, so only the last is scored by default.
_MOST_GUIDED = 100


def choose(problem: Problem, settings: GoldStandard, seed: int, smoothing: bool = False) -> ReferenceMethod:
    """The reference, ready to run. Whatever can be refused before the long work is refused here."""
    caveat = ""
    if settings.model is not None:
        name, problem = problem.name, Problem(settings.model, problem.record)
        caveat = f"The reference is the posterior of the stand-in {problem.name}, and not that of {name}. "
    problem = problem if settings.reference == "none" else problem.with_values_in_state()
    reference = _kind(problem, settings, smoothing)(problem, settings, seed, smoothing, caveat).prepare()
    if reference.filters:
        return replace(reference, check=MCMCCheck.prepare(problem, settings, seed, smoothing))
    return reference


def _kind(problem: Problem, settings: GoldStandard, smoothing: bool) -> type[ReferenceMethod]:
    name: str = settings.reference
    if any(problem.black_boxes) and name != "none":
        # One that has no noise in `step`, and too much in `initial` to sample beside them, needs tempering.
        is_stuck = problem.is_deterministic and name != "mcmc" and not _is_low_dimensional(problem)
        if not problem.parameters or name in ("kalman", "guided") or is_stuck:
            return BlackBoxReference
    if name == "auto":
        name = (_with_parameters if problem.parameters else _automatic)(problem, settings, smoothing)
    return JointReference if name == "particles" and problem.parameters else REFERENCES[name]


def _is_low_dimensional(problem: Problem) -> bool:
    """Whether the parameters, with the noise of a model that has it only in `initial`, are few."""
    space, apart = Space.of(problem.apart), problem.apart
    is_covered = not apart.is_deterministic or space.noise or len(apart.sites) == 1 or discrete_site(apart)
    return space.size <= MOST_COORDINATES and bool(is_covered or apart.linear_split)


def _with_parameters(problem: Problem, settings: GoldStandard, smoothing: bool) -> str:
    if problem.is_linear or smoothing:
        return _automatic(problem, settings, smoothing)
    if _is_low_dimensional(problem):
        return "particles"
    if discrete_site(problem) or any(problem.black_boxes) or sampled(problem, settings) is not problem:
        return "mcmc"
    if problem.is_deterministic:
        return _automatic(problem, settings, smoothing)
    return "mcmc" if obstacle(problem) else "guided"


def _automatic(problem: Problem, settings: GoldStandard, smoothing: bool) -> str:
    if problem.is_linear:
        return "kalman"
    # Particles give no smoother, and without noise in `step` their copies never part.
    if smoothing:
        return "mcmc"
    if not problem.is_deterministic or discrete_site(problem):
        return "particles"
    is_free = not changed(settings, (*MCMC_SETTINGS, *PARTICLE_SETTINGS))
    return "guided" if is_free and problem.state_size <= _MOST_GUIDED and not obstacle(problem) else "mcmc"
