"""Finding the linear-Gaussian part of a model, and proving from its traced programs that it is one."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..algebra.gaussian import Gaussian, condition
from ..algebra.linalg import dense, diagonal, sandwich
from ..model.conditional import Split, given
from ..model.contract import Model
from ..model.data import Record
from ..model.observation import Observation, observation_site
from ..model.timeline import Gap, Steps, gaps_before
from ..programs.enclosure import AFFINE, CONSTANT, WIDE, Enclosure, anything, enclose
from ..programs.handler import Reading, zeros
from ..programs.readings import FromNoise, Run, by_name, linearise, moments, sample
from ..runtime.compiling import jit_for_one_use
from ..runtime.unstable import inner_programs

# Probes span these magnitudes, so that the model's units hide no curvature.
_PROBE_SCALES = 10.0 ** np.array([0, 1, -1, 2, -3, 4, -6, 8] * 4)
# A run stays within this many deviations of its mean, and an angle's other images are this many nats behind.
_DEVIATIONS, _NATS = 10.0, 20.0


class Box(NamedTuple):
    """Where a proof holds: between two states, for noise of up to this many deviations."""

    low: Any
    high: Any
    noise: Any


class Proof:
    """What a model's traced programs show at these times, whatever values its `unknown` fields take."""

    def __init__(self, model: Model, size: int, unknown: Collection[str], times: np.ndarray, steps: Steps):
        self._model, self._size, self._unknown = model, size, unknown
        self._when = (
            (steps.t, steps.dt, times) if len(steps.t) else (times, np.array([model.max_dt or 1.0]), times)
        )

    def split(self, sites: tuple[str, ...]) -> Split | None:
        """The part that is linear-Gaussian in every state, given these sites. None if there is no proof."""
        traced = self._traced(sites)
        if (split := traced.general_split) is None and (sites or self.follows_tangents):
            split = traced.split(self._fields(), self._spans())
        # Filters take the matrices from derivatives, which a custom rule can part from the values.
        return None if split and traced.has_custom_derivative and not self._is_straight(split) else split

    def holds_on_run(self, record: Record, start: Gaussian | None) -> bool:
        """Whether the whole model is linear-Gaussian in all that its filter of this record can reach."""
        if not self.follows_tangents:
            return False
        inputs = (gaps_before(record.times, self._model.max_dt), Observation.of(record.times, record.y))
        box, is_clear = jax.device_get(_run(self._model, start, *inputs))
        is_bounded = is_clear and all(np.isfinite(part).all() for part in box)
        return is_bounded and self._traced(()).split(self._fields(), self._spans(), box) is not None

    def affine_components(self) -> np.ndarray:
        """For each component of y, whether its mean is affine in the state."""
        x = Enclosure.of(np.zeros(self._size), WIDE, AFFINE)
        program, inputs = self._traced(()).observation, [*self._fields(), x, self._spans()[2]]
        return enclose(program, inputs)[0].degree <= AFFINE

    @functools.cached_property
    def follows_tangents(self) -> bool:
        """Whether trial steps of all sizes look linear. That proves nothing, but rules most models out."""
        return self._is_straight(Split((), (), tuple(range(self._size))))

    def _is_straight(self, split: Split) -> bool:
        when = (part[np.linspace(0, len(part) - 1, len(_PROBE_SCALES)).astype(int)] for part in self._when)
        is_linear = np.isin(range(self._size), split.linear)
        return bool(_follows_tangents(self._model, split.sites, is_linear, *when))

    def _traced(self, sites: tuple[str, ...]) -> "_Traced":
        leaves, structure = jax.tree.flatten(self._model)
        shapes = (
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves
        )
        return _traced(structure, tuple(shapes), sites, self._size)

    def _fields(self) -> list[Enclosure]:
        return [
            Enclosure.of(np.asarray(leaf), WIDE * (path[0].name in self._unknown))
            for path, leaf in jax.tree.leaves_with_path(self._model)
            if eqx.is_array(leaf)
        ]

    def _spans(self) -> list[Enclosure]:
        return [Enclosure.between(part.min(), part.max()) for part in self._when]


class _Traced:
    """The programs as functions of the model's arrays, then of their own arguments, then of their sites."""

    def __init__(self, structure: Any, leaves: tuple, sites: tuple[str, ...], size: int):
        self._sites, self._size = sites, size
        self._arrays, rest = eqx.partition(
            structure.unflatten(leaves), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
        )
        self._combined = lambda arrays: eqx.combine(arrays, rest)
        self._x, self._t = jax.ShapeDtypeStruct((size,), float), jax.ShapeDtypeStruct((), float)

    @functools.cached_property
    def observation(self) -> Any:
        def law(arrays: Any, x: Array, t: Array) -> tuple[Array, Array]:
            site = observation_site(self._combined(arrays), x, t)
            return site.mean(), site.covariance() if site.is_gaussian else jnp.zeros(())

        return jax.make_jaxpr(law)(self._arrays, self._x, self._t)

    @functools.cached_property
    def _hidden(self) -> list[Any]:
        return [self._program("initial"), self._program("step", self._x, self._t, self._t)]

    @functools.cached_property
    def has_custom_derivative(self) -> bool:
        def holds(program: Any) -> bool:
            return any(
                own.primitive.name.startswith(("custom_jvp", "custom_vjp"))
                or any(map(holds, inner_programs(own)))
                for own in program.eqns
            )

        return any(map(holds, [*self._hidden, self.observation]))

    @functools.cached_property
    def general_split(self) -> Split | None:
        """That which holds for any fields and times. Most models need no more, and it is worked out once."""
        fields = [anything(leaf) for leaf in jax.tree.leaves(self._arrays)]
        return self.split(fields, [anything(self._t)] * 3)

    def split(self, fields: list[Enclosure], spans: list[Enclosure], box: Box | None = None) -> Split | None:
        """The linear part grows until it holds all that it, or noise outside the sites, can move."""
        low, high, reach = box or Box(np.full(self._size, -WIDE), np.full(self._size, WIDE), WIDE)
        is_linear = np.full(self._size, not self._sites)
        while True:
            x, moved = Enclosure.between(low, high, is_linear * AFFINE), is_linear.copy()
            for program, args in zip(self._hidden, (fields, [*fields, x, *spans[:2]]), strict=True):
                noise, *values = program.in_avals[len(args) :]
                inputs = [*args, Enclosure.of(np.zeros(noise.shape), reach, AFFINE), *map(anything, values)]
                state, *laws = enclose(program, inputs)
                if (state.degree > AFFINE).any() or any(law.degree.any() for law in laws):
                    return None
                moved |= state.degree > CONSTANT
            if (moved == is_linear).all():
                break
            is_linear = moved
        mean, cov = enclose(self.observation, [*fields, x, spans[2]])
        if (mean.degree > AFFINE).any() or cov.degree.any():
            return None
        return Split(self._sites, *(tuple(np.flatnonzero(part).tolist()) for part in (~is_linear, is_linear)))

    def _program(self, method: str, *args: Any) -> Any:
        """It gives the state, and then the parameters of the conditioning sites."""

        def run(reading: Reading, arrays: Any, args: tuple) -> Run:
            return Run(reading, getattr(self._combined(arrays), method), *args)

        def read(arrays: Any, args: tuple, noise: Array, values: dict) -> tuple[Array, list]:
            own = run(by_name(self._sites, lambda site: values[site.name], FromNoise(noise)), arrays, args)
            return own.state, jax.tree.leaves([site.base for site in own.sites if site.name in self._sites])

        shapes = jax.eval_shape(lambda *inputs: run(zeros, *inputs).values, self._arrays, args)
        values = {name: shapes.pop(name) for name in self._sites if name in shapes}
        noise = jax.ShapeDtypeStruct((sum(shape.size for shape in shapes.values()),), float)
        return jax.make_jaxpr(read)(self._arrays, args, noise, values)


_traced = functools.lru_cache(64)(_Traced)


@jit_for_one_use
def _run(model: Model, start: Gaussian | None, gaps: Gap, observations: Observation) -> tuple[Box, Array]:
    def covered(box: Box, state: Gaussian) -> tuple[Gaussian, Box]:
        reach = _DEVIATIONS * jnp.sqrt(abs(state.variance))
        low, high = jnp.minimum(box.low, state.mean - reach), jnp.maximum(box.high, state.mean + reach)
        return state, Box(low, high, box.noise)

    def step(carry: tuple[Gaussian, Box], t: Array, dt: Array, _: object) -> tuple[Gaussian, Box]:
        law = linearise(lambda x: moments(model.step, x, t, dt), carry[0].mean)
        return covered(carry[1], law.push(carry[0]))

    def cycle(carry: tuple[Gaussian, Box], inputs: tuple[Gap, Observation]) -> tuple[tuple, Array]:
        gap, observation = inputs
        prior, box = lax.cond(gap.count > 0, lambda: gap.fold(step, carry), lambda: carry)
        law = linearise(lambda x: observation.moments(model, x), prior.mean)
        state = condition(prior, law, observation.y, observation.seen)[0]
        # A surprising observation calls for more noise than the prior would.
        pull = jnp.where(prior.variance > 0, (state.mean - prior.mean) ** 2 / prior.variance, 0.0).max()
        box = box._replace(noise=jnp.maximum(box.noise, _DEVIATIONS + jnp.sqrt(pull)))
        if (period := observation_site(model, prior.mean, observation.t).period) is None:
            return covered(box, state), jnp.array(True)
        miss = abs(observation.y - observation.moments(model, prior.mean).mean)
        spread = diagonal(sandwich(law.matrix, prior.cov)) + diagonal(law.cov)
        is_clear = period * (period - 2 * miss) > 2 * _NATS * spread
        return covered(box, state), (~observation.seen | is_clear).all()

    mean, cov = moments(model.initial) if start is None else start
    first = covered(Box(mean, mean, jnp.asarray(_DEVIATIONS)), Gaussian(mean, dense(cov)))
    (_, box), is_clear = lax.scan(cycle, first, (gaps, observations))
    return box, is_clear.all()


def _probe_programs(key: Array, model: Model, sites: tuple[str, ...], t: Array, dt: Array) -> tuple:
    """A typical state, and `initial` and `step` as functions given typical values of the sites."""
    first, second = jax.random.split(key)
    initial = sample(first, model.initial)
    x, step = initial.state, sample(second, model.step, initial.state, t, dt)
    return x, [
        given(lambda _: model.initial(), sites, initial.values, x),
        given(lambda x: model.step(x, t, dt), sites, step.values, x),
    ]


@jit_for_one_use
def _follows_tangents(
    model: Model, sites: tuple[str, ...], is_linear: Array, t: Array, dt: Array, times: Array
) -> Array:
    def matches_tangent(function: Callable[..., Array], base: tuple, push: tuple) -> Array:
        value, slope = jax.jvp(function, base, push)
        moved = function(*(start + shift for start, shift in zip(base, push, strict=True)))
        size = abs(value) + abs(slope)
        return jnp.all(abs(moved - value - slope) <= 1e-9 * size + 1e-14 * size.max())

    def holds(key: Array, scale: Array, t: Array, dt: Array, time: Array) -> Array:
        x, functions = _probe_programs(key, model, sites, t, dt)
        widest = max(width for _, width in functions)
        push = scale * jax.random.normal(jax.random.fold_in(key, 1), (x.size + widest,))
        base, shift = jnp.where(is_linear, 0.0, x), push[: x.size] * is_linear
        checks = [
            matches_tangent(function, (base, jnp.zeros(width)), (shift, push[x.size : x.size + width]))
            for function, width in functions
        ]
        checks.append(matches_tangent(lambda x: observation_site(model, x, time).mean(), (base,), (shift,)))
        return jnp.stack(checks).all()

    probes = (jax.random.split(jax.random.key(0), len(t)), jnp.asarray(_PROBE_SCALES), t, dt, times)

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, holds(*(values[carry[0]] for values in probes))

    start = (jnp.array(0), jnp.array(True))
    return lax.while_loop(lambda carry: (carry[0] < len(t)) & carry[1], probe, start)[1]
