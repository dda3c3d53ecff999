"""Each filter's mean and spread over time, on the stretch where the filters are furthest off."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...model.instruments import has_slots
from ...runtime.errors import InputError
from ..results import layout_of, parameters_of
from ..verdict import moment
from .sheet import Sheet
from .style import INK, POSTERIOR, curve, isolated, plain, remark, shown_variables, time_label

_SHOWN_TIMES = 60
# Beyond this many deviations a filter is simply lost, and a stretch gains nothing from its going further.
_LOST = 20.0
# A band that is narrower than this share of its own swings is hidden by the lines on it.
_THIN = 0.15


class Band(NamedTuple):
    """Means and deviations over (time, variable), at every time of the data. NaN where there is none."""

    mean: np.ndarray
    sd: np.ndarray

    @staticmethod
    def of(source: xr.Dataset, times: pd.Index, names: list[str]) -> "Band":
        own = source[["mean", "variance"]].reindex(state=names).reindex(time=times).transpose("time", "state")
        mean, variance = own["mean"].to_numpy(), own["variance"].to_numpy()
        return Band(mean.clip(-1e100, 1e100), np.sqrt(abs(variance)).clip(0, 1e100))

    def edges(self, span: slice, column: int) -> np.ndarray:
        """The lower edge, the mean and the upper edge of one variable."""
        mean, sd = self.mean[span, column], self.sd[span, column]
        return np.stack([mean - 2 * sd, mean, mean + 2 * sd])


class Series(NamedTuple):
    """All that the figure can show of some variables."""

    names: list[str]
    times: np.ndarray
    filters: dict[str, Band]
    posterior: Band | None
    truth: np.ndarray
    y: np.ndarray
    observes: np.ndarray


def bands(sheet: Sheet, variables: Sequence[str] | None = None, times: slice | None = None) -> None:
    series, data = _series(sheet, variables), sheet.group("data")
    # Tracers are seen so often that a flow hardly changes in a few times, and they have maps of their own.
    is_flow = "flow" in sheet.results.children
    length, index = _SHOWN_TIMES * (100 if is_flow else 1), data.get_index("time")
    if times is None:
        main = _around_peak(sheet, index, length) or _widest_apart(series, index.isin(sheet.times), length)
    else:
        main = _positions(index, times)
    spans = _spans(series, main, length if times is None else None)
    is_centred = _is_thin(series, list(spans.values())) & (times is None)
    series = _centred(series, is_centred)
    apart = sheet.ax is None and not is_flow and not np.isin(series.observes, series.names).any()
    apart = apart and not has_slots(data)
    axes = sheet.panels(
        apart + len(spans), len(series.names), 1.25, "one of `methods` and one of `variables`"
    )
    entries: dict[str, Any] = {}
    for row, (name, span) in zip(axes[int(apart) :], spans.items(), strict=True):
        for column, (ax, variable) in enumerate(zip(row, series.names, strict=True)):
            _panel(sheet, ax, series, name, span, column, entries)
            label = plain(variable) + " − posterior" * bool(is_centred[column])
            ax.set_ylabel(f"{sheet.label(name)}\n" * (column == 0) + label)
    for component, ax in enumerate(axes[0] if apart else ()):
        if component < data.sizes["obs"]:
            entries["observations"] = _dots(ax, series.times[main], series.y[main, component])
            ax.set_ylabel(plain(f"observed\n{data['obs'].to_numpy()[component]}"))
        else:
            ax.set_visible(False)
    _time_axes(axes, [main] * apart + list(spans.values()), series.times, time_label(sheet))
    for name in (name for name in sheet.methods if name not in spans):
        why = _divergence(sheet, name) or "has no estimate at these times"
        entries[f"{sheet.label(name)} {why}"] = Line2D(
            [], [], linestyle="", marker="x", color=sheet.colour(name)
        )
    sheet.legend(entries)


def posterior(sheet: Sheet) -> None:
    """For the page of a reference, which has no filters yet."""
    series, entries = _series(sheet, None), dict[str, Any]()
    axes = sheet.panels(len(series.names), 1, 1.4, sharex=True)[:, 0]
    for column, (ax, variable) in enumerate(zip(axes, series.names, strict=True)):
        _shade(ax, series, slice(None), column, entries)
        _truth(ax, series, slice(None), column, entries)
        ax.set_ylabel(plain(variable))
    axes[-1].set_xlabel(time_label(sheet))
    sheet.legend(entries)


def learning(sheet: Sheet, variables: Sequence[str] | None = None) -> None:
    """The unknown parameters over the whole record. A reference, which has no filters, gets one row."""
    series = _series(
        sheet, shown_variables(parameters_of(sheet), variables, 4, layout_of(sheet) if variables else None)
    )
    methods = [name for name, band in series.filters.items() if np.isfinite(band.mean).any()]
    rows = len(methods) if series.filters else 1
    axes = sheet.panels(rows, len(series.names), 1.5, "one of `methods` and one of `variables`", sharex=True)
    entries: dict[str, Any] = {}
    # The prior's width at the first times would flatten the rest.
    whole, later = slice(None), slice(len(series.times) // 10, None)
    for row, name in itertools.zip_longest(axes, methods):
        for column, (ax, variable) in enumerate(zip(row, series.names, strict=True)):
            ax.set_ylabel(
                f"{sheet.label(name)}\n" * (column == 0) + plain(variable) if name else plain(variable)
            )
            if name is None:
                _shade(ax, series, whole, column, entries)
                _truth(ax, series, whole, column, entries)
                continue
            _panel(sheet, ax, series, name, whole, column, entries)
            _frame(ax, series, later, column, name)
            if series.posterior is not None:
                mean, (low, _, high) = (
                    series.filters[name].mean[:, column],
                    series.posterior.edges(whole, column),
                )
                if (outside := (mean < low) | (mean > high)).any():
                    shown = mean[outside].clip(*ax.get_ylim())
                    marks: Any = {"color": INK, "markersize": 3, "clip_on": False}
                    (entries["mean outside the band"],) = ax.plot(series.times[outside], shown, "x", **marks)
    _time_axes(axes, [whole] * rows, series.times, time_label(sheet))
    sheet.legend(entries)


def _series(sheet: Sheet, variables: Sequence[str] | None) -> Series:
    data, groups = sheet.group("data"), sheet.results.children
    reference = sheet.group("reference") if "reference" in groups else None
    unscored = [name for name in parameters_of(sheet) if name not in sheet.variables]
    known = sheet.variables + unscored if reference is None else reference["state"].to_numpy().tolist()
    is_wide = variables is None and (len(known) > 8 or "flow" in groups)
    names, times = (
        shown_variables(sheet.variables if is_wide else known, variables, 3, layout_of(sheet)),
        data.get_index("time"),
    )
    return Series(
        names,
        times.to_numpy(),
        {name: Band.of(estimate, times, names) for name, estimate in sheet.estimates.items()},
        None
        if reference is None
        else Band.of(reference[["mean", "variance"]].where(~reference["starved"]), times, names),
        data["truth"].reindex(state=names).transpose("time", "state").to_numpy()
        if "truth" in data
        else np.full((len(times), len(names)), np.nan),
        data["y"].transpose("time", "obs").to_numpy(),
        data["observes"].to_numpy(),
    )


def _positions(index: pd.Index, times: slice) -> slice:
    try:
        span = index.slice_indexer(times.start, times.stop, times.step)
    except (AttributeError, TypeError, ValueError, KeyError):
        span = slice(0)
    if not len(index[span]):
        first, last = map(moment, index.to_numpy()[[0, -1]])
        raise InputError(
            f"The data have no time in {times!r}. Give a slice(first, last) of times from {first} to {last}."
        )
    return span


def _around_peak(sheet: Sheet, index: pd.Index, length: int) -> slice | None:
    """The stretch about the largest finite KL of any method, if there is one that is not negligible."""
    if "kl_marginal" not in (scores := sheet.group("scores")):
        return None
    is_joint = sheet.ranking.columns[0] == "kl"
    kl = scores["signal"] + scores["dispersion"] if is_joint else scores["kl_marginal"]
    worst = kl.where(np.isfinite(kl), 0).max("method").to_numpy()
    if worst.max() < 1e-3:
        return None
    scored = index.get_indexer(sheet.times)
    end = int(min(max(scored[worst.argmax()] + (length + 1) // 2, scored[0] + length), scored[-1] + 1))
    return slice(max(end - length, 0), end)


def _is_thin(series: Series, spans: list[slice]) -> np.ndarray:
    """For each variable, whether the posterior is known throughout the spans, and too narrow to be seen."""
    if series.posterior is None:
        return np.zeros(len(series.names), bool)
    mean, sd = (np.concatenate([part[span] for span in spans]) for part in series.posterior)
    width = 4 * np.median(sd, axis=0)
    return (width > 1e-9 * abs(mean).max(axis=0)) & (width < _THIN * np.ptp(mean, axis=0))


def _centred(series: Series, is_centred: np.ndarray) -> Series:
    """With the posterior's mean taken from all that is drawn of some variables."""
    if series.posterior is None:
        return series
    shift, y = np.where(is_centred, series.posterior.mean, 0), series.y.astype(float)
    for column, name in enumerate(series.names):
        y[:, series.observes == name] -= shift[:, [column]]
    return series._replace(
        filters={name: Band(own.mean - shift, own.sd) for name, own in series.filters.items()},
        posterior=Band(series.posterior.mean - shift, series.posterior.sd),
        truth=series.truth - shift,
        y=y,
    )


def _widest_apart(series: Series, is_scored: np.ndarray, length: int) -> slice:
    """The stretch of scored times in which the bands differ most. If they hardly differ, the last."""
    first, last = np.flatnonzero(is_scored)[[0, -1]].tolist()
    end = last + 1
    if end - first > length:
        difference = (_difference(series) * is_scored)[first:end]
        # The weights fall off towards the ends, which puts a burst in the middle of the stretch.
        totals = np.convolve(difference, np.hanning(length + 2)[1:-1], "valid")
        end = first + length + int(totals.argmax()) if totals.max() > 1e-3 else end
    return slice(max(end - length, 0), end)


def _difference(series: Series) -> np.ndarray:
    """At each time, how far the filters' bands lie from the posterior's and from each other's."""
    bands = [*series.filters.values(), *filter(None, [series.posterior])]
    if len(bands) == 1:
        bands.append(Band(series.truth, bands[0].sd))
    means, sds = np.array(bands).swapaxes(0, 1)
    # The unit is each variable's usual deviation or, if no deviation is known, that of its mean over time.
    usual = [
        _median(sds[..., column]) or _median(abs(np.diff(means[..., column])))
        for column in range(sds.shape[2])
    ]
    unit, total = np.array([own or 1.0 for own in usual]), np.zeros(len(series.times))
    for index in range(1, len(bands)):
        shift, widening = (np.nan_to_num(abs(part[:index] - part[index])) for part in (means, sds))
        total += np.minimum((shift + 2 * widening) / unit, _LOST).sum(axis=(0, 2))
    return total


def _median(values: np.ndarray) -> float:
    """Of the positive values, or 0 if there are none."""
    return float(np.median(positive)) if (positive := values[values > 0]).size else 0.0


def _spans(series: Series, main: slice, length: int | None) -> dict[str, slice]:
    """Each row's times. A filter with nothing in the main stretch gets its own last `length`, or no row."""
    spans = {}
    for name, band in series.filters.items():
        known = np.isfinite(band.mean).any(axis=1)
        if known[main].any():
            spans[name] = main
        elif length and known.any():
            end = min(int(np.flatnonzero(known)[-1]) + 1 + length // 10, len(known))
            spans[name] = slice(max(end - length, 0), end)
    return spans or dict.fromkeys(series.filters, main)


def _panel(
    sheet: Sheet, ax: Axes, series: Series, name: str, span: slice, column: int, entries: dict
) -> None:
    t, variable, style = series.times[span], series.names[column], sheet.styles[name]
    _shade(ax, series, span, column, entries)
    low, mean, high = series.filters[name].edges(span, column)
    line = curve(ax, t, mean, **style)
    if np.isfinite(low).any():
        ax.plot(t, np.column_stack([low, high]), linewidth=0.6, **style)
        entries.setdefault("filter, mean and ± 2 sd", line)
    if (alone := isolated(low)).any():
        ax.vlines(t[alone], low[alone], high[alone], color=style["color"], linewidth=0.8)
    _truth(ax, series, span, column, entries)
    _frame(ax, series, span, column, sheet.ranking.index[0])
    estimate = sheet.estimates[name]
    if variable not in estimate["state"]:
        remark(ax, "not estimated by this filter")
    elif why := _divergence(sheet, name):
        lost: Any = np.asarray(estimate.attrs["diverged_at"], t.dtype)[()]
        if t[0] <= lost <= t[-1]:
            ax.axvline(lost, color=style["color"], linewidth=0.9, linestyle=":")
        remark(ax, why)


def _shade(ax: Axes, series: Series, span: slice, column: int, entries: dict) -> None:
    t = series.times[span]
    if series.posterior is not None and np.isfinite(edges := series.posterior.edges(span, column)).any():
        shade: Any = {"color": POSTERIOR, "alpha": 0.4}
        entries["posterior, mean ± 2 sd"] = ax.fill_between(t, edges[0], edges[2], linewidth=0, **shade)
        if (alone := isolated(edges[1])).any():
            ax.vlines(t[alone], edges[0, alone], edges[2, alone], linewidth=6, **shade)


def _truth(ax: Axes, series: Series, span: slice, column: int, entries: dict) -> None:
    """With any observations of this variable."""
    t, variable = series.times[span], series.names[column]
    if np.isfinite(truth := series.truth[span, column]).any():
        (entries["truth"],) = ax.plot(t, truth, color=INK, linewidth=0.7, linestyle="--")
    for component in np.flatnonzero(series.observes == variable):
        entries["observations"] = _dots(ax, t, series.y[span, component])


def _dots(ax: Axes, t: np.ndarray, y: np.ndarray) -> Line2D:
    return ax.plot(t, y, ".", color=INK, markersize=2.5)[0]


def _divergence(sheet: Sheet, name: str) -> str:
    attrs = sheet.estimates[name].attrs
    return f"diverged at time {moment(attrs['diverged_at'])}" if "diverged_at" in attrs else ""


def _frame(ax: Axes, series: Series, span: slice, column: int, best: str) -> None:
    """Hold what is known and the best filter, and the rest only so far that a runaway flattens nothing."""
    trusted = [band.edges(span, column) for band in (series.posterior, series.filters[best]) if band]
    observed = series.y[span][:, series.observes == series.names[column]]
    known = [*trusted, series.truth[span, column], observed]
    # With a posterior at hand, even the best filter may be one that runs away.
    if series.posterior is not None and np.isfinite(trusted[0]).all():
        del known[1]
    values = np.concatenate([part[np.isfinite(part)] for part in known])
    if values.size and (size := np.ptp(values)) > 0:
        rest = np.array([band.edges(span, column) for band in series.filters.values()])
        values = np.r_[values, rest[np.isfinite(rest)].clip(values.min() - size / 3, values.max() + size / 3)]
        ax.set_ylim(values.min() - 0.05 * size, values.max() + 0.05 * size)
    ax.locator_params(axis="y", nbins=3)


def _time_axes(axes: np.ndarray, spans: list[slice], times: np.ndarray, label: str) -> None:
    """Rows with the same times share an axis, and only the lowest of such neighbours has numbers."""
    for index, (row, span) in enumerate(zip(axes, spans, strict=True)):
        t, is_last = times[span], index + 1 == len(spans)
        for ax in row:
            if ax is not (first := axes[spans.index(span), 0]):
                ax.sharex(first)
            elif len(t) > 1:
                margin = (t[-1] - t[0]) / 40
                ax.set_xlim(t[0] - margin, t[-1] + margin)
                if t.dtype.kind != "M":
                    ax.locator_params(axis="x", nbins=5)
            if is_last:
                ax.set_xlabel(label)
            elif spans[index + 1] == span:
                ax.tick_params(labelbottom=False)
                ax.xaxis.offsetText.set_visible(False)
