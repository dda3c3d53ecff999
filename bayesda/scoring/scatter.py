"""Error bars, and whether two methods can be told apart.

A score has two sources of error. The reference's is a jackknife over its replicates. A random method's own is
the scatter of its runs; with a single run, the scatter of the score between stretches of time stands in.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
import xarray as xr

from .scores import BLOCKS, DISTANCES, OVER_TIME, Candidate, Scorer, blocks, within_range
from .skill import SKILL, Skill

COLUMNS = (*DISTANCES, *SKILL)
# Two methods are told apart by this many errors, or by more if the error comes from under eight values.
RESOLVED = 2.5
_CONFIDENCE = scipy.special.stdtr(7, RESOLVED)
# Neighbouring stretches of one run are correlated, which makes their scatter too small.
_CONFIDENCE_OF_BLOCKS = 0.995
# A method this many times further off is worse, whatever is known of the errors, as one that diverges is.
_VAST = 100
_ROUNDING = 1e-12


def method_scores(
    runs: Sequence[Candidate], is_random: bool, scorer: Scorer | None, skill: Skill
) -> xr.Dataset:
    """One method's part of the group `scores`: the means over its runs, and what their errors come from."""
    count, own = len(DISTANCES), slice(len(DISTANCES), None)
    by_run, by_block = (
        np.full((len(runs), len(COLUMNS)), np.nan),
        np.full((len(runs), BLOCKS, len(COLUMNS)), np.nan),
    )
    noise, each = np.zeros(len(COLUMNS)), []
    for index, run in enumerate(runs):
        arrays = (run.moments.mean, run.moments.variance, run.log_likelihood)
        by_run[index, own] = skill.score(*arrays)
        for block, rows in enumerate(blocks(len(skill.seen))):
            by_block[index, block, own] = skill.score(*arrays, rows)
        if scorer:
            each.append(found := scorer.score(run, index))
            by_run[index, :count], by_block[index, :, :count], noise[:count] = (
                found.value,
                found.blocks,
                found.noise,
            )
    with np.errstate(all="ignore"):
        mean, by_block = by_run.mean(axis=0), by_block.mean(axis=0)
        error = standard_error(by_run if len(runs) > 1 else by_block) if is_random else noise
        # Where there are too few snapshots for blocks, the members' own scatter is still known.
        error = np.where(np.isfinite(mean), np.where(np.isnan(error) & (noise > 0), noise, error), np.nan)
        group = xr.Dataset(
            {
                "skill": ("measure", mean[own]),
                "skill_error": ("measure", error[own]),
                "runs": len(runs),
                "is_random": is_random,
                "by_run": (("run", "column"), by_run),
                "by_block": (("block", "column"), by_block),
            },
            {"measure": list(SKILL), "column": list(COLUMNS), "run": np.arange(len(runs))},
        )
        if not scorer:
            return group
        # What leaving out a replicate does to the first run's scores stands for what it does to their mean.
        value = mean[:count]
        left_out = each[0].left_out + np.nan_to_num(value - by_run[0, :count], posinf=np.inf)
        over_time = np.mean([run.over_time for run in each], axis=0)
        return group.assign(
            value=("score", within_range(value)),
            error=("score", np.hypot(jackknife_error(left_out, value), error[:count])),
            replicate=(("left_out", "score"), left_out),
            **{name: ("time", series) for name, series in zip(OVER_TIME, over_time, strict=True)},  # type: ignore[arg-type]
        ).assign_coords(score=list(DISTANCES), left_out=np.arange(len(left_out)))


def standard_error(values: np.ndarray) -> np.ndarray:
    """Of the mean along the first axis, whose end may be padded with NaN."""
    count = (~np.isnan(values)).sum(axis=0)
    with np.errstate(all="ignore"):
        squares = np.nansum((values - np.nansum(values, axis=0) / count) ** 2, axis=0)
        return np.where(count > 1, np.sqrt(squares / (count - 1) / count), np.nan)


def jackknife_error(replicates: np.ndarray, value: np.ndarray) -> np.ndarray:
    """From leave-one-out values along the first axis. With none, the reference is exact."""
    with np.errstate(all="ignore"):
        error = (
            np.sqrt(replicates.var(axis=0) * (len(replicates) - 1))
            if len(replicates)
            else np.zeros_like(value)
        )
    return np.where(np.isfinite(value), error, np.nan)


class Gap(NamedTuple):
    """How far one method is behind another. Its error is NaN if it is not known, and then it is a tie."""

    size: float
    error: float
    is_resolved: bool


def gap(scores: xr.Dataset, column: str, better: str, worse: str, values: tuple[float, float]) -> Gap:
    """Between two methods with these values. The noise that they share cancels in their difference."""
    size = abs(values[1] - values[0])
    if not np.isfinite(size):
        return Gap(size, np.nan, bool(size == np.inf))
    pair, shared, floor = scores.sel({"method": [better, worse]}), 0.0, 0.0
    if column in DISTANCES:
        first, second = pair["replicate"].sel(score=column).to_numpy()
        shared, floor = (
            float(jackknife_error(second - first, np.array(size))),
            float(pair["floor"].sel(score=column)),
        )
    errors, margins = [shared], [RESOLVED * shared]
    if "is_random" in pair and pair["is_random"].any():
        ran_once = bool((pair["is_random"] & (pair["runs"] == 1)).any())
        own = _own_values(pair, column, ran_once)
        errors += [float(standard_error(part)) for part in _independent_parts(*own)]
        # Distances scatter by factors. One wild run swells their error, but not their logarithms'.
        logs = [-part if column == "log_score" else np.log(part.clip(0) + _ROUNDING) for part in own]
        margins.append(
            size * _relative_margin(logs[0], logs[1], _CONFIDENCE_OF_BLOCKS if ran_once else _CONFIDENCE)
        )
    is_vast = column != "log_score" and size > _VAST * (values[0] + floor + _ROUNDING)
    is_resolved = is_vast or size > np.linalg.norm(margins) + _ROUNDING
    return Gap(size, float(np.linalg.norm(errors)), bool(is_resolved))


def _relative_margin(first: np.ndarray, second: np.ndarray, confidence: float) -> float:
    """What chance could make of the difference of the two means, as a share of that difference."""
    if not (len(first) and (apart := second.mean() - first.mean()) > 0):
        return np.inf
    margins = [
        max(RESOLVED, scipy.special.stdtrit(len(part) - 1, confidence)) * standard_error(part)
        for part in _independent_parts(first, second)
    ]
    return float(np.linalg.norm(margins) / apart)


def _own_values(pair: xr.Dataset, column: str, by_block: bool) -> list[np.ndarray]:
    """The two methods' scores by run, or else by block of times."""
    if by_block:
        values = pair["by_block"].sel(column=column).to_numpy()
        return list(values[:, ~np.isnan(values).any(axis=0)])
    values = pair["by_run"].sel(column=column).to_numpy()
    return [row[:count] for row, count in zip(values, pair["runs"].to_numpy(), strict=True)]


def _independent_parts(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Sets of values whose standard errors make up that of the difference. Equally many values are paired."""
    return (
        [second - first] if len(first) == len(second) or 1 in (len(first), len(second)) else [first, second]
    )
