"""Problems that are hard for a particle filter, with exact answers, to test the reference's certificate.

Each has a scalar nonlinear core, which a grid filter solves. A rotated problem joins the core with four
linear variables and rotates all five, so that its state is too large for a grid though its answer is known.
The answers use NumPy and SciPy alone. They share with the models only the formulas of the drifts and sensors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
import scipy.stats
import xarray as xr

import bayesda as bda

COUNT = 200
LENGTH = 60
LINEAR_VARIABLES = 4


class Problem(NamedTuple):
    """A model and its data, with the exact filtering moments, (time, state), and the exact log evidence."""

    name: str
    model: bda.Model
    data: xr.Dataset
    mean: np.ndarray
    variance: np.ndarray
    log_evidence: float


# Drifts and sensors. `xp` is NumPy or jax.numpy, and `c` holds the coefficients.


def well_drift(xp, x, t, c):
    return c[0] * (x - x**3)


def growth_drift(xp, x, t, c):
    return (c[0] - 1) * x + c[1] * x / (1 + x**2) + c[2] * xp.cos(1.2 * (t + 1))


def sine_drift(xp, x, t, c):
    return (c[0] - 1) * x + c[1] * xp.sin(x)


def direct_sensor(xp, x, c):
    return x


def square_sensor(xp, x, c):
    return x**2 / 20


def bent_sensor(xp, x, c):
    return x + c[2] * xp.sin(x)


class Core(NamedTuple):
    """Euler steps of dx = drift dt + noise dW from N(start, spread²), and y = sensor + N(0, obs_noise²).

    The observations are `gap` apart, and each gap is crossed in `substeps` steps.
    """

    drift: Callable
    sensor: Callable
    coefficients: tuple[float, ...]
    start: float
    spread: float
    noise: float
    obs_noise: float
    gap: float = 1.0
    substeps: int = 1

    def model(self):
        numbers = (np.array(self.coefficients), self.start, self.spread, self.noise, self.obs_noise)
        return Plain(self.drift, self.sensor, *numbers, max_dt=self.gap / self.substeps)

    def simulate(self, rng, count):
        """A path and its observations, each (time,)."""
        dt, path = self.gap / self.substeps, [rng.normal(self.start, self.spread)]
        for t in dt * np.arange((count - 1) * self.substeps):
            mean = path[-1] + dt * self.drift(np, path[-1], t, self.coefficients)
            path.append(rng.normal(mean, self.noise * np.sqrt(dt)))
        x = np.array(path[:: self.substeps])
        return x, rng.normal(self.sensor(np, x, self.coefficients), self.obs_noise)


class Plain(bda.Model):
    """A `Core` as a model. Only the two functions are static, so the problems of a kind compile once."""

    drift: Callable
    sensor: Callable
    coefficients: jax.Array
    start: float
    spread: float
    noise: float
    obs_noise: float

    def forecast(self, x, t, dt):
        return x + dt * self.drift(jnp, x, t, self.coefficients)

    def initial(self):
        return numpyro.sample("x", dist.Normal(self.start * jnp.ones(1), self.spread))

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(self.forecast(x, t, dt), self.noise * jnp.sqrt(dt)))

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(self.sensor(jnp, x, self.coefficients), self.obs_noise))


class Rotated(bda.Model):
    """The state is `rotation` @ (core, linear variables), and each of the five has its own observation.

    The linear variables are stationary AR(1) processes, of deviation `spread`, that decay at `rate`.
    """

    core: Plain
    rotation: jax.Array
    rate: jax.Array
    spread: jax.Array
    obs_noise: jax.Array

    def _drawn(self, mean, scale):
        # The noise is rotated too, so that none of its coordinates belongs to the core.
        noise = numpyro.sample("noise", dist.Normal().expand(mean.shape).to_event(1))
        return self.rotation @ (mean + scale * (noise @ self.rotation))

    def initial(self):
        mean = jnp.append(self.core.start, jnp.zeros_like(self.spread))
        return self._drawn(mean, jnp.append(self.core.spread, self.spread))

    def step(self, x, t, dt):
        parts, memory = x @ self.rotation, jnp.exp(-self.rate * dt)
        mean = jnp.append(self.core.forecast(parts[0], t, dt), memory * parts[1:])
        scale = jnp.append(self.core.noise * jnp.sqrt(dt), self.spread * jnp.sqrt(1 - memory**2))
        return self._drawn(mean, scale)

    def observe(self, x, t):
        parts = x @ self.rotation
        mean = jnp.append(self.core.sensor(jnp, parts[0], self.core.coefficients), parts[1:])
        return numpyro.sample("y", dist.Normal(mean, jnp.append(self.core.obs_noise, self.obs_noise)))


class UnknownMemory(bda.Model):
    """An AR(1) process observed with noise. The state is its value and its coefficient, which is static."""

    memory: float = 0.5
    memory_spread: float = 0.3
    noise: float = 0.5
    obs_noise: float = 0.5

    def initial(self):
        value = numpyro.sample("x", dist.Normal())
        return jnp.stack([value, numpyro.sample("memory", dist.Normal(self.memory, self.memory_spread))])

    def step(self, x, t, dt):
        return jnp.stack([numpyro.sample("x", dist.Normal(x[1] * x[0], self.noise)), x[1]])

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(x[:1], self.obs_noise))


# The exact answers.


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


# The five kinds. Each has a function of its parameters, and one that draws them.


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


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


# Judging a reference.


class Errors(NamedTuple):
    """A reference's errors: of the mean in exact deviations, and of the log deviation.

    `mean_z` and `log_deviation_z` are the same errors in units of the reference's Monte Carlo error.
    """

    mean: float | np.ndarray
    log_deviation: float | np.ndarray
    mean_z: float | np.ndarray
    log_deviation_z: float | np.ndarray


def signed_errors(problem, reference):
    """`Errors` as arrays over the scored (time, variable). Without replicates, any error has infinite z."""
    times, names, pooled = reference.times.to_numpy(), reference.variables, reference.moments
    rows = problem.data.get_index("time").get_indexer(times)
    at = np.ix_(rows, pooled.get_index("state").get_indexer(names))
    mean, variance = (pooled[part].sel(time=times, state=names).to_numpy() for part in ("mean", "variance"))
    mean_error = variance_error = 0.0
    if "replicates" in reference.results.children:
        each = reference.results["replicates"].to_dataset().sel(time=times, variable=names)
        means, variances = (
            each[part].transpose("replicate", ...).to_numpy() for part in ("mean", "variance")
        )
        # The pooled variance is the average of the replicates' second moments about the pooled mean.
        mean_error, variance_error = scipy.stats.sem(means), scipy.stats.sem(variances + (means - mean) ** 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        offset, log_ratio = mean - problem.mean[at], 0.5 * np.log(variance / problem.variance[at])
        scaled = offset / mean_error, log_ratio / (0.5 * variance_error / variance)
    return Errors(offset / np.sqrt(problem.variance[at]), log_ratio, *scaled)


def has_posterior(reference):
    return "reference" in reference.results.children


def errors(problem, reference):
    """The largest of each of the `Errors` over the scored times and variables. NaN with no posterior."""
    if not has_posterior(reference):
        return Errors(*[np.nan] * 4)
    return Errors(*(float(abs(error).max()) for error in signed_errors(problem, reference)))


def is_wrong(problem, reference):
    """Whether a scored moment, or the evidence, is off by an amount that matters and that is not chance.

    A mean must be off by 0.25 deviations or a deviation by 25%, and that by 5 Monte Carlo errors. A scored
    moment that is NaN is wrong. A finite log evidence must be off by 5 of its errors plus 0.1.
    """
    if not has_posterior(reference):
        return False
    error = signed_errors(problem, reference)
    is_mean_right = (abs(error.mean) <= 0.25) | (abs(error.mean_z) <= 5)
    is_deviation_right = (abs(np.expm1(error.log_deviation)) <= 0.25) | (abs(error.log_deviation_z) <= 5)
    offset = abs(reference.log_evidence - problem.log_evidence)
    is_evidence_wrong = np.isfinite(offset) and offset > 5 * np.nan_to_num(reference.log_evidence_error) + 0.1
    return bool(is_evidence_wrong or not (is_mean_right & is_deviation_right).all())
