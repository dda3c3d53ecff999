"""Models that are linear-Gaussian given some of their sites, or given none."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import partial_eval

from .compiling import jit_for_one_use
from .gaussian import Affine, Gaussian
from .linalg import matmul
from .observation import Observation, observation_site
from .programs import FromNoise, Program, Reading, Run, by_name, linearise, means, noise_size, sample, zeros
from .timeline import Steps

if TYPE_CHECKING:
    from .model import Model

# Probes span these magnitudes, so that neither the model's units nor a distant clip hides a nonlinearity.
_PROBE_SCALES = 10.0 ** np.array([0, 1, -1, 2, -3, 4, -6, 8])
_PROBE_TIMES, _TIMELESS_PROBES = 4096, 128


class Split(eqx.Module):
    """A division of the state. The conditioning sites fix the `sampled` part; the rest is then Gaussian."""

    sites: tuple[str, ...] = eqx.field(static=True)
    sampled: tuple[int, ...] = eqx.field(static=True)
    linear: tuple[int, ...] = eqx.field(static=True)

    def join(self, sampled: Array, linear: Array) -> Array:
        return _take(jnp.concatenate([sampled, linear]), tuple(np.argsort(self.sampled + self.linear)))

    def advance(self, model: "Model", reading: Reading, sampled: Array, t: Array, dt: Array) -> Run:
        """One step with the linear part and its noise at zero, which is enough to move the sampled part."""
        x = self.join(sampled, jnp.zeros(len(self.linear)))
        return Run(by_name(self.sites, reading, means), model.step, x, t, dt)

    def sampled_part(self, x: Array) -> Array:
        return _take(x, self.sampled)

    def initial(self, model: "Model", reading: Reading) -> tuple[Array, Gaussian]:
        """The sampled part, and the law of the linear part, with the conditioning sites read by `reading`."""
        values = Run(by_name(self.sites, reading, zeros), model.initial).values
        sampled, law = self._affine(lambda _: model.initial(), values, 0)
        return sampled, Gaussian(law.offset, law.cov)

    def transition(
        self, model: "Model", values: dict[str, Array], sampled: Array, t: Array, dt: Array
    ) -> Affine:
        """One step of the linear part, given the values of the conditioning sites."""
        return self._affine(lambda x: model.step(self.join(sampled, x), t, dt), values, len(self.linear))[1]

    def observation(self, model: "Model", sampled: Array, observation: Observation) -> Affine:
        origin = jnp.zeros(len(self.linear))
        return linearise(lambda x: observation.moments(model, self.join(sampled, x)), origin)

    def _affine(self, program: Program, values: dict[str, Array], size: int) -> tuple[Array, Affine]:
        function, width = _given(program, self.sites, values, jnp.zeros(size))

        def linear_part(x: Array, noise: Array) -> tuple[Array, Array]:
            state = function(x, noise)
            return _take(state, self.linear), state

        # Taken apart from the matrix, a factor that all particles share is worked out once.
        origin = (jnp.zeros(size), jnp.zeros(width))
        (matrix, state), (factor, _) = (jax.jacfwd(linear_part, i, has_aux=True)(*origin) for i in (0, 1))
        law = Affine(matrix, _take(state, self.linear), matmul(factor, factor.T))
        return self.sampled_part(state), law


def _take(x: Array, indices: tuple[int, ...]) -> Array:
    # A slice fuses with its neighbours; a gather does not.
    first = indices[0] if indices else 0
    return x[first : first + len(indices)] if np.all(np.diff(indices) == 1) else x[np.array(indices)]


def _given(
    program: Program, sites: tuple[str, ...], values: dict[str, Array], x: Array
) -> tuple[Callable[[Array, Array], Array], int]:
    """The program as a function of its argument and its other sites' noise, and the size of that noise."""

    def function(x: Array, noise: Array) -> Array:
        return Run(by_name(sites, lambda site: values[site.name], FromNoise(noise)), program, x).state

    return function, noise_size(program, x, where=lambda site: site.name not in sites)


def find_split(
    model: "Model", sites: tuple[str, ...], size: int, times: np.ndarray, steps: Steps
) -> Split | None:
    """Find the split by probing the programs along the record; None if the rest is not linear-Gaussian."""
    t, dt = (steps.t, steps.dt) if len(steps.t) else (times, np.array([model.max_dt or 1.0]))

    def spread(values: np.ndarray, count: int) -> np.ndarray:
        return values[np.linspace(0, len(values) - 1, count).round().astype(int)]

    count = int(np.clip(2**22 // size**2, 4 * len(_PROBE_SCALES), _PROBE_TIMES))
    when = (spread(t, count), spread(dt, count), spread(times, count))
    is_linear = np.full(size, not sites)
    while sites:
        reached = is_linear | np.asarray(_reached(model, sites, is_linear, *when[:2]))
        if (reached == is_linear).all():
            break
        is_linear = reached
    if not _is_affine(model, sites, is_linear, *when):
        return None
    return Split(sites, tuple(np.flatnonzero(~is_linear).tolist()), tuple(np.flatnonzero(is_linear).tolist()))


def _probe_programs(key: Array, model: "Model", sites: tuple[str, ...], t: Array, dt: Array) -> tuple:
    """A typical state, and `initial` and `step` as functions given typical values of the sites."""
    first, second = jax.random.split(key)
    initial = sample(first, model.initial)
    x, step = initial.state, sample(second, model.step, initial.state, t, dt)
    return x, [
        _given(lambda _: model.initial(), sites, initial.values, x),
        _given(lambda x: model.step(x, t, dt), sites, step.values, x),
    ]


@jit_for_one_use
def _reached(model: "Model", sites: tuple[str, ...], is_linear: Array, t: Array, dt: Array) -> Array:
    """The coordinates that respond to the linear ones, or to noise outside the conditioning sites."""

    def responds(key: Array, t: Array, dt: Array) -> Array:
        x, functions = _probe_programs(key, model, sites, t, dt)
        moved = jnp.zeros(x.size, bool)
        for function, width in functions:
            push = jax.random.normal(jax.random.fold_in(key, 1), (x.size + width,))
            tangents = (push[: x.size] * is_linear, push[x.size :])
            moved |= jax.jvp(function, (x, jnp.zeros(width)), tangents)[1] != 0
        return moved

    return jax.vmap(responds)(jax.random.split(jax.random.key(0), len(t)), t, dt).any(axis=0)


@jit_for_one_use
def _is_affine(
    model: "Model", sites: tuple[str, ...], is_linear: Array, t: Array, dt: Array, times: Array
) -> Array:
    def matches_tangent(function: Callable[..., Array], base: tuple, push: tuple) -> Array:
        value, slope = jax.jvp(function, base, push)
        moved = function(*(start + shift for start, shift in zip(base, push, strict=True)))
        return jnp.all(
            abs(moved - value - slope)
            <= 1e-9 * (abs(value) + abs(slope)) + 1e-14 * (abs(slope) + abs(value)).max()
        )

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

        def fixed_quantities(x: Array) -> list[Any]:
            laws = [site.base for site in Run(zeros, model.step, x, t, dt).sites if site.name in sites]
            cov = observation_site(model, x, time).covariance()
            return [cov, *jax.tree.leaves(laws)]

        pairs = zip(fixed_quantities(base), fixed_quantities(base + shift), strict=True)
        checks += [jnp.allclose(before, after, rtol=1e-12, atol=0) for before, after in pairs]
        return jnp.stack(checks).all()

    keys = jax.random.split(jax.random.key(0), len(t))
    probes = (keys, jnp.asarray(np.resize(_PROBE_SCALES, len(t))), t, dt, times)

    program = jax.make_jaxpr(holds)(*(values[0] for values in probes))
    *_, reads_t, _, reads_time = partial_eval.dce_jaxpr(program, True)[1]
    # An odd stride still visits every scale.
    stride = 1 if reads_t or reads_time else len(t) // _TIMELESS_PROBES | 1

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + stride, jaxpr_as_fun(program)(*(values[carry[0]] for values in probes))[0]

    return lax.while_loop(
        lambda carry: (carry[0] < len(t)) & carry[1], probe, (jnp.array(0), jnp.array(True))
    )[1]
