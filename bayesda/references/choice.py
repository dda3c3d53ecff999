"""Choosing a reference: by its name, or else by the model's structure."""

from dataclasses import replace

from ..guides.system import obstacle
from ..mcmc.request import discrete_site
from ..mcmc.settings import MCMC_SETTINGS, PARTICLE_SETTINGS, GoldStandard, changed
from ..problem.problem import Problem
from ..runtime.errors import InputError
from .base import ReferenceMethod
from .black_box import BlackBoxReference
from .challenged import ParticleReference
from .check import MCMCCheck
from .guided import GuidedReference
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
    if any(problem.black_boxes) and settings.reference != "none":
        return BlackBoxReference(problem, settings, seed, smoothing, caveat).prepare()
    kind = _automatic(problem, settings, smoothing) if settings.reference == "auto" else settings.reference
    if smoothing and kind not in ("kalman", "none") and (discrete := discrete_site(problem)):
        raise InputError(
            f"Smoothers are scored against MCMC, which follows gradients, and {discrete} is discrete. "
            "Use reference='none' to score them against the truth alone."
        )
    reference = REFERENCES[kind](problem, settings, seed, smoothing, caveat).prepare()
    if reference.filters:
        return replace(reference, check=MCMCCheck.prepare(problem, settings, seed, smoothing))
    return reference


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
