"""How the time of `read_points` grows with the number of rows.

`python benchmarks/points.py` prints the table of docs/data.md. Each time is the least CPU time of three runs.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesda as bda

SIZES, ROWS_A_TIME = (100_000, 1_000_000), 2000


def table(rows: int) -> pd.DataFrame:
    """Hourly observations of two fields at random places, in random order."""
    random = np.random.default_rng(0)
    hours = random.integers(rows // ROWS_A_TIME, size=rows).astype("m8[h]")
    numbers = {name: random.uniform(0.1, 9, rows).round(5) for name in ("lon", "lat", "value", "sd")}
    return pd.DataFrame(
        {"time": np.datetime64("2024-01-01") + hours, **numbers, "kind": random.choice(["T", "S"], rows)}
    )


def seconds(path: Path) -> float:
    start = time.process_time()
    bda.read_points(path, position=["lon", "lat"], value="value", error="sd", field="kind")
    return time.process_time() - start


WRITERS = {
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "netCDF": lambda frame, path: frame.to_xarray().to_netcdf(path, encoding={"kind": {"dtype": "S1"}}),
}

print(f"| File | {SIZES[0]:,} rows | {SIZES[1]:,} rows | Ratio |\n" + "|---" * 4 + "|")
with tempfile.TemporaryDirectory() as folder:
    for name, write in WRITERS.items():
        costs = []
        for size in SIZES:
            write(table(size), path := Path(folder) / f"{name}-{size}")
            costs.append(min(seconds(path) for _ in range(3)))
        print(f"| {name} | {costs[0]:.2f} s | {costs[1]:.1f} s | {costs[1] / costs[0]:.1f} |")
