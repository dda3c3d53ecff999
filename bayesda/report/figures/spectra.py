"""What the figures over wavenumbers share."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..results import Results


def shells(comparison: Results, values: xr.DataArray, *, mean: bool = False) -> xr.DataArray:
    """Values over `state`, summed by the nearest whole |k|. What a logarithmic axis cannot show is NaN."""
    groups = values.groupby(comparison.group("spectral")["wavenumber"].sel(state=values["state"]).round())
    total = groups.mean(skipna=False) if mean else groups.sum(skipna=False)
    return total.where((total > 0) & (total < 1e100) & (total["wavenumber"] > 0))


def frame_spectrum(ax: Axes, label: str) -> None:
    ax.set(xlabel="wavenumber |k|", ylabel=label)
    if any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in ax.lines):
        ax.set(xscale="log", yscale="log")
        ticks = [k for k in (1, 2, 5, 10, 20, 50, 100, 200) if k <= ax.get_xlim()[1]]
        ax.set_xticks(ticks, map(str, ticks))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
