"""Experiment files with inputs and with points, through the command line."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_cli import bayesda

import bayesda as bda
from bayesda.experiments import settings
from bayesda.experiments.setting_up import set_up

MODELS = """
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayesda as bda


class Level(bda.Model):
    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(1), 1.0))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(x + self.push(t) * dt, jnp.sqrt(dt)))

    def push(self, t):
        return 0.0


class Lake(Level):
    def push(self, t):
        return self.input("rain", t)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, 0.5))


class Slope(Level):
    def observe(self, x, t):
        mean = x[0] * self.input("position", t) + 10.0 * self.input("field", t, equals="T")
        return numpyro.sample("y", dist.Normal(mean, self.input("error", t)))
"""
FILES = {
    "models.py": MODELS,
    "lake.csv": "t,precip,level\n0,9,9\n1,2,0.5\n2,-1,2.5\n3,0,1\n",
    "points.csv": "t,x,kind,v,sd\n0.1,1,T,11,0.5\n-0.1,2,S,1.5,1\n2,3,T,14,0.2\n2,3,T,14,0.2\n"
    "3,1,S,1,1\n3,2,S,1,1\n3,3,S,1,1\n",
}
POINTS = 'kind = "points"\npath = "points.csv"\nposition = "x"\nvalue = "v"\nerror = "sd"\nfield = "kind"\n'


@pytest.fixture
def experiment(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def write(model, data):
        (path := tmp_path / "own.toml").write_text(
            f'model.class = "models.py:{model}"\nmethods.kalman.class = "Kalman"\n[data]\n{data}\n'
        )
        return path

    return write


def run(path, *options):
    result = bayesda("run", path, "--out", path.parent / "out", *options)
    assert result.exit_code == 0, result.output
    return bda.load(path.parent / "out").reference.moments["mean"].to_numpy()[:, 0]


def kalman_means(pushes, observed):
    """At unit intervals. Each observation is a coefficient, a value and an error."""
    mean, variance, means = 0.0, 1.0, []
    for push, rows in zip(pushes, observed, strict=True):
        for h, y, error in rows:
            gain = variance * h / (h * h * variance + error**2)
            mean, variance = mean + gain * (y - h * mean), (1 - gain * h) * variance
        means.append(mean)
        mean, variance = mean + push, variance + 1
    return means


@pytest.mark.slow
def test_a_window_of_a_file_with_inputs(experiment):
    path = experiment("Lake", 'path = "lake.csv"\ninputs = { rain = "precip" }\nstart = 1.0')
    assert_allclose(run(path), kalman_means([2, -1, 0], [[(1, y, 0.5)] for y in (0.5, 2.5, 1)]))
    assert settings.load(path.parent / "out" / "experiment.toml") == settings.load(path)


def test_a_window_of_points(experiment):
    path = experiment("Slope", POINTS + "interval = 1\nend = 2")
    assert_allclose(run(path), kalman_means([0] * 3, [[(1, 1, 0.5), (2, 1.5, 1)], [], [(3, 4, 0.2)]]))
    assert settings.load(path.parent / "out" / "experiment.toml") == settings.load(path)
    assert "Dropped 1 of 7" in (path.parent / "out" / "report.html").read_text(encoding="utf-8")
    assert set_up(settings.load(path)).data.sizes["obs"] == 2


def test_a_simulation_takes_inputs_from_a_table(experiment, tmp_path):
    (tmp_path / "rain.csv").write_text("t,rain\n0,100\n0.5,7\n1,200\n2,0\n3,0\n")
    path = experiment("Lake", 'interval = 1.0\ncount = 3\ninputs_from = { path = "rain.csv" }')
    assert_allclose(run(path), [0, 100, 300], atol=10)
    assert tmp_path / "rain.csv" in settings.load(path).files()


@pytest.mark.slow
def test_a_simulation_takes_its_points_from_saved_data(experiment, tmp_path):
    roles = {"position": "x", "value": "v", "error": "sd", "field": "kind"}
    (real := bda.read_points(tmp_path / "points.csv", **roles, interval=1)).to_netcdf(tmp_path / "real.nc")
    path = experiment("Slope", 'interval = 1.0\ncount = 4\ninputs_from = { path = "real.nc" }')
    assert bayesda("check", path).exit_code == 0
    data = set_up(settings.load(path)).data
    assert_array_equal(data["position"], real["position"])
    assert_array_equal(np.isnan(data["y"]), np.isnan(real["y"]))
    run(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('kind = "point"', "Did you mean 'points'"),
        ('kind = "points"\npath = "points.csv"\nvalue = "v"', "data.position is missing"),
        (POINTS + 'columns = "v"', "Unknown setting 'data.columns'"),
        ('path = "lake.csv"\ninputs = ["precipp"]', "Did you mean 'precip'"),
        ('path = "lake.csv"\ncolumns = "level"', "'rain'"),
        ('interval = 1.0\ncount = 3\ninputs = ["rain"]', "Did you mean 'data.inputs_from'"),
        ('interval = 1.0\ncount = 3\ninputs_from = { file = "a" }', "data.inputs_from.file"),
        ('interval = 1.0\ncount = 9\ninputs_from = { path = "lake.csv" }', "no value at time 4"),
    ],
)
def test_bad_settings_name_their_cause(experiment, data, message, tmp_path):
    result = bayesda("run", experiment("Lake", data), "--out", tmp_path / "out")
    assert result.exit_code == 2 and message in result.output, result.output
