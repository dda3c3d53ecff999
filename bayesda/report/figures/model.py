"""Figures that question the model: its parameters, its predictions of the data, and its forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats
import xarray as xr

from ...mcmc.trees.predictive import WINDOW
from ...model.instruments import has_slots, instrument_masks
from ...model.state.layout import Layout
from ...model.state.structure import Part
from ...runtime.errors import InputError, unknown_name
from .sheet import Sheet
from .style import (
    INK,
    POSTERIOR,
    histogram,
    plain,
    shown_variables,
    time_label,
)

_MOST_SITES = 6
_LEAD_LABELS = {
    "rmse": "RMS error against the truth",
    "rmse_obs": "RMS error of the observations",
    "log_score": "log score, nats",
}


def parameters(sheet: Sheet, variables: Sequence[str] | None = None) -> None:
    group = sheet.group("parameters")
    names = shown_variables(group["parameter"].to_numpy().tolist(), variables, 9)
    axes = sheet.panel_for_each(len(names), 2.1, "one of `variables`", most=3)
    entries: dict[str, Any] = {}
    for ax, name in zip(axes, names, strict=True):
        draws = group["draws"].sel(parameter=name).to_numpy()
        x = np.linspace(np.nanmin(draws), np.nanmax(draws), 400)
        entries["exact"] = ax.fill_between(x, _density(draws[0], x), color=POSTERIOR, alpha=0.4, linewidth=0)
        for method, own in zip(group["method"].to_numpy()[1:], draws[1:], strict=True):
            sheet.line(ax, method, x, _density(own, x))
        ax.set(xlabel=plain(name), ylabel="density", ylim=(0, None))
        ax.locator_params(nbins=5)
    sheet.legend(entries, "through ")


def _density(draws: np.ndarray, x: np.ndarray) -> np.ndarray:
    return scipy.stats.gaussian_kde(draws)(x) if np.ptp(draws) > 0 else np.full_like(x, np.nan)


def predictive(sheet: Sheet, variables: Sequence[str] | None = None) -> None:
    data = sheet.group("data").transpose("time", "obs", ...)
    masks = _shown_observations(data, variables)
    paths = ("prior_predictive", "posterior_predictive", f"{WINDOW}/posterior_predictive")
    stages = [path for path in paths if f"/{path}" in sheet.results.groups]
    one = "one of `variables`" if len(stages) == 1 else ""
    axes = sheet.panels(len(masks), len(stages), 1.8, one, sharex="col")
    entries: dict[str, Any] = {}
    for column, stage in zip(axes.T, stages, strict=True):
        draws = sheet.group(stage)["y"].transpose("time", "obs", ...).to_numpy()
        t, y = data["time"].to_numpy()[: len(draws)], data["y"].to_numpy()[: len(draws)]
        for ax, (name, mask) in zip(column, masks.items(), strict=True):
            mask = np.broadcast_to(mask, data["y"].shape)[: len(t)]
            edges = np.transpose([_edges(own[row]) for own, row in zip(draws, mask, strict=True)])
            for low, high in (edges[:2], edges[2:]):
                entries["the model's"] = ax.fill_between(
                    t, low, high, color=POSTERIOR, alpha=0.3, linewidth=0
                )
            size = 2.5 if mask.sum() < 400 else 1
            (entries["observations"],) = ax.plot(
                t[np.nonzero(mask)[0]], y[mask], ".", color=INK, markersize=size
            )
            ax.set_ylabel(plain(name))
        column[0].set_title(stage.rpartition("/")[2].replace("_", " "))
        column[-1].set_xlabel(time_label(sheet))
    sheet.legend(entries)


def _edges(draws: np.ndarray) -> np.ndarray:
    """Of the two bands at one time, from (component, chain, draw). An overflow lies beyond both."""
    draws = draws[~np.isnan(draws).all(axis=(1, 2))]
    own = np.nan_to_num(draws, nan=1e100).clip(-1e100, 1e100)
    return np.quantile(own, [0.05, 0.95, 0.25, 0.75]) if own.size else np.full(4, np.nan)


def _shown_observations(data: xr.Dataset, variables: Sequence[str] | None) -> dict[str, np.ndarray]:
    """For each panel, a mask over (time, obs): a component of each site, or all the slots of each kind."""
    names = data["obs"].to_numpy().astype(str)
    if has_slots(data) and "site" not in data.coords:
        kinds = {name: own.to_numpy() for name, own in instrument_masks(data).items()} or {
            "y": np.array(True)
        }
        return {name: kinds[name] for name in shown_variables(list(kinds), variables, _MOST_SITES)}
    sites = data["site"].to_numpy() if "site" in data.coords else ()
    members = {str(site): names[sites == site].tolist() for site in dict.fromkeys(sites)}
    # As parts of a layout, the sites each get their turn, and their names stand for their components.
    parts = tuple(Part(site, (len(own),)) for site, own in members.items())
    layout = Layout(parts, [name for own in members.values() for name in own]) if parts else None
    shown = shown_variables(names.tolist(), variables, min(max(3, len(parts)), _MOST_SITES), layout)
    return {name: names == name for name in shown}


def innovations(sheet: Sheet) -> None:
    group = sheet.group("innovations")
    masks: dict[str, Any] = instrument_masks(group)
    masks = dict(list(masks.items())[:_MOST_SITES]) if len(masks) > 1 else {"": True}
    rows = [(name, site) for name in group["method"].to_numpy() for site in masks]
    axes = sheet.panels(len(rows), 2, 1.3, sharex="col", width_ratios=[3, 1])
    for (series, ranks), (name, site) in zip(axes, rows, strict=True):
        own = group[["standardised", "pit"]].sel({"method": name}).where(masks[site])
        series.set_title(plain(site), loc="left", fontsize="medium")
        size = 2.5 if own["pit"].count() < 500 else 1
        times, values = (part.to_numpy().ravel() for part in xr.broadcast(own["time"], own["standardised"]))
        series.plot(
            times, values, ".", color=sheet.colour(name), markersize=size, rasterized=len(times) > 10**4
        )
        for level in (-1.96, 1.96):
            series.axhline(level, color=INK, linewidth=0.7, linestyle="--")
        series.set_ylabel(f"{sheet.label(name)}\ninnovation, sd")
        if (pit := own["pit"].to_numpy()[own["pit"].notnull()]).size:
            bins = 20 if pit.size > 400 else 10 if pit.size > 50 else 5
            band = np.array(scipy.stats.binom.interval(0.99, pit.size, 1 / bins)) * bins / pit.size
            ranks.axhspan(*band, color=POSTERIOR, alpha=0.3, linewidth=0)
            histogram(ranks, pit, bins, sheet.colour(name))
        ranks.set(xlim=(0, 1), ylabel="density")
    axes[-1, 0].set_xlabel(time_label(sheet))
    axes[-1, 1].set_xlabel("PIT")


def leads(sheet: Sheet, score: str | None = None) -> None:
    group = sheet.group("leads")
    shown = [name for name in _LEAD_LABELS if group[name].notnull().any()] or ["log_score"]
    if score is not None:
        if score not in shown:
            raise InputError(unknown_name("score by lead time", score, shown))
        shown = [score]
    (axes,) = sheet.panels(1, len(shown), 2.3, f'a `score`, such as score="{shown[0]}",')
    entries: dict[str, Any] = {}
    unit = sheet.group("data")["time"].attrs.get("time_unit")
    for ax, measure in zip(axes, shown, strict=True):
        for name, values in zip(group["method"].to_numpy(), group[measure].to_numpy(), strict=True):
            sheet.line(ax, name, group["lead_time"], values, marker=".")
        if measure == "rmse_obs":
            (entries["persistence"],) = ax.plot(group["lead_time"], group["persistence"], "--", color=INK)
        ax.set(xlabel=f"lead time, {unit}s" if unit else "lead time", ylabel=_LEAD_LABELS[measure])
    sheet.legend(entries)
