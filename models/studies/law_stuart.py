"""Tables 1 to 6 of Law and Stuart (2012), and their long runs."""

import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bayesda as bda

from ._running import rising

ERRORS = ["e_mean", "e_variance", "e_truth", "e_obs", "e_map"]
PLAIN = ["4dvar", "3dvar", "fdf", "lrexkf", "enkf"]
PAIRS = [name + suffix for name in ("3dvar", "lrexkf", "enkf") for suffix in ("", "-stabilised")]

_PRINTED = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))["set_up"]
PUBLISHED = {(entry["regime"], entry["h"], entry["T"]): entry["errors"] for entry in _PRINTED}
SET_UPS = list(PUBLISHED)
TABLES = {1: SET_UPS[:3], 2: SET_UPS[3:6], 3: SET_UPS[6:], 4: SET_UPS[3:6:2], 5: SET_UPS[6:7], 6: SET_UPS[7:]}
REALISATIONS = 5
# Each filter, with its interval. The paper shows the first two.
LONG_RUNS = [("3dvar", 0.2), ("lrexkf", 0.5), ("enkf", 0.2)]

# A regime, an interval h and a duration T.
SetUp = tuple[str, float, float]


def conduct(study: Any) -> None:
    """Law and Stuart (2012): evaluating data assimilation algorithms."""
    set_ups = [SET_UPS[3]] if study.quick else SET_UPS
    runs = {name: study.part(f"long-{name}", partial(_long_run, study, name, h)) for name, h in LONG_RUNS}
    errors = {key: _realisations(study, key) for key in set_ups}
    unstabilised = errors[set_ups[0]].loc[0].index.drop(PAIRS[1::2])
    for number, keys in TABLES.items():
        rows = PAIRS + ["fdf"] * (number == 6) if number > 3 else unstabilised
        if parts := {key[1]: errors[key].loc[0].loc[rows, ERRORS] for key in keys if key in errors}:
            study.table(f"table-{number}", pd.concat(parts, names=["h", "method"]))
    ranges = {key[1]: _ranges(key, errors[key]) for key in TABLES[2] if key in errors}
    study.table("table-2-over-realisations", pd.concat(ranges, names=["h", "method", "error"]))
    for key, table in errors.items():
        _number_claims(study, key, table)
    _general_claims(study, errors)
    _stability_claims(study, runs)
    study.figure("long-runs", _long_run_figure(runs))


def _realisations(study: Any, key: SetUp) -> pd.DataFrame:
    """The errors by seed and method. Each seed has its own truth, prior mean and noise."""
    tables = {}
    for seed in range(REALISATIONS if key in TABLES[2] and not study.quick else 1):
        name = "-".join(map(str, key)) + (f"-seed-{seed}" if seed else "")
        tables[seed] = study.part(name, partial(_errors, study, name, key, seed))
    return pd.concat(tables)


def _ranges(key: SetUp, table: pd.DataFrame) -> pd.DataFrame:
    rows = {
        (method, column): [value, *np.quantile(table[column][:, method], [0, 0.5, 1])]
        for method in PLAIN
        for column, value in zip(ERRORS[:2], PUBLISHED[key][method], strict=True)
    }
    return pd.DataFrame(rows, ["published", "least", "median", "greatest"]).T


def _errors(study: Any, name: str, key: SetUp, seed: int) -> pd.DataFrame:
    regime, h, T = key
    changes = {"seed": seed, "data.interval": h, "data.duration": T}
    comparison = study.compare(name, f"navier-stokes-{regime}", changes)
    moments, data = comparison.group("moments"), comparison.group("data")

    def row(end: int, means: xr.DataArray, variances: xr.DataArray | None = None) -> list[float]:
        targets = [moments["mean"], data["truth"], data["y"], moments["mode"]]
        e_mean, *others = (_relative(means[end].to_numpy(), target[end].to_numpy()) for target in targets)
        if variances is None:
            return [e_mean, np.nan, *others]
        whole = (part[end].to_numpy().reshape(-1, 2).sum(axis=1) for part in (variances, moments["variance"]))
        return [e_mean, _relative(*whole), *others]

    smoothed = comparison.estimates["4dvar"]
    extra = {"4dvar at t = 0": row(0, smoothed["mean"], smoothed["variance"])}
    for label, end in (("0", 0), ("T", -1)):
        extra[f"mcmc at t = {label}"] = row(end, moments["mean"], moments["variance"])
        extra[f"truth at t = {label}"] = row(end, data["truth"])
    scores = comparison.scores[[*ERRORS, "kl_marginal"]]
    table = pd.concat([scores, pd.DataFrame.from_dict(extra, "index", columns=ERRORS)])
    return table.assign(certified=comparison.certified)


def _relative(estimate: np.ndarray, target: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - target) / np.linalg.norm(target))


def _long_run(study: Any, name: str, h: float) -> pd.DataFrame:
    changes = {"data.interval": h, "data.duration": 4.0 if study.quick else 10.0}
    model, data, methods = study.set_up("navier-stokes-chaotic", changes)
    result = bda.metrics.stability(model, data, {key: methods[key] for key in (name, f"{name}-stabilised")})
    columns = {"time": result["time"].to_numpy(), "upper": result["upper_bound"][1].to_numpy()}
    for index, form in enumerate(("plain", "stabilised")):
        columns[form] = result["squared_error"][index].to_numpy()
        columns[f"{form} lower"] = result["lower_bound"][index].to_numpy()
    return pd.DataFrame(columns)


def _number_claims(study: Any, key: SetUp, table: pd.DataFrame) -> None:
    label = f"{key[0]}, h = {key[1]:g}, T = {key[2]:g}"
    if not table["certified"].all():
        study.doubts.append(f"The posterior for {label} is not certified.")
    # The paper gives one realisation. Frequent observations average out most of the luck in it.
    factor = 2 if key[1] == 0.02 else 5
    for method, published in PUBLISHED[key].items():
        pairs = {
            column: (f"{value:#.3g}".rstrip("."), table[column][:, method])
            for column, value in zip(ERRORS[:2], published, strict=True)
            if not np.isnan(value)
        }
        study.numbers(f"{method}, {label}: {' / '.join(pairs)}", list(pairs.values()), factor)
    if key[2] == 1:
        measured = f"{table['e_variance'][:, '4dvar'].median():.3g}"
        study.claim(f"4dvar, {label}: e_variance", "could not be computed", measured, None)


def _general_claims(study: Any, errors: dict[SetUp, pd.DataFrame]) -> None:
    first = errors[SET_UPS[3]]
    claim = "The truth's distance from the observations, chaotic, h = 0.02"
    study.number(claim, "0.340", first["e_obs"][:, "truth at t = T"], 1.2)
    for column in ERRORS[:2]:
        published = sorted(PLAIN, key=lambda name: PUBLISHED[SET_UPS[3]][name][ERRORS.index(column)])
        runs = first[column].unstack()[published]
        claim = f"Order by {column}, chaotic, h = 0.02"
        measured = " < ".join(runs.median().sort_values().index)
        study.claim(claim, " < ".join(published), measured, rising(runs), "the published order")
    measured = ", ".join(f"{name} {first['kl_marginal'][:, name].median():.2g}" for name in PLAIN)
    study.claim("Marginal KL from the posterior, chaotic, h = 0.02", "–", measured, None)
    for key, helps in ((SET_UPS[3], False), (SET_UPS[7], True)):
        if key in errors:
            means = errors[key]["e_mean"].fillna(np.inf).unstack()
            holds = pd.DataFrame({n: (means[f"{n}-stabilised"] < means[n]) == helps for n in PAIRS[::2]})
            effect = f"{'improves' if helps else 'worsens'} the mean at h = {key[1]:g}, T = {key[2]:g}"
            measured = f"{holds.sum(axis=1).median():g} of 3"
            study.claim(f"Stabilising {effect}", "every filter shown", measured, holds, "all three")


def _stability_claims(study: Any, runs: dict[str, pd.DataFrame]) -> None:
    for name, h in LONG_RUNS:
        late = runs[name].iloc[len(runs[name]) // 2 :].fillna(np.inf).mean()
        measured = "squared error {plain:.3g}, stabilised {stabilised:.3g}; tr Γ = {upper:.3g}".format(**late)
        holds = bool(late["stabilised lower"] < late["stabilised"] < late["upper"] < late["plain"])
        claim = f"{name} at h = {h:g} is unstable over a long run, and its stabilised form is not"
        band = "means over the second half: one above tr Γ, the other between the bounds"
        study.claim(claim, *(("–", measured, None) if name == "enkf" else ("yes", measured, holds, band)))


def _long_run_figure(runs: dict[str, pd.DataFrame]) -> Figure:
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    for ax, (name, h) in zip(figure.subplots(1, len(runs), sharey=True), LONG_RUNS, strict=True):
        run = runs[name]
        for form, colour in (("plain", "#d55e00"), ("stabilised", "#0072b2")):
            ax.plot(run["time"], run[form], color=colour, label=form)
            ax.plot(run["time"], run[f"{form} lower"], ":", color=colour, label=f"{form}: tr(KΓKᵀ)")
        ax.plot(run["time"], run["upper"], "k--", linewidth=0.8, label="tr Γ")
        ax.set(title=f"{name}, h = {h:g}", xlabel="time", yscale="log")
    figure.axes[0].set_ylabel("squared error from the truth")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure
