"""A reference made small enough to ship. It stays an ordinary reference, with fewer draws and fewer digits.

The data and the means keep every bit. Each replicate is rounded on its own, so the floors and the error bars,
which come from the scatter between replicates, include the rounding.
"""

import numpy as np
import xarray as xr

from ..comparing.reference import Reference
from ..io import results
from ..problem.problem import Problem
from ..problem.witness import witness

_KEPT = ("data", "scope", "reference", "replicates", "spectral")
_LEVELS = 128
_WITNESS_NUMBERS, _MOST_DRAWS = 2**9, 2048


def compacted(reference: Reference, problem: Problem, drawn_numbers: int) -> xr.DataTree:
    """Without the chains and the unscored times, and with about `drawn_numbers` numbers among its draws."""
    groups = {name: own for name, own in results.groups_of(reference.results).items() if name in _KEPT}
    # A simulation also keeps the noise that it drew.
    scope, groups["data"] = groups["scope"], groups["data"][["y", "truth"]]
    for name in {"reference", "replicates"} & groups.keys():
        groups[name] = groups[name].sel(time=scope["time"].to_numpy())
    if "replicates" in groups:
        count, size = groups["replicates"].sizes["replicate"], scope.sizes["variable"]
        snapshots = _spread_over(scope["snapshot"].to_numpy(), max(drawn_numbers // (512 * size), 1))
        draws = min(drawn_numbers // (len(snapshots) * size), _MOST_DRAWS)
        groups["scope"] = scope.sel(snapshot=snapshots)
        groups["reference"] = _thinned(groups["reference"].sel(snapshot=snapshots), count, draws // count)
        for name in ("reference", "replicates"):
            groups[name] = _with_short_covariance(groups[name])
    groups["witness"] = witness(problem, groups["reference"], _WITNESS_NUMBERS)
    return compressed(results.tree(groups, reference.results.attrs))


def compressed(tree: xr.DataTree) -> xr.DataTree:
    """Marked for netCDF's own compression, in which the zero bits of a rounded number take no room."""
    tree = tree.copy()
    for node in tree.subtree:
        for variable in node.variables.values():
            is_large = variable.dtype.kind == "f" and variable.size > 64
            options = {"zlib": True, "complevel": 9, "shuffle": True, "chunksizes": variable.shape}
            variable.encoding = options if is_large else {}
    return tree


def _spread_over(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.unique(np.linspace(len(values) - 1, 0, count).round().astype(int))]


def _thinned(pooled: xr.Dataset, replicates: int, each: int) -> xr.Dataset:
    """Evenly spaced draws of each replicate, on a grid that is fine beside their spread."""
    rows = np.arange(pooled.sizes["sample"]).reshape(replicates, -1)
    kept = np.unique(((np.arange(each) + 0.5) * rows.shape[1] / each).astype(int))
    pooled = pooled.isel(sample=rows[:, kept].ravel())
    draws = pooled["draws"].to_numpy()
    return pooled.assign(draws=pooled["draws"].copy(data=_rounded(draws, draws.std(axis=1, keepdims=True))))


def _with_short_covariance(group: xr.Dataset) -> xr.Dataset:
    """On a grid that is fine beside its narrowest direction. The diagonal still equals `variance`."""
    if "covariance" not in group:
        return group
    exact = group["covariance"].to_numpy()
    deviations = np.sqrt(np.einsum("...nn->...n", exact))
    scales = deviations[..., None] * deviations[..., None, :]
    narrowest = np.linalg.eigvalsh(exact / scales)[..., :1, None]
    short = np.where(np.eye(exact.shape[-1], dtype=bool), exact, _rounded(exact, narrowest * scales))
    return group.assign(covariance=group["covariance"].copy(data=short))


def _rounded(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """To multiples of a power of two, which is at most one so that whole numbers stay as they are."""
    spacing = 2.0 ** np.floor(np.log2((scale / _LEVELS).clip(1e-200, 1)))
    return np.round(values / spacing) * spacing
