"""A proposal for the parameters: the priors, mixed with Student's t laws that were fitted to posteriors."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from ..populations.mixture import Mixture
from .likelihood import Likelihood

_DEGREES_OF_FREEDOM = 7
_FITTED_POINTS = 4000


class Proposal(NamedTuple):
    """Each part belongs to one of the `groups`, which were fitted in turn. Group 0 is the priors.

    Attributes:
        shares: Of each group.
        log_weights, means, roots: Of each part, with its weight within its group.
    """

    shares: np.ndarray
    groups: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    @staticmethod
    def of_priors(size: int) -> "Proposal":
        return Proposal(
            np.ones(1), np.zeros(0, int), np.zeros(0), np.zeros((0, size)), np.zeros((0, size, size))
        )

    def with_fit(self, rng: np.random.Generator, free: np.ndarray, weights: np.ndarray) -> "Proposal":
        """With one more group, which follows these weighted points. All groups get equal shares."""
        order = np.argsort(-weights)
        # The two halves share no point, so that the second can judge the fit to the first.
        halves = [order[side::2] for side in (0, 1)]
        picked = [rng.choice(own, _FITTED_POINTS, p=weights[own] / weights[own].sum()) for own in halves]
        fit, count = Mixture.fitted(*(free[own] for own in picked)), len(self.shares)
        parts = (np.full(len(fit.means), count), *fit)
        return Proposal(
            np.full(count + 1, 1 / (count + 1)), *map(np.concatenate, zip(self[1:], parts, strict=True))
        )

    def only_last(self) -> "Proposal":
        return self._replace(shares=np.eye(len(self.shares))[-1])

    def drawn(self, rng: np.random.Generator, likelihood: Likelihood, count: int) -> np.ndarray:
        chances = np.append(self.shares[self.groups] * np.exp(self.log_weights), self.shares[0])
        parts = rng.choice(len(chances), count, p=chances / chances.sum())
        free, is_fitted = np.zeros((count, self.means.shape[1])), parts < len(self.means)
        free[~is_fitted], parts = likelihood.starts(rng, int((~is_fitted).sum())), parts[is_fitted]
        widths = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (len(parts), 1)))
        noise = widths * rng.normal(size=(len(parts), free.shape[1]))
        free[is_fitted] = self.means[parts] + np.einsum("nij,nj->ni", self.roots[parts], noise)
        return free

    def by_group(self, free: np.ndarray, log_start: np.ndarray) -> np.ndarray:
        """Each group's log density, (group, point), given that of the priors."""
        if not len(self.means):
            return log_start[None]
        size, degrees = free.shape[1], _DEGREES_OF_FREEDOM
        squares = ((np.linalg.inv(self.roots) @ (free.T - self.means[..., None])) ** 2).sum(axis=1)
        constant = gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * np.log(degrees * np.pi)
        heights = self.log_weights + constant - np.linalg.slogdet(self.roots)[1]
        terms = heights[:, None] - (degrees + size) / 2 * np.log1p(squares / degrees)
        firsts = np.flatnonzero(np.diff(self.groups, prepend=0))
        return np.vstack([log_start, np.logaddexp.reduceat(terms, firsts)])

    def log_density(self, free: np.ndarray, log_start: np.ndarray) -> np.ndarray:
        return logsumexp(self.by_group(free, log_start), axis=0, b=self.shares[:, None])
