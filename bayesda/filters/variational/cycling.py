"""Cycling 4DVAR, whose window slides along the record (Bocquet and Sakov 2013)."""

import dataclasses
from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...algebra.gaussian import Affine, Gaussian, condition
from ...algebra.linalg import cholesky, dense
from ...model.contract import Model
from ...model.fields import Positive
from ...model.observation import Observation
from ...model.rollout import cross, roll_out
from ...model.timeline import Gap
from ...problem.problem import Problem
from ...programs.readings import linearise, moments
from ...runtime.errors import InputError
from ..base import Filter
from ..gaussian.climatology import static_covariance


class Trajectory(NamedTuple):
    """The state now, with a square root of its covariance, and the window that leads to it.

    Attributes:
        start: The state at the window's start.
        gaps: The (t, dt, count) of each gap in the window.
    """

    mean: Array
    factor: Array
    start: Array
    gaps: Array

    @property
    def variance(self) -> Array:
        return (self.factor**2).sum(axis=1)

    def covariance(self, indices: np.ndarray) -> Array:
        return self.factor[indices] @ self.factor[indices].T


class CyclingFourDVar(Filter):
    """Strong-constraint 4DVAR with a static background covariance, repeated at every observation.

    Gauss-Newton steps fit the state at the window's start to the newest observation, so each observation is
    used once. The estimate is that state carried to the window's end, with the inverse Hessian carried along
    as its covariance. Any noise in `step` is left out.

    Attributes:
        lag: How many gaps the window spans.
        iterations: The Gauss-Newton steps for each observation.
        scale: Multiplies the background covariance. A climatology needs a small one, such as 0.02 to 0.2.
        background: Variances (state,) or a covariance (state, state). By default it is that of a free run.
        climatology_steps: The length of that run; 40,000 steps by default.
    """

    _: dataclasses.KW_ONLY
    lag: Annotated[int, "positive"] = 1
    iterations: Annotated[int, "positive"] = 5
    scale: Positive = 1.0
    background: Array | None = None
    climatology_steps: int | None = None

    @property
    def freezes_model(self) -> bool:
        return self.background is None

    def prepare(self, problem: Problem) -> Self:
        problem.require_derivatives("CyclingFourDVar")
        problem.require_moments(self)
        problem.require_dense_room(self)
        if self.parameter_walk is not None:
            raise InputError("CyclingFourDVar leaves out all noise in a step, so it has no parameter_walk.")
        static = static_covariance(problem, self, self.background, self.climatology_steps)
        return dataclasses.replace(self, background=static, climatology_steps=None)

    def initialise(self, key: Array, model: Model) -> Trajectory:
        mean = moments(model.initial).mean
        return Trajectory(mean, self._root, mean, jnp.zeros((self.lag, 3)))

    def forecast(self, key: Array, model: Model, state: Trajectory, gap: Gap) -> Trajectory:
        start = state.mean if self.lag == 1 else _carried(model, state.start, state.gaps[:1])
        gaps = jnp.vstack([state.gaps[1:], gap.row])
        return Trajectory(*_linearised(model, start, self._root, gaps), start, gaps)

    def update(
        self, key: Array, model: Model, state: Trajectory, observation: Observation
    ) -> tuple[Trajectory, Array]:
        root, size = self._root, state.mean.size
        prior = Gaussian(jnp.zeros(size), jnp.eye(size))

        def iterate(guess: tuple, _: None) -> tuple[tuple, Array]:
            """The control is the start's departure from the background, in units of `root`."""
            control, end, tangent = guess
            law = linearise(lambda x: observation.moments(model, x), end)
            slope = law.matrix @ tangent
            law = Affine(slope, law.offset + law.matrix @ end - slope @ control.mean, law.cov)
            control, log_likelihood = condition(prior, law, observation.y, observation.seen)
            ends = _linearised(model, state.start + root @ control.mean, root, state.gaps)
            return (control, *ends), log_likelihood

        (control, end, tangent), terms = lax.scan(
            iterate, (prior, state.mean, state.factor), length=self.iterations
        )
        return Trajectory(
            end, tangent @ cholesky(control.cov), state.start + root @ control.mean, state.gaps
        ), terms[0]

    @property
    def _root(self) -> Array:
        assert self.background is not None
        return dense(cholesky(self.scale * self.background))


def _carried(model: Model, x: Array, rows: Array) -> Array:
    gaps = Gap.of_rows(rows, model.max_dt)
    return roll_out(
        lambda x, gap, _: (cross(model, x, gap), None), x, gaps, has_path=False, is_padded=True
    ).last


def _linearised(model: Model, start: Array, root: Array, rows: Array) -> tuple[Array, Array]:
    """The end of the window, and the columns of `root` carried there by the tangent model."""

    def pushed(column: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: _carried(model, x, rows), (start,), (column,))

    return jax.vmap(pushed, 1, (None, 1))(root)
