"""The loop that samples until the certificate is met."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..runtime import execution
from ..runtime.execution import OutOfTime, parallel_map, progress
from .backend import Backend
from .certificate import MAX_RHAT, MIN_ESS, Check, Mixing, time_check
from .remedies import DRAWS, MEMORY, MINUTES
from .request import MAX_DRAW_BYTES
from .samplers.base import Draws, Sampler
from .settings import LEAST_DRAWS, GoldStandard, default_deadline

# With fewer effective draws than this share, a sampler gives way to its fallback.
_SLOWEST = 0.04
# Chains that need this many times their draws are given up, if something else can do their job.
_HOPELESS = 4


class Outcome(NamedTuple):
    """The last draws and their checks. `ended_by` are the budgets that allowed no further try."""

    sampler: Sampler
    draws: Draws
    checks: list[Check]
    ended_by: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def sample_until_certified(
    sampler: Sampler,
    settings: GoldStandard,
    backend: Backend,
    monitored: Callable[[Sampler, Draws], tuple[np.ndarray, list[str]]],
    is_patient: bool = True,
) -> Outcome:
    """Raises OutOfTime if a limit of time ends it before there are draws enough to judge."""
    deadline = default_deadline(settings)
    first, budget = settings.first_and_most("draws", sampler.first_draws)
    sampler = replace(sampler, warmup=settings.warmup or sampler.warmup)
    chains, wanted, outcome = _Chains(backend.hosting(sampler), 0, [None] * settings.chains), first, None

    def judged(count: int) -> tuple[Outcome, Mixing, bool]:
        draws = sampler.finish(_stack(chains.chunks, count))
        mixing, own = Mixing.of(*monitored(sampler, draws)), sampler.checks(draws)
        return Outcome(sampler, draws, [*mixing.checks(), *own]), mixing, all(check.passed for check in own)

    while True:
        try:
            seconds_per_draw = chains.extend(wanted)
        except OutOfTime as cut:
            if (count := min(chains.drawn, wanted)) >= LEAST_DRAWS:
                outcome = judged(count)[0]
            if outcome is None:
                raise
            if outcome.passed and count >= first:
                return outcome
            checks = [*outcome.checks, time_check(cut.stage, settings.max_minutes)]
            return outcome._replace(checks=checks, ended_by=(MINUTES,))
        outcome, mixing, is_sound = judged(wanted)
        if outcome.passed:
            return outcome
        # Both shortfalls shrink in proportion to the number of draws.
        shortfall = max(MIN_ESS / max(mixing.ess, 1), (mixing.rhat - 1) / (MAX_RHAT - 1))
        is_retried = chains.attempt and not is_sound
        if not is_patient and not sampler.fallback and (shortfall > _HOPELESS or is_retried):
            return outcome
        affordable = (deadline - execution.now()) / seconds_per_draw
        if not is_sound or (sampler.fallback and mixing.ess < _SLOWEST * wanted * settings.chains):
            if not (retuned := sampler.fallback if is_sound else sampler.retuned()):
                return outcome
            if affordable < wanted:
                return outcome._replace(ended_by=(MINUTES,))
            states = [None if retuned is sampler.fallback else state for state in chains.states]
            sampler = replace(retuned, warmup=settings.warmup or retuned.warmup)
            chains = _Chains(backend.hosting(sampler), chains.attempt + 1, states)
            first, budget = settings.first_and_most("draws", sampler.first_draws)
            wanted = first
            continue
        room = wanted * MAX_DRAW_BYTES / sum(leaf.nbytes for leaf in jax.tree.leaves(outcome.draws))
        limits = {DRAWS: budget, MINUTES: wanted + affordable, MEMORY: room}
        if spent := tuple(name for name, most in limits.items() if np.floor(most) <= wanted * 1.02):
            return outcome._replace(ended_by=spent)
        goal = int(min(wanted * min(1.3 * shortfall, 3), *limits.values()))
        wanted, outcome = min(-(-goal // sampler.chunk) * sampler.chunk, budget), None


class _Chains:
    """One attempt's chains: their chunks so far, and their states."""

    def __init__(self, backend: Backend, attempt: int, states: list):
        self.backend, self.attempt, self.states = backend, attempt, states
        self.chunks = [list[Draws]() for _ in states]

    @property
    def drawn(self) -> int:
        """How many draws every chain has."""
        return min(map(len, self.chunks)) * self.backend.sampler.chunk

    def extend(self, wanted: int) -> float:
        """Bring every chain up to the wanted number of draws. Returns the seconds that a draw of all took."""
        backend, sampler, count = self.backend, self.backend.sampler, len(self.states)
        began, have = execution.now(), self.drawn
        work = max(-(-wanted // sampler.chunk) * sampler.chunk - have, 1) + (0 if have else sampler.warmup)
        with progress(
            f"{sampler.name}: {count * sampler.width} chains of {wanted} draws", work * count
        ) as bar:

            def extend(chain: int) -> None:
                name = f"{backend.prefix}{sampler.prefix}attempt{self.attempt}-chain{chain}"
                state, chunks = self.states[chain], self.chunks[chain]
                if state is None or not have:
                    with progress(f"The warm-up of {sampler.name}"):
                        state = backend.warm_up(f"{name}-warmup", chain, state, bar)
                while len(chunks) * sampler.chunk < wanted:
                    draws, state = backend.advance(f"{name}-{len(chunks)}", state)
                    chunks.append(draws)
                    bar(sampler.chunk)
                self.states[chain] = state

            # Under a limit the chains go abreast, so that all have draws when it is reached.
            parallel_map(extend, range(count), count if backend.client or execution.is_limited() else None)
        return max(execution.now() - began, 1e-9) / work


def _stack(chunks: list[list[Draws]], count: int) -> Any:
    def join(*parts: np.ndarray) -> np.ndarray:
        whole = np.concatenate(parts)
        return whole.reshape(len(chunks), len(whole) // len(chunks), *whole.shape[1:])[:, :count]

    shortest = min(map(len, chunks))
    return jax.tree.map(join, *(chunk for chain in chunks for chunk in chain[:shortest]))
