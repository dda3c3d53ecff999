"""`posterior`: the smoothing distribution over a window, by MCMC."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import xarray as xr

from ..io.read import as_data
from ..model.contract import Model, require_model
from ..model.data import Record
from ..model.priors import unknowns
from ..problem.problem import Problem
from ..runtime.errors import InputError
from ..runtime.execution import OutOfTime, progress, time_limit
from ..runtime.locks import holds
from .backend import Backend
from .certificate import Certificate, Check, time_check
from .chains import sample_until_certified
from .choice import BY_PARTICLES, MCMC
from .control_variates import batch_moments, batches
from .particles.search import prior_search
from .populations.rounds import Populations
from .populations.summary import Wanted
from .remedies import remedy
from .replicates import DRAWS_PER_REPLICATE, Replicates
from .request import Request
from .samplers.base import Draws, Sampler
from .settings import GoldStandard, seconds_allowed, settings_or_default
from .trees.completing import completed, data_group, require_pointwise
from .trees.predictive import parameter_variables

_log = logging.getLogger(__name__)


class Posterior(NamedTuple):
    """The draws of MCMC, with the sampler that made them and their certificate."""

    sampler: Sampler
    draws: Draws
    certificate: Certificate

    def replicates(
        self, positions: np.ndarray, scored: np.ndarray, joint: np.ndarray, snapshots: np.ndarray
    ) -> Replicates:
        """The distribution at these kept times, in batches, with draws at the `snapshots` among them."""
        moments = [
            batch_moments(self.sampler.controls(self.draws, position), joint) for position in positions
        ]
        replicates = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *moments)
        kept = batches(self.draws.path[:, :, positions[snapshots]][..., scored]).swapaxes(1, 2)
        kept = kept[:, :, :: -(-kept.shape[2] // DRAWS_PER_REPLICATE)]
        starved = np.zeros(len(positions), bool)
        return Replicates(self.sampler.times[positions], scored, joint, replicates, starved, snapshots, kept)


@holds("checkpoint")
@progress("The posterior")
def posterior(
    model: Model,
    data: xr.Dataset,
    seed: int = 0,
    window: int | None = None,
    *,
    gold_standard: GoldStandard | None = None,
    checkpoint: str | Path | None = None,
    client: Any = None,
    pointwise: Literal["time", "component"] = "time",
) -> xr.DataTree:
    """Sample the path and the unknown parameters, given all the observations in a window.

    This is the smoothing distribution. It equals the filtering distribution only at the window's last time.
    A model with a black box is sampled by particles instead, and each of their runs stands as a chain.

    Args:
        model: The model. A field given as a distribution is sampled too.
        data: From `observations`, `read` or `simulate`.
        seed: The seed of the chains.
        window: How many of the first times to use; all by default.
        gold_standard: The sampler and its budget.
        checkpoint: A folder that keeps the chains' chunks as they finish. The same call again resumes.
        client: A `dask.distributed.Client` on whose workers the chains run.
        pointwise: Whether `log_likelihood` has a term for each "time", or for each "component" that was
            observed, which needs independent noise. The observations and their predictions then lie along
            one dimension, `observation`, as most of ArviZ's checks want them.

    Returns:
        An ArviZ DataTree. `posterior["x"]` is (chain, draw, time, state); a large deterministic model keeps
        its first and last times only. The group `moments` has the mean and variance at those two times, with
        control variates where the sampler has them. The model's deterministic sites join `posterior`. There
        are also `log_prior`, `log_likelihood`, `prior`, `prior_predictive`, `posterior_predictive` and
        `data`, and the attribute `notes` says what was left out. The attribute `certified` is 1 or 0, and
        `verdict` says what was run and why it failed, if it did. If `max_minutes` ran out before the chains
        had draws, the `posterior` group has none.
    """
    if hasattr(seed, "initialise"):
        raise InputError("posterior samples the exact posterior, and takes no filter. Leave the filter out.")
    settings = settings_or_default(gold_standard)
    settings.refuse_unused(("reference",), "posterior runs MCMC alone")
    if window is not None:
        settings.refuse_unused(("window",), "the window is given twice")
        settings = dataclasses.replace(settings, window=window)
    require_model(model)
    if settings.model is not None:
        _log.warning("posterior samples the model that it is given, and not the reference's stand-in.")
    if "x" in unknowns(model):
        raise InputError("An unknown parameter cannot be called x, which names the path. Rename the field.")
    with time_limit(seconds_allowed(settings)):
        problem = Problem.with_unknowns(model, Record.of(data := as_data(data)))
        model, window = problem.given, checked_window(settings, problem, len(problem.record.times))
        require_pointwise(
            pointwise, problem, window, settings.chains * (settings.draws or Sampler.first_draws)
        )
        backend = Backend.of(model, problem.record, settings, seed, checkpoint, client)
        request = Request(problem, settings, seed, window, whole_path=pointwise != "time", has_window=True)
        sample, notes, cautions = _prepared(request, backend), list[str](), problem.warn()
        try:
            result = sample()
        except OutOfTime as cut:
            certificate = Certificate("MCMC gave no draws.", (time_check(cut.stage, settings.max_minutes),))
            groups = _groups_with_no_draws(model, data.isel(time=slice(window)), problem, settings.chains)
        else:
            certificate, groups = result.certificate, arviz_groups(result, data, problem)
            groups, notes = completed(groups, problem, data, window, result.draws, seed, pointwise)
    certificate.announce()
    for note in notes:
        _log.warning("%s", note)
    groups["data"] = data_group(data)
    tree = xr.DataTree.from_dict({name: problem.layout.label(own) for name, own in groups.items()})
    remarks = " ".join([*cautions, *notes])
    tree.attrs = certificate_attributes(certificate) | {"model": problem.name, "notes": remarks}
    return tree


def _prepared(request: Request, backend: Backend) -> Callable[[], Posterior]:
    """Refuse what cannot be done, and return the long work."""
    problem, settings, seed, window = request[:4]
    if not any(problem.black_boxes) or unknowns(problem.given) or settings.sampler == "particle-mcmc":
        mcmc = MCMC.prepare(request)
        settings.refuse_unused(mcmc.unused, "posterior runs MCMC alone")
        return lambda: run_sampler(mcmc, backend, range(problem.state_size), every_time=True)
    populations = Populations.prepare(
        problem, dataclasses.replace(settings, window=None), seed, smoothing=True
    )

    def by_particles() -> Posterior:
        """Each run stands as a chain."""
        times, variables = np.arange(window), np.arange(problem.state_size)
        summary, *_, certificate = populations.sample(Wanted(times, variables, times, variables[:0]), window)
        draws = Draws(summary.draws.swapaxes(1, 2), {}, {}, {})
        return Posterior(Sampler(request.key, times, name=str(populations), warmup=0), draws, certificate)

    return by_particles


def checked_window(settings: GoldStandard, problem: Problem, default: int) -> int:
    count = len(problem.record.times)
    if (settings.window or 0) > count:
        raise InputError(
            f"The window has {settings.window} times, but the data have only {count}. Shorten it."
        )
    return settings.window or min(default, count)


def run_sampler(mcmc: MCMC, backend: Backend, variables: Sequence[int], *, every_time: bool) -> Posterior:
    """Sample until the log density, the parameters, and the variables at the last or at every time pass.

    Raises OutOfTime if a limit of time leaves it with no draws.
    """
    request, problem, settings = mcmc.request, mcmc.request.problem, mcmc.request.settings
    positions = slice(None) if every_time else slice(-1, None)

    def monitored(sampler: Sampler, draws: Draws) -> tuple[np.ndarray, list[str]]:
        columns, leading = {"the log density": draws.stats["lp"], **draws.parameters}, draws.path.shape[:2]
        columns |= {"the guide's misfit": draws.stats["misfit"]} if "misfit" in draws.stats else {}
        names = [name for name, value in columns.items() for _ in range(value[0, 0].size)]
        times = problem.record.times[sampler.times[positions]]
        names += [f"{problem.state_names[i]} at t = {t:g}" for t in times for i in variables]
        arrays = [*columns.values(), draws.path[:, :, positions].take(variables, axis=-1)]
        return np.concatenate([array.reshape(*leading, array[0, 0].size) for array in arrays], axis=-1), names

    outcome = sample_until_certified(mcmc.sampler(backend), settings, backend, monitored, request.is_patient)
    sampler, draws, checks, ended_by = outcome
    chains, count = draws.path.shape[:2]
    text = f"{sampler.name}, on {request.covered}, with {chains} chains of {count} draws."
    text += f" It was chosen because {sampler.reason}." * bool(sampler.reason)
    if peak := sampler.peak:
        found = "several found" if peak.has_rival else "one found"
        checks.append(Check("Modes", not peak.has_rival, found, "one"))
        if not peak.mode.converged:
            text += f" In the search for the mode {peak.mode}; that slows the sampler but does not bias it."
    if outcome.passed and not request.is_check and mcmc.name != BY_PARTICLES:
        try:
            checks += prior_search(request, draws.parameters)
        except OutOfTime:
            text += " No time was left to search the priors for other modes."
    options = (ended_by, request.shorten, mcmc.switch_to)
    advised = (c if c.passed else c._replace(remedy=remedy(c, *options).strip()) for c in checks)
    return Posterior(sampler, draws, Certificate(text, tuple(advised)))


def certificate_attributes(certificate: Certificate) -> dict:
    return {
        "certified": int(certificate.certified),
        "verdict": str(certificate),
        "certificate": certificate.to_json(),
    }


def arviz_groups(result: Posterior, data: xr.Dataset, problem: Problem) -> dict[str, xr.Dataset]:
    draws, times = result.draws, result.sampler.times
    leading = ("chain", "draw")
    coords = dict(zip(leading, map(np.arange, draws.path.shape), strict=False))
    variables = {"x": ((*leading, "time", "state"), draws.path)} | parameter_variables(draws.parameters)
    labels = {"time": data["time"].to_numpy()[times], "state": problem.state_names}
    return {
        "posterior": xr.Dataset(variables, coords | labels),
        "sample_stats": xr.Dataset({name: (leading, value) for name, value in draws.stats.items()}, coords),
        "observed_data": data[["y"]].isel(time=slice(times[-1] + 1)),
        "moments": _end_moments(result, labels),
    }


def _groups_with_no_draws(
    model: Model, data: xr.Dataset, problem: Problem, chains: int
) -> dict[str, xr.Dataset]:
    values = {name: np.empty((chains, 0, *prior.shape())) for name, prior in unknowns(model).items()}
    path = np.empty((chains, 0, data.sizes["time"], problem.state_size))
    variables = {"x": (("chain", "draw", "time", "state"), path)} | parameter_variables(values)
    coords = {"chain": np.arange(chains), "time": data["time"].to_numpy(), "state": problem.state_names}
    return {"posterior": xr.Dataset(variables, coords), "observed_data": data[["y"]]}


def _end_moments(result: Posterior, labels: dict) -> xr.Dataset:
    """The mean and variance at the window's two ends, by the sampler's most accurate estimator."""
    ends, nothing = np.unique([0, len(result.sampler.times) - 1]), np.zeros(0, int)
    reference, values = result.replicates(ends, nothing, nothing, nothing), {}
    for name in ("mean", "variance"):
        values[name], batched = getattr(reference.pooled(), name), getattr(reference.replicates, name)
        values[f"{name}_error"] = batched.std(axis=0, ddof=1) / np.sqrt(len(batched))
    if result.sampler.peak:
        values["mode"] = result.sampler.peak.mode.path[result.sampler.times[ends]]
    coords = labels | {"time": labels["time"][ends]}
    return xr.Dataset({name: (("time", "state"), value) for name, value in values.items()}, coords)
