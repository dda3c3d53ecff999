"""Inputs that travel with the data, against a Kalman filter written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayesda as bda
from bayesda.filters import EKF, Climatology, Kalman
from bayesda.model.series import Series

NAN = np.nan
TIMES, Y = np.array([10.0, 11, 13, 14, 16]), np.array([0.5, NAN, 2.0, 1.0, 3.0])
RAIN, SD = np.array([1.0, 0, 2, 0.5, 1]), np.array([0.3, NAN, 1.0, 0.1, 0.5])
DATA = bda.observations(TIMES, Y, inputs={"rain": RAIN, "sd": SD})


class Lake(bda.Model):
    gain: float = 1.0

    def initial(self):
        return numpyro.sample("level", dist.Normal(0.0, 1.0))

    def step(self, x, t, dt):
        return numpyro.sample("level", dist.Normal(x + self.gain * dt * self.rain(t), jnp.sqrt(dt)))

    def rain(self, t):
        return self.input("rain", t)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, self.input("sd", t)))


def by_hand(gain=1.0):
    mean, variance, rows = 0.0, 1.0, []
    for dt, rain, y, sd in zip(np.diff(TIMES, prepend=TIMES[0]), np.roll(RAIN, 1), Y, SD, strict=True):
        mean, variance, term = mean + gain * dt * rain, variance + dt, 0.0
        if not np.isnan(y):
            total = variance + sd**2
            term = -((y - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2
            mean, variance = mean + variance / total * (y - mean), variance * sd**2 / total
        rows.append([mean, variance, term])
    return np.transpose(rows)


def test_a_value_drives_the_gap_that_it_begins():
    estimate = bda.assimilate(Lake(max_dt=0.3), DATA, Kalman())
    assert_allclose(
        [estimate["mean"][:, 0], estimate["variance"][:, 0], estimate["log_likelihood"]], by_hand()
    )


def test_a_stored_estimate_carries_on_and_forecasts_with_its_last_inputs(tmp_path):
    bda.assimilate(Lake(), DATA.isel(time=slice(3)), Kalman()).to_netcdf(tmp_path / "first.nc")
    first = xr.load_dataset(tmp_path / "first.nc")
    rest = bda.assimilate(Lake(), DATA.isel(time=slice(3, None)), Kalman(), start=first)
    assert_allclose(rest["mean"][:, 0], by_hand()[0, 3:])
    later = bda.forecast(Lake(), first, [14.0, 16.0], Kalman(), inputs=DATA)
    assert_allclose(later["mean"][:, 0], by_hand()[0, 2] + np.array([2, 3]))
    assert_allclose(later["y_variance"][:, 0], by_hand()[1, 2] + np.array([1, 3]) + SD[3:] ** 2)
    with pytest.raises(bda.InputError, match="input 'rain', which the estimate holds only up to"):
        bda.forecast(Lake(), first, [14.0], Kalman())


@pytest.mark.slow
def test_parameters_are_learnt_with_inputs():
    slope = jax.grad(lambda gain: bda.log_likelihood(Lake(gain=gain), DATA, Kalman()))(1.0)
    assert_allclose(slope, (by_hand(1.001)[2].sum() - by_hand(0.999)[2].sum()) / 0.002, rtol=1e-6)
    gains = np.linspace(-4, 4, 801)
    weights = np.exp([by_hand(gain)[2].sum() - gain**2 / 2 for gain in gains])
    exact, model = gains @ weights / weights.sum(), Lake(gain=dist.Normal(0, 1))
    assert_allclose(bda.fit(model, DATA, Kalman()).gain, exact, atol=1e-4)
    import arviz as az

    tree = bda.posterior(model, DATA)
    draws = tree["posterior"]["gain"].to_numpy()
    assert tree.attrs["certified"] and abs(draws.mean() - exact) < 4 * az.mcse(draws) < 0.1
    assert_array_equal(tree["posterior_predictive"]["y"].isnull().any(("chain", "draw", "obs")), np.isnan(SD))


@pytest.mark.slow
def test_a_stored_reference_holds_its_inputs_and_refuses_others(tmp_path):
    stored = bda.load(bda.reference(Lake(), DATA).save(tmp_path))
    assert_allclose(stored.moments["mean"][:, 0], by_hand()[0])
    assert bda.compare(Lake(), stored.data, {"ekf": EKF()}, reference=stored).scores.loc["ekf", "kl"] < 1e-12
    with pytest.raises(bda.InputError, match="the input 'rain' differs"):
        bda.compare(Lake(), DATA.assign(rain=2 * DATA["rain"]), {"ekf": EKF()}, reference=stored)
    assert bda.check(Lake(), DATA.fillna({"sd": 1.0}), {"ekf": EKF()}).passed


def test_a_simulation_keeps_its_inputs_and_matches_a_dated_series_by_its_dates():
    days = pd.date_range("2024-01-01", periods=4)
    rain = pd.Series([8e6, 4e6, 2e6, 1e6, 9e6], days.append(days[:1] - pd.Timedelta("1D")))[::-1]
    data = bda.simulate(Lake(), days, inputs={"rain": rain, "sd": np.ones(4)})
    assert data["rain"].values.tolist() == [8e6, 4e6, 2e6, 1e6]
    assert_allclose(data["truth"][1:, 0], [8e6, 12e6, 14e6], atol=20)
    with pytest.raises(bda.InputError, match="no value at time 2024-01-03"):
        bda.simulate(Lake(), days, inputs={"rain": rain.drop(days[2])})


@given(st.floats(-1, 20))
def test_a_series_is_held_or_joined_by_lines(t):
    series = Series(jnp.asarray(TIMES), jnp.asarray(RAIN))
    assert_allclose(series.at(t, hold=False), np.interp(t, TIMES, RAIN), atol=1e-9)
    assert series.at(t) == RAIN[max((t + 1e-11 >= TIMES).sum() - 1, 0)]


class Lagged(Lake):
    def rain(self, t):
        return self.input("rain", t - 1)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (Lake(), DATA.rename(rain="rains"), "Unknown input 'rain'. Did you mean 'rains'"),
        (Lake(), DATA[["y"]], "Lake reads an input that is missing"),
        (Lake(), DATA.assign(rain=DATA["rain"].where(TIMES != 11)), "'rain' is missing in row 1, at time 11"),
        (Lake(), DATA.assign(sd=DATA["sd"].where(TIMES != 14)), "'sd' is missing in row 3, at time 14"),
        (Lagged(), DATA, "An input has no value before the first time"),
    ],
)
def test_a_missing_input_is_an_error(model, data, message):
    with pytest.raises(bda.InputError, match=message):
        bda.assimilate(model, data, EKF())


def test_a_wrapped_model_reads_the_inputs_too():
    estimate = bda.assimilate(bda.AddedNoise(model=Lake(), noise=1e-9), DATA, EKF())
    assert_allclose(estimate["mean"][:, 0], by_hand()[0])


def test_a_climate_cannot_be_run_past_the_inputs():
    with pytest.raises(bda.InputError, match="input 'rain' .* only over the record"):
        bda.assimilate(Lake(), DATA, Climatology())


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"rain": RAIN[1:]}, "each of the 5 times"),
        ({"y": RAIN}, "cannot be called 'y'"),
        ({"rain": RAIN * np.array([1, 1, np.inf, 1, 1])}, "infinite in row 2"),
        ({"rain": np.append(RAIN[1:], -9999)}, "code for missing data"),
        ([RAIN], "must map names to series"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises(bda.InputError, match=message):
        bda.observations(TIMES, Y, inputs=inputs)


def test_a_field_called_input_still_wins():
    class Released(Lake):
        input: float = 0.0

        def rain(self, t):
            return self.input

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x, 1.0))

    estimate = bda.assimilate(Released(input=2.0), bda.observations([0, 3], [NAN, NAN]), EKF())
    assert estimate["mean"][-1, 0] == 6
