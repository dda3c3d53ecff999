"""The Kalman filter and its extension by linearisation, with the Rauch-Tung-Striebel smoother."""

from typing import Self

from jax import Array

from ..core.errors import InputError
from ..core.fields import Positive
from ..core.gaussian import Affine, Gaussian, reverse
from ..core.model import Model
from ..core.problem import Problem
from ..core.programs import linearise, moments
from ..core.timeline import Gap
from .base import GaussianFilter


def linearised_step(model: Model, x: Array, t: Array, dt: Array) -> Affine:
    return linearise(lambda x: moments(model.step, x, t, dt), x)


class EKF(GaussianFilter):
    """The extended Kalman filter, with Jacobians of `step` and `observe` by automatic differentiation.

    Attributes:
        covariance_inflation: Multiplies the covariance before each forecast.
    """

    covariance_inflation: Positive | None = None

    def forecast(self, key: Array, model: Model, state: Gaussian, gap: Gap) -> Gaussian:
        if self.covariance_inflation is not None:
            state = Gaussian(state.mean, self.covariance_inflation * state.cov)
        return gap.fold(lambda state, t, dt, _: linearised_step(model, state.mean, t, dt).push(state), state)

    def backward(self, model: Model, filtered: Gaussian, gap: Gap) -> Affine:
        """The law of the state before the gap, given the state after it: the step of the smoother."""

        def extend(so_far: Affine, t: Array, dt: Array, _: object) -> Affine:
            return linearised_step(model, so_far.push(filtered).mean, t, dt).after(so_far)

        start = Affine.identity(filtered.mean.size)
        if self.covariance_inflation is not None:
            start = start._replace(cov=(self.covariance_inflation - 1) * filtered.cov)
        return reverse(filtered, gap.fold(extend, start))


class Kalman(EKF):
    """The exact filter for a linear-Gaussian model. It refuses any other."""

    def prepare(self, problem: Problem) -> Self:
        refusal = f"Kalman needs a linear-Gaussian model, and {problem.name} is not one. "
        if problem.linear_split is None:
            raise InputError(refusal + "Use EKF() or UKF() for a Gaussian approximation, or Particle().")
        if problem.model.observes_next:
            raise InputError(refusal + "It is one given the observations, so use ConditionalGaussian().")
        return super().prepare(problem)
