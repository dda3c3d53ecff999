"""Particle filters that keep light modes alive, for a model with noise in `step`.

A bootstrap filter loses a mode once its weight is under one particle's, though later data may favour it.
These give part of their particles to wherever the weight is thin, and to unusually large noise. The weights
undo both, so the estimates stay exact as the particles grow in number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .simulator import Simulator
from .summary import Summary, effective_share, normalised, resampled

# Cells along each of the cloud's leading axes, for one, two and three axes.
_CELLS = (32, 12, 6)
_WIDE_SHARE = 1 / 3
# How much of the data's pull is remembered at the next time, and the largest state for which it is found.
_MEMORY, _MOST_PULLED = 0.9, 200


class Spread(NamedTuple):
    """A `share` of the particles go by each region's weight to this `power`. A third get noise this wide."""

    share: float
    power: float
    width: float


MILD, BOLD = Spread(0.3, 0.4, 1.0), Spread(0.5, 0.1, 2.5)


def run(
    simulator: Simulator,
    summary: Summary,
    spread: Spread,
    sizes: np.ndarray,
    smoothing: bool,
    advance: Callable,
) -> None:
    """Fill the summary, with `sizes` particles a run at each time. A smoother follows their ancestors."""
    rng, runs = simulator.rng, len(summary.mean)
    past, evidence = list[tuple[np.ndarray, tuple]](), np.zeros(runs)
    log_weights = np.full((runs, sizes[0]), -np.log(sizes[0]))
    states, pull = np.zeros((runs, sizes[0], 0)), np.zeros(simulator.problem.state_size)
    for position, size in enumerate(sizes.tolist()):
        parents = np.arange(runs)[:, None], np.arange(size)[None].repeat(runs, axis=0)
        if position:
            chances = _chances(states, log_weights, spread, pull)
            if size != states.shape[1] or effective_share(chances) < 0.5:
                parents = resampled(rng, chances, size)
                states, log_weights = states[parents], (log_weights - chances)[parents] - np.log(size)
        widths = np.where(rng.uniform(size=(runs, size)) < _WIDE_SHARE, spread.width, 1.0)
        if position:
            states, squares, count = simulator.cross(states, position, widths)
        else:
            noise = widths[..., None] * rng.normal(size=(runs, size, count := simulator.sources.size))
            states, squares = simulator.initial(noise, simulator.seeds((runs, size))), (noise**2).sum(axis=2)
        widened = squares * (1 - spread.width**-2) / 2 - count * np.log(spread.width)
        log_weights = log_weights - np.logaddexp(np.log(1 - _WIDE_SHARE), np.log(_WIDE_SHARE) + widened)
        simulator.charge(log_weights)
        log_weights = np.where(np.isfinite(states).all(axis=2), log_weights, -np.inf)
        terms = simulator.log_likelihoods(states, position)
        simulator.charge(log_weights)
        # With a delay, the observation that depends on this state arrives only at the next time.
        known = log_weights if simulator.delay else log_weights + terms
        summary.evidence[:, position] = evidence + normalised(known)[1]
        if smoothing:
            past.append((states, parents))
        else:
            lines = np.broadcast_to(np.arange(size), known.shape)
            summary.add(position, states, known, lines, summary.picks(rng, known))
        before, (log_weights, total) = log_weights, normalised(log_weights + terms)
        if not np.isfinite(evidence := evidence + total).all():
            return
        if 1 < len(pull) <= _MOST_PULLED:
            pull = _MEMORY * pull + _pull(states, before, log_weights)
        advance(1)
    rows, picks = np.arange(runs)[:, None], summary.picks(rng, known)
    lines = np.broadcast_to(np.arange(sizes[-1]), known.shape)
    for position, (states, parents) in reversed(list(enumerate(past))):
        summary.add(position, states[rows, lines], known, lines, picks)
        lines = parents[1][rows, lines]


def _pull(states: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The slope of the log likelihood across the cloud, from how far its weights moved the mean."""
    is_alive = before > -np.inf
    points, (first, second) = states[is_alive], (softmax(own[is_alive]) for own in (before, after))
    anomalies = points - first @ points
    scale = np.sqrt(first @ anomalies**2) + np.finfo(float).tiny
    scaled = anomalies / scale
    if not np.isfinite(covariance := scaled.T * first @ scaled).all():
        return np.zeros(len(scale))
    return np.linalg.lstsq(covariance, second @ scaled, rcond=1e-10)[0] / scale


def _chances(states: np.ndarray, log_weights: np.ndarray, spread: Spread, pull: np.ndarray) -> np.ndarray:
    """The log of each particle's chance to be resampled.

    Regions are cut along the cloud's leading axes, and also along the data's recent pull, which points to a
    mode that they favour even where the cloud is narrow.
    """
    weights = np.exp(log_weights)
    is_alive, parts = weights > 0, [np.log(1 - spread.share) + log_weights]
    views = [states[is_alive], *[states[is_alive] @ pull[:, None]] * bool(pull.any())]
    for cells in map(_cells, views):
        flattened, masses = np.full(weights.shape, -np.inf), np.bincount(cells, weights[is_alive])
        flattened[is_alive] = log_weights[is_alive] - (1 - spread.power) * np.log(masses[cells])
        parts.append(np.log(spread.share / len(views)) + normalised(flattened)[0])
    return np.logaddexp.reduce(parts)


def _cells(points: np.ndarray) -> np.ndarray:
    """Each point's cell, in a grid on the leading axes of the cloud. Outliers share the outer cells."""
    low, high = np.quantile(points, [1e-3, 1 - 1e-3], axis=0)
    scaled = (points.clip(low, high) - low) / np.where(high > low, high - low, 1.0)
    scaled -= scaled.mean(axis=0)
    sample = scaled[:: max(len(scaled) // 1000, 1)]
    _, spreads, axes = np.linalg.svd(sample, full_matrices=False)
    along = scaled @ axes[: np.clip((spreads > 0.05 * spreads[0]).sum(), 1, len(_CELLS))].T
    count, span = _CELLS[along.shape[1] - 1], np.ptp(along, axis=0)
    places = ((along - along.min(axis=0)) / np.where(span > 0, span, 1.0) * count).astype(int)
    return np.minimum(places, count - 1) @ count ** np.arange(along.shape[1])
