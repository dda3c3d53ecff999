"""Choosing a reference by the model's structure, computing it, and checking it against MCMC."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import xarray as xr

from ..filters import ConditionalGaussian, Filter, Kalman, driver
from ..filters.driver import Keep, Schedule, Track
from ..inference.smoothing import smoothed_track
from ..mcmc.backend import Venue
from ..mcmc.certificate import Certificate, Check, agreement_check, time_check
from ..mcmc.choice import Choice, discrete_site
from ..mcmc.posterior import Posterior, checked_window, run_sampler
from ..mcmc.remedies import one_of
from ..mcmc.replicates import Moments, Replicates
from ..mcmc.samplers.nuts import NoDensityError
from ..mcmc.settings import MCMC_SETTINGS, PARTICLE_SETTINGS, GoldStandard
from ..problem.problem import Problem
from ..runtime.errors import InputError
from ..runtime.execution import OutOfTime, is_limited, parallel_map, progress
from ..runtime.keys import key_for
from .particles import ParticleRuns, possible_conditioning_sites, stretch_of

_CHECK_WINDOW = 25
# Under a limit of time, the Kalman filter checks in after about this many times the state's size cubed.
_KALMAN_STRETCH = 10**9


class Scope(NamedTuple):
    """Positions: the scored times and coordinates, times for densities, and coordinates for joint scores."""

    times: np.ndarray
    variables: np.ndarray
    snapshots: np.ndarray
    joint: np.ndarray


class Gold(NamedTuple):
    reference: Replicates | None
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
            reason = "no MCMC runs" if self.kind == "none" else f"no MCMC runs, as {discrete} is discrete"
            settings.refuse_unused((*MCMC_SETTINGS, *["max_minutes"] * (self.kind == "none")), reason)
            self._choice: Choice | None = None
        else:
            if whole_path := smoothing and self.kind == "mcmc":
                settings.refuse_unused(("window",), "smoothers are scored given all the data")
            self._window = checked_window(settings, problem, count if self.kind == "mcmc" else _CHECK_WINDOW)
            has_window = self.kind != "mcmc" or settings.window is not None
            self._choice = Choice(
                seed,
                problem.model,
                problem,
                self._window,
                settings,
                whole_path=whole_path,
                has_window=has_window,
            )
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
        try:
            gold = self._compute(scope, venue)
        except OutOfTime as cut:
            gold = Gold(None, None, self._unfinished(cut))
        return gold._replace(
            certificate=Certificate(self.caveat + gold.certificate.description, gold.certificate.checks)
        )

    def _unfinished(self, cut: OutOfTime) -> Certificate:
        description = f"The reference ({self}) was not finished, so there is no distance from the posterior."
        return Certificate(description, (time_check(cut.stage, self._settings.max_minutes),))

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
        # Under a limit neither may wait for the other, even on one core.
        threads = len(tasks) if is_limited() else None
        checked, (reference, certificate) = parallel_map(lambda task: task(scope), tasks, threads)
        posterior = None if isinstance(checked, Certificate) else checked
        if posterior is None:
            remark, checks = checked.description, checked.checks
        else:
            remark = f"MCMC check: {posterior.certificate.description}"
            checks = (*posterior.certificate.checks, self._agreement(posterior, reference, self._window - 1))
        if self.smoothing:
            reference, remark = self._smoothed(reference), f"Its smoother is the reference. {remark}"
        description = f"{certificate.description} {remark}"
        return Gold(reference, posterior, Certificate(description, (*certificate.checks, *checks)))

    def _smoothed(self, filtered: Replicates) -> Replicates:
        kept = tuple(filtered.joint.tolist())
        track = smoothed_track(self._exact, self.problem, kept, 0)[0]
        moments = Moments(track.mean[None], track.variance[None], track.covariance[None] if kept else None)
        return filtered._replace(replicates=moments, starved=track.diverged)

    def _agreement(self, posterior: Posterior, reference: Replicates, position: int) -> Check:
        names = [self.problem.state_names[index] for index in reference.scored]
        check = agreement_check(
            posterior.draws.path[:, :, -1, reference.scored], reference.marginals(position), names
        )
        if not posterior.certificate.certified:
            return check._replace(remedy="The chains failed a check of their own. Follow its remedy.")
        options = ["raise particles" * (self.kind == "particles"), "raise chains and draws"]
        return check._replace(remedy=f"{check.remedy} {one_of(options)}")

    def _choose(self) -> str:
        problem, wanted = self.problem, self._settings.reference
        if wanted == "kalman" or (wanted == "auto" and problem.is_linear):
            self._exact.prepare(problem)
            return "kalman"
        discrete = discrete_site(problem.model, problem)
        if self.smoothing and discrete and wanted != "none":
            raise InputError(
                f"Smoothers are scored against MCMC, which follows gradients, and {discrete} is discrete. "
                "Use reference='none' to score them against the truth alone."
            )
        if self.smoothing and wanted == "particles":
            raise InputError("Particles give the filtering distribution. To score smoothers, use 'mcmc'.")
        if wanted != "auto" or self.smoothing:
            return "mcmc" if wanted == "auto" else wanted
        return "mcmc" if problem.is_deterministic and not discrete else "particles"

    def _sample(self, scope: Scope) -> Posterior:
        assert self._choice is not None
        return run_sampler(
            self._choice,
            self.problem,
            self._settings,
            self._venue,
            slice(None) if self.smoothing else slice(-1, None),
            scope.variables.tolist(),
        )

    def _check(self, scope: Scope) -> Posterior | Certificate:
        """The draws that check the reference, or why there are none."""
        if self._choice is None:
            return Certificate("MCMC cannot check them, as the model has discrete sites.", ())
        try:
            return self._sample(scope)
        except OutOfTime as cut:
            failure = time_check(cut.stage, self._settings.max_minutes)
            return Certificate("The MCMC check gave no draws.", (failure,))
        except NoDensityError:
            if self.kind != "kalman":
                raise
            return Certificate("MCMC cannot check it, as the posterior has no density.", ())

    def _exact_track(self, keep: Keep) -> Track:
        model, count = self.problem.model, len(self.problem.record.times)
        schedule, key = Schedule.of(self.problem.record, model), key_for(0, "filter")
        length = max(_KALMAN_STRETCH // self.problem.state_size**3, 1)
        if length >= count or not is_limited():
            return driver.run(key, self._exact, model, schedule, keep)[0]
        tracks, state = [], None
        with progress("The exact filter", stretches := -(-count // length)) as advance:
            for index in range(stretches):
                track, state = driver.run(
                    key, self._exact, model, stretch_of(schedule, index, length), keep, state
                )
                tracks.append(jax.device_get(track))
                advance(1)
        whole = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *tracks)
        return whole._replace(diverged=np.logical_or.accumulate(whole.diverged))

    def _kalman(self, scope: Scope) -> tuple[Replicates, Certificate]:
        problem, keep = self.problem, Keep(tuple(scope.joint.tolist()))
        if (known := self._known) is None:
            track = self._exact_track(keep)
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
        reference = Replicates(self.times, scope.variables, scope.joint, moments, track.diverged)
        return reference, Certificate(f"The {name}, which is exact for this model.", (check,))

    def _particles(self, scope: Scope) -> tuple[Replicates, Certificate]:
        runs = self._runs
        count = max(scope.times[-1] + 1, 0 if self._choice is None else self._window)
        reference, used = runs.reference(count, scope.variables, scope.joint, scope.snapshots)
        return reference, runs.certificate(reference, used, scope.times, self._other_references)

    def _other_references(self) -> list[str]:
        """The ways round starved particles that this problem would accept."""
        problem = self.problem
        if problem.is_linear:
            return ["use reference='kalman' with no settings for particles"]
        sites = None if problem.model.conditioning_sites else possible_conditioning_sites(problem)
        options = [f"declare conditioning_sites = {sites} in the model"] if sites else []
        with contextlib.suppress(InputError):
            window = self._settings.window or len(problem.record.times)
            Choice(0, problem.model, problem, window, self._settings)
            options.append("score one time with reference='mcmc' and no settings for particles")
        return options
