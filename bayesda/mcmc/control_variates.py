"""Moments of batches of draws, with the Laplace approximation's known moments as control variates.

Each draw x comes with vectors a and b that follow its deviation closely, and whose moments are known:
E[b] = 0 and E[a bᵀ] = Σ, the Laplace covariance. Subtracting their sampling error removes most of x's. For
independent proposals a = b is the linearised push-forward of the proposal. For a chain with gradients, b is
that of the potential's gradient, and the identities are Stein's.
"""

from typing import NamedTuple

import numpy as np
import scipy.stats
from scipy.special import softmax

from .replicates import Moments


class Controls(NamedTuple):
    """Arrays that lead with (chain, draw). a = first @ response and b = second @ response."""

    values: np.ndarray
    log_weights: np.ndarray | None = None
    first: np.ndarray | None = None
    second: np.ndarray | None = None
    response: np.ndarray | None = None


def batches(array: np.ndarray, least: int = 8) -> np.ndarray:
    """(chain, draw, ...) as (batch, draw, ...), in batches long enough to be nearly independent."""
    if len(array) >= 4 * least and not len(array) % least:
        return array.reshape(least, len(array) // least * array.shape[1], *array.shape[2:])
    per_chain = -(-least // len(array))
    length = array.shape[1] // per_chain
    return array[:, : per_chain * length].reshape(len(array) * per_chain, length, *array.shape[2:])


def batch_moments(controls: Controls, joint: np.ndarray) -> Moments:
    """For each batch. The controls are left out if they add noise, as far from a Gaussian they can."""
    plain = _moments(controls._replace(response=None), joint)
    if controls.response is None:
        return plain
    controlled = _moments(controls, joint)
    helps = controlled.variance.var(axis=0).sum() < plain.variance.var(axis=0).sum()
    is_valid = np.all((controlled.variance > 0) | (plain.variance <= 0))
    if controlled.covariance is not None:
        is_valid &= np.linalg.eigvalsh(controlled.covariance.mean(axis=0))[0] >= 0
    if controls.second is not None:
        # Stein's identities fail for a density with a jump or an edge, and the controls then show a bias.
        shifts = np.hstack([controlled.mean - plain.mean, controlled.variance - plain.variance])
        limit = scipy.stats.t.isf(1e-3 / shifts.shape[1], len(shifts) - 1) / np.sqrt(len(shifts))
        is_valid &= np.all(abs(shifts.mean(axis=0)) <= limit * shifts.std(axis=0, ddof=1))
    return controlled if helps and is_valid else plain


def _moments(controls: Controls, joint: np.ndarray) -> Moments:
    centre = controls.values.mean(axis=(0, 1))
    log_weights = (
        np.zeros(controls.values.shape[:2]) if controls.log_weights is None else controls.log_weights
    )
    rows = []
    for index, (x, weights) in enumerate(
        zip(batches(controls.values), softmax(batches(log_weights), axis=1), strict=True)
    ):
        x = x - centre
        mean, square, product = weights @ x, weights @ x**2, x[:, joint].T * weights @ x[:, joint]
        if (A := controls.response) is not None and controls.first is not None:
            a = b = batches(controls.first)[index] @ A
            if controls.second is not None:
                # The chain is centred on the posterior mean, not on the mode.
                a, b = a - controls.first.mean(axis=(0, 1)) @ A, batches(controls.second)[index] @ A
            crossed = a[:, joint].T @ b[:, joint] / len(x)
            mean = mean - b.mean(axis=0)
            square = square - (a * b).mean(axis=0) + (A**2).sum(axis=0)
            product = product - (crossed + crossed.T) / 2 + A[:, joint].T @ A[:, joint]
        rows.append((centre + mean, square - mean**2, product - np.outer(mean[joint], mean[joint])))
    mean, variance, covariance = (np.stack(part) for part in zip(*rows, strict=True))
    return Moments(mean, variance, covariance if len(joint) else None)
