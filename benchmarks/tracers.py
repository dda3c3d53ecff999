"""The conditional Gaussian filter's cost against the number of tracers, beside a textbook filter in NumPy."""

import time

import numpy as np
import scipy.linalg

import bayesda as bda

DT, STEPS, TEXTBOOK_STEPS = 0.01, 5000, 20
K = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])


def textbook(model, positions):
    """The last mean, with the gain from the innovation covariance, whose cost is cubic in the tracers."""
    waves, decay = np.array(model.eigenvectors()[1])[:, :2], np.exp(-0.05 * DT)
    turns = [[[np.cos(w), -np.sin(w)], [np.sin(w), np.cos(w)]] for w in DT * np.array(model.frequencies)]
    F, climate = decay * scipy.linalg.block_diag(np.eye(2), *turns), np.diag([0.3] * 2 + [0.05] * 10)
    mean, cov = np.zeros(12), climate
    for now, move in zip(positions, np.diff(positions, axis=0), strict=False):
        X = now.reshape(-1, 2)
        balanced = np.sqrt(2) * np.sin(X)[:, None, :] * [[0, 1], [-1, 0]]
        gravity = np.ascontiguousarray((2 * np.exp(1j * X @ K.T)[:, None, :] * waves.T).conj()).view(float)
        H = DT * np.concatenate([balanced, gravity], axis=-1).reshape(-1, 12)
        gain = scipy.linalg.solve(H @ cov @ H.T + 0.04 * DT * np.eye(len(H)), H @ cov, assume_a="pos").T
        mean, cov = F @ (mean + gain @ (move - H @ mean)), F @ (cov - gain @ H @ cov) @ F.T
        cov += (1 - decay**2) * climate
    return mean


def best_of_three(function, *arguments):
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


print("tracers   µs a step   textbook   difference")
for tracers in (10, 100, 1000):
    model = bda.models.ShallowWater(tracers=tracers)
    data = bda.simulate(model, DT * np.arange(STEPS + 1))
    estimate, ours = best_of_three(bda.assimilate, model, data, bda.filters.ConditionalGaussian())
    mean, theirs = best_of_three(textbook, model, data["y"].to_numpy()[: TEXTBOOK_STEPS + 1])
    difference = abs(estimate["mean"][TEXTBOOK_STEPS].to_numpy() - mean).max()
    print(f"{tracers:7} {1e6 * ours / STEPS:11.0f} {1e6 * theirs / TEXTBOOK_STEPS:10.0f} {difference:12.1e}")
