"""Choosing a reference by the model's structure, computing it, and checking it against MCMC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.execution import parallel_map
from ..core.keys import key_for
from ..core.problem import Problem
from ..filters import ConditionalGaussian, Filter, Kalman, driver
from ..filters.driver import Keep, Schedule, Track
from ..filters.smoothing import smoothed_track
from .certificate import Certificate, Check, agreement_check
from .choice import Choice, discrete_site
from .nuts import NoDensityError
from .particles import ParticleRuns
from .posterior import Posterior, checked_window, run_sampler
from .reference import Moments, Reference
from .settings import MCMC_SETTINGS, PARTICLE_SETTINGS, GoldStandard
from .venue import Venue

_CHECK_WINDOW = 25


class Scope(NamedTuple):
    """Positions: the scored times and coordinates, times for densities, and coordinates for joint scores."""

    times: np.ndarray
    variables: np.ndarray
    snapshots: np.ndarray
    joint: np.ndarray


class Gold(NamedTuple):
    reference: Reference | None
    posterior: Posterior | None
    certificate: Certificate


class Plan:
    """The gold standard for a problem. Making the plan checks the settings; `compute` does the long work."""

    def __init__(self, problem: Problem, settings: GoldStandard, seed: int, smoothing: bool = False):
        self.caveat, self.smoothing = "", smoothing
        if settings.model is not None:
            name, problem = problem.name, Problem(settings.model, problem.record)
            self.caveat = (
                f"The reference is the posterior of the stand-in {problem.name}, and not that of {name}. "
            )
        self.problem, self._settings = problem, settings
        self._exact = ConditionalGaussian() if problem.model.observes_next else Kalman()
        self.kind, count = self._choose(), len(problem.record.times)
        if self.kind != "particles":
            settings.refuse_unused(PARTICLE_SETTINGS, f"the reference is {self.kind!r}, not particles")
        else:
            self._runs = ParticleRuns(key_for(seed, "reference"), problem, settings)
        discrete = discrete_site(problem.model, problem)
        if self.kind == "none" or (discrete and self.kind != "mcmc"):
            settings.refuse_unused(
                MCMC_SETTINGS, f"no MCMC runs, as {discrete} is discrete" if discrete else "no MCMC runs"
            )
            self._choice: Choice | None = None
        else:
            if whole_path := smoothing and self.kind == "mcmc":
                settings.refuse_unused(("window",), "smoothers are scored given all the data")
            self._window = checked_window(settings, problem, count if self.kind == "mcmc" else _CHECK_WINDOW)
            self._choice = Choice(seed, problem.model, problem, self._window, settings, whole_path=whole_path)
        is_last_only = self.kind == "mcmc" and not smoothing
        self.times = np.array([self._window - 1]) if is_last_only else np.arange(count)

    def __str__(self) -> str:
        if self._choice is None:
            return {"none": "none", "kalman": "the Kalman filter"}.get(self.kind) or self._runs.name
        sampler = "a Laplace sampler" if self._choice.kind == "auto" else self._choice.kind
        mcmc = f"{sampler} on the first {self._window} times"
        if self.kind == "mcmc":
            return mcmc + ", which scores the last of them" * (not self.smoothing)
        return f"{'the Kalman filter' if self.kind == 'kalman' else self._runs.name}, checked by {mcmc}"

    @property
    def checked_times(self) -> list[int]:
        """Where MCMC is compared with the reference, which must keep draws there."""
        return [] if self._choice is None else [self._window - 1]

    @property
    def reference_filter(self) -> tuple[Filter, int]:
        """Unless the reference is MCMC: the filter behind it, and how many times that is run."""
        return (self._exact, 1) if self.kind == "kalman" else (self._runs.method(0), self._settings.runs)

    def is_reference(self, method: Filter, problem: Problem) -> bool:
        """Whether this prepared method is the exact filter itself, which then need not run again."""
        is_exact = type(method) is type(self._exact) and method.covariance_inflation is None
        is_alike = self.kind == "kalman" and is_exact and not self.smoothing
        return is_alike and bool(eqx.tree_equal(problem.model, self.problem.model))

    def compute(self, scope: Scope, venue: Venue, exact: xr.Dataset | None = None) -> Gold:
        """`exact` is the estimate of a method that `is_reference`."""
        self._known = exact
        gold = self._compute(scope, venue)
        return gold._replace(
            certificate=Certificate(self.caveat + gold.certificate.description, gold.certificate.checks)
        )

    def _compute(self, scope: Scope, venue: Venue) -> Gold:
        self._venue = venue
        if self.kind == "none":
            return Gold(
                None, None, Certificate("There is no gold standard, so no distance from the posterior.", ())
            )
        if self.kind == "mcmc":
            posterior: Any = self._sample(scope)
            kept = np.searchsorted(posterior.sampler.times, self.times)
            snapshots = np.searchsorted(self.times, scope.snapshots)
            reference = posterior.reference(kept, scope.variables, scope.joint, snapshots)
            checks = posterior.certificate.checks
            if posterior.draws.extras:
                checks += (self._agreement(posterior, reference, len(kept) - 1),)
            return Gold(reference, posterior, Certificate(posterior.certificate.description, checks))
        filtering = self._kalman if self.kind == "kalman" else self._particles
        tasks: list[Callable[[Scope], Any]] = [self._check, filtering]
        checked, (reference, certificate) = parallel_map(lambda task: task(scope), tasks)
        posterior = None if isinstance(checked, str) else checked
        if posterior is None:
            remark, checks = checked, ()
        else:
            remark = f"MCMC check: {posterior.certificate.description}"
            checks = (*posterior.certificate.checks, self._agreement(posterior, reference, self._window - 1))
        if self.smoothing:
            reference, remark = self._smoothed(reference), f"Its smoother is the reference. {remark}"
        description = f"{certificate.description} {remark}"
        return Gold(reference, posterior, Certificate(description, (*certificate.checks, *checks)))

    def _smoothed(self, filtered: Reference) -> Reference:
        kept = tuple(filtered.joint.tolist())
        track = smoothed_track(self._exact, self.problem, kept, 0)[0]
        moments = Moments(track.mean[None], track.variance[None], track.covariance[None] if kept else None)
        return filtered._replace(replicates=moments, starved=track.diverged)

    def _agreement(self, posterior: Posterior, reference: Reference, position: int) -> Check:
        names = [self.problem.state_names[index] for index in reference.scored]
        return agreement_check(
            posterior.draws.path[:, :, -1, reference.scored], reference.marginals(position), names
        )

    def _choose(self) -> str:
        problem, wanted = self.problem, self._settings.reference
        if wanted == "kalman" or (wanted == "auto" and problem.linear_split is not None):
            self._exact.prepare(problem)
            return "kalman"
        if self.smoothing and wanted == "particles":
            raise InputError("Particles give the filtering distribution. To score smoothers, use 'mcmc'.")
        if wanted != "auto" or self.smoothing:
            return "mcmc" if wanted == "auto" else wanted
        is_smooth = discrete_site(problem.model, problem) is None
        return "mcmc" if problem.is_deterministic and is_smooth else "particles"

    def _sample(self, scope: Scope) -> Posterior:
        assert self._choice is not None
        return run_sampler(
            self._choice.sampler(),
            self.problem,
            self._settings,
            self._venue,
            slice(None) if self.smoothing else slice(-1, None),
            scope.variables.tolist(),
        )

    def _check(self, scope: Scope) -> Posterior | str:
        if self._choice is None:
            return "MCMC cannot check them, as the model has discrete sites."
        try:
            return self._sample(scope)
        except NoDensityError:
            if self.kind != "kalman":
                raise
            return "MCMC cannot check it, as the posterior has no density."

    def _kalman(self, scope: Scope) -> tuple[Reference, Certificate]:
        problem, keep = self.problem, Keep(tuple(scope.joint.tolist()))
        if (known := self._known) is None:
            schedule = Schedule.of(problem.record, problem.model)
            track = driver.run(key_for(0, "filter"), self._exact, problem.model, schedule, keep)[0]
        else:
            track = Track(known["mean"], known["variance"], None, known["diverged"], known.get("covariance"))
        track = jax.tree.map(np.asarray, track)
        moments = jax.tree.map(lambda leaf: leaf[None], Moments(track.mean, track.variance, track.covariance))
        failures = int(track.diverged.sum())
        remedy = (
            "The state overflows, or an observation with no noise repeats what is known. Check the model."
        )
        name = "conditional Gaussian filter" if problem.model.observes_next else "Kalman filter"
        check = Check(
            name[0].upper() + name[1:],
            not failures,
            f"{failures} times not finite",
            "finite throughout",
            remedy,
        )
        reference = Reference(self.times, scope.variables, scope.joint, moments, track.diverged)
        return reference, Certificate(f"The {name}, which is exact for this model.", (check,))

    def _particles(self, scope: Scope) -> tuple[Reference, Certificate]:
        runs = self._runs
        count = max(scope.times[-1] + 1, 0 if self._choice is None else self._window)
        reference, used = runs.reference(count, scope.variables, scope.joint, scope.snapshots)
        return reference, runs.certificate(reference, used, scope.times)
