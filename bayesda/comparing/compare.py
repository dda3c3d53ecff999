"""`compare`: run the methods, compute the gold standard, and score each against it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..diagnostics.leads import require_leads, skill_by_lead
from ..diagnostics.parameters import ParameterStudy
from ..filters import Filter
from ..filters.driver import Prepared
from ..io import results
from ..io.read import as_data
from ..mcmc.backend import Backend
from ..mcmc.certificate import Certificate
from ..mcmc.posterior import arviz_groups, certificate_attributes
from ..mcmc.settings import GoldStandard, seconds_allowed, settings_or_default
from ..model.contract import Model
from ..model.priors import unknowns
from ..runtime.execution import parallel_map, progress, time_limit
from ..runtime.locks import holds
from ..scoring.scope import truth_of
from ..scoring.scores import Candidate
from .comparison import Comparison
from .contest import Contest
from .groups import flow_group, model_check_groups, physical_groups, reference_group
from .scoring import run_entrant, scores_group


@holds("checkpoint")
@progress("The comparison")
def compare(
    model: Model,
    data: xr.Dataset,
    methods: Mapping[str, Filter],
    seed: int = 0,
    variables: Sequence[str] | None = None,
    times: Any = None,
    *,
    smoothing: bool = False,
    leads: int | None = None,
    priors: Model | None = None,
    gold_standard: GoldStandard | None = None,
    title: str | None = None,
    checkpoint: str | Path | None = None,
    client: Any = None,
) -> Comparison:
    """Score methods by their distance from the posterior.

    Args:
        model: A model with every parameter known. It defines the posterior.
        data: From `observations`, `read` or `simulate`.
        methods: The methods by name. One that diverges is marked so, and the others go on.
        seed: The seed of the methods and the gold standard.
        variables: The names to score; `u` stands for `u_re` and `u_im`. By default, those of the model's
            `scored_names`, or else all, that the methods share.
        times: The times to score, as a list or a slice of time values. By default, all with a reference.
        smoothing: Whether to score each method's smoother, against the posterior given all the data.
        leads: Also score forecasts of up to this many observation times ahead.
        priors: The model with priors for some fields, as `fit` was given it. The comparison then also
            shows their exact posterior, and their posterior through each filter's likelihood.
        gold_standard: How the posterior is computed, and its budget. The methods run first, outside it.
        title: The heading of the report.
        checkpoint, client: Where the chains are kept, and where they run; see `posterior`.

    Returns:
        A `Comparison`. If it is not `certified`, its `certificate` has the cause and the remedy.
    """
    data, settings = as_data(data), settings_or_default(gold_standard)
    contest = Contest(model, data, methods, seed, variables, settings, smoothing)
    problem, entrants, names, plan = contest.problem, contest.entrants, contest.names, contest.plan
    if leads is not None:
        require_leads(entrants, leads)
    study = None if priors is None else ParameterStudy(priors, problem, methods, settings, seed)
    truth, cautions = truth_of(data, names), problem.warn()
    backend = Backend.of(model, problem.record, settings, seed, checkpoint, client)
    scope, known, groups = contest.scope(times), plan.problem, {}
    if leads is not None:
        # A reference at one time says nothing of where forecasts should start.
        starts = scope.times if len(scope.times) > 1 else np.arange(len(problem.record.times))
        with progress("Forecasts", None):
            groups["leads"] = skill_by_lead(entrants, data, leads, seed, names, starts)

    with progress("Filters", len(entrants)) as advance:

        def run(entrant: Prepared) -> tuple[xr.Dataset, Candidate]:
            outcome = run_entrant(contest, entrant, scope)
            advance(1)
            return outcome

        outcomes = dict(zip(entrants, parallel_map(run, entrants.values()), strict=True))
    with time_limit(seconds_allowed(settings)):
        gold = plan.run(scope, backend)
        certificate = gold.certificate
        if study is not None:
            studied, description, checks = study.compute(checkpoint, client)
            description = f"{certificate.description} The parameters: {description}"
            groups, certificate = groups | studied, Certificate(description, (*certificate.checks, *checks))
    with progress("Scores", None):
        candidates = {name: candidate for name, (_, candidate) in outcomes.items()}
        groups["scores"] = scores_group(contest, gold, candidates, scope)
    if truth is None:
        with progress("Model checks", None):
            groups |= model_check_groups(contest, gold)
    groups["data"] = data.assign_coords(observes=("obs", problem.observed_names))
    if gold.replicates is not None:
        groups["reference"] = reference_group(gold.replicates, data, known)
    if gold.posterior is not None:
        groups |= arviz_groups(gold.posterior, data, known) | {"observed_data": data[["y"]]}
    estimates = {name: estimate for name, (estimate, _) in outcomes.items()}
    groups |= physical_groups(problem, groups, estimates) | flow_group(problem, names)
    groups |= {results.estimate_group(name): estimate for name, estimate in estimates.items()}
    described: dict[str, Any] = {"model": model, "methods": dict(methods)}
    described |= {"gold_standard": settings, "seed": seed}
    described |= {} if priors is None else {"priors": unknowns(priors)}
    attributes = results.attributes(title or problem.name, described) | certificate_attributes(certificate)
    attributes |= {"smoothing": 1} if smoothing else {}
    attributes["notes"] = " ".join([data.attrs.get("notes", ""), *cautions]).strip()
    attributes |= {"reference_model": known.name} if plan.caveat else {}
    certificate.announce()
    return Comparison(results.tree(groups, attributes))
