"""The pilot, which finds the parameters' posterior from their priors, and how many particles that needs.

Each round draws from a fit to the furthest posterior that the earlier rounds resolve, and all rounds are
weighted together (Cornuet, Marin, Mira and Robert 2012). The pilot only proposes: a poor one biases nothing.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...problem.black_boxes import has_black_box
from ...runtime import execution
from ...runtime.execution import progress
from ...runtime.memory import total_bytes
from ..certificate import Check, black_box_check
from ..settings import GoldStandard, default_deadline
from .likelihood import Evaluated, Failures, Likelihood
from .proposal import Proposal

_MOST_ROUNDS, _STALLED = 40, 3
FIRST_PARTICLES, _MOST_PARTICLES = 64, 2**14
# A variance near one in the log likelihood costs least (Doucet, Pitt, Deligiannidis and Kohn 2015).
_NOISE, _MOST_NOISE = 1.2, 4.0
PAIRS, _WORST_SQUARE = 96, 12.0
# A lookahead is fitted again while the variance is above the first, and each fit cuts it by the second.
_STEADY, _PROGRESS, _MOST_TRIALS = 0.7, 0.9, 5
# About how many runs of the filter follow the pilot.
_LATER_RUNS = 8000
_PRIOR_SHARE, _EVEN_SHARE, _BALANCED_TIMES = 0.04, 0.1, 40
_THOROUGH_WORK, _MOST_THOROUGH = 20_000, 6
# A run that is this many nats above a repeat of it was luck.
_LUCKY, _REPEATED = 3.0, 16


class Tuning(NamedTuple):
    """What the pilot found, as plain arrays.

    Attributes:
        particles, noise: Their number, and the variance of the log likelihood that they give.
        root: A square root of the free coordinates' covariance, at the furthest time that it resolved.
        reached: How many times that is.
        cost: How many draws of the proposal make an effective one, at the worst of the wanted times.
        lost: The most weight on which the model failed at once.
        is_late: Whether the default budget of time kept it from more particles or rounds.
    """

    proposal: Proposal
    lookahead: Any
    particles: int
    noise: float
    root: np.ndarray
    reached: int
    cost: float
    lost: float
    is_late: bool

    def applied(self, likelihood: Likelihood) -> Likelihood:
        return replace(likelihood, particles=self.particles, lookahead=self.lookahead)

    def noise_check(self) -> Check:
        found = (
            f"a deviation of {np.sqrt(self.noise):.2f} in the log likelihood from {self.particles} particles"
        )
        remedy = (
            f"Raise {'max_minutes' if self.is_late else 'max_particles'}, or shorten the record. An outlier "
            "that the model can hardly explain has this effect too."
        )
        return Check("Filter noise", self.noise < _MOST_NOISE, found, f"below {_MOST_NOISE**0.5:g}", remedy)

    def failure_check(self, failures: Failures, *, observes: bool) -> Check:
        """A point at which a black box fails has no weight, which is right only if it deserves none."""
        lost = max(self.lost, observes * failures.count / max(failures.calls, 1)) * bool(failures.count)
        remedy = f"{failures.cause} Mend it, or narrow the priors to keep the model away from such states."
        return black_box_check(failures.count, lost, remedy)


def most_particles(likelihood: Likelihood, settings: GoldStandard) -> int:
    each = 8 * 4 * execution.cores() * len(likelihood.course.t) * likelihood.state_size
    return int(
        min(settings.max_particles or max(_MOST_PARTICLES, likelihood.particles), total_bytes() / each)
    )


def steadied(
    rng: np.random.Generator, likelihood: Likelihood, points: np.ndarray, times: int, failures: Failures
) -> tuple[Likelihood, float]:
    """The filter with the best lookahead that a few trials give, and the variance of its log likelihood.

    A trial makes two runs at each of the points, over this many of the first times.
    """
    points, best = np.vstack([points, points]), (likelihood, np.inf)
    for _ in range(_MOST_TRIALS):
        found = likelihood.at(rng, points, failures, times)
        with np.errstate(invalid="ignore"):
            squares = np.subtract(*np.split(found.totals[:, times - 1], 2)) ** 2 / 2
        noise, before = float(np.fmin(squares, _WORST_SQUARE).mean()), best[1]
        best = (likelihood, noise) if noise < before else best
        if likelihood.lookahead is None or noise < _STEADY or noise > _PROGRESS * before:
            break
        likelihood = likelihood.looking_ahead(points, found, times)
    return best


def tuned(
    rng: np.random.Generator,
    likelihood: Likelihood,
    wanted: np.ndarray,
    settings: GoldStandard,
    failures: Failures,
) -> Tuning:
    """`wanted` are the positions of the times whose posteriors the proposal must cover."""
    with progress("Tuning the proposal and the particles"), np.errstate(all="ignore"):
        return _Pilot(rng, likelihood, settings, failures).run(wanted + 1)


class _Pilot:
    """Column k of its weights is for the posterior given the first k times."""

    def __init__(
        self, rng: np.random.Generator, likelihood: Likelihood, settings: GoldStandard, failures: Failures
    ):
        self._rng, self._likelihood, self._failures, size = rng, likelihood, failures, likelihood.space.size
        self._proposal, self._rounds = Proposal.of_priors(size), list[tuple]()
        # More points keep lighter modes, so a cheap model gets more.
        is_dear = has_black_box(likelihood.model) or not size
        thoroughness = 1 if is_dear else int(np.clip(_THOROUGH_WORK / likelihood.work, 1, _MOST_THOROUGH))
        self._count, self._least = thoroughness * 128 * max(size + 1, 2), thoroughness * (20 + 10 * size)
        self._most, self._noise, self._is_late = most_particles(likelihood, settings), 0.0, False
        self._deadline = default_deadline(settings)
        self._pace, self._steady_to = 0.0, 0

    def run(self, wanted: np.ndarray) -> Tuning:
        fronts, newest, covered = list[int](), self._proposal, np.arange(1, wanted[-1] + 1)
        while True:
            self._draw(newest)
            free, log_weights = self._weighted()
            sizes = _effective(log_weights)
            # A mode is easiest to find while it is still wide, so the earlier times are covered too.
            lacking = covered[sizes[covered] < self._least]
            aim = lacking[0] if len(lacking) else wanted[sizes[wanted].argmin()]
            front = int(np.flatnonzero(sizes[: aim + 1] >= self._least).max(initial=0))
            weights = self._tempered(log_weights, front, aim)
            is_stalled = front < aim and len(fronts) >= _STALLED and min(fronts[-_STALLED:]) + 1 >= front
            is_lucky = is_stalled and self._is_luck(log_weights, front + 1)
            is_done = sizes[wanted].min() >= 3 * self._least and not len(lacking)
            column = wanted[-1] if is_done else front + is_stalled
            # The last measure of the noise must be over the posterior itself.
            self._steady_to *= not (is_done or is_lucky)
            if is_lucky and not self._grow(4):
                break
            own = _normalised(log_weights[:, column]) if is_done else weights
            if grew := self._steady(free, own, column) or is_lucky:
                self._redraw(np.argsort(log_weights[:, wanted[-1]])[-self._count // 4 :])
            fronts.append(-_STALLED if grew else front)
            if free.shape[1]:
                self._proposal = self._proposal.with_fit(self._rng, free, weights)
                newest = self._proposal.only_last()
            if is_done or len(fronts) == _MOST_ROUNDS or not self._can_afford(self._count):
                break
        reached = int(np.flatnonzero(sizes >= self._least).max(initial=0))
        last = _normalised(log_weights[:, reached])
        anomalies = np.sqrt(last)[:, None] * (free - last @ free)
        root = np.linalg.qr(anomalies[last > 0], mode="r").T if free.shape[1] else np.zeros((0, 0))
        proposal, cost = self._balanced(free, log_weights, wanted)
        facts = (root, reached, cost, self._lost(log_weights), self._is_late)
        return Tuning(proposal, self._likelihood.lookahead, self._likelihood.particles, self._noise, *facts)

    def _draw(self, proposal: Proposal) -> None:
        free = proposal.drawn(self._rng, self._likelihood, self._count)
        began, found = execution.now(), self._likelihood.at(self._rng, free, self._failures)
        # The first round with a new number of particles compiles.
        self._pace = min(self._pace or np.inf, (execution.now() - began) / len(free)) * bool(self._rounds)
        self._rounds.append((free, found.log_start, _log_targets(found), found.lost))

    def _weighted(self) -> tuple[np.ndarray, np.ndarray]:
        free, log_start, totals, _ = map(np.concatenate, zip(*self._rounds, strict=True))
        self._log_start, self._log_density = log_start, self._proposal.log_density(free, log_start)
        return free, np.nan_to_num(totals - self._log_density[:, None], nan=-np.inf, neginf=-np.inf)

    def _tempered(self, log_weights: np.ndarray, front: int, aim: int) -> np.ndarray:
        """The weights at the front, with as much of the next observation as leaves enough points."""
        before = log_weights[:, front]
        for power in 0.7 ** np.arange(80) if front < aim else ():
            own = np.where(before > -np.inf, before + power * (log_weights[:, front + 1] - before), -np.inf)
            if _effective(own) >= self._least:
                return _normalised(own)
        # A stand-in for an improper prior can leave even the first weights uneven.
        powers = (power for power in 0.7 ** np.arange(80) if _effective(power * before) >= self._least)
        return _normalised(next(powers, 1e-300) * before)

    def _steady(self, free: np.ndarray, weights: np.ndarray, column: int) -> bool:
        """Improve the filter until its likelihood of the first `column` times is steady. Says if it did."""
        before = self._likelihood
        while column > self._steady_to and not before.is_exact:
            points = free[self._rng.choice(len(free), PAIRS, p=weights)]
            self._likelihood, self._noise = steadied(
                self._rng, self._likelihood, points, column, self._failures
            )
            if not self._grow(2 ** int(np.log2(max(2 * self._noise / _NOISE, 1)))):
                self._steady_to = column
        return self._likelihood is not before

    def _grow(self, factor: int) -> bool:
        count = self._likelihood.particles
        if (more := min(factor * count, self._most)) <= count or not self._can_afford(
            _LATER_RUNS * more / count
        ):
            return False
        self._likelihood, self._pace = replace(self._likelihood, particles=more), self._pace * more / count
        return True

    def _is_luck(self, log_weights: np.ndarray, column: int) -> bool:
        """Whether the heaviest points owe their weight to a rare run, which pairs of runs would not show."""
        if self._likelihood.is_exact or not np.isfinite(log_weights[:, column]).any():
            return False
        rows = self._rng.choice(len(log_weights), _REPEATED, p=_normalised(log_weights[:, column]))
        free, _, before, _ = (np.concatenate(own)[rows] for own in zip(*self._rounds, strict=True))
        again = _log_targets(self._likelihood.at(self._rng, free, self._failures))
        return bool(np.median((before - again)[:, column]) > _LUCKY)

    def _redraw(self, rows: np.ndarray) -> None:
        """One lucky run of a noisier filter would outweigh all that follow, so the heaviest are run again."""
        arrays = list(map(np.concatenate, zip(*self._rounds, strict=True)))
        arrays[2][rows] = _log_targets(self._likelihood.at(self._rng, arrays[0][rows], self._failures))
        self._rounds = [tuple(arrays)]

    def _can_afford(self, runs: float) -> bool:
        if execution.now() + runs * self._pace > self._deadline:
            self._is_late = True
            return False
        return True

    def _balanced(
        self, free: np.ndarray, log_weights: np.ndarray, wanted: np.ndarray
    ) -> tuple[Proposal, float]:
        """The shares that keep the weights' variance low at all the wanted times, and the worst of those."""
        proposal, spread = (
            self._proposal,
            np.linspace(0, len(wanted) - 1, _BALANCED_TIMES).round().astype(int),
        )
        squares = len(free) * np.stack(
            [_normalised(own) ** 2 for own in log_weights.T[np.unique(wanted[spread])]]
        )
        ratios = np.nan_to_num(
            np.exp(proposal.by_group(free, self._log_start) - self._log_density), posinf=0.0
        )
        shares = even = proposal.shares
        for _ in range(30):
            mixed = np.maximum(shares @ ratios, 1e-100)
            gains = np.sqrt(ratios @ (squares @ (1 / mixed) @ squares / mixed**2))
            shares = shares * gains / (shares @ gains) if shares @ gains > 0 else even
        shares = (1 - _EVEN_SHARE - _PRIOR_SHARE) * shares + _EVEN_SHARE * even
        shares[0] += _PRIOR_SHARE
        return proposal._replace(shares=shares), float(
            (squares @ (1 / np.maximum(shares @ ratios, 1e-100))).max()
        )

    def _lost(self, log_weights: np.ndarray) -> float:
        lost = np.concatenate([own[3] for own in self._rounds]).clip(0, 1)
        return float(
            max(_normalised(before) @ own for before, own in zip(log_weights.T, lost.T, strict=False))
        )


def _log_targets(found: Evaluated) -> np.ndarray:
    return found.log_prior[:, None] + np.pad(found.totals, [(0, 0), (1, 0)])


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    """Equal weights stand in for none at all."""
    total = logsumexp(log_weights)
    return (
        np.exp(log_weights - total) if np.isfinite(total) else np.full(len(log_weights), 1 / len(log_weights))
    )


def _effective(log_weights: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.exp(2 * logsumexp(log_weights, axis=0) - logsumexp(2 * log_weights, axis=0)))
