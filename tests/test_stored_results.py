"""Files of every format version, as that version wrote them. They must open whole in every later release."""

import re
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from stored import DATA, LEARNT, RAIN, WALKED, Pond
from systems import Walk

import bayesda as bda
from bayesda import filters
from bayesda.experiments import settings
from bayesda.io.results import FORMAT_VERSION
from bayesda.report.figures.catalogue import available
from bayesda.report.sweep_page import page

# The Kalman filter's moments for `WALKED`, by hand.
MEAN, VARIANCE = np.array([1 / 2, 7 / 5, 31 / 13]), np.array([1 / 2, 3 / 5, 8 / 13])


def test_a_comparison_of_version_1(tmp_path):
    comparison = bda.load(DATA / "comparison-v1.nc")
    assert_allclose(comparison.scores["kl"], [0.0009608493674517328, 0.1075054254986123])
    assert_allclose(comparison.ranking["error"], [0.000498249528268705, 0.008793001265095175])
    assert not comparison.certified and list(comparison.estimates) == ["kalman", "wrong"]
    assert "1 of 4 times starved" in comparison.report(tmp_path).read_text()


@pytest.mark.parametrize(
    ("name", "log_score", "tables", "figures"),
    [
        ("flow", 7.563170767214641, "hold_out", 14),
        ("layers", -0.7635412761882165, "fields quantities", 8),
        ("observed", -1.6173901612507493, "parameters leads innovations", 12),
        ("spectral", 41.43196100100097, "", 10),
    ],
)
def test_every_group_of_version_1(name, log_score, tables, figures):
    comparison = bda.load(path := DATA / f"{name}-v1.nc")
    xr.testing.assert_identical(comparison.results, xr.load_datatree(path))
    assert_allclose(comparison.scores["log_score"].iloc[-1], log_score)
    assert set(comparison.tables) >= set(tables.split()) and len(available(comparison)) >= figures


def test_a_sweep_of_version_1():
    result = bda.load(DATA / "sweep-v1.nc")
    xr.testing.assert_identical(result, xr.load_dataset(DATA / "sweep-v1.nc"))
    assert_allclose(result["rmse"][0], [[0.26851969, 0.59153622], [0.27400155, 0.49352772]])
    assert "0.430 [0.349, 0.511]" in page(result)


def test_a_later_version_is_refused(tmp_path):
    xr.load_dataset(DATA / "sweep-v1.nc").assign_attrs(format_version=99).to_netcdf(tmp_path / "later.nc")
    with pytest.raises(ValueError, match="Upgrade bayesda"):
        bda.load(tmp_path / "later.nc")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("method", [filters.EKF(), filters.ETKF(1000), filters.Particle(1000)])
def test_a_stored_estimate_is_carried_on(method, version):
    start = xr.load_dataset(DATA / f"estimates-v{version}.nc", group=type(method).__name__)
    later = bda.assimilate(Walk(), bda.observations([2], [3]), method, start=start)
    # The Kalman filter's mean after 1, 2 and 3. With an effective 250 draws, its error is 0.05.
    assert_allclose(later["mean"], 31 / 13, atol=1e-12 if type(method) is filters.EKF else 0.2)


def test_the_files_of_todays_format_have_every_group_that_the_manual_lists():
    manual = (Path(__file__).parents[1] / "docs" / "results.md").read_text(encoding="utf-8")
    tables = "".join(re.findall(r"^\| Group \|.*?\n\n", manual, re.DOTALL | re.MULTILINE))
    listed = re.findall(r"`([\w/]+)`", "".join(re.findall(r"^\|[^|]*", tables, re.MULTILINE)))
    held = {
        group[1:] for path in DATA.glob(f"*-v{FORMAT_VERSION}.nc") for group in xr.load_datatree(path).groups
    }
    assert len(listed) > 20 and set(listed) <= held, "Run tests/write_fixtures.py."


@pytest.mark.parametrize(
    ("name", "methods", "tables", "figures"),
    [
        ("comparison", ["kalman", "etkf 1.5/a", "outside"], "leads innovations", 11),
        ("learning", ["enkf"], "learning innovations", 13),
        ("parts", ["etkf"], "", 4),
        ("observed", ["kalman"], "parameters leads innovations", 12),
        ("flow", ["full", "diagonal"], "hold_out", 13),
        ("layers", ["linear", "etkf"], "fields quantities", 8),
        ("spectral", ["4dvar", "3dvar"], "", 10),
    ],
)
def test_every_group_of_version_2(name, methods, tables, figures):
    comparison = bda.load(path := DATA / f"{name}-v2.nc")
    xr.testing.assert_identical(comparison.results, xr.load_datatree(path))
    assert list(comparison.estimates) == list(comparison.scores.index) == methods
    assert set(comparison.tables) >= set(tables.split()) and len(available(comparison)) >= figures


def test_a_comparison_of_version_2(tmp_path):
    comparison = bda.load(DATA / "comparison-v2.nc")
    assert_allclose(comparison.estimates["kalman"]["mean"][:, 0], MEAN)
    mean, variance = (comparison.estimates["outside"][part][:, 0] for part in ("mean", "variance"))
    kl = (np.log(variance / VARIANCE) + (VARIANCE + (mean - MEAN) ** 2) / variance - 1) / 2
    assert_allclose(comparison.scores["kl"][["kalman", "outside"]], [0, kl.mean()], atol=1e-12)
    assert "means over 2 runs" in comparison.report(tmp_path).read_text(encoding="utf-8")


def test_a_reference_of_version_2_scores_and_knows_its_model():
    reference = bda.load(DATA / "reference-v2.nc")
    moments, exact = reference.moments, bda.estimate([0, 1, 2], mean=MEAN, variance=VARIANCE)
    assert reference.certified
    assert np.all(abs(moments["mean"][:, 0] - MEAN) < 4 * np.sqrt(VARIANCE / moments["ess"]))
    scores = bda.compare(Walk(), WALKED, {"exact": exact, "ekf": filters.EKF()}, reference=reference).scores
    assert_allclose(scores["kl"]["exact"], scores["kl"]["ekf"], rtol=1e-6)
    # An exact filter's KL is χ² with six degrees of freedom, whose mean is the floor.
    assert scores["kl"]["ekf"] < 4 * scores["kl_floor"]["ekf"]
    with pytest.raises(bda.InputError, match="model"):
        bda.compare(Walk(q=2.0), WALKED, {"exact": exact}, reference=reference)


def test_learnt_parameters_of_version_2_are_carried_on():
    start = xr.load_dataset(DATA / "estimates-v2.nc", group="learning")
    later = bda.assimilate(LEARNT, bda.observations([2], [3]), filters.Particle(1000), start=start)
    joint = bda.load(DATA / "learning-v2.nc").reference.moments.isel(time=-1)
    # With an effective 250 draws or more.
    assert np.all(abs(later["mean"][0] - joint["mean"]) < 4 * np.sqrt(joint["variance"] / 250))
    assert later["state"].values.tolist() == joint["state"].values.tolist() == ["x0", "q"]


def test_parts_dates_and_inputs_of_version_2():
    comparison, data = bda.load(DATA / "parts-v2.nc"), bda.read(DATA / "data-v2.nc")
    parts = bda.unpack(comparison.estimates["etkf"]["mean"])
    assert {name: part.shape for name, part in parts.items()} == {"fish": (3,), "depth": (3, 2, 3)}
    assert list(data.get_index("time")) == list(pd.date_range("2024-02-28", "2024-03-01"))
    assert_allclose(data["y"], comparison.group("data")["y"])
    assert data["rain"].values.tolist() == RAIN["rain"]
    again = bda.compare(Pond(), data, {"enkf": filters.EnKF(5)}, reference=comparison)
    assert list(again.scores.index) == ["etkf", "enkf"]


def test_a_posterior_and_its_forecast_of_version_2():
    tree, stored = bda.load(path := DATA / "posterior-v2.nc"), xr.load_dataset(DATA / "forecast-v2.nc")
    xr.testing.assert_identical(tree, xr.load_datatree(path))
    assert "2 chains of 50 draws" in (verdict := repr(bda.diagnose(tree))) and verdict.count("- ESS") == 1
    experiment = settings.load(DATA / "experiment-v2.toml", {})
    assert experiment.forecast.ahead == stored.sizes["time"] == 2
    model = bda.models.OrnsteinUhlenbeck(damping=dist.LogNormal(-1, 0.5))
    ahead = bda.forecast(model, tree, stored["time"])
    # The two share their starts, and have 100 draws of the noise each.
    assert np.all(abs(ahead["mean"] - stored["mean"]) < 4 * np.sqrt(2 * stored["variance"] / 100))


def test_a_sweep_of_version_2():
    result = bda.load(path := DATA / "sweep-v2.nc")
    xr.testing.assert_identical(result, xr.load_dataset(path))
    assert_allclose(result["spread"].sel({"method": "ekf", "model.q": 1.0}), np.sqrt(VARIANCE.mean()))
    assert "model.q" in page(result)
