"""Time and memory against size: the LETKF on Lorenz-96, and the Fourier-domain filter on advection.

Each size runs in a process of its own. Memory is its peak, less the peak after the imports.
"""

import resource
import subprocess
import sys
import time

CYCLES = 50


def measure(name, size):
    import numpy as np

    import bayesda as bda

    model, method = {
        "letkf": lambda: (
            bda.models.Lorenz96(size=size, initial_variance=1.0),
            bda.filters.LETKF(members=7, localisation=7.28, inflation=1.04),
        ),
        "fourier": lambda: (bda.models.Advection(size=3 * size, observed=size), bda.filters.FourierKalman()),
    }[name]()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    data = bda.simulate(model, 0.05 * np.arange(CYCLES))
    bda.assimilate(model, data, method)
    start = time.perf_counter()
    bda.assimilate(model, data, method)
    seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    cycle = seconds / CYCLES
    print(f"{name:8} {size:8,} {1e3 * cycle:12.1f} {1e6 * cycle / size:12.1f} {memory / 1024:6.0f}")


if len(sys.argv) > 1:
    measure(sys.argv[1], int(sys.argv[2]))
else:
    print("filter   observed   ms a cycle  µs for each     MB", flush=True)
    for name in ("letkf", "fourier"):
        for size in (400, 4000, 40000):
            subprocess.run([sys.executable, __file__, name, str(size)], check=True)
