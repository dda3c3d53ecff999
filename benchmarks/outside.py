"""Other libraries' filters, unmodified, scored against a stored reference and set beside our own.

`python benchmarks/outside.py [FOLDER]` prints the table of docs/outside-filters.md. The peers run in an
environment of their own, with the glue in sides/outside_glue.py, and only files pass between the two.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from environments import HERE, python_of

import bayesda as bda

RUNS = 16


class NoisyLorenz63(bda.Model):
    """DAPPER's Lorenz-63, with noise of variance 2 in unit time, and x observed with a variance of 2."""

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.array([1.509, -1.531, 25.46]), jnp.sqrt(2)))

    def step(self, x, t, dt):
        def slope(x):
            return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

        k = [slope(x)]
        for share in (0.5, 0.5, 1):
            k.append(slope(x + share * dt * k[-1]))
        return numpyro.sample(
            "x", dist.Normal(x + dt * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6, jnp.sqrt(2 * dt))
        )

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:1], jnp.sqrt(2)))


folder = Path(sys.argv[1] if sys.argv[1:] else tempfile.mkdtemp())
model = NoisyLorenz63()
data = bda.simulate(model, 0.05 * np.arange(101))
# DAPPER has no observation at the first time.
data["y"][0] = np.nan
if not (stored := folder / "reference.nc").exists():
    bda.reference(model, data, times=slice(0.01, None)).save(stored)
np.savez(folder / "data.npz", times=data["time"], y=data["y"], truth=data["truth"])
subprocess.run([python_of("outside"), HERE / "sides" / "outside_glue.py", str(RUNS)], cwd=folder, check=True)

methods = {
    "DAPPER's ETKF": [folder / f"dapper-{seed}.nc" for seed in range(RUNS)],
    "our ETKF": bda.filters.ETKF(20, inflation=1.02),
    "filterpy's EKF": folder / "filterpy.nc",
    "our EKF": bda.filters.EKF(),
}
comparison = bda.compare(model, data, methods, reference=stored, repeats=RUNS)
comparison.report(folder / "report.html", overwrite=True)
names, scores = ["kl", "kl_marginal", "energy_distance", "rmse"], comparison.scores
print(f"| Method | {' | '.join(names)} |\n" + "|---" * (len(names) + 1) + "|")
for method, row in scores.iterrows():
    print(
        f"| {method} | "
        + " | ".join(f"{row[name]:.4f} ± {row[f'{name}_error']:.4f}" for name in names)
        + " |"
    )

print(comparison.certificate)
for theirs, ours in np.reshape(list(methods), (2, 2)):
    apart = abs(scores.loc[theirs, names] - scores.loc[ours, names]).astype(float)
    errors = np.hypot(
        *(scores.loc[own, [f"{name}_error" for name in names]].to_numpy(float) for own in (theirs, ours))
    )
    print(
        f"{theirs} and {ours} differ by at most {apart.max():.1e}, or {max(apart / (errors + 1e-9)):.2f} "
        "errors."
    )

began = time.perf_counter()
command = [Path(sys.executable).with_name("bayesda"), "score", stored, f"dapper={folder / 'dapper-0.nc'}"]
subprocess.run([*command, "--out", folder / "scored", "--overwrite"], check=True, capture_output=True)
print(f"`bayesda score` took {time.perf_counter() - began:.1f} s for one file, with its report.")
