"""The study of Branicki, Gershgorin and Majda (2012).

Errors of u are the RMS of its complex modulus over √r, the observation error. Above 1, the paper calls a
filter diverged.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bayesda as bda

from ..spekf.model import SPEKF
from ._running import beats, listed, over_seeds, rising

NUMERALS = {1: "I", 2: "II", 3: "III"}
INTERVALS = {1: [0.1, 0.3, 0.6, 1.0], 2: [0.1, 0.3, 0.6, 1.0], 3: [0.02, 0.04, 0.08, 0.12]}
NOISES = {1: [0.05, 0.15, 0.5], 2: [0.05, 0.2, 0.7], 3: [8e-5, 2.5e-4, 8e-4]}
# The interval and the noise at which the filters get wrong parameters.
WORKING_POINTS = {1: (0.6, 0.5), 2: (1.0, 0.05), 3: (0.08, 8e-4)}
PARAMETERS, FACTORS = ["gamma_hat", "d_gamma", "sigma_gamma", "sigma_u"], [0.25, 0.5, 1.0, 2.0, 4.0]
CLOSE, LINEARISED = ["spekf", "gcf", "dmf"], ["sdmf", "tekf"]
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
BURST, QUIET = 5.0, 2.0
# The paper's Figure 23: RMS errors of gamma and b. Its error of u, 0.022, is no test, as we fitted r to it.
FIGURE_23 = {"spekf": ("1.161", "0.314"), "tekf": ("2.133", "0.494"), "tekf-no-affine": ("2.133", "0.494")}


def conduct(study: Any) -> None:
    """Branicki, Gershgorin and Majda (2012): filtering skill for turbulent signals."""
    seeds = 4 if study.quick else 20
    skill = {regime: _skill(study, regime, seeds) for regime in NUMERALS}
    wrong = {regime: _wrong_parameters(study, regime, seeds // 4) for regime in NUMERALS}
    hidden = _by_method(over_seeds(study, "hidden-by-seed", seeds, partial(_hidden_variables, study)))
    laminar = _by_method(over_seeds(study, "figure-23-by-seed", seeds // 4, partial(_figure_23, study)))
    kl = {regime: _kl(study, regime) for regime in ([2] if study.quick else NUMERALS)}

    medians = {NUMERALS[regime]: errors.median("seed") for regime, errors in skill.items()}
    study.table("error-of-u", _by_regime(medians))
    diverged = {NUMERALS[regime]: (errors > 1).sum("seed") for regime, errors in skill.items()}
    study.table("runs-above-the-observation-error", _by_regime(diverged))
    study.table("bursts-and-quiet-intervals", _medians(hidden))
    study.table("figure-23", _medians(laminar))
    study.table("kl", pd.DataFrame({NUMERALS[regime]: values for regime, values in kl.items()}))
    study.figure("skill-by-interval-and-noise", _curves(medians, "noise", "interval", "observation interval"))
    by_parameter = {NUMERALS[regime]: errors.median("seed") for regime, errors in wrong.items()}
    figure = _curves(by_parameter, "parameter", "factor", "filter's value / true value")
    study.figure("skill-with-a-wrong-parameter", figure)

    _skill_claims(study, skill)
    _parameter_claims(study, wrong[1], hidden, laminar)
    for regime, values in kl.items():
        claim = f"KL from the posterior in regime {NUMERALS[regime]}, nats"
        study.claim(claim, "–", listed(values, ".2g"), None)


def _errors(study: Any, name: str, regime: int, vary: dict, seeds: int, changes: dict) -> xr.DataArray:
    # One length of record, and one model in every filter, let all cells share a compilation.
    shared = {
        "variables": ["u"],
        "data.count": 1000,
        "filter_model.quadrature_nodes": 18,
        "gold_standard.reference": "none",
    }
    result = study.sweep(f"{name}-{regime}", f"spekf-{regime}", vary, seeds, shared | changes)
    return np.sqrt(2) * result["rmse"].where(~result["diverged"], np.inf)


def _skill(study: Any, regime: int, seeds: int) -> xr.DataArray:
    vary = {"data.interval": INTERVALS[regime], "model.obs_variance": NOISES[regime]}
    errors = _errors(study, "skill", regime, vary, seeds, {})
    errors = errors.rename({"data.interval": "interval", "model.obs_variance": "noise"})
    return errors / np.sqrt(errors["noise"])


def _wrong_parameters(study: Any, regime: int, seeds: int) -> xr.DataArray:
    (interval, noise), parts = WORKING_POINTS[regime], []
    for name in PARAMETERS:
        key, true = f"filter_model.{name}", float(getattr(SPEKF.regime(regime), name))
        changes = {"data.interval": interval, "model.obs_variance": noise}
        errors = _errors(study, name, regime, {key: [true * factor for factor in FACTORS]}, seeds, changes)
        parts.append(errors.rename({key: "factor"}).assign_coords(factor=FACTORS))
    return xr.concat(parts, "parameter").assign_coords(parameter=PARAMETERS) / np.sqrt(noise)


def _kl(study: Any, regime: int) -> pd.Series:
    result = study.sweep(f"kl-{regime}", f"spekf-{regime}", {}, 1 if study.quick else 3, {"data.count": 100})
    return result["kl"].median("seed").to_series()


def _squared_errors(study: Any, regime: int, changes: dict, names: Any = None) -> tuple[np.ndarray, dict]:
    """The truth, and each method's squared errors of (u, gamma, b) over time. A blow-up is infinite."""
    model, data, methods = study.set_up(f"spekf-{regime}", changes)
    squares = {}
    for name in names or methods:
        estimate = bda.assimilate(model, data, methods[name])
        error = ((estimate["mean"] - data["truth"]) ** 2).fillna(np.inf).to_numpy()
        squares[name] = np.stack([error[:, :2].sum(axis=1), error[:, 4], error[:, 2:4].sum(axis=1)])
    return data["truth"].to_numpy(), squares


def _hidden_variables(study: Any, seed: int) -> dict[str, float]:
    """Regime II at its default interval and noise, with the times split by the true state."""
    truth, squares = _squared_errors(study, 2, {"seed": seed, "data.count": 1000})
    size = np.hypot(truth[:, 0], truth[:, 1])
    scores: dict[str, float] = {}
    for name, (u, gamma, b) in squares.items():
        parts = {
            "u in bursts": u[size > BURST] / 0.05,
            "u when quiet": u[size < QUIET] / 0.05,
            "gamma": gamma,
            "b": b,
            "gamma when negative": gamma[truth[:, 4] < 0],
        }
        scores |= {f"{key}: {name}": np.sqrt(part.mean()) for key, part in parts.items() if part.size}
    return scores


def _figure_23(study: Any, seed: int) -> dict[str, float]:
    changes = {
        "seed": seed,
        "data.interval": 0.05,
        "data.count": 8000,
        "model.obs_variance": 6e-4,
        "filter_model.d_gamma": 0.3,
    }
    return {
        f"{variable}: {name}": np.sqrt(part.mean())
        for name, squares in _squared_errors(study, 3, changes, FIGURE_23)[1].items()
        for variable, part in zip(("u", "gamma", "b"), squares, strict=True)
    }


def _by_method(runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split columns like "gamma: spekf" into a table for each measure, by seed and method."""
    measures = dict.fromkeys(column.partition(": ")[0] for column in runs)
    return {
        measure: runs.filter(regex=f"^{measure}: ").rename(columns=lambda column: column.partition(": ")[2])
        for measure in measures
    }


def _medians(measures: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame({measure: runs.median() for measure, runs in measures.items()}).rename_axis("method")


def _by_regime(values: dict[str, xr.DataArray]) -> pd.DataFrame:
    tables = {regime: own.to_series().unstack("method") for regime, own in values.items()}
    return pd.concat(tables, names=["regime"])


def _by_seed(errors: xr.DataArray) -> pd.DataFrame:
    return errors.transpose("seed", "method").to_pandas()


def _skill_claims(study: Any, skill: dict[int, xr.DataArray]) -> None:
    at = {
        regime: _by_seed(skill[regime].sel(interval=interval, noise=noise))
        for regime, (interval, noise) in WORKING_POINTS.items()
    }
    runs = at[1][CLOSE]
    claim = "Regime I, error of u: SPEKF < GCF < DMF"
    study.claim(claim, "yes", listed(runs.median()), rising(runs), "that order")
    for regime, names, text in (
        (2, CLOSE, "SPEKF, GCF and DMF shadow each other"),
        (3, CLOSE + LINEARISED, "the filters are equally skilful for u"),
    ):
        runs = at[regime][names]
        holds = runs.max(axis=1) < 1.05 * runs.min(axis=1)
        study.claim(f"Regime {NUMERALS[regime]}: {text}", "yes", listed(runs.median()), holds, "within 5%")
    for regime in (1, 2):
        diverged = _by_seed(skill[regime].sel(interval=WORKING_POINTS[regime][0], noise=0.05)) > 1
        claim = f"Regime {NUMERALS[regime]}: SDMF and TEKF diverge at a long interval"
        measured = listed(diverged[["spekf", *LINEARISED]].mean(), ".0%")
        holds = diverged[LINEARISED].assign(spekf=~diverged["spekf"])
        study.claim(claim, "yes", measured, holds, "both above 1, and SPEKF not")
    pairs = [skill[regime].loc[LINEARISED].transpose("method", "seed", ...) for regime in (1, 2)]
    sdmf, tekf = np.concatenate([pair.to_numpy().reshape(*pair.shape[:2], -1) for pair in pairs], axis=2)
    wins = sdmf <= 1.01 * tekf
    claim = "Regimes I and II: SDMF is at least as good as TEKF"
    measured = f"in most runs at {(wins.mean(axis=0) > 0.5).sum()} of {wins.shape[1]} settings"
    study.claim(claim, "yes", measured, wins, "to 1%, at every setting")


def _parameter_claims(
    study: Any, wrong: xr.DataArray, hidden: dict[str, pd.DataFrame], laminar: dict[str, pd.DataFrame]
) -> None:
    slow = _by_seed(wrong.sel(parameter="d_gamma", factor=0.5))[CLOSE]
    claim = "Regime I: SPEKF suffers most from too small a d_gamma"
    band = "the worst of three at half the true value"
    study.claim(claim, "yes", listed(slow.median()), beats(-slow, "spekf"), band)
    worst = _by_seed(wrong.max(("parameter", "factor")))[CLOSE + LINEARISED]
    claim = "Regime I: GCF is the most robust to wrong parameters"
    study.claim(claim, "yes", listed(worst.median()), beats(worst, "gcf"), "the lowest worst error")
    # A record with no burst is no test of this.
    bursts = hidden["u in bursts"].dropna()
    quiet = hidden["u when quiet"].loc[bursts.index]
    claim = "Regime II: SDMF and TEKF fail in the bursts (burst / quiet error)"
    pairs = (f"{n} {bursts[n].median():.3g} / {quiet[n].median():.3g}" for n in ("spekf", *LINEARISED))
    holds = np.hstack([bursts[LINEARISED] > 1, quiet[LINEARISED] < 1])
    band = f"above 1 where |u| > {BURST:g}, and below 1 where |u| < {QUIET:g}"
    study.claim(claim, "yes", ", ".join(pairs), holds, band)
    unstable = hidden["gamma when negative"][CLOSE + LINEARISED].dropna()
    claim = "Regime II: SPEKF estimates a negative gamma best"
    study.claim(
        claim, "generally", listed(unstable.median()), beats(unstable, "spekf"), "the lowest RMS error"
    )
    for name, (gamma, b) in FIGURE_23.items():
        claim = f"Regime III, Figure 23: {name}'s errors of gamma / b"
        errors = [(gamma, laminar["gamma"][name]), (b, laminar["b"][name])]
        study.numbers(claim, errors, 1.15, ours="interval and r")


def _curves(errors: dict[str, xr.DataArray], across: str, along: str, label: str) -> Figure:
    figure = Figure(figsize=(9, 6.8), layout="constrained")
    axes = figure.subplots(len(errors), next(iter(errors.values())).sizes[across], sharey="row")
    for row, (regime, values) in zip(axes, errors.items(), strict=True):
        for ax, choice in zip(row, values[across].values, strict=True):
            panel = values.sel({across: choice})
            for name, colour in zip(panel["method"].values, COLOURS, strict=True):
                shown = panel.loc[name].clip(max=3)
                ax.plot(panel[along], shown, "o-", color=colour, markersize=3, label=name)
            ax.axhline(1, color="k", linestyle="--", linewidth=0.7)
            title = f"{regime}: r = {choice:g}" if across == "noise" else f"{regime}: {choice}"
            ax.set(title=title, xscale="log")
            ax.set_xticks(panel[along].values, [f"{x:g}" for x in panel[along].values])
            ax.minorticks_off()
        row[0].set_ylim(0.95 * float(values.min()), min(1.05 * max(float(values.max()), 1), 1.6))
    figure.supxlabel(label, fontsize=9)
    figure.supylabel("median RMS error of u / √r", fontsize=9)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(COLOURS))
    return figure
