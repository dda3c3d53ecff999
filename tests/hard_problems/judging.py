"""Judging a reference against the exact answer."""

from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats


class Errors(NamedTuple):
    """A reference's errors: of the mean in exact deviations, and of the log deviation.

    `mean_z` and `log_deviation_z` are the same errors in units of the reference's Monte Carlo error.
    """

    mean: float | np.ndarray
    log_deviation: float | np.ndarray
    mean_z: float | np.ndarray
    log_deviation_z: float | np.ndarray


def signed_errors(problem, reference):
    """`Errors` as arrays over the scored (time, variable). Without replicates, any error has infinite z."""
    times, names, pooled = reference.times.to_numpy(), reference.variables, reference.moments
    rows = problem.data.get_index("time").get_indexer(times)
    at = np.ix_(rows, pooled.get_index("state").get_indexer(names))
    mean, variance = (pooled[part].sel(time=times, state=names).to_numpy() for part in ("mean", "variance"))
    mean_error = variance_error = 0.0
    if "replicates" in reference.results.children:
        each = reference.results["replicates"].to_dataset().sel(time=times, variable=names)
        means, variances = (
            each[part].transpose("replicate", ...).to_numpy() for part in ("mean", "variance")
        )
        # The pooled variance is the average of the replicates' second moments about the pooled mean.
        mean_error, variance_error = scipy.stats.sem(means), scipy.stats.sem(variances + (means - mean) ** 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        offset, log_ratio = mean - problem.mean[at], 0.5 * np.log(variance / problem.variance[at])
        scaled = offset / mean_error, log_ratio / (0.5 * variance_error / variance)
    return Errors(offset / np.sqrt(problem.variance[at]), log_ratio, *scaled)


def has_posterior(reference):
    return "reference" in reference.results.children


def errors(problem, reference):
    """The largest of each of the `Errors` over the scored times and variables. NaN with no posterior."""
    if not has_posterior(reference):
        return Errors(*[np.nan] * 4)
    return Errors(*(float(abs(error).max()) for error in signed_errors(problem, reference)))


def is_wrong(problem, reference):
    """Whether a scored moment, or the evidence, is off by an amount that matters and that is not chance.

    A mean must be off by 0.25 deviations or a deviation by 25%, and that by 5 Monte Carlo errors. A scored
    moment that is NaN is wrong. A finite log evidence must be off by 5 of its errors plus 0.1.
    """
    if not has_posterior(reference):
        return False
    error = signed_errors(problem, reference)
    is_mean_right = (abs(error.mean) <= 0.25) | (abs(error.mean_z) <= 5)
    is_deviation_right = (abs(np.expm1(error.log_deviation)) <= 0.25) | (abs(error.log_deviation_z) <= 5)
    offset = abs(reference.log_evidence - problem.log_evidence)
    is_evidence_wrong = np.isfinite(offset) and offset > 5 * np.nan_to_num(reference.log_evidence_error) + 0.1
    return bool(is_evidence_wrong or not (is_mean_right & is_deviation_right).all())
