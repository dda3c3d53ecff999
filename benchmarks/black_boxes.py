"""The figures of docs/black-boxes.md: the reference with no noise against quadrature, and what calls cost.

The exit status is 1 if any reference is certified and wrong: a mean off by a quarter of a deviation, or a
deviation by a quarter.
"""

import logging
import re
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.integrate
import scipy.special
import scipy.stats

import bayesda as bda

EACH, GAP = 6, 0.3


def well(x, dt):
    return x * np.exp(dt) / np.sqrt(1 + x**2 * np.expm1(2 * dt))


def well_by_scipy(x, dt):
    return scipy.integrate.solve_ivp(lambda t, x: x - x**3, (0, dt), x).y[:, -1]


def drift(x, dt):
    return x + 0.03 * dt


def direct(x, t):
    return x


def late_sign(x, t):
    return jnp.where(t < 3, x**2, x)


class Scalar(bda.Model):
    solver: Callable
    sensor: Callable
    centre: float
    spread: float
    error: float

    def initial(self):
        return numpyro.sample("x", dist.Normal(self.centre, self.spread))

    def step(self, x, t, dt):
        return bda.external(self.solver, x, dt, vectorised=self.solver is not well_by_scipy)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(self.sensor(x, t), self.error))


# The model less its error, the range of that error, the true start if it is not drawn, and the times.
KINDS = {
    "a sharp sensor": ((well, direct, 0.3, 1.0), (1e-3, 0.1), None, 15),
    "two modes": ((drift, lambda x, t: x**2, 0.5, 1.0), (3e-3, 0.5), None, 15),
    "many modes": ((drift, lambda x, t: jnp.sin(4 * x), 0.0, 1.5), (0.01, 0.3), None, 15),
    "a rare mode wins late": ((well, late_sign, 1.0, 0.4), (0.02, 0.3), [-0.5], 15),
    "a chaotic map": ((lambda x, dt: x + 1.9 * np.sin(2 * x), direct, 0.0, 1.0), (0.1, 1.0), None, 8),
}


def worst_error(model, data, reference):
    """Of a scored mean, in deviations, or of a log deviation."""
    x, errors = model.centre + model.spread * np.linspace(-10, 10, 1_000_001), [0.0]
    logs = scipy.stats.norm.logpdf(x, model.centre, model.spread)
    for t, y in zip(data["time"].to_numpy(), data["y"].to_numpy()[:, 0], strict=True):
        x = model.solver(x, GAP) if t else x
        logs = logs - ((y - np.asarray(model.sensor(x, t))) / model.error) ** 2 / 2
        weights = scipy.special.softmax(logs)
        deviation = np.sqrt(weights @ (x - weights @ x) ** 2)
        if t in reference.times:
            mean, variance = (reference.moments[name].sel(time=t).item() for name in ("mean", "variance"))
            errors += [abs(mean - weights @ x) / deviation, abs(np.log(np.sqrt(variance) / deviation))]
    return max(errors)


def calls(reference):
    return int(re.findall(r"ran on ([\d,]+)", reference.certificate.description)[0].replace(",", ""))


def seconds(work):
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def references():
    print("| Kind | Certified | Worst certified error | Median calls |\n|---|--:|--:|--:|")
    worst = 0.0
    for kind, (fields, errors, initial, count) in KINDS.items():
        certified, counts = [], []
        for seed, error in enumerate(np.geomspace(*errors, EACH)):
            model = Scalar(*fields, error)
            data = bda.simulate(model, GAP * np.arange(count), seed, initial=initial)
            counts.append(calls(reference := bda.reference(model, data, seed)))
            certified += [worst_error(model, data, reference)] if reference.certified else []
        worst = max(worst, own := max(certified, default=0.0))
        print(f"| {kind} | {len(certified)} of {EACH} | {own:.2f} | {np.median(counts):,.0f} |", flush=True)
    return worst


def costs():
    model = Scalar(well_by_scipy, direct, 0.3, 0.5, 0.4)
    taken, reference = seconds(lambda: bda.reference(model, bda.simulate(model, GAP * np.arange(10))))
    print(f"solve_ivp, one member at a time, 10 times: {calls(reference):,} calls, {taken:.0f} s")
    for workers in (1, 2):
        step = jax.jit(jax.vmap(lambda x, n=workers: bda.external(well_by_scipy, x, 200.0, workers=n)))
        taken = min(seconds(lambda step=step: step(np.ones((200, 1)) / 2))[0] for _ in range(4))
        print(f"200 long solves, workers={workers}: {taken:.2f} s")


if __name__ == "__main__":
    logging.getLogger("bayesda").setLevel(logging.ERROR)
    worst = references()
    costs()
    sys.exit(int(worst > 0.25))
