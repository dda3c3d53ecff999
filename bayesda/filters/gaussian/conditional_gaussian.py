"""The conditional Gaussian filter of Liptser and Shiryaev (2001)."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from ...algebra.linalg import apply_factor, solve_lower
from ...model.contract import Model
from ...model.data import Record
from ...model.inputs.history import following
from ...model.observation import observation_site
from ...problem.problem import Problem
from ...runtime.compiling import jit
from ...runtime.errors import InputError
from .kalman import EKF, Kalman


class ConditionalGaussian(EKF):
    """The exact filter for a model with `observe_next` that is linear-Gaussian given the observations.

    It is the Kalman-Bucy filter in discrete time: an update by the next observation, and then a forecast.
    With independent observation noise its cost is linear in the number of components.
    """

    def prepare(self, problem: Problem) -> Self:
        name = type(self).__name__
        problem.require_derivatives(name)
        if not problem.aligned.delay:
            raise InputError(
                f"{name} needs `observe_next`, and {problem.name} has none. Use Kalman() or EKF()."
            )
        if not problem.is_linear:
            raise InputError(
                f"{name} needs a model that is linear-Gaussian given the observations, and {problem.name} "
                "is not. Give it a linear one with model=, or use EKF()."
            )
        return super().prepare(problem)


def exact_filter(problem: Problem) -> tuple[EKF, str]:
    """The filter that is exact if the problem is linear, not yet prepared, and its name in words."""
    if problem.aligned.delay:
        return ConditionalGaussian(), "conditional Gaussian filter"
    return Kalman(), "Kalman filter"


class Idealised(ConditionalGaussian):
    """The conditional Gaussian filter of a smaller `model`, given that model's own observations.

    Those observations are simulated with the same truth, first observation and noise as the data. So this is
    an oracle: it sees more of the simulation than a real filter could. For tracers and a model without waves,
    it is the idealised filter of Chen and Majda (2016).
    """

    is_oracle: ClassVar[bool] = True

    def record(self, problem: Problem, data: xr.Dataset) -> Record:
        if self.model is None or not problem.aligned.delay:
            raise InputError("Idealised needs model=, a smaller form of a model that has `observe_next`.")
        own, record = Problem(self.model, problem.record), problem.record
        if np.isnan(record.y).all():
            return record
        known = data["state"].to_numpy().tolist() if "truth" in data and "state" in data.coords else []
        if np.isnan(record.y).any() or not set(known) >= {*problem.state_names, *own.state_names}:
            raise InputError(
                "Idealised is an oracle: it needs whole data from bayesda.simulate, with the truth of each "
                "of its variables. Use ConditionalGaussian(), which needs the observations alone."
            )
        truths = (data["truth"].sel(state=part.state_names).to_numpy()[:-1] for part in (problem, own))
        inputs = (record.times[:-1], np.diff(record.times), problem.aligned.y[:-1], *truths)
        later = _replay(problem.model, own.given, record.y[0], inputs)
        return record._replace(y=np.concatenate([record.y[:1], later]))


@jit
def _replay(model: Model, own: Model, first: Array, inputs: tuple) -> Array:
    def step(last: Array, inputs: tuple) -> tuple[Array, Array]:
        t, dt, y, truth, own_truth = inputs
        real = observation_site(model, truth, t)
        ideal = observation_site(following(own, last, dt), own_truth, t)
        return (ideal.mean() + apply_factor(ideal.factor(), solve_lower(real.factor(), y - real.mean())),) * 2

    return lax.scan(step, first, jax.tree.map(jnp.asarray, inputs))[1]
