"""From the draws of `posterior` to a tree on which ArviZ's checks run as it is.

Whatever is left out gets a note, which the tree keeps and the log shows.
"""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ...inference.starts import log_prior_terms
from ...model.data import Record, clock_attributes, inputs_of
from ...model.inputs.history import can_redraw
from ...model.observation import observation_sites
from ...model.priors import can_draw, unknowns
from ...problem.problem import Problem
from ...runtime.errors import InputError, unknown_name
from ...runtime.execution import seconds_left
from ...runtime.keys import key_for
from ...runtime.memory import require_memory
from ..samplers.base import Draws
from .deterministic import Deterministic
from .predictive import PRIOR_DRAWS, from_prior, log_likelihood, numbered, parameter_variables, replicas

Groups = dict[str, xr.Dataset]
POINTWISE = ("time", "component")
# Half a gigabyte. A larger group of predictions keeps fewer draws.
_MOST_NUMBERS = 2**26
_OF_OBSERVATIONS = ("observed_data", "posterior_predictive", "prior_predictive")


def require_pointwise(pointwise: str, problem: Problem, window: int, draws: int) -> None:
    """Refuse, before any sampling, a likelihood by component that could not be given for this many draws."""
    if not isinstance(pointwise, str) or pointwise not in POINTWISE:
        raise InputError(unknown_name("pointwise", pointwise, POINTWISE))
    if pointwise == "time":
        return
    if boxes := problem.black_boxes.observe:
        raise InputError(
            f'pointwise="component" would run the black box {boxes[0]} again for every draw. Leave it out, '
            "or call the black box in `step` and keep its result in the state."
        )
    for name, family in _observed(problem)[0].items():
        raise InputError(
            f'pointwise="component" needs independent noise, and the site {name!r} of {problem.name}.observe '
            f"is a {family}. Leave it out, or if the components are independent, write the site with a "
            "distribution of single numbers, like Normal."
        )
    numbers = 3 * draws * window * problem.obs_size
    require_memory(numbers, "The likelihood by component", "Leave out pointwise, or shorten the window.")


def _observed(problem: Problem) -> tuple[dict[str, str], bool]:
    """The family of each site whose components may depend on each other, and whether all are counts."""
    answers = []

    def survey() -> None:
        sites = observation_sites(problem.model, jnp.zeros(problem.state_size), jnp.zeros(()))
        joint = {own.name: type(own.base).__name__ for own in sites if np.prod(own.base.event_shape) > 1}
        answers.append((joint, all(site.is_whole for site in sites)))

    jax.eval_shape(survey)
    return answers[0]


def data_group(data: xr.Dataset) -> xr.Dataset:
    """All the observations and inputs, also those after the window, with their clock. A forecast needs it."""
    variables = {name: own.variable for name, own in inputs_of(data).items()}
    coords = {
        "time": ("time", data["time"].to_numpy(), clock_attributes(data)),
        "obs": data["obs"].to_numpy(),
    }
    return xr.Dataset({"y": (("time", "obs"), Record.of(data).y)} | variables, coords)


def completed(
    groups: Groups, problem: Problem, data: xr.Dataset, window: int, draws: Draws, seed: int, pointwise: str
) -> tuple[Groups, list[str]]:
    """The sampler's groups with all that follows from its draws, and the notes."""
    model, record, groups = problem.given, problem.record.first(window), dict(groups)
    if draws.parameters:
        terms = jax.tree.map(np.asarray, log_prior_terms(model, draws.parameters))
        groups["log_prior"] = xr.Dataset(parameter_variables(terms), numbered(draws.path))
    if not np.isfinite(draws.path).all():
        return groups, ["Some draws are not finite, so the tree has no likelihood and no predictions."]
    times, sites = data["time"].to_numpy()[:window], Deterministic.of(problem, record, draws)
    notes, derived = list(sites.notes), sites.variables(draws, times)
    # One NaN in the group would spoil the effective size by which ArviZ's cross-validation smooths.
    for name in [name for name, own in derived.items() if not np.isfinite(own).all()]:
        notes.append(f"The deterministic site {name!r} is left out, as it is not finite in every draw.")
        del derived[name]
    groups["posterior"] = groups["posterior"].assign(derived)
    groups |= _given_draws(problem, record, data, draws, seed, pointwise, notes)
    is_whole = draws.path.shape[2] == window
    if prior := _simulated(problem, record, data, seed, notes):
        simulated, groups["prior_predictive"] = prior
        variables: dict = parameter_variables(simulated.parameters)
        if is_whole:
            variables["x"] = (("chain", "draw", "time", "state"), simulated.path)
            variables |= {
                name: own for name, own in sites.variables(simulated, times).items() if name in derived
            }
        labels = {"time": times, "state": problem.state_names} if is_whole else {}
        if variables:
            groups["prior"] = xr.Dataset(variables, numbered(simulated.path) | labels)
    elif (priors := unknowns(model)) and all(map(can_draw, priors.values())):
        keys = jax.random.split(key_for(seed, "prior"), len(priors))
        pairs = zip(keys, priors.items(), strict=True)
        values = {name: np.asarray(own.sample(key, (1, PRIOR_DRAWS))) for key, (name, own) in pairs}
        groups["prior"] = xr.Dataset(parameter_variables(values), numbered(next(iter(values.values()))))
    if pointwise == "component" and "log_likelihood" in groups:
        groups |= _flattened(groups)
    return groups | (_as_counts(groups) if _observed(problem)[1] else {}), notes


def _given_draws(
    problem: Problem, record: Record, data: xr.Dataset, draws: Draws, seed: int, pointwise: str, notes: list
) -> Groups:
    model, absent = problem.given, "The tree has no log_likelihood and no posterior_predictive, as"
    if problem.black_boxes.observe:
        notes.append(f"{absent} they would run the black box in `observe` again.")
        return {}
    if draws.path.shape[2] != len(record.times):
        notes.append(
            f'{absent} the draws hold only the ends of the path. pointwise="component" keeps it all.'
        )
        return {}
    terms = log_likelihood(model, record, data, draws, by_component=pointwise == "component")
    if (is_constant := terms["y"].max(("chain", "draw")) == terms["y"].min(("chain", "draw"))).any():
        notes.append(
            f"{int(is_constant.sum())} of the likelihood's terms, first at time "
            f"{terms['time'].to_numpy()[is_constant.to_numpy()][0]}, are the same in every draw, as a known "
            f"state makes them. az.loo fails on those, so leave them out with "
            f"tree.sel({is_constant.dims[0]}=...)."
        )
    if not can_redraw(model):
        return {"log_likelihood": terms}
    if (stride := -(-int(np.prod(draws.path.shape[:2])) * record.y.size // _MOST_NUMBERS)) > 1:
        notes.append(
            f"To save memory, posterior_predictive has one draw in {stride}. For az.loo_pit, thin the rest "
            'alike: tree.drop_nodes(["prior", "prior_predictive"]).sel(draw=tree.posterior_predictive.draw).'
        )
    return {
        "log_likelihood": terms,
        "posterior_predictive": replicas(seed, model, record, data, draws, stride),
    }


def _simulated(
    problem: Problem, record: Record, data: xr.Dataset, seed: int, notes: list
) -> tuple[Draws, xr.Dataset] | None:
    """Simulations from the prior, if the model allows them."""
    model = problem.given
    if not can_redraw(model) or any(problem.black_boxes) or not all(map(can_draw, unknowns(model).values())):
        return None
    count = min(PRIOR_DRAWS, _MOST_NUMBERS // (len(record.times) * (problem.state_size + problem.obs_size)))
    if seconds_left() <= 0 or not count:
        notes.append(
            f"The tree has no prior_predictive, as {'max_minutes ran out' if count else 'it is large'}."
        )
        return None
    return from_prior(seed, model, record, data, count)


def _flattened(groups: Groups) -> Groups:
    """The observations and their replicas, laid out as the likelihood is: ArviZ pairs them by position."""
    terms, grid = groups["log_likelihood"], groups["observed_data"].transpose("time", "obs")
    is_missing, names = grid["y"].isnull().to_numpy(), grid.get_index("obs")
    rows = grid.get_index("time").get_indexer(terms["time"].to_numpy())
    columns = names.get_indexer(terms["obs"].to_numpy()) if names.is_unique else np.nonzero(~is_missing)[1]
    picked = {"time": xr.Variable("observation", rows), "obs": xr.Variable("observation", columns)}
    found = {
        name: groups[name].isel(picked).assign_coords(observation=terms["observation"].to_numpy())
        for name in _OF_OBSERVATIONS
        if name in groups
    }
    if is_missing.any() and "posterior_predictive" in groups:
        found["predictions"] = groups["posterior_predictive"].isel(time=is_missing.any(axis=1))
    return found


def _as_counts(groups: Groups) -> Groups:
    """ArviZ knows counts by their type, which cannot hold a gap."""
    held = {name: groups[name] for name in _OF_OBSERVATIONS if name in groups}
    whole = {
        name: own
        for name, own in held.items()
        if ((abs(own["y"]) < 2**53) & (own["y"] == own["y"].round())).all()
    }
    return {name: own.assign(y=own["y"].astype(int)) for name, own in whole.items()}
