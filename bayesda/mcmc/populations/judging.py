"""The certificate of particles that need no gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.stats
from scipy.special import logsumexp

from ..certificate import MAX_LOST, MIN_ESS, Check, black_box_check
from .simulator import Simulator
from .summary import Summary

MAX_STARVED = 0.02
# The scouts must be precise enough to contradict. Any time at all spoils the later ones below the second.
_LEAST_FOR_SCOUTS, _LEAST_ANYWHERE = MIN_ESS / 2, MIN_ESS / 4
# An unbiased estimate exceeds the evidence by this many nats with a chance of under 1%, and seldom nearly so.
_REFUTING_NATS = 5.0


class Population(NamedTuple):
    summary: Summary
    simulator: Simulator


class Verdict(NamedTuple):
    """`shortfalls` say how many times more particles each population needs at each time."""

    found: tuple[Check, ...]
    starved: np.ndarray
    shortfalls: np.ndarray
    has_evidence: bool

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.found)

    def checks(self, remedy: str) -> list[Check]:
        return [
            own if own.passed else own._replace(remedy=f"{own.remedy} {remedy}".strip()) for own in self.found
        ]


def judged(main: Population, scouts: Population, smoothing: bool) -> Verdict:
    own, other, times = main.summary, scouts.summary, main.simulator.problem.record.times
    is_scored = np.isin(np.arange(len(own.by_weights)), own.wanted.times)
    needs = np.stack([MIN_ESS / own.ess, _LEAST_FOR_SCOUTS / other.ess]) * 1.0
    needs = np.where(is_scored, needs, 0.0)
    starved = (needs > 1).any(axis=0)
    # A smoother's earlier times are no stage on its way to the later ones.
    collapses = np.where(smoothing, 0.0, _LEAST_ANYWHERE / own.by_weights)
    agreement, is_contested = _agreement(main, other, is_scored & ~starved)
    is_apart = abs(_log_mean(other.evidence) - _log_mean(own.evidence)) > _margin(
        own.evidence, other.evidence
    )

    def precision(name: str, summary: Summary, is_short: np.ndarray, least: float) -> Check:
        lowest = own.wanted.times[summary.ess[is_scored].argmin()]
        found = f"{is_short.sum()} of {is_scored.sum()} times starved"
        found += f" (lowest ESS {summary.ess[lowest]:.0f}, at t = {times[lowest]:g})"
        passed = is_short.sum() <= MAX_STARVED * is_scored.sum()
        return Check(name, bool(passed), found, f"at most {MAX_STARVED:.0%} under an ESS of {least:.0f}")

    checks = [
        precision("Particles", own, needs[0] > 1, MIN_ESS),
        precision("Scouts", other, needs[1] > 1, _LEAST_FOR_SCOUTS),
        agreement,
    ]
    if not smoothing:
        worst = own.by_weights.argmin()
        found = f"the weights leave {own.by_weights[worst]:.0f} particles at t = {times[worst]:g}"
        checks.append(
            Check("Record", not (collapses > 1).any(), found, f"{_LEAST_ANYWHERE:.0f} at every time")
        )
    shortfalls = np.maximum(needs, 2.5 * is_contested)
    shortfalls[0] = np.maximum(shortfalls[0], collapses)
    return Verdict(tuple(checks), starved | is_contested, shortfalls, not is_apart[-1])


def _agreement(main: Population, other: Summary, is_compared: np.ndarray) -> tuple[Check, np.ndarray]:
    """With the times at which the two differ."""
    own, problem = main.summary, main.simulator.problem
    if not is_compared.any():
        return Check(
            "Agreement", False, "no time was precise enough to compare", "within Monte Carlo error"
        ), is_compared
    (first, first_errors), (second, second_errors) = own.marginals(), other.marginals()
    scale = np.maximum(first[1], second[1]) + 1e-7 * abs(first[0]) + np.finfo(float).tiny
    # A few runs can agree by chance, but no sample is more precise than its weights allow.
    least = np.sqrt(1 / own.by_weights + 1 / other.by_weights)[:, None] * np.sqrt([1, 0.5])[:, None, None]
    errors = np.maximum(np.hypot(first_errors, second_errors) / scale, least)
    gaps = np.where(is_compared[:, None], abs(first - second) / scale, 0.0)
    # A false alarm only costs a round with more particles, so the level can be high.
    allowed = scipy.stats.norm.isf(0.01 / (4 * gaps[0, is_compared].size)) * np.nan_to_num(errors) + 0.03
    kind, time, variable = worst = np.unravel_index((gaps / allowed).argmax(), gaps.shape)
    what = f"{('mean', 'sd')[kind]} of {problem.state_names[own.wanted.variables[variable]]}"
    found = f"the particles and the scouts are {gaps[worst]:.3f} sd apart in the {what}"
    check = Check(
        "Agreement",
        bool(gaps[worst] <= allowed[worst]),
        f"{found} at t = {problem.record.times[time]:g}",
        f"within Monte Carlo error, {allowed[worst]:.3f} sd",
        "One of them has missed part of the posterior." * bool(gaps[worst] > allowed[worst]),
    )
    return check, (gaps > allowed).any(axis=(0, 2))


def _log_mean(evidence: np.ndarray) -> np.ndarray:
    return logsumexp(evidence, axis=0) - np.log(len(evidence))


def _margin(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 4 * np.sqrt((first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / len(first)) + 0.1


def search_check(main: Population, search: Population) -> Check:
    """Particles that take the observations in turn lose a mode that only the later ones favour."""
    surplus = float(search.summary.evidence[0, -1] - _log_mean(main.summary.evidence)[-1])
    found = f"its log evidence is {surplus:+.1f} from theirs"
    if not np.isfinite(surplus):
        return Check(
            "Search", False, "its moves stuck", "finished", "Raise particles, or shorten the record."
        )
    remedy = "The particles lost a mode that later data favour. Look for early outliers."
    return Check("Search", surplus <= _REFUTING_NATS, found, f"at most {_REFUTING_NATS:+.0f}", remedy)


def failure_check(spent: list[Population]) -> Check:
    """Scouts and proposals go far beyond the model's own states, where a failure need not matter."""
    worst = max((own.simulator for own in spent), key=lambda own: (own.lost, own.failures))
    remedy = f"{worst.cause} Mend it, or keep the model away from such states." * (worst.lost > MAX_LOST)
    return black_box_check(sum(own.simulator.failures for own in spent), worst.lost, remedy)


def repeatability_check(simulator: Callable[[], Simulator]) -> Check:
    """Noise that a black box draws for itself is no part of the model, and would spoil the moves."""

    def trial(own: Simulator) -> np.ndarray:
        states = own.initial(own.rng.normal(size=(1, 1, own.sources.size)), own.seeds((1, 1)))
        position = min(1, len(own.problem.record.times) - 1)
        states = own.cross(states, position)[0] if position else states
        return np.append(states, own.log_likelihoods(states, position))

    is_same = np.allclose(trial(simulator()), trial(simulator()), rtol=1e-8, atol=0, equal_nan=True)
    found = f"a second run from the same state gave {'the same' if is_same else 'another'} result"
    remedy = "Draw all noise with numpyro.sample, and pass it to the black box." * (not is_same)
    return Check("Repeatable", is_same, found, "the same", remedy)
