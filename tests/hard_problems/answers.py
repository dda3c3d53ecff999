"""The exact answers, from NumPy and SciPy alone. They share only drifts and sensors with the models."""

from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats
import xarray as xr

import bayesda as bda

from .cores import Core, Rotated

LINEAR_VARIABLES = 4


class Problem(NamedTuple):
    """A model and its data, with the exact filtering moments, (time, state), and the exact log evidence."""

    name: str
    model: bda.Model
    data: xr.Dataset
    mean: np.ndarray
    variance: np.ndarray
    log_evidence: float


class Grid(NamedTuple):
    """Equally spaced points, and how much of the tails is kept.

    The trapezoid rule's relative error on a Gaussian is 2 exp(-2 π² (deviation / spacing)²), so a spacing a
    little under the narrowest deviation is enough.

    Attributes:
        obs_reach: Each time keeps only the points within this many deviations of its observation. That
            makes a sharp observation affordable, and is safe only for data drawn from the model.
        step_reach: The longest move in one step, in deviations. 45 has a probability of exp(-1000).
    """

    low: float
    high: float
    spacing: float
    obs_reach: float = np.inf
    step_reach: float = 45.0

    def doubled(self):
        """Half the spacing, and further into every tail, to check convergence."""
        margin = 0.15 * (self.high - self.low)
        reaches = (1.5 * self.obs_reach, 1.5 * self.step_reach)
        return Grid(self.low - margin, self.high + margin, self.spacing / 2, *reaches)


def log_normal(x, mean, deviation):
    return -0.5 * ((x - mean) / deviation) ** 2 - np.log(np.sqrt(2 * np.pi) * deviation)


def banded_kernel(means, targets, deviation, reach):
    """For each target, the sources whose forecast `means` lie near it, and the log densities of the moves."""
    order = np.argsort(means)
    first, last = (np.searchsorted(means[order], targets + side * reach * deviation) for side in (-1, 1))
    width = max((last - first).max(), 1)
    sources = order[np.minimum(first, len(means) - width)[:, None] + np.arange(width)]
    return sources, log_normal(targets[:, None], means[sources], deviation)


def log_sum_rows(terms):
    """Like SciPy's logsumexp, but several times faster. It overwrites `terms`."""
    peak = terms.max(axis=1)
    terms -= peak[:, None]
    # Underflow is slow, and these terms cannot change a sum that is at least one.
    np.maximum(terms, -100, out=terms)
    return peak + np.log(np.exp(terms, out=terms).sum(axis=1))


def grid_filter(core, y, grid):
    """The filtering means and variances, each (time,), and the log evidence.

    It carries the logarithm of each point's mass, so a tail of any depth survives until the data call on it.
    """
    lattice, dt = np.arange(grid.low, grid.high, grid.spacing), core.gap / core.substeps
    seen = core.sensor(np, lattice, core.coefficients)
    x, last, moments, log_evidence = lattice, None, [], 0.0
    for index, value in enumerate(y):
        is_near = abs(value - seen) < grid.obs_reach * core.obs_noise
        if index == 0:
            x = lattice[is_near]
            log_mass = log_normal(x, core.start, core.spread) + np.log(grid.spacing)
        for step in range(core.substeps if index else 0):
            means = x + dt * core.drift(np, x, (index - 1) * core.gap + step * dt, core.coefficients)
            x = lattice[is_near] if step == core.substeps - 1 else lattice
            if last is None or not all(map(np.array_equal, last, (means, x))):
                sources, log_kernel = banded_kernel(means, x, core.noise * np.sqrt(dt), grid.step_reach)
                last = means, x
            log_mass = log_sum_rows(log_mass[sources] + log_kernel) + np.log(grid.spacing)
        log_mass = log_mass + log_normal(value, seen[is_near], core.obs_noise)
        total = scipy.special.logsumexp(log_mass)
        log_mass, log_evidence = log_mass - total, log_evidence + total
        mass = np.exp(log_mass)
        moments.append((mass @ x, mass @ (x - mass @ x) ** 2))
    return *np.transpose(moments), float(log_evidence)


def kalman_filters(y, memory, noise, obs_noise, spread):
    """Scalar filters side by side, for x' = memory x + N(0, noise²) from N(0, spread²).

    Returns the means, the variances and the log evidence so far, each (time, filter).
    """
    mean, variance, log_evidence, rows = np.zeros_like(memory), spread**2 * np.ones_like(memory), 0.0, []
    for value in y:
        total = variance + obs_noise**2
        log_evidence = log_evidence + log_normal(value, mean, np.sqrt(total))
        mean, variance = mean + variance / total * (value - mean), variance * obs_noise**2 / total
        rows.append((mean, variance, log_evidence))
        mean, variance = memory * mean, memory**2 * variance + noise**2
    return np.swapaxes(rows, 0, 1)


class Case(NamedTuple):
    """A core, its observations, and a grid that resolves them."""

    core: Core
    y: np.ndarray
    grid: Grid


def solved(name, case):
    mean, variance, log_evidence = grid_filter(*case)
    data = bda.observations(case.core.gap * np.arange(len(case.y)), case.y)
    return Problem(name, case.core.model(), data, mean[:, None], variance[:, None], log_evidence)


def rotated(plain, rng):
    """The problem joined with independent linear variables, in a state that is a random rotation of all."""
    times, size = plain.data["time"].to_numpy(), LINEAR_VARIABLES
    # Linear variables much wider than the core's posterior would mask its errors in the rotated marginals.
    spread = np.sqrt(np.median(plain.variance)) * log_uniform(rng, 0.7, 3, size)
    memory, obs_noise = rng.uniform(0.5, 0.95, size), spread * log_uniform(rng, 0.5, 2, size)
    noise, path = spread * np.sqrt(1 - memory**2), [rng.normal(0, spread)]
    for _ in times[1:]:
        path.append(rng.normal(memory * path[-1], noise))
    y = rng.normal(path, obs_noise)
    mean, variance, log_evidence = kalman_filters(y, memory, noise, obs_noise, spread)
    rotation, rate = scipy.stats.ortho_group.rvs(size + 1, random_state=rng), -np.log(memory) / times[1]
    return Problem(
        f"{plain.name}, rotated",
        Rotated(plain.model, rotation, rate, spread, obs_noise, max_dt=plain.model.max_dt),
        bda.observations(times, np.hstack([plain.data["y"].to_numpy(), y])),
        np.hstack([plain.mean, mean]) @ rotation.T,
        np.hstack([plain.variance, variance]) @ rotation.T**2,
        plain.log_evidence + float(log_evidence[-1].sum()),
    )


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))
