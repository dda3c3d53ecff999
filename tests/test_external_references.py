"""The reference for a black box, against quadrature and the Kalman filter."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.integrate
import scipy.stats
from scipy.special import logsumexp

import bayesda as bda
from bayesda import filters

pytestmark = pytest.mark.slow
TIMES = 0.3 * np.arange(8)


def by_scipy(x, dt):
    """dx/dt = x - x³, for each of any number of members."""
    slope = lambda t, x: x - x**3  # noqa: E731
    return (
        scipy.integrate.solve_ivp(slope, (0, dt), x.ravel(), rtol=1e-7, atol=1e-9).y[:, -1].reshape(x.shape)
    )


def exactly(x, dt):
    return x * np.exp(dt) / np.sqrt(1 + x**2 * np.expm1(2 * dt))


def direct(x, t):
    return x


def blind_at_first(x, t):
    """The sign shows only at the last two times."""
    return jnp.where(t < 1.7, x**2, x)


class Wells(bda.Model):
    solver: Callable = by_scipy
    sensor: Callable = direct
    centre: float = 0.3
    error: float = 0.4

    def initial(self):
        return numpyro.sample("x", dist.Normal(self.centre, 0.5))

    def step(self, x, t, dt):
        return bda.external(self.solver, x, dt, vectorised=True)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(self.sensor(x, t), self.error))


class NoisyWells(Wells):
    noise: float = 0.2

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(super().step(x, t, dt), self.noise))


class Exact(NamedTuple):
    """Means and variances, (2, time)."""

    filtered: np.ndarray
    smoothed: np.ndarray
    log_evidence: float


def quadrature(model, data):
    """With no noise the points move with the flow. With noise they stay, and a matrix moves the weight."""
    is_noisy = isinstance(model, NoisyWells)
    x, spacing = np.linspace(-4, 4, 1601 if is_noisy else 400_001, retstep=True)
    moves = scipy.stats.norm.pdf(x, exactly(x, 0.3)[:, None], model.noise) * spacing if is_noisy else None
    logs, points, terms, forward = scipy.stats.norm.logpdf(x, model.centre, 0.5) + np.log(spacing), [], [], []
    for t, y in zip(TIMES, data["y"].to_numpy()[:, 0], strict=True):
        if t and is_noisy:
            logs = np.log(np.exp(logs - logs.max()) @ moves + 1e-300) + logs.max()
        points.append(x := exactly(x, 0.3) if t and not is_noisy else x)
        terms.append(scipy.stats.norm.logpdf(y, model.sensor(x, t), model.error))
        forward.append(logs := logs + terms[-1])
    backward = [np.zeros_like(x)]
    for term in terms[:0:-1]:
        later = backward[0] + term
        backward.insert(0, np.log(moves @ np.exp(later - later.max()) + 1e-300) if is_noisy else later)

    def moments(logs):
        weights = scipy.special.softmax(logs, axis=1)
        mean = (weights * points).sum(axis=1)
        return np.stack([mean, (weights * (points - mean[:, None]) ** 2).sum(axis=1)])

    return Exact(moments(forward), moments(np.add(forward, backward)), logsumexp(logs))


def assert_matches(reference, exact, log_evidence):
    """Within the runs' own errors, which must be small. Student's law allows for there being only eight."""
    assert reference.certified, reference.certificate
    runs = reference.results["replicates"].to_dataset().transpose("replicate", "time", "variable", ...)
    means, mean = runs["mean"].to_numpy(), reference.moments["mean"].to_numpy()
    each = np.stack([means, runs["variance"].to_numpy() + (means - mean) ** 2], axis=1)
    exact, errors = np.reshape(exact, each.shape[1:]), scipy.stats.sem(each)
    assert np.all(errors < 0.1 * np.stack([np.sqrt(exact[1]), exact[1]])), "too few effective particles"
    limit = scipy.stats.t.isf(1e-3 / (2 * exact.size), len(each) - 1)
    assert np.all(abs(each.mean(axis=0) - exact) < limit * errors)
    assert abs(reference.log_evidence - log_evidence) < limit * reference.log_evidence_error < 1.5


PROBLEMS = {
    "scipy": (Wells(), None),
    "scipy with noise": (NoisyWells(), None),
    # The truth starts where the prior has 0.1% of its weight, and only the last data favour it.
    "two modes": (Wells(exactly, blind_at_first, 1.0, 0.2), [-0.6]),
    "two modes with noise": (NoisyWells(exactly, blind_at_first, 1.0, 0.3, noise=0.1), [-0.6]),
    "sharp": (Wells(exactly, error=1e-3), None),
    "sharp with noise": (NoisyWells(exactly, error=0.02), None),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_variable_is_certified_and_agrees_with_quadrature(name):
    model, initial = PROBLEMS[name]
    exact = quadrature(model, data := bda.simulate(model, TIMES, initial=initial))
    assert_matches(bda.reference(model, data), exact.filtered, exact.log_evidence)


@pytest.mark.parametrize("model", [Wells(), NoisyWells()], ids=["no noise", "noise"])
def test_the_smoothing_posterior_agrees_with_quadrature(model):
    exact = quadrature(model, data := bda.simulate(model, TIMES))
    assert_matches(bda.reference(model, data, smoothing=True), exact.smoothed, exact.log_evidence)
    tree = bda.posterior(model, data)
    means = tree["posterior"]["x"].mean("draw").to_numpy()[..., 0]
    limit = scipy.stats.t.isf(1e-3 / (2 * len(TIMES)), len(means) - 1) * scipy.stats.sem(means)
    assert tree.attrs["certified"]
    assert np.all(abs(means.mean(axis=0) - exact.smoothed[0]) < limit)
    assert np.all(limit < 0.5 * np.sqrt(exact.smoothed[1]))


def test_several_variables_agree_with_the_kalman_filter():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]

    class InJax(bda.Model):
        def initial(self):
            return numpyro.sample("x", dist.Normal(jnp.zeros(4), 1.0))

        def step(self, x, t, dt):
            return turn @ x

        def observe(self, x, t):
            return numpyro.sample("y", dist.Normal(x[:1], 0.1))

    class Opaque(InJax):
        def step(self, x, t, dt):
            return bda.external(np.matmul, x, turn.T, vectorised=True)

    exact = bda.assimilate(InJax(), data := bda.simulate(InJax(), TIMES), filters.Kalman())
    moments = [exact["mean"], exact["variance"]]
    assert_matches(bda.reference(Opaque(), data), moments, float(exact["log_likelihood"].sum()))


def failed_checks(reference):
    return {check.name: check for check in reference.certificate.checks if not check.passed}


def test_a_mode_that_both_populations_lose_is_not_certified():
    # The first observation costs the negative well 200 nats, and the later ones the positive well far more.
    model = Wells(exactly, lambda x, t: jnp.where((t > 0) & (t < 1.7), x**2, x), 0.0, 0.05)
    data = bda.observations(TIMES, [1, 1, 1, 1, 1, 1, -1, -1.0])
    assert quadrature(model, data).filtered[0, -1] < -0.9
    assert not bda.reference(model, data, gold_standard=bda.GoldStandard(max_particles=250)).certified


def fragile(x, dt):
    if (x > 1.4).any():
        raise OverflowError("out of the table")
    return exactly(x, dt)


def test_failures_void_the_certificate_and_a_comparison_goes_on(tmp_path, caplog):
    data, methods = bda.observations(TIMES, np.ones(8)), {"pf": filters.Particle(2000), "ukf": filters.UKF()}
    with caplog.at_level(logging.ERROR):
        comparison = bda.compare(NoisyWells(fragile, noise=0.1), data, methods, repeats=1)
    assert "OverflowError" in failed_checks(comparison)["Failures"].remedy
    assert np.isfinite(comparison.scores["kl"]["ukf"])
    assert "out of the table" in comparison.estimates["pf"].attrs["hint"]
    assert "pf diverged at time 0.3. The black box `fragile` failed" in str(comparison)


def test_a_black_box_with_noise_of_its_own_is_not_certified():
    rng = np.random.default_rng(0)
    model, data = (
        Wells(lambda x, dt: x + 1e-3 * rng.normal(size=x.shape)),
        bda.observations(TIMES[:2], [0.0, 0.1]),
    )
    assert "Repeatable" in failed_checks(bda.reference(model, data))


def test_check_gives_the_cost_and_the_methods_that_apply():
    review = bda.check(Wells(), bda.simulate(Wells(), TIMES), {"ekf": filters.EKF()})
    found = {finding.topic: finding for finding in review.findings}
    assert [topic for topic, finding in found.items() if finding.outcome != "ok"] == ["method ekf"]
    assert found["methods"].text.endswith("UKF, EnKF, ETKF, EAKF, IEnKS, Particle.")
    assert "runs of the model over the record. Expect about" in found["gold standard"].text
