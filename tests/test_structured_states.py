"""States of several parts or dimensions, against the same models flattened by hand."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density

import bayesda as bda
from bayesda import filters
from bayesda.model.state.layout import Layout
from bayesda.model.state.structure import Structure

TIMES = np.array([0.0, 0.3, 0.5, 1.0])
NONE = bda.GoldStandard(reference="none")
GRID = np.stack(np.meshgrid([0.0, 1.0, 2.0], [10.0, 11.0]), axis=-1)
SLOW = pytest.mark.slow


def normal(name, loc, scale):
    return numpyro.sample(name, dist.Normal(loc, scale))


class Parts(bda.SDE):
    """Its keys are not in alphabetical order, and `drift` gives them in another."""

    rate: float = 0.5

    def initial(self):
        return {"wind": normal("wind", 1.0, 0.3), "h": normal("h", np.arange(6.0).reshape(2, 3) / 6, 0.5)}

    def drift(self, x, t):
        wind, h = x.values()
        return {"h": wind * jnp.sin(jnp.roll(h, 1, axis=1)) - h, "wind": -self.rate * wind}

    def diffusion(self, x, t):
        return {"wind": 0.2, "h": 0.3}

    def observe(self, x, t):
        return normal("y", x["h"][:, ::2], 0.4)

    @property
    def coordinates(self):
        return bda.Coordinates({"h": GRID, "wind": [1.0, 10.0]})


class ByHand(bda.SDE):
    rate: float = 0.5

    def initial(self):
        return jnp.append(normal("wind", 1.0, 0.3), normal("h", np.arange(6.0) / 6, 0.5))

    def drift(self, x, t):
        return jnp.append(-self.rate * x[0], x[0] * jnp.sin(x[np.array([3, 1, 2, 6, 4, 5])]) - x[1:])

    def diffusion(self, x, t):
        return jnp.array([0.2] + [0.3] * 6)

    def observe(self, x, t):
        return normal("y", x[np.array([1, 3, 4, 6])], 0.4)

    @property
    def coordinates(self):
        return bda.Coordinates(np.vstack([[1.0, 10.0], GRID.reshape(6, 2)]))


@pytest.fixture(scope="module")
def data():
    return bda.simulate(Parts(), TIMES)


def assert_same(first, second, names=("mean", "variance")):
    for name in names:
        assert np.isfinite(first[name]).all()
        assert_allclose(first[name], second[name], rtol=1e-9, atol=1e-12)


def test_a_simulation_is_that_of_the_flat_model(data):
    assert_same(data, bda.simulate(ByHand(), TIMES), ("y", "truth"))
    assert data["state"].values.tolist()[:3] == ["wind", "h[0,0]", "h[0,1]"]
    start = {"h": np.ones((2, 3)), "wind": 2.0}
    assert bda.simulate(Parts(), TIMES, initial=start)["truth"][0].values.tolist() == [2.0] + [1.0] * 6


@pytest.mark.parametrize(
    "method",
    [
        filters.EKF(),
        filters.LETKF(8, localisation=1.0),
        pytest.param(filters.UKF(), marks=SLOW),
        pytest.param(filters.GCF(), marks=SLOW),
        pytest.param(filters.LowRankEKF(rank=4), marks=SLOW),
        pytest.param(filters.EnKF(8), marks=SLOW),
        pytest.param(filters.EAKF(8, localisation=1.0), marks=SLOW),
        pytest.param(filters.Particle(100), marks=SLOW),
        pytest.param(filters.ThreeDVar(), marks=SLOW),
        pytest.param(filters.WeakFourDVar(), marks=SLOW),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_family_gives_the_flat_models_numbers(data, method):
    assert_same(*(bda.assimilate(model, data, method) for model in (Parts(), ByHand())))


@SLOW
def test_the_other_verbs_give_the_flat_models_numbers(data):
    method, prior, found = filters.EKF(), dist.LogNormal(0, 1), []
    for kind in (Parts, ByHand):
        smoothed = bda.smooth(kind(), data, method)
        later = bda.forecast(kind(), smoothed, [2.0], method)
        fitted = bda.fit(kind(rate=prior), data, method).rate
        likelihood = bda.log_likelihood(kind(), data, method)
        draw = numpyro.handlers.trace(numpyro.handlers.seed(kind(), 0)).get_trace(data)
        values = {name: site["value"] for name, site in draw.items() if site["type"] == "sample"}
        joint = log_density(kind(), (data,), {}, values)[0]
        found.append(np.hstack([np.ravel(smoothed["mean"]), later["y_mean"][0], fitted, likelihood, joint]))
    assert_allclose(*found, rtol=1e-6)


@SLOW
def test_a_reference_and_its_stored_comparison_know_the_parts(data, tmp_path):
    reference = bda.reference(Parts(), data)
    assert reference.certified
    flat = bda.assimilate(ByHand(), data, filters.Particle(100_000))
    # The reference's ESS is in the thousands, and that of these particles higher still.
    errors = (reference.moments["mean"] - flat["mean"].values) / np.sqrt(flat["variance"].values)
    assert abs(errors).max() < 5 * np.sqrt(2 / reference.moments["ess"].min())
    outside = bda.estimate(TIMES, mean=flat["mean"].values, variance=flat["variance"].values)
    comparison = bda.score(reference.save(tmp_path), {"mine": outside}, variables=["h"])
    stored = bda.load(comparison.save(tmp_path))
    assert stored.variables == data["state"].values.tolist()[1:]
    assert_array_equal(bda.unpack(stored.estimates["mine"]["mean"])["wind"], flat["mean"][:, 0])
    assert bda.unpack(stored.results["posterior"]["x"])["h"].dims == ("chain", "draw", "time", "y", "x")
    assert bda.unpack(stored.reference.moments["variance"])["h"].shape == (4, 2, 3)
    assert "maps" in stored.figures()
    labels = [ax.get_ylabel() + ax.get_title() for ax in stored.figure("bands", variables=["h"]).axes]
    assert sum("h[" in label for label in labels) == 3


def test_results_unpack_on_the_models_coordinates(data, tmp_path):
    data.to_netcdf(tmp_path / "data.nc")
    truth = xr.load_dataset(tmp_path / "data.nc")["truth"]
    fields = bda.unpack(2 * truth.isel(time=slice(1, None)))
    assert list(fields) == ["wind", "h"] and fields["h"].dims == ("time", "y", "x")
    assert fields["h"].sel(time=0.5, x=2, y=10) == 2 * truth.sel(time=0.5, state="h[0,2]")
    some = bda.unpack(truth.sel(state=["h[1,2]", "h[0,0]"]).isel(time=0))
    assert list(some) == ["h"] and some["h"].count() == 2 and some["h"][1, 2] == truth[0, -1]
    assert bda.unpack(truth.sel(state="wind"))["wind"].dims == ("time",)
    for bad, message in ((data, "one array"), (data["y"], "over `state`")):
        with pytest.raises(bda.InputError, match=message):
            bda.unpack(bad)


def test_staggered_curved_and_spherical_grids_each_keep_their_own_positions():
    bent = GRID + 0.1 * GRID[..., ::-1]
    shapes = {"h": (2, 3), "u": (2, 3), "layers": (4, 2, 3), "bent": (2, 3), "bias": ()}
    parts = Structure.of({name: np.zeros(shape) for name, shape in shapes.items()}).parts
    places = {"h": GRID, "u": GRID + [0.5, 0], "layers": GRID, "bent": bent}
    layout = Layout(parts).placed(bda.Coordinates.on_sphere(places))
    fields = bda.unpack(layout.label(xr.DataArray(np.arange(43.0), {"state": layout.names})))
    assert fields["layers"].dims[1:] == fields["h"].dims == ("lat", "lon")
    assert fields["u"].sel(lat=11, lon_u=1.5) == 10 and fields["bias"] == 42
    assert_array_equal(fields["bent"]["lat_bent"], bent[..., 1])


class Point(NamedTuple):
    z: object
    a: object


STATES = st.recursive(
    st.lists(st.integers(1, 3), max_size=3).map(lambda shape: np.arange(np.prod(shape)).reshape(shape)),
    lambda inner: (
        st.dictionaries(st.sampled_from("zbma"), inner, min_size=1) | st.builds(Point, inner, inner)
    ),
    max_leaves=4,
)


@given(STATES)
def test_any_state_comes_back_from_its_vector(state):
    structure = Structure.of(state := {"top": state})
    vector = np.asarray(structure.pack(state, "step"))
    assert len(set(Layout(structure.parts).names)) == len(vector)
    back = structure.unpack(vector)
    assert Structure.of(back) == structure
    assert_array_equal(structure.pack(back, "step"), vector)


class Sheet(bda.Model):
    shape: tuple = (2, 2)

    def initial(self):
        return normal("x", jnp.ones(self.shape), 1.0)

    def step(self, x, t, dt):
        return normal("x", jnp.sin(x), 0.5)

    def observe(self, x, t):
        return normal("y", x.sum(), 0.5)


def test_an_array_keeps_its_additive_noise_for_the_ukf():
    data = bda.observations([0, 1], [1.0, 2.0])
    found = [bda.assimilate(Sheet(shape=shape), data, filters.UKF()) for shape in ((2, 2), (4,))]
    assert_same(*found)
    assert [bda.unpack(own["mean"])["x"].shape for own in found] == [(2, 2, 2), (2, 4)]


class Herd(NamedTuple):
    size: object
    mass: object
    mood: object


class Counts(bda.Model):
    def initial(self):
        return Herd(size=20, mass=3, mood=0)

    def step(self, x, t, dt):
        births = numpyro.sample("births", dist.Poisson(0.1 * x.size + 1))
        return Herd(x.size + births, x.mass + 0.25 * births, self.change(x.mood))

    def change(self, mood):
        return mood

    def observe(self, x, t):
        return normal("y", x.size, 2.0)


class Moody(Counts):
    def change(self, mood):
        return jnp.array([1, 0])[mood]


def test_a_part_is_whole_only_if_the_step_leaves_it_so():
    truth = bda.unpack(bda.simulate(Moody(), np.arange(4))["truth"])
    assert [truth[name].dtype.kind for name in truth] == ["i", "f", "i"]
    assert truth["mood"].values.tolist() == [0, 1, 0, 1]
    assert_allclose(truth["mass"], 3 + 0.25 * (truth["size"] - 20))


def test_a_gaussian_filter_reads_a_count_as_a_real_number():
    data = bda.observations([0, 1, 2], [np.nan, 25.0, np.nan])
    estimate = bda.unpack(bda.assimilate(Counts(), data, filters.EKF())["variance"])
    # Three births are expected, and then the variance grows with the herd.
    mean, variance = 23 + 2 * 3 / 7, 3 * 4 / 7
    assert_allclose(estimate["size"], [0, variance, 1.1**2 * variance + 0.1 * mean + 1])
    with pytest.raises(bda.InputError, match="EKF reads the integer parts .* Use Particle"):
        bda.assimilate(Moody(), data, filters.EKF())


def test_a_run_is_not_carried_on_with_its_parts_in_another_order(data):
    class Turned(Parts):
        def initial(self):
            return dict(reversed(super().initial().items()))

        def drift(self, x, t):
            return x

    with pytest.raises(bda.InputError, match=r"has 'h\[0,0\]' where that of estimate has 'wind'"):
        bda.forecast(Turned(), bda.assimilate(Parts(), data, filters.EKF()), [2.0], filters.EKF())


def test_a_named_tuple_may_still_be_stepped_as_a_vector():
    class Released(Sheet):
        def initial(self):
            return Point(1.0, 2.0)

        def step(self, x, t, dt):
            return x / 2

    truth = bda.simulate(Released(), [0, 1])["truth"]
    assert truth.sel(state=["x0", "x1"])[1].values.tolist() == [0.5, 1.0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda x: {"h": x["h"], "Wind": x["wind"]},
            r"parts \['wind', 'h'\].* got the parts \['h', 'Wind'\]",
        ),
        (lambda x: x | {"h": x["h"].T}, r"'h' the shape \(3, 2\)"),
        (lambda x: x["h"], "with no parts"),
        (lambda x: x | {"h": 1j * x["h"]}, "'h' is complex"),
        (lambda x: x | {"wind": None}, "'wind' must be a number"),
    ],
)
def test_a_step_that_changes_the_form_is_refused(change, message):
    class Changed(Parts):
        def step(self, x, t, dt):
            return change(x)

    with pytest.raises(bda.InputError, match=message):
        bda.simulate(Changed(), TIMES)


@SLOW
def test_a_part_is_scored_by_its_name_and_drawn_as_a_map(data):
    options = {"methods": {"ekf": filters.EKF()}, "gold_standard": NONE}
    comparison = bda.compare(Parts(), data, variables=["h"], **options)
    error = bda.unpack(comparison.estimates["ekf"]["mean"] - data["truth"])["h"]
    assert_allclose(comparison.scores.loc["ekf", "rmse"], np.sqrt((error**2).mean()))
    panels = {ax.get_title(): ax for ax in comparison.figure("maps").axes}
    assert_allclose(panels["less the truth"].collections[0].get_array(), error[-1])
    with pytest.raises(bda.InputError, match="Did you mean 'wind'"):
        bda.compare(Parts(), data, variables=["winds"], **options)


@SLOW
def test_added_noise_wraps_a_structured_model():
    noisy = [bda.simulate(bda.AddedNoise(model=kind(), noise=0.5), TIMES) for kind in (Parts, ByHand)]
    assert_same(*noisy, ("y", "truth"))
