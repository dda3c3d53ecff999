"""How often the ranking tells two runs of one filter apart, and how often it finds the larger ensemble.

`python benchmarks/ties.py` prints the table of docs/scores.md. Every run of the 100 trials has its own seed.
"""

import itertools

import numpy as np
from sides.ours import Tracking

import bayesda as bda

TRIALS = 100
F, Q = np.kron([[0.99, 0.1], [0, 0.95]], np.eye(2)), np.kron([[0.02, 0.01], [0.01, 0.1]], np.eye(2))
CASES = {
    "Linear tracking, 4 variables, 100 times": (Tracking(F, Q), np.arange(100.0)),
    "The same, 20 times": (Tracking(F, Q), np.arange(20.0)),
}

print("| Problem | Runs of each | 10 members against 10 | 10 against 100 |\n" + "|---" * 4 + "|")
seeds = itertools.count()
for name, (model, times) in CASES.items():
    reference = bda.reference(model, data := bda.simulate(model, times))
    for runs in (1, 8):
        alike = unlike = 0
        for _ in range(TRIALS):
            first, second, large = (
                [bda.assimilate(model, data, bda.filters.EnKF(size), next(seeds)) for _ in range(runs)]
                for size in (10, 10, 100)
            )
            alike += bda.score(reference, {"first": first, "second": second}).ranking["resolved"].iloc[1]
            unlike += bda.score(reference, {"first": first, "large": large}).ranking["resolved"]["first"]
        print(f"| {name} | {runs} | {alike} | {unlike} |", flush=True)
