"""`fit`: the unknown parameters at their posterior mode, through a filter's likelihood."""

import logging

import numpy as np
import scipy.optimize
import xarray as xr

from ..filters import driver
from ..filters.base import Filter
from ..io.read import as_data
from ..model.contract import Model, require_model
from ..model.data import Record
from ..model.priors import Parameters, discrete_parameter, unknowns, with_values
from ..problem.problem import Problem
from ..runtime.errors import InputError
from ..runtime.execution import progress
from ..runtime.keys import key_for
from .fit_checks import doubts_about_filter, doubts_about_innovations, doubts_about_mode
from .fit_loss import Loss
from .gradients import Filtering
from .likelihood import BY_VALUES, require_gradient, require_likelihood

_log = logging.getLogger(__name__)


def fit[M: Model](model: M, data: xr.Dataset, method: Filter, seed: int = 0) -> M:
    """Fit a model's unknown parameters: find their posterior mode, using a filter's likelihood.

    The search starts from the prior medians, and finds a local mode of the density in the parameters' own
    units. It raises ValueError if it does not converge. It logs a warning if the fit is not to be trusted: a
    value is on its prior's bound or is not determined by the data, or the filter does not follow the data.

    Args:
        model: A model with a prior in each field to be fitted.
        data: The record, from `observations`, `read` or `simulate`.
        method: The filter that gives the likelihood, such as `EKF()`. The search needs its gradient.
        seed: The seed of a random method.

    Returns:
        The same model, with each prior replaced by the fitted value.
    """
    fitted, warning = fit_with_warning(model, data, method, seed)
    if warning:
        _log.warning("%s", warning)
    return fitted


@progress("Fitting the parameters")
def fit_with_warning[M: Model](model: M, data: xr.Dataset, method: Filter, seed: int = 0) -> tuple[M, str]:
    """The fitted model, and why it is not to be trusted, or ""."""
    require_model(model)
    if not unknowns(model):
        raise InputError(
            "fit needs an unknown parameter. Give a field a prior: Model(rate=dist.LogNormal(0, 1))."
        )
    require_likelihood(method, "fit", is_varied=True)
    if name := discrete_parameter(model):
        raise InputError(
            f"fit follows gradients, and the prior of {name} is discrete. Compare its values by "
            "bayesda.log_likelihood instead."
        )
    problem = Problem.with_unknowns(model, Record.of(as_data(data)))
    problem.warn()
    problem.require_derivatives("fit", BY_VALUES)
    method, problem = driver.ready(method, problem)
    typical, name = problem.model, type(method).__name__
    filtering, parameters = Filtering.of(key_for(seed, "filter"), method, problem), Parameters.of(model)
    if filtering.rows is None:
        require_gradient(filtering.key, method, typical)
    loss = Loss(parameters, typical, filtering)
    start = np.asarray(parameters.free({name: getattr(typical, name) for name in parameters.priors}))
    if loss(start)[0] == np.inf:
        raise InputError(
            f"{name} has no finite likelihood and gradient at the prior medians. Move the priors, or do "
            f"without this filter. {_without_this_filter(problem)}"
        )
    result = scipy.optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-6})
    values, (scores, innovations) = parameters.values(result.x), loss.by_time(result.x)
    if innovations is None:
        fitted = with_values(typical, values)
        of_filter = doubts_about_filter(filtering.key, method, fitted, problem, filtering.schedule)
    else:
        of_filter = doubts_about_innovations(name, innovations)
    doubts = [*of_filter, *doubts_about_mode(lambda free: loss(free)[0], parameters, start, result.x, scores)]
    # Rounding often stops BFGS short of its own test. What matters is how many nats are left to gain.
    if not (np.isfinite(result.fun) and abs(result.jac @ result.hess_inv @ result.jac) / 2 < 1e-4):
        reached = {name: np.round(value, 6).tolist() for name, value in values.items()}
        raise InputError(
            f"fit did not converge with {name} ({result.message}); it reached {reached}. "
            + " ".join([*(doubts or ["Narrow the priors."]), _without_this_filter(problem)])
        )
    advice = " ".join([*doubts, *[_without_this_filter(problem)] * bool(of_filter)])
    return with_values(model, values), advice and f"This fit by {name} is not to be trusted. {advice}"


def _without_this_filter(problem: Problem) -> str:
    if any(site.is_discrete for site in problem.sites[:-1]):
        return "Compare a few values by bayesda.log_likelihood with Particle(), which suits any distribution."
    return "bayesda.posterior samples the parameters exactly, with no filter."
