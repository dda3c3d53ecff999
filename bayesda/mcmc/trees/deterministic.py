"""The values of a model's `numpyro.deterministic` sites, as far as the draws fix them.

A draw holds the parameters, and the state at the data's times. It holds neither the noise nor the states
between those times. So each program is traced, to see what each site is computed from, and a site that needs
anything else is left out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from ...model.binding import binding_of, bound, with_series
from ...model.contract import Model
from ...model.data import Record
from ...model.inputs.history import aligned
from ...model.inputs.reading import is_missing
from ...model.priors import with_values
from ...problem.problem import Problem
from ...programs.handler import Handler, forget_traces, zeros
from ...programs.operations import reaches
from ...programs.readings import Run, ask
from ...programs.sites import Site
from ...runtime.compiling import jit_for_one_core
from ..samplers.base import Draws
from .predictive import for_each_draw

_AXES = {"initial": None, "step": "step_start", "observe": "time"}
_RESERVED = ("x", "chain", "draw", "time", "state", "step_start", "sample")
_MOST_NUMBERS = 2**26


class _Program(NamedTuple):
    """The deterministic sites of one program that the draws fix.

    Attributes:
        fixed, varying: Those that have one value for each draw, and those that have one at each time.
        places: For each sample site that the program returns unchanged, its positions in the state.
    """

    name: str
    fixed: tuple[str, ...]
    varying: tuple[str, ...]
    places: tuple[tuple[str, tuple[int, ...]], ...]


class Deterministic(NamedTuple):
    """The sites that can be computed from draws, and a sentence for each of the others."""

    model: Model
    times: np.ndarray
    programs: tuple[_Program, ...]
    notes: list[str]

    @staticmethod
    def of(problem: Problem, record: Record, draws: Draws) -> "Deterministic":
        # A helper whose trace JAX has kept would not show its sites.
        forget_traces()
        found = [_examined(problem, record, name, draws.path.shape[:3]) for name in _AXES]
        programs = tuple(own for own, _ in found if own.fixed or own.varying)
        notes = [note for _, own in found for note in own]
        return Deterministic(aligned(problem.given, record)[0], record.times, programs, notes)

    def variables(self, draws: Draws, labels: np.ndarray) -> dict[str, xr.DataArray]:
        """Each has the attribute `program`, which tells it from a parameter. `labels` are the times."""
        if not self.programs:
            return {}
        values = for_each_draw(_values, draws, self.model, self.programs, self.times)
        found: dict[str, xr.DataArray] = {}
        sites = [site for program in self.programs for site in program.fixed + program.varying]
        for program, own in zip(self.programs, values, strict=True):
            for site, value in own.items():
                axis = _AXES[program.name] if site in program.varying else None
                parts = {"_re": value.real, "_im": value.imag} if np.iscomplexobj(value) else {"": value}
                for suffix, part in parts.items():
                    name = site.replace("/", "_") + suffix
                    while name in (*_RESERVED, *draws.parameters, *found) or sites.count(name) > 1:
                        name = f"{program.name}_{name}"
                    coords = {axis: labels[: part.shape[2]]} if axis else {}
                    others = (f"{name}_dim_{n}" for n in range(part.ndim - 2 - len(coords)))
                    dims, attrs = ("chain", "draw", *coords, *others), {"program": program.name}
                    # ArviZ cannot rank booleans.
                    found[name] = xr.DataArray(part * 1, coords, dims, attrs=attrs)
        return found


def _recorded(model: Model, program: str, reading: Callable[[Site], Array], *args: Any) -> Handler:
    """`args` are the state, the time and the step's length, of which a program takes what it needs."""
    handler = Handler(reading)
    handler.run(getattr(model, program), *args[: {"initial": 0, "observe": 2, "step": 3}[program]])
    return handler


def _examined(
    problem: Problem, record: Record, program: str, shape: tuple[int, ...]
) -> tuple[_Program, list[str]]:
    model, args = problem.model, (jnp.zeros(problem.state_size), jnp.zeros(()), jnp.ones(()))
    inputs, names, reasons = binding_of(model).inputs, list[str](), dict[str, str]()

    def survey() -> dict[str, Array]:
        handler = _recorded(model, program, zeros, *args)
        for name, value in handler.deterministic.items():
            if eqx.is_array_like(value):
                names.append(name)
            else:
                reasons[name] = "it is not one array, recorded once and outside jit, vmap and loops"
        return handler.values

    def sites(args: tuple, noise: dict, series: dict) -> list[Array]:
        own = with_series(model, series)
        found = _recorded(own, program, lambda site: noise[site.name], *args).deterministic
        return [jnp.asarray(found[name]) for name in names]

    noise, places, fixed, varying = jax.eval_shape(survey), {}, list[str](), list[str]()
    if names:
        places = {} if program == "observe" else _places(model, program, args)
        traced: Any = jax.make_jaxpr(sites)(args, noise, inputs).jaxpr
        tree: Any = jax.tree.structure((args, noise, inputs))
        own_args, own_noise, own_inputs = jax.tree.unflatten(tree, traced.invars[-tree.num_leaves :])
        # Missing inputs have stand-ins, as have the fixes and the last span of `observe_next`.
        invented = [name for name, own in record.inputs.items() if is_missing(own).any()]
        invented += [name for name in inputs if "/" in name and program == "observe"]
    is_divided = program == "step" and problem.steps.done[len(record.times) - 1] >= len(record.times)
    for index, name in enumerate(names):

        def reads(sources: Any, result: Any = traced.outvars[index]) -> bool:
            return reaches(traced.replace(outvars=[result]), jax.tree.leaves(sources))

        varies = program != "initial" and reads((own_args, own_noise))
        if getattr(problem.black_boxes, program):
            reasons[name] = "that would run a black box again"
        elif lost := [site for site in noise if site not in places and reads(own_noise[site])]:
            reasons[name] = f"it depends on the sample {lost[0]!r}, which the draws do not hold"
        elif any(reads(own_inputs[own]) for own in invented):
            reasons[name] = "it depends on an input or an earlier observation that is not known at every time"
        elif varies and is_divided:
            reasons[name] = "it has a value in each sub-step. Record it in `observe`, for the data's times"
        elif varies and shape[2] != len(record.times):
            reasons[name] = "the draws hold only the ends of the path"
        elif np.prod(shape[: 2 + varies]) * traced.outvars[index].aval.size > _MOST_NUMBERS:
            reasons[name] = f"it would hold over {_MOST_NUMBERS:,} numbers"
        elif program == "step" and varies and len(record.times) == 1:
            reasons[name] = "a single time has no step"
        else:
            (varying if varies else fixed).append(name)
    notes = [
        f"The deterministic site {name!r} of `{program}` is left out, as {why}."
        for name, why in reasons.items()
    ]
    return _Program(program, tuple(fixed), tuple(varying), tuple(places.items())), notes


def _places(model: Model, program: str, args: tuple) -> dict[str, tuple[int, ...]]:
    """Where in the state the sample sites lie that are the whole of it, or the whole of one of its parts."""
    structure = binding_of(model).structure

    def numbered(run: Run) -> tuple[Any, dict[str, np.ndarray]]:
        """What the program returns, with a number of its own for each entry of a site, and -1 elsewhere."""
        ends = np.cumsum([site.size for site in run.sites])
        numbers = {
            site.name: np.arange(end - site.size, end) for site, end in zip(run.sites, ends, strict=True)
        }

        def marked(leaf: Any) -> np.ndarray:
            own = (numbers[name].reshape(leaf.shape) for name, value in run.values.items() if value is leaf)
            return next(own, np.full(np.shape(leaf), -1))

        return jax.tree.map(marked, run.returned), numbers

    given = (args[0] if structure is None else structure.unpack(args[0]), *args[1:]) * (program == "step")
    marks, numbers = ask(numbered, getattr(bound(model, structure=None), program), *given)
    state = np.ravel(marks if structure is None else structure.pack(marks, program))
    position = {int(number): place for place, number in enumerate(state)}
    held = {name: own for name, own in numbers.items() if np.isin(own, state).all()}
    return {name: tuple(position[number] for number in own) for name, own in held.items()}


@jit_for_one_core
def _values(model: Model, programs: tuple[_Program, ...], times: Array, paths: Array, values: dict) -> list:
    def run(own: Model, program: _Program, names: tuple[str, ...], result: Array, *args: Array) -> dict:
        places = dict(program.places)

        def read(site: Site) -> Array:
            if site.name not in places:
                return zeros(site)
            return result[np.array(places[site.name])].reshape(site.shape).astype(zeros(site).dtype)

        found = _recorded(own, program.name, read, *args).deterministic
        return {name: jnp.asarray(found[name]) for name in names}

    def of_program(own: Model, program: _Program, path: Array) -> dict:
        found = run(own, program, program.fixed, path[0], path[0], times[0], jnp.ones(()))
        if program.varying:
            is_step = program.name == "step"
            each = (path[1:], path[:-1], times[:-1], jnp.diff(times)) if is_step else (path, path, times)
            found |= jax.vmap(lambda *args: run(own, program, program.varying, *args))(*each)
        return found

    def one(inputs: tuple) -> list:
        return [of_program(with_values(model, inputs[1]), program, inputs[0]) for program in programs]

    return lax.map(one, (paths, values))
