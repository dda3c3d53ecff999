"""A model and a record, checked against each other once, before any long work."""

import contextlib
import copy
import functools
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..algebra.gaussian import Gaussian
from ..model.binding import Binding, binding_of, bound, with_binding
from ..model.conditional import Split
from ..model.contract import Model
from ..model.data import Clock, Record
from ..model.inputs.history import aligned, following
from ..model.inputs.reading import with_record_inputs
from ..model.inputs.time_series import require_covered
from ..model.instruments import component_names, matched_columns
from ..model.joint import in_column_order, require_components
from ..model.missing_inputs import require_values
from ..model.priors import at_prior_quantile, unknowns
from ..model.state.layout import Layout
from ..model.state.parameters import carried_by, carrying, recarried, with_priors
from ..model.state.structure import BARE, Part
from ..model.timeline import Steps, substep_counts
from ..programs.readings import ask
from ..runtime.errors import InputError, NoDerivativeError, unknown_name
from ..runtime.execution import OutOfTime
from ..runtime.memory import require_memory
from ..runtime.outside.watch import Watch
from . import observed, probes, slips
from .black_boxes import BlackBoxes, failure, watched
from .identity import identified_model, priors_code, with_code
from .linearity import Proof
from .validation import check_data, check_gaps, check_programs, declared_names, trial_failure

_log = logging.getLogger(__name__)
# One product of two such matrices takes about a minute of a core.
MAX_DENSE = 10_000


def _with_history(model: Model, record: Record, dt: float, has_data: bool) -> tuple[Model, Record]:
    name = type(model).__name__
    if not model.observes_next:
        return model, record
    if type(model).observe is not Model.observe:
        raise InputError(
            f"{name} has both `observe` and `observe_next`. Keep one: `observe_next` only if each "
            "observation depends on the one before it."
        )
    if not has_data:
        first = probes.first_observation(identified_model(model))
        return following(model, first, dt), record._replace(delay=1)
    if type(model).first_observation is not Model.first_observation:
        require_components(model, ask(lambda run: run.state.size, model.first_observation), record)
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
        model: The model, with its history if it has `observe_next`. Its state carries any unknown parameters,
            unless the problem was made `with_unknowns`.
        given: The model with any priors and no history. Both hold the record's inputs, take and give the
            state as a vector, and are marked with what their code computes.
        record: The `times`, as the model counts them, and the observations `y`.
        state_names: A name for each coordinate of the state.
        state_size: The number of coordinates.
        own_size: That number without those of the parameters.
        obs_size: The number of components of y.
        black_boxes: The names of the functions that each program calls through `external`.
    """

    def __init__(
        self,
        model: Model,
        record: Record,
        *,
        has_data: bool = True,
        has_values: bool = True,
        unknown: Sequence[str] = (),
        start: Gaussian | None = None,
    ):
        """`has_values` is false for a stand-in, whose parameters are not the user's and go unchecked.

        Its structure must hold whatever values the `unknown` fields take.
        `start` is about where a run that is carried on begins, in place of the prior.
        """
        model = carrying(model)
        self._unknown, self._start, self._carried = tuple(unknown), start, carried_by(model)
        self._has_values, self.record, self.name = has_values, record, type(model).__name__
        require_covered(model, record)
        gaps = np.diff(record.times)
        counts = substep_counts(gaps, model.max_dt)
        check_gaps(model, gaps, counts)
        dt = gaps[0] / counts[0] if len(gaps) else model.max_dt or 1.0
        try:
            # In `aligned` each observation stands at the time of the state that it depends on.
            given = with_record_inputs(with_binding(model, Binding(parameters=self._carried)), record)
            model, self.aligned = _with_history(given, record, dt, has_data)
            model = identified_model(model)
            self._trial = (model, np.asarray(record.times[0]), np.asarray(dt))
            probe, fault = watched(model, lambda: probes.probe(*self._trial), Watch(is_idle=not has_values))
            probe = jax.device_get(probe)
        except (InputError, OutOfTime):
            raise
        except Exception as error:  # Whatever a user's program raises is bad input here.
            raise trial_failure(model, error) from error
        if fault:
            raise failure(
                fault.described(f"on a trial step of {self.name} at time {record.times[0]:g}"), fault
            )
        self.black_boxes: BlackBoxes = probe.black_boxes.value
        # The whole observation comes last, as one site.
        self.sites, self._instruments = probe.sites, [Part(own.name, own.shape) for own in probe.instruments]
        self.state_size, self.obs_size = probe.initial.size, probe.sites[-1].size
        structure, columns = (
            probe.structure.value,
            matched_columns(self._instruments, model.obs_names, record.names),
        )
        self.given, self.model = (
            in_column_order(bound(own, structure=structure), columns, record)
            for own in (with_code(given, model._code), model)
        )
        if columns is not None:
            probe = probe._replace(observed=probe.observed[list(columns)])
        carried = self._carried.state_parts if self._carried else ()
        self.own_size = size = self.state_size - sum(part.size for part in carried)
        parts = structure.parts if structure else (Part(BARE, (size,)),)
        self._own_layout = Layout(parts, declared_names(self.model, size), structure is None)
        self._plain_layout, self.parts = self._own_layout.with_parameters(carried), parts + carried
        self.state_names, self.has_independent_noise = self._plain_layout.names, probe.has_independent_noise
        self._probe = probe
        self.is_noiseless = has_values and bool(probe.is_noiseless)
        check_programs(self.name, probe, has_values, bool(record.inputs))
        if has_data:
            require_components(model, self.obs_size, record)
            check_data(self.name, probe, record.y, self._owners)
        require_values(self.model, self.aligned, self.state_size)

    @staticmethod
    def without_data(
        model: Model, times: np.ndarray, clock: Clock | None = None, inputs: Mapping[str, Any] | None = None
    ) -> "Problem":
        """`inputs` are as `inputs_of` gives them."""
        variables = {name: own.variable for name, own in (inputs or {}).items()}
        return Problem(model, Record(times, np.zeros((0, 1)), clock=clock, inputs=variables), has_data=False)

    @staticmethod
    def with_unknowns(model: Model, record: Record, *, has_data: bool = True) -> "Problem":
        """At the prior medians."""
        typical = at_prior_quantile(model, 0.5)
        problem = Problem(typical, record, has_data=has_data, unknown=list(unknowns(model)))
        code = (problem.model._code or "") + priors_code(model)
        given = with_binding(model, binding_of(problem.given))
        problem.given, problem.model = with_code(given, code or None), with_code(problem.model, code or None)
        return problem

    @property
    def parameters(self) -> list[str]:
        """The names of the state's entries that are unknown parameters."""
        return self._carried.names if self._carried else []

    @functools.cached_property
    def apart(self) -> "Problem":
        """The same problem with the parameters out of the state, and their priors in the model's fields."""
        return Problem.with_unknowns(with_priors(self.given), self.record) if self._carried else self

    def with_values_in_state(self) -> "Problem":
        """For a reference, which reports the parameters in their own units."""
        if self._carried is None or self._carried.is_plain:
            return self
        own = Problem(recarried(self.given, has_values=True), self.record)
        own.apart = self.apart
        return own

    def with_real_parts(self) -> "Problem":
        """For a method that draws no states, and so needs the integer parts to vary smoothly."""
        structure, own = binding_of(self.model).structure.as_reals, copy.copy(self)
        own.given, own.model = (bound(model, structure=structure) for model in (self.given, self.model))
        vars(own).pop("_proof", None)
        return own

    @property
    def has_integer_parts(self) -> bool:
        return getattr(binding_of(self.model).structure, "has_integers", False)

    @functools.cached_property
    def layout(self) -> Layout:
        """The parts of the state, their names, and their coordinates if the model has sound ones."""
        model, plain = self.model, self._plain_layout
        # Only localisation needs them, and it says what is wrong.
        with contextlib.suppress(ValueError, TypeError, AttributeError):
            if type(model).to_points is Model.to_points and (coordinates := model.coordinates) is not None:
                return plain.placed(coordinates)
        if not (plain.is_vector and plain.declared):
            return plain
        return Layout.of_names(self._own_layout.names).with_parameters(self.parts[1:])

    @property
    def obs_names(self) -> list[str]:
        """Those of a simulation."""
        return list(self.model.obs_names or component_names(self._instruments))

    @property
    def obs_sites(self) -> list[str]:
        """For each component of y, the site of `observe` that it belongs to."""
        return [self._instruments[place].name for place in self._owners]

    @property
    def _owners(self) -> np.ndarray:
        places = np.repeat(np.arange(len(self._instruments)), [site.size for site in self._instruments])
        return places if (columns := binding_of(self.model).columns) is None else places[list(columns)]

    @property
    def is_deterministic(self) -> bool:
        """Whether `step` has no noise."""
        return not any(site.method == "step" for site in self.sites)

    @functools.cached_property
    def steps(self) -> Steps:
        return Steps.between(self.record.times, self.model.max_dt)

    @functools.cached_property
    def linear_split(self) -> Split | None:
        """The whole state as one linear-Gaussian part, or None unless the model is that in every state."""
        return self.split_given(())

    def split_given(self, names: tuple[str, ...]) -> Split | None:
        """The part that is linear-Gaussian given these sites, if that can be proved."""
        rest = [site for site in self.sites if site.method == "observe" or site.name not in names]
        is_gaussian = all(site.is_gaussian for site in rest) and not self._probe.is_periodic
        return self._proof.split(names) if is_gaussian and not any(self.black_boxes) else None

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the Kalman filter is exact: the model is linear-Gaussian wherever this record takes it."""
        if any(self.black_boxes):
            return False
        if self.linear_split is not None or not all(site.is_gaussian for site in self.sites):
            return self.linear_split is not None
        start = self._start if self._start and self._start.mean.size == self.state_size else None
        return self._proof.holds_on_run(self.aligned, start)

    @functools.cached_property
    def _proof(self) -> Proof:
        return Proof(self.model, self.state_size, self._unknown, self.record.times, self.steps)

    @functools.cached_property
    def conditional_split(self) -> Split | None:
        """The split that the model declares through `conditioning_sites`, once it has been verified."""
        names = self.model.conditioning_sites
        names = (names,) if isinstance(names, str) else tuple(names)
        if self._carried:
            inner = self.apart.conditional_split or self.apart.linear_split
            return inner and self.split_given((*names, *self._carried.sites))
        # Given the sites, a wrapped observation is still not Gaussian.
        if not names or self._probe.is_periodic or any(self.black_boxes):
            return None
        known = dict.fromkeys(site.name for site in self.sites[:-1])
        for name in names:
            if name not in known:
                raise InputError(unknown_name(f"site in {self.name}.conditioning_sites", name, known))
        if (split := self.split_given(names)) is None:
            raise InputError(
                f"{self.name} is not linear-Gaussian given its conditioning_sites {names}. "
                "Add the sites that enter nonlinearly, or remove the declaration."
            )
        return split

    @functools.cached_property
    def selected_coordinates(self) -> tuple[int, ...] | None:
        """The observed coordinates, if each observation is always one of them plus noise of its own."""
        found = self._direct
        is_selection = self.has_independent_noise and found.min() >= 0 and len(set(found)) == len(found)
        return tuple(found.tolist()) if is_selection else None

    @functools.cached_property
    def observed_names(self) -> list[str]:
        """For each component of y, the coordinate that it always observes directly, or ""."""
        is_plain = not self.model.observes_next and not self._probe.is_periodic
        return [self.state_names[index] if index >= 0 and is_plain else "" for index in self._direct]

    @functools.cached_property
    def observed_sources(self) -> np.ndarray:
        """Over (time, obs): the one coordinate that each component sees, or a negative number.

        There is a single row if the observation does not depend on the time.
        """
        if self.model.observes_next or self.black_boxes.observe:
            return np.full((1, self.obs_size), observed.SEVERAL)
        if not self._probe.reads_time:
            return self._probe.observed[None]
        found = np.asarray(observed.sources(self.model, self.state_size, self.record.times))
        # A component that sees nothing at some time may as well stay where it is at another.
        found = np.where(found == observed.NONE, found.max(axis=0), found)
        return found[:1] if (found == found[0]).all() else found

    @property
    def observes_directly(self) -> bool:
        """Whether every component's mean is one coordinate at the first time, as far as trials show."""
        return not self.model.observes_next and bool((self._probe.observed >= 0).all())

    @functools.cached_property
    def _direct(self) -> np.ndarray:
        found = self._probe.observed
        if (found >= 0).any() and self._probe.reads_time:
            found = np.asarray(observed.always_direct(self.model, self.state_size, self.record.times))
        return np.where(self._proof.affine_components(), found, -1) if (found >= 0).any() else found

    def columns(self, names: Sequence[str]) -> list[int]:
        """The positions of these variables in the state."""
        positions = {name: index for index, name in enumerate(self.state_names)}
        return [positions[name] for name in names]

    def cautions(self) -> list[str]:
        """The model's own about these times, and any slip that would otherwise pass unseen."""
        found = list(self.model.cautions(self.record.times))
        if len(self._instruments) == 1 and not self.model.observes_next:
            direct = [self.state_names[index] if index >= 0 else "" for index in self._probe.observed]
            found += slips.misplaced_columns(self.name, self.model.obs_names or direct, self.record.names)
        if self._has_values and (self.black_boxes.initial or self.black_boxes.step):
            found += slips.unrepeatable(
                self._probe, watched(self.model, lambda: probes.probe(*self._trial))[0]
            )
        return found

    def warn(self) -> list[str]:
        """Log the cautions, and return them."""
        cautions = self.cautions()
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

    def require_derivatives(
        self, user: str, remedy: str = "", where: Sequence[str] = BlackBoxes._fields
    ) -> None:
        for name in (name for program in where for name in getattr(self.black_boxes, program)):
            raise NoDerivativeError(name, user, remedy)

    def require_observation_noise(self, user: str) -> None:
        if self.is_noiseless:
            raise InputError(
                f"{user} divides by the observation noise, and {self.name} observes with none. Give it "
                "some, or use EKF(), UKF() or EAKF()."
            )

    def require_moments(self, method: Any, where: tuple[str, ...] = ("initial", "step", "observe")) -> None:
        for site in (*self.sites[:-1], *self._probe.instruments):
            is_hidden_count = site.method != "observe" and site.is_discrete
            if site.method in where and is_hidden_count and not self._responds(site):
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
            t, dt = np.asarray(self.record.times[0]), np.asarray(dt)
            return bool(probes.responds(self.model, site.method, site.name, t, dt))
        except NoDerivativeError:
            # It reaches a black box as a real number.
            return True
        except (TypeError, IndexError, NotImplementedError):
            return False
