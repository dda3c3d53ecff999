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
        "Bars reach two standard errors to each side. With a sampled reference, a perfect filter would score "
        "at the noise floor. An arrow marks a score beyond the axis.",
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
        "Its measured velocity, and the flow's prediction with a 95% band, from the others' whole tracks.",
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
        "An incompressible flow keeps tracers uniform. Waves gather them, and parts of it go unseen.",
        tracer.clustering,
        lambda comparison: _is_flow(comparison) and tracer.can_cluster(comparison),
    ),
    "power_spectra": Entry(
        "filters",
        "Power spectra",
        "Of the truth and of each filter's mean over the scored times, by Welch's method.",
        tracer.power_spectra,
        lambda comparison: _is_flow(comparison) and tracer.has_spectra(comparison),
    ),
    "fields": Entry(
        "filters",
        "Fields",
        "At the last scored time. In maps, each error has a colour scale of its own.",
        field.fields,
        lambda comparison: "fields" in comparison.results.children,
    ),
    "maps": Entry(
        "filters",
        "Maps",
        "At the last scored time. The means of one field share their colours, and every other map has its "
        "own. Any dots are that time's observations.",
        maps.maps,
        lambda comparison: bool(maps.mapped_parts(comparison)),
    ),
    "layers": Entry(
        "filters",
        "Every field, true and recovered",
        "At the last scored time. The maps of one field share the first one's colours. Any dots are tracers.",
        climate.layers,
        climate.has_layers,
    ),
    "error_spectrum": Entry(
        "filters",
        "Error and spread by wavenumber",
        "Summed over each shell, and averaged over the scored times. A filter has skill where its error is "
        "below the climate's variance, and is honest where its spread, the dashed line, follows its error.",
        climate.error_spectrum,
        lambda comparison: _has(comparison, "climate", "mean") and _has(comparison, "data", "truth"),
    ),
    "quantity": Entry(
        "filters",
        "A derived quantity over time",
        "Its expectation under each filter ± two deviations, and its value at the filter's mean.",
        climate.quantity,
        lambda comparison: any("quantity" in own.coords for own in comparison.estimates.values()),
    ),
    "climate": Entry(
        "filters",
        "The climate behind the fits",
        "From the calibration run. The modes are among the most energetic. Densities pool the real and "
        "imaginary parts; a mean stochastic model takes them as Gaussian, and correlations as damped waves.",
        climate.climate,
        lambda comparison: _has(comparison, "climate", "correlation"),
    ),
    "variance_spectrum": Entry(
        "filters",
        "Variance by wavenumber",
        "The mean variance in each shell at the last scored time, and its ratio to the posterior's.",
        field.variance_spectrum,
        lambda comparison: _has_plain_spectrum(comparison) and _is_scored(comparison),
    ),
    "energy_spectrum": Entry(
        "filters",
        "Energy spectrum",
        "Half the sum of squares in each shell, at the last scored time: of each mean, and of its error.",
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
        "The first few, in their own units. A cross marks a time at which a filter's mean lies outside the "
        "posterior's band. Thin lines that close in faster than the band show a spread that is collapsing, "
        "and any that are missing lie beyond the frame.",
        bands.learning,
        lambda results: (
            bool(parameters_of(results)) and bool(results.estimates or _has(results, "reference", "mean"))
        ),
    ),
    "posterior": Entry(
        "filters",
        "The posterior over time",
        "The first few variables, at the times that the reference knows.",
        bands.posterior,
        lambda results: _has(results, "reference", "mean") and not results.estimates,
    ),
    "bands": Entry(
        "filters",
        "Filters over time",
        "One row for each filter. Of a long record, the figure shows the stretch where the filters differ "
        "most from each other and from any posterior; a filter with no estimate there is shown at its own "
        "last times. Where a grey band shows the posterior, a good filter's thin lines follow its edges. A "
        "smoother, or 4DVAR, uses later data too.",
        bands.bands,
        lambda comparison: comparison.group("data").sizes["time"] > 1,
    ),
    "kl": Entry(
        "filters",
        "KL over time",
        "Signal is the part due to a wrong mean, and dispersion the part due to a wrong covariance. The "
        "marginal KL takes one variable at a time. An exact filter lies below the frame, and one that "
        "runs away leaves it.",
        score.kl_over_time,
        _has_kl_over_time,
    ),
    "densities": Entry(
        "filters",
        "Marginal densities",
        "At the last scored time, and at the sampled time where even the best filter is furthest off. "
        "A triangle marks a mean that has no spread.",
        state.densities,
        lambda comparison: _has_marginals(comparison) and not _is_mcmc_reference(comparison),
    ),
    "rank_histograms": Entry(
        "filters",
        "Rank histograms",
        "Flat is calibrated. A U shape is overconfident, a hump underconfident and a slope biased. "
        "Each filter is read as the Gaussian with its mean and variance.",
        score.rank_histograms,
        _has_ranks,
    ),
    "leads": Entry(
        "filters",
        "Skill by lead time",
        "Forecasts from the scored times, with no later observation. Persistence repeats the last one.",
        model.leads,
        lambda comparison: _has(comparison, "leads", "log_score"),
    ),
    "parameters": Entry(
        "model",
        "The unknown parameters",
        "Their exact posterior, and their posterior through each filter's approximate likelihood.",
        model.parameters,
        lambda comparison: _has(comparison, "parameters", "draws"),
    ),
    "predictive": Entry(
        "model",
        "Predictive checks",
        "The observations over the model's own: before it sees any, and given those of the MCMC window. "
        "The bands hold 50% and 90% of the draws. Moving observations of one kind share a panel.",
        model.predictive,
        lambda comparison: _has(comparison, "prior_predictive", "y"),
    ),
    "innovations": Entry(
        "model",
        "Innovations and PIT",
        "Left: each observation less its one-step prediction, in predicted deviations; about 95% should lie "
        "between the lines, with no pattern. Right: its rank in that prediction. The bars should stay in the "
        "band. A U shape means too little noise, a hump too much, and a slope a bias.",
        model.innovations,
        lambda comparison: _has(comparison, "innovations", "pit"),
    ),
    "particles": Entry(
        "gold",
        "Particles",
        "The effective size of the reference. It rises where a stretch was redone with more particles.",
        sampler.particles,
        lambda comparison: _has(comparison, "reference", "ess"),
    ),
    "trace": Entry(
        "gold",
        "Traces",
        "One colour for each chain. They should overlap, with no trend.",
        sampler.trace,
        _has_chains,
    ),
    "rank": Entry(
        "gold",
        "Chain ranks",
        "Chains that mix well stay near zero, and a p below 0.01 says that they differ. The draws are "
        "thinned to be nearly independent.",
        sampler.rank,
        _has_chains,
    ),
    "ess": Entry(
        "gold",
        "Effective sample size",
        f"For each tenth of the distribution. The dashed line is at {MIN_ESS}.",
        sampler.ess,
        _has_chains,
    ),
    "energy": Entry(
        "gold",
        "Energy",
        "The two distributions should be alike, and BFMI above 0.3.",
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
