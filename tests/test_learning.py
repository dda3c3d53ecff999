"""Filters and smoothers that carry unknown parameters beside the state."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from unknown import AR, UNKNOWN_SWITCH, switch_by_enumeration

import bayesda as bda
from bayesda.filters import EAKF, EKF, ETKF, LETKF, UKF, Climatology, FourDVar, Kalman, Particle
from bayesda.filters.learning.own_units import own_moments
from bayesda.model.state.parameters import carrying
from bayesda.models import Lorenz96, OceanFlow

TIMES = np.arange(12.0)
DATA = bda.simulate(AR(mu=0.3), TIMES, 1)
UNSEEN = bda.observations(TIMES, np.where(TIMES > 0, np.nan, 0.0))
LEVEL = AR(mu=dist.Normal(1.0, 2.0))


class InLogs(bda.Model):
    """AR(a=LogNormal(-0.5, 0.4)), augmented by hand."""

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.array([0.0, -0.5]), jnp.array([1.0, 0.4])))

    def step(self, x, t, dt):
        return jnp.array([numpyro.sample("x", dist.Normal(jnp.exp(x[1]) * x[0], 0.5)), x[1]])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[0], 0.5))


def level_in_one_batch():
    """The mean and covariance of the whole path and the level, given all the data."""
    count = len(TIMES)
    powers = np.tril(0.8 ** np.subtract.outer(np.arange(count), np.arange(count)))
    factor = np.block([[powers * np.r_[1, [0.5] * (count - 1)], 2 * powers[:, 1:].sum(axis=1)[:, None]]])
    factor = np.vstack([factor, np.r_[np.zeros(count), 2.0]])
    mean, cov = factor[:, -1] / 2, factor @ factor.T
    gain = cov[:, :-1] @ np.linalg.inv(cov[:-1, :-1] + 0.25 * np.eye(count))
    return mean + gain @ (DATA["y"].values[:, 0] - mean[:-1]), cov - gain @ cov[:-1]


def test_a_level_with_a_normal_prior_is_learnt_exactly():
    (mean, cov), smoothed = level_in_one_batch(), bda.smooth(LEVEL, DATA, Kalman())
    assert smoothed["state"].values.tolist() == ["x0", "mu"] and "warning" not in smoothed.attrs
    assert_allclose(smoothed["mean"].sel(state="x0"), mean[:-1], atol=1e-9)
    assert_allclose(bda.unpack(smoothed["mean"])["mu"], mean[-1])
    assert_allclose(smoothed["covariance"][-1], cov[-2:, -2:])


@pytest.mark.parametrize(("verb", "method"), [(bda.assimilate, EKF()), (bda.smooth, UKF())])
def test_a_positive_parameter_is_carried_as_its_log_and_reported_in_its_own_units(verb, method):
    own, logs = (verb(model, DATA, method) for model in (AR(a=dist.LogNormal(-0.5, 0.4)), InLogs()))
    mean, cov = logs["mean"].values, logs["covariance"].values
    value = np.exp(mean[:, 1] + cov[:, 1, 1] / 2)
    assert_allclose(own["mean"], np.column_stack([mean[:, 0], value]), atol=1e-9)
    assert_allclose(own["variance"][:, 1], value**2 * np.expm1(cov[:, 1, 1]))
    assert_allclose(own["covariance"][:, 0, 1], value * cov[:, 0, 1], atol=1e-12)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_covariance_of_two_transformed_parameters_is_the_lognormal_one(seed):
    rng, model = np.random.default_rng(seed), carrying(AR(q=dist.LogNormal(), r=dist.LogNormal()))
    mean, root = rng.normal(size=3), rng.normal(size=(3, 3)) / 2
    cov = root @ root.T
    found = own_moments(model, (mean[None], cov.diagonal()[None], cov[None, 1:, 1:]), (1, 2))[2][0]
    values = np.exp(mean + cov.diagonal() / 2)[1:]
    assert_allclose(found, np.outer(values, values) * np.expm1(cov[1:, 1:]), rtol=1e-8)


@pytest.mark.slow
def test_a_run_carried_on_and_a_forecast_keep_the_parameters():
    model, method = AR(a=dist.Uniform(0.0, 0.5)), ETKF(20)
    whole, first = (bda.assimilate(model, own, method) for own in (DATA, DATA.head(time=6)))
    rest = bda.assimilate(model, DATA.tail(time=6), method, start=first)
    assert_allclose(rest["mean"], whole["mean"][6:])
    # The data pull it towards 0.8, and its members stay inside all the same.
    values = 0.5 / (1 + np.exp(-whole["last_members"].values[:, 1]))
    later = bda.forecast(model, whole, [12.0, 13.0], method).sel(state="a")
    assert_allclose(later["mean"], values.mean())
    assert_allclose(later["variance"], values.var(ddof=1))
    for other in (AR(a=dist.Uniform(0.0, 1.0)), AR(mu=dist.Uniform(0.0, 0.5)), AR()):
        with pytest.raises(bda.InputError, match="estimate learnt a, and this model has"):
            bda.forecast(other, whole, [12.0], method)


@pytest.mark.slow
def test_particles_learn_a_discrete_parameter_beside_an_integer_state():
    y = np.array([0, 1, 6, 4, 7, 1])
    data, exact = bda.observations(np.arange(6.0), y), switch_by_enumeration(y)[0]
    runs = [bda.assimilate(UNKNOWN_SWITCH, data, Particle(4000), seed)["mean"].values for seed in range(8)]
    error = np.std(runs, axis=0, ddof=1) / np.sqrt(8)
    assert (abs(np.mean(runs, axis=0) - exact.mean) < 6 * error).all() and (error < 0.05 * exact.sd).all()
    with pytest.raises(bda.InputError, match=r"would move gain.*Particle\(\)"):
        bda.assimilate(UNKNOWN_SWITCH, data, ETKF())


class Blend(bda.Model):
    shares: float = (0.5, 0.3, 0.2)

    def initial(self):
        return numpyro.sample("x", dist.Normal())

    def step(self, x, t, dt):
        return x

    def observe(self, x, t):
        return numpyro.sample("y", dist.Categorical(self.shares))


@pytest.mark.slow
def test_a_simplex_has_its_conjugate_posterior():
    data = bda.observations(np.arange(5.0), [0, 0, 2, 0, 1])
    last = bda.assimilate(Blend(shares=dist.Dirichlet(np.ones(3))), data, Particle(20_000)).isel(time=-1)
    assert_allclose(bda.unpack(last["mean"])["shares"], [4 / 8, 2 / 8, 2 / 8], atol=5 * 0.17 / np.sqrt(4000))


@pytest.mark.parametrize("local", [LETKF(10, localisation=0.6), EAKF(10, localisation=0.6)])
@pytest.mark.slow
def test_localisation_lets_every_observation_reach_a_parameter(local):
    model = Lorenz96(size=8, forcing=dist.Normal(8.0, 2.0), initial_variance=0.01, obs_variance=0.01)
    data = bda.simulate(model, [0.0, 0.05])
    assert data["state"].values[-1] == "forcing"
    for site in (0, 4):
        y = np.full((2, 8), np.nan)
        y[1, site] = data["y"].values[1, site]
        own, whole = (
            bda.assimilate(model, data.assign(y=(("time", "obs"), y)), m) for m in (local, ETKF(10))
        )
        assert_allclose(own["mean"][1, -1], whole["mean"][1, -1])
        assert abs(own["mean"][1, 4 - site] - whole["mean"][1, 4 - site]) > 1e-6


@pytest.mark.slow
def test_the_remedies_do_what_they_say():
    walked = bda.assimilate(LEVEL, UNSEEN, Kalman(parameter_walk={"mu": 0.5}))
    assert_allclose(walked["variance"].sel(state="mu"), 4 + 0.25 * TIMES)
    plain, wide, least = (
        bda.assimilate(LEVEL, DATA, ETKF(20, **option))["variance"].values
        for option in ({}, {"parameter_inflation": 1.5}, {"min_parameter_spread": 0.6})
    )
    assert_allclose(wide[0], plain[0] * [1, 2.25])
    assert plain[-1, 1] < 0.1 and least[:, 1].min() == pytest.approx(0.36)


def test_collapsed_particles_get_a_caution_and_the_kernel_of_liu_and_west_parts_them():
    data = bda.simulate(AR(mu=0.3), np.arange(100.0), 1)
    plain, moved = (bda.assimilate(LEVEL, data, Particle(100, parameter_discount=d)) for d in (None, 0.95))
    assert "distinct value(s) of mu" in plain.attrs["warning"] and "warning" not in moved.attrs
    # With no data, the kernel must keep the prior's moments.
    kept = bda.assimilate(LEVEL, UNSEEN, Particle(20_000, parameter_discount=0.8)).isel(time=-1, state=1)
    assert_allclose([kept["mean"], kept["variance"] ** 0.5], [1, 2], atol=5 * 2 * np.sqrt(6 / 20_000))


@pytest.mark.slow
def test_a_noise_level_is_named_in_a_caution_unless_the_filter_has_weights(caplog):
    model = AR(a=dist.Uniform(0, 1), q=dist.HalfNormal(1.0), r=dist.Gamma(2.0, 4.0))
    estimate = bda.assimilate(model, DATA, EKF())
    assert "EKF: It cannot learn q, r." in caplog.text
    # It keeps the priors' own moments.
    unmoved = estimate.isel(time=-1).sel(state=["q", "r"])
    assert_allclose(
        [unmoved["mean"], unmoved["variance"]], [[np.sqrt(2 / np.pi), 0.5], [1 - 2 / np.pi, 1 / 8]]
    )
    assert "warning" not in bda.assimilate(model, DATA, Particle()).attrs


@pytest.mark.slow
def test_a_flow_with_a_very_narrow_prior_is_filtered_as_the_known_one():
    options = {"tracers": 3, "modes": 4, "box_km": (100.0, 100.0), "latitude": 40.0}
    flow, nearly = OceanFlow(**options), OceanFlow(**options, eddy_hours=dist.LogNormal(np.log(48), 1e-7))
    data = bda.simulate(flow, 0.05 * np.arange(6))
    known, unknown = (bda.assimilate(own, data, EKF()) for own in (flow, nearly))
    assert_allclose(unknown["mean"][:, :-1], known["mean"], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (AR(), EKF(parameter_walk=0.1), "parameter_walk has no use, as no field"),
        (LEVEL, ETKF(min_parameter_spread={"nu": 0.1}), "'nu'"),
        (LEVEL, EKF(parameter_walk=-1.0), "not negative"),
        (LEVEL, FourDVar(parameter_walk=0.1), "WeakFourDVar"),
        (LEVEL, Climatology(), "cannot learn mu"),
        (AR(a=dist.Uniform(0, 1)), Kalman(), "also holds the unknown a"),
        (AR(q=dist.ImproperUniform(dist.constraints.positive, (), ())), EKF(), "proper prior"),
    ],
)
def test_what_cannot_be_learnt_or_would_be_ignored_is_refused(model, method, message):
    with pytest.raises(bda.InputError, match=message):
        bda.assimilate(model, DATA, method)


def test_an_experiment_with_a_vector_prior_and_no_fit_can_be_swept(tmp_path):
    (path := tmp_path / "own.toml").write_text(
        """
        model.class = "lorenz96"
        model.size = 4
        model.forcing = { prior = "Normal", loc = [8, 8, 7.5, 8], scale = 1 }
        data = { interval = 0.05, count = 3 }
        methods.ekf.class = "EKF"
        gold_standard.reference = "none"
        """
    )
    result = bda.sweep(path, {"data.count": [3]})
    assert not result["failure"].item() and np.isfinite(result["rmse"]).all()
