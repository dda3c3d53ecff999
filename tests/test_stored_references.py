"""A reference is computed once, kept, and used again. It refuses other data and other models."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from systems import Pendulum, Walk
from typer.testing import CliRunner

import bayesda as bda
from bayesda import filters
from bayesda.cli import app

pytestmark = pytest.mark.slow
STORED = Path(__file__).parent / "data"
EKF, UKF = {"ekf": filters.EKF()}, {"ukf": filters.UKF()}
DATA = bda.simulate(Pendulum(), 0.1 * np.arange(20))


@pytest.fixture(scope="module")
def comparison():
    return bda.compare(Pendulum(), DATA, EKF | {"etkf": filters.ETKF(10)})


@pytest.fixture
def no_sampling(comparison, monkeypatch):
    monkeypatch.setattr("bayesda.references.base.ReferenceMethod.run", None)


def same_scores(first, second):
    pd.testing.assert_frame_equal(*(table.drop(columns="seconds") for table in (first, second)), rtol=1e-9)


def test_compare_is_the_three_stages(comparison, tmp_path):
    reference = bda.load(bda.reference(Pendulum(), DATA).save(tmp_path))
    assert reference.certified and list(reference.times) == list(DATA["time"])
    xr.testing.assert_identical(reference.moments, comparison.group("reference"))
    staged = bda.score(reference, {"ekf": bda.assimilate(Pendulum(), DATA, filters.EKF())})
    same_scores(staged.scores, comparison.scores[:1])
    assert staged.scores["kl_error"]["ekf"] > 0
    assert f"log evidence is {reference.log_evidence:.2f} ±" in reference.report(tmp_path).read_text()
    assert "Certified" in repr(reference) and "is certified" in reference._repr_html_()


def test_a_stored_comparison_takes_one_more_method(comparison, no_sampling, tmp_path):
    stored = bda.load(comparison.save(tmp_path))
    more = bda.compare(Pendulum(), DATA, UKF, reference=stored)
    alone = bda.compare(Pendulum(), DATA, UKF, reference=stored.reference)
    same_scores(more.scores, pd.concat([comparison.scores, alone.scores]))
    assert list(bda.load(more.save(tmp_path / "more.nc")).estimates) == ["ekf", "etkf", "ukf"]
    assert list(json.loads(more.results.attrs["settings"])["methods"]) == ["ekf", "etkf", "ukf"]


def test_a_stored_reference_scores_some_of_its_variables_and_times(comparison, no_sampling):
    part = bda.compare(
        Pendulum(), DATA, EKF, variables=["x1"], times=slice(1, None), reference=comparison.reference
    )
    p, q = (
        own.sel(state="x1", time=slice(1, None))
        for own in (comparison.reference.moments, part.estimates["ekf"])
    )
    terms = (
        ((p["mean"] - q["mean"]) ** 2 + p["variance"]) / q["variance"]
        - 1
        - np.log(p["variance"] / q["variance"])
    )
    assert_allclose(part.scores.loc["ekf", ["kl", "kl_marginal"]].astype(float), float(terms.mean()) / 2)
    with pytest.raises(bda.InputError, match="Unknown variable of the reference 'x0'"):
        bda.compare(Pendulum(), DATA, EKF, variables=["x0"], reference=part.reference)


def edited(**programs):
    return type("Pendulum", (Pendulum,), programs)()


def late_push(self, x, t, dt):
    return Pendulum.step(self, x, t, dt) + 1e-4 * (abs(t - 1.3) < 0.01)


REFUSALS = {
    "damping is 0.3 there, and 0.4 here": {"model": Pendulum(damping=0.4)},
    "max_dt is None there, and 0.05 here": {"model": Pendulum(max_dt=0.05)},
    "max_dt is None there, and 0.02 here": {"model": edited(max_dt=0.02)},
    "its `state_names` gave other": {"model": edited(state_names=("x1", "x0"))},
    "its `obs_period` gave other": {"model": edited(obs_period=2.0)},
    "another truth": {"data": DATA.assign(truth=DATA["truth"] + 1)},
    "leads needs a filter": {"methods": {"file": "mine.nc"}, "leads": 2},
    "a Pendulum there, and a Walk here": {"model": Walk()},
    "its `step` gave other": {"model": edited(step=late_push)},
    "its `initial` gave other": {
        "model": edited(initial=lambda self: numpyro.sample("x0", dist.Normal(jnp.array([1.5, 0.0]), 0.51)))
    },
    "its `observe` gave other": {
        "model": edited(observe=lambda self, x, t: numpyro.sample("y", dist.Laplace(jnp.sin(x[:1]), 0.1)))
    },
    "20 times of 1 components there, and 19": {"data": DATA.isel(time=slice(19))},
    "time 0 there is 1 here": {"data": DATA.assign_coords(time=DATA["time"] + 1)},
    "1 of the observations differ, first y0 at time 0.5": {
        "data": DATA.assign(y=DATA["y"].where(DATA["time"] != 0.5))
    },
    "made to score filters": {"smoothing": True},
    "gold_standard has no use": {"gold_standard": bda.GoldStandard(particles=100)},
    "repeats must be": {"repeats": 0},
    "fewer variables or times": {"times": [0.5]},
    "already has a method 'ekf'": {"methods": EKF},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_reference_refuses_what_it_was_not_made_for(message, comparison, no_sampling):
    with pytest.raises(bda.InputError, match=message):
        bda.compare(
            **{"model": Pendulum(), "data": DATA, "methods": UKF, "reference": comparison} | REFUSALS[message]
        )


def test_the_same_model_in_other_words_is_accepted(comparison, no_sampling):
    def step(self, x, t, dt):
        noise = numpyro.sample("kick", dist.Normal(jnp.zeros(2)))
        return x + dt * jnp.stack([x[1], -self.damping * x[1] - jnp.sin(x[0])]) + jnp.sqrt(0.04 * dt) * noise

    again = bda.compare(edited(step=step), DATA, EKF, reference=comparison.reference)
    assert_allclose(again.scores["kl"]["ekf"], comparison.scores["kl"]["ekf"])


def counting(rate):
    class Counts(bda.Model):
        def initial(self):
            return numpyro.sample("x", dist.Poisson(9.0))

        def step(self, x, t, dt):
            return (
                x
                + numpyro.sample("births", dist.Poisson(rate * dt))
                + numpyro.sample("drift", dist.StudentT(3.0))
            )

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x))

    return Counts()


def test_the_law_of_a_site_that_is_not_gaussian_counts_too():
    data, method = bda.observations([0, 1], [9, 11]), {"particles": filters.Particle(100)}
    reference = bda.reference(counting(2.0), data, gold_standard=bda.GoldStandard(reference="none"))
    assert bda.compare(counting(2.0), data, method, reference=reference).scores["runs"].item() == 1
    with pytest.raises(bda.InputError, match="its `step` gave other"):
        bda.compare(counting(2.001), data, method, reference=reference)


def test_a_sampled_reference_of_format_1_scores_a_new_method():
    old, model = (
        bda.load(STORED / "comparison-v1.nc"),
        bda.models.OrnsteinUhlenbeck(damping=0.5, omega=1.0, sigma=1.0, obs_variance=0.25),
    )
    reference = old.reference
    new = bda.compare(model, reference.data, {"again": filters.Kalman()}, reference=old)
    kept = old.scores.columns.drop("seconds")
    pd.testing.assert_frame_equal(new.scores.loc[["kalman", "wrong"], kept], old.scores[kept])
    columns = ["kl", "kl_marginal", "hellinger2", "kl_floor", "rmse"]
    assert_allclose(*(new.scores.loc[name, columns].astype(float) for name in ("again", "kalman")))
    assert np.isnan(
        [new.scores["kl_error"]["again"], reference.log_evidence, reference.log_evidence_error]
    ).all()
    assert not reference.certified and "format 1" in repr(new)


@pytest.mark.parametrize("name", ["comparison", "flow", "layers", "observed", "spectral"])
def test_every_result_of_format_1_gives_its_scores_again(name, tmp_path):
    old = bda.load(STORED / f"{name}-v1.nc")
    new = bda.score(old.reference.save(tmp_path), old.estimates)
    columns = [c for c in old.scores.dropna(axis=1) if not c.endswith("error") and "density" not in c]
    pd.testing.assert_frame_equal(new.scores[columns], old.scores[columns], atol=1e-12)


def test_the_command_says_when_the_reference_is_not_certified(tmp_path):
    path = STORED / "comparison-v1.nc"
    bda.load(path).estimates["kalman"][["mean", "variance"]].to_netcdf(tmp_path / "mine.nc")
    result = CliRunner().invoke(
        app, ["score", str(path), f"mine={tmp_path / 'mine.nc'}", "--out", str(tmp_path)]
    )
    assert result.exit_code == 3 and "NOT certified" in result.output and (tmp_path / "report.html").exists()
