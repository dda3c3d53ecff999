"""The statistics of a time series that a mean stochastic model matches."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import xarray as xr

from bayesda import InputError

_SHORTEST = 100
# Parzen's taper over this many decay times adds about 3% to the damping.
_WINDOW = 20
# A white series' factor is sampling error, of either sign.
_NEARLY_WHITE = 0.2
_SHOWN_RANKS = (0, 1, 4, 19)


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


def climate(series: Any, interval: float, max_lag: float | None, mean: Any = None) -> Climate:
    """`mean` is the true mean, if it is known."""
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
    mean = np.nanmean(series, axis=0) if mean is None else np.asarray(mean)
    lags = np.arange(count // 4 + 1).reshape(-1, *[1] * (series.ndim - 1))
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
        if (factor < -_NEARLY_WHITE).any():
            raise InputError(
                "The series swings from one sign to the other within a few values, which no real mode does. "
                "Sample it more often, or fit a complex series, such as scipy.signal.hilbert gives."
            )
        factor = abs(factor)
    return Climate(mean, covariance[0].real, np.log(factor + 0j) / interval)


def mode_statistics(anomalies: np.ndarray, interval: float, names: list[str]) -> xr.Dataset:
    """The densities and correlations of a few modes, from the most energetic down, and MSM1's fit."""
    variance = np.mean(abs(anomalies) ** 2, axis=0)
    shown = np.argsort(-variance)[[rank for rank in _SHOWN_RANKS if rank < np.count_nonzero(variance)]]
    series, edges = anomalies[:, shown] / np.sqrt(variance[shown]), np.linspace(-4.5, 4.5, 25)
    lags = interval * np.arange(len(series) // 20 + 1)
    parts = np.sqrt(2) * np.concatenate([series.real, series.imag])
    density = [np.histogram(part, edges)[0] / len(parts) / np.diff(edges) for part in parts.T]
    fitted = np.exp(lags[:, None] * climate(series, interval, lags[-1], 0).rate)
    variables = {
        "density": (("mode", "value"), density),
        "correlation": (("lag", "mode"), autocovariance(series)[: len(lags)].real),
        "fitted_correlation": (("lag", "mode"), fitted.real),
    }
    coords = {"mode": np.array(names)[shown], "lag": lags, "value": (edges[1:] + edges[:-1]) / 2}
    return xr.Dataset(variables, coords)


def _reach(correlation: np.ndarray, count: int, interval: float) -> np.ndarray:
    has_decayed = abs(correlation) < np.exp(-1)
    decay = has_decayed.argmax(axis=0)
    if not has_decayed.any(axis=0).all() or _WINDOW * decay.max() > count:
        raise InputError(
            f"The series spans {count * interval:g}, too short to fit: that is under {_WINDOW} of its decay "
            "times. Lengthen it, remove any trend or cycle, or set max_lag."
        )
    return np.minimum(_WINDOW * decay, len(correlation))
