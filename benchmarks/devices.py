"""The same work on a GPU and on the processor beside it, at sizes where each wins.

Each device runs in a process of its own. Times are of a second call, so they leave out compiling.
"""

import os
import pickle
import subprocess
import sys
import time


def cases():
    import numpy as np
    from sides.ours import Volatility

    import bayesda as bda
    from bayesda import filters

    def filtering(model, times, method, **options):
        data = bda.simulate(model, times, **options)
        return lambda: bda.assimilate(model, data, method, covariance=False)["mean"].to_numpy()

    def ring(size, count, method):
        return filtering(
            bda.models.Lorenz96(size=size, initial_variance=1.0), 0.05 * np.arange(count), method
        )

    yield "ETKF, 40 members, 40 variables, 100 cycles", ring(40, 100, filters.ETKF(40, inflation=1.02))
    yield "EKF, 2,000 variables, 20 cycles", ring(2000, 20, filters.EKF())
    yield (
        "LETKF, 7 members, 40,000 variables, 20 cycles",
        ring(40_000, 20, filters.LETKF(7, localisation=7.28)),
    )
    yield (
        "Bootstrap filter, 10⁶ particles, 100 steps",
        filtering(Volatility(), np.arange(100), filters.Particle(10**6)),
    )
    flow = bda.models.NavierStokes(resolution=64)
    yield (
        "EnKF, 200 members, Navier-Stokes with 3,968 variables, 40 steps",
        filtering(flow, 0.02 * np.arange(11), filters.EnKF(200)),
    )


def measure():
    results = {}
    for name, run in cases():
        run()
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            answer = run()
            seconds.append(time.perf_counter() - began)
        results[name] = (min(seconds), answer)
    return results


if sys.argv[1:]:
    sys.stdout.buffer.write(pickle.dumps(measure()))
else:
    gpu, cpu = (
        pickle.loads(
            subprocess.check_output(
                [sys.executable, __file__, "run"], env=os.environ | {"JAX_PLATFORMS": name}
            )
        )
        for name in ("cuda", "cpu")
    )
    print("| Work | GPU, s | CPU, s | Ratio | Relative difference |\n" + "|---" * 5 + "|")
    for name, (seconds, answer) in gpu.items():
        difference = abs(answer - cpu[name][1]).max() / abs(answer).max()
        other = cpu[name][0]
        print(f"| {name} | {seconds:.3g} | {other:.3g} | {other / seconds:.3g} | {difference:.0e} |")
