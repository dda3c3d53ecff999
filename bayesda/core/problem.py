"""A model and a record, checked against each other once, before any long work."""

import functools
import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from . import probes
from .conditional import Split, find_split
from .data import Clock, Record
from .errors import InputError, unknown_name
from .history import History, aligned
from .joint import require_components
from .memory import require_memory
from .model import Model
from .priors import at_prior_quantile, unknowns
from .programs import Run, zeros
from .time_series import require_covered
from .timeline import Steps, substep_counts

_log = logging.getLogger(__name__)
# One product of two such matrices takes about a minute of a core.
MAX_DENSE = 10_000


def _with_history(model: Model, record: Record, dt: float, has_data: bool) -> tuple[Model, Record]:
    name = type(model).__name__
    if not model.observes_next:
        return model, record
    if type(model).observe is not Model.observe:
        raise InputError(f"{name} has both `observe` and `observe_next`. Keep one.")
    if not has_data or type(model).first_observation is not Model.first_observation:
        first = jax.eval_shape(lambda: Run(zeros, model.first_observation).state)
        if not has_data:
            return History.single(probes.first_observation(model), dt).given_to(model), record
        require_components(model, first.size, record)
    model, shifted = aligned(model, record)
    repeated = np.maximum((~np.isnan(record.y)).sum(axis=0) - 1, 0).sum()
    if 2 * (used := (~np.isnan(shifted.y)).sum()) < repeated:
        _log.warning(
            "Only %d of %d observations follow a fix at the time before, and the rest serve only as new "
            "starts. If the fixes are not synchronised, set %s.max_gap.",
            *(used, repeated, name),
        )
    return model, shifted


class Problem:
    """What a method may ask about the model and the data before it runs.

    Attributes:
        model: The model, with every parameter known, and its history if it has `observe_next`.
        record: The `times`, as the model counts them, and the observations `y`.
        state_names: A name for each coordinate of the state.
        state_size: The number of coordinates.
        obs_size: The number of components of y.
    """

    def __init__(
        self,
        model: Model,
        record: Record,
        *,
        has_data: bool = True,
        has_values: bool = True,
        variants: Sequence[Model] = (),
    ):
        """`has_values` is false for a stand-in, whose parameters are not the user's and go unchecked.

        `variants` are the model at other values of its unknown parameters. They must share its structure.
        """
        self._has_values, self.record, self.name = has_values, record, type(model).__name__
        require_covered(model, record)
        gaps = np.diff(record.times)
        counts = substep_counts(gaps, model.max_dt)
        if model.has_fixed_step and model.max_dt:
            for gap in gaps[abs(gaps / model.max_dt - counts) > 1e-6][:1]:
                below = max(int(gap / model.max_dt), 1) * model.max_dt
                raise InputError(
                    f"{self.name} takes steps of {model.max_dt:g}, and the gap {gap:g} "
                    f"is {gap / model.max_dt:.6g} "
                    f"of them. Use a whole multiple, like {below:g} or "
                    f"{below + model.max_dt:g}, or change max_dt."
                )
        dt = gaps[0] / counts[0] if len(gaps) else model.max_dt or 1.0
        try:
            # There each observation stands at the time of the state that it depends on.
            model, self.aligned = _with_history(model, record, dt, has_data)
            probe = jax.device_get(probes.probe(model, np.asarray(record.times[0]), np.asarray(dt)))
        except InputError:
            raise
        except Exception as error:  # Whatever a user's program raises is bad input here.
            summary = str(error).strip().splitlines()[0] if str(error).strip() else ""
            raise InputError(
                f"{self.name}'s programs failed on a trial step with {type(error).__name__}: {summary} "
                "Check their shapes, and write them with jax.numpy (jnp.where in place of `if`)."
            ) from error
        # The observation's site comes last.
        self.model, self.sites = model, probe.sites
        self._variants = [aligned(other, record)[0] for other in variants]
        self.state_size, self.obs_size = probe.initial.size, probe.sites[-1].size
        self.state_names, self.has_independent_noise = self._state_names(), probe.has_independent_noise
        direct = np.full(self.obs_size, -1) if model.observes_next else probe.observed
        # For each component of y, the coordinate that it observes directly, or "".
        self.observed_names = [self.state_names[index] if index >= 0 else "" for index in direct]
        self._is_noiseless = has_values and bool(probe.is_noiseless)
        self._check_programs(probe)
        if has_data:
            self._check_data(probe)

    @staticmethod
    def without_data(model: Model, times: np.ndarray, clock: Clock | None = None) -> "Problem":
        return Problem(model, Record(times, np.zeros((0, 1)), clock=clock), has_data=False)

    @staticmethod
    def with_unknowns(model: Model, record: Record) -> "Problem":
        """At the prior medians. Structure found there must also hold in the priors' tails."""
        tails = [at_prior_quantile(model, level) for level in (0.05, 0.95) if unknowns(model)]
        return Problem(at_prior_quantile(model, 0.5), record, variants=tails)

    @property
    def is_deterministic(self) -> bool:
        """Whether `step` has no noise."""
        return not any(site.method == "step" for site in self.sites)

    @functools.cached_property
    def steps(self) -> Steps:
        return Steps.between(self.record.times, self.model.max_dt)

    @functools.cached_property
    def linear_split(self) -> Split | None:
        """The whole state as one linear-Gaussian part, or None if the model is not linear-Gaussian."""
        return self._split(()) if all(site.is_gaussian for site in self.sites) else None

    @functools.cached_property
    def conditional_split(self) -> Split | None:
        """The split that the model declares through `conditioning_sites`, once it has been verified."""
        names = self.model.conditioning_sites
        names = (names,) if isinstance(names, str) else tuple(names)
        if not names:
            return None
        known = dict.fromkeys(site.name for site in self.sites[:-1])
        for name in names:
            if name not in known:
                raise InputError(unknown_name(f"site in {self.name}.conditioning_sites", name, known))
        rest = [site for site in self.sites if site.method == "observe" or site.name not in names]
        split = self._split(names) if all(site.is_gaussian for site in rest) else None
        if split is None:
            raise InputError(
                f"{self.name} is not linear-Gaussian given its conditioning_sites {names}. "
                "Add the sites that enter nonlinearly, or remove the declaration."
            )
        return split

    @functools.cached_property
    def selected_coordinates(self) -> tuple[int, ...] | None:
        """The observed coordinates, if each observation is always one of them plus noise of its own."""
        found = np.asarray(probes.selection(self.model, np.zeros(self.state_size), self.record.times))
        return tuple(found.tolist()) if found.min() >= 0 and len(set(found)) == len(found) else None

    def columns(self, names: Sequence[str]) -> list[int]:
        """The positions of these variables in the state."""
        positions = {name: index for index, name in enumerate(self.state_names)}
        return [positions[name] for name in names]

    def warn(self) -> list[str]:
        """Log the model's cautions about these times, and return them."""
        cautions = self.model.cautions(self.record.times)
        for caution in cautions:
            _log.warning("%s", caution)
        return cautions

    def blow_up(self, context: str, time: float) -> InputError:
        step = self.steps.dt.max(initial=0)
        return InputError(
            f"{context}{self.name} blew up by time {time:g}, with steps of {step:.3g}. "
            f"Try a shorter step, like max_dt = {step / 4:.3g}, or check the parameters."
        )

    def require_dense_room(self, method: Any) -> None:
        what = f"{type(method).__name__}, with dense covariances of {self.state_size:,} variables,"
        remedy = "Use LowRankEKF(), or an ensemble filter such as LETKF()."
        if self.state_size > MAX_DENSE:
            raise InputError(f"{what} is past the limit of {MAX_DENSE:,}. {remedy}")
        require_memory(12 * max(self.state_size, self.obs_size) ** 2, what, remedy)

    def require_observation_noise(self, user: str) -> None:
        if self._is_noiseless:
            raise InputError(
                f"{user} divides by the observation noise, and {self.name} observes with none. Give it "
                "some, or use EKF(), UKF() or EAKF()."
            )

    def require_moments(self, method: Any, where: tuple[str, ...] = ("initial", "step", "observe")) -> None:
        for site in self.sites:
            if (
                site.method in where
                and site.method != "observe"
                and site.is_discrete
                and not self._responds(site)
            ):
                raise InputError(
                    f"{type(method).__name__} reads {site} of {self.name} as a real "
                    "number, but the program uses "
                    "it as a switch or an index. Use Particle() or an ensemble filter, which draw it."
                )
            if site.method in where and self._has_values and not site.has_moments:
                raise InputError(
                    f"{type(method).__name__} needs a finite mean and variance for {site} of {self.name}, "
                    "and none is known. Use Particle(), which samples any distribution."
                )

    def _responds(self, site: probes.SiteFacts) -> bool:
        dt = self.steps.dt[0] if len(self.steps.dt) else 1.0
        try:
            return bool(
                probes.responds(
                    self.model, site.method, site.name, *map(np.asarray, (self.record.times[0], dt))
                )
            )
        except (TypeError, IndexError, NotImplementedError):
            return False

    def _split(self, names: tuple[str, ...]) -> Split | None:
        arguments = (names, self.state_size, self.record.times, self.steps)
        split = find_split(self.model, *arguments)
        return (
            split
            if split and all(find_split(other, *arguments) == split for other in self._variants)
            else None
        )

    def _state_names(self) -> list[str]:
        declared = self.model.state_names
        if declared is None:
            return [f"x{i}" for i in range(self.state_size)]
        names = [str(name) for name in declared]
        if isinstance(declared, str) or not len(names) == len(set(names)) == self.state_size:
            raise InputError(
                f"{self.name}.state_names must list {self.state_size} distinct names: {declared!r}."
            )
        return names

    def _check_programs(self, probe: probes.Probe) -> None:
        if probe.stepped.shape != probe.initial.shape:
            raise InputError(
                f"{self.name}.step must return the shape that `initial` does, {probe.initial.shape}; "
                f"got {probe.stepped.shape}."
            )
        if not self._has_values:
            return
        for site in self.sites:
            for parameter in (name for name, valid in site.valid.items() if not valid):
                raise InputError(
                    f"In {self.name}, {site} has an invalid {parameter}. Check the parameters that set it: "
                    "values must be finite, variances and scales not negative, and covariances symmetric "
                    "and positive semi-definite."
                )
        for method, state in (("initial", probe.initial), ("step", probe.stepped)):
            if not np.isfinite(state).all():
                raise InputError(
                    f"{self.name}.{method} returned a state that is not finite on a trial step. "
                    "Check for a negative variance or a division by zero, or lower max_dt."
                )

    def _check_data(self, probe: probes.Probe) -> None:
        require_components(self.model, self.obs_size, self.record)
        site, missing = self.sites[-1], np.isnan(self.record.y)
        with np.errstate(invalid="ignore"):
            possible = missing | (probe.support is None or np.asarray(probe.support(self.record.y)))
        if not possible.all():
            row, column = np.argwhere(~possible)[0]
            raise InputError(
                f"y[{row}, {column}] = {self.record.y[row, column]:g} is impossible under {site} of "
                f"{self.name}. Correct it, or mark it missing with NaN."
            )
        if not site.has_marginals and (missing.any(axis=1) != missing.all(axis=1)).any():
            raise InputError(
                f"Some rows of y are partly missing, and {site} has no known marginals. "
                "Mark those whole rows as missing, or use independent or Gaussian components."
            )
