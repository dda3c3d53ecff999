"""Tempered particles for the initial state of a model with no noise in `step` (Chopin 2002).

Each observation is brought in by steps small enough to keep the weights even. Between them the particles are
resampled, and parted by Metropolis moves that run the model again from the first time. They follow the
posterior to a power below one, which keeps light modes alive, and are weighted back to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .mixture import Mixture
from .simulator import Simulator
from .summary import Summary, effective_share, normalised, resampled

_LEAST_SHARE = 0.4
# Moves go on until the particles keep this much of where they began.
_FORGOTTEN, _MOST_SWEEPS = 0.2, 30
# For one variable, which they narrow by twelve powers of ten. More need the root of their number times that.
_MOST_STAGES = 25
# Moves that leave this much have stuck.
_STUCK = 0.8
# If more of the proposals than this fail, the posterior may reach into the states where they do.
_MOST_FAILED = 0.01


class Flattening(NamedTuple):
    """The power is the lowest at which a `share` of the particles count for a Gaussian, or else `least`."""

    share: float
    least: float

    def power(self, size: int) -> float:
        return max(1 - np.sqrt(1 - self.share ** (2 / size)), self.least) if size else 1.0


MILD, BOLD, NONE = Flattening(0.8, 0.5), Flattening(0.3, 0.2), Flattening(1.0, 1.0)


class _Cloud(NamedTuple):
    """Over (run, particle).

    Attributes:
        noise, seeds: What `initial` is drawn from.
        path: (..., time, state), for a smoother, and otherwise the latest state alone.
        earlier, latest: The log likelihoods of the observations that are in, and of those coming in.
    """

    noise: np.ndarray
    seeds: np.ndarray
    path: np.ndarray
    earlier: np.ndarray
    latest: np.ndarray

    def log_density(self, heat: float) -> np.ndarray:
        return self.earlier + heat * self.latest - (self.noise**2).sum(axis=2) / 2


class Tempering:
    """Runs that advance together. Each half of them is moved by proposals that the other half shapes."""

    def __init__(self, simulator: Simulator, flattening: Flattening, runs: int, size: int, smoothing: bool):
        self._simulator, self._rng, self._smoothing = simulator, simulator.rng, smoothing
        self._power, self._step = flattening.power(simulator.sources.size), 0.5
        self._most_failed = _MOST_FAILED if flattening == MILD else 1.0
        self._log_weights, self._evidence = np.full((runs, size), -np.log(size)), np.zeros(runs)
        self._lines = np.arange(size)[None].repeat(runs, axis=0)
        # The observations that are in, and the log evidence of each count of them.
        self._taken, self._known = 0, [0.0]

    def run(self, summary: Summary, advance: Callable) -> None:
        """Fill the summary, as far as the moves keep up."""
        count, delay = len(summary.by_weights), self._simulator.delay
        self._cloud = self._drawn(0)
        for position in range(count):
            if position:
                self._cloud = self._carried(self._cloud, position, self._weights()[0])
            # With a delay, the observation that depends on this state arrives only at the next time.
            if delay:
                self._record(summary, position)
            if not (delay and position == count - 1) and not self._take(position):
                return
            if not delay:
                self._record(summary, position)
            advance(1)

    def at_once(self, evidence: np.ndarray) -> float:
        """The log evidence of the first times, from the prior with all of them tempered together.

        `evidence` is another estimate at each of them, which serves only to weigh failures.
        """
        self._known += evidence[self._simulator.delay :].tolist()
        self._cloud = self._drawn(max(last := len(evidence) - 1 - self._simulator.delay, 0))
        is_done = last >= 0 and self._take(last)
        return float(logsumexp(self._evidence) - np.log(len(self._evidence))) if is_done else -np.inf

    def _drawn(self, position: int) -> _Cloud:
        shape, size = self._log_weights.shape, self._simulator.sources.size
        noise = self._rng.normal(size=(*shape, size)) / np.sqrt(self._power)
        proposal = size / 2 * np.log(self._power) - self._power * (noise**2).sum(axis=2) / 2
        return self._replayed(noise, self._simulator.seeds(shape), position, proposal)

    def _replayed(self, noise: np.ndarray, seeds: np.ndarray, position: int, proposal: np.ndarray) -> _Cloud:
        """Run from the first time. `proposal` is the noise's log density, by which a failure is weighed."""

        def weights(cloud: _Cloud, time: int) -> np.ndarray:
            return cloud.log_density(1.0) - proposal - self._known[time] - np.log(seeds.shape[1])

        zero = np.zeros(seeds.shape)
        cloud = _Cloud(noise, seeds, self._simulator.initial(noise, seeds)[:, :, None], zero, zero)
        self._simulator.charge(weights(cloud, 0), self._most_failed)
        cloud = self._observed(cloud, 0, weights(cloud, 0))
        for time in range(1, position + 1):
            if time <= self._taken:
                cloud = cloud._replace(earlier=cloud.earlier + cloud.latest, latest=zero)
            cloud = self._carried(cloud, time, weights(cloud, time))
        return cloud

    def _carried(self, cloud: _Cloud, position: int, log_weights: np.ndarray) -> _Cloud:
        states = self._simulator.cross(cloud.path[:, :, -1], position)[0][:, :, None]
        self._simulator.charge(log_weights, self._most_failed)
        path = np.concatenate([cloud.path, states], axis=2) if self._smoothing else states
        return self._observed(cloud._replace(path=path), position, log_weights)

    def _observed(self, cloud: _Cloud, position: int, log_weights: np.ndarray) -> _Cloud:
        terms = self._simulator.log_likelihoods(cloud.path[:, :, -1], position)
        self._simulator.charge(log_weights, self._most_failed)
        return cloud._replace(latest=cloud.latest + terms)

    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the posterior itself, given the observations that are in, and each run's evidence."""
        cloud = self._cloud
        density = np.maximum(cloud.earlier, np.finfo(float).min) - (cloud.noise**2).sum(axis=2) / 2
        volume = -cloud.noise.shape[2] / 2 * np.log(self._power)
        log_weights, total = normalised(self._log_weights + (1 - self._power) * density + volume)
        return log_weights, self._evidence + total

    def _record(self, summary: Summary, position: int) -> None:
        (log_weights, summary.evidence[:, position]), path = self._weights(), self._cloud.path
        if self._smoothing and position < len(summary.by_weights) - 1:
            return
        log_weights = np.where(np.isfinite(path[:, :, -1]).all(axis=2), log_weights, -np.inf)
        picks = summary.picks(self._rng, log_weights)
        for back in range(path.shape[2]):
            summary.add(position - back, path[:, :, -1 - back], log_weights, self._lines, picks)

    def _take(self, position: int) -> bool:
        """Bring in the latest observations. False if the particles could not follow."""
        heat = 0.0
        for _ in range(round(_MOST_STAGES * np.sqrt(max(self._simulator.sources.size, 1)))):
            rise = self._rise(1 - heat)
            self._log_weights, total = normalised(self._log_weights + self._power * rise * self._cloud.latest)
            self._evidence = self._evidence + total
            if not np.isfinite(total).all():
                return False
            if rise == 1 - heat:
                cloud, self._taken = self._cloud, position + 1
                self._cloud = cloud._replace(
                    earlier=cloud.earlier + cloud.latest, latest=np.zeros_like(cloud.latest)
                )
                self._known.append(float(np.median(self._weights()[1])))
                return True
            if self._moved(position, heat := heat + rise) > _STUCK:
                return False
        return False

    def _rise(self, most: float) -> float:
        """The largest step in the likelihood's power that keeps enough of the particles."""

        def keeps(rise: float) -> bool:
            return (
                effective_share(self._log_weights + self._power * rise * self._cloud.latest) >= _LEAST_SHARE
            )

        if keeps(most):
            return most
        low, high = -200.0, 0.0
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if keeps(most * np.exp(middle)) else (low, middle)
        return most * np.exp(low)

    def _moved(self, position: int, heat: float) -> float:
        """Resample and move. Returns how much the particles keep of where they began."""
        shape = self._log_weights.shape
        picks = resampled(self._rng, self._log_weights, shape[1])
        self._cloud, lines = _Cloud(*(part[picks] for part in self._cloud)), self._lines[picks]
        self._log_weights, memory, is_local = np.full(shape, -np.log(shape[1])), np.ones(shape), False
        for _ in range(_MOST_SWEEPS):
            step = self._step if is_local else 1.0
            is_accepted = self._sweep(position, heat, step)
            memory *= np.where(is_accepted, np.sqrt(1 - step**2), 1.0)
            if is_local:
                self._step = min(self._step * np.exp(2 * (is_accepted.mean() - 0.3)), 0.95)
            is_local = not is_local and is_accepted.mean() < 0.3
            if memory.mean() < _FORGOTTEN:
                break
        labels = np.where(memory < 0.5, lines.max() + 1 + np.arange(shape[1]), lines)
        self._lines = np.stack([np.unique(own, return_inverse=True)[1] for own in labels])
        return float(memory.mean())

    def _sweep(self, position: int, heat: float, step: float) -> np.ndarray:
        now, rng = self._cloud, self._rng
        (runs, count, size), noise = now.noise.shape, now.noise.copy()
        before, after = np.zeros((2, runs, count))
        halves = slice(runs // 2), slice(runs // 2, None)
        for own, other in (halves, halves[::-1]) if size else ():
            points = now.noise[own].reshape(-1, size)
            mixture = Mixture.fitted(now.noise[other].reshape(-1, size), points)
            noise[own] = (moved := mixture.proposed(rng, points, step)).reshape(-1, count, size)
            before[own], after[own] = (mixture.log_density(z).reshape(-1, count) for z in (points, moved))
        # Sites that no noise drives are drawn afresh from their prior, for some particles.
        is_redrawn = self._simulator.sources.has_others & (
            rng.uniform(size=(runs, count)) < (0.5 if size else 1)
        )
        seeds = np.where(is_redrawn, self._simulator.seeds((runs, count)), now.seeds)
        new = self._replayed(noise, seeds, position, after)
        gain = self._power * (new.log_density(heat) - now.log_density(heat)) + before - after
        is_accepted = np.log(rng.uniform(size=gain.shape)) < gain
        for kept, proposed in zip(now, new, strict=True):
            kept[is_accepted] = proposed[is_accepted]
        return is_accepted
