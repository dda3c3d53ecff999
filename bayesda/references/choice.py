"""Choosing a reference: by its name, or else by the model's structure."""

from dataclasses import replace

from ..mcmc.request import discrete_site
from ..mcmc.settings import GoldStandard
from ..problem.problem import Problem
from ..runtime.errors import InputError
from .base import ReferenceMethod
from .check import MCMCCheck
from .kalman import KalmanReference
from .mcmc import MCMCReference
from .none import NoReference
from .particles import ParticleReference

# By their names in GoldStandard.
REFERENCES: dict[str, type[ReferenceMethod]] = {
    "kalman": KalmanReference,
    "particles": ParticleReference,
    "mcmc": MCMCReference,
    "none": NoReference,
}


def choose(problem: Problem, settings: GoldStandard, seed: int, smoothing: bool = False) -> ReferenceMethod:
    """The reference, ready to run. Whatever can be refused before the long work is refused here."""
    caveat = ""
    if settings.model is not None:
        name, problem = problem.name, Problem(settings.model, problem.record)
        caveat = f"The reference is the posterior of the stand-in {problem.name}, and not that of {name}. "
    kind = _automatic(problem, smoothing) if settings.reference == "auto" else settings.reference
    if smoothing and kind not in ("kalman", "none") and (discrete := discrete_site(problem)):
        raise InputError(
            f"Smoothers are scored against MCMC, which follows gradients, and {discrete} is discrete. "
            "Use reference='none' to score them against the truth alone."
        )
    reference = REFERENCES[kind](problem, settings, seed, smoothing, caveat).prepare()
    if reference.filters:
        return replace(reference, check=MCMCCheck.prepare(problem, settings, seed, smoothing))
    return reference


def _automatic(problem: Problem, smoothing: bool) -> str:
    if problem.is_linear:
        return "kalman"
    # Particles give no smoother, and without noise in `step` their copies never part.
    return "mcmc" if smoothing or (problem.is_deterministic and not discrete_site(problem)) else "particles"
