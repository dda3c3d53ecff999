"""Figures of the scores: the ranking, KL over time, and rank histograms."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from ..results import Results
from ..verdict import MEANINGS, with_error
from .style import INK, POSTERIOR, colours, label_edges, legend, panel_for_each, panels, plain, time_label

_DECADES = 4


def ranking(comparison: Results) -> Figure:
    table, colour = comparison.ranking, colours(comparison)
    score, values = table.columns[0], table.iloc[:, 0].to_numpy()
    figure, ((ax,),) = panels(1, 1, 0.3 * len(table) + 0.3)
    finite = values[np.isfinite(values)]
    floor = comparison.scores[f"{score}_floor"].iloc[0] if score.startswith("kl") else 0
    if score.startswith("kl") and (positive := finite[finite > 1e-9]).size:
        low = min(positive.min(), floor if floor > 0 else np.inf) / 3
        high = 3 * positive[positive <= positive.min() * 10**_DECADES].max()
        ax.set_xscale("log")
    else:
        margin = 0.15 * (np.ptp(finite) + 0.1 * abs(finite).max()) + 1e-9 if finite.size else 1
        low, high = (finite.min() - margin, finite.max() + margin) if finite.size else (0, 1)
    ax.set_xlim(low, high)
    if floor > 0:
        ax.axvspan(low, floor, color=POSTERIOR, alpha=0.2, linewidth=0)
        ax.text(low, -0.4, " noise floor", va="top", color="#555555", fontsize=8)
    for row, (name, value, error) in enumerate(zip(table.index, values, table["error"], strict=True)):
        if low <= value <= high:
            ax.errorbar(
                value,
                row,
                xerr=2 * error if error > 0 else None,
                fmt="o",
                color=colour[name],
                capsize=3,
                ms=4,
            )
        elif not np.isnan(value):
            ax.plot(
                np.clip(value, low, high), row, "<" if value < low else ">", color=colour[name], clip_on=False
            )
        label = "diverged" if comparison.scores.loc[name, "diverged"] else with_error(value, error)
        ax.annotate(
            label,
            (1, row),
            (10, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
        )
    ax.set_yticks(range(len(table)), map(plain, table.index))
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=MEANINGS[score])
    ax.grid(axis="y", color="#e8e8e8")
    return figure


def kl_over_time(comparison: Results) -> Figure:
    scores, colour = comparison.group("scores"), colours(comparison)
    parts = ["signal", "dispersion"] if np.isfinite(scores["signal"]).any() else ["kl_marginal"]
    figure, axes = panels(len(parts), 1, 2.0, sharex=True)
    lines = {}
    for ax, part in zip(axes[:, 0], parts, strict=True):
        values = scores[part].to_numpy()
        positive = values[np.isfinite(values) & (values > 1e-12)]
        low, high = np.quantile(positive, [0.01, 0.995]) if positive.size else (1e-12, 1.0)
        # Neither a filter that runs away nor one that is nearly exact may flatten the rest.
        middle = np.median(positive) if positive.size else 1e-6
        low, high = max(low, middle * 10**-_DECADES), min(high, middle * 10 ** (_DECADES + 2))
        # Drawn in reverse, so that the first method ends on top.
        for name, series in reversed(list(zip(colour, values, strict=True))):
            (lines[name],) = ax.plot(
                scores["time"], series.clip(low / 100, high * 100), color=colour[name], linewidth=0.7
            )
        ax.set(
            yscale="log",
            ylim=(low / 2, high * 2),
            ylabel=f"{part.replace('kl_m', 'm')} KL, nats",
        )
        ax.margins(x=0)
    axes[-1, 0].set_xlabel(time_label(comparison))
    legend(figure, {name: lines[name] for name in colour})
    return figure


def rank_histograms(comparison: Results) -> Figure:
    data, variables, colour = comparison.group("data"), comparison.variables, colours(comparison)
    if "truth" in data:
        subject, times = "the truth", comparison.times
        values = data["truth"].reindex(state=variables).sel(time=times).to_numpy()[:, None]
    else:
        draws = comparison.group("reference")["draws"]
        draws = draws.isel(snapshot=draws["snapshot"].isin(comparison.times.to_numpy()))
        subject, times, values = "posterior draws", draws.get_index("snapshot"), draws.to_numpy()
    figure, axes = panel_for_each(len(colour), 1.5, sharex=True, sharey=True)
    for ax, (name, estimate) in zip(axes, comparison.estimates.items(), strict=True):
        own = estimate[["mean", "variance"]].sel(time=times, state=variables)
        with np.errstate(all="ignore"):
            ranks = ndtr(
                (values - own["mean"].to_numpy()[:, None]) / np.sqrt(own["variance"].to_numpy()[:, None])
            )
        ranks = ranks[..., comparison.group("scores")["resolved"].to_numpy()]
        if (ranks := ranks[np.isfinite(ranks)]).size:
            ax.hist(
                ranks,
                20 if ranks.size > 400 else 10,
                range=(0, 1),
                density=True,
                color=colour[name],
                rwidth=0.92,
            )
        ax.axhline(1, color=INK, linewidth=0.7, linestyle="--")
        ax.set(title=plain(name), xlim=(0, 1))
    label_edges(axes)
    figure.supxlabel(f"rank of {subject} in the filter's distribution", fontsize=9)
    figure.supylabel("density", fontsize=9)
    return figure
