"""The figures in the report's order: what each shows, and what it needs."""

import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ...mcmc.certificate import MIN_ESS
from ...runtime.errors import InputError, unknown_name
from ..results import Results, parameters_of
from . import bands, climate, field, flow, maps, model, sampler, score, state, tracer
from .sheet import Sheet
from .style import SETTINGS, simplify

_log = logging.getLogger(__name__)


class Entry(NamedTuple):
    section: str
    title: str
    caption: str
    draw: Callable[..., None]
    applies: Callable[[Results], bool]


def _has(comparison: Results, group: str, variable: str) -> bool:
    return group in comparison.results.children and variable in comparison.results[group].variables


def _is_scored(comparison: Results) -> bool:
    return _has(comparison, "scores", "value")


def _has_marginals(comparison: Results) -> bool:
    reference = comparison.group("reference") if _is_scored(comparison) else None
    return reference is not None and bool(
        "draws" not in reference or reference["snapshot"].isin(comparison.times.to_numpy()).any()
    )


def _is_mcmc_reference(comparison: Results) -> bool:
    """A benchmark task's reference keeps no chains."""
    is_sampled = _has(comparison, "reference", "draws") and not _has(comparison, "reference", "ess")
    return is_sampled and _has(comparison, "posterior", "x")


def _is_flow(comparison: Results) -> bool:
    return _has(comparison, "flow", "basis")


def _has_plain_spectrum(comparison: Results) -> bool:
    """With a climate, the spectra are drawn for each field apart."""
    return _has(comparison, "spectral", "wavenumber") and not _has(comparison, "climate", "mean")


def _has_ranks(comparison: Results) -> bool:
    has_draws = _has(comparison, "reference", "draws") and _has_marginals(comparison)
    return (has_draws or _has(comparison, "data", "truth")) and any(
        score.has_spread(comparison, own) for own in comparison.estimates.values()
    )


def _has_kl_over_time(comparison: Results) -> bool:
    """Means alone have no KL."""
    is_series = _is_scored(comparison) and len(comparison.times) > 1
    return is_series and bool(comparison.group("scores")["kl_marginal"].notnull().any())


def _has_chains(comparison: Results) -> bool:
    return _has(comparison, "sample_stats", "lp")


FIGURES = {
    "ranking": Entry(
        "verdict",
        "Ranking",
        "Bars reach two standard errors to each side. The floor is what a perfect filter would score, since "
        "a sampled reference is not quite the posterior. An arrow marks a score beyond the axis.",
        score.ranking,
        lambda comparison: True,
    ),
    "velocity": Entry(
        "tracers",
        "Velocity and its uncertainty",
        "The posterior at the last scored time, with each tracer's recent track. The uncertainty is the root "
        "of the summed variances of u and v.",
        flow.velocity,
        lambda comparison: _is_flow(comparison) and flow.has_covariance(comparison),
    ),
    "hold_out": Entry(
        "tracers",
        "Each tracer from the others",
        "Each tracer's measured velocity, and the velocity predicted from the whole tracks of the other "
        "tracers, with a 95% band.",
        tracer.hold_out,
        lambda comparison: _has(comparison, "hold_out", "observed"),
    ),
    "streamlines": Entry(
        "filters",
        "Streamlines",
        "The flow of the scored variables at the last scored time, with the tracers. Colour is speed.",
        flow.streamlines,
        _is_flow,
    ),
    "clustering": Entry(
        "filters",
        "Tracer clustering",
        "An incompressible flow keeps the tracers spread evenly. Waves gather them into clusters, so parts "
        "of the flow go unobserved.",
        tracer.clustering,
        lambda comparison: _is_flow(comparison) and tracer.can_cluster(comparison),
    ),
    "power_spectra": Entry(
        "filters",
        "Power spectra",
        "The spectra of the truth and of each method's mean over the scored times, by Welch's method.",
        tracer.power_spectra,
        lambda comparison: _is_flow(comparison) and tracer.has_spectra(comparison),
    ),
    "fields": Entry(
        "filters",
        "Fields",
        "Each field at the last scored time. In maps, each error has a colour scale of its own.",
        field.fields,
        lambda comparison: "fields" in comparison.results.children,
    ),
    "maps": Entry(
        "filters",
        "Maps",
        "Each field at the last scored time. The means of one field share a colour scale, and every other "
        "map has its own. Any dots are that time's observations.",
        maps.maps,
        lambda comparison: bool(maps.mapped_parts(comparison)),
    ),
    "layers": Entry(
        "filters",
        "Every field, true and recovered",
        "Each field at the last scored time. The maps of one field share the colour scale of the first. Any "
        "dots are tracers.",
        climate.layers,
        climate.has_layers,
    ),
    "error_spectrum": Entry(
        "filters",
        "Error and spread by wavenumber",
        "Both are summed over each shell of wavenumbers, and averaged over the scored times. A method has "
        "skill where its error is below the climate's variance. It is calibrated where its spread, the "
        "dashed line, follows its error.",
        climate.error_spectrum,
        lambda comparison: _has(comparison, "climate", "mean") and _has(comparison, "data", "truth"),
    ),
    "quantity": Entry(
        "filters",
        "A derived quantity over time",
        "The quantity's expectation under each method's estimate ± two standard deviations, and its value "
        "at the method's mean.",
        climate.quantity,
        lambda comparison: any("quantity" in own.coords for own in comparison.estimates.values()),
    ),
    "climate": Entry(
        "filters",
        "The climate behind the fits",
        "Statistics of some of the most energetic modes, from the calibration run. The densities pool the "
        "real and imaginary parts. A mean stochastic model takes the densities to be Gaussian, and the "
        "correlations to be damped waves.",
        climate.climate,
        lambda comparison: _has(comparison, "climate", "correlation"),
    ),
    "variance_spectrum": Entry(
        "filters",
        "Variance by wavenumber",
        "The mean variance in each shell of wavenumbers at the last scored time, and its ratio to the "
        "posterior's.",
        field.variance_spectrum,
        lambda comparison: _has_plain_spectrum(comparison) and _is_scored(comparison),
    ),
    "energy_spectrum": Entry(
        "filters",
        "Energy spectrum",
        "The energy of each mean and of its error, at the last scored time. The energy is half the sum of "
        "squares in each shell of wavenumbers.",
        field.energy_spectrum,
        _has_plain_spectrum,
    ),
    "histograms": Entry(
        "filters",
        "Histograms against the Gaussians",
        "MCMC draws of the first variable, the least Gaussian one, and one from the middle. A row before the "
        "last scored time shows the smoothing posterior, beside only those methods that smooth.",
        state.histograms,
        _is_mcmc_reference,
    ),
    "learning": Entry(
        "filters",
        "The unknown parameters over time",
        "The first few parameters, in their own units. A cross marks a time at which a method's mean lies "
        "outside the posterior's band. Thin lines that close in faster than the band show a spread that is "
        "collapsing. A line that is missing lies beyond the frame.",
        bands.learning,
        lambda results: (
            bool(parameters_of(results)) and bool(results.estimates or _has(results, "reference", "mean"))
        ),
    ),
    "posterior": Entry(
        "filters",
        "The posterior over time",
        "The first few variables, at the times that the reference covers.",
        bands.posterior,
        lambda results: _has(results, "reference", "mean") and not results.estimates,
    ),
    "bands": Entry(
        "filters",
        "Filters over time",
        "One row for each method. Where a grey band shows the posterior, a good method's thin lines follow "
        "its edges. Where that band would be too thin to see, the posterior's mean is subtracted, and the "
        "axis says so. For a long record, the figure shows the stretch around the largest finite KL of any "
        "method, or with no KL to go by, where the methods differ most. A method with no estimate there is "
        "shown at its own last times. A smoother, or 4DVAR, uses later data too.",
        bands.bands,
        lambda comparison: comparison.group("data").sizes["time"] > 1,
    ),
    "kl": Entry(
        "filters",
        "KL over time",
        "Each method's distance from the posterior at each scored time. The axis names what is drawn. If "
        "that is the joint KL, it is split into signal, the part due to a wrong mean, and dispersion, the "
        "part due to a wrong covariance. If it is the marginal KL, each variable is taken alone and the "
        "results are averaged. An exact method lies below the frame, and one that diverges leaves it at the "
        "top.",
        score.kl_over_time,
        _has_kl_over_time,
    ),
    "densities": Entry(
        "filters",
        "Marginal densities",
        "The density of single variables, at the last scored time and at the sampled time where even the "
        "best method is furthest from the posterior. A triangle marks a mean that has no spread.",
        state.densities,
        lambda comparison: _has_marginals(comparison) and not _is_mcmc_reference(comparison),
    ),
    "rank_histograms": Entry(
        "filters",
        "Rank histograms",
        "A flat histogram means that the method is calibrated. A U shape means that it is overconfident, a "
        "hump that it is underconfident, and a slope that it is biased. Each estimate is read as the "
        "Gaussian with its mean and variance.",
        score.rank_histograms,
        _has_ranks,
    ),
    "leads": Entry(
        "filters",
        "Skill by lead time",
        "The skill of forecasts that start at the scored times and use no later observation. Persistence is "
        "the forecast that repeats the last observation.",
        model.leads,
        lambda comparison: _has(comparison, "leads", "log_score"),
    ),
    "parameters": Entry(
        "model",
        "The unknown parameters",
        "The parameters' exact posterior, and their posterior through each filter's approximate likelihood.",
        model.parameters,
        lambda comparison: _has(comparison, "parameters", "draws"),
    ),
    "predictive": Entry(
        "model",
        "Predictive checks",
        "The observations, against data simulated from the model: first from the prior, and then given the "
        "observations that MCMC used. The bands hold 50% and 90% of the draws. Moving observations of one "
        "kind share a panel.",
        model.predictive,
        lambda comparison: _has(comparison, "prior_predictive", "y"),
    ),
    "innovations": Entry(
        "model",
        "Innovations and PIT",
        "Left: each observation minus its one-step prediction, in predicted standard deviations. About 95% "
        "should lie between the lines, with no pattern. Right: each observation's rank in that prediction, "
        "which is the probability integral transform (PIT). The bars should stay in the band. A U shape "
        "means too little noise, a hump too much, and a slope a bias.",
        model.innovations,
        lambda comparison: _has(comparison, "innovations", "pit"),
    ),
    "particles": Entry(
        "gold",
        "Particles",
        "The effective sample size of the reference at each time. It rises where a stretch was run again "
        "with more particles.",
        sampler.particles,
        lambda comparison: _has(comparison, "reference", "ess"),
    ),
    "trace": Entry(
        "gold",
        "Traces",
        "The draws in order, with one colour for each chain. The chains should overlap, with no trend.",
        sampler.trace,
        _has_chains,
    ),
    "rank": Entry(
        "gold",
        "Chain ranks",
        "Each chain's ranks are compared with those of all the chains. Chains that mix well stay near zero. "
        "The p-values are a guide, and not one of the checks. Each is for its panel alone, and the thinned "
        "draws are only nearly independent, so sound chains give p < 0.01 in one to four panels of a "
        "hundred. If R-hat passes, any difference is small. Suspect one that recurs with another seed.",
        sampler.rank,
        _has_chains,
    ),
    "ess": Entry(
        "gold",
        "Effective sample size",
        f"The effective sample size for each tenth of the distribution. The dashed line is at {MIN_ESS}, the "
        "least that a certificate accepts.",
        sampler.ess,
        _has_chains,
    ),
    "energy": Entry(
        "gold",
        "Energy",
        "The distributions of the sampler's energy and of its change between draws should be alike. The "
        "Bayesian fraction of missing information (BFMI), which compares them, should be above 0.3.",
        sampler.energy,
        lambda comparison: _has(comparison, "sample_stats", "energy"),
    ),
}


def available(comparison: Results) -> list[str]:
    return [name for name, entry in FIGURES.items() if entry.applies(comparison)]


def draw(
    comparison: Results,
    name: str,
    methods: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    if name not in FIGURES or not FIGURES[name].applies(comparison):
        raise InputError(unknown_name("figure for this comparison", name, available(comparison)))
    known = [*list(inspect.signature(FIGURES[name].draw).parameters)[1:], "methods", "labels", "ax"]
    for option in (option for option in options if option not in known):
        raise InputError(unknown_name(f"option of the figure {name!r}", option, known))
    sheet = Sheet(comparison, methods, labels, ax)
    # In the user's Axes, the fonts and the frame are the user's.
    with mpl.rc_context(SETTINGS if ax is None else {}):
        FIGURES[name].draw(sheet, **options)
        if ax is None:
            simplify(sheet.figure)
        elif isinstance(locator := ax.xaxis.get_major_locator(), AutoDateLocator):
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    # This is no error, so that one choice of methods and labels can serve for every figure.
    asked = [own for own in sheet.methods if sheet.is_picked or own in sheet.labels]
    if absent := [own for own in asked if own not in sheet.named]:
        _log.warning("The figure %r has nothing to show of %s.", name, ", ".join(absent))
    return sheet.figure
