"""The lecture's second part: Lorenz-96, and the linear stochastic filter."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesda as bda

from ..lorenz import Lorenz96
from ..ornstein_uhlenbeck.climate import autocovariance
from ._running import listed, over_seeds

MEASURES = ("largest exponent", "positive exponents", "Kolmogorov-Sinai entropy", "correlation time")
PUBLISHED = {6: (1.02, 12, 5.547, 8.23), 8: (1.74, 13, 10.94, 6.704), 16: (3.945, 16, 27.94, 5.594)}
FACTORS = (1.07, 1.1, 1.1, 1.1)
_LAG, _INTERVAL = 3.0, 0.02
# Spacing of the observations, their variance and their interval, at forcing 16.
NETWORKS = [(1, 3.0, 0.25), (2, 3.0, 0.25), (4, 0.01, 0.25), (8, 0.01, 0.25), (8, 0.01, 0.125)]


def conduct(study: Any) -> None:
    chaos = {
        F: over_seeds(study, f"lorenz96-chaos-{F}", 1 if study.quick else 5, partial(_chaos, study, F))
        for F in PUBLISHED
    }
    table = pd.DataFrame({F: measures.median() for F, measures in chaos.items()}).T
    study.table("lorenz96-chaos", table.rename_axis("forcing"))
    for F, values in PUBLISHED.items():
        for name, published, factor in zip(MEASURES, values, FACTORS, strict=True):
            ours = "cut-off of the integral" if name == "correlation time" else ""
            study.number(f"Lorenz-96 at F = {F}: {name}", f"{published:g}", chaos[F][name], factor, ours=ours)

    model = Lorenz96(forcing=16.0, max_dt=1 / 64)
    run = partial(_filter, study, model, model.mean_stochastic(interval=1 / 32))
    seeds = 2 if study.quick else 8
    runs = {
        network: over_seeds(study, "lorenz96-{}-{}-{}".format(*network), seeds, partial(run, network))
        for network in NETWORKS
    }
    skill = pd.DataFrame({network: scores.median() for network, scores in runs.items()}).T
    blown = pd.Series({network: np.isinf(scores["etkf"]).sum() for network, scores in runs.items()})
    skill = skill.assign(overflowed=blown).rename_axis(["spacing", "variance", "interval"])
    study.table("lorenz96-filters", skill)
    sparse = runs[NETWORKS[1]]
    claim = "At F = 16, observing every second site, the linear stochastic filter beats an untuned ETKF"
    holds = sparse["linear-stochastic"] < sparse["etkf"]
    study.claim(claim, "yes", listed(sparse.median()), holds, "a lower RMSE", ours="network and ETKF")
    claim = "With sparse observations the ETKF can diverge catastrophically"
    measured = f"{blown[2:].sum()} of {seeds * len(NETWORKS[2:])} runs that observe every 4th or 8th site"
    holds = np.isinf([runs[network]["etkf"] for network in NETWORKS[2:]]).any(axis=0)
    study.claim(claim, "yes", measured, holds, "an overflow on one of a seed's three networks")


def _chaos(study: Any, forcing: float, seed: int) -> dict[str, float]:
    model, duration = Lorenz96(forcing=forcing, max_dt=0.01), 300 if study.quick else 2000
    exponents = bda.metrics.lyapunov_exponents(model, duration, 0.1, seed=seed)
    # One exponent is zero, for motion along the trajectory.
    others = np.delete(exponents, abs(exponents).argmin())
    data = bda.simulate(model, np.arange(0, 2.5 * duration, _INTERVAL), seed)
    run = data["truth"].sel(time=slice(50, None)).to_numpy()
    covariance = autocovariance(run - run.mean())[: round(_LAG / _INTERVAL) + 1].real.mean(axis=1)
    # The lecture's time is rescaled so that the fluctuations have unit energy.
    scale = np.sqrt(model.size * covariance[0] / 2)
    time = scale * np.trapezoid(abs(covariance) / covariance[0], dx=_INTERVAL)
    values = [exponents[0], int((others > 0).sum()), others[others > 0].sum(), time]
    return dict(zip(MEASURES, values, strict=True))


def _filter(study: Any, model: Lorenz96, linear: Any, network: tuple, seed: int) -> dict[str, float]:
    spacing, variance, interval = network
    model = dataclasses.replace(model, observe_every=spacing, obs_variance=variance)
    data = bda.simulate(model, interval * np.arange(200 if study.quick else 1000), seed)
    methods = {
        "linear-stochastic": bda.filters.Kalman(model=dataclasses.replace(linear, ring=model)),
        "etkf": bda.filters.ETKF(members=41, inflation=1.1**0.5),
    }
    scores = {}
    for name, method in methods.items():
        error = (bda.assimilate(model, data, method, seed)["mean"] - data["truth"]).to_numpy()[100:]
        scores[name] = np.nan_to_num(np.sqrt(np.mean(error**2)), nan=np.inf)
    return scores
