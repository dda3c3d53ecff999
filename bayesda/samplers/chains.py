"""The loop that samples until the certificate is met."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.execution import parallel_map, progress
from .certificate import MAX_RHAT, MIN_ESS, Check, Mixing
from .sampler import Draws, Sampler, State
from .settings import GoldStandard
from .venue import Venue

MAX_DRAW_BYTES = 2e9
# With fewer effective draws than this share, a sampler gives way to its fallback.
_SLOWEST = 0.04


def sample_until_certified(
    sampler: Sampler,
    settings: GoldStandard,
    venue: Venue,
    monitored: Callable[[Sampler, Draws], tuple[np.ndarray, list[str]]],
) -> tuple[Sampler, Draws, list[Check]]:
    deadline = time.monotonic() + 60 * float(settings.max_minutes)
    wanted, budget = settings.first_and_most("draws", sampler.first_draws)
    sampler.warmup = settings.warmup or sampler.warmup
    chains = _Chains(sampler, venue, 0, [None] * settings.chains)
    while True:
        seconds_per_draw = chains.extend(wanted)
        draws = sampler.finish(_stack(chains.chunks, wanted))
        mixing, own = Mixing.of(*monitored(sampler, draws)), sampler.checks(draws)
        outcome = sampler, draws, [*mixing.checks(), *own]
        affordable = (deadline - time.monotonic()) / seconds_per_draw
        if all(check.passed for check in outcome[2]):
            return outcome
        is_sound = all(check.passed for check in own)
        if not is_sound or (sampler.fallback and mixing.ess < _SLOWEST * wanted * settings.chains):
            if affordable < wanted or not (retuned := sampler.fallback if is_sound else sampler.retuned()):
                return outcome
            states = [state if retuned is sampler else None for state in chains.states]
            sampler, retuned.warmup = retuned, settings.warmup or retuned.warmup
            chains = _Chains(sampler, venue, chains.attempt + 1, states)
            wanted, budget = settings.first_and_most("draws", sampler.first_draws)
            continue
        # Both shortfalls shrink in proportion to the number of draws.
        shortfall = max(MIN_ESS / max(mixing.ess, 1), (mixing.rhat - 1) / (MAX_RHAT - 1))
        room = wanted * MAX_DRAW_BYTES / sum(leaf.nbytes for leaf in jax.tree.leaves(draws))
        goal = int(min(wanted * min(1.3 * shortfall, 3), budget, wanted + affordable, room))
        if goal <= wanted * 1.02:
            return outcome
        wanted = min(-(-goal // sampler.chunk) * sampler.chunk, budget)
        del draws, outcome


class _Chains:
    """One attempt's chains: their chunks so far, and their states."""

    def __init__(self, sampler: Sampler, venue: Venue, attempt: int, states: list[State | None]):
        self.states, self.chunks = states, [list[Draws]() for _ in states]
        self._sampler, self._hosted, self._venue, self.attempt = sampler, venue.host(sampler), venue, attempt

    def extend(self, wanted: int) -> float:
        """Bring every chain up to the wanted number of draws. Returns the seconds that a draw of all took."""
        sampler, count = self._sampler, len(self.states)
        began, have = time.monotonic(), len(self.chunks[0]) * sampler.chunk
        work = max(wanted - have, 1) + (0 if have else sampler.warmup)
        with progress(f"{sampler.name}: {count} chains of {wanted} draws", work * count) as bar:

            def extend(chain: int) -> None:
                name, state, chunks = (
                    f"attempt{self.attempt}-chain{chain}",
                    self.states[chain],
                    self.chunks[chain],
                )
                if state is None or not have:
                    state = self._venue.warm_up(f"{name}-warmup", self._hosted, chain, state, bar)
                while len(chunks) * sampler.chunk < wanted:
                    draws, state = self._venue.advance(f"{name}-{len(chunks)}", self._hosted, state)
                    chunks.append(draws)
                    bar(sampler.chunk)
                self.states[chain] = state

            parallel_map(extend, range(count), count if self._venue.client else None)
        return (time.monotonic() - began) / work


def _stack(chunks: list[list[Draws]], count: int) -> Any:
    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).reshape(len(chunks), -1, *parts[0].shape[1:])[:, :count]

    return jax.tree.map(join, *(chunk for chain in chunks for chunk in chain))
