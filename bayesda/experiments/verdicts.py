"""The verdict on a paper's claim. Only a scatter measured over independent runs can earn `reproduced`."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

REPRODUCED, SAME_ORDER, OWN_CHECK, DIFFERS, NEW = "reproduced", "same order", "own check", "differs", "new"
MEANINGS = {
    REPRODUCED: "It agrees with the source within the sampling error, measured over at least five runs.",
    SAME_ORDER: "It agrees only roughly, or the runs are too few or too scattered to show more.",
    OWN_CHECK: "It passes a check that is not the source's: nothing is published, or the tuning is ours.",
    DIFFERS: "It misses its band.",
    NEW: "It is a measurement with nothing to compare it to.",
}
# The fewest runs that can pass a sign test at this level.
LEVEL, FEWEST_RUNS = 0.05, 5
# A band whose top is more than this many times its bottom would agree with too much.
WIDEST_BAND = 2.0
# The largest factor that counts as the same order.
LOOSEST_FACTOR = 5.0


class Judgement(NamedTuple):
    """A verdict, and the words for its `band` column."""

    verdict: str
    band: str


def sampling_band(runs: np.ndarray) -> tuple[float, float] | None:
    """Where one more run would fall 95% of the time, or None if there are too few runs to say.

    A published figure is itself one run, so this is Student's prediction interval and not the error of a
    mean. It is taken on a log scale, as the figures are errors and rates.
    """
    if runs.size < FEWEST_RUNS:
        return None
    if not np.all(np.isfinite(runs) & (runs > 0)):
        return 0.0, np.inf
    logs = np.log(runs)
    reach = stats.t.ppf(1 - LEVEL / 2, runs.size - 1) * logs.std(ddof=1) * np.sqrt(1 + 1 / runs.size)
    return float(np.exp(logs.mean() - reach)), float(np.exp(logs.mean() + reach))


def judge_number(published: str, runs: Any, factor: float) -> Judgement:
    """Compare a positive number with our value in each run.

    Args:
        published: The number as printed, so that its last digit gives its rounding.
        runs: One value for each seed or realisation. A NaN is a run that failed.
        factor: How far the median may be from the published number and still be the same order.
    """
    if not 1 < factor <= LOOSEST_FACTOR:
        raise ValueError(f"factor must be above 1 and at most {LOOSEST_FACTOR:g}, got {factor!r}.")
    runs, value = as_runs(runs), float(published)
    rounding = 0.5 * 10.0 ** int(Decimal(published).as_tuple().exponent)
    median = float(np.median(runs))

    def is_within(times: float) -> bool:
        return value / times <= median <= value * times

    rough = SAME_ORDER if is_within(factor) else DIFFERS
    roughly = f"{'within' if is_within(factor) else 'beyond'} a factor of {factor:g}"
    if (band := sampling_band(runs)) is None:
        return Judgement(rough, f"{roughly}, in {_counted(runs.size)}")
    low, high = max(band[0] - rounding, 0.0), band[1] + rounding
    span = f"{low:.3g} to {high:.3g}"
    if not low <= value <= high:
        return Judgement(rough, f"outside {span}, and {roughly}")
    if high <= WIDEST_BAND * low:
        return Judgement(REPRODUCED, f"inside {span}")
    # Inside the scatter no difference is shown, unless the typical run is of another order.
    verdict = SAME_ORDER if is_within(LOOSEST_FACTOR) else DIFFERS
    far = "" if is_within(LOOSEST_FACTOR) else f", and beyond a factor of {LOOSEST_FACTOR:g}"
    return Judgement(verdict, f"inside {span}, which is too wide{far}")


def judge_statement(holds: Any) -> Judgement:
    """Judge a statement by a one-sided sign test, which heavy tails and runs that blow up cannot sway.

    Args:
        holds: Whether it holds in each run, with shape (run,), or (run, part) if it has several parts.
            The part that holds least often decides.
    """
    holds = np.atleast_1d(holds)
    if holds.dtype != bool or not holds.size or holds.ndim > 2:
        raise ValueError(
            f"holds must be booleans over (run,) or (run, part), got {holds.dtype} of shape {holds.shape}."
        )
    runs, count = len(holds), int(holds.sum(axis=0).min())
    by_luck = stats.binom.sf(count - 1, runs, 0.5)
    verdict = REPRODUCED if by_luck < LEVEL else SAME_ORDER if 2 * count > runs else DIFFERS
    part = "its weakest part " if holds.size > runs else ""
    return Judgement(verdict, f"{part}holds in {count} of {_counted(runs)}")


def weakest(judgements: list[Judgement]) -> Judgement:
    """A claim of several numbers is only as good as its worst."""
    verdict = max((each.verdict for each in judgements), key=list(MEANINGS).index)
    bands = [each.band for each in judgements]
    is_repeated = len(bands) > 1 and len(set(bands)) == 1
    return Judgement(verdict, f"each {bands[0]}" if is_repeated else " / ".join(bands))


def as_own(judgement: Judgement) -> Judgement:
    """An agreement that is not the source's counts as our own check. A miss stays a miss."""
    return judgement if judgement.verdict == DIFFERS else judgement._replace(verdict=OWN_CHECK)


def as_runs(values: Any) -> np.ndarray:
    runs = np.atleast_1d(np.asarray(values, float))
    if runs.ndim > 1 or not runs.size:
        raise ValueError(f"Expected one value for each run, got shape {runs.shape}.")
    return np.where(np.isnan(runs), np.inf, runs)


def _counted(runs: int) -> str:
    return f"{runs} run{'s' * (runs != 1)}"
