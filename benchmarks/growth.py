"""How time and memory grow with the size, the steps, the members and the particles.

Each size runs in a process of its own. The time is that of a second call. The memory is the process's peak,
which includes the libraries, the compiler and the simulation of the data.
"""

import resource
import subprocess
import sys
import time

SIZES = {
    "Kalman filter, 4 variables: steps": (10**5, 10**6),
    "EnKF on Lorenz-96, 200 cycles: members": (400, 4000),
    "Bootstrap filter, 200 steps: particles": (10**5, 10**6),
    "LETKF on Lorenz-96, 7 members, 50 cycles: variables": (400, 4000, 40_000),
    "Fourier-domain filter, 50 cycles: observed points": (400, 4000, 40_000),
}


def measure(case, size):
    import numpy as np
    from sides.ours import Tracking, Volatility

    import bayesda as bda
    from bayesda import filters, models

    model, count, method = (
        lambda: (Tracking(0.9 * np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(4)), size, filters.Kalman()),
        lambda: (models.Lorenz96(), 200, filters.EnKF(size)),
        lambda: (Volatility(), 200, filters.Particle(size)),
        lambda: (models.Lorenz96(size=size, initial_variance=1.0), 50, filters.LETKF(7, localisation=7.28)),
        lambda: (models.Advection(size=3 * size, observed=size), 50, filters.FourierKalman()),
    )[case]()
    data = bda.simulate(model, 0.05 * np.arange(count))
    bda.assimilate(model, data, method)
    began = time.perf_counter()
    assert not bda.assimilate(model, data, method)["diverged"].any()
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{size:,}: {seconds:.3g} s, {peak * 1024 / 1e6:,.0f} MB")


if sys.argv[1:]:
    measure(*map(int, sys.argv[1:]))
else:
    print("| Work | Smallest | Ten times that | A hundred times |\n" + "|---" * 4 + "|", flush=True)
    for case, (name, sizes) in enumerate(SIZES.items()):
        cells = (
            subprocess.check_output([sys.executable, __file__, str(case), str(size)], text=True)
            for size in sizes
        )
        print(f"| {name} | {' | '.join(cell.strip() for cell in cells)} |", flush=True)
