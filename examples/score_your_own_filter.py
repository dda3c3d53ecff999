"""Score a filter that is a program of its own, outside/enkf.py, on a noisy Van der Pol oscillator."""

import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayesda as bda


class VanDerPol(bda.Model):
    state_names = ("position", "velocity")

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.array([2.0, 0.0]), 0.5))

    def step(self, x, t, dt):
        kick = numpyro.sample("kick", dist.Normal(0, 0.6 * jnp.sqrt(dt)))
        velocity = x[1] + dt * ((1 - x[0] ** 2) * x[1] - x[0]) + kick
        return jnp.array([x[0] + dt * velocity, velocity])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:1], 0.5))


# The costly part, which is done once.
data = bda.simulate(VanDerPol(), 0.1 * np.arange(80))
bda.reference(VanDerPol(), data).save("reference.nc", overwrite=True)
data["y"].to_pandas().to_csv("observations.csv")

# Several runs of a random filter show its scatter.
files = {f"enkf-{size}": [f"enkf-{size}-{seed}.nc" for seed in range(4)] for size in (10, 100)}
for size, names in zip((10, 100), files.values(), strict=True):
    for seed, name in enumerate(names):
        program = Path(__file__).parent / "outside" / "enkf.py"
        subprocess.run([sys.executable, program, "observations.csv", name, str(size), str(seed)], check=True)

# No model is needed from here on. `bayesda score reference.nc NAME=FILE ...` does the same.
comparison = bda.score(bda.load("reference.nc"), files)
print(comparison)
comparison.report("own-filter.html", overwrite=True)
