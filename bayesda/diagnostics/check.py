"""`check`: the tests that are worth making before a long run."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jax.flatten_util import ravel_pytree

from .. import filters
from ..filters import Filter, driver
from ..filters.ensemble.positions import checked_positions
from ..inference.smoothing import require_smoother
from ..io.read import as_data
from ..mcmc.populations.judging import repeatability_check
from ..mcmc.populations.simulator import Simulator
from ..mcmc.request import discrete_site
from ..mcmc.samplers.lines import draw_line
from ..mcmc.settings import GoldStandard, seconds_allowed, settings_or_default
from ..mcmc.targets import FreeCoordinates, Target
from ..model.contract import Model, require_model
from ..model.data import Record
from ..model.priors import unknowns
from ..model.timeline import Steps
from ..problem.black_boxes import watched
from ..problem.problem import Problem
from ..problem.simulation import can_simulate, prior_draws
from ..programs.readings import sample_initial
from ..references.base import ReferenceMethod
from ..references.black_box import BlackBoxReference
from ..references.choice import choose
from ..references.guided import GuidedReference
from ..references.joint.reference import JointReference
from ..runtime.compiling import jit
from ..runtime.errors import InputError, require_count
from ..runtime.execution import cores, progress
from ..runtime.keys import key_for
from ..runtime.outside.watch import Watch
from . import cost
from .calibration import calibrate as calibrated
from .finding import Finding, Review
from .step_size import sensitivity
from .structure import declarations

_SIMULATIONS, _SIMULATED_NUMBERS, _SHORT_WINDOW, _STARTS, _POINTS = 8, 2e6, 10, 4, 24
# A first round of NUTS: its draws and warm-up, a usual number of steps for each, and its compilation.
_GRADIENTS_A_CHAIN, _COMPILING = 700 * 40, 15
# A black box gets simulations of this many times, and about this many seconds for the test of its step.
_BLACK_BOX_TIMES, _BLACK_BOX_SECONDS = 6, 10
_BUILT_IN = (
    "Kalman ConditionalGaussian FourierKalman EKF UKF ExactMoments GCF EnKF ETKF EAKF IEnKS Particle "
    "RaoBlackwellised FourDVar"
)


@progress("Checking the model")
def check(
    model: Model,
    data: xr.Dataset,
    methods: Mapping[str, Filter] | None = None,
    seed: int = 0,
    *,
    smoothing: bool = False,
    gold_standard: GoldStandard | None = None,
    calibrate: int | None = None,
) -> Review:
    """Test a model before a long run, and estimate the run's cost.

    A fault in the model is reported in the result, and is not raised as an error.

    Args:
        model: The model. Unknown parameters are drawn from their priors for the simulations, and are held at
            their prior medians for the other tests.
        data, methods, seed, smoothing, gold_standard: As for `compare`. The methods are tried and timed.
        calibrate: Also run `calibrate` with this many data sets, on the first ten times.

    Returns:
        A `Review`, which prints one line for each finding. It has `passed` if nothing failed.
    """
    return reviewed(model, data, methods, seed, smoothing, gold_standard, calibrate, is_fitted=False)


def reviewed(
    model: Model,
    data: xr.Dataset,
    methods: Mapping[str, Filter] | None,
    seed: int,
    smoothing: bool,
    gold_standard: GoldStandard | None,
    calibrate: int | None,
    *,
    is_fitted: bool,
) -> Review:
    """`is_fitted` says that any unknown parameters will be given values before the methods run."""
    require_model(model)
    if methods:
        driver.require_named(methods)
    if calibrate is not None:
        require_count("calibrate", calibrate, least=20)
    data, settings = as_data(data), settings_or_default(gold_standard)
    record, findings, ranks = Record.of(data), list[Finding](), None

    @contextlib.contextmanager
    def testing(topic: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            findings.append(Finding(topic, "failed", str(error)))

    joint_problem = functools.cache(lambda: Problem(model, record))

    def jointly(topic: str, find: Callable[[Problem], Finding]) -> None:
        """What cannot carry the unknown parameters may still serve once they have been fitted."""
        with testing(topic):
            if not unknowns(model) or is_fitted:
                return findings.append(find(problem))
            try:
                findings.append(find(joint_problem()))
            except InputError as error:
                find(problem)
                findings.append(Finding(topic, "warning", f"It applies only to a fitted model. {error}"))

    with testing("shapes"):
        problem = Problem.with_unknowns(model, record)
        findings.append(_shapes(model := problem.given, problem))
        findings += [Finding("shapes", "warning", text) for text in problem.cautions()]
    if not Review(tuple(findings)).passed:
        return Review(tuple(findings))
    states, gradient_seconds, state_seconds = np.zeros((0, 0)), 0.0, 0.0
    with testing("simulation"):
        finding, states = _simulation(key_for(seed, "check"), model, problem)
        findings.append(finding)
    with testing("gradients"):
        finding, gradient_seconds = _gradients(key_for(seed, "check"), model, problem)
        findings.append(finding)
    if len(states) and any(problem.black_boxes):
        state_seconds = cost.seconds_a_state(problem)
        findings.append(_black_boxes(problem, state_seconds))
    if len(states) and len(record.times) > 1:
        gap = float(np.median(np.diff(record.times)))
        with testing("structure"):
            findings.extend(declarations(problem, states[-1], gap))
        with testing("step"):
            most = _BLACK_BOX_SECONDS * len(record.times) / state_seconds if state_seconds else np.inf
            finding, fault = watched(model, lambda: sensitivity(problem, states, gap, most))
            findings.append(
                Finding("step", "warning", fault.described("in a test of shorter steps"))
                if fault
                else finding
            )
    jointly("methods", _applicable)
    for name, method in (methods or {}).items():
        jointly(f"method {name}", functools.partial(_tried, name, method, data, smoothing))
    seconds = (gradient_seconds, state_seconds)
    jointly("gold standard", lambda own: _gold_standard(choose(own, settings, seed, smoothing), *seconds))
    if calibrate is not None:
        with testing("calibration"):
            minutes = settings.max_minutes if seconds_allowed(settings) < np.inf else None
            times = record.times[:_SHORT_WINDOW]
            inputs = data.isel(time=slice(_SHORT_WINDOW)).assign_coords(time=times)
            options = {"sampler": settings.sampler, "max_minutes": minutes, "inputs": inputs}
            ranks = calibrated(model, times, calibrate, seed, **options)  # type: ignore[arg-type]
            findings.append(Finding("calibration", "ok" if ranks.calibrated else "failed", ranks.verdict))
    return Review(tuple(findings), ranks)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _shapes(model: Model, problem: Problem) -> Finding:
    families = collections.defaultdict(list)
    for site in problem.sites:
        families[site.method].append(site.family)
    noise = "; ".join(f"{', '.join(dict.fromkeys(found))} in `{name}`" for name, found in families.items())
    y, unknown = problem.record.y, f" Unknown: {', '.join(unknowns(model))}." * bool(unknowns(model))
    clock = f" The model counts time in {problem.record.clock}." * bool(problem.record.clock)
    return Finding(
        "shapes",
        "ok",
        f"{_counted(problem.state_size, 'variable')}, {problem.obs_size:,} observed, "
        f"{_counted(len(y), 'time')}, {_counted(len(problem.steps.t), 'step')}, "
        f"{np.isnan(y).mean():.0%} missing. Noise: {noise}.{unknown}{clock}",
    )


def _simulation(key: Array, model: Model, problem: Problem) -> tuple[Finding, np.ndarray]:
    """With a few typical states."""
    if not can_simulate(model):
        states = np.asarray(sample_initial(key, problem.model.initial, _STARTS))
        return Finding("simulation", "warning", "It has no `first_observation`, so none was made."), states
    affordable = problem.steps.done * problem.state_size <= _SIMULATED_NUMBERS
    times = problem.record.times[: max(affordable.sum(), 2)]
    times, watch = times[:_BLACK_BOX_TIMES] if any(problem.black_boxes) else times, Watch()
    keys, steps = jax.random.split(key, _SIMULATIONS), Steps.between(times, model.max_dt)
    _, paths, y = jax.device_get(prior_draws(keys, model, times, steps, watch))
    if watch.fault:
        is_done = np.isfinite(paths if problem.black_boxes.step else y).all(axis=(0, 2))
        raise InputError(watch.fault.described(f"by time {times[is_done.argmin()]:g}"))
    finite = np.isfinite(paths).all(axis=2) & np.isfinite(y).all(axis=2)
    whole = finite.all(axis=1)
    states = paths[whole][:_STARTS, len(times) // 2]
    if whole.all():
        text = f"{_SIMULATIONS} runs to time {times[-1]:g} stayed finite, within ±{abs(paths).max():.3g}."
        return Finding("simulation", "ok", text), states
    context = f"In {(~whole).sum()} of {_SIMULATIONS} runs, "
    text = str(problem.blow_up(context, times[finite.all(axis=0).argmin()]))
    return Finding("simulation", "warning" if whole.any() else "failed", text), states


def _gradients(key: Array, model: Model, problem: Problem) -> tuple[Finding, float]:
    """With the seconds that the gradient takes for each step."""
    if any(problem.black_boxes):
        return Finding("gradients", "ok", "None are taken, as the model has a black box."), 0.0
    if site := discrete_site(problem):
        return Finding("gradients", "ok", f"None are needed, as {site} is discrete."), 0.0
    target = Target.of(model, problem.record.first(_SHORT_WINDOW), None)
    shapes = eqx.filter_eval_shape(draw_line, key, target)
    rng, scales = np.random.default_rng(0), np.linspace(0, 1, _POINTS)
    points = jax.tree.map(lambda part: (scales * rng.normal(size=(*part.shape[::-1], _POINTS))).T, shapes)
    (has_value, has_gradient), _, seconds = cost.timed(lambda: _are_finite(target, points))
    seconds /= _POINTS * (len(target.steps.t) + 1)
    if not has_value.any():
        text = "The data had no finite density at any point tried. Is a noise zero, or the prior far off?"
        return Finding("gradients", "warning", text), seconds
    if (has_value & ~has_gradient).any():
        text = (
            "The log density is finite where its gradient is not. Look for a root, norm or logarithm of "
            "zero, or a jnp.where whose other branch is not finite."
        )
        return Finding("gradients", "failed", text), seconds
    text = f"Finite, for the log density of the first {len(target.steps.done)} times."
    return Finding("gradients", "ok", text), seconds


@jit
def _are_finite(target: Target, points: FreeCoordinates) -> tuple[Array, Array]:
    def one(free: FreeCoordinates) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(target.log_density)(free)
        return jnp.isfinite(value), jnp.isfinite(ravel_pytree(gradient)[0]).all()

    return jax.lax.map(one, points)


def _black_boxes(problem: Problem, seconds: float) -> Finding:
    if not (repeated := repeatability_check(lambda: Simulator(problem, np.random.default_rng(0)))).passed:
        return Finding("black box", "failed", f"{repeated.found.capitalize()}. {repeated.remedy}")
    found = "; ".join(
        f"{', '.join(names)} in `{own}`" for own, names in problem.black_boxes._asdict().items() if names
    )
    return Finding("black box", "ok", f"{found}. One member takes about {seconds:.1g} s over the record.")


def _applicable(problem: Problem) -> Finding:
    names = []
    for name in _BUILT_IN.split():
        with contextlib.suppress(InputError):
            method = getattr(filters, name)()
            driver.prepared(method, problem) if any(problem.black_boxes) else method.prepare(problem)
            names.append(name)
    with contextlib.suppress(InputError):
        checked_positions(problem, filters.LETKF())
        names.append("LETKF")
    return Finding("methods", "ok", f"These apply, among others: {', '.join(names)}.")


def _tried(name: str, method: Filter, data: xr.Dataset, smoothing: bool, problem: Problem) -> Finding:
    method, problem = driver.prepare(problem, method, data, smoothing=smoothing)
    if smoothing:
        require_smoother(method, problem)
    if not method._is_sequential:
        return Finding(f"method {name}", "ok", "It applies. Its cost depends on its optimiser.")
    seconds, diverged = cost.trial(method, problem)
    if diverged:
        return Finding(f"method {name}", "warning", "It diverged within the first few times.")
    return Finding(f"method {name}", "ok", f"It would filter the data in about {cost.duration(seconds)}.")


def _gold_standard(plan: ReferenceMethod, gradient_seconds: float, state_seconds: float) -> Finding:
    if plan.settings.reference == "none":
        return Finding("gold standard", "ok", "None, as set.")
    if isinstance(plan, BlackBoxReference):
        count = plan.populations.expected_runs
        text = f"{plan.caveat}It is {plan}, with about {count:,} runs of the model over the record."
        duration = cost.duration(_COMPILING / 3 + count * state_seconds)
        expected = f" Expect about {duration}, and several times that if it needs more particles."
        return Finding("gold standard", "ok", text + expected * (state_seconds > 0 and not plan.caveat))
    if isinstance(plan, JointReference):
        text = f"{plan.caveat}It is {plan}. Its cost is not known until a pilot has tuned it."
        return Finding("gold standard", "ok", text)
    runs = plan.filters
    seconds = cost.trial(runs[0], plan.problem, max(len(runs) / cores(), 1))[0] if runs else 0.0
    if plan.checked_times:
        gradients = _GRADIENTS_A_CHAIN * max(plan.settings.chains / cores(), 1)
        seconds += _COMPILING + gradients * gradient_seconds * plan.problem.steps.done[plan.checked_times[0]]
    if isinstance(plan, GuidedReference):
        steps = plan.problem.steps.done[plan.usual(plan.times)].sum()
        seconds += _COMPILING + _GRADIENTS_A_CHAIN * plan.settings.chains / cores() * gradient_seconds * steps
    text = f"{plan.caveat}It is {plan}. Expect about {cost.duration(seconds)}, and more if it must repeat."
    return Finding("gold standard", "ok", text)
