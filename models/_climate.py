"""The statistics of a time series that a mean stochastic model matches."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from bayesda import InputError

_SHORTEST = 100
# Parzen's taper over this many decay times adds about 3% to the damping.
_WINDOW = 20


class Climate(NamedTuple):
    """`rate` is -1 / T, with T the integral of the autocorrelation E[u(t + τ) u*(t)] / variance."""

    mean: np.ndarray
    variance: np.ndarray
    rate: np.ndarray


def autocovariance(anomalies: np.ndarray) -> np.ndarray:
    """Along the first axis, at every lag, divided by the length so that it is positive definite."""
    count = len(anomalies)
    spectrum = abs(scipy.fft.fft(anomalies, scipy.fft.next_fast_len(2 * count), axis=0)) ** 2
    return scipy.fft.ifft(spectrum, axis=0)[:count] / count


def climate(series: Any, interval: float, max_lag: float | None) -> Climate:
    series = np.asarray(series)
    if series.dtype.kind not in "iufc" or not series.ndim or np.isinf(series).any():
        raise InputError(
            "The series must be finite real or complex numbers, with time first. NaN is missing."
        )
    if not 0 < interval < np.inf or not (max_lag is None or interval <= max_lag < np.inf):
        raise InputError(f"interval must be positive, and max_lag no less; got {interval} and {max_lag}.")
    seen, count = ~np.isnan(series), len(series)
    if (fewest := seen.sum(axis=0).min()) < _SHORTEST:
        raise InputError(f"The series has {fewest} values, too short to fit. It needs at least {_SHORTEST}.")
    if max_lag is not None and 4 * max_lag > count * interval:
        raise InputError(
            f"The series spans {count * interval:g}, too short for a lag of {max_lag:g}. It needs four times "
            "that. Lengthen it, or shorten the lag."
        )
    mean, lags = np.nanmean(series, axis=0), np.arange(count // 4 + 1).reshape(-1, *[1] * (series.ndim - 1))
    pairs = autocovariance(seen * 1.0).real[: len(lags)] / (1 - lags / count)
    if (pairs < 0.5 / count).any():
        raise InputError("At some lags the series has no pair of values. Keep its evenly spaced times alone.")
    covariance = autocovariance(np.where(seen, series - mean, 0))[: len(lags)] / pairs
    if (np.nanmax(abs(series - mean), axis=0) <= 1e-14 * abs(mean)).any():
        raise InputError("The series is constant, so it has no correlation time. Leave it out.")
    correlation = covariance / covariance[0].real
    reach = lags / (_reach(correlation, count, interval) if max_lag is None else max_lag / interval)
    taper = np.where(reach < 0.5, 1 - 6 * reach**2 * (1 - reach), 2 * (1 - reach).clip(0) ** 3)
    total = (taper * correlation).sum(axis=0)
    if not (total.real > 0.5).all():
        raise InputError(
            "The series' correlation does not decay steadily. Fill its gaps, or shorten max_lag."
        )
    # For a sampled Ornstein-Uhlenbeck process the sum is 1 / (1 - exp(rate interval)), at any interval.
    factor = 1 - 1 / total
    if not np.iscomplexobj(series):
        factor = abs(factor)
    return Climate(mean, covariance[0].real, np.log(factor + 0j) / interval)


def _reach(correlation: np.ndarray, count: int, interval: float) -> np.ndarray:
    has_decayed = abs(correlation) < np.exp(-1)
    decay = has_decayed.argmax(axis=0)
    if not has_decayed.any(axis=0).all() or _WINDOW * decay.max() > count:
        raise InputError(
            f"The series spans {count * interval:g}, too short to fit: that is under {_WINDOW} of its decay "
            "times. Lengthen it, remove any trend or cycle, or set max_lag."
        )
    return np.minimum(_WINDOW * decay, len(correlation))
