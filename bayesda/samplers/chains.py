"""What every sampler gives, and the loop that samples until the certificate is met."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.execution import parallel_map, progress
from ..core.mode import Mode
from .certificate import MAX_RHAT, MIN_ESS, Check, Mixing
from .control_variates import Controls
from .settings import GoldStandard

_DRAW_BYTES = 2**30


class Draws(NamedTuple):
    """Arrays that lead with (chain, draw), or with (draw,) for one chain. `extras` are the sampler's own."""

    path: np.ndarray
    parameters: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]


class Sampler:
    """A Markov kernel with its chains' states.

    Attributes:
        name, remark: How the certificate describes it.
        chunk: How many draws `advance` returns.
        first_draws, warmup: How many draws and tuning steps of each chain are likely to be enough.
        times: The positions in the window at which the path is kept.
        mode: The posterior mode, if the sampler needed it.
        standing_checks: Findings from before the sampling, which more draws cannot change.
        fallback: The sampler to turn to if this one's own checks fail.
    """

    name: str
    chunk: int
    first_draws: int
    warmup: int
    times: np.ndarray
    remark = ""
    standing_checks: tuple[Check, ...] = ()
    mode: Mode | None = None
    fallback: "Sampler | None" = None

    def warm_up(self, chain: int, count: int, advance: Callable[[float], None]) -> None:
        raise NotImplementedError

    def advance(self, chain: int) -> Draws:
        raise NotImplementedError

    def finish(self, draws: Draws) -> Draws:
        return draws

    def checks(self, draws: Draws) -> list[Check]:
        """The conditions of this sampler's own, beside R-hat and ESS."""
        return []

    def retuned(self) -> "Sampler | None":
        """What to start afresh with after one of those fails, or None if nothing is left to try."""
        return self.fallback

    def controls(self, draws: Draws, position: int) -> Controls:
        """What the moments at one of the kept times are estimated from."""
        return Controls(draws.path[:, :, position])


def sample_until_certified(
    sampler: Sampler,
    settings: GoldStandard,
    monitored: Callable[[Sampler, Draws], tuple[np.ndarray, list[str]]],
) -> tuple[Sampler, Draws, list[Check]]:
    deadline = time.monotonic() + 60 * float(settings.max_minutes)
    wanted, budget = settings.first_and_most("draws", sampler.first_draws)
    chunks: list[list[Draws]] = [[] for _ in range(settings.chains)]
    while True:
        seconds_per_draw = _extend(sampler, chunks, wanted, settings.warmup or sampler.warmup)
        draws = sampler.finish(_stack(chunks, wanted))
        mixing, own = Mixing.of(*monitored(sampler, draws)), sampler.checks(draws)
        outcome = sampler, draws, [*mixing.checks(), *own]
        affordable = (deadline - time.monotonic()) / seconds_per_draw
        if all(check.passed for check in outcome[2]):
            return outcome
        if not all(check.passed for check in own):
            if affordable < wanted or (retuned := sampler.retuned()) is None:
                return outcome
            sampler, chunks = retuned, [[] for _ in chunks]
            wanted, budget = settings.first_and_most("draws", sampler.first_draws)
            continue
        # Both shortfalls shrink in proportion to the number of draws.
        shortfall = max(MIN_ESS / max(mixing.ess, 1), (mixing.rhat - 1) / (MAX_RHAT - 1))
        room = wanted * _DRAW_BYTES / sum(leaf.nbytes for leaf in jax.tree.leaves(draws))
        goal = int(min(wanted * min(1.3 * shortfall, 3), budget, wanted + affordable, room))
        if goal <= wanted * 1.02:
            return outcome
        wanted = min(-(-goal // sampler.chunk) * sampler.chunk, budget)
        del draws, outcome


def _extend(sampler: Sampler, chunks: list[list[Draws]], wanted: int, warmup: int) -> float:
    """Bring every chain up to the wanted number of draws. Returns the seconds that a draw of all took."""
    began, have = time.monotonic(), len(chunks[0]) * sampler.chunk
    work = max(wanted - have, 1) + (0 if have else warmup)
    with progress(f"{sampler.name}: {len(chunks)} chains of {wanted} draws", work * len(chunks)) as bar:

        def extend(chain: int) -> None:
            if not have:
                sampler.warm_up(chain, warmup, bar)
            while len(chunks[chain]) * sampler.chunk < wanted:
                chunks[chain].append(sampler.advance(chain))
                bar(sampler.chunk)

        parallel_map(extend, range(len(chunks)))
    return (time.monotonic() - began) / work


def _stack(chunks: list[list[Draws]], count: int) -> Any:
    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).reshape(len(chunks), -1, *parts[0].shape[1:])[:, :count]

    return jax.tree.map(join, *(chunk for chain in chunks for chunk in chain))
