"""The moments of the state and the parameters at every time, from weighted draws that each have a filter."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from ...algebra.pareto import has_heavy_tail
from ...mcmc.certificate import MIN_ESS
from ...mcmc.particles.likelihood import Failures, Likelihood
from ...mcmc.particles.proposal import Proposal
from ...mcmc.replicates import DRAWS_PER_REPLICATE, Moments, Replicates
from ...model.state.parameters import parameter_entries
from ...problem.problem import Problem
from ..base import Scope, spread
from ..particles import effective_sizes

# The tails of the weights are tested at the snapshots, and at this many more times.
_TESTED_TIMES = 20


class _Part(NamedTuple):
    """Of some draws, at each time: the logs of their weights' sum and sum of squares, and their moments."""

    log_total: np.ndarray
    log_squares: np.ndarray
    moments: Any


class WeightedRun:
    """One independent importance sampler. It keeps sums, and single draws only at a few times."""

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        scope: Scope,
        likelihood: Likelihood,
        proposal: Proposal,
        failures: Failures,
    ):
        self._rng, self._model, self._scope, self.count = rng, problem.model, scope, 0
        self._likelihood, self._proposal, self._failures = likelihood, proposal, failures
        times = np.arange(len(problem.record.times))
        self.tested = np.union1d(scope.snapshots, spread(times, _TESTED_TIMES)).astype(int)
        self.log_weights, self._draws = list[np.ndarray](), list[np.ndarray]()
        self.sums: Any = None

    def extend(self, count: int, advance: Callable[[float], None]) -> None:
        while (more := min(count - self.count, max(self._likelihood.rows, 16))) > 0:
            with np.errstate(all="ignore"):
                self._add(self._proposal.drawn(self._rng, self._likelihood, more))
            self.count += more
            advance(more)

    def resampled(self) -> np.ndarray:
        """Over (snapshot, draw, scored variable)."""
        draws, columns = np.concatenate(self._draws), np.searchsorted(self.tested, self._scope.snapshots)
        cumulative = np.cumsum(softmax(np.concatenate(self.log_weights)[:, columns], axis=0), axis=0)[:-1]
        levels = (self._rng.permutation(DRAWS_PER_REPLICATE) + self._rng.uniform()) / DRAWS_PER_REPLICATE
        return np.stack([draws[np.searchsorted(own, levels), at] for at, own in enumerate(cumulative.T)])

    def _add(self, free: np.ndarray) -> None:
        found, scope = self._likelihood.at(self._rng, free, self._failures), self._scope
        log_weights = (found.log_prior - self._proposal.log_density(free, found.log_start))[
            :, None
        ] + found.totals
        log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
        entries = parameter_entries(self._model, found.values)[:, None].repeat(log_weights.shape[1], axis=1)
        mean, variance, covariance = found.moments
        extra = len(scope.joint) - len(self._likelihood.joint or ())
        covariance = np.zeros((*log_weights.shape, 0, 0)) if covariance is None else covariance
        moments = Moments(np.dstack([mean, entries]), np.dstack([variance, 0 * entries]), covariance)
        part = _mixed(_Part(log_weights, 2 * log_weights, moments), scope.joint, extra)
        if self.sums is not None:
            part = _mixed(jax.tree.map(lambda *own: np.stack(own), self.sums, part), scope.joint, 0)
        self.sums = part
        self.log_weights.append(log_weights[:, self.tested])
        self._draws.append(np.dstack([found.states, entries])[:, scope.snapshots][..., scope.variables])


def _mixed(parts: _Part, joint: np.ndarray, extra: int) -> _Part:
    """Over the first axis. The parts' covariances lack the last `extra` variables, which they hold fixed."""
    total = logsumexp(parts.log_total, axis=0)
    shares = np.nan_to_num(np.exp(parts.log_total - total))[..., None]
    means, variances = (np.where(shares > 0, own, 0.0) for own in parts.moments[:2])
    mean = (shares * means).sum(axis=0)
    offsets = np.sqrt(shares) * (means - mean)
    within = np.einsum("nt,ntij->tij", shares[..., 0], np.where(shares[..., None] > 0, parts.moments[2], 0.0))
    between = (own := offsets[..., joint].transpose(1, 2, 0)) @ own.swapaxes(1, 2)
    covariance = np.pad(within, [(0, 0), (0, extra), (0, extra)]) + between
    moments = Moments(mean, (shares * variances + offsets**2).sum(axis=0), covariance)
    return _Part(total, logsumexp(parts.log_squares, axis=0), moments)


def pooled_runs(runs: Sequence[WeightedRun], scope: Scope) -> tuple[Replicates, np.ndarray]:
    """The runs as replicates, and the log evidence up to each time with its error, (time, 2)."""
    totals, squares, moments = jax.tree.map(lambda *own: np.stack(own), *(run.sums for run in runs))
    with np.errstate(all="ignore"):
        moments = moments._replace(mean=np.where(np.isfinite(totals)[..., None], moments.mean, np.nan))
        ess = effective_sizes(moments, np.exp(2 * totals - squares), scope.variables)
        count, total = sum(run.count for run in runs), logsumexp(totals, axis=0)
        error = np.sqrt(np.maximum(np.exp(logsumexp(squares, axis=0) - 2 * total) - 1 / count, 0))
        starved, log_weights = ess < MIN_ESS, np.concatenate([own for run in runs for own in run.log_weights])
        starved[runs[0].tested] |= [has_heavy_tail(own) for own in log_weights.T]
        draws = np.stack([run.resampled() for run in runs])
    moments = moments if len(scope.joint) else moments._replace(covariance=None)
    parts = (moments, starved, scope.snapshots, draws, ess)
    evidence = np.column_stack([total - np.log(count), error])
    return Replicates(np.arange(len(ess)), scope.variables, scope.joint, *parts), evidence
