"""The Kalman filter or smoother, as the exact reference of a linear-Gaussian model."""

from dataclasses import replace
from typing import Self

import jax
import numpy as np

from ..filters import driver
from ..filters.driver import Outputs, Schedule, Track
from ..filters.gaussian.conditional_gaussian import exact_filter
from ..inference.smoothing import smoothed_track
from ..mcmc.backend import Backend
from ..mcmc.certificate import Certificate, Check
from ..mcmc.replicates import Moments, Replicates
from ..runtime.execution import is_limited, progress
from ..runtime.keys import key_for
from .base import ReferenceMethod, Scope
from .particles import stretch_of

# Under a limit of time, the filter checks in after about this many times the state's size cubed.
_KALMAN_STRETCH = 10**9
_REMEDY = "The state overflows, or an observation with no noise repeats what is known. Check the model."


class KalmanReference(ReferenceMethod):
    is_exact = True

    def prepare(self) -> Self:
        method = exact_filter(self.problem)[0]
        method.prepare(self.problem)
        self.settings.refuse_particles("kalman")
        return replace(self, name="the Kalman filter", filters=(method,))

    def compute(self, scope: Scope, backend: Backend) -> tuple:
        replicates, *rest = super().compute(scope, backend)
        if self.smoothing:
            track = smoothed_track(self.filters[0], self.problem, tuple(scope.joint.tolist()), 0)[0]
            replicates = self._replicates(track, scope)
        return replicates, *rest

    def filtered(self, scope: Scope) -> tuple[Replicates, Certificate]:
        track = self._track(Outputs(tuple(scope.joint.tolist())))
        name = exact_filter(self.problem)[1]
        text = f"The {name}, which is exact for this model."
        text += " Its smoother is the reference." * self.smoothing
        failures, label = int(track.diverged.sum()), name[0].upper() + name[1:]
        check = Check(label, not failures, f"{failures} times not finite", "finite throughout", _REMEDY)
        return self._replicates(track, scope), Certificate(text, (check,))

    def _replicates(self, track: Track, scope: Scope) -> Replicates:
        covariance = track.covariance[None] if len(scope.joint) else None
        moments = Moments(track.mean[None], track.variance[None], covariance)
        replicates = Replicates(self.times, scope.variables, scope.joint, moments, track.diverged)
        return replicates.with_running(np.outer(np.cumsum(track.log_likelihood), [1, 0]))

    def _track(self, outputs: Outputs) -> Track:
        model, count = self.problem.model, len(self.times)
        schedule, key = Schedule.of(self.problem.record, model), key_for(0, "filter")
        length = min(max(_KALMAN_STRETCH // self.problem.state_size**3, 1), count) if is_limited() else count
        tracks, state = [], None
        with progress("The exact filter", stretches := -(-count // length)) as advance:
            for index in range(stretches):
                piece = stretch_of(schedule, index, length)
                track, state = driver.run(key, self.filters[0], model, piece, outputs, state)
                tracks.append(jax.device_get(track))
                advance(1)
        whole = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *tracks)
        return whole._replace(diverged=np.logical_or.accumulate(whole.diverged))
