"""The equations of two-layer quasi-geostrophic flow, however it is observed."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array, lax

from bayesda import Coordinates, InputError, Model, NonNegative, Positive, is_concrete

from .._fourier.spectral import Grid, etdrk4_step, grid
from .mode_pairs import LAYERS, TO_LAYERS, ModePairs, heat_flux, pair_names

_MAX_RESOLUTION, _LARGE_SCALE_MODES = 512, 6
_MOST_HYPERVISCOUS, _MOST_AT_THE_EDGE = 0.5, 0.1
# Fourth-order Runge-Kutta schemes hold up to about this many radians a step.
_UNSTABLE_COURANT = 2.8
# XLA would work a value out again inside each of its uses, which doubles the time of a step.
_once = lax.optimization_barrier


class TwoLayers(Model):
    """Layers of equal depth on a periodic square of side 2π, the upper one first, with mean flows ±shear.

        q₁ = ∇²ψ₁ + (k_d²/2)(ψ₂ - ψ₁),      q₂ = ∇²ψ₂ + (k_d²/2)(ψ₁ - ψ₂) + h
        ∂q_i/∂t + J(ψ_i, q_i) + U_i ∂q_i/∂x + (β + k_d² U_i) ∂ψ_i/∂x
            = -[i = 2] drag ∇²ψ₂ - ν∇⁸(q_i - [i = 2] h)

    The state is √2 (Re, Im) of the Fourier modes of one streamfunction and then the other, from the largest
    scale down. It starts as weak noise, or once `calibrated`, as a Gaussian with the flow's climate.

    Attributes:
        deformation_wavenumber, hyperviscosity: k_d and ν.
        ridges: The height of the topography cos x + 2 cos 2y.
        topography: Added to that. `topography[j, i]` is h at (x, y) = 2π (i, j) / resolution.
        resolution: The grid's points along each axis. It keeps the modes with max(|k|, |l|) < resolution / 3.
        spin_up: How long the flow takes to forget its start.
        calibration, calibration_interval: The length of the run that gives its climate, and its sampling.
    """

    _: dataclasses.KW_ONLY
    deformation_wavenumber: NonNegative = 10.0
    beta: float = 22.0
    shear: float = 1.0
    drag: NonNegative = 9.0
    hyperviscosity: NonNegative = 2e-9
    ridges: float = 0.0
    topography: Array | None = None
    resolution: int = 64
    spin_up: NonNegative = 10.0
    calibration: Positive = 70.0
    calibration_interval: Positive = 0.02
    max_dt: float | None = 0.005
    _climate: ModePairs | None = None

    def __check_init__(self) -> None:
        size, name = self.resolution, type(self).__name__
        if not 7 <= size <= _MAX_RESOLUTION:
            raise InputError(f"{name}.resolution must be from 7 to {_MAX_RESOLUTION}, got {size}.")
        if self.topography is not None and (shape := np.shape(self.topography)) != (size, size):
            raise InputError(
                f"{name}.topography must have shape ({size}, {size}), as (y, x) on the model's grid; got "
                f"{shape}. Interpolate it to that grid, or change the resolution."
            )
        if is_concrete(self.topography) and self.topography is not None and np.isinf(self.topography).any():
            raise InputError(f"{name}.topography must be finite. Correct its infinite heights.")
        if self._climate is not None and len(self._climate.mean) != len(self._grid.wavenumbers):
            raise InputError(f"This {name} was calibrated at another resolution. Change that first.")

    def initial(self) -> Array:
        if self._climate is not None:
            return self._climate.initial()
        scale = 0.003 * np.exp(-((2 * self.state_wavenumbers / self._top) ** 2))
        return numpyro.sample("psi", dist.Normal(0, scale))

    def step(self, x: Array, t: Array, dt: Array) -> Array:
        modes, h, shear = self._grid, self._height * np.array([[0], [1]]), self.shear * np.array([[1], [-1]])
        gradient = self.beta + self.deformation_wavenumber**2 * shear
        drag = self.drag * self._squares * np.array([[0], [1]])

        def tendency(q: Array) -> Array:
            psi = _once(self._invert(q := _once(q)))
            # The grid's own side is 2, so its slopes are π times these.
            advection = modes.advection(psi, q + h) / np.pi**2
            return _once(drag * psi - advection - modes.along_x(shear * (q + h) + gradient * psi) / np.pi)

        q, rate = _once(self._vorticity(self._tables(x))), -self.hyperviscosity * self._squares**4
        return self._state(_once(self._invert(_once(etdrk4_step(q, rate, tendency, dt)))))

    def quantities(self, x: Array) -> dict[str, Array]:
        return {"heat_flux": heat_flux(x, self._grid.wavenumbers[:, 0], self._fields)}

    def path_cautions(self, path: np.ndarray) -> list[str]:
        psi = TO_LAYERS[self._fields] @ path[-min(len(path), 200) :].reshape(-1, 2, path.shape[1] // 2)
        squares, remedy = self._grid.magnitudes**2, "Raise the resolution."
        potential = self.deformation_wavenumber**2 / 2 * np.diff(psi, axis=1)[:, 0] ** 2
        energy = squares * (psi**2).sum(axis=1) + potential
        speeds = np.sqrt(energy.sum(axis=1) / 2)
        courant = speeds[-1] * self._top * (self.max_dt or np.inf)
        if speeds[-1] > 10 * speeds[-2:].min() and courant > _UNSTABLE_COURANT:
            raise InputError(
                f"{type(self).__name__} is blowing up at the end of the run, as its step is too long for the "
                "flow. Lower max_dt."
            )
        energy, drag = np.mean(energy, axis=0), float(self.drag) * np.mean(psi[:, 1] ** 2, axis=0) @ squares
        lost, found = float(self.hyperviscosity) * energy @ squares**4, []
        if (edge := energy @ (squares > (0.8 * self._top) ** 2)) > _MOST_AT_THE_EDGE * energy.sum():
            found.append(f"the last fifth of its wavenumbers holds {edge / energy.sum():.0%} of its energy")
            remedy = "Raise the resolution or the hyperviscosity."
        if drag and lost > _MOST_HYPERVISCOUS * (lost + drag):
            found.append(f"hyperviscosity does {lost / (lost + drag):.0%} of its dissipation")
            remedy = "Raise the resolution, and lower the hyperviscosity."
        if self.deformation_wavenumber > self._top:
            found.append(f"its modes end at {self._top}, below the deformation wavenumber")
        if self.topography is not None and (variance := np.var(self.topography)):
            kept = np.sum(self._projected(self.topography.T) ** 2) / variance
            found += [f"its modes hold only {kept:.0%} of the topography's variance"] * bool(kept < 0.9)
        return [f"The flow is under-resolved: {'; '.join(found)}. {remedy}"] if found else []

    def physical_fields(self, x: np.ndarray) -> xr.Dataset:
        points = np.linspace(-np.pi, np.pi, 2 * self.resolution + 1)
        values = self._grid.basis(points / np.pi, np)[0]
        tables = zip(self._fields, map(self._grid.table, np.reshape(x, (2, -1))), strict=True)
        fields = {name: (("y", "x"), values @ np.asarray(table).T @ values.T) for name, table in tables}
        return xr.Dataset(fields, {"x": points, "y": points})

    def to_points(self, x: Array) -> Array:
        """Each layer's potential vorticity, whose correlations are far shorter than the streamfunction's."""
        q = self._vorticity(self._tables(x))
        return jnp.einsum("ia,alb,jb->lij", self._sampling, q, self._sampling).ravel()

    def from_points(self, values: Array) -> Array:
        inverse = self._sampling / len(self._sampling)
        q = jnp.einsum("ia,lij,jb->alb", inverse, values.reshape(2, len(inverse), -1), inverse)
        return self._state(self._invert(q))

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(np.tile(square(2 * self._top + 1), (2, 1)), period=2 * np.pi)

    @property
    def state_names(self) -> list[str]:
        return pair_names(self._fields, self._grid.wavenumbers)

    @property
    def state_wavenumbers(self) -> np.ndarray:
        return np.tile(self._grid.magnitudes, 2)

    @property
    def large_scale_names(self) -> list[str]:
        return pair_names(self._fields, self._grid.wavenumbers[:_LARGE_SCALE_MODES])

    @property
    def _fields(self) -> tuple[str, str]:
        return LAYERS

    @property
    def _top(self) -> int:
        return (self.resolution - 1) // 3

    @property
    def _grid(self) -> Grid:
        return grid(2 * self._top + 2, self.resolution)

    @property
    def _squares(self) -> Any:
        """|k|² in the layout of both layers' tables, which is (x, layer, y)."""
        return (self._grid.kx**2 + self._grid.ky**2)[:, None] * 1.0

    @property
    def _sampling(self) -> np.ndarray:
        count = 2 * self._top + 1
        return np.asarray(self._grid.basis(2 * np.arange(count) / count, np)[0])

    @property
    def _height(self) -> Array:
        x = 2 * np.pi * np.arange(self.resolution) / self.resolution
        height = self.ridges * self._projected(np.cos(x)[:, None] + 2 * np.cos(2 * x))
        return (height if self.topography is None else height + self._projected(self.topography.T))[:, None]

    def _projected(self, field: Any) -> Any:
        values = self._grid.basis(2 * np.arange(self.resolution) / self.resolution, np)[0] / self.resolution
        return values.T @ field @ values * (self._squares[:, 0] > 0)

    def _tables(self, x: Array) -> Array:
        first, second = map(self._grid.table, x.reshape(2, -1))
        return jnp.stack([a * first + b * second for a, b in TO_LAYERS[self._fields]], axis=1)

    def _state(self, psi: Array) -> Array:
        mixes = np.linalg.inv(TO_LAYERS[self._fields])
        return jnp.concatenate([self._grid.vector(a * psi[:, 0] + b * psi[:, 1]) for a, b in mixes])

    def _vorticity(self, psi: Array) -> Array:
        """Each layer's potential vorticity, less the topography."""
        return -self._squares * psi + self.deformation_wavenumber**2 / 2 * (psi[:, ::-1] - psi)

    def _invert(self, q: Array) -> Array:
        squares: Any = np.where(self._squares > 0, self._squares, np.inf)
        barotropic, baroclinic = 0.5 / squares, 0.5 / (squares + self.deformation_wavenumber**2)
        return -(barotropic + baroclinic) * q - (barotropic - baroclinic) * q[:, ::-1]


def square(count: int) -> np.ndarray:
    """The points 2π (i, j) / count, as (point, 2), with j changing fastest."""
    return 2 * np.pi * np.indices((count, count)).reshape(2, -1).T / count
