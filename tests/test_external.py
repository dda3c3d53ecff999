"""Black boxes: each answer is that of the same model in JAX, of quadrature, or of a naive loop."""

import collections
import contextlib
import functools
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesda as bda
from bayesda import filters
from bayesda.runtime import execution
from bayesda.runtime.outside import watch

TIMES = 0.5 * np.arange(6)
DATA = bda.observations(TIMES, np.random.default_rng(0).normal(size=(6, 2)))
Pair = collections.namedtuple("Pair", "slow fast")
RATE = 1.0


def swing(x, t, dt, rate, xp=np):
    return x + dt * xp.sin(rate * x + t)


class Solver:
    """It keeps the times of its calls. One instance serves many tests, which then share compiled code."""

    def reset(self, mishap=lambda x: x):
        self.times, self.mishap = [], mishap
        return self

    def __call__(self, x, t, dt, rate):
        self.times.append(t)
        is_due = t == 1 and self.times.count(t) == self.member + 1
        return self.mishap(x) if is_due else swing(x, t, dt, rate)

    member = 2


SOLVER = Solver()


class InJax(bda.Model):
    rate: float = 1.0

    def initial(self):
        return numpyro.sample("x", dist.Normal(jnp.zeros(2), 1.0))

    def moved(self, x, t, dt):
        return swing(x, t, dt, self.rate, jnp)

    def step(self, x, t, dt):
        return numpyro.sample("x", dist.Normal(self.moved(x, t, dt), 0.3))

    def seen(self, x):
        return jnp.tanh(x)

    def observe(self, x, t):
        return numpyro.sample("y", dist.Normal(self.seen(x), 0.5))


class Opaque(InJax):
    def moved(self, x, t, dt):
        return bda.external(lambda own: swing(own, t, dt, self.rate), x, vectorised=True)

    def seen(self, x):
        return bda.external(np.tanh, x)


class Counted(InJax):
    def moved(self, x, t, dt):
        moved = bda.external(SOLVER, x, t, dt, self.rate)
        # Clipping of this kind hides a NaN.
        return jnp.where(moved > -50, moved, -50.0)


def mapped(function, *args, axes=0, **options):
    return jax.jit(jax.vmap(lambda *own: bda.external(function, *own, **options), axes))(*args)


@pytest.mark.parametrize("vectorised", [False, True])
def test_the_function_gets_plain_arrays_in_the_form_of_x(vectorised):
    seen = []

    def solver(x, t, path, count, grid):
        seen.append((list(x), type(x["z"]), type(t), path, type(count), x["z"].slow.shape))
        x["a"] *= t
        grid += 1
        return {"z": (x["z"].slow + grid, x["z"].fast), "a": x["a"].astype(np.float32)}

    def step(a, slow, t):
        x = {"z": Pair(slow, 3), "a": a}
        result = bda.external(solver, x, t, Path("in.txt"), 4, np.arange(3.0), vectorised=vectorised)
        assert list(result) == ["z", "a"]
        return result

    a, slow = np.arange(4.0), np.arange(24.0).reshape(4, 2, 3)
    result = jax.jit(jax.vmap(step, (0, 0, None)))(a, slow, 2.0)
    call = (["z", "a"], Pair, np.float64, Path("in.txt"), int, (4, 2, 3) if vectorised else (2, 3))
    assert seen == [call] * (1 if vectorised else 4)
    assert_array_equal(result["a"], 2 * a)
    assert_array_equal(result["z"].slow, slow + [1, 2, 3])
    assert {leaf.dtype for leaf in jax.tree.leaves(result)} == {np.dtype(float)}


def test_a_vectorised_function_sees_one_axis_of_members():
    shapes = []

    def solver(x, own, shared):
        shapes.append((x.shape, own.shape, shared.shape))
        return x * own[..., None] + shared

    step = functools.partial(bda.external, solver, vectorised=True)
    x, own, shared = np.arange(24.0).reshape(2, 3, 4), np.array([2.0, 3.0]), np.ones(4)
    nested = jax.vmap(jax.vmap(step, (0, None, None)), (0, 0, None))(x, own, shared)
    assert_array_equal(nested, x * own[:, None, None] + 1)
    assert_array_equal(jax.vmap(step, (None, 0, None))(x[0, 0], own, shared), x[0, 0] * own[:, None] + 1)
    assert_array_equal(step(x[0, 0], np.array(2.0), shared), 2 * x[0, 0] + 1)
    assert shapes == [((6, 4), (6,), (4,)), ((2, 4), (2,), (4,)), ((1, 4), (), (4,))]


def test_a_large_state_also_goes_in_one_call():
    shapes = []

    class Wide(InJax):
        def initial(self):
            return numpyro.sample("x", dist.Normal(jnp.zeros(5000), 1.0))

        def step(self, x, t, dt):
            return bda.external(lambda own: shapes.append(own.shape) or own, x, vectorised=True)

        def seen(self, x):
            return x[:2]

    bda.assimilate(Wide(), DATA.isel(time=[0, 1]), filters.Particle(3))
    assert shapes == [(1, 5000), (1, 5000), (3, 5000)]


def test_methods_partials_and_objects_may_hold_traced_values():
    class Scaler:
        def __init__(self, factor):
            self.factor = factor

        def apply(self, x):
            return self.factor * x

    def step(x, factor):
        forms = Scaler(factor).apply, functools.partial(np.multiply, factor), lambda own, k=factor: k * own
        return jnp.stack([bda.external(form, x) for form in forms])

    assert_array_equal(jax.jit(jax.vmap(step))(np.arange(3.0), np.arange(3.0)).T, [[0, 1, 4]] * 3)


@pytest.mark.parametrize(
    "method",
    [
        filters.UKF(),
        pytest.param(filters.ETKF(8), marks=pytest.mark.slow),
        pytest.param(filters.Particle(50), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_filter_gives_what_it_gives_in_jax(method):
    own, exact = (bda.assimilate(model, DATA, method) for model in (Opaque(), InJax()))
    for name in ("mean", "covariance", "log_likelihood"):
        assert_allclose(own[name], exact[name], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_the_other_verbs_give_what_they_give_in_jax():
    def results(model):
        smoothed = bda.smooth(model, DATA, filters.UKF())
        return [
            bda.simulate(model, TIMES)["y"],
            bda.free_run(model, 2, 0.5),
            smoothed["mean"],
            bda.forecast(model, smoothed, [4.0], filters.UKF())["y_variance"],
            bda.log_likelihood(model, DATA, filters.UKF()),
        ]

    for own, exact in zip(results(Opaque()), results(InJax()), strict=True):
        assert_allclose(own, exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "members"), [(filters.Particle(5), 5), (filters.UKF(), 5)], ids=["pf", "ukf"]
)
def test_a_filter_makes_two_trials_and_then_only_the_calls_that_it_needs(method, members):
    SOLVER.reset()
    bda.assimilate(Counted(), DATA, method)
    assert SOLVER.times == [0, 0, *np.repeat(TIMES[:-1], members)]


def test_members_that_are_not_finite_are_not_run():
    seen = []
    result = mapped(lambda x: seen.append(x) or x, np.array([1.0, np.nan, np.inf, 4.0]), vectorised=True)
    assert_array_equal(seen, [[1, 4]])
    assert_array_equal(result, [1, np.nan, np.nan, 4])


class Edited(InJax):
    def step(self, x, t, dt):
        settings = {"shift": RATE, "grid": np.ones(2)}
        return bda.external(lambda own: solve(own) + settings["shift"] * settings["grid"] * dt, x)


def solve(x):
    return x


def test_an_edit_is_seen_and_nothing_else_recompiles(monkeypatch):
    def end():
        return bda.simulate(Edited(), [0.0, 1.0], initial=[1.0, 1.0])["truth"][-1, 0]

    assert end() == 2
    monkeypatch.setitem(globals(), "solve", lambda x: 3 * x)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        listen := lambda event, *_, **__: compiled.append(event)
    )
    assert end() == 4
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in compiled if "backend_compile" in event]
    monkeypatch.setitem(globals(), "RATE", 5.0)
    assert end() == 8


@pytest.mark.slow
def test_equal_functions_are_not_taken_for_each_other_and_free_runs_are_not_cached():
    class Given(InJax):
        def step(self, x, t, dt):
            return bda.external(solvers[-1], x)

    def solver(table):
        return lambda x: 0 * x + table["level"]

    tables, solvers = [{"level": 1.0}, {"level": 1.0}], []
    for table in tables:
        solvers.append(solver(table))
        assert bda.free_run(Given(), 1, 1)[-1, 0] == 1
        table["level"] = 2.0
        assert bda.free_run(Given(), 1, 1)[-1, 0] == 2


class Mine(filters.GaussianFilter):
    def forecast(self, key, model, state, gap):
        return state


class Straight(InJax):
    """It is linear, but nothing can prove that."""

    def moved(self, x, t, dt):
        return bda.external(np.negative, x)

    def seen(self, x):
        return x


def refused_reference(**settings):
    return lambda: bda.reference(Opaque(), DATA, gold_standard=bda.GoldStandard(**settings))


NEED_DERIVATIVES = {
    type(method).__name__: functools.partial(bda.assimilate, Opaque(), DATA, method)
    for method in (
        *(filters.EKF(), filters.GCF(), filters.LowRankEKF(rank=1), filters.FourDVar(), Mine()),
        *(filters.WeakFourDVar(), filters.RaoBlackwellised(), filters.OptimalInterpolation()),
    )
} | {
    "Kalman": lambda: bda.assimilate(Straight(), DATA, filters.Kalman()),
    "fit": lambda: bda.fit(Opaque(dist.Normal(1, 0.1)), DATA, filters.UKF()),
    "'hmc'": lambda: bda.posterior(
        Opaque(dist.Normal(1, 0.1)), DATA, gold_standard=bda.GoldStandard(sampler="hmc")
    ),
    "gradient": lambda: jax.grad(lambda rate: bda.log_likelihood(Opaque(rate), DATA, filters.UKF()))(1.0),
    "lyapunov": lambda: bda.metrics.lyapunov_exponents(Opaque(), 2, 1),
    "'pcn'": lambda: bda.calibrate(Opaque(), TIMES, sampler="pcn"),
    "'nuts'": refused_reference(sampler="nuts"),
    "'guided'": refused_reference(reference="guided"),
    "'kalman'": refused_reference(reference="kalman"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NEED_DERIVATIVES)
def test_what_needs_a_derivative_says_so_and_names_what_does_not(name):
    with pytest.raises(
        bda.InputError, match=f"{name}.* needs derivatives.*(UKF|particles|simulate|posterior)"
    ):
        NEED_DERIVATIVES[name]()


def test_a_method_is_refused_after_the_trial_step_alone():
    SOLVER.reset()
    with pytest.raises(bda.InputError, match="'ekf': EKF needs derivatives.*`Solver`.*ETKF"):
        bda.compare(Counted(), DATA, {"ukf": filters.UKF(), "ekf": filters.EKF()})
    assert SOLVER.times == [0]


def breaks(x):
    raise ArithmeticError("the mesh is tangled")


MISHAPS = {
    "raised ArithmeticError in test_external.py, line .*: the mesh is tangled": breaks,
    "raised SystemExit": lambda x: sys.exit(3),
    "It wrote: no such mesh": lambda x: subprocess.run(
        ["sh", "-c", "echo no such mesh >&2; exit 2"], check=True, capture_output=True
    ),
    "returned NaN": lambda x: x * [1, np.nan],
    "returned infinity": lambda x: x + np.inf,
    r"returned shape \(1, 2\) for x, which has shape \(2,\)": lambda x: x[None],
    "returned None": lambda x: None,
    "returned complex": lambda x: x + 0j,
    "returned a dict": lambda x: {"x": x},
    "returned masked": lambda x: np.ma.masked_array(x, [0, 1]),
}


@pytest.mark.parametrize("words", MISHAPS)
def test_a_failure_ends_a_filter_with_its_message_time_and_member(words, caplog, capfd):
    SOLVER.reset(lambda x: swing(x, 1.0, 0.5, 1.0))
    sound = bda.assimilate(Counted(), DATA, filters.Particle(5))
    SOLVER.reset(MISHAPS[words])
    estimate = bda.assimilate(Counted(), DATA, filters.Particle(5))
    assert re.search(
        f"between times 1 and 1.5, on member 2 of 5, given x = .*{words}", estimate.attrs["hint"]
    )
    assert estimate.attrs["diverged_at"] == 1.5
    assert estimate.attrs["hint"] in caplog.text
    assert_array_equal(estimate["mean"][:3], sound["mean"][:3])
    assert np.isnan(estimate["mean"][3:]).all()
    assert len(SOLVER.times) == 2 + 2 * 5 + 3
    assert "Traceback" not in capfd.readouterr().err


def test_a_simulation_fails_with_the_path_so_far(monkeypatch):
    monkeypatch.setattr(SOLVER.reset(lambda x: swing(x, 1.0, 0.5, 1.0)), "member", 0)
    truth = bda.simulate(Counted(), TIMES)["truth"]
    for run in (lambda: bda.free_run(Counted(), 2.5, 0.5), lambda: bda.simulate(Counted(), TIMES)):
        SOLVER.reset(breaks)
        with pytest.raises(bda.InputError, match="between times 1 and 1.5.*tangled") as caught:
            run()
        assert isinstance(caught.value.__cause__, ArithmeticError)
        assert_array_equal(caught.value.path["time"], TIMES[:3])
    assert_array_equal(caught.value.path, truth[:3])
    SOLVER.reset(breaks)
    with pytest.raises(bda.InputError, match="trial step of Counted at time 1.*tangled"):
        bda.simulate(Counted(), TIMES[2:])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bda.external(np.ones(2), np.sin), "function first"),
        (lambda: bda.external(np.sin, "x"), "takes x as numbers"),
        (lambda: bda.external(np.sin, 1j), "real x"),
        (lambda: bda.external(np.sin, 1.0, workers=0), "workers must be"),
        (lambda: bda.external(np.sin, 1.0, vectorised="yes"), "True or False"),
        (lambda: bda.external(lambda x: {"b": 1}, {"a": 1.0}), r"the keys \['b'\].*the keys \['a'\]"),
        (lambda: bda.external(lambda x: x[0], np.ones(3), vectorised=True), "with the members first"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises(bda.InputError, match=words):
        call()


def test_ctrl_c_ends_the_calls_quietly(capfd, request):
    # A process started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupt(x):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        with contextlib.suppress(BaseException):
            for _ in range(6000):
                watch._current._check_in()
                time.sleep(0.01)
        return x

    SOLVER.reset(interrupt)
    with pytest.raises(KeyboardInterrupt):
        bda.assimilate(Counted(), DATA, filters.Particle(5))
    assert len(SOLVER.times) == 2 + 2 * 5 + 3
    assert not capfd.readouterr().err


def test_a_limit_of_time_ends_the_calls(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(execution, "now", lambda: clock[0])
    SOLVER.reset(lambda x: clock.insert(0, 100.0) or x)
    with execution.time_limit(10), pytest.raises(execution.OutOfTime):
        bda.assimilate(Counted(), DATA, filters.Particle(5))
    assert len(SOLVER.times) == 2 + 2 * 5 + 3


@pytest.mark.slow
def test_one_worker_never_enters_a_function_twice_at_once():
    inside, overlaps = threading.Lock(), []

    def solver(x):
        if not inside.acquire(blocking=False):
            overlaps.append(x)
            return x
        time.sleep(1e-3)
        inside.release()
        return x

    execution.parallel_map(lambda _: np.asarray(mapped(solver, np.ones(50))), range(4), 4)
    assert not overlaps


def scaled_with_process(x):
    return [RATE * x[0], os.getpid() * x[1]]


def test_workers_are_processes_that_see_the_latest_globals(monkeypatch):
    # The first member is also run here, and must give the same.
    x = np.column_stack([np.arange(16.0), np.arange(16) > 0])
    for rate in (2.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        result = np.asarray(mapped(scaled_with_process, x, workers=2))
        assert_array_equal(result[:, 0], rate * x[:, 0])
        assert len(set(result[1:, 1]) - {os.getpid()}) == 2
    assert_array_equal(mapped(np.cumsum, np.ones(4), vectorised=True, workers=2), [1, 2, 1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: 1 / int(x - 5), "member 5 of 8, given x = [5]: it raised ZeroDivisionError"),
        (lambda x: os._exit(7) if x == 5 else x, "member 5 of 8: it ended its worker process, with status 7"),
        (lambda x: x + os.getpid(), "another result in a worker process"),
    ],
    ids=["raises", "dies", "differs"],
)
def test_a_failure_in_a_worker_comes_back(function, words, caplog):
    assert np.isnan(mapped(function, np.arange(8.0), workers=2)).all()
    assert words in caplog.text


def test_a_function_that_cannot_be_sent_runs_in_threads(caplog):
    meeting = threading.Barrier(2, timeout=60)
    assert_array_equal(mapped(lambda x: x + 0 * meeting.wait(), np.arange(2.0), workers=2), [0, 1])
    assert "its workers are threads" in caplog.text
