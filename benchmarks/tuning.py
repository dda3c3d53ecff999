"""`tune` beside a fine grid, for an LETKF's inflation and localisation on the task lorenz96-noisy.

The search sees only the tuning record. The grid is run on the scored record, which the search never sees.
"""

import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"
began = time.perf_counter()

import numpy as np  # noqa: E402

import bayesda as bda  # noqa: E402

model, data, reference = bda.benchmark("lorenz96-noisy", tuning=True)
ranges = {"inflation": (1.0, 1.4), "localisation": (1.0, 15.0)}
tuned = bda.tune(model, data, bda.filters.LETKF(12), ranges, reference=reference)
print(f"{tuned}\nIt took {time.perf_counter() - began:.0f} s, with importing and compiling.")

model, data, reference = bda.benchmark("lorenz96-noisy")
grid = {"inflation": np.arange(100, 116) / 100, "localisation": np.arange(4, 17) / 2}
best = bda.tune(model, data, bda.filters.LETKF(12), grid, reference=reference, repeats=8)
print(f"The best of the grid's {len(best.trials)} points is {best.settings}.")
# New seeds, as the grid's best point was picked on the others.
methods = {"tuned": tuned.method, "grid": best.method}
print(bda.compare(model, data, methods, seed=1, reference=reference).ranking)
