"""The models of the stored files, and edits of those into the cases that reports must cope with."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from systems import Walk

import bayesda as bda
from bayesda.io.results import estimate_group

DATA = Path(__file__).parent / "data"
WALKED, LEARNT = bda.observations([0, 1, 2], [1, 2, 3]), Walk(q=dist.LogNormal(0, 0.5))
RAIN = {"rain": [0.0, 3.0, 1.0]}


class Pond(bda.Model):
    """A state of two parts, seen by two instruments, with an input."""

    def initial(self):
        return {"fish": 40, "depth": numpyro.sample("depth", dist.Normal(jnp.ones((2, 3)), 0.5))}

    def step(self, x, t, dt):
        depth = numpyro.sample("depth", dist.Normal(x["depth"] + self.input("rain", t), 0.1))
        return {"fish": x["fish"] + numpyro.sample("born", dist.Poisson(2 * dt)), "depth": depth}

    def observe(self, x, t):
        catch = numpyro.sample("catch", dist.Poisson(0.2 * x["fish"]))
        return catch, numpyro.sample("gauge", dist.Normal(x["depth"][0], 0.2))


def stored(name):
    return bda.load(DATA / f"{name}-v1.nc")


def edited(comparison, edit):
    """A comparison whose groups, in a dict by path, have been through `edit`."""
    groups = {node.path: node.to_dataset().copy(deep=True) for node in comparison.results.subtree}
    edit(groups)
    return bda.Comparison(xr.DataTree.from_dict(groups))


def with_methods(comparison, sources):
    """New methods, each a copy of a stored one: `sources` maps the new names to the stored."""

    def edit(groups):
        for name in comparison.estimates:
            del groups[f"/estimates/{name}"]
        for name, source in sources.items():
            groups["/" + estimate_group(name)] = comparison.estimates[source].copy(deep=True)
        groups["/scores"] = (
            groups["/scores"].sel({"method": list(sources.values())}).assign_coords({"method": list(sources)})
        )

    return edited(comparison, edit)


def long_record():
    """Times 0 to 279, with two filters that are both the posterior: "full" and "diagonal"."""

    def edit(groups):
        del groups["/flow"], groups["/hold_out"]
        groups["/estimates/diagonal"] = groups["/estimates/full"]
        for path, group in groups.items():
            if group.sizes.get("time") == 70:
                groups[path] = group.isel(time=np.arange(280) % 70).assign_coords(time=np.arange(280.0))

    return edited(stored("flow"), edit)


def diverge(groups, name, time):
    estimate, scores = groups[f"/estimates/{name}"], groups["/scores"]
    for part in ("mean", "variance"):
        estimate[part] = estimate[part].where(estimate["time"] < time)
    estimate.attrs["diverged_at"] = float(time)
    scores["value"].loc[{"method": name}] = np.inf


def from_outside(groups, name, *, every=1, mean_alone=False):
    """Leave of an estimate only what another program must give, at some of the scored times."""
    estimate, scores = groups[f"/estimates/{name}"], groups["/scores"]
    estimate = estimate[["mean", "variance"]].sel(state=scores["variable"].to_numpy())
    estimate = estimate.where(estimate["time"].isin(scores["time"].to_numpy()[::-every]))
    if mean_alone:
        estimate["variance"] *= np.nan
        for part in {"value", "error", "replicate", "signal", "dispersion", "kl_marginal"} & set(scores):
            scores[part].loc[{"method": name}] = np.nan
    groups[f"/estimates/{name}"] = estimate.assign_attrs(seconds=np.nan)
    for path in {"/leads", "/innovations", "/parameters"} & set(groups):
        groups[path] = groups[path].drop_sel({"method": name})
