"""Pareto smoothing of importance weights (Vehtari and others 2024)."""

import numpy as np

MAX_PARETO_K = 0.7
# The ratio of the largest weight to that of a typical draw from the target.
_OUTSTANDING = 3.0
# A share of the whole weight.
_HARMLESS = 0.002


def has_heavy_tail(log_weights: np.ndarray) -> bool:
    """Weights that level off at a bound can show a large k too, so the largest must stand out, and matter."""
    if not np.isfinite(top := log_weights.max(initial=-np.inf)):
        return True
    if (weights := np.exp(log_weights - top)).sum() > 1 / _HARMLESS:
        return False
    return bool(
        weights.sum() > _OUTSTANDING * (weights**2).sum() and not smoothed(log_weights)[1] < MAX_PARETO_K
    )


def smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log weights, and the tail's shape k. A proposal whose solve blew up has no weight."""
    from arviz_stats.base import array_stats

    finite = np.isfinite(log_weights)
    result, usable = np.where(finite, log_weights, -np.inf), log_weights[finite]
    if usable.size < 25:
        return result, np.inf
    # Weights that differ only by rounding have no tail to fit.
    if usable.max() - np.median(usable) < 1e-3:
        return result, 0.0
    # ArviZ negates its input.
    result[finite], k = array_stats.psislw(-usable)
    return result, float(k)
