"""A search of the priors for weight that a gradient sampler's chains never reached."""

from dataclasses import replace

import jax
import numpy as np
from scipy.special import logsumexp

from ...filters.gaussian.conditional_gaussian import exact_filter
from ...model.priors import Parameters
from ..certificate import Check
from ..request import Request
from .likelihood import Failures, Likelihood

_MOST_DRAWS, _LEAST_DRAWS, _WORK, _OWN_DRAWS = 4096, 256, 2e7, 128
# Points count as unreached from this multiple of the chains' furthest draw.
_BEYOND = 1.5
_MOST_MISSED = 0.02


def prior_search(request: Request, parameters: dict[str, np.ndarray]) -> list[Check]:
    """For draws that lead with (chain, draw). It needs an exact likelihood that is cheap, or it is empty."""
    problem = request.problem
    if not parameters or (problem.linear_split is None and len(problem.sites) > 1):
        return []
    likelihood = Likelihood.of(problem, request.window, 0, ())
    if likelihood.space.noise:
        space, method = replace(likelihood.space, noise=0), exact_filter(problem)[0]
        likelihood = replace(likelihood, space=space, method=method, particles=0)
    flat = {name: own.reshape(-1, *own.shape[2:]) for name, own in parameters.items()}
    free = np.asarray(jax.jit(jax.vmap(Parameters.of(problem.given).free))(flat))
    count, cov = int(min(_WORK / likelihood.work, _MOST_DRAWS)), np.atleast_2d(np.cov(free.T))
    if (
        count < _LEAST_DRAWS
        or not np.isfinite(cov).all()
        or np.linalg.matrix_rank(np.corrcoef(free.T)) < len(cov)
    ):
        return []
    rng = np.random.default_rng(np.asarray(jax.random.key_data(request.key)))
    points = np.vstack([rng.choice(free, _OWN_DRAWS), likelihood.starts(rng, count)])
    found = likelihood.at(rng, points, Failures())

    def squares(own: np.ndarray) -> np.ndarray:
        offsets = own - free.mean(axis=0)
        return (offsets * np.linalg.solve(cov, offsets.T).T).sum(axis=1)

    with np.errstate(all="ignore"):
        targets, is_far = (
            found.log_prior + found.totals[:, -1],
            squares(points) > _BEYOND**2 * squares(free).max(),
        )
        # No law has more entropy than the Gaussian with its covariance, so this errs towards passing.
        reached = np.median(targets[:_OWN_DRAWS]) + np.linalg.slogdet(2 * np.pi * np.exp(1) * cov)[1] / 2
        missed = logsumexp(
            np.where(is_far & np.isfinite(targets), targets - found.log_start, -np.inf)
        ) - np.log(count)
        share = float(np.nan_to_num(1 / (1 + np.exp(reached - missed))))
    remedy = (
        "The parameters have another mode. Use sampler='particle-mcmc', or narrow the priors to one mode."
    )
    text = f"{count:,} draws of the priors put {share:.1%} of the weight beyond the chains"
    return [Check("Prior search", share < _MOST_MISSED, text, f"under {_MOST_MISSED:.0%}", remedy)]
