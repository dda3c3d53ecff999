"""Independent linear stochastic stand-ins for a model's variables, which forecast variances alone."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.contract import Model
from ...model.missing_inputs import driving_inputs
from ...model.state.names import variable_groups
from ...model.timeline import Gap
from ...problem.free_run import states_after
from ...problem.problem import Problem
from ...programs.readings import sample
from ...runtime.errors import InputError

Statistics = Literal["climatology", "damping"]
_SAMPLES, _SPIN_UP = 4000, 0.1


class Surrogate(NamedTuple):
    """Each variable's variance relaxes to `variance`, and its anomaly decays at `rate`."""

    rate: Array
    variance: Array

    def forecast(self, variance: Array, dt: Array) -> Array:
        return jnp.exp(-2 * self.rate * dt) * variance - jnp.expm1(-2 * self.rate * dt) * self.variance


class SurrogateSource(eqx.Module):
    """How to obtain a surrogate: from the model's `damping_rates`, or from a free run of `steps` steps."""

    steps: int = eqx.field(static=True)
    groups: tuple[int, ...] = eqx.field(static=True)
    t: np.ndarray
    dt: np.ndarray

    @staticmethod
    def of(problem: Problem, statistics: Statistics, steps: int | None) -> "SurrogateSource":
        if statistics == "damping":
            if steps is not None:
                raise InputError("climatology_steps has no use with the damping statistics. Remove it.")
            rates = problem.model.damping_rates
            if rates is None or np.shape(rates) != (problem.state_size,):
                raise InputError(
                    f"The damping statistics need {problem.name} to declare {problem.state_size} "
                    "`damping_rates`. Use 'climatology', which is fitted from a run."
                )
        elif steps is not None and steps < 100:
            raise InputError(f"climatology_steps must be at least 100 to fit correlation times, got {steps}.")
        if statistics != "damping" and (driven := driving_inputs(problem.model, problem.state_size)):
            raise InputError(
                f"A climatology needs a long run, and the input {driven[0]!r} of {problem.name}.step is "
                "known only over the record. Use an ensemble filter, or give this one a model= with no input."
            )
        times = problem.record.times
        dt = problem.model.max_dt or (np.median(np.diff(times)) if len(times) > 1 else 1.0)
        steps = 0 if statistics == "damping" else steps or 10 * _SAMPLES
        groups = tuple(variable_groups(problem.state_names).tolist())
        return SurrogateSource(steps, groups, np.asarray(times[0]), np.asarray(dt))

    def surrogate(self, key: Array, model: Model) -> Surrogate:
        if not self.steps:
            rates = jnp.asarray(model.damping_rates, float)
            return Surrogate(rates, jnp.zeros_like(rates))
        return fit_surrogate(self.long_run(key, model), self._stride * self.dt, np.array(self.groups))

    @property
    def _stride(self) -> int:
        return -(-self.steps // _SAMPLES)

    def long_run(self, key: Array, model: Model) -> Array:
        """Evenly spaced states after the spin-up."""
        (first_key, key), stride = jax.random.split(key), self._stride
        positions = jnp.arange(-(-self.steps // stride))
        lengths = jnp.full(len(positions), stride * self.dt)
        gaps = Gap(self.t + positions * lengths, lengths, jnp.full(len(positions), stride), True)
        run = states_after(key, model, sample(first_key, model.initial).state, positions, gaps)
        return run[int(_SPIN_UP * len(run)) :]


def fit_surrogate(series: Array, interval: Array | np.ndarray, groups: np.ndarray) -> Surrogate:
    """Match the variance, and the autocorrelation's integral to its first zero. A group shares its values."""
    count = len(series)
    spectrum = abs(jnp.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)) ** 2
    pooled = jnp.zeros((len(spectrum), groups.max() + 1)).at[:, groups].add(spectrum) / np.bincount(groups)
    autocovariance = jnp.fft.irfft(pooled, axis=0)[:count] / count
    variance = autocovariance[0]
    correlation = autocovariance[1:] / jnp.where(variance > 0, variance, 1.0)
    is_before_zero = jnp.cumsum(correlation <= 0, axis=0) == 0
    time = interval * (0.5 + jnp.where(is_before_zero, correlation, 0.0).sum(axis=0))
    return Surrogate(1 / time[groups], variance[groups])
