"""Fields of independent random Fourier modes, observed on a regular grid."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jax import Array

from bayesda import InputError, Model, NonNegative, is_concrete

from .._fourier.aliasing import Aliasing, aliasing, observe_grid, observe_set, on_grid
from .._fourier.modes import as_real, mode_names
from .model import OrnsteinUhlenbeck

_LARGE_SCALE_MODES = 7


def each[M](model: M, count: int) -> M:
    """A model of one mode, with every parameter an array over this many. Its state is then (part, mode)."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count,)), model)


def chosen[M](models: M, indices: Any) -> M:
    return jax.tree.map(lambda leaf: leaf[indices], models)


def _hidden_names(leading: Any) -> tuple[str, ...]:
    return () if leading is None else tuple(leading.state_names[2:])


def _draw(program: Callable, modes: Any, leading: Any, places: np.ndarray, x: Array | None) -> Array:
    """Run `program(model, state)` on the modes, and on the `leading` models that take their `places`."""
    u = None if x is None else x[: 2 * len(modes.damping)].reshape(-1, 2).T
    with numpyro.handlers.scope(prefix="modes", divider="_"):
        new = program(modes, u)
    if leading is None:
        return new.T.ravel()
    own = None
    if x is not None and u is not None:
        own = jnp.concatenate([u[:, places], x[u.size :].reshape(len(places), -1).T])
    own = program(leading, own)
    return jnp.concatenate([new.at[:, places].set(own[:2]).T.ravel(), own[2:].T.ravel()])


class ModeField(Model):
    """The field is periodic on [0, 2π) along each axis, and is observed on a regular grid.

    Attributes:
        size: The points of the model's grid along each axis. It has the modes below their Nyquist limit.
        observed: The observed points along each axis.
        obs_variance: At each point.
        variable: The field's name.
    """

    _: dataclasses.KW_ONLY
    size: int = 123
    observed: Annotated[int, "positive"] = 41
    dimensions: int = 1
    obs_variance: NonNegative = 1.0
    variable: str = "u"
    observes_own_grid: ClassVar[bool] = True

    def __check_init__(self) -> None:
        name = type(self).__name__
        if self.size < 3 or self.dimensions not in (1, 2):
            raise InputError(f"{name} needs a size of 3 or more, and 1 or 2 dimensions.")
        if self.observes_own_grid and self.size % self.observed:
            divisors = [n for n in range(1, self.size + 1) if self.size % n == 0]
            raise InputError(
                f"{name}.observed = {self.observed} does not divide the size, {self.size}. "
                f"Use one of {divisors}."
            )

    @property
    def modes(self) -> OrnsteinUhlenbeck:
        """The model of each Fourier mode, with parameters over the wavenumbers, in the state's units."""
        raise NotImplementedError

    @property
    def leading(self) -> Any:
        """A model that replaces the first mode of each aliasing set, and may have hidden variables."""
        return None

    @property
    def sets(self) -> Aliasing:
        return aliasing((self.size - 1) // 2, self.dimensions, self.observed)

    def initial(self) -> Array:
        return _draw(lambda model, _: model.initial(), self.modes, self.leading, self.sets.leading, None)

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        return _draw(lambda model, x: model.step(x, t, dt), self.modes, self.leading, self.sets.leading, x)

    def observe(self, x: Array, t: Array) -> Array:
        return observe_grid(x, self.sets.wavenumbers, self.observed, self.obs_variance)

    @property
    def blocks(self) -> np.ndarray:
        sets, hidden = self.sets, len(_hidden_names(self.leading))
        u = np.where(sets.members[..., None] >= 0, 2 * sets.members[..., None] + [0, 1], -1)
        rest = 2 * len(sets.wavenumbers) + hidden * np.arange(len(u))[:, None] + np.arange(hidden)
        return np.hstack([u.reshape(len(u), -1), np.where(sets.members[:, :1] >= 0, rest, -1)])

    def block(self, index: Array) -> "AliasingSet":
        sets = self.sets
        members = jnp.asarray(sets.members)[index]
        return AliasingSet(
            modes=chosen(self.modes, members),
            leading=chosen(self.leading, jnp.minimum(index, len(sets.leading) - 1)[None]),
            weights=jnp.asarray(sets.weights)[index],
            is_resolved=jnp.asarray(sets.is_resolved)[members[0]],
            obs_variance=self.obs_variance,
            max_dt=self.max_dt,
        )

    def block_observations(self, y: Array) -> Array:
        return self.sets.transform(y)

    def cautions(self, times: np.ndarray) -> list[str]:
        if len(times) < 2 or self.leading is not None or not is_concrete(self):
            return []
        interval, modes = float(np.median(np.diff(times))), self.modes
        rates = np.asarray(-modes.damping + 1j * modes.omega)
        if not (sets := self.sets.unobservable(rates, interval)):
            return []
        # Modes that also agree over a tiny interval have one rate.
        is_lasting = len(self.sets.unobservable(rates, interval / np.pi**5)) >= len(sets)
        caution = (
            f"At an interval of {interval:.5g}, {len(sets)} aliasing set(s) are unobservable, such as the "
            f"wavenumbers {sets[0][:4].squeeze().tolist()}: their modes turn in step, so no filter can tell "
            "them apart. "
        )
        return [caution + ("Only more observed points would help." if is_lasting else "Change the interval.")]

    def with_modes(self, modes: OrnsteinUhlenbeck, leading: Any = None) -> "StochasticField":
        """A stand-in with the same variables and observations."""
        names = ("size", "observed", "dimensions", "obs_variance", "variable", "max_dt")
        return StochasticField(every=modes, first=leading, **{name: getattr(self, name) for name in names})

    def spekf(self, **fields: Any) -> "StochasticField":
        """The stand-in whose resolved modes are SPEKF models, with these fields; σ_b is in units of u_k."""
        modes, places = self.modes, self.sets.leading
        if "sigma_b" in fields:
            fields = fields | {"sigma_b": np.sqrt(2) * fields["sigma_b"]}
        spekf, on = chosen(modes, places).spekf(**fields), self.sets.is_resolved[places]
        spekf = dataclasses.replace(spekf, sigma_b=on * spekf.sigma_b, sigma_gamma=on * spekf.sigma_gamma)
        return self.with_modes(modes, each(spekf, len(places)))

    @property
    def scored_names(self) -> list[str]:
        return mode_names(self.variable, self.sets.wavenumbers)

    @property
    def large_scale_names(self) -> list[str]:
        return self.scored_names[: 2 * _LARGE_SCALE_MODES]

    @property
    def state_names(self) -> list[str]:
        labels = mode_names("", self.sets.wavenumbers[self.sets.leading], is_complex=False)
        parts = [name.partition("_") for name in _hidden_names(self.leading)]
        return self.scored_names + [stem + label + "".join(end) for label in labels for stem, *end in parts]

    @property
    def state_wavenumbers(self) -> np.ndarray:
        hidden = np.zeros(len(self.sets.leading) * len(_hidden_names(self.leading)))
        return np.append(np.linalg.norm(self.sets.wavenumbers, axis=1).repeat(2), hidden)

    def physical_fields(self, x: np.ndarray) -> xr.Dataset:
        axes, points = ("x", "y")[: self.dimensions], 2 * np.pi * np.arange(self.size) / self.size
        values = np.asarray(on_grid(jnp.asarray(x), self.sets.wavenumbers, self.size)).T
        return xr.Dataset({self.variable: (axes[::-1], values)}, dict.fromkeys(axes, points))


class StochasticField(ModeField):
    """A stand-in for another model, with `every` mode given, and perhaps the `first` of each set."""

    _: dataclasses.KW_ONLY
    every: OrnsteinUhlenbeck
    first: Model | None = None
    observes_own_grid: ClassVar[bool] = False

    @property
    def modes(self) -> OrnsteinUhlenbeck:
        return self.every

    @property
    def leading(self) -> Any:
        return self.first

    @property
    def is_oracle(self) -> bool:
        return self.first is not None and self.first.is_oracle


class AliasingSet(Model):
    """The modes that share one observed Fourier coefficient."""

    modes: OrnsteinUhlenbeck
    leading: Any
    weights: Array
    is_resolved: Array
    obs_variance: NonNegative

    @property
    def conditioning_sites(self) -> tuple[str, ...]:  # type: ignore[override]
        return getattr(self.leading, "conditioning_sites", ())

    @property
    def resolved(self) -> Array:
        return self.is_resolved & np.isin(np.arange(self._size), self._first)

    def initial(self) -> Array:
        return _draw(lambda model, _: model.initial(), self.modes, self.leading, np.array([0]), None)

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        return _draw(lambda model, x: model.step(x, t, dt), self.modes, self.leading, np.array([0]), x)

    def observe(self, x: Array, t: Array) -> Array:
        return observe_set(x, self.weights, self.obs_variance)

    def moments(self, mean: Array, cov: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        """Exact: by Stein's lemma, the slope of the leading mean gives its covariance with the rest."""
        if not hasattr(self.leading, "moments"):
            raise InputError(
                "This field is not linear, and has no exact moments. Give the filter a stand-in, such as "
                "model=field.mean_stochastic() or model=field.spekf()."
            )
        first, count, leading = self._first, self.weights.size, chosen(self.leading, 0)

        def forecast(mean: Array) -> tuple[Array, tuple]:
            u, variance = self.modes.transition(mean[:count:2] + 1j * mean[1:count:2], t, dt)
            own_mean, own_cov = leading.moments(mean[first], cov[np.ix_(first, first)], t, dt)
            new = mean.at[:count].set(as_real(u)).at[first].set(own_mean)
            return new, (new, own_cov, jnp.pad(variance.repeat(2) / 2, (0, len(mean) - count)))

        slope, (new, own_cov, noise) = jax.jacfwd(forecast, has_aux=True)(mean)
        return new, (slope @ cov @ slope.T + jnp.diag(noise)).at[np.ix_(first, first)].set(own_cov)

    @property
    def _size(self) -> int:
        return self.weights.size + len(_hidden_names(self.leading))

    @property
    def _first(self) -> np.ndarray:
        return np.r_[0, 1, self.weights.size : self._size]
