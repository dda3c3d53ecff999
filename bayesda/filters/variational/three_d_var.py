"""3DVAR: the model moves the mean, and the forecast covariance never changes."""

import dataclasses
from typing import Self

import numpy as np
from jax import Array

from ...algebra.gaussian import Gaussian
from ...algebra.linalg import cholesky
from ...model.contract import Model
from ...model.fields import Positive
from ...model.rollout import cross
from ...model.timeline import Gap
from ...problem.problem import Problem
from ...runtime.errors import InputError
from ..gaussian.climatology import climate
from ..gaussian.structured import Structured, StructuredFilter


class ThreeDVar(StructuredFilter):
    """The constant Gaussian filter.

    Attributes:
        scale: Multiplies the background covariance. Law and Stuart (2012) stabilise the filter with 100.
        background: Variances (state,) or a covariance (state, state). By default, the prior's.
        climatology_steps: If set, the background is the covariance of a free run of this many steps.
    """

    _: dataclasses.KW_ONLY
    scale: Positive = 1.0
    background: Array | None = None
    climatology_steps: int | None = None

    @property
    def freezes_model(self) -> bool:
        return self.climatology_steps is not None

    def prepare(self, problem: Problem) -> Self:
        if self.climatology_steps is not None:
            if self.background is not None:
                raise InputError("Give ThreeDVar a background or climatology_steps, and not both.")
            problem.require_dense_room(self)
            background = climate(problem, self.climatology_steps).cov
            return dataclasses.replace(self, background=background, climatology_steps=None).prepare(problem)
        size, given = problem.state_size, self.background
        if given is not None:
            fits = given.shape in ((size,), (size, size)) and np.allclose(given, given.T, rtol=1e-10, atol=0)
            if not fits or not np.isfinite(cholesky(given * 1.0)).all():
                raise InputError(
                    f"background must be {size} variances, or a symmetric, positive semi-definite "
                    f"({size}, {size}) matrix. It has shape {given.shape}."
                )
        return super().prepare(problem)

    def initialise(self, key: Array, model: Model) -> Structured:
        return self._with_room(self._background(model), model)

    def forecast(self, key: Array, model: Model, state: Structured, gap: Gap) -> Structured:
        return self._background(model)._replace(mean=cross(model, state.mean, gap)).widened(len(state.core))

    def _background(self, model: Model) -> Structured:
        prior = self._prior(model)
        background = prior if self.background is None else Gaussian(prior.mean, self.background * 1.0)
        return Structured.of(background).scaled(self.scale)
