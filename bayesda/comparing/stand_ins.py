"""Small noise as a stand-in, for a chaotic model with none whose own posterior is out of reach."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from jax import Array

from ..mcmc.settings import GoldStandard
from ..model.contract import Model, require_known
from ..model.fields import Positive
from ..model.state.structure import Structure
from ..runtime.errors import InputError
from .compare import compare


class AddedNoise(Model):
    """Another model, with Gaussian noise added at the end of each of its steps.

    It serves as a stand-in for a deterministic model whose own posterior is too hard to sample.

    Attributes:
        model: The model to wrap. All its parameters must be known.
        noise: The noise's standard deviation per √time. Each real variable gets `noise` √dt times a standard
            normal.
    """

    model: Model
    noise: Positive

    def __check_init__(self) -> None:
        require_known(self.model, "add noise to")
        if self.model.observes_next:
            raise InputError(
                "AddedNoise cannot wrap a model with `observe_next`. Add the noise in its `step`."
            )
        object.__setattr__(self, "max_dt", self.model.max_dt if self.max_dt is None else self.max_dt)

    def initial(self) -> Any:
        return self.model.initial()

    def step(self, x: Any, t: Array, dt: Array) -> Any:
        structure = Structure.of(x)
        w = numpyro.sample(
            "added_noise", dist.Normal().expand([structure.size if structure else x.size]).to_event(1)
        )
        after, noise = self.model.step(x, t, dt), self.noise * jnp.sqrt(dt) * w
        if structure is None:
            return after + noise
        # Counts stay whole.
        structure = structure.after(after)
        is_real = np.concatenate([np.full(part.size, part.dtype == "float") for part in structure.parts])
        return structure.unpack(structure.pack(after, "step") + is_real * noise)

    def observe(self, x: Any, t: Array) -> Any:
        return self.model.observe(x, t)

    @property
    def state_names(self) -> Sequence[str] | None:
        return self.model.state_names

    @property
    def obs_names(self) -> Sequence[str] | None:
        return self.model.obs_names

    @property
    def obs_period(self) -> np.ndarray | float | None:
        return self.model.obs_period


def compare_with_noise(
    model: Model,
    data: xr.Dataset,
    methods: Mapping[str, Any],
    levels: Sequence[float],
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Score methods against the posteriors of the model with less and less added noise.

    Use it for a deterministic model whose own posterior is too hard to sample. Each noisy model is a
    stand-in, so none of these is the model's own posterior. A score that settles as the noise falls suggests
    what the score against the model's own would be.

    Args:
        model, data, methods, seed: As for `compare`. The methods still run on the model itself.
        levels: The standard deviations of the added noise, per √time, such as [0.1, 0.03].
        options: `variables`, `times`, `repeats` or `client`, as for `compare`.

    Returns:
        The scores over (`stand_in_noise`, method), with whether each stand-in's reference is `certified`.
    """
    if np.ndim(levels) != 1 or not len(levels):
        raise InputError(
            f"levels must list one deviation of the noise or more, like [0.1, 0.03]; got {levels!r}."
        )
    if "gold_standard" in options or "reference" in options:
        raise InputError(
            "compare_with_noise makes its own references. For one of yours, use compare with AddedNoise."
        )
    stand_ins, tables = [AddedNoise(model=model, noise=level) for level in levels], {}
    for level, stand_in in zip(levels, stand_ins, strict=True):
        settings = GoldStandard(reference="guided", model=stand_in)
        comparison = compare(model, data, methods, seed, gold_standard=settings, **options)
        tables[level] = comparison.scores.assign(certified=comparison.certified)
    return pd.concat(tables, names=["stand_in_noise"])
