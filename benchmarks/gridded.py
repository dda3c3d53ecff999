"""The cost of a structured state, and of a large grid with moving observations.

`parts` times each family of methods on a state of two parts, and on the same model flattened by hand.
`grid` runs the example of moving platforms at full size. Its figures are those of the whole process.
"""

import resource
import runpy
import sys
import tempfile
import time
from pathlib import Path

BEGAN = time.perf_counter()

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import numpyro  # noqa: E402
import numpyro.distributions as dist  # noqa: E402

import bayesda as bda  # noqa: E402
from bayesda import filters  # noqa: E402

SHAPE, SIZE = (4, 5), 20


def advance(u, v, dt):
    return u + dt * (jnp.sin(jnp.roll(v, 1, axis=1)) - u), v + dt * (jnp.roll(u, 1, axis=0) - v)


def normal(name, loc, scale):
    return numpyro.sample(name, dist.Normal(loc, scale))


class Parts(bda.Model):
    def initial(self):
        return {"u": normal("u", jnp.zeros(SHAPE), 1.0), "v": normal("v", jnp.zeros(SHAPE), 1.0)}

    def step(self, x, t, dt):
        u, v = advance(x["u"], x["v"], dt)
        return {"u": normal("u", u, 0.2), "v": normal("v", v, 0.2)}

    def observe(self, x, t):
        return normal("y", x["u"][0], 1.0)

    @property
    def coordinates(self):
        return bda.Coordinates(np.tile(np.indices(SHAPE).reshape(2, -1).T, (2, 1)))


class ByHand(Parts):
    def initial(self):
        return jnp.append(normal("u", jnp.zeros(SIZE), 1.0), normal("v", jnp.zeros(SIZE), 1.0))

    def step(self, x, t, dt):
        u, v = advance(x[:SIZE].reshape(SHAPE), x[SIZE:].reshape(SHAPE), dt)
        return jnp.append(normal("u", u.ravel(), 0.2), normal("v", v.ravel(), 0.2))

    def observe(self, x, t):
        return normal("y", x[: SHAPE[1]], 1.0)


def parts():
    print("| Method | Times | Parts, s | By hand, s | Ratio | Largest difference |\n" + "|---" * 6 + "|")
    for method, count in (
        (filters.EKF(), 5000),
        (filters.UKF(), 2000),
        (filters.ETKF(40), 2000),
        (filters.LETKF(10, localisation=2.0), 2000),
        (filters.Particle(1000), 500),
        (filters.WeakFourDVar(), 20),
    ):
        data, seconds, means = bda.simulate(Parts(), 0.1 * np.arange(count)), [], []
        for model in (Parts(), ByHand()) * 8:
            began = time.perf_counter()
            means.append(bda.assimilate(model, data, method, covariance=False)["mean"].to_numpy())
            seconds.append(time.perf_counter() - began)
        ours, theirs = np.median(np.reshape(seconds[2:], (-1, 2)), axis=0)
        cells = f"{count:,} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f}"
        print(f"| {type(method).__name__} | {cells} | {abs(means[0] - means[1]).max():.1g} |", flush=True)


def grid():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "moving_platforms.py"))
    model, folder = example["Ocean"](size=128), Path(sys.argv[2] if sys.argv[2:] else tempfile.mkdtemp())
    data = example["twin_data"](model, example["schedule"](128, 50, 2000, share=1.0), folder)
    methods = {"LETKF": filters.LETKF(20, localisation=5.0, inflation=1.03)}
    comparison = bda.compare(model, data, methods, gold_standard=bda.GoldStandard(reference="none"))
    comparison.report(folder, overwrite=True)
    peak, scores = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        comparison.scores.loc["LETKF"],
    )
    print(f"{dict(data['y'].sizes)}: {time.perf_counter() - BEGAN:.0f} s and {peak:.2f} GB in all.")
    print(scores[["seconds", "rmse", "spread"]].to_string())


{"parts": parts, "grid": grid}[sys.argv[1]]()
