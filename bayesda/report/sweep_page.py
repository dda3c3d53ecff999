"""A sweep's report: skill curves, divergence counts, and medians with their spreads."""

import itertools
import json
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..scoring.sweeps import main_scores, over_seeds, shortfalls
from .figures.style import SETTINGS, as_data_url, legend, line_styles, panel_for_each, plain
from .page import TEMPLATES
from .verdict import MEANINGS, number

_PANELS, _ROWS, _DECADES = 12, 400, 2


def medians(result: xr.Dataset, score: str, most: int) -> tuple[list[str], list[list[str]]]:
    """One row for each setting, up to a limit, as text."""
    summary, keys = over_seeds(result, score), _keys(result)
    rows = []
    for position in itertools.islice(np.ndindex(*(result.sizes[key] for key in keys)), most):
        row = summary.isel(dict(zip(keys, position, strict=True)))
        cells = []
        parts = (row[name].values for name in ("median", "lower", "upper", "diverged"))
        for median, lower, upper, diverged in zip(*parts, strict=True):
            spread = f" [{number(lower)}, {number(upper)}]" if row["runs"] > 1 else ""
            cells.append(number(median) + spread + (f", {diverged} diverged" if diverged else ""))
        rows.append([*(str(row[key].item()) for key in keys), str(row["runs"].item()), *cells])
    return [*keys, "runs", *result["method"].values.tolist()], rows


def curves(result: xr.Dataset, score: str, part: str = "median") -> Figure:
    """The median, or the count of diverged runs, against the first setting; a panel for each of the rest."""
    summary, styles = over_seeds(result, score), line_styles(result["method"].values.tolist())
    key, *others = _keys(result)
    positions = list(itertools.islice(np.ndindex(*(result.sizes[other] for other in others)), _PANELS))
    figure, axes = panel_for_each(len(positions), 2.5, most=3, sharex=True, sharey=part != "median")
    summary = summary.sortby(key) if (is_numeric := result[key].dtype.kind in "if") else summary
    x = summary[key].to_numpy() if is_numeric else np.arange(result.sizes[key])
    entries: dict[str, Any] = {}
    for ax, position in zip(axes, positions, strict=True):
        panel = summary.isel(dict(zip(others, position, strict=True)))
        if part == "median":
            _frame(ax, panel, score)
        else:
            ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        # A value beyond the frame is drawn just outside it, so that its line leaves.
        low, high = ax.get_ylim() if part == "median" else (-np.inf, np.inf)
        outside = (low / 2, high * 2) if ax.get_yscale() == "log" else (2 * low - high, 2 * high - low)
        for index, (name, style) in enumerate(styles.items()):
            own = panel.isel({"method": index}).clip(*outside)
            (entries[name],) = ax.plot(x, own[part], marker="o", markersize=3, **style)
            if part == "median":
                ax.fill_between(x, own["lower"], own["upper"], color=style["color"], alpha=0.15, linewidth=0)
        if not is_numeric:
            ax.set_xticks(x, map(plain, summary[key].values))
        elif 0 < 30 * x.min() < x.max() < 1e30:
            ax.set_xscale("log")
        ax.set_title(plain(", ".join(f"{other} = {panel[other].item()}" for other in others)))
    figure.supxlabel(plain(key), fontsize=9)
    figure.supylabel(MEANINGS[score] if part == "median" else "runs that diverged", fontsize=9)
    legend(figure, [(plain(name), line) for name, line in entries.items()])
    return figure


def _frame(ax: Axes, panel: xr.Dataset, score: str) -> None:
    """Wide enough for the best method at every setting, but not for one that runs away."""
    values = np.concatenate([panel[end].values.ravel() for end in ("lower", "median", "upper")])
    finite = panel["median"].where(abs(panel["median"]) < 1e30)
    if finite.isnull().all():
        ax.set_ylim(0, 1)
        return
    if score == "log_score":
        shown = values[(values >= float(finite.max("method").min()) - 10) & (values < 1e30)]
    else:
        shown = values[values <= abs(float(finite.min("method").max())) * 10**_DECADES + 1e-12]
    low, high = shown.min(), shown.max()
    if score != "log_score" and 0 < 30 * low < high:
        ax.set(yscale="log", ylim=(low / 1.5, high * 1.5))
    else:
        margin = 0.08 * (high - low) + 1e-3 * abs(high) + 1e-12
        ax.set_ylim(low - margin, high + margin)


def _keys(result: xr.Dataset) -> list[str]:
    return [str(key) for key in result["failure"].dims[:-1]]


def page(result: xr.Dataset) -> str:
    scores, keys, sections = main_scores(result), _keys(result), []
    with mpl.rc_context(SETTINGS):
        for score in scores:
            image = as_data_url(curves(result, score)) if keys else None
            table = medians(result, score, _ROWS)
            sections.append({"title": MEANINGS[score], "image": image, "table": table})
        has_divergence = bool(keys and scores and result["diverged"].any())
        divergence = as_data_url(curves(result, scores[0], "diverged")) if has_divergence else None
    settings = result["failure"].size // result.sizes["seed"]
    return TEMPLATES.get_template("sweep.jinja").render(
        title=result.attrs["title"],
        count=settings,
        seeds=result.sizes["seed"],
        shortfalls=shortfalls(result),
        has_gold_standard="certified" in result,
        is_cut=settings > _ROWS or bool(keys and settings // result.sizes[keys[0]] > _PANELS),
        sections=sections,
        divergence=divergence,
        diverged=int(result["diverged"].sum()) if scores else 0,
        settings=json.dumps(json.loads(result.attrs["settings"]), indent=2, ensure_ascii=False),
        versions=json.loads(result.attrs["versions"]),
    )
