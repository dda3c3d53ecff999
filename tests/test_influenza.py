from importlib import resources

import numpy as np
import pytest
from scipy import special, stats

import bayesda as bda
from bayesda.filters import Particle
from bayesda.models import Influenza

PARTICLES = 4000


@pytest.fixture(scope="module")
def data():
    return bda.read(str(resources.files("bayesda.models.experiments") / "influenza.csv"), time="day")


def log_mean(logs):
    """The log of the mean likelihood, and its jackknife error."""
    others = [special.logsumexp(np.delete(logs, place)) for place in range(len(logs))]
    return special.logsumexp(logs) - np.log(len(logs)), np.sqrt(len(logs) - 1) * np.std(others)


def plain_filter(rng, counts):
    s, i, r = np.repeat([[762], [1], [0]], PARTICLES, axis=1)
    total = 0.0
    for count in counts:
        for _ in range(12):
            pairs = (s, 3.565 * i / 763), (i, 1.85), (r, 0.3325)
            a, b, c = (rng.binomial(size, 1 - np.exp(-rate / 12)) for size, rate in pairs)
            s, i, r = s - a, i + a - b, r + b - c
        weights = stats.poisson.pmf(count, 0.901 * r + 1e-6)
        total += np.log(weights.mean())
        s, i, r = rng.choice(np.array([s, i, r]), PARTICLES, p=weights / weights.sum(), axis=1)
    return total


def test_the_likelihood_is_the_published_one(data):
    logs = [float(bda.log_likelihood(Influenza(), data, Particle(PARTICLES), seed)) for seed in range(6)]
    value, error = log_mean(logs)
    # A rare run is far too high, which the quartiles ignore. The published value is itself such an estimate.
    assert stats.iqr(logs) < 4
    assert abs(value + 74.53) < 4 * np.hypot(error, 0.4)


@pytest.mark.slow
def test_the_first_ten_days_match_a_plain_filter(data):
    """The later counts make the estimate noisy. Without them the check is much sharper."""
    early, rng, runs = data.sel(time=slice(0, 10)), np.random.default_rng(0), range(10)
    estimates = [bda.assimilate(Influenza(), early, Particle(PARTICLES), seed=seed) for seed in runs]
    own, own_error = log_mean([float(estimate["log_likelihood"].sum()) for estimate in estimates])
    plain, plain_error = log_mean([plain_filter(rng, early["y"].to_numpy()[1:, 0]) for _ in runs])
    error = np.hypot(own_error, plain_error)
    assert error < 0.1 and abs(own - plain) < 5 * error
