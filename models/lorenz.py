"""The chaotic models of Lorenz (1963, 1996). The defaults are the usual benchmarks for ensemble filters."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array

from bayesda import Coordinates, InputError, Model, NonNegative, Positive, free_run

from ._noise import is_known, settle_noise, shape_of, with_noise
from .ornstein_uhlenbeck.model import OrnsteinUhlenbeck

# A field of this type keeps text and lists as they are given, for `_settle_start` to turn into an array.
_Start = Sequence[float] | Array | Literal["attractor"] | None
_SPIN_UP = 20.0


def runge_kutta(tendency: Callable[[Array], Array], x: Array, dt: Array) -> Array:
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + tendency(x + dt * k3))


class Lorenz63(Model):
    """The Lorenz-63 system of three chaotic variables, all of them observed.

        dx/dt = σ(y - x),    dy/dt = x(ρ - z) - y,    dz/dt = xy - βz

    The set-up is that of Sakov, Oliver and Bertino (2012), who observe it every 0.25.

    Attributes:
        noise: The deviation of additive model noise per √time, for all variables or for each. Each step
            ends by adding noise √dt w, with w standard normal. None or 0 leaves the model deterministic.
        initial_mean: The mean of the first state. None is (1.509, -1.531, 25.46). "attractor" is
            replaced, when the model is made, by the state that `on_attractor()` finds.
    """

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    initial_variance: NonNegative = 2.0
    obs_variance: Positive = 2.0
    max_dt: float | None = 0.01
    _: dataclasses.KW_ONLY
    noise: NonNegative | None = None
    initial_mean: _Start = None

    state_names = ("x", "y", "z")
    _parameters: ClassVar = ("sigma", "rho", "beta")

    def __check_init__(self) -> None:
        settle_noise(self, 3)
        _settle_start(self, 3)

    def initial(self) -> Array:
        mean = self._default_mean() if self.initial_mean is None else self.initial_mean
        return numpyro.sample("x0", dist.Normal(mean, jnp.sqrt(self.initial_variance)))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        tendency = functools.partial(self._tendency, jnp, self.sigma, self.rho, self.beta)
        return with_noise(runge_kutta(tendency, x, dt), self.noise, dt)

    def observe(self, x: Array, t: Array) -> Array:
        return numpyro.sample("y", dist.Normal(x, jnp.sqrt(self.obs_variance)))

    def on_attractor(self, spin_up: float = _SPIN_UP) -> Self:
        """The same model, with `initial_mean` moved to the end of a noise-free run of `spin_up` from it."""
        return dataclasses.replace(self, initial_mean=_spun_up(self, spin_up))

    def _default_mean(self) -> Array:
        return jnp.array([1.509, -1.531, 25.46])

    @staticmethod
    def _tendency(xp: Any, sigma: Any, rho: Any, beta: Any, state: Array) -> Array:
        x, y, z = state
        return xp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])


class Lorenz96(Model):
    """The Lorenz-96 system of `size` chaotic variables on a ring.

        dx_j/dt = (x_{j+1} - x_{j-2}) x_{j-1} - x_j + forcing

    The set-up is that of Sakov and Oke (2008), who observe it every 0.05.

    Attributes:
        observe_every: The spacing of the observed sites.
        obs_degrees_of_freedom: If set, the observation noise is Student's t with these degrees of freedom,
            which must exceed 2. Its variance is still `obs_variance`.
        noise: The deviation of additive model noise per √time, for all variables or for each. Each step
            ends by adding noise √dt w, with w standard normal. None or 0 leaves the model deterministic.
        initial_mean: The mean of the first state. None is (1, 0, ..., 0). "attractor" is
            replaced, when the model is made, by the state that `on_attractor()` finds.
    """

    size: int = 40
    forcing: float = 8.0
    initial_variance: NonNegative = 0.001
    obs_variance: Positive = 1.0
    observe_every: Annotated[int, "positive"] = 1
    max_dt: float | None = 0.05
    _: dataclasses.KW_ONLY
    noise: NonNegative | None = None
    initial_mean: _Start = None
    obs_degrees_of_freedom: Positive | None = None

    _parameters: ClassVar = ("forcing",)

    def __check_init__(self) -> None:
        if self.size < 4:
            raise InputError(f"Lorenz96.size must be at least 4, got {self.size}.")
        if self.size % self.observe_every:
            raise InputError(f"observe_every = {self.observe_every} must divide the size, {self.size}.")
        degrees = self.obs_degrees_of_freedom
        if degrees is not None and is_known(degrees) and np.any(degrees <= 2):
            raise InputError(f"obs_degrees_of_freedom must exceed 2, or there is no variance; got {degrees}.")
        settle_noise(self, self.size)
        _settle_start(self, self.size)

    def initial(self) -> Array:
        mean = self._default_mean() if self.initial_mean is None else self.initial_mean
        return numpyro.sample("x0", dist.Normal(mean, jnp.sqrt(self.initial_variance)))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        tendency = functools.partial(self._tendency, jnp, self.forcing)
        return with_noise(runge_kutta(tendency, x, dt), self.noise, dt)

    def observe(self, x: Array, t: Array) -> Array:
        seen, deviation = x[:: self.observe_every], jnp.sqrt(self.obs_variance)
        if (degrees := self.obs_degrees_of_freedom) is None:
            return numpyro.sample("y", dist.Normal(seen, deviation))
        return numpyro.sample("y", dist.StudentT(degrees, seen, deviation * jnp.sqrt(1 - 2 / degrees)))

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(np.arange(self.size), period=self.size)

    def physical_fields(self, x: np.ndarray) -> xr.Dataset:
        return xr.Dataset({"x": ("site", x)}, {"site": np.arange(self.size)})

    def mean_stochastic(self, duration: float = 1000.0, interval: float = 0.05) -> "LinearRing":
        """The linear stand-in of Harlim and Majda (2008), fitted to a free run.

        Each Fourier mode is a mean stochastic model (MSM1); see `OrnsteinUhlenbeck.from_series`.
        """
        run = free_run(self, duration, interval, spin_up=duration / 10)
        series = np.fft.rfft(run.to_numpy(), norm="forward")
        return LinearRing(modes=OrnsteinUhlenbeck.from_series(series, interval), ring=self)

    def on_attractor(self, spin_up: float = _SPIN_UP) -> Self:
        """The same model, with `initial_mean` moved to the end of a noise-free run of `spin_up` from it."""
        return dataclasses.replace(self, initial_mean=_spun_up(self, spin_up))

    def _default_mean(self) -> Array:
        return jnp.zeros(self.size).at[0].set(1.0)

    @staticmethod
    def _tendency(xp: Any, forcing: Any, x: Array) -> Array:
        ring = xp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing


def _settle_start(model: Lorenz63 | Lorenz96, size: int) -> None:
    """Check the `initial_mean` of a model that is being made, and store it as an array."""
    start: Any = model.initial_mean
    if start is None:
        return
    expected = f'{type(model).__name__}.initial_mean must be {size} finite numbers, "attractor" or None'
    if isinstance(start, str) and start == "attractor":
        object.__setattr__(model, "initial_mean", None)
        start = _spun_up(model, _SPIN_UP)
    elif is_known(start):
        try:
            values = np.asarray(start)
        except ValueError:
            values = np.asarray(None)
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise InputError(f"{expected}; got {start!r}.")
        start = jnp.asarray(values, float)
    if shape_of(start) != (size,):
        raise InputError(f"{expected}; got shape {shape_of(start)}.")
    object.__setattr__(model, "initial_mean", start)


def _centre(value: Any) -> Any:
    """A normal prior stands for its mean, which needs no arithmetic and so is the same on any machine."""
    return value.loc if type(value) is dist.Normal else value


def _spun_up(model: Lorenz63 | Lorenz96, duration: float) -> Array:
    """The end of a noise-free run from the model's initial mean, the same to the last bit on any machine.

    Chaos magnifies round-off, and a compiler may fuse or reorder arithmetic. NumPy rounds each elementwise
    operation as IEEE 754 prescribes, so a reference stored on one machine matches the model on another.
    """
    name = type(model).__name__
    if isinstance(duration, bool) or not isinstance(duration, numbers.Real) or not 0 <= duration < math.inf:
        raise InputError(f"spin_up must be a finite time that is not negative, got {duration!r}.")
    values = {field: _centre(getattr(model, field)) for field in model._parameters}
    for field, value in (values | {"initial_mean": model.initial_mean}).items():
        if not is_known(value):
            raise InputError(
                f"A spin-up needs a value or a normal prior for {name}.{field}. Spin up a model with a "
                f"typical value, as in initial_mean={name}().on_attractor().initial_mean."
            )
    parameters = list(map(np.asarray, values.values()))
    tendency = functools.partial(model._tendency, np, *parameters)
    x: Any = np.asarray(model._default_mean() if model.initial_mean is None else model.initial_mean)
    # With no `max_dt` the model steps from one observation to the next, and there are none here.
    count = math.ceil(duration / (model.max_dt or 0.01) - 1e-9)
    dt: Any = float(duration) / max(count, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(count):
            x = runge_kutta(tendency, x, dt)
    if not np.isfinite(x).all():
        raise InputError(f"The spin-up of {name} overflowed with steps of {dt:g}. Lower max_dt.")
    return jnp.asarray(x)


class LinearRing(Model):
    """The sites of a Lorenz-96 `ring`, with an independent damped random process for each Fourier mode."""

    modes: OrnsteinUhlenbeck
    ring: Lorenz96

    def initial(self) -> Array:
        return self._sites(self.modes.mean, self.modes.energy)

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        return self._sites(*self.modes.transition(jnp.fft.rfft(x, norm="forward"), t, dt))

    def observe(self, x: Array, t: Array) -> Array:
        return self.ring.observe(x, t)

    def _sites(self, mean: Array | complex, variance: Array) -> Array:
        white = numpyro.sample("noise", dist.Normal().expand([self.ring.size]))
        modes = mean + jnp.sqrt(variance) * jnp.fft.rfft(white, norm="ortho")
        return jnp.fft.irfft(modes, self.ring.size, norm="forward")
