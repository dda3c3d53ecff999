import json
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import bayesda as bda
from bayesda import filters
from bayesda.experiments import building, catalogue, setting_up, settings
from bayesda.models import SPEKF

CASES = json.loads((Path(__file__).parent / "data" / "spekf-moments.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_exact_moments(case):
    model = SPEKF(**case["params"] | {"b_hat": complex(*case["params"]["b_hat"])})
    mean, cov = model.moments(case["mean0"], case["cov0"], case["t0"], case["dt"])
    sd = np.sqrt(np.diag(case["cov"]))
    assert_allclose((mean - np.array(case["mean"])) / sd, 0, atol=1e-9)
    assert_allclose((cov - np.array(case["cov"])) / np.outer(sd, sd), 0, atol=1e-9)


def test_a_gap_too_long_for_the_quadrature_is_refused():
    with pytest.raises(ValueError, match="quadrature_nodes = 36"):
        bda.assimilate(SPEKF.regime(1), bda.observations([0, 10], np.zeros((2, 2))), filters.ExactMoments())


@pytest.mark.slow
def test_the_program_has_the_exact_moments():
    model, size = SPEKF.regime(2, b_hat=0.2 - 0.1j, max_dt=0.02), 100_000
    data = bda.observations([1, 1.5], np.full((2, 2), np.nan))
    members = bda.assimilate(model, data, filters.Particle(size))["last_members"].values
    exact = bda.assimilate(model, data, filters.ExactMoments()).isel(time=1)
    anomalies = members - exact["mean"].values
    products = anomalies[:, :, None] * anomalies[:, None, :] - exact["covariance"].values
    for errors in (anomalies, products):
        assert np.all(abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / np.sqrt(size))


@pytest.mark.parametrize("sigma_gamma", [0.3, 0.6])
def test_the_mean_grows_at_the_rate_of_the_stability_criterion(sigma_gamma):
    model = SPEKF(sigma_gamma=sigma_gamma, f_amp=0, sigma_b=0, quadrature_nodes=80)
    sizes = [
        np.hypot(*model.moments([1, 0, 0, 0, 0.55], np.zeros((5, 5)), 0.0, dt)[0][:2]) for dt in (40.0, 50.0)
    ]
    assert_allclose(np.log(sizes[1] / sizes[0]) / 10, model.mean_growth_rate, atol=1e-8)


@pytest.mark.parametrize("name", ["gcf", "dmf", "sdmf", "tekf", "tekf-no-affine"])
def test_closures_follow_the_papers_equations(name):
    experiment = settings.load(catalogue.locate("spekf-2"))
    model = building.build_model(experiment.model)
    data = bda.observations([0, 0.5, 1], [[2, 1], [0.5, 3], [np.nan, np.nan]])
    estimate = bda.assimilate(model, data, building.build_methods(experiment, model)[name])
    m0, P0 = estimate["mean"][1].values, estimate["covariance"][1].values

    def rates(t, packed):
        m, P = packed[:5], packed[5:].reshape(5, 5)
        u1, u2, _, _, gamma = m if name in ("gcf", "dmf") else m0
        A = np.array(
            [
                [-gamma, -1.78, 1, 0, -u1],
                [1.78, -gamma, 0, 1, -u2],
                [0, 0, -0.4, -1, 0],
                [0, 0, 1, -0.4, 0],
                [0, 0, 0, 0, -0.5],
            ]
        )
        u, b = complex(*m[:2]), complex(*m[2:4])
        du = (-m[4] + 1.78j) * u - (complex(*P[:2, 4]) if name == "gcf" else 0)
        if name.startswith("tekf"):
            du = (-m0[4] + 1.78j) * u - complex(*m0[:2]) * (m[4] - (m0[4] if name == "tekf" else 0))
        du, db = du + b + np.exp(0.15j * t), (-0.4 + 1j) * b
        dP = A @ P + P @ A.T + np.diag([0.005, 0.005, 0.08, 0.08, 0.25])
        return [du.real, du.imag, db.real, db.imag, -0.5 * (m[4] - 0.55), *dP.ravel()]

    exact = scipy.integrate.solve_ivp(rates, (0.5, 1), [*m0, *P0.ravel()], rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose(estimate["mean"][2], exact[:5], atol=1e-6)
    assert_allclose(estimate["covariance"][2].values.ravel(), exact[5:], atol=1e-6)


def test_with_fixed_damping_only_the_no_affine_form_misses_the_kalman_filter():
    model = SPEKF(sigma_gamma=0)
    data = bda.simulate(model, 0.5 * np.arange(3))
    exact = bda.assimilate(model, data, filters.ExactMoments())["mean"]
    assert_allclose(bda.assimilate(model, data, filters.TEKF())["mean"], exact, atol=1e-6)
    assert abs(bda.assimilate(model, data, filters.TEKF(affine=False))["mean"] - exact).max() > 0.05


@pytest.mark.parametrize("regime", [1, 2, 3])
@pytest.mark.slow
def test_collapsed_chains_and_the_particles_agree(regime):
    experiment = settings.load(catalogue.locate(f"spekf-{regime}"))
    assert building.build_model(experiment.model) == SPEKF.regime(
        regime, obs_variance=experiment.model["obs_variance"]
    )
    # Every regime gets ten steps between observations, so that all share one compilation.
    model = SPEKF.regime(regime, obs_variance=experiment.model["obs_variance"], max_dt=0.1)
    data = bda.simulate(model, np.arange(8.0))
    comparison = bda.compare(model, data, {"spekf": filters.ExactMoments()})
    assert comparison.certified
    draws, reference = (
        comparison.group("posterior")["x"].isel(time=-1),
        comparison.group("reference").isel(time=-1),
    )
    sd = np.sqrt(reference["variance"])
    assert (abs(draws.mean(("chain", "draw")) - reference["mean"]) < 0.15 * sd).all()
    assert_allclose(draws.std(("chain", "draw")), sd, rtol=0.15)


def test_mjo_log_scores(mjo_file):
    experiment = settings.load(catalogue.locate("mjo"), {"data.path": mjo_file})
    model, data, methods = setting_up.set_up(experiment)[:3]
    assert data.sizes["time"] == 1826
    for name, score in (("spekf", 2.77), ("ou", 1.38)):
        assert bda.assimilate(model, data, methods[name])["log_likelihood"].mean() == pytest.approx(
            score, abs=0.02
        )
