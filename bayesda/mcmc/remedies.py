"""What to do about a failed check of MCMC. A remedy is offered only if it can help and would be accepted."""

from collections.abc import Callable, Collection, Iterable

from ..model.contract import SDE, Model
from .certificate import Check

# What can end the sampling early. The first two are the names of their settings.
DRAWS, MINUTES, MEMORY = "max_draws", "max_minutes", "memory"


def one_of(options: Iterable[str]) -> str:
    """A sentence that offers those of the options that are not empty."""
    *others, last = [option for option in options if option] or [""]
    text = ", or ".join([", ".join(others), last]) if others else last
    return text and f"{text[0].upper()}{text[1:]}."


def has_step_length(model: Model) -> bool:
    """Whether a lower `max_dt` refines the model. It would only repeat the steps of a map."""
    return model.max_dt is not None or isinstance(model, SDE)


def remedy(check: Check, ended_by: Collection[str], shorten: str, switch_to: Callable[[str], str]) -> str:
    """What to do about a check that failed.

    Args:
        ended_by: The budgets that ended the run.
        shorten: How to have it cover fewer times, or "" if it covers only one.
        switch_to: Given a sampler's name, how to ask for it, or "" if it would be refused.
    """
    settings = " and ".join(name for name in (DRAWS, MINUTES) if name in ended_by)
    more_time = f"raise {MINUTES}" * (MINUTES in ended_by)
    match check.name:
        case "R-hat" | "ESS" if MEMORY in ended_by:
            return f"More draws would not fit in memory. {one_of([shorten, 'raise warmup'])}"
        case "R-hat" | "ESS" if not settings:
            return "More draws were not tried, as another check failed. Follow its remedy."
        case "R-hat" | "ESS":
            # A check's own remedy says what it saw in the chains.
            tune = "raise warmup" * bool(check.remedy)
            return f"{check.remedy} {one_of([f'raise {settings}', tune, shorten])}"
        case "Divergences" if more_time:
            return f"There was no time to start afresh with shorter steps. {one_of([more_time])}"
        case "Divergences":
            other = switch_to("collapsed-nuts") or switch_to("pcn")
            options = [other, "smooth the model's kinks and bounds", shorten]
            return f"The posterior has a funnel or an edge, at any step size. {one_of(options)}"
        case "Pareto k":
            options = [more_time, switch_to("hmc")]
            return f"The Laplace approximation misses the tails. {one_of(options)}"
        case "Weighted ESS":
            return f"The weights are too uneven. {one_of(['raise draws', switch_to('hmc')])}"
        case "Weights" | "Proposals" | "Sticking":
            options = [more_time, "raise particles", "narrow the priors", shorten]
            return f"{check.remedy} {one_of(options)}"
        case "Modes":
            options = [switch_to("nuts"), "narrow the prior to one mode"]
            return f"This sampler explores one mode, and cannot jump to another. {one_of(options)}"
    return check.remedy
