"""The model contract: three programs, a few facts, and optional declarations for those who need them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax import Array

from ..runtime.errors import InputError
from .binding import Binding, bound
from .fields import Settings, TimeLimit
from .inputs.history import has_whole_fixes, last_fixes
from .inputs.reading import read_input
from .joint import joint_program
from .priors import parameter_program, unknowns
from .state.augmented import FACTS, fact, with_parameters
from .state.coordinates import Coordinates
from .state.structure import Structure
from .state.vectors import ADAPTED, on_vectors

_BOUND = ADAPTED | FACTS


class Model(Settings):
    """A state-space model, written as three NumPyro programs. Its fields are its parameters.

    Subclass it, and define `initial`, `step` and `observe`. Every other method is optional.

    The state is a number, an array of any shape, or a dictionary or named tuple of those. Every method below
    gets it in the form that `initial` gives it.

    A field given as a distribution is an unknown parameter with that prior. A method `moments(mean, cov, t,
    dt)`, which returns the exact forecast mean and covariance, allows the filter `ExactMoments`.

    Attributes:
        max_dt: The longest step. A longer gap between observation times is crossed in equal sub-steps. None
            means one step for each gap.
        has_fixed_step: If True, gaps that are not whole multiples of `max_dt` are refused.
        conditioning_sites: The names of sample sites in `initial` and `step` such that the model is
            linear-Gaussian once their values are given. A Rao-Blackwellised filter samples only those.
        fix_size: For a model with `observe_next`, the number of consecutive components that make one fix,
            such as a tracer's x and y. Each fix evolves independently of the others, and is used only if none
            of its components is missing. None makes the whole observation one fix.
    """

    _: dataclasses.KW_ONLY
    max_dt: TimeLimit = None
    _binding: Binding | None = eqx.field(default=None, repr=False)
    _code: str | None = eqx.field(default=None, repr=False, static=True)
    fix_size: ClassVar[int | None] = None
    has_fixed_step: ClassVar[bool] = False
    conditioning_sites: ClassVar[Sequence[str]] = ()

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """A model that is bound to a structure or to parameters takes and gives one vector."""
            found = super().__getattribute__(name)
            if name not in _BOUND or (binding := vars(self).get("_binding")) is None:
                return found
            if name in FACTS:
                return found if binding.parameters is None else fact(self, name)
            if name == "step" and binding.marker is not None:
                return lambda x, t, dt: bound(self, marker=None).step(binding.marker(x), t, dt)
            if binding.structure is binding.parameters is None:
                return found
            # A hook that is not in use has no need of the user's form.
            is_unused = name != "observe" and getattr(type(self), name, 0) is vars(Model).get(name)
            if is_unused or not callable(found):
                return found
            return on_vectors(self, name) if binding.parameters is None else with_parameters(self, name)

    def initial(self) -> Any:
        """Sample and return the state at the first time in the data."""
        raise InputError(f"{type(self).__name__} needs an `initial(self)` method that returns the state.")

    def step(self, x: Any, t: Array, dt: Array) -> Any:
        """Sample and return the state at `t + dt`, given the state x at `t`."""
        raise InputError(f"{type(self).__name__} needs a `step(self, x, t, dt)` method.")

    def observe(self, x: Any, t: Array) -> Any:
        """Sample and return the observation at time t, given the state x.

        It is one sample statement, or a tuple with one for each instrument.
        """
        if (fixes := last_fixes(self)) is None:
            raise InputError(f"{type(self).__name__} needs an `observe(self, x, t)` method.")
        last, span = fixes.at(t)
        return self.observe_next(x, last, t, span)

    def input(self, name: str, t: Array | float, *, hold: bool = True, equals: str | None = None) -> Array:
        """The value at time t of an input that came with the data.

        Args:
            hold: Whether each value lasts until the next time. False joins the values by lines.
            equals: For an input of labels: a label, for where the input has it, as booleans.
        """
        return read_input(self, name, t, hold, equals)

    def __call__(self, data: xr.Dataset, *, observed: bool = True) -> Array:
        """The whole generative program, for NumPyro's own tools. Returns the path, (time, state).

        Its sites are each unknown parameter, `initial/<site>`, `step/<site>`, `observe/<site>` and the
        path `x`. With `observed=False` the observations are drawn instead, for predictive checks.
        """
        return joint_program(parameter_program(self)(), data, observed)

    # Facts about the variables, which every method and result uses.

    @property
    def state_names(self) -> Sequence[str] | None:
        """A name for each coordinate. `u_re` and `u_im` are the parts of a complex `u`."""
        return None

    @property
    def obs_names(self) -> Sequence[str] | None:
        """A name for each component of a simulation's observations."""
        return None

    @property
    def obs_period(self) -> np.ndarray | float | None:
        """The period of each component, if the data may be wrapped, as angles are. Infinity means none."""
        return None

    # Everything below is optional. For observations that follow from the last one, as a tracer's do:

    def observe_next(self, x: Array, y: Array, t: Array, dt: Array) -> Array:
        """In place of `observe`: the observation at `t + dt`, given the state x and observation y at `t`."""
        raise NotImplementedError

    def first_observation(self) -> Array:
        """With `observe_next`: the program that starts the observations of a simulation."""
        raise InputError(f"To be simulated, {type(self).__name__} needs a `first_observation(self)` method.")

    def last_observation(self, t: Array) -> Array:
        """For the `step` of a model with `observe_next`: the observation at the start of the gap."""
        if (fixes := last_fixes(self)) is None or not has_whole_fixes(self):
            raise InputError(
                f"{type(self).__name__}.step uses last_observation, which needs `observe_next`, and data "
                "with nothing missing. Put that variable in the state, and observe it with little noise."
            )
        return fixes.at(t)[0]

    @property
    def observes_next(self) -> bool:
        """Whether the model defines `observe_next`."""
        return type(self).observe_next is not Model.observe_next

    # For ensemble filters that localise:

    @property
    def coordinates(self) -> Coordinates | None:
        """Where the variables and the observations lie, for localisation."""
        return None

    def to_points(self, x: Array) -> Array:
        """Map the state to the values at `coordinates.state`, as a spectral model must to be localised."""
        return x

    def from_points(self, values: Array) -> Array:
        """The inverse of `to_points`. Both must be linear."""
        return values

    # For the filters of a spectral model:

    @property
    def damping_rates(self) -> Array | None:
        """Each coordinate's linear rate of decay, for the Fourier diagonal filter."""
        return None

    @property
    def blocks(self) -> np.ndarray | None:
        """The positions in the state of each independent block, or None if the model has no blocks.

        They are shaped (block, slot). A block with fewer variables than the largest is padded with -1.
        """
        return None

    def block(self, index: Array) -> "Model":
        """For a model with `blocks`, the model of one block. JAX traces the index, so do not branch on it."""
        raise InputError(f"{type(self).__name__} has `blocks`, so it needs a `block(self, index)` method.")

    def block_observations(self, y: Array) -> Array:
        """For a model with `blocks`, each block's observations, found by an orthogonal map of y.

        They are shaped (block, component), and padded with NaN.
        """
        raise InputError(f"{type(self).__name__} has `blocks`, so it needs `block_observations(self, y)`.")

    # For the scores and the report:

    @property
    def scored_names(self) -> Sequence[str] | None:
        """The variables that `compare` scores unless it is told others. None means all."""
        return None

    @property
    def large_scale_names(self) -> Sequence[str] | None:
        """A few variables on which to score the joint KL when the whole state is too large for it."""
        return None

    def quantities(self, x: Array) -> dict[str, Array]:
        """Numbers derived from the state, like a flux. Every filter estimates their mean and variance."""
        return {}

    @property
    def is_oracle(self) -> bool:
        """Whether the model was told part of a simulation's truth. Reports say so."""
        return False

    @property
    def state_wavenumbers(self) -> np.ndarray | None:
        """For a spectral model, |k| for each coordinate. It gives the report its spectra."""
        return None

    def climatology(self) -> xr.Dataset | None:
        """For a spectral model, the long-run `mean` and `variance` over `state`, to set errors against."""
        return None

    def physical_fields(self, x: np.ndarray) -> xr.Dataset | None:
        """The fields, in one or two dimensions, that a state stands for, if they are not its own parts."""
        return None

    # For warnings to the user:

    def cautions(self, times: np.ndarray) -> list[str]:
        """What a user should be warned of before a run with these observation times."""
        return []

    def path_cautions(self, path: np.ndarray) -> list[str]:
        """What a user should be warned of in a simulated path, (time, state)."""
        return []

    # For experiment files:

    def twin_experiment(self, seed: int) -> tuple["Model", np.ndarray | None]:
        """The model and the true initial state for an experiment's simulated data. None draws it."""
        return self, None

    def for_data(self, data: xr.Dataset) -> Self:
        """The model with the fields that depend on the data filled in. Experiments call it on a file's."""
        return self


class SDE(Model):
    """A model given by the stochastic differential equation dx = drift dt + diffusion dW.

    Subclass it, and define `initial`, `drift`, `diffusion` and `observe`. The equation is read in Itô's
    sense, and the default `step` is the Euler-Maruyama scheme. Set `max_dt` to keep its steps short.
    """

    def drift(self, x: Any, t: Array) -> Any:
        """Return the deterministic rate of change of the state x at time t, shaped like the state."""
        raise InputError(f"{type(self).__name__} needs a `drift(self, x, t)` method.")

    def diffusion(self, x: Any, t: Array) -> Any:
        """Return the factor of dW at the state x and time t.

        For independent noise it is a number, or has the state's own form. For correlated noise it is a matrix
        shaped (state, noise).
        """
        raise InputError(f"{type(self).__name__} needs a `diffusion(self, x, t)` method.")

    def step(self, x: Any, t: Array, dt: Array) -> Any:
        if (structure := Structure.of(x)) is not None:
            structure = structure.as_reals
            return structure.unpack(
                SDE.step(bound(self, structure=structure), structure.pack(x, "step"), t, dt)
            )
        drift, scale = coefficients(self, x, t)
        noise = numpyro.sample("noise", dist.Normal().expand(scale.shape[-1:]).to_event(1))
        return x + dt * drift + jnp.sqrt(dt) * (scale * noise if scale.ndim == 1 else scale @ noise)


def coefficients(model: SDE, x: Array, t: Array) -> tuple[Array, Array]:
    """The drift (state,), and the diffusion as (state,) or (state, noise), with their shapes checked."""
    drift, scale = jnp.atleast_1d(jnp.asarray(model.drift(x, t))), jnp.asarray(model.diffusion(x, t))
    scale = jnp.broadcast_to(scale, x.shape) if scale.ndim == 0 else scale
    if drift.shape != x.shape or scale.ndim > 2 or len(scale) != x.size:
        raise InputError(
            f"{type(model).__name__} has {x.size} variables, so its drift must have shape {x.shape} and "
            f"its diffusion (), {x.shape} or ({x.size}, noise); got {drift.shape} and {scale.shape}."
        )
    return drift * 1.0, scale * 1.0


def require_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise InputError(f"The model must be an instance of a bayesda.Model, like Pendulum(); got {model!r}.")


def require_known(model: Model, action: str) -> None:
    require_model(model)
    if names := list(unknowns(model)):
        raise InputError(
            f"Cannot {action} a model with unknown parameters ({', '.join(names)}). Give them values, "
            "as from bayesda.fit or from a draw of bayesda.posterior."
        )
