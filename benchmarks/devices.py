"""The same work on a GPU and on the processor beside it, at sizes where each wins.

Each device runs in a process of its own. Times are the best of up to three calls after the first, so they
leave out compiling, which is the first call's extra time.
"""

import os
import pickle
import subprocess
import sys
import time


def cases():
    import numpy as np
    from sides.ours import Tracking, Volatility

    import bayesda as bda
    from bayesda import filters

    def filtering(model, times, method, **options):
        data = bda.simulate(model, times, **options)
        return lambda: bda.assimilate(model, data, method, covariance=False)["mean"].to_numpy()

    def ring(size, count, method):
        return filtering(
            bda.models.Lorenz96(size=size, initial_variance=1.0), 0.05 * np.arange(count), method
        )

    yield (
        "Kalman filter, 4 variables, 10,000 steps",
        filtering(Tracking(0.9 * np.eye(4), np.eye(4)), np.arange(10_000), filters.Kalman()),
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
    import jax

    results = {}
    for name, run in cases():
        seconds = []
        while len(seconds) < 4 and sum(seconds[1:]) < 3:
            began = time.perf_counter()
            answer = run()
            seconds.append(time.perf_counter() - began)
        best = min(seconds[1:])
        results[name] = (best, max(seconds[0] - best, 0), answer)
        print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}: {name}: {best:.3g} s", file=sys.stderr)
    return results


def measured_on(platform):
    command, variables = [sys.executable, __file__, "run"], os.environ | {"JAX_PLATFORMS": platform}
    return pickle.loads(subprocess.check_output(command, env=variables))


if sys.argv[1:]:
    sys.stdout.buffer.write(pickle.dumps(measure()))
else:
    gpu, cpu = measured_on("cuda"), measured_on("cpu")
    print("| Work | Ratio | Seconds | Compiling | Difference |\n" + "|---" * 5 + "|")
    for name in gpu:
        seconds, compiling, answers = zip(gpu[name], cpu[name], strict=True)
        cells = [
            name,
            f"{seconds[1] / seconds[0]:.3g}",
            "; ".join(f"{own:.3g}" for own in seconds),
            "; ".join(f"{own:.1f}" for own in compiling),
            f"{abs(answers[0] - answers[1]).max() / abs(answers[1]).max():.0e}",
        ]
        print(f"| {' | '.join(cells)} |")
