"""Why a step or an observation is not finite: a state outside the model's domain, or an overflow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.contract import Model
from ..model.observation import observation_sites
from ..programs import supports
from ..programs.readings import sample
from ..programs.sites import Site
from ..runtime.compiling import jit_for_one_use
from .black_boxes import has_black_box

# Past this size a state has blown up, whatever fails next.
_HUGE = 1e30
REMEDY = (
    "Hold the state in a form with no bounds, such as its logarithm, or keep it in bounds within the model."
)


def domain_fault(
    model: Model, points: np.ndarray, gap: tuple[float, float, int], time: float
) -> tuple[str, bool] | None:
    """Carry states (point, state) across a gap (start, length, steps), and observe them at `time`.

    Returns:
        What is undefined at the first state where anything is, and whether that is one of those given.
        None if nothing is, or if a state overflows.
    """
    if has_black_box(model):
        # It would be run again, and with steps that no method takes.
        return None
    (start, length, count), key = gap, jax.random.key(0)
    dt = np.asarray(length / max(count, 1))
    for index in range(count):
        t, own = np.asarray(start + index * dt), jax.random.fold_in(key, index)
        after, faults = _step(own, model, points, t, dt)
        if (failed := ~np.isfinite(after).all(axis=1)).any():
            # An overflow, unlike a logarithm or a root of a negative number, goes with a shorter step.
            persists = failed & np.isnan(_step(own, model, points, t, dt * 1e-12)[0]).any(axis=1)
            found = _described("step", faults, failed, persists, points)
            return (found, index == 0) if found else None
        points = after
    faults = _observe(model, points, np.asarray(time))
    found = _described("observe", faults, np.ones(len(points), bool), None, points)
    return (found, not count) if found else None


def _described(
    method: str, faults: dict, failed: np.ndarray, persists: np.ndarray | None, points: np.ndarray
) -> str:
    is_modest = (abs(np.asarray(points)) < _HUGE).all(axis=1)
    for label in sorted(faults):
        is_invalid, is_finite = map(np.asarray, faults[label])
        if (is_modest & failed & is_invalid & (is_finite | (True if persists is None else persists))).any():
            return f"{label[1]} in `{method}` has an invalid {label[2]}"
    return f"`{method}` gives NaN" if persists is not None and (is_modest & persists).any() else ""


def _faults(sites: list[Site]) -> dict[tuple[int, str, str], tuple[Array, Array]]:
    """For each parameter: whether it is invalid, and whether it is finite all the same."""
    found = {}
    for place, site in enumerate(sites):
        label, values = f"site {site.name!r} ({type(site.base).__name__})", vars(site.base)
        flags = site.valid_parameters() if site.is_gaussian else supports.within_bounds(site.law)
        for name, is_valid in flags.items():
            found[place, label, name] = (~is_valid.all(), jnp.isfinite(values.get(name, jnp.nan)).all())
    return found


@jit_for_one_use
def _step(key: Array, model: Model, points: Array, t: Array, dt: Array) -> tuple[Array, dict]:
    def one(key: Array, x: Array) -> tuple[Array, dict]:
        run = sample(key, model.step, x, t, dt)
        return run.state, _faults(run.sites)

    return jax.vmap(one)(jax.random.split(key, len(points)), points)


@jit_for_one_use
def _observe(model: Model, points: Array, t: Array) -> dict:
    return jax.vmap(lambda x: _faults(observation_sites(model, x, t)))(points)
