"""Estimates made elsewhere, as arrays, xarray and files, against distances that are known in closed form."""

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import QUICK_CHECK, Walk, random_linear
from typer.testing import CliRunner

import bayesda as bda
from bayesda import filters
from bayesda.cli import app
from bayesda.io.estimates import RECIPE

TIMES = 0.1 * np.arange(12)
# A shift of half a deviation along one whitened axis, and twice the covariance, in three dimensions.
KNOWN_KL = (0.5**2 / 2 + 3 * (1 / 2 - 1 + np.log(2))) / 2


@pytest.fixture(scope="module")
def model():
    return random_linear(np.random.default_rng(0), 3, 2)


@pytest.fixture(scope="module")
def reference(model):
    return bda.reference(
        model, bda.simulate(model, TIMES), times=slice(0.15, None), gold_standard=QUICK_CHECK
    )


@pytest.fixture(scope="module")
def known(model, reference):
    """From a Kalman filter that is written out here."""
    F, Q, H, R, mean, cov = (
        *(np.asarray(a) for a in (model.F, model.Q, model.H, model.R)),
        np.zeros(3),
        model.P,
    )
    means, covs = [], []
    for n, y in enumerate(reference.data["y"].to_numpy()):
        mean, cov = (F @ mean, F @ cov @ F.T + Q) if n else (mean, np.asarray(cov))
        gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + R)
        mean, cov = mean + gain @ (y - H @ mean), cov - gain @ H @ cov
        means.append(mean + 0.5 * np.linalg.cholesky(cov)[:, 0])
        covs.append(2 * cov)
    return np.array(means), np.array(covs)


def members_with(mean, cov, weights):
    """Points with exactly these moments, as NumPy counts them."""
    points = np.random.default_rng(1).normal(size=(len(weights), 3))
    points -= np.average(points, 0, weights)
    points = points @ np.linalg.inv(np.linalg.cholesky(np.cov(points.T, aweights=weights))).T
    return mean[:, None] + points @ np.linalg.cholesky(cov).swapaxes(1, 2)


@pytest.fixture(scope="module")
def members(known):
    return members_with(*known, np.ones(7))


def dataset(members):
    return xr.Dataset({"ensemble": (("time", "member", "state"), members.copy())}, {"time": TIMES})


def kl_of(reference, estimate):
    return bda.score(reference, {"mine": estimate}).scores["kl"]["mine"]


def test_every_form_gives_the_known_kl(reference, known, members):
    (mean, cov), weights = known, np.arange(1.0, 10)
    labelled = xr.DataArray(
        members, {"time": TIMES, "state": ["x0", "x1", "x2"]}, ("time", "member", "state")
    )
    forms = {
        "covariance": bda.estimate(TIMES, mean=mean, covariance=cov),
        "ensemble": bda.estimate(TIMES, ensemble=members),
        "weighted": bda.estimate(
            TIMES, ensemble=members_with(*known, weights), weights=np.tile(weights, (12, 1))
        ),
        "reordered": bda.estimate(TIMES, ensemble=members[..., ::-1], names=["x2", "x1", "x0"]),
        "xarray": bda.estimate(
            TIMES, ensemble=labelled.isel(state=[1, 2, 0]).transpose("state", "time", "member")
        ),
        "aligned": xr.Dataset(
            {"mean": labelled[:, 0].copy(data=mean), "covariance": (("time", "i", "j"), cov)},
            {dim: ["x0", "x1", "x2"] for dim in "ij"},
        ).isel(state=[2, 0, 1], j=[1, 0, 2]),
        "pandas": bda.estimate(
            TIMES,
            mean=pd.DataFrame(mean, TIMES, ["x0", "x1", "x2"]).iloc[:, ::-1],
            covariance=cov[:, ::-1, ::-1],
        ),
        "picked": bda.estimate(TIMES, ensemble=labelled).sel(state=["x1", "x2", "x0"]),
        "scored times": bda.estimate(TIMES[2:].astype(np.float32), ensemble=members[2:].tolist()),
    }
    scores = bda.score(reference, forms).scores
    assert_allclose(scores["kl"], KNOWN_KL, atol=1e-10)
    truth = reference.data["truth"].to_numpy()
    assert_allclose(scores["rmse"], np.sqrt(np.mean((mean - truth)[2:] ** 2)))
    assert scores[["log_score", "seconds"]].isna().all(axis=None) and not scores["diverged"].any()


def test_variances_alone_are_ranked_by_the_marginal_kl(reference, known):
    (mean, cov), terms = known, np.linspace(-2, -1, 12)
    variance = np.einsum("tnn->tn", cov)
    comparison = bda.score(
        reference,
        {
            "whole": bda.estimate(TIMES, mean=mean + 1, covariance=cov),
            "diagonal": bda.estimate(TIMES, mean=mean, variance=variance, log_likelihood=terms),
        },
    )
    row, shift = comparison.scores.loc["diagonal"], (mean - reference.moments["mean"].to_numpy())[2:]
    assert_allclose(row["kl_marginal"], np.mean(shift**2 / variance[2:] - 1 / 2 + np.log(2)) / 2)
    assert np.isnan(row["kl"]) and np.isnan(row["energy_distance"])
    assert_allclose(row["log_score"], terms[2:].mean())
    assert comparison.ranking.index[0] == "diagonal" and "unknown for diagonal" in repr(comparison)


@settings(max_examples=10)
@given(st.permutations(["time", "member", "state"]), st.sampled_from(["h5netcdf", "scipy"]), st.booleans())
def test_a_file_has_its_dimensions_in_any_order(
    reference, members, tmp_path_factory, order, engine, is_named
):
    content = dataset(members).isel(time=np.random.default_rng(0).permutation(12))
    content = content.assign_coords(state=["x0", "x1", "x2"]).isel(state=[2, 0, 1]) if is_named else content
    content.transpose(*order).to_netcdf(path := tmp_path_factory.mktemp("files") / "mine.nc", engine=engine)
    assert_allclose(kl_of(reference, path), KNOWN_KL, atol=1e-10)


def test_a_file_as_fortran_writes_it(reference, known, tmp_path):
    with scipy.io.netcdf_file(path := tmp_path / "mine.nc", "w") as file:
        for name, size in {"time": None, "state": 3, "letters": 8}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f", ("time",))[:] = np.cumsum(np.append(0, np.full(11, 0.1)), dtype="f")
        file.variables["time"].units = "days since 1601-01-01"
        names = np.array([list(name.ljust(8)) for name in ("x2", "x1", "x0")], "S1")
        file.createVariable("state", "c", ("state", "letters"))[:] = names
        file.createVariable("mean", "f", ("time", "state"))[:] = known[0][:, ::-1]
        file.createVariable("covariance", "f", ("time", "state", "state"))[:] = known[1][:, ::-1, ::-1]
    assert_allclose(kl_of(reference, path), KNOWN_KL, atol=1e-5)


def test_a_record_that_was_never_written_is_refused(reference, members, tmp_path):
    with h5netcdf.File(path := tmp_path / "mine.nc", "w") as file:
        file.dimensions = {"time": 12, "member": 7, "state": 3}
        file.create_variable("time", ("time",), data=TIMES)
        written = np.where(TIMES[:, None, None] < 1, members, 9.969209968386869e36)
        file.create_variable("ensemble", ("time", "member", "state"), data=written)
    with pytest.raises(bda.InputError, match=r"mine.nc: ensemble is 9.96921e\+36 at time 1, member 0"):
        kl_of(reference, path)


@pytest.mark.slow
def test_our_own_estimates_are_scored_as_compare_scores_them(model, reference, members, tmp_path):
    data, method = reference.data, filters.ETKF(10)
    bda.assimilate(model, data, method).to_netcdf(tmp_path / "ours.nc")
    bda.estimate(TIMES, ensemble=members).to_netcdf(tmp_path / "outside.nc")
    methods = {"file": tmp_path / "ours.nc", "run": method, "outside": str(tmp_path / "outside.nc")}
    comparison = bda.compare(model, data, methods, reference=reference, repeats=1)
    columns = ["kl", "kl_error", "kl_marginal", "rmse", "log_score"]
    assert_allclose(*(comparison.scores.loc[name, columns].astype(float) for name in ("file", "run")))
    assert_allclose(comparison.scores["kl"]["outside"], KNOWN_KL)
    stored = bda.load(comparison.save(tmp_path))
    pd.testing.assert_frame_equal(bda.score(stored.reference, stored.estimates).scores, comparison.scores)


def test_a_run_that_diverged_counts_as_that(reference, members):
    lost = dataset(with_value(members, slice(8, None), np.nan)).assign(
        diverged=("time", (TIMES > 0.75).astype(int))
    )
    weighted = lost.assign(weights=(("time", "member"), np.arange(1.0, 85).reshape(12, 7)))
    comparison = bda.score(
        reference, {"sound": dataset(members), "one": weighted, "of two": [dataset(members), lost]}
    )
    assert (
        list(comparison.scores["diverged"]) == [False, True, True]
        and comparison.scores["diverged_at"]["one"] == 0.8
    )
    assert (
        list(np.isinf(comparison.scores["kl"])) == [False, True, True]
        and "diverged in 1 of 2 runs" in comparison.to_latex()
    )
    assert not bda.score(reference, {"first": comparison.estimates["of two"]}).scores["diverged"].any()


def test_fewer_times_and_variables_are_scored_on_request(reference, known):
    mean, variance = known[0][5::2, 0], known[1][5::2, 0, 0]
    mine = bda.estimate(TIMES[5::2], mean=mean, variance=variance, names="x0")
    scores = bda.score(reference, {"mine": mine}, variables=["x0"], times=mine["time"]).scores
    assert_allclose(scores["kl"], (0.5**2 / 2 - 1 / 2 + np.log(2)) / 2)


def test_a_singular_covariance_stays_singular_in_single_precision(reference, known):
    factors = np.random.default_rng(0).normal(size=(12, 3, 2))
    mine = bda.estimate(
        TIMES, mean=known[0], covariance=(factors @ factors.swapaxes(1, 2)).astype(np.float32)
    )
    assert np.isinf(bda.score(reference, {"mine": mine}).group("scores")["dispersion"]).all()


@pytest.mark.slow
def test_dates_match(tmp_path):
    days = pd.date_range("2024-02-27", periods=5)
    reference = bda.reference(Walk(), bda.simulate(Walk(), days), gold_standard=QUICK_CHECK)
    exact = reference.moments[["mean", "variance"]].assign_coords(time=days + pd.Timedelta("1ms"))
    exact.assign(variance=2 * exact["variance"]).to_netcdf(tmp_path / "mine.nc")
    assert_allclose(kl_of(reference, tmp_path / "mine.nc"), (np.log(2) - 1 / 2) / 2)
    for origin, kind in (("1601-01-01", float), ("1970-01-01 00:00:01", np.float32)):
        counts = (
            (days.as_unit("s") - pd.Timestamp(origin).as_unit("s")) / pd.Timedelta(days=1).as_unit("s")
        ).to_numpy(kind)
        exact.assign_coords(time=("time", counts, {"units": f"days since {origin}"})).to_netcdf(
            tmp_path / "mine.nc"
        )
        assert kl_of(reference, tmp_path / "mine.nc") < 1e-12
    with pytest.raises(bda.InputError, match="times are numbers, and the data's are dates"):
        kl_of(reference, exact.assign_coords(time=np.arange(5)))


def with_value(array, place, value):
    array = array.copy()
    array[place] = value
    return array


FAULTS = {
    "missing 1 of the 10 scored times, first 0.5": lambda x: dataset(x).drop_isel(time=5),
    "missing 1 of the 10 scored times, first 0.7": lambda x: dataset(with_value(x, 7, np.nan)),
    "missing 10 of the 10 .* from 0.003 to 1.103": lambda x: bda.estimate(TIMES + 0.003, ensemble=x),
    "time -0.1, which is not among": lambda x: bda.estimate(np.append(-0.1, TIMES[1:]), ensemble=x),
    "time 0.1 twice": lambda x: bda.estimate(np.append(0.1 - 1e-9, TIMES[1:]), ensemble=x),
    "lacks the scored variables x1; its own are named x0, v, x2": lambda x: bda.estimate(
        TIMES, ensemble=x, names=["x0", "v", "x2"]
    ),
    "needs that many distinct names": lambda x: bda.estimate(TIMES, ensemble=x, names=["x0", "x0", "x2"]),
    "7 variables and 3 members, and the reference has 3": lambda x: bda.estimate(
        TIMES, ensemble=x.swapaxes(1, 2)
    ),
    r"shape \(time: 12, member, state\); got \(7, 12, 3\)": lambda x: bda.estimate(
        TIMES, ensemble=x.swapaxes(0, 1)
    ),
    r"variance must have the shape \(time: 12, state: 3\)": lambda x: bda.estimate(
        TIMES, mean=x[:, 0], variance=np.ones(12)
    ),
    "ensemble is NaN at time 0.4, member 2, state 1": lambda x: bda.estimate(
        TIMES, ensemble=with_value(x, (4, 2, 1), np.nan)
    ),
    "ensemble is NaN at time 0, member 6": lambda x: dataset(with_value(x, (0, 6), np.nan)),
    "ensemble is inf at": lambda x: dataset(with_value(x, (3, 0), np.inf)),
    "one member": lambda x: bda.estimate(TIMES, ensemble=x[:, :1]),
    "Exponentiate log weights": lambda x: bda.estimate(TIMES, ensemble=x, weights=-np.ones((12, 7))),
    "all zero at time 0.3": lambda x: bda.estimate(
        TIMES, ensemble=x, weights=with_value(np.ones((12, 7)), 3, 0)
    ),
    "weights belong to an ensemble": lambda x: bda.estimate(
        TIMES, mean=x[:, 0], variance=x[:, 0] ** 2, weights=x[..., 0]
    ),
    "with a `variance` or a `covariance`": lambda x: bda.estimate(TIMES, mean=x[:, 0]),
    "already has a mean": lambda x: bda.estimate(TIMES, ensemble=x, mean=x[:, 0]),
    "divides by members - 1": lambda x: dataset(x).assign(variance=(("time", "state"), x.var(axis=1))),
    "variance is -1 at": lambda x: bda.estimate(TIMES, mean=x[:, 0], variance=-np.ones((12, 3))),
    "not symmetric": lambda x: bda.estimate(TIMES, mean=x[:, 0], covariance=np.tile(np.tri(3), (12, 1, 1))),
    "not positive semi-definite": lambda x: bda.estimate(
        TIMES, mean=x[:, 0], covariance=np.tile(2 - np.eye(3), (12, 1, 1))
    ),
    r"got \(time, copy, state\)": lambda x: dataset(x).rename(member="copy"),
    "this one holds xa": lambda x: dataset(x).rename(ensemble="xa"),
    "`w` looks like weights": lambda x: dataset(x).assign(w=(("member", "time"), np.ones((7, 12)))),
    "`names` looks like the variables' names": lambda x: dataset(x).assign(
        names=("state", ["x2", "x1", "x0"])
    ),
    "`P` looks like a covariance": lambda x: (
        bda.estimate(TIMES, ensemble=x).drop_dims("member").rename(covariance="P")
    ),
    "labelled with other times": lambda x: bda.estimate(
        TIMES, mean=pd.DataFrame(x[:, 0], TIMES + 1), variance=x[:, 0] ** 2
    ),
    r"got \(t, member, state\)": lambda x: bda.estimate(
        TIMES, ensemble=dataset(x)["ensemble"].rename(time="t")
    ),
    "variance is inf at time 0,": lambda x: bda.estimate(TIMES, ensemble=1e160 * x),
    "no variable `time`": lambda x: dataset(x).drop_vars("time"),
    "Run 2 of 'mine' repeats": lambda x: [dataset(x), dataset(x)],
    "got ndarray": lambda x: x,
    "Cannot read absent.nc": lambda x: "absent.nc",
    "it is not netCDF.*to_netcdf": lambda x: __file__,
    "has `std`.*square it": lambda x: xr.Dataset({"mean": (own := dataset(x)["ensemble"][:, 0]), "std": own}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message, reference, members):
    with pytest.raises(bda.InputError, match=message):
        kl_of(reference, FAULTS[message](members))


def test_the_recipes_in_the_messages_work(reference, members, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    apart = dataset(members)["ensemble"].assign_coords(state=reference.variables).to_dataset("state")
    with pytest.raises(bda.InputError, match="stack them") as caught:
        kl_of(reference, apart)
    stacked = eval(str(caught.value).partition("them with ")[2].partition(". If")[0], {"ds": apart})
    eval(RECIPE, {"xr": xr, "members": members, "times": TIMES})
    assert_allclose([kl_of(reference, stacked), kl_of(reference, "mine.nc")], KNOWN_KL)


def test_a_smoother_is_not_scored_as_a_filter(model, reference):
    with pytest.raises(bda.InputError, match="uses later data"):
        kl_of(reference, bda.smooth(model, reference.data, filters.Kalman()))


def test_the_command_scores_files_and_takes_one_more(reference, known, members, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reference.save("reference.nc")
    dataset(members).to_netcdf("a.nc")
    xr.Dataset(
        {
            "mean": (("state", "time"), known[0].T),
            "covariance": (("i", "time", "j"), known[1].swapaxes(0, 1)),
        },
        {"time": TIMES},
    ).to_netcdf("b.nc")

    def score(*words):
        return CliRunner().invoke(app, ["score", *words], catch_exceptions=False)

    assert score("reference.nc", "N=7=a.nc", "--out", "first").exit_code == 0
    assert score("first", "<b>=b.nc").exit_code == 0
    table = pd.read_csv("results/first-score/scores.csv", index_col="method")
    assert list(table.index) == ["N=7", "<b>"]
    assert_allclose(table["kl"], KNOWN_KL, atol=1e-10)
    assert "&lt;b&gt;" in (tmp_path / "results/first-score/report.html").read_text()
    for message, words in {
        "NAME=FILE": ("reference.nc", "a.nc"),
        "already holds": ("reference.nc", "a=a.nc", "--out", "first"),
        "already has a method": ("first", "N=7=a.nc"),
        "not a bayesda result": ("a.nc", "a=a.nc"),
    }.items():
        assert (result := score(*words)).exit_code == 2 and message in result.output
    assert sorted(path.name for path in (tmp_path / "results").iterdir()) == ["first-score"]


def test_rounding_in_a_constant_is_no_distance():
    class Known(Walk):
        def initial(self):
            return 762.0

    data = bda.simulate(Known(), range(3))
    reference = bda.reference(Known(), data, gold_standard=QUICK_CHECK)
    mean, variance = (reference.moments[name].values.copy() for name in ("mean", "variance"))
    for error, expected in ((2e-10, 0), (1e-4, np.inf)):
        mean[0], variance[0] = 762 - error, error**2
        scores = bda.score(reference, {"own": bda.estimate(range(3), mean=mean, variance=variance)}).scores
        assert scores["kl_marginal"]["own"] == pytest.approx(expected, abs=1e-12)
