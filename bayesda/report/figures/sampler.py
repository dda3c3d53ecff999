"""Diagnostics of the gold standard. Those of MCMC are ArviZ's, at the window's last time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ...mcmc.certificate import MIN_ESS
from ..results import Results
from .style import INK, WIDTH, legend, panels, plain, time_label

_PLOTTED, _LISTED = 5, 12
_LOG_DENSITY = "log density"


def _monitored(comparison: Results, most: int) -> xr.DataTree:
    last, stats = (
        comparison.group("posterior")["x"].isel(time=-1, drop=True),
        comparison.group("sample_stats"),
    )
    columns = {name: last.sel(state=name, drop=True) for name in comparison.variables[:most]}
    # A tree cannot hold a slash in a name.
    varying = {
        name.replace("/", "∕"): draws
        for name, draws in columns.items()
        if np.ptp(draws.to_numpy()) > 1e-9 * abs(draws).max()
    }
    return xr.DataTree.from_dict(
        {"posterior": xr.Dataset(varying | {_LOG_DENSITY: stats["lp"]}), "sample_stats": stats}
    )


def arviz_summary(comparison: Results) -> pd.DataFrame:
    import arviz as az

    with np.errstate(all="ignore"):
        return az.summary(_monitored(comparison, _LISTED), ci_prob=0.95, round_to="none")


def _arviz_figure(comparison: Results, plot: str, labels: tuple[str, str], **options: Any) -> Figure:
    import arviz as az
    import matplotlib.pyplot as plt

    tree = _monitored(comparison, _PLOTTED)
    tree["posterior"] = (
        tree["posterior"].to_dataset().rename({name: plain(name) for name in tree["posterior"].data_vars})
    )
    rows = 1 if plot == "plot_energy" else -(-len(tree["posterior"].data_vars) // 3)
    options |= {} if plot == "plot_energy" else {"col_wrap": 3}
    size = {"figsize": (WIDTH, 1.8 * rows + 0.7), "layout": "constrained"}
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # ArviZ's rank plot calls a deprecated method of xarray, which a user can do nothing about.
        warnings.filterwarnings("ignore", ".*to_array.*", FutureWarning)
        figure = (
            getattr(az, plot)(tree, backend="matplotlib", figure_kwargs=size, **options).viz["figure"].item()
        )
    # The figure belongs to the caller, not to pyplot's list of open windows.
    plt.close(figure)
    if plot != "plot_energy":
        for ax in figure.axes:
            ax.set(xlabel="", ylabel="")
            ax.tick_params(labelbottom=True)
        figure.supxlabel(labels[0], fontsize=9)
        figure.supylabel(labels[1], fontsize=9)
    else:
        figure.axes[0].set(xlabel="BFMI", title="")
        figure.axes[0].yaxis.get_major_locator().set_params(integer=True)
        figure.axes[-1].set_xlabel(labels[0])
    return figure


def trace(comparison: Results) -> Figure:
    return _arviz_figure(comparison, "plot_trace", ("draw", "value"), visuals={"trace": {"linewidth": 0.4}})


def rank(comparison: Results) -> Figure:
    return _arviz_figure(
        comparison, "plot_rank", ("fractional rank", "excess of the ECDF over uniform"), thin=True
    )


def ess(comparison: Results) -> Figure:
    return _arviz_figure(comparison, "plot_ess", ("quantile", "local ESS"), n_points=10)


def energy(comparison: Results) -> Figure:
    return _arviz_figure(comparison, "plot_energy", ("energy, less its mean", ""))


def particles(comparison: Results) -> Figure:
    reference = comparison.group("reference")
    figure, ((ax,),) = panels(1, 1, 1.7)
    entries: dict[str, Any] = {
        "all runs together": ax.plot(reference["time"], reference["ess"].clip(1), color=INK, linewidth=0.7)[0]
    }
    entries["starved below this"] = ax.axhline(MIN_ESS, color="#b2182b", linestyle="--", linewidth=0.8)
    ax.set(yscale="log", xlabel=time_label(comparison), ylabel="effective particles")
    ax.margins(x=0)
    legend(figure, entries)
    return figure
