"""How far each filter's approximate likelihood moves the posterior of the unknown parameters."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..algebra.pareto import MAX_PARETO_K
from ..filters import Filter
from ..filters.driver import Prepared, Schedule, ready
from ..mcmc.backend import Backend
from ..mcmc.certificate import MIN_ESS, Check, time_check
from ..mcmc.choice import MCMC
from ..mcmc.posterior import Posterior, run_sampler
from ..mcmc.request import Request
from ..mcmc.settings import GoldStandard
from ..model.priors import Parameters, unknowns, with_values
from ..model.state.names import entry_names
from ..problem.description import described
from ..problem.problem import Problem
from ..runtime.errors import InputError
from ..runtime.execution import OutOfTime, parallel_map, progress
from ..runtime.keys import key_for
from ..scoring.distances import kl
from .through_filter import Weighted, through_filter

_KEPT_DRAWS = 2000
EXACT = "(exact)"


class ParameterStudy:
    """Making one checks that it can be carried out. `compute` does the long work."""

    def __init__(
        self, priors: Any, problem: Problem, methods: Mapping[str, Filter], settings: GoldStandard, seed: int
    ):
        if type(priors) is not type(problem.model) or not unknowns(priors):
            raise InputError(
                f"priors must be a {problem.name} with a distribution for a field or more: the model that "
                "bayesda.fit was given."
            )
        for name in (field.name for field in dataclasses.fields(priors) if field.name[0] != "_"):
            is_same = described(getattr(priors, name)) == described(getattr(problem.model, name))
            if name not in unknowns(priors) and not is_same:
                raise InputError(
                    f"priors and the model differ in {name}, which has no prior. Make them agree."
                )
        self._problem = Problem.with_unknowns(with_values(problem.model, unknowns(priors)), problem.record)
        self._model, self._seed = self._problem.given, seed
        # The others have a model of their own, or no likelihood that follows the parameters.
        self._methods = {
            name: ready(method, self._problem)
            for name, method in methods.items()
            if method.model is None and method._is_sequential and not method.freezes_model
        }
        sampler = settings.sampler if settings.sampler in ("nuts", "collapsed-nuts") else "auto"
        self._settings = dataclasses.replace(settings, sampler=sampler)
        # A named sampler would also be given the model with no unknown parameter, which may refuse it.
        request = Request(self._problem, self._settings, seed, len(problem.record.times), can_switch=False)
        self._mcmc = MCMC.prepare(request)

    def compute(self, checkpoint: str | Path | None, client: Any) -> tuple[dict, str, list[Check]]:
        """The groups to store, which are none if the time runs out, and a description and checks."""
        folder = checkpoint and Path(checkpoint) / "parameters"
        backend = Backend.of(self._model, self._problem.record, self._settings, self._seed, folder, client)
        groups, description, checks = {}, "MCMC gave no draws.", []
        try:
            result = run_sampler(self._mcmc, backend, [], every_time=False)
            description, checks = result.certificate.description, list(result.certificate.checks)
            groups["parameters"] = self._through_filters(result)
        except OutOfTime as cut:
            if not any(check.name == "Time" for check in checks):
                checks.append(time_check(cut.stage, self._settings.max_minutes))
        return groups, description, [check._replace(name=f"Parameters: {check.name}") for check in checks]

    def _through_filters(self, result: Posterior) -> xr.Dataset:
        import arviz as az

        model, problem = self._model, self._problem
        chains = dict(sorted(result.draws.parameters.items()))
        pooled = {name: value.reshape(-1, *value.shape[2:]) for name, value in chains.items()}
        exact = np.hstack([value.reshape(len(value), -1) for value in pooled.values()])
        free = np.asarray(jax.vmap(Parameters.of(model).free)(pooled))
        schedule = Schedule.of(problem.record, problem.model)

        with progress("The parameters through each filter", len(self._methods)) as advance:

            def sample(own: Prepared) -> Weighted | None:
                key = key_for(self._seed, "filter")
                found = through_filter(key, model, own.problem.model, own.method, schedule, free)
                advance(1)
                return found

            found = parallel_map(sample, self._methods.values())
        ess = np.min(az.ess(exact.reshape(self._settings.chains, -1, exact.shape[1])))
        own = _summary(Weighted(free, exact, np.full(len(free), 1 / len(free)), np.nan), free).assign(ess=ess)
        rows = [own, *(xr.full_like(own, np.nan) if each is None else _summary(each, free) for each in found)]
        labels = entry_names(pooled)
        return xr.concat(rows, "method").assign_coords(method=[EXACT, *self._methods], parameter=labels)


def _summary(found: Weighted, exact_free: np.ndarray) -> xr.Dataset:
    mean = found.weights @ found.values
    fits = [(exact_free, None), (found.free, found.weights)]
    moments = [(np.average(x, 0, w), np.atleast_2d(np.cov(x.T, aweights=w, ddof=0))) for x, w in fits]
    picks = np.searchsorted(np.cumsum(found.weights), (np.arange(_KEPT_DRAWS) + 0.5) / _KEPT_DRAWS)
    return xr.Dataset(
        {
            "mean": ("parameter", mean),
            "sd": ("parameter", np.sqrt(found.weights @ (found.values - mean) ** 2)),
            "draws": (("sample", "parameter"), found.values[picks]),
            "kl": float(kl(*moments[0], *moments[1])),
            "ess": found.ess,
            "pareto_k": found.pareto_k,
        }
    )


def unreliable(group: xr.Dataset) -> list[str]:
    """The methods whose weighted draws are too few, or too uneven, to trust."""
    is_sound = (group["ess"] > MIN_ESS) & (group["pareto_k"] < MAX_PARETO_K)
    return [name for name in group["method"].to_numpy()[~is_sound.to_numpy()].tolist() if name != EXACT]


def parameter_table(group: xr.Dataset) -> pd.DataFrame:
    exact = group.isel(method=0, drop=True)
    ratio = group["sd"] / exact["sd"]
    is_filter = xr.DataArray(np.arange(group.sizes["method"]) > 0, dims="method")
    moved: dict[str, Any] = {
        "shift": (group["mean"] - exact["mean"]) / exact["sd"],
        "shift_error": np.sqrt(ratio**2 / group["ess"] + 1 / exact["ess"]),
        "sd_ratio": ratio,
        "kl": group["kl"],
    }
    table = group[["mean", "sd"]].assign({name: value.where(is_filter) for name, value in moved.items()})
    return table.assign(ess=group["ess"]).to_dataframe(["parameter", "method"])
