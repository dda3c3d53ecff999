"""How often 90% forecast intervals hold the later observation, from the posterior and from a fit.

`python benchmarks/forecast_coverage.py [RECORDS]` prints the table of docs/posteriors.md. Each record has its
own drift, from the prior, and its own seed. No record is set aside, whether or not it is certified.
"""

import sys
import time

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayesda as bda

DRIFT_SD, STEP_SD, NOISE_SD = 0.5, 0.3, 0.5
PAST, LATER = np.arange(5.0), 4.0 + np.array([1, 4, 12])


class Trend(bda.Model):
    drift: float = 0.0

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(1)))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(x + self.drift * dt, STEP_SD * jnp.sqrt(dt)))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x, NOISE_SD))


MODEL = Trend(drift=dist.Normal(0, DRIFT_SD))


def covered(seed):
    """For each later time, whether the posterior's interval and the plug-in's hold it; and the verdict."""
    truth = Trend(drift=np.random.default_rng(seed).normal(0, DRIFT_SD))
    record, kalman = bda.simulate(truth, np.append(PAST, LATER), seed), bda.filters.Kalman()
    data, actual = record.head(time=len(PAST)), record["y"].to_numpy()[len(PAST) :, 0]
    tree = bda.posterior(MODEL, data, seed)
    low, high = (
        bda.forecast(MODEL, tree, LATER, seed=seed)["y"].quantile([0.05, 0.95], ("chain", "draw")).values
    )
    fitted = bda.fit(MODEL, data, kalman)
    plug_in = bda.forecast(fitted, bda.assimilate(fitted, data, kalman), LATER, kalman).isel(obs=0)
    is_near = abs(actual - plug_in["y_mean"].to_numpy()) < 1.6449 * np.sqrt(plug_in["y_variance"].to_numpy())
    return (low[:, 0] < actual) & (actual < high[:, 0]), is_near, tree.attrs["certified"]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    whole, plug_in, certified = map(np.array, zip(*map(covered, range(count)), strict=True))
    print("| Lead | From the posterior | From the fit |\n" + "|---" * 3 + "|")
    for lead, *shares in zip(LATER - PAST[-1], whole.mean(axis=0), plug_in.mean(axis=0), strict=True):
        cells = (f"{100 * own:.1f}% ± {100 * np.sqrt(own * (1 - own) / count):.1f}" for own in shares)
        print(f"| {lead:g} | {' | '.join(cells)} |")
    print(f"{count} records, {certified.sum()} certified, {time.process_time():.0f} s of CPU")
