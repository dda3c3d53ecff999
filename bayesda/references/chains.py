"""MCMC for a reference, whose state may carry parameters that the sampler keeps apart."""

import numpy as np

from ..guides.search import SMALL_STATE
from ..mcmc.backend import Backend
from ..mcmc.choice import BY_PARTICLES, MCMC
from ..mcmc.posterior import Posterior, run_sampler
from ..mcmc.request import discrete_site
from ..mcmc.settings import GoldStandard
from ..model.state.parameters import parameter_entries
from ..problem.problem import Problem


def sampled(problem: Problem, settings: GoldStandard) -> Problem:
    """The problem to give MCMC. Only the samplers of a large state need its parameters inside it."""
    if not problem.parameters:
        return problem
    apart = problem.apart
    if settings.sampler != "auto":
        return apart if settings.sampler in ("nuts", "collapsed-nuts", BY_PARTICLES) else problem
    if apart.state_size <= SMALL_STATE or discrete_site(apart) or any(apart.black_boxes):
        return apart
    return apart if apart.conditional_split or apart.linear_split else problem


def joint_posterior(
    problem: Problem, mcmc: MCMC, backend: Backend, variables: np.ndarray, *, every_time: bool
) -> Posterior:
    """Draws whose path is that of the problem's whole state."""
    own = variables[variables < mcmc.request.problem.state_size].tolist()
    posterior = run_sampler(mcmc, backend, own, every_time=every_time)
    if not (draws := posterior.draws).parameters:
        return posterior
    entries = parameter_entries(problem.model, draws.parameters)[:, :, None].repeat(
        draws.path.shape[2], axis=2
    )
    return posterior._replace(draws=draws._replace(path=np.concatenate([draws.path, entries], axis=-1)))


def as_sampled(problem: Problem, posterior: Posterior) -> tuple[Problem, Posterior]:
    """The problem that MCMC was given, and its draws as it made them."""
    if not (draws := posterior.draws).parameters:
        return problem, posterior
    return problem.apart, posterior._replace(draws=draws._replace(path=draws.path[..., : problem.own_size]))
