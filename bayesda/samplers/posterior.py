"""`posterior`: the smoothing distribution over a window, by MCMC."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..core.data import Record
from ..core.errors import InputError
from ..core.keys import key_for
from ..core.model import Model, require_model, unknowns, with_typical_values
from ..core.observation import Observation
from ..core.problem import Problem
from ..core.timeline import Steps
from .certificate import Certificate
from .chains import Draws, Sampler, sample_until_certified
from .nuts import NoUTurn
from .settings import PARTICLE_SETTINGS, GoldStandard, settings_or_default
from .targets import Target


class Posterior(NamedTuple):
    draws: Draws
    certificate: Certificate


def posterior(
    model: Model,
    data: xr.Dataset,
    seed: int = 0,
    window: int | None = None,
    *,
    gold_standard: GoldStandard | None = None,
) -> xr.DataTree:
    """Sample the path and the unknown parameters, given all the observations in a window.

    This is the smoothing distribution. It equals the filtering distribution only at the window's last time.

    Args:
        model: The model. A field given as a distribution is sampled too.
        data: From `observations`, `read` or `simulate`.
        seed: The seed of the chains.
        window: How many of the first times to use; all by default.
        gold_standard: The sampler and its budget.

    Returns:
        An ArviZ DataTree. `posterior["x"]` is (chain, draw, time, state). The attribute `certified` is 1 or
        0, and `verdict` says what was run and why it failed, if it did.
    """
    settings = settings_or_default(gold_standard)
    settings.refuse_unused(("reference", *PARTICLE_SETTINGS), "posterior runs MCMC alone")
    if window is not None:
        settings.refuse_unused(("window",), "the window is given twice")
        settings = dataclasses.replace(settings, window=window)
    require_model(model)
    if "x" in unknowns(model):
        raise InputError("An unknown parameter cannot be called x, which names the path. Rename the field.")
    problem = Problem(with_typical_values(model), Record.of(data))
    window = checked_window(settings, problem, len(problem.record.times))
    sampler = choose_sampler(seed, model, problem, window, settings)
    result = run_sampler(sampler, problem, settings, range(window), range(problem.state_size))
    result.certificate.announce()
    tree = xr.DataTree.from_dict(arviz_groups(result.draws, data, problem))
    tree.attrs = certificate_attributes(result.certificate)
    return tree


def checked_window(settings: GoldStandard, problem: Problem, default: int) -> int:
    count = len(problem.record.times)
    if (settings.window or 0) > count:
        raise InputError(
            f"The window has {settings.window} times, but the data have only {count}. Shorten it."
        )
    return settings.window or min(default, count)


def discrete_site(model: Model, problem: Problem) -> str | None:
    sites = [str(site) for site in problem.sites[:-1] if site.is_discrete]
    sites += [f"the parameter {name}" for name, prior in unknowns(model).items() if prior.support.is_discrete]
    return sites[0] if sites else None


def choose_sampler(seed: int, model: Model, problem: Problem, window: int, settings: GoldStandard) -> Sampler:
    if site := discrete_site(model, problem):
        raise InputError(
            f"MCMC here follows gradients, and {site} is discrete. bayesda.compare gives such a model "
            "replicated particle filters as its gold standard, and Particle() filters it."
        )
    split = None
    if settings.sampler != "nuts":
        split = problem.conditional_split or (problem.linear_split if unknowns(model) else None)
    if split is None and settings.sampler == "collapsed-nuts":
        raise InputError(
            f"Collapsed NUTS needs {problem.name} to declare conditioning_sites. Use sampler='nuts'."
        )
    record = problem.record.first(window)
    steps, seen = Steps.between(record.times, model.max_dt), ~np.isnan(record.y)
    observations = Observation(record.times, np.where(seen, record.y, 0.0), seen)  # type: ignore[arg-type]
    target = Target(model, observations, steps, steps.by_gap(), split)  # type: ignore[arg-type]
    return NoUTurn(key_for(seed, "posterior"), target, settings.warmup)


def run_sampler(
    sampler: Sampler, problem: Problem, settings: GoldStandard, times: Sequence[int], variables: Sequence[int]
) -> Posterior:
    """Sample until the log density, the parameters, and the chosen variables at the chosen times pass."""

    def monitored(draws: Draws) -> tuple[np.ndarray, list[str]]:
        columns = {"the log density": draws.stats["lp"], **draws.parameters}
        leading = draws.path.shape[:2]
        names = [name for name, value in columns.items() for _ in range(value[0, 0].size)]
        names += [
            f"{problem.state_names[i]} at t = {problem.record.times[n]:g}" for n in times for i in variables
        ]
        arrays = [*columns.values(), draws.path[:, :, list(times)][..., list(variables)]]
        return np.concatenate([array.reshape(*leading, -1) for array in arrays], axis=-1), names

    draws, checks = sample_until_certified(sampler, settings, monitored)
    chains, count = draws.path.shape[:2]
    description = f"{sampler.name} on the first {times[-1] + 1} times, with {chains} chains of {count} draws."
    return Posterior(draws, Certificate(description, tuple(checks)))


def certificate_attributes(certificate: Certificate) -> dict:
    return {
        "certified": int(certificate.certified),
        "verdict": str(certificate),
        "certificate": certificate.to_json(),
    }


def arviz_groups(draws: Draws, data: xr.Dataset, problem: Problem) -> dict[str, xr.Dataset]:
    chains, count, window, _ = draws.path.shape
    leading, coords = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(count)}
    variables: dict[str, tuple] = {"x": ((*leading, "time", "state"), draws.path)}
    for name, value in draws.parameters.items():
        variables[name] = ((*leading, *(f"{name}_dim_{axis}" for axis in range(value.ndim - 2))), value)
    labels = {"time": data["time"].to_numpy()[:window], "state": problem.state_names}
    return {
        "posterior": xr.Dataset(variables, coords | labels),
        "sample_stats": xr.Dataset({name: (leading, value) for name, value in draws.stats.items()}, coords),
        "observed_data": data[["y"]].isel(time=slice(window)),
    }
