"""Write a small file of every kind of stored result, in today's format. Run it when the format rises.

A file that exists is kept, because it stands for what a release wrote.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from stored import DATA, LEARNT, RAIN, WALKED, Pond
from systems import Walk
from typer.testing import CliRunner

import bayesda as bda
from bayesda import filters, models
from bayesda.cli import app
from bayesda.io.results import FORMAT_VERSION

BRIEF = {"chains": 2, "warmup": 30, "max_draws": 50}
NONE = bda.GoldStandard(reference="none")
POSTERIOR = """
pointwise = "component"
model = { class = "ornstein-uhlenbeck", damping = { prior = "LogNormal", loc = -1, scale = 0.5 } }
data = { interval = 0.5, count = 4 }
gold_standard = { chains = 2, warmup = 30, max_draws = 50 }
forecast = { ahead = 2 }
"""
FLOW = """
hold_out = "full"
model = { class = "shallow-water", tracers = 3, waves = false }
data = { interval = 0.1, count = 12 }
methods = { full = { class = "ConditionalGaussian" }, diagonal = { class = "DiagonalKalman" } }
gold_standard = { window = 2, chains = 2, warmup = 30, max_draws = 50 }
"""


def path_of(kind, suffix="nc"):
    return DATA / f"{kind}-v{FORMAT_VERSION}.{suffix}"


def from_command(command, experiment, copies):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "own.toml")).write_text(experiment)
        CliRunner().invoke(app, [command, str(file), "--out", f"{folder}/out"], catch_exceptions=False)
        for name, target in copies.items():
            shutil.copy(Path(folder, "out", name), target)


def reference(path):
    settings = bda.GoldStandard(reference="particles", sampler="laplace-pcn", window=2)
    bda.reference(Walk(), WALKED, gold_standard=settings).save(path)


def comparison(path):
    random = np.random.default_rng(0)
    members, weights = random.normal(1.5, 1, (3, 6, 1)), random.uniform(size=(3, 6))
    outside = bda.estimate(WALKED["time"], ensemble=members, weights=weights)
    methods = {"kalman": filters.Kalman(), "etkf 1.5/a": filters.ETKF(10), "outside": outside}
    settings = bda.GoldStandard(window=2, **BRIEF)
    bda.compare(Walk(), WALKED, methods, leads=1, repeats=2, gold_standard=settings).save(path)


def learning(path):
    bda.compare(LEARNT, WALKED, {"enkf": filters.EnKF(20)}, repeats=2).save(path)


def parts(path):
    data = bda.simulate(Pond(), pd.date_range("2024-02-28", periods=3), inputs=RAIN)
    bda.compare(Pond(), data, {"etkf": filters.ETKF(10)}, gold_standard=NONE).save(path)


def data(path):
    bda.simulate(Pond(), pd.date_range("2024-02-28", periods=3), inputs=RAIN).to_netcdf(path)


def observed(path):
    data = bda.simulate(Walk(), np.arange(12))[["y"]]
    priors, settings = Walk(q=dist.LogNormal(0, 0.5)), bda.GoldStandard(**BRIEF)
    fitted, methods = bda.fit(priors, data, filters.Kalman()), {"kalman": filters.Kalman()}
    bda.compare(fitted, data, methods, leads=2, priors=priors, gold_standard=settings).save(path)


def flow(path):
    from_command("run", FLOW, {"results.nc": path})


def layers(path):
    model = models.TwoLayerQG(
        max_dt=0.025, deformation_wavenumber=4, beta=2.5, shear=0.2, drag=0.05, hyperviscosity=1e-6,
        resolution=16, spin_up=300, calibration=200, calibration_interval=0.5, observed=4, obs_variance=0.058,
    )  # fmt: skip
    model, start = model.twin_experiment(0)
    data = bda.simulate(model, 0.5 * np.arange(3), initial=start)
    methods = {"linear": filters.FourierKalman(model=model.mean_stochastic(top=2)), "etkf": filters.ETKF(5)}
    bda.compare(model, data, methods, gold_standard=NONE).save(path)


def spectral(path):
    model = models.NavierStokes(0.1, (1, 1), resolution=6, spin_up=0, max_dt=0.05)
    data, settings = bda.simulate(model, 0.1 * np.arange(3)), bda.GoldStandard(reference="mcmc", **BRIEF)
    methods = {"4dvar": filters.FourDVar(), "3dvar": filters.ThreeDVar()}
    bda.compare(model, data, methods, gold_standard=settings).save(path)


def posterior(path):
    copies = {"forecast.nc": path_of("forecast"), "experiment.toml": path_of("experiment", "toml")}
    from_command("posterior", POSTERIOR, copies | {"results.nc": path})


def sweep(path):
    with tempfile.TemporaryDirectory() as folder:
        methods, settings = {"ekf": filters.EKF()}, {"gold_standard.reference": "none"}
        bda.sweep(
            Walk(), {"model.q": [0.5, 1.0]}, 2, data=WALKED, methods=methods, settings=settings, out=folder
        )
        shutil.copy(Path(folder, "results.nc"), path)


def estimates(path):
    first = WALKED.isel(time=[0, 1])
    methods = (filters.EKF(), filters.ETKF(1000), filters.Particle(1000))
    groups = {type(method).__name__: bda.assimilate(Walk(), first, method) for method in methods}
    groups["learning"] = bda.assimilate(LEARNT, first, filters.Particle(1000))
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


if __name__ == "__main__":
    of_comparisons = (comparison, learning, parts, observed, flow, layers, spectral)
    for write in (reference, *of_comparisons, posterior, sweep, estimates, data):
        if not (path := path_of(write.__name__)).exists():
            write(path)
