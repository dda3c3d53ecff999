"""Several sites in `observe`: their joint law, and the columns of the data that belong to each."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from ..algebra.linalg import cholesky, dense
from ..programs.operations import reaches
from ..programs.readings import Run, zeros
from ..programs.sites import Site
from ..runtime.errors import InputError
from .inputs.reading import labels_of
from .state.structure import Part

_log = logging.getLogger(__name__)


class Instruments:
    """Sites that are independent given the state, as one `Site` whose components are the data's columns."""

    def __init__(self, sites: list[Site], columns: tuple[int, ...] | None):
        self.sites, self.size = sites, sum(site.size for site in sites)
        self.name = ", ".join(site.name for site in sites)
        self.is_gaussian = all(site.is_gaussian for site in sites)
        self._order: Any = slice(None) if columns is None else np.array(columns)
        self.period = None
        if any(site.period is not None for site in sites):
            self.period = self._joined(
                lambda site: jnp.full(site.size, jnp.inf) if site.period is None else site.period
            )

    def mean(self) -> Array:
        return self._joined(Site.mean)

    def covariance(self) -> Array:
        """A vector if all the components are independent."""
        blocks = [site.covariance() for site in self.sites]
        if all(block.ndim == 1 for block in blocks):
            return jnp.concatenate(blocks)[self._order]
        return jax.scipy.linalg.block_diag(*map(dense, blocks))[self._order][:, self._order]

    def factor(self) -> Array:
        return cholesky(self.covariance())

    def log_prob(self, y: Array, seen: Array) -> Array:
        back = self._order if isinstance(self._order, slice) else np.argsort(self._order)
        cuts = np.cumsum([site.size for site in self.sites])[:-1]
        pieces = zip(self.sites, jnp.split(y[back], cuts), jnp.split(seen[back], cuts), strict=True)
        return jnp.stack([site.log_prob(*own) for site, *own in pieces]).sum()

    def _joined(self, each: Callable[[Site], Array]) -> Array:
        return jnp.concatenate([each(site) for site in self.sites])[self._order]


def require_independent(model: Any, x: Array, t: Array) -> None:
    """A law that is made from another site's value would be read here with that value at zero."""

    def laws(values: dict[str, Array]) -> list[Array]:
        run = Run(lambda site: values[site.name], model.observe, x, t)
        return list(filter(eqx.is_array, jax.tree.leaves([site.law for site in run.sites])))

    values = jax.eval_shape(lambda: Run(zeros, model.observe, x, t).values)
    if len(values) == 1:
        return
    program = jax.make_jaxpr(laws)(values).jaxpr
    for name, variable in zip(sorted(values), program.invars[-len(values) :], strict=True):
        if reaches(program, [variable]):
            raise InputError(
                f"In {type(model).__name__}.observe, another site depends on the sample of {name!r}, but the "
                "sites must be independent given the state. Move that quantity into the state."
            )


def site_coordinate(sites: list[str]) -> dict[str, Any]:
    """For results over `obs`: each component's site, if there are several."""
    return {"site": ("obs", sites)} if len(set(sites)) > 1 else {}


def has_slots(data: xr.Dataset) -> bool:
    """Whether a component may be another instrument at each time, so that it is no series."""
    if "position" not in data or "obs" not in data["position"].dims:
        return False
    seen = (data[name].where(data["y"].notnull()) for name in ("position", "field") if name in data)
    return any(bool((own.fillna(-np.inf).max("time") > own.fillna(np.inf).min("time")).any()) for own in seen)


def instrument_masks(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Where each kind of observation lies: by its site, or else by the input `field` of a table of points."""
    if "site" in result.coords:
        return {str(name): result["site"] == name for name in dict.fromkeys(result["site"].to_numpy())}
    if "field" not in result.variables or set(result["field"].dims) != {"time", "obs"}:
        return {}
    codes, labels = result["field"], labels_of(result["field"])
    found = np.unique(codes.to_numpy()[codes.to_numpy() >= 0]).astype(int)
    return {labels[code] if labels else f"field {code}": codes == code for code in found}


def component_names(sites: Sequence[Part]) -> list[str]:
    """Those of a simulation whose model has no `obs_names`."""
    if len(sites) == 1:
        return [f"y{i}" for i in range(sites[0].size)]
    return [name for site in sites for name in (site.names if site.size > 1 else [site.name])]


def matched_columns(
    sites: Sequence[Part], declared: Sequence[str] | None, columns: Sequence[str]
) -> tuple[int, ...] | None:
    """For each column its component, or None if they are in order.

    A site takes the columns that bear its name, if there are as many as it needs, and in the order of any
    numbers that end those names. The other sites take the other columns in turn.
    """
    count = sum(site.size for site in sites)
    if len(sites) == 1 or len(columns) != count or list(columns) == [f"y{i}" for i in range(count)]:
        return None
    found = np.full(count, -1)
    own = [str(name).casefold() for name in declared or component_names(sites)]
    names = [name.casefold() for name in columns]
    owners = [
        max((site.name for site in sites if _bears(name, site.name)), key=len, default=None) for name in names
    ]
    start, named = 0, set[str]()
    for site in sites:
        wanted = own[start : start + site.size]
        if all(names.count(name) == own.count(name) == 1 for name in wanted):
            places = [names.index(name) for name in wanted]
        else:
            places = [
                place for place, owner in enumerate(owners) if owner == site.name and names[place] not in own
            ]
            numbers = [re.fullmatch(r"[ _.]?\[?(\d+)]?", names[place][len(site.name) :]) for place in places]
            if all(numbers):
                places = [place for _, place in sorted(zip(map(_number, numbers), places, strict=True))]
        if len(places) == site.size and (found[places] < 0).all():
            found[places] = start + np.arange(site.size)
            named.add(site.name)
        start += site.size
    found[found < 0] = np.setdiff1d(np.arange(count), found)
    takers = np.repeat([site.name for site in sites], [site.size for site in sites])[found]
    for column, owner, taker in zip(columns, owners, takers, strict=True):
        if declared is None and owner is not None and owner not in named:
            _log.warning(
                "The column %r bears the name of the site %r, which does not find one for each component. So "
                "it goes by its position, to %r. Check the columns' names.",
                *(column, owner, str(taker)),
            )
            break
    return None if (found == np.arange(count)).all() else tuple(found.tolist())


def _number(match: Any) -> int:
    return int(match[1])


def _bears(column: str, site: str) -> bool:
    """As `wind[2]`, `wind_2`, `wind2` and `wind (m/s)` bear the name `wind`, and `window` does not."""
    return re.match(re.escape(site.casefold()) + r"(?![^\W\d_])", column) is not None
