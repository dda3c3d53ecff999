"""Combinations of features that could give a finite wrong answer. Each is right, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from systems import Linear, Walk

import bayesda as bda
from bayesda import filters

DATA = bda.observations([0, 1, 2], [1, 2, 3], names=["level"])
DAYS = pd.date_range("2024-01-01", periods=6)


class Pushed(Walk):
    push: bda.TimeSeries | None = None

    def drift(self, x, t):
        return 0 * x + self.push(t)


@pytest.mark.parametrize("method", [filters.OptimalInterpolation(), filters.ThreeDVar(climatology_steps=200)])
def test_statistics_that_are_taken_once_cannot_be_fitted_through(method):
    with pytest.raises(ValueError, match="cannot follow"):
        bda.fit(Walk(q=dist.LogNormal()), DATA, method)
    with pytest.raises(ValueError, match="cannot follow"):
        jax.grad(lambda q: bda.log_likelihood(Walk(q=q), DATA, method))(1.0)


def test_options_with_no_effect_are_refused():
    with pytest.raises(ValueError, match="differ in r"):
        bda.compare(Walk(), DATA, {"ekf": filters.EKF()}, priors=Walk(q=dist.LogNormal(), r=3.0))
    with pytest.raises(ValueError, match="smoothing_lag"):
        bda.log_likelihood(Walk(), DATA, filters.ETKF(smoothing_lag=2))
    with pytest.raises(ValueError, match="must map"):
        bda.check(Walk(), DATA, [filters.EKF()])


def test_a_dated_input_keeps_to_the_clock_of_the_run():
    early, late = (bda.observations(days, [1, 2, 3]) for days in (DAYS[:3], DAYS[3:]))
    right, wrong = (Pushed(push=bda.TimeSeries(DAYS, np.arange(6), clock=own)) for own in (early, late))
    start = bda.assimilate(right, early, filters.EKF())
    whole = bda.assimilate(right, bda.observations(DAYS, [1, 2, 3] * 2), filters.EKF())
    assert_allclose(bda.assimilate(right, late, filters.EKF(), start=start)["mean"], whole["mean"][3:])
    for model, options in ((wrong, {"start": start}), (right, {})):
        with pytest.raises(ValueError, match="days since 2024-01-0"):
            bda.assimilate(model, late, filters.EKF(), **options)


def test_a_time_axis_brings_its_unit():
    hourly = bda.simulate(Walk(), DAYS, time_unit="hour")
    assert_allclose(bda.simulate(Walk(), hourly["time"])["truth"], hourly["truth"])


def test_a_whole_model_with_an_input_can_be_differentiated():
    def total(model):
        return bda.log_likelihood(model, DATA, filters.Kalman())

    low, middle, high = (Pushed(push=bda.TimeSeries([0, 2], [v, 0.0])) for v in (0.0, 1.0, 2.0))
    assert_allclose(jax.grad(total)(middle).push.values[0], (total(high) - total(low)) / 2)


def test_later_results_keep_the_names_of_the_observations():
    start = bda.smooth(Walk(), DATA, method := filters.ETKF(5, smoothing_lag=2))
    assert list(bda.forecast(Walk(), start, [3.0], method)["y_mean"]["obs"]) == ["level"]
    model = Linear(*[np.eye(2)] * 5)
    start = bda.assimilate(model, bda.observations([0], [[5, -5]], names=["a", "b"]), filters.EKF())
    with pytest.raises(ValueError, match="same order"):
        bda.assimilate(model, bda.observations([1], [[-5, 5]], names=["b", "a"]), filters.EKF(), start=start)


def test_innovations_include_adaptive_inflation():
    data, method = bda.simulate(Walk(q=20.0), np.arange(30.0)), filters.ETKF(10, adaptive_inflation=0.5)
    found = bda.metrics.innovations(Walk(), data, method).squeeze("obs")
    implied = scipy.stats.norm.logpdf(found["innovation"], scale=np.sqrt(found["y_variance"]))
    assert_allclose(found["log_likelihood"], implied)


def test_a_new_forecast_does_not_inherit_the_old_smoother():
    class Still(filters.EKF):
        def forecast(self, key, model, state, gap):
            return state

    with pytest.raises(ValueError, match="Still has no smoother"):
        bda.smooth(Walk(), DATA, Still())


def test_a_users_filter_may_draw_from_the_model_inside_a_users_program():
    class Drawn(filters.GaussianFilter):
        def forecast(self, key, model, state, gap):
            mean = numpyro.handlers.seed(model.step, key)(state.mean, gap.t, gap.dt)
            return filters.Gaussian(mean, state.cov + jnp.eye(1))

    def program():
        numpyro.factor("y", bda.log_likelihood(Walk(q=0.0), DATA, Drawn()))

    exact = bda.log_likelihood(Walk(), DATA, filters.Kalman())
    assert_allclose(numpyro.infer.util.log_density(program, (), {}, {})[0], exact)


class Pair(bda.Model):
    state_names = ("bod", "do")

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(2)))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(x))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x))


class NamedPair(Pair):
    obs_names = ("BOD5", "Oxygen")


@pytest.mark.parametrize(
    ("model", "names", "is_swapped"),
    [
        (Pair(), ["DO", "BOD5"], True),
        (Pair(), ["BOD5", "DO"], False),
        (Pair(), None, False),
        (NamedPair(), ["oxygen", "bod5"], True),
        (NamedPair(), ["bod5", "other"], False),
    ],
)
def test_columns_that_are_out_of_the_models_order_are_noticed(model, names, is_swapped, caplog):
    estimate = bda.assimilate(model, bda.observations([0], [[2, 4]], names=names), filters.EKF())
    assert_allclose(estimate["mean"], [[1, 2]])
    assert ("is component 0 of the data" in caplog.text) == is_swapped


def test_surplus_columns_are_listed():
    data = bda.observations([0], [[417, 2, 4]], names=["station", "bod", "do"])
    with pytest.raises(bda.InputError, match="Choose among station, bod, do with columns="):
        bda.assimilate(Pair(), data, filters.EKF())


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_a_black_box_with_noise_of_its_own_is_noticed(noise, caplog):
    random = np.random.default_rng(0)

    class Boxed(Pair):
        def step(self, x, t, dt):
            return bda.external(lambda x: x + noise * random.normal(size=2), x)

    bda.assimilate(Boxed(), bda.observations([0, 1], np.ones((2, 2))), filters.UKF())
    assert ("two results for the same arguments" in caplog.text) == (noise > 0)


@pytest.mark.parametrize(
    ("spacing", "unit", "advised"),
    [("ME", None, "month"), ("YS", None, "year"), ("W", None, None), ("MS", "day", None)],
)
def test_a_monthly_record_with_no_unit_is_noticed(spacing, unit, advised, caplog):
    series = pd.Series([1.0, 2, 3], pd.date_range("2023-01-01", periods=3, freq=spacing))
    notes = bda.read(series, time_unit=unit).attrs.get("notes")
    assert (f"time_unit='{advised}'" in notes and notes in caplog.text) if advised else notes is None


def test_a_failing_program_is_placed_by_its_line():
    class Logged(Pair):
        def step(self, x, t, dt):
            return np.log(x)

    line = Logged.step.__code__.co_firstlineno + 1
    with pytest.raises(bda.InputError, match=f"in `step` at line {line}, with Tracer.*jax.numpy"):
        bda.simulate(Logged(), [0, 1])


def test_a_posterior_takes_no_filter():
    with pytest.raises(bda.InputError, match="takes no filter"):
        bda.posterior(Walk(), bda.observations([0], [1]), filters.Kalman())
