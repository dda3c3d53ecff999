"""The influenza model: its likelihood at the published values, and the time to a certified posterior.

`python benchmarks/parameters.py [SEED]` prints the figures of docs/parameters.md and docs/built-in-models.md.
Run it in a new process for each seed, so that the time includes compiling.
"""

import sys
import time
from importlib import resources

import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp

import bayesda as bda
from bayesda.mcmc.particles.likelihood import Failures, Likelihood
from bayesda.mcmc.particles.pilot import PAIRS, steadied
from bayesda.model.data import Record
from bayesda.models import Influenza
from bayesda.problem.problem import Problem

PARTICLES, RUNS = 1024, 1000
PRIORS = {"beta": dist.Uniform(1.0, 5.0), "mu_i": dist.Uniform(0.5, 3.0), "rho": dist.Uniform(0.5, 1.0)}


def posterior(data, seed):
    began = time.perf_counter()
    tree = bda.posterior(Influenza(**PRIORS), data, seed)
    print(f"{time.perf_counter() - began:.0f} s. {tree.attrs['verdict']}")
    for name in PRIORS:
        print(f"{name}: {tree['posterior'][name].mean():.3f} ± {tree['posterior'][name].std():.3f}")


def likelihood(data, seed):
    """With the lookahead, which the public filters do not have."""
    rng, count = np.random.default_rng(seed), data.sizes["time"]
    plain = Likelihood.of(Problem.with_unknowns(Influenza(), Record.of(data)), count, PARTICLES, None)
    guided = steadied(rng, plain, np.zeros((PAIRS, 0)), count, Failures())[0]
    for name, own in (("bootstrap", plain), ("lookahead", guided)):
        totals = own.at(rng, np.zeros((RUNS, 0)), Failures()).totals[:, -1]
        mean = logsumexp(totals) - np.log(RUNS)
        error = np.exp(totals - mean).std(ddof=1) / np.sqrt(RUNS)
        print(f"{name}: {mean:.2f} ± {error:.2f}; a run has the deviation {totals.std():.2f}")


if __name__ == "__main__":
    counts = bda.read(str(resources.files("bayesda.models.experiments") / "influenza.csv"))
    for measure in (posterior, likelihood):
        measure(counts, int(sys.argv[1]) if sys.argv[1:] else 0)
