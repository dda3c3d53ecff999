"""Where chains run, and where their finished chunks are kept."""

import contextlib
import copy
import importlib.metadata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..model.contract import Model
from ..model.data import Record
from ..model.priors import drawable
from ..problem.description import described, program_digest
from ..runtime.checkpoints import Checkpoints, digest
from ..runtime.errors import InputError
from ..runtime.execution import OutOfTime, check_in, is_limited, seconds_left, time_limit
from .samplers.base import Draws, Sampler, State
from .settings import GoldStandard

# A larger budget carries on from the same chunks.
_BUDGETS = ("draws", "max_draws", "max_minutes", "particles", "max_particles", "runs")


class Venue:
    """Chunks depend only on the seed, so neither a worker nor a restart changes the draws."""

    def __init__(self, checkpoints: Checkpoints | None = None, client: Any = None):
        self._checkpoints, self.client = checkpoints, client

    @staticmethod
    def of(
        model: Model,
        record: Record,
        settings: GoldStandard,
        seed: int,
        checkpoint: str | Path | None,
        client: Any,
    ) -> "Venue":
        if client is not None and not hasattr(client, "submit"):
            raise InputError(f"client must be a dask.distributed.Client, got {client!r}.")
        if checkpoint is None:
            return Venue(None, client)
        identity = {
            "model": described(model),
            "gold_standard": {
                key: value for key, value in described(settings).items() if key not in _BUDGETS
            },
            "seed": seed,
            "the digest of the data": digest(record.times.tobytes(), record.y.tobytes()),
            "the digest of the model's programs": program_digest(drawable(model), record.y.shape[1]),
            "version": {name: importlib.metadata.version(name) for name in ("bayesda", "numpyro")},
        }
        return Venue(Checkpoints(checkpoint, identity), client)

    def host(self, sampler: Sampler) -> Any:
        """The sampler, as the place of work needs it."""
        if self.client is None:
            return sampler
        light = copy.copy(sampler)
        light.response = light.fallback = None
        # A task, unlike scattered data, can be redone when the worker that held it dies.
        return self.client.submit(_unchanged, light, pure=False)

    def warm_up(
        self, name: str, hosted: Any, chain: int, previous: State | None, advance: Callable[[float], None]
    ) -> State:
        if stored := self._load(name):
            return _unpacked(stored)[1]
        if self.client is None:
            state = hosted.warm_up(chain, previous, advance)
        else:
            state = self._on_worker(_warm_up, hosted, chain, previous)
        self._save(name, None, state)
        return state

    def advance(self, name: str, hosted: Any, state: State) -> tuple[Draws, State]:
        if stored := self._load(name):
            return _unpacked(stored)
        if self.client is None:
            draws, state = hosted.advance(state)
        else:
            draws, state = self._on_worker(_advance, hosted, state)
        self._save(name, draws, state)
        return draws, state

    def _on_worker(self, function: Callable, *arguments: Any) -> Any:
        """The worker is told the time that is left. A task can also wait in a queue, so the wait ends too."""
        while True:
            check_in()
            future = self.client.submit(_limited, seconds_left(), function, *arguments, pure=False)
            try:
                if (result := future.result(max(seconds_left(), 1e-3) if is_limited() else None)) is not None:
                    return result
            except TimeoutError:
                if not is_limited() or future.status == "error":
                    raise
                future.cancel()

    def _load(self, name: str) -> dict | None:
        return self._checkpoints.load(name) if self._checkpoints else None

    def _save(self, name: str, draws: Draws | None, state: State) -> None:
        if self._checkpoints:
            arrays = {f"state.{index}": leaf for index, leaf in enumerate(state)}
            if draws is not None:
                arrays |= {
                    f"{part}.{key}": value
                    for part in Draws._fields[1:]
                    for key, value in getattr(draws, part).items()
                }
                arrays["path"] = draws.path
            self._checkpoints.save(name, arrays)


def _unpacked(arrays: dict) -> tuple[Draws, State]:
    def part(name: str) -> dict:
        return {key.partition(".")[2]: value for key, value in arrays.items() if key.startswith(f"{name}.")}

    return Draws(arrays.get("path"), *map(part, Draws._fields[1:])), list(part("state").values())  # type: ignore[arg-type]


def _unchanged(sampler: Sampler) -> Sampler:
    return sampler


def _limited(seconds: float, function: Callable, *arguments: Any) -> Any:
    """None if the time ran out."""
    with time_limit(seconds), contextlib.suppress(OutOfTime):
        return function(*arguments)


def _warm_up(sampler: Sampler, chain: int, previous: State | None) -> State:
    return sampler.warm_up(chain, previous, lambda _: None)


def _advance(sampler: Sampler, state: State) -> tuple[Draws, State]:
    return sampler.advance(state)
