"""A model and its record as one sequence of steps, each driven by standard normal noise."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..algebra.linalg import diagonal, matmul
from ..model.contract import Model
from ..model.observation import Observation, observation_site
from ..model.priors import unknowns
from ..problem.problem import Problem
from ..programs.driving import Driven, can_drive, driving_size
from ..programs.readings import Run, ask

# A guide keeps seven matrices for each step, and a search holds a few guides.
MAX_GUIDE_BYTES = 1e9


class System(eqx.Module):
    """State k is the one after k steps. The record is cut at state `count`, and no shape depends on where.

    So one compiled program serves every end. Its loops take one step past the end, and discard it.

    Attributes:
        t, dt: The start and the length of the step from each state. Equal lengths are one number.
        rows: The row of `observations` that sees each state, or -1.
        done: The number of steps by each observation time.
        own_size: How many entries of the state come before any parameters.
        copies: How many then only repeat the parameters' coordinates, in their own units.
    """

    model: Model
    observations: Observation
    t: Any
    dt: Any
    rows: Any
    done: Any
    count: Any
    delay: int = eqx.field(static=True)
    state_size: int = eqx.field(static=True)
    initial_size: int = eqx.field(static=True)
    step_size: int = eqx.field(static=True)
    is_gaussian: bool = eqx.field(static=True)
    own_size: int = eqx.field(static=True)
    copies: int = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem) -> "System":
        model, record, steps = problem.model, problem.aligned, problem.steps
        last_dt = steps.dt[-1] if len(steps.dt) else model.max_dt or 1.0
        t, dt = np.append(steps.t, record.times[-1]), np.append(steps.dt, last_dt)
        rows, seen = np.full(len(t), -1), np.flatnonzero(~np.isnan(record.y).all(axis=1))
        rows[steps.done[seen]] = seen
        first, step = (
            ask(lambda run: sum(map(driving_size, run.sites)), *call) for call in _programs(problem)
        )
        return System(
            model=model,
            observations=Observation.of(record.times, record.y),
            t=t,
            dt=dt if (even := steps.even_dt()) is None else even,
            rows=rows,
            done=steps.done,
            count=np.asarray(steps.done[-1]),
            delay=record.delay,
            state_size=problem.state_size,
            initial_size=first,
            step_size=step,
            is_gaussian=problem.sites[-1].is_gaussian,
            own_size=problem.own_size,
            copies=problem.state_size - problem.own_size - len(problem.parameters),
        )

    def until(self, position: int) -> "System":
        """The record as it is known at this observation time."""
        rows = np.where(self.rows <= position - self.delay, self.rows, -1)
        return eqx.tree_at(lambda own: (own.rows, own.count), self, (rows, np.asarray(self.done[position])))

    @property
    def length(self) -> int:
        return len(self.t)

    @property
    def size(self) -> int:
        """How many numbers drive a path. Those past the end do nothing."""
        return self.initial_size + self.length * self.step_size

    def without_copies(self, covariances: Any) -> Any:
        """A copy bends away from its tangent, which would make two near points seem far apart."""
        is_kept = ~np.isin(np.arange(self.state_size), self.own_size + np.arange(self.copies))
        return covariances * np.outer(is_kept, is_kept) if self.copies else covariances

    def without_parameters(self, covariance: np.ndarray) -> np.ndarray:
        """A parameter's wide tails are no rare jump, and would crowd out the guides that lead to one."""
        is_kept = np.arange(self.state_size) < self.own_size
        return np.where(np.outer(is_kept, is_kept), covariance, 0.0)

    def split(self, noise: Array) -> tuple[Array, Array]:
        rest = noise[self.initial_size :].reshape(self.length, self.step_size, *noise.shape[1:])
        return noise[: self.initial_size], rest

    def initial(self, w: Array) -> Array:
        return Run(Driven(w), self.model.initial).state

    def step(self, k: Array, x: Array, w: Array) -> Array:
        return Run(Driven(w), self.model.step, x, self.t[k], self.dt[k] if self.dt.ndim else self.dt).state

    def observed[Value](self, k: Array, update: Callable[[Observation], Value], otherwise: Value) -> Value:
        """What `update` makes of the observation of state k, if there is one."""
        row = self.rows[k]
        return lax.cond(
            row >= 0,
            lambda: update(jax.tree.map(lambda leaf: leaf[row], self.observations)),
            lambda: otherwise,
        )

    def log_likelihoods(self, observation: Observation, columns: Array) -> Array:
        return jax.vmap(lambda x: observation.log_prob(self.model, x), in_axes=-1)(columns)

    def information(self, observation: Observation, x: Array) -> tuple[Array, Array]:
        """A curvature that is never negative, and the gradient, of -log p(y | x)."""
        gradient = jax.grad(lambda x: -observation.log_prob(self.model, x))
        if not self.is_gaussian:
            hessian, slope = jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True)(x)
            if len(x) == 1:
                return abs(hessian), slope
            values, vectors = jnp.linalg.eigh(hessian)
            return matmul(vectors * abs(values), vectors.T), slope

        def log_variances(x: Array) -> Array:
            variances = diagonal(observation_site(self.model, x, observation.t).covariance())
            return jnp.log(jnp.where(observation.seen, variances, 1.0))

        # Fisher's information, of the mean and of the variances.
        mean = jax.jacfwd(lambda x: observation.whitened(self.model, x))(x)
        spread = jax.jacfwd(log_variances)(x)
        return matmul(mean.T, mean) + matmul(spread.T, spread) / 2, gradient(x)


def on_columns(function: Callable[..., Array]) -> Callable[..., Array]:
    """Many paths are columns, so that a model's arithmetic vectorises and each gain is one product."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def product(a: Array, b: Array) -> Array:
    """A `matmul` that is done once. In a chain of small ones, XLA would redo each for every use."""
    return lax.optimization_barrier(matmul(a, b))


def put(steps: Array, k: Array, value: Array) -> Array:
    """Unlike `.at[k].set`, this lets a loop over small arrays compile to one kernel."""
    return lax.dynamic_update_index_in_dim(steps, value, k, 0)


def linearised(move: Callable[[Array, Array], Array], x: Array, w: Array) -> tuple[Array, Array, Array]:
    """The value, and its Jacobians in the state and in the noise."""
    value, tangent = jax.linearize(move, x, w)
    both = on_columns(lambda e: tangent(e[: len(x)], e[len(x) :]))(jnp.eye(len(x) + len(w)))
    return value, both[:, : len(x)], both[:, len(x) :]


def obstacle(problem: Problem) -> str | None:
    """Why this problem can have no guide, or None if it can."""
    if names := list(unknowns(problem.given)):
        return f"{names[0]} is an unknown parameter"
    if len(problem.sites) == 1:
        return "the model has no noise"
    if problem.is_noiseless:
        return "the observations have no noise"
    for call in _programs(problem):
        if names := ask(lambda run: [site.name for site in run.sites if not can_drive(site)], *call):
            return f"the site {names[0]!r} has no known map from standard normal noise"
    system = System.of(problem)
    size = max(system.state_size, system.step_size)
    if (needed := 8 * 7 * system.length * size**2) > MAX_GUIDE_BYTES:
        return (
            f"its gains for {system.length:,} steps of {size:,} variables would take {needed / 1e9:.1f} GB, "
            f"and the limit is {MAX_GUIDE_BYTES / 1e9:g} GB"
        )
    try:
        eqx.filter_eval_shape(_derivatives, system)
    except (TypeError, ValueError, NotImplementedError):
        return "JAX cannot differentiate the model forwards"
    return None


def _derivatives(system: System) -> tuple:
    x, first = jnp.zeros(system.state_size), jax.tree.map(lambda leaf: leaf[0], system.observations)
    start = linearised(lambda _, w: system.initial(w), jnp.zeros(0), jnp.zeros(system.initial_size))
    step = linearised(lambda x, w: system.step(jnp.array(0), x, w), x, jnp.zeros(system.step_size))
    return start, step, system.information(first, x)


def _programs(problem: Problem) -> tuple[tuple, tuple]:
    return (problem.model.initial,), (
        problem.model.step,
        jnp.zeros(problem.state_size),
        jnp.zeros(()),
        jnp.ones(()),
    )
