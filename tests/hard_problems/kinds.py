"""Five kinds of problem, each with a function of its parameters and one that draws them."""

import numpy as np
import scipy.special
import scipy.stats

import bayesda as bda

from .answers import Case, Grid, Problem, kalman_filters, log_normal, log_uniform, rotated, solved
from .cores import (
    Core,
    UnknownMemory,
    bent_sensor,
    direct_sensor,
    growth_drift,
    sine_drift,
    square_sensor,
    well_drift,
)

COUNT = 200
LENGTH = 60


def well_case(rng, levels, depth, noise, obs_noise):
    """The data cross between the wells, which the model does with a probability near exp(-depth/2 noise²)."""
    core = Core(well_drift, direct_sensor, (depth,), 1.0, 0.2, noise, obs_noise, gap=0.5, substeps=5)
    y = levels + obs_noise * rng.normal(size=len(levels))
    return Case(core, y, Grid(-2.6, 2.6, noise * np.sqrt(0.1) / 2))


def wells(rng):
    there = rng.integers(10, 26)
    back, index = there + rng.integers(20, 51), np.arange(LENGTH)
    levels = np.where((there <= index) & (index < back), -1.0, 1.0)
    return well_case(rng, levels, rng.uniform(0.8, 1.2), rng.uniform(0.12, 0.2), rng.uniform(0.5, 1.0))


def growth_case(rng, count, coefficients, noise, obs_noise):
    """Kitagawa's growth model. The sensor is blind to the sign, and only the forcing tells the two apart."""
    core = Core(growth_drift, square_sensor, coefficients, 0.0, np.sqrt(5), noise, obs_noise)
    x, y = core.simulate(rng, count)
    edge = abs(x).max() + 15
    # The map is steepest at zero, and the sensor at the largest state.
    narrowest = min(noise / (coefficients[0] + coefficients[1]), 10 * obs_noise / abs(x).max())
    return Case(core, y, Grid(-edge, edge, narrowest / 1.3, obs_reach=9.0))


def two_modes(rng):
    coefficients = rng.uniform(0.4, 0.6), rng.uniform(15, 25), log_uniform(rng, 0.3, 8)
    return growth_case(rng, LENGTH, coefficients, rng.uniform(1, 3.2), log_uniform(rng, 0.1, 1))


def outlier_case(rng, count, sizes, coefficients=(0.7, 0.5), noise=0.5, obs_noise=0.5):
    """`sizes` maps positions to outliers, in deviations of the observation given the state before it."""
    core = Core(sine_drift, direct_sensor, coefficients, 0.0, 1.0, noise, obs_noise)
    _, y = core.simulate(rng, count)
    y[list(sizes)] += np.hypot(noise, obs_noise) * np.array(list(sizes.values()))
    edge = abs(y).max() + 10
    return Case(core, y, Grid(-edge, edge, min(noise, obs_noise) / 4))


def outliers(rng):
    positions = rng.choice(np.arange(5, LENGTH), rng.integers(1, 4), replace=False)
    sizes = {position: rng.choice([-1, 1]) * rng.uniform(10, 30) for position in positions}
    coefficients, noise = (rng.uniform(0.5, 0.9), rng.uniform(0.3, 0.9)), rng.uniform(0.3, 0.8)
    return outlier_case(rng, LENGTH, sizes, coefficients, noise, noise * log_uniform(rng, 0.5, 2))


def sharp_case(rng, count, sensor, coefficients, noise, ratio):
    """The observation noise is `ratio` times the deviation of the path."""
    core = Core(sine_drift, sensor, coefficients, 0.0, 1.0, noise, 0.0)
    x, exact = core.simulate(rng, count)
    core = core._replace(obs_noise=ratio * x.std())
    grid = Grid(x.min() - 1, x.max() + 1, core.obs_noise / 2.5, obs_reach=12.0)
    return Case(core, rng.normal(exact, core.obs_noise), grid)


def sharp_observations(rng):
    coefficients = rng.uniform(0.5, 0.9), rng.uniform(0.3, 0.9), rng.uniform(0.2, 0.7)
    noise, ratio = rng.uniform(0.5, 1), log_uniform(rng, 1e-4, 3e-3)
    return sharp_case(rng, LENGTH, bent_sensor, coefficients, noise, ratio)


def shift_case(rng, count, position, shift, pull, ratio, obs_noise):
    """The data shift by `shift` times their noise, and the process noise is only `ratio` times it."""
    core = Core(sine_drift, direct_sensor, (1.0, -pull), 0.0, obs_noise, ratio * obs_noise, obs_noise)
    _, y = core.simulate(rng, count)
    y[position:] += shift * obs_noise
    return Case(core, y, Grid(y.min() - 7 * obs_noise, y.max() + 7 * obs_noise, core.noise / 1.2))


def shifts_of_level(rng):
    position, shift = rng.integers(20, 41), rng.choice([-1, 1]) * rng.uniform(3, 8)
    pull, ratio = log_uniform(rng, 0.003, 0.03), log_uniform(rng, 0.005, 0.05)
    return shift_case(rng, LENGTH, position, shift, pull, ratio, rng.uniform(0.3, 1))


CASES = {
    "wells": wells,
    "two modes": two_modes,
    "outliers": outliers,
    "sharp observations": sharp_observations,
    "shifts of level": shifts_of_level,
}
KINDS = tuple(CASES)


def kind_of(n):
    return KINDS[n % len(KINDS)]


def is_rotated(n):
    return n // len(KINDS) % 2 == 1


def problem(n):
    """Problem n, for n in range(COUNT). The kinds take turns, and every second round is rotated."""
    rng = np.random.default_rng(n)
    plain = solved(f"{n}: {kind_of(n)}", CASES[kind_of(n)](rng))
    return rotated(plain, rng) if is_rotated(n) else plain


# Problems on which replicated bootstrap filters were starved, or certified and wrong.


def static_parameter(points=2001):
    """Given its coefficient the model is linear, so the answer is a mixture of Kalman filters."""
    rng, model = np.random.default_rng(0), UnknownMemory()
    noise, obs_noise, path = float(model.noise), float(model.obs_noise), [rng.normal()]
    for _ in range(299):
        path.append(rng.normal(0.8 * path[-1], noise))
    y = rng.normal(path, obs_noise)
    standard, spacing = np.linspace(-10, 10, points, retstep=True)
    memory = float(model.memory) + float(model.memory_spread) * standard
    means, variances, log_mass = kalman_filters(y, memory, noise, obs_noise, 1.0)
    log_mass = log_mass + log_normal(standard, 0, 1) + np.log(spacing)
    mass = scipy.special.softmax(log_mass, axis=1)[..., None]
    means, variances = np.dstack(np.broadcast_arrays(means, memory)), np.dstack([variances, 0 * variances])
    mean = (mass * means).sum(axis=1)
    variance = (mass * (variances + (means - mean[:, None]) ** 2)).sum(axis=1)
    data, log_evidence = bda.observations(np.arange(300.0), y), float(scipy.special.logsumexp(log_mass[-1]))
    return Problem("static parameter", model, data, mean, variance, log_evidence)


NAMED_CASES = {
    "double well": lambda rng: well_case(rng, np.repeat([1.0, -1.0], [60, 40]), 1.0, 0.15, 1.0),
    "growth model": lambda rng: growth_case(rng, 100, (0.5, 25.0, 8.0), np.sqrt(10), 1.0),
    "sharp observation": lambda rng: sharp_case(rng, 100, direct_sensor, (0.7, 0.5), 0.5, 1e-3),
    "outlier of 20": lambda rng: outlier_case(rng, 100, {50: 20}),
    "outlier of 30 in 1000": lambda rng: outlier_case(rng, 1000, {500: 30}),
    "shift of level": lambda rng: shift_case(rng, 100, 50, 5.0, 0.01, 0.01, 1.0),
}
NAMED = {
    name: lambda name=name: solved(name, NAMED_CASES[name](np.random.default_rng(0))) for name in NAMED_CASES
} | {"static parameter": static_parameter}
