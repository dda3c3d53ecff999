"""How well each method has learnt the unknown parameters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

# The posterior's band reaches this many of its deviations to each side of its mean.
BAND = 2.0


def learning_table(
    reference: xr.Dataset | None, estimates: Mapping[str, xr.Dataset], times: pd.Index, names: list[str]
) -> pd.DataFrame:
    """The estimates at the last time, and the share of the times at which each was `inside` the band."""

    def moments(source: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        own = source[["mean", "variance"]].reindex(time=times, state=names).transpose("time", "state")
        return own["mean"].to_numpy(), np.sqrt(abs(own["variance"].to_numpy()))

    rows = {}
    for method, estimate in estimates.items():
        mean, sd = moments(estimate)
        columns = {"mean": mean[-1], "sd": sd[-1]}
        if reference is not None:
            centre, spread = moments(reference)
            inside = (abs(mean - centre) <= BAND * spread + 1e-12 * abs(centre)).mean(axis=0)
            columns |= {"posterior_mean": centre[-1], "posterior_sd": spread[-1], "inside": inside}
        for index in np.flatnonzero(np.isin(names, estimate["state"])):
            rows[method, names[index]] = {column: values[index] for column, values in columns.items()}
    index = pd.MultiIndex.from_tuples(list(rows), names=["method", "parameter"])
    return pd.DataFrame(list(rows.values()), index)
