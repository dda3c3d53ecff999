"""Telling whether a model is the one that a stored result was made for, without running that one.

Its fields are compared as they were described. Its code is known by what the three programs gave on some
stored inputs, which, unlike a digest of traced code, stays the same under other versions of JAX and on other
devices.
"""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from ..model.contract import Model
from ..programs import supports
from ..programs.readings import Run, Sampled, noise_size
from ..programs.sites import Site
from ..runtime.checkpoints import digest
from ..runtime.compiling import jit_for_one_use
from ..runtime.outside.watch import Watch
from .black_boxes import watched
from .description import described
from .problem import Problem

_PROGRAMS = ("initial", "step", "observe")
_NUMBERS, _MOST_TRIALS = 2**14, 256


def witness(problem: Problem, posterior: xr.Dataset | None, numbers: int = _NUMBERS) -> xr.Dataset:
    """Trials spread over the record. They start from the posterior's states where it has them."""
    size, count = problem.state_size, len(problem.record.times)
    trials = np.clip(numbers // (size + problem.obs_size), 2, _MOST_TRIALS)
    # With no posterior to protect, a black box is spared all but the fewest.
    trials = 2 if posterior is None and any(problem.black_boxes) else trials
    places = np.linspace(0, count - 1, max(min(trials, 4 * count), 2)).round().astype(int)
    states = np.full((len(places), size), np.nan)
    if posterior is not None:
        rows = places.clip(0, posterior.sizes["time"] - 1)
        near = posterior[["mean", "variance"]].isel(time=rows).reindex(state=problem.state_names)
        states = near["mean"].to_numpy() + np.sqrt(abs(near["variance"].to_numpy())) * _pattern(states.shape)
        # The state carries parameters in other units than the posterior's, so `initial` draws those.
        states[:, problem.own_size :] = np.nan
    inputs = {"position": ("trial", places), "start": (("trial", "coordinate"), states)}
    found = xr.Dataset(inputs, attrs={"declarations": json.dumps(_declarations(problem))})
    for name, parts in _results(problem, found).items():
        for part, values in zip((name, f"{name}_drawn"), parts, strict=True):
            found[part] = (("trial", f"{part}_entry"), values)
    return found


def code_difference(problem: Problem, stored: xr.Dataset) -> str | None:
    """The first declaration or program that is not as it was."""
    if stored.sizes["coordinate"] != problem.state_size:
        return "initial"
    now = _declarations(problem)
    for name, before in json.loads(stored.attrs["declarations"]).items():
        if now[name] != before:
            return name
    for name, (program, *args) in _calls(
        problem.model, np.zeros(problem.state_size), np.zeros(()), np.ones(())
    ).items():
        if (
            noise_size(program, *args, where=lambda site: not site.is_gaussian)
            != stored[f"{name}_drawn"].shape[1]
        ):
            return name
    for name, (again, _) in _results(problem, stored).items():
        before = stored[name].to_numpy()
        if again.shape != before.shape:
            return name
        scale = np.max(abs(before), axis=1, where=np.isfinite(before), initial=0, keepdims=True)
        if not np.isclose(again, before, rtol=1e-8, atol=1e-12 * scale, equal_nan=True).all():
            return name
    return None


def field_differences(model: Model, stored: dict[str, Any]) -> Iterator[str]:
    """A field that the stored model lacks may have its default, as one added by a later release does."""
    now = json.loads(json.dumps(described(model)))
    if now["class"] != stored["class"]:
        yield f"it is a {stored['class']} there, and a {now['class']} here"
        return
    for field in (field for field in dataclasses.fields(model) if field.name[0] != "_"):
        before, own = stored.get(field.name), now.get(field.name)
        is_new = field.name not in (*stored, "max_dt") and own == json.loads(
            json.dumps(described(field.default))
        )
        if json.dumps(before) != json.dumps(own) and before != own and not is_new:
            yield f"{field.name} is {str(before)[:80]} there, and {str(own)[:80]} here"


def _declarations(problem: Problem) -> dict[str, str]:
    """What a model may declare, other than in a field, that changes its posterior or its labels."""
    values = {
        name: described(getattr(problem.model, name, None)) for name in ("obs_period", "fix_size", "max_gap")
    }
    return {
        name: digest(repr(value).encode())
        for name, value in (values | {"state_names": problem.state_names}).items()
    }


def _pattern(shape: tuple[int, ...]) -> np.ndarray:
    """Irregular numbers of about unit size, which owe nothing to a random generator."""
    return 1.5 * np.cos(1 + np.arange(np.prod(shape, dtype=int)).reshape(shape) ** 2 % 100_003)


def _calls(model: Model, x: Any, t: Any, dt: Any) -> dict[str, tuple]:
    return dict(
        zip(_PROGRAMS, [(model.initial,), (model.step, x, t, dt), (model.observe, x, t)], strict=True)
    )


def _results(problem: Problem, trials: xr.Dataset) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each program: its result and the density of its other sites; and the values of those sites."""
    places, steps = trials["position"].to_numpy(), problem.steps
    lengths = np.append(steps.dt, steps.dt[-1:] if len(steps.dt) else 1.0)[steps.done[places]]
    drawn = {name: trials[f"{name}_drawn"].to_numpy() if name in trials else None for name in _PROGRAMS}
    inputs = (
        np.arange(len(places)),
        trials["start"].to_numpy(),
        problem.record.times[places],
        lengths,
        drawn,
    )
    # A failure leaves NaN, which serves as a result like any other.
    found = jax.device_get(
        watched(problem.model, lambda: _trials(problem.model, inputs), Watch(is_strict=False))[0]
    )
    return {name: found[name] for name in _PROGRAMS}


class _Replayed(Sampled):
    """Gaussian sites take the given noise. The others take their stored values, or else are drawn."""

    def __init__(self, key: Array, noise: Array, stored: Array | None):
        super().__init__(key, noise)
        self._stored, self.drawn, self.log_density = stored, jnp.zeros(0), jnp.zeros(())

    def __call__(self, site: Site) -> Array:
        if site.is_gaussian:
            return super().__call__(site)
        if self._stored is None:
            value = super().__call__(site)
        else:
            site.was_valid = supports.in_domain(site.law).all()
            value = self._stored[self.drawn.size : self.drawn.size + site.size].reshape(site.shape)
            value = value.astype(int if site.is_whole else float)
        self.drawn = jnp.append(self.drawn, value)
        self.log_density += supports.log_prob(site.law, value).sum()
        return value


@jit_for_one_use
def _trials(model: Model, inputs: tuple) -> dict[str, tuple[Array, Array]]:
    def trial(own: tuple) -> dict[str, tuple[Array, Array]]:
        (index, x, t, dt, drawn), found = own, {}
        for name in _PROGRAMS:
            program, *args = _calls(model, x, t, dt)[name]
            size = noise_size(program, *args, where=lambda site: site.is_gaussian)
            noise = jnp.asarray(_pattern((len(inputs[0]), size)))[index]
            run = Run(reading := _Replayed(jax.random.key(index), noise, drawn[name]), program, *args)
            result = run.observation if name == "observe" else run.state
            found[name] = (jnp.append(result, reading.log_density), reading.drawn)
            x = jnp.where(jnp.isnan(x), result, x) if name == "initial" else x
        return found

    return lax.map(trial, inputs)
