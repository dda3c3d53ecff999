"""Skill against a known truth, and relative errors against a reference. Arrays are (time, variable)."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..model.names import variable_groups
from .distances import marginal_distances

COVERAGE = 0.95


def against_truth(mean: np.ndarray, variance: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """RMSE, and the coverage and CRPS of the Gaussian with these moments, where the truth is known."""
    known = ~np.isnan(truth)
    error, sd = (truth - mean)[known], np.sqrt(abs(variance))[known]
    if not known.any():
        return {}
    with np.errstate(all="ignore"):
        z = error / sd
        crps = error * (2 * ndtr(z) - 1) + sd * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)
        return {
            "rmse": float(np.sqrt(np.mean(error**2))),
            "coverage": float(np.mean(abs(error) <= ndtri((1 + COVERAGE) / 2) * sd)),
            "crps": float(np.mean(np.where(sd > 0, crps, abs(error)))),
        }


def time_averaged_kl(mean: np.ndarray, truth: np.ndarray) -> float:
    """KL between Gaussian fits to all the values of the truth and of the mean, averaged over variables."""
    known = ~np.isnan(truth).any(axis=0)
    p, q = truth[:, known], mean[:, known]
    with np.errstate(all="ignore"):
        kl = marginal_distances(q.mean(axis=0) - p.mean(axis=0), p.var(axis=0), q.var(axis=0))[0]
    return float(kl.mean()) if known.any() else np.nan


def relative_error(estimate: np.ndarray, reference: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(estimate - reference) / np.linalg.norm(reference))


def whole_variances(variance: np.ndarray, names: list[str]) -> np.ndarray:
    """With the real and imaginary parts of each complex variable added."""
    groups = variable_groups(names)
    total = np.zeros((groups.max() + 1, *variance.shape[:-1]))
    np.add.at(total, groups, np.moveaxis(variance, -1, 0))
    return np.moveaxis(total, 0, -1)
