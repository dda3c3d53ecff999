"""Files of every format version, as that version wrote them. They must open whole in every later release."""

from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from systems import Walk

import bayesda as bda
from bayesda import filters
from bayesda.report.figures.catalogue import available
from bayesda.report.sweep_page import page

DATA = Path(__file__).parent / "data"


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


@pytest.mark.parametrize("method", [filters.EKF(), filters.ETKF(1000), filters.Particle(1000)])
def test_an_estimate_of_version_1_is_carried_on(method):
    start = xr.load_dataset(DATA / "estimates-v1.nc", group=type(method).__name__)
    later = bda.assimilate(Walk(), bda.observations([2], [3]), method, start=start)
    # The Kalman filter's mean after 1, 2 and 3. With an effective 250 draws, its error is 0.05.
    assert_allclose(later["mean"], 31 / 13, atol=1e-12 if type(method) is filters.EKF else 0.2)
