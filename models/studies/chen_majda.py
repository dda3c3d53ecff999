"""The study of Chen and Majda (2016). Scores are means over the times after 20, on the balanced modes."""

import dataclasses
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import bayesda as bda

from . import _chen_majda_claims as _claims
from ._running import over_seeds

ROSSBY = (0.1, 1.0)
USUAL = {"tracers": 5, "tracer_noise": 0.2, "wave_energy": 0.1, "coupling": 0.0}
SWEEPS: dict[str, list[float]] = {
    "tracers": [2, 5, 10, 20],
    "tracer_noise": [0.05, 0.1, 0.2, 0.4, 0.8],
    "wave_energy": [0.025, 0.1, 0.2, 0.4],
    "coupling": [0.0, 1.0, 2.0, 5.0],
}
INFLATIONS = [1.0, 1.3, 1.6, 2.0, 2.5, 3.0]
COLOURS = {"full": "#0072b2", "idealised": "#d55e00", "reduced": "#009e73", "diagonal": "#cc79a7"}
BALANCED, WAVE, SCORED = ["b(1,0)", "b(0,1)"], ["g(1,0)_re", "g(1,0)_im"], slice(20 - 1e-9, None)
RANGES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))

# By Rossby number and swept setting: the medians over seeds, with a row for each value of the setting.
Curves = dict[tuple[float, str], pd.DataFrame]


def conduct(study: Any) -> None:
    """Chen and Majda (2016): filtering a random flow from noisy tracers."""
    runs: _claims.Runs = {
        (rossby, name): pd.concat({value: _seeds(study, rossby, name, value) for value in values})
        for rossby in ROSSBY
        for name, values in SWEEPS.items()
    }
    curves: Curves = {key: scores.groupby(level=0).median() for key, scores in runs.items()}
    posteriors = [
        study.part(f"posterior-{seed}", partial(_posterior, study, seed))
        for seed in range(1 if study.quick else 5)
    ]
    study.doubts += [
        f"The coupled posterior of seed {seed} is not certified. For the cause, run: bayesda run "
        f"tracers-coupled {' '.join(f'--set {key}={value}' for key, value in _changes(study, seed).items())}"
        for seed, run in enumerate(posteriors)
        if not run["certified"].all()
    ]
    posterior = pd.concat(posteriors).median()

    for name in SWEEPS:
        table = pd.concat({rossby: curves[rossby, name] for rossby in ROSSBY}, names=["rossby", name])
        shown = "^(rmse|proxy) [a-z]" if name == "coupling" else "^(rmse [a-z]|kl [rd])"
        study.table(name.replace("_", "-"), table.filter(regex=shown))
        study.figure(f"skill-by-{name.replace('_', '-')}", _sweep_figure(curves, name))
    study.figure("inflation", _inflation_figure(curves))
    _claims.uncoupled(study, runs)
    _claims.coupled(study, runs, posterior)
    _compare_with_prototype(study, curves, posterior)


def _changes(study: Any, seed: int) -> dict[str, Any]:
    return {"seed": seed} | ({"data.duration": 40.0} if study.quick else {})


def _seeds(study: Any, rossby: float, name: str, value: float) -> pd.DataFrame:
    settings = USUAL | {name: value, "rossby": rossby}
    seeds = 2 if study.quick else 8 if name == "coupling" or settings.items() >= USUAL.items() else 5
    label = "-".join(f"{value:g}" for value in settings.values())
    return over_seeds(study, label, seeds, partial(_run, study, settings))


def _run(study: Any, settings: dict, seed: int) -> dict[str, float]:
    changes = _changes(study, seed) | {f"model.{key}": value for key, value in settings.items()}
    model, data, methods = study.set_up("tracers", changes)
    chosen = {name: methods[name] for name in COLOURS}
    is_usual = settings.items() >= USUAL.items()
    for r in INFLATIONS if is_usual else ():
        chosen[f"{r:g}"] = dataclasses.replace(methods["diagonal"], covariance_inflation=r)
    estimates = {
        name: bda.assimilate(model, data, method).sel(time=SCORED) for name, method in chosen.items()
    }
    # The full filter is the posterior only without coupling.
    scores = _scores(data, estimates, None if settings["coupling"] else estimates["full"])
    scores |= {f"cut {r:g}": 1 - scores[f"kl {r:g}"] / scores["kl diagonal"] for r in INFLATIONS if is_usual}
    return scores | {"spacing": _spacing(data["y"].sel(time=SCORED)[::100].to_numpy())}


def _posterior(study: Any, seed: int) -> pd.DataFrame:
    comparison = study.compare(f"posterior-{seed}", "tracers-coupled", _changes(study, seed))
    named = comparison.estimates | {"posterior": comparison.group("reference")}
    estimates = {name: own.sel(time=comparison.times.to_numpy()) for name, own in named.items()}
    scores = _scores(comparison.group("data"), estimates, estimates["posterior"])
    return pd.DataFrame([scores | {"certified": comparison.certified}])


def _moments(estimate: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The balanced modes come first in every state."""
    return estimate["mean"].to_numpy()[:, :2], estimate["covariance"].to_numpy()[:, :2, :2]


def _scores(data: xr.Dataset, estimates: dict[str, xr.Dataset], exact: xr.Dataset | None) -> dict[str, float]:
    whole = data["truth"].sel(time=estimates["full"]["time"])
    truth = whole.sel(state=BALANCED).to_numpy()
    scores: dict[str, float] = {}
    for name, estimate in estimates.items():
        mean, cov = _moments(estimate)
        pairs = zip(truth.T, mean.T, strict=True)
        own = {
            "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
            "variance": np.einsum("tii", cov).mean() / 2,
            "calibration": bda.metrics.kl_parts(truth, cov, mean, cov)[0].mean(),
            "proxy": bda.metrics.kl(*_moments(estimates["idealised"]), mean, cov).mean(),
            "time_averaged": np.mean(
                [bda.metrics.kl(p.mean(), p.var(), q.mean(), q.var()) for p, q in pairs]
            ),
        }
        if exact is not None:
            signal, dispersion = (part.mean() for part in bda.metrics.kl_parts(*_moments(exact), mean, cov))
            own |= {"kl": signal + dispersion, "signal": signal, "dispersion": dispersion}
            own["variance_ratio"] = np.einsum("tii", _moments(exact)[1]).mean() / 2 / own["variance"]
        scores |= {f"{measure} {name}": float(value) for measure, value in own.items()}
    wave_error = (estimates["full"]["mean"] - whole).sel(state=WAVE)
    return scores | {"wave": float(np.sqrt(2 * (wave_error**2).mean()))}


def _spacing(positions: np.ndarray) -> float:
    """The tracers' mean distance to their nearest neighbours, over that of as many uniform points."""

    def nearest(clouds: np.ndarray) -> float:
        points = clouds.reshape(len(clouds), -1, 2) / (2 * np.pi) % 1 % 1
        return np.mean([KDTree(cloud, boxsize=1).query(cloud, 2)[0][:, 1] for cloud in points])

    return nearest(positions) / nearest(np.random.default_rng(0).uniform(0, 2 * np.pi, positions.shape))


def _compare_with_prototype(study: Any, curves: Curves, posterior: pd.Series) -> None:
    medians = {
        f"{rossby:g} {value:g}": row
        for rossby in ROSSBY
        for value, row in curves[rossby, "coupling"].iterrows()
    }
    rows = {
        (case, measure): [low, (medians | {"posterior": posterior})[case][measure], high]
        for case, ranges in RANGES.items()
        for measure, (low, high) in ranges.items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=["rossby and coupling", "measure"])
    table = pd.DataFrame(list(rows.values()), index, ["least", "median here", "greatest"])
    study.table("prototype", table)
    outside = table[~table["median here"].between(table["least"], table["greatest"])]
    first = outside["median here"].head(3)
    named = "".join(f"; not {measure} ({case}), {value:.3g}" for (case, measure), value in first.items())
    claim = "Medians within the range over seeds of an independent prototype"
    measured = f"{len(table) - len(outside)} of {len(table)}{named}"
    study.claim(claim, "–", measured, outside.empty, "all of them")


def _sweep_figure(curves: Curves, name: str) -> Figure:
    rows = {"rmse": "RMS error", "variance": "variance"}
    if name == "coupling":
        rows |= {"proxy": "KL from idealised", "time_averaged": "time-averaged KL"}
    else:
        rows["kl"] = "KL from the posterior"
    figure = Figure(figsize=(9, 1.8 * len(rows) + 0.6), layout="constrained")
    axes = figure.subplots(len(rows), 2, sharex=True, sharey="row")
    for row, (measure, label) in zip(axes, rows.items(), strict=True):
        hidden = {"proxy": ["idealised"], "kl": ["full", "idealised"]}.get(measure, [])
        for ax, rossby in zip(row, ROSSBY, strict=True):
            for method in (method for method in COLOURS if method not in hidden):
                curve = curves[rossby, name][f"{measure} {method}"]
                ax.plot(curve, "o-", color=COLOURS[method], ms=3, label=method)
            ax.set_xscale("linear" if name == "coupling" else "log")
            ax.set_yscale("linear" if measure == "rmse" else "log")
        row[0].set_ylabel(label)
    for top, bottom, rossby in zip(axes[0], axes[-1], ROSSBY, strict=True):
        top.set_title(f"ε = {rossby:g}")
        bottom.set_xlabel(name.replace("_", " "))
        bottom.set_xticks(SWEEPS[name], [f"{value:g}" for value in SWEEPS[name]])
        bottom.set_xticks([], minor=True)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _inflation_figure(curves: Curves) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for ax, rossby in zip(figure.subplots(1, 2), ROSSBY, strict=True):
        usual = curves[rossby, "coupling"].loc[0.0]
        for part, colour in zip(("kl", "signal", "dispersion"), COLOURS.values(), strict=False):
            values = [usual[f"{part} {r:g}"] for r in INFLATIONS]
            ax.plot(INFLATIONS, values, "o-", color=colour, ms=3, label=part)
        ax.set(
            title=f"ε = {rossby:g}", xlabel="inflation of the diagonal filter", ylabel="nats", ylim=(0, None)
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
