"""A model whose step is a compiled program, outside/reservoirs.c, which reads one file and writes another."""

import subprocess
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayesda as bda

PROGRAM = Path("reservoirs").resolve()
subprocess.run(
    ["cc", "-O2", "-o", PROGRAM, Path(__file__).parent / "outside" / "reservoirs.c", "-lm"], check=True
)


def drain(levels, dt, inflow):
    # Each call has a folder of its own, since workers run side by side.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "in.txt", np.vstack([[dt, inflow], levels]))
        # If it fails, what it wrote to standard error is passed on, with the time and the members.
        subprocess.run([PROGRAM, "in.txt", "out.txt"], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(folder / "out.txt", ndmin=2)


class Reservoirs(bda.Model):
    """The state is the logarithm of the levels, so that no update can make one negative."""

    state_names = ("log_upper", "log_lower")

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(2), 0.4))

    def step(self, x, t, dt):
        levels = bda.external(drain, jnp.exp(x), dt, self.input("rain", t), vectorised=True, workers=2)
        return numpyro.sample("x", dist.Normal(jnp.log(levels), 0.15 * jnp.sqrt(dt)))

    def observe(self, x, t):
        return numpyro.sample("outflow", dist.Normal(0.4 * jnp.exp(1.5 * x[1]), 0.1))


times = np.arange(24.0)
data = bda.simulate(Reservoirs(), times, inputs={"rain": 0.3 + 1.5 * np.exp(-(((times - 8) / 3) ** 2))})
comparison = bda.compare(Reservoirs(), data, {"ukf": bda.filters.UKF(), "enkf": bda.filters.EnKF(40)})
print(comparison)
comparison.report("program-through-files.html", overwrite=True)
