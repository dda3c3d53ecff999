"""On models drawn from a grammar, whatever claims to be exact agrees with quadrature, or says that it failed.

`python tests/test_grammar.py FIRST LAST [--compare]` tries those seeds, and counts the outcomes.
"""

import collections
import sys

import numpy as np
import pytest
import scipy.stats
from grammar import Sentence

import bayesda as bda
from bayesda import filters

RUNS, PARTICLES = 10, 20_000
# A right method fails one comparison in a million. The grid's own error is in posterior deviations, or nats.
CHANCE, SMOOTH_GRID, ROUGH_GRID = 1e-6, 1e-3, 1e-2


def moments(estimate):
    return np.array([estimate["mean"][:, 0], np.sqrt(estimate["variance"][:, 0])])


def assert_agrees(found, exact, allowed, grid=ROUGH_GRID):
    assert (abs(found - exact) <= allowed + grid * exact[1]).all(), (found - exact) / exact[1]


def kalman(model, data, exact):
    filtered, smoothed = (verb(model, data, filters.Kalman()) for verb in (bda.assimilate, bda.smooth))
    if filtered["diverged"].any():
        return "flagged"
    assert_agrees(moments(filtered), exact.filtered, 0, SMOOTH_GRID)
    assert_agrees(moments(smoothed), exact.smoothed, 0, SMOOTH_GRID)
    assert filtered["log_likelihood"].sum() == pytest.approx(exact.log_likelihood, abs=SMOOTH_GRID)
    return "agrees"


def particles(model, data, exact, kind=filters.Particle):
    runs = [bda.assimilate(model, data, kind(particles=PARTICLES), seed) for seed in range(RUNS)]
    if any(run["diverged"].any() or run["ess"].min() < 100 for run in runs):
        return "flagged"
    width = scipy.stats.t.isf(CHANCE / 2, RUNS - 1) / np.sqrt(RUNS)
    found, totals = np.array([moments(run) for run in runs]), [run["log_likelihood"].sum() for run in runs]
    assert_agrees(found.mean(axis=0), exact.filtered, width * found.std(axis=0, ddof=1))
    assert abs(np.mean(totals) - exact.log_likelihood) <= width * np.std(totals, ddof=1) + ROUGH_GRID
    return "agrees"


def rao_blackwellised(model, data, exact):
    return particles(model, data, exact, filters.RaoBlackwellised)


def gold_standard(model, data, exact):
    """The reference, and the MCMC that checks it."""
    import arviz as az

    comparison = bda.compare(model, data, {"particle": filters.Particle(particles=50)})
    if not comparison.certified:
        return "flagged"
    reference, width = comparison.results["reference"], scipy.stats.norm.isf(CHANCE / 2)
    # The stored ESS has a margin of four.
    error = exact.filtered[1] / np.sqrt(reference["ess"].values / 4) if "ess" in reference else 0
    assert_agrees(moments(reference), exact.filtered, width * error)
    if "posterior" in comparison.results:
        x = comparison.results["posterior"]["x"].values[..., 0]
        errors = np.array([az.mcse(x), az.mcse(x, method="sd")])
        assert_agrees(np.array([x.mean(axis=(0, 1)), x.std(axis=(0, 1))]), exact.smoothed, width * errors)
    return "agrees"


def outcomes(seed, methods):
    rng = np.random.default_rng(seed)
    sentence = Sentence.draw(rng)
    model, data = sentence.model(), sentence.data(rng)
    exact = sentence.exact(data)
    print(seed, sentence, flush=True)
    for method in methods:
        try:
            yield method.__name__, method(model, data, exact)
        except bda.InputError:
            yield method.__name__, "refused"


def is_hidden(seed):
    return Sentence.draw(np.random.default_rng(seed)).place == "vmap"


FILTERS = (kalman, particles, rao_blackwellised)


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_exact_filters_agree_with_quadrature(seed):
    assert (dict(outcomes(seed, FILTERS))["particles"] == "refused") == is_hidden(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_certified_posterior_agrees_with_quadrature(seed):
    own = Sentence.draw(np.random.default_rng(seed))
    is_bent = not {own.bend, own.lens} <= {"none", "switched off", "by time"}
    is_misdeclared = is_bent and bool(own.model().conditioning_sites)
    is_refused = dict(outcomes(seed, [gold_standard]))["gold_standard"] == "refused"
    assert is_refused == (is_hidden(seed) or is_misdeclared)


if __name__ == "__main__":
    import jax

    counts = collections.Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            for found in outcomes(seed, [gold_standard] if "--compare" in sys.argv else FILTERS):
                counts[found] += 1
                print("   ", *found, flush=True)
        except Exception as error:  # noqa: BLE001  A long run reports every fault.
            counts[f"FAULT at seed {seed}:", repr(error)] += 1
            print("    FAULT", repr(error), flush=True)
        jax.clear_caches() if seed % 20 == 0 else None
    print(
        *(f"{count:5d} {method} {outcome}" for (method, outcome), count in sorted(counts.items())), sep="\n"
    )
