"""The effect handler that hands each `sample` statement of a program to a reading.

JAX traces the body of a `jit`, a loop or a `vmap` once, and keeps the trace. A handler would meet a site in
there once, or never, however often it runs. So a program with such a site is run again with its helpers
inlined and its loops unrolled, and a site that is still out of sight is refused.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from ..runtime.errors import InputError
from ..runtime.unstable import current_trace, inner_programs, is_tracer
from .sites import Site

Program = Callable[..., Any]
Reading = Callable[[Site], Array]
MAX_UNROLLED = 5000

# NumPyro keeps one stack of handlers for the whole process, so one thread at a time runs a program.
HANDLER_STACK = threading.RLock()
# Keeps our traces of a user's helpers apart from those made elsewhere, which hold a draw in place of a site.
_TRACES = jax.make_user_context()
_generation = 0
_running: list["Handler"] = []
_REMEDY = "Sample its noise first, as one array outside, and pass that in."


class _Nested(BaseException):
    """A site lies inside a transformation. No `except Exception` in the user's program must catch this."""


def forget_traces() -> None:
    """Have JAX trace a user's helpers and loop bodies again, with the globals that they read now."""
    global _generation
    _generation += 1


def zeros(site: Site) -> Array:
    """A placeholder reading, for when only shapes or the distributions themselves matter."""
    return jnp.zeros(site.shape, int if site.is_whole else float)


def flattened(value: Any) -> Array:
    """The array as a real vector. If it is a site's value, the program's run still knows it for that."""
    vector = jnp.ravel(jnp.asarray(value, float))
    for handler in _running[-1:]:
        handler.flattened.append((vector, value))
    return vector


class Handler(numpyro.primitives.Messenger):
    """Runs a program once.

    Attributes:
        sites, values: The sites in order, and each one's value by name.
        is_unrolled: Whether the program had to be inlined and unrolled.
        flattened: Each vector that the program made of an array, with that array.
        deterministic: The value of each `numpyro.deterministic` site. It is None for one that is recorded
            twice, or inside a transformation, from which no value may escape.
    """

    def __init__(self, reading: Reading):
        super().__init__()
        self.sites: list[Site] = []
        self.values: dict[str, Array] = {}
        self.is_unrolled = False
        self.flattened: list[tuple[Array, Any]] = []
        self.deterministic: dict[str, Any] = {}
        self._reading, self._seen, self._trace = reading, 0, current_trace()

    def __enter__(self) -> None:
        _running.append(self)
        super().__enter__()

    def __exit__(self, *failure: object) -> None:
        _running.pop()
        super().__exit__(*failure)

    def run(self, program: Program, *args: Any) -> Any:
        # NumPyro would refuse zero noise. `Problem` checks the parameters instead, also when traced.
        with HANDLER_STACK, numpyro.validation_enabled(False), _TRACES(_generation):
            try:
                with self:
                    return program(*args)
            except _Nested as nested:
                name = nested.args[0]
            _require_short(name, program, *args)
            self.is_unrolled, self._seen, self.deterministic = True, 0, {}
            with self, jax.disable_jit():
                return program(*args)

    def process_message(self, msg: dict) -> None:
        if msg["type"] == "param" and msg["value"] is None and msg["args"]:
            # Outer handlers see a plain number, which shows afterwards whether one of them gave a value.
            msg["own"] = msg["args"][0]
            msg["args"] = (np.zeros(jnp.shape(msg["own"])) if is_tracer(msg["own"]) else msg["own"],)
            return
        msg["stop"] = True
        if msg["type"] == "control_flow":
            raise InputError(
                "NumPyro's scan and cond cannot sit inside a model's methods. Sample the noise first, "
                "then use jax.lax.scan or jnp.where; for sub-steps, set max_dt."
            )
        if msg["type"] == "deterministic":
            is_plain = msg["name"] not in self.deterministic and current_trace() == self._trace
            self.deterministic[msg["name"]] = msg["value"] if is_plain else None
        if msg["type"] != "sample":
            return
        if msg["is_observed"] or msg["scale"] is not None:
            raise InputError(
                f"Site {msg['name']!r} uses obs=, factor or a scale. A model's methods only generate values: "
                "pass observations as data."
            )
        # A handler inside the program, such as `substitute`, may have fixed the value.
        if msg["value"] is None:
            msg["value"] = self._read(msg)

    def postprocess_message(self, msg: dict) -> None:
        if "own" not in msg:
            return
        given, offered = msg["value"], msg["args"][0]
        if given is not offered and (is_tracer(given) or not np.array_equal(given, offered)):
            raise InputError(
                f"An outer handler gives numpyro.param {msg['name']!r} a value, which cannot reach a model's "
                "compiled methods. Make it a field of the model, and pass the value there."
            )
        msg["value"] = msg["own"]

    def _read(self, msg: dict) -> Array:
        name = msg["name"]
        if current_trace() != self._trace:
            if not self.is_unrolled:
                raise _Nested(name)
            raise InputError(
                f"Site {name!r} is sampled inside vmap, cond, grad, or a loop of unknown length, where its "
                f"draws cannot be told apart. {_REMEDY}"
            )
        self._seen += 1
        if self._seen <= len(self.sites):
            return self.values[self.sites[self._seen - 1].name]
        if name in self.values and not self.is_unrolled:
            raise InputError(f"Site {name!r} is sampled twice in one method. Give each its own name.")
        name = name if name not in self.values else f"{name}_{self._seen}"
        shape = msg["kwargs"].get("sample_shape", ())
        self.sites.append(site := Site(name, msg["fn"].expand_by(shape) if shape else msg["fn"]))
        self.values[name] = self._reading(site)
        return self.values[name]


def _require_short(name: str, program: Program, *args: Any) -> None:
    def placeholder(msg: dict) -> Array | None:
        if msg["type"] != "sample":
            return None
        return zeros(Site(msg["name"], msg["fn"].expand_by(msg["kwargs"].get("sample_shape", ()))))

    with _TRACES(-1), numpyro.handlers.block(), numpyro.handlers.substitute(substitute_fn=placeholder):
        size = _unrolled_size(jax.make_jaxpr(lambda: program(*args))())
    if size > MAX_UNROLLED:
        raise InputError(
            f"Site {name!r} is sampled inside jit or a loop, so the method's loops must be unrolled. That "
            f"gives {size:,} operations, and the limit is {MAX_UNROLLED:,}. {_REMEDY}"
        )


def _unrolled_size(program: Any) -> int:
    return sum(
        equation.params.get("length", 1) * max(sum(map(_unrolled_size, inner_programs(equation))), 1)
        for equation in program.eqns
    )
