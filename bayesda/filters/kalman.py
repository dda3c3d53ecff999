"""The Kalman filter and its extension by linearisation, with the Rauch-Tung-Striebel smoother."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..core.errors import InputError
from ..core.fields import Positive
from ..core.gaussian import Affine, Gaussian, reverse
from ..core.linalg import LARGE, dense
from ..core.model import Model
from ..core.problem import Problem
from ..core.programs import FromNoise, Run, is_additive, linearise, moments, noise_size
from ..core.timeline import Gap
from .base import GaussianFilter


def linearised_step(model: Model, x: Array, t: Array, dt: Array) -> Affine:
    return linearise(lambda x: moments(model.step, x, t, dt), x)


def reversed_gap(
    linearised: Callable[[Gaussian, Array, Array], Affine], filtered: Gaussian, gap: Gap, inflation: Any = 1.0
) -> Affine:
    """The smoother's step, given each sub-step as an affine law. Inflation counts as noise."""

    def extend(so_far: Affine, t: Array, dt: Array, _: object) -> Affine:
        return linearised(so_far.push(filtered), t, dt).after(so_far)

    start = Affine.identity(filtered.mean.size)._replace(cov=(inflation - 1) * filtered.cov)
    return reverse(filtered, gap.fold(extend, start))


def _pushed_by_tangents(model: Model, state: Gaussian, t: Array, dt: Array) -> Gaussian:
    """The same forecast with no product of matrices, so that it is as sparse as the step."""
    origin = jnp.zeros(noise_size(model.step, state.mean, t, dt))
    mean, push = jax.linearize(lambda x: Run(FromNoise(origin), model.step, x, t, dt).state, state.mean)
    cov = jax.vmap(push, 1, 1)(jax.vmap(push)(state.cov))
    if is_additive(model.step, state.mean, t, dt):
        return Gaussian(mean, cov + dense(moments(model.step, state.mean, t, dt).cov))
    if not origin.size:
        return Gaussian(mean, cov)
    spread = jax.linearize(lambda noise: Run(FromNoise(noise), model.step, state.mean, t, dt).state, origin)[
        1
    ]
    return Gaussian(mean, cov + jax.vmap(spread, 1)(jax.vmap(spread)(jnp.eye(origin.size))))


class EKF(GaussianFilter):
    """The extended Kalman filter, with Jacobians of `step` and `observe` by automatic differentiation.

    Attributes:
        covariance_inflation: Multiplies the covariance before each forecast.
    """

    _: dataclasses.KW_ONLY
    covariance_inflation: Positive | None = None

    def forecast(self, key: Array, model: Model, state: Gaussian, gap: Gap) -> Gaussian:
        if self.covariance_inflation is not None:
            state = Gaussian(state.mean, self.covariance_inflation * state.cov)

        def step(state: Gaussian, t: Array, dt: Array, _: object) -> Gaussian:
            if state.mean.size >= LARGE:
                return _pushed_by_tangents(model, state, t, dt)
            return linearised_step(model, state.mean, t, dt).push(state)

        return gap.fold(step, state)

    def backward(self, model: Model, filtered: Gaussian, gap: Gap) -> Affine:
        """The law of the state before the gap, given the state after it: the step of the smoother."""
        inflation = 1.0 if self.covariance_inflation is None else self.covariance_inflation
        return reversed_gap(
            lambda now, t, dt: linearised_step(model, now.mean, t, dt), filtered, gap, inflation
        )


class Kalman(EKF):
    """The exact filter for a linear-Gaussian model. It refuses any other."""

    def prepare(self, problem: Problem) -> Self:
        refusal = f"Kalman needs a linear-Gaussian model, and {problem.name} is not one. "
        if not problem.is_linear:
            raise InputError(refusal + "Use EKF() or UKF() for a Gaussian approximation, or Particle().")
        if problem.model.observes_next:
            raise InputError(refusal + "It is one given the observations, so use ConditionalGaussian().")
        return super().prepare(problem)
