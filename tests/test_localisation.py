"""Localisation of moving observations, across fields and in each kind of space, against naive loops."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
from jax.scipy.ndimage import map_coordinates
from jax.scipy.signal import convolve2d
from numpy.testing import assert_allclose

import bayesda as bda
from bayesda.filters import EAKF, EKF, LETKF, Kalman
from bayesda.filters.ensemble import localisation
from bayesda.model.data import Record
from bayesda.models import Lorenz96
from bayesda.problem.problem import Problem

ROWS, COLUMNS, MEMBERS, SLOTS = 7, 12, 6, 15
GRID = np.stack(np.meshgrid(30.0 * np.arange(COLUMNS) - 165, 25.0 * np.arange(ROWS) - 75), axis=-1)
PLACES = np.vstack([GRID.reshape(-1, 2), [[np.nan, np.nan]], GRID.reshape(-1, 2)])


def great_circle(a, b):
    (lon, lat), (east, north) = np.radians(a), np.radians(b).T
    return np.degrees(
        np.arccos(np.sin(lat) * np.sin(north) + np.cos(lat) * np.cos(north) * np.cos(lon - east))
    )


SPACES = {
    "plane": (bda.Coordinates(GRID), lambda a, b: np.hypot(*(a - b).T)),
    "torus": (
        bda.Coordinates(GRID, period=[360, 175]),
        lambda a, b: np.hypot(*((a - b + [180, 87.5]) % [360, 175] - [180, 87.5]).T),
    ),
    "sphere": (bda.Coordinates.on_sphere(GRID, radius=180 / np.pi), great_circle),
}


class Fields(bda.Model):
    """Two fields that stay as they are, and a global bias."""

    space: str = "plane"

    def initial(self):
        shapes = {"u": GRID.shape[:2], "bias": (), "v": GRID.shape[:2]}
        return {name: numpyro.sample(name, dist.Normal().expand(shape)) for name, shape in shapes.items()}

    def step(self, x, t, dt):
        return x

    def observe(self, x, t):
        seen = jnp.stack([x["u"], x["v"]]).ravel()[self.input("cell", t)] + x["bias"]
        return numpyro.sample("y", dist.Normal(seen, self.input("error", t)))

    @property
    def coordinates(self):
        return SPACES[self.space][0]


def record():
    rng = np.random.default_rng(0)
    is_empty = np.arange(SLOTS) >= np.array([[0], [SLOTS], [9]])
    y, error = (np.where(is_empty, np.nan, rng.uniform(0.5, 2, is_empty.shape)) for _ in range(2))
    cell = rng.integers(2 * ROWS * COLUMNS, size=y.shape)
    position = GRID.reshape(-1, 2)[cell % (ROWS * COLUMNS)] + rng.uniform(-12, 12, (*y.shape, 2))
    position[is_empty] = np.nan
    cell = xr.DataArray(cell, dims=("time", "obs"))
    return bda.observations([0, 1, 2], y, inputs={"position": position, "error": error, "cell": cell})


def predicted(x, cells):
    return x[:, cells + (cells >= ROWS * COLUMNS)] + x[:, [ROWS * COLUMNS]]


def naive_letkf(x, now, taper):
    Y, after = predicted(x, now["cell"].values), np.empty_like(x)
    for i, place in enumerate(PLACES):
        C = (Y - Y.mean(axis=0)) * taper(place, now["position"].values) / now["error"].values ** 2
        P = np.linalg.inv((MEMBERS - 1) * np.eye(MEMBERS) + C @ (Y - Y.mean(axis=0)).T)
        weights = P @ C @ (now["y"].values - Y.mean(axis=0)) + scipy.linalg.sqrtm((MEMBERS - 1) * P)
        after[:, i] = x[:, i].mean() + weights @ (x[:, i] - x[:, i].mean())
    return after


def naive_eakf(x, now, taper):
    rows, places = np.hstack([predicted(x, now["cell"].values), x]), np.vstack([now["position"], PLACES])
    for j, (value, noise) in enumerate(zip(now["y"].values, now["error"].values ** 2, strict=True)):
        y, spread = rows[:, j].copy(), rows[:, j].var(ddof=1)
        shrunk = 1 / (1 / spread + 1 / noise)
        change = shrunk * (y.mean() / spread + value / noise) + np.sqrt(shrunk / spread) * (y - y.mean()) - y
        slopes = (y - y.mean()) @ (rows - rows.mean(axis=0)) / (MEMBERS - 1) / spread
        rows = rows + np.outer(change, slopes * taper(places[j], places))
    return rows[:, -len(PLACES) :]


@pytest.mark.parametrize(("kind", "naive"), [(LETKF, naive_letkf), (EAKF, naive_eakf)])
@pytest.mark.parametrize(
    ("space", "search_cost"),
    [
        ("sphere", 0),
        pytest.param("torus", 0, marks=pytest.mark.slow),
        pytest.param("plane", 0, marks=pytest.mark.slow),
        pytest.param("torus", np.inf, marks=pytest.mark.slow),
    ],
)
def test_a_local_filter_equals_a_naive_loop(kind, naive, space, search_cost, monkeypatch):
    # It decides whether neighbours are listed, or every pair is weighed.
    monkeypatch.setattr(localisation, "_SEARCH_COST", search_cost)
    model, data, method = Fields(space=space), record(), kind(MEMBERS, localisation=22.0)

    def taper(place, others):
        return localisation.gaspari_cohn(np.nan_to_num(SPACES[space][1](place, others).round(9)) / 22)

    first = bda.assimilate(model, data.isel(time=[0]), method)
    members = first["last_members"].values
    for time in (1, 2):
        members = naive(members, data.sel(time=time).dropna("obs", subset=["y"]), taper)
    found = bda.assimilate(model, data.isel(time=[1, 2]), method, start=first)
    assert_allclose(found["last_members"], members, atol=1e-7)


class AtSites(Lorenz96):
    def observe(self, x, t):
        return numpyro.sample(
            "y", dist.Normal(x[self.input("position", t).astype(int)], self.input("error", t))
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [LETKF, EAKF])
def test_moving_sites_from_a_table_equal_a_mask(kind, tmp_path):
    data, method = bda.simulate(Lorenz96(), 0.05 * np.arange(60)), kind(10, localisation=4.0, inflation=1.03)
    data["y"] = data["y"].where(np.random.default_rng(0).random(data["y"].shape) < 0.4)
    time, site = np.nonzero(data["y"].notnull().values)
    table = pd.DataFrame(
        {"t": data["time"].values[time], "site": site, "value": data["y"].values[time, site]}
    )
    table.assign(sd=1.0).to_csv(tmp_path / "sites.csv", index=False)
    points = bda.read_points(tmp_path / "sites.csv", time="t", position="site", value="value", error="sd")
    assert points.sizes["obs"] == data["y"].count("obs").max() < 30
    moving, masked = bda.assimilate(AtSites(), points, method), bda.assimilate(Lorenz96(), data, method)
    for name in ("mean", "variance", "log_likelihood"):
        assert_allclose(moving[name], masked[name], atol=1e-8)
    later = bda.forecast(AtSites(), moving, [3.0], method)
    assert_allclose(later["mean"], bda.forecast(Lorenz96(), masked, [3.0], method)["mean"], atol=1e-7)
    assert "y_mean" not in later


def test_positions_that_do_not_fit_are_refused():
    data, method = record(), LETKF(MEMBERS, localisation=22.0)
    position = data["position"]
    for space, changed, message in (
        ("sphere", position.isel(position_dim0=[1, 0]), "longitude and then the latitude"),
        ("plane", position.isel(position_dim0=0), "same number of dimensions; they have 1 and 2"),
        ("plane", position.where(data["time"] < 2), "'position' is missing at time 2"),
    ):
        with pytest.raises(bda.InputError, match=message):
            bda.assimilate(Fields(space=space), data.assign(position=changed), method)


def test_observations_that_reach_nothing_are_warned_of(caplog):
    method, data = LETKF(MEMBERS, localisation=22.0), record()
    method.prepare(Problem(Fields(), Record.of(data)))
    assert not caplog.text
    method.prepare(Problem(Fields(), Record.of(data.assign(position=data["position"] + 1000))))
    assert "No observation lies within twice the localisation, 44," in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("order", [[0, 1] * 4, [0, 1, 1, 0] * 2])
def test_a_slot_is_a_series_only_if_it_stays_in_place(order):
    table = pd.DataFrame(
        {"t": 0.05 * np.arange(4).repeat(2), "site": order, "value": np.multiply(order, 3.0)}
    )
    data = bda.read_points(table, time="t", position="site", value="value", error=1.0)
    options = {"leads": 1, "gold_standard": bda.GoldStandard(reference="none")}
    comparison = bda.compare(AtSites(size=6), data, {"ekf": EKF()}, **options)
    is_fixed = order[2] == 0
    assert_allclose(comparison.group("leads")["persistence"], 0 if is_fixed else np.nan)
    assert comparison.tables["innovations"]["autocorrelation"].notna().all() == is_fixed
    assert {"leads", "innovations", "predictive"} <= comparison.figures().keys()


class SeaSurface(bda.Model):
    """The temperature of the Tasman Sea: a level that follows the season, and anomalies that fade."""

    def patches(self, name):
        white = numpyro.sample(name, dist.Normal().expand((11, 16)))
        return convolve2d(white, jnp.ones((3, 3)) / 3, mode="valid")

    def initial(self):
        return {"level": numpyro.sample("level", dist.Normal(17.0, 2.0)), "anomaly": self.patches("anomaly")}

    def step(self, x, t, dt):
        level = numpyro.sample("level", dist.Normal(x["level"], 0.15 * jnp.sqrt(dt)))
        kept = jnp.exp(-dt / 20)
        return {"level": level, "anomaly": kept * x["anomaly"] + jnp.sqrt(1 - kept**2) * self.patches("new")}

    def observe(self, x, t):
        lon, lat = self.input("position", t).T
        there = x["level"] + map_coordinates(x["anomaly"], [lat + 44, lon - 148], order=1)
        # A grid of one degree misses the fronts and the afternoon's warming.
        return numpyro.sample("sst", dist.Normal(there, jnp.hypot(self.input("error", t), 0.1)))

    @property
    def coordinates(self):
        grid = np.stack(np.meshgrid(148 + np.arange(14), -44 + np.arange(9)), axis=-1)
        return bda.Coordinates.on_sphere(grid)


@pytest.mark.slow
def test_real_drifters_are_assimilated_as_points(shared_file):
    """The data are the Global Drifter Program's (Lumpkin and Centurioni 2019)."""
    path = shared_file("gdp_6hour_erddap_tasman.nc")
    data = bda.read_points(path, position=["longitude", "latitude"], value="sst", error="err_sst")
    data = data.isel(time=slice(400))
    exact = bda.assimilate(SeaSurface(), data, Kalman())
    local = bda.assimilate(SeaSurface(), data, LETKF(30, localisation=300.0))
    last = data.isel(time=-1)
    lon, lat = (xr.DataArray(axis, dims="obs") for axis in last["position"].values.T)
    for estimate in (exact, local):
        fields = bda.unpack(estimate["mean"].isel(time=-1))
        there = fields["level"] + fields["anomaly"].interp(lon=lon, lat=lat)
        assert (abs(there.values - last["y"].values) < 3 * np.hypot(last["error"].values, 0.1)).all()
    # The ensemble is nearer the exact mean than a draw from the posterior would be.
    assert ((local["mean"] - exact["mean"]) ** 2 / exact["variance"]).mean() < 1
