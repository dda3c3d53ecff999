"""Where chains run, and where their finished chunks are kept."""

import contextlib
import importlib.metadata
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax

from ..model.contract import Model
from ..model.data import Record
from ..model.priors import drawable
from ..problem.description import described, program_digest
from ..runtime.checkpoints import Checkpoints, digest
from ..runtime.errors import InputError
from ..runtime.execution import OutOfTime, check_in, is_limited, seconds_left, time_limit
from .samplers.base import Advance, Draws, Sampler
from .settings import GoldStandard

# A larger budget carries on from the same chunks.
_BUDGETS = ("draws", "max_draws", "max_minutes", "particles", "max_particles", "runs")


@dataclass(frozen=True)
class Backend:
    """Chunks depend only on the seed, so neither a worker nor a restart changes the draws.

    `sampler` is the one that it is `hosting`, and `remote` is the copy of that on the Dask client's workers.
    """

    checkpoints: Checkpoints | None = None
    client: Any = None
    sampler: Any = None
    remote: Any = None

    @staticmethod
    def of(
        model: Model, record: Record, settings: GoldStandard, seed: int, path: str | Path | None, client: Any
    ) -> "Backend":
        if client is not None and not hasattr(client, "submit"):
            raise InputError(f"client must be a dask.distributed.Client, got {client!r}.")
        if path is None:
            return Backend(None, client)
        identity = {
            "model": described(model),
            "gold_standard": {key: own for key, own in described(settings).items() if key not in _BUDGETS},
            "seed": seed,
            "the digest of the data": digest(record.times.tobytes(), record.y.tobytes()),
            "the digest of the model's programs": program_digest(drawable(model), record.y.shape[1]),
            "version": {name: importlib.metadata.version(name) for name in ("bayesda", "numpyro")},
        }
        return Backend(Checkpoints(path, identity), client)

    def hosting(self, sampler: Sampler) -> "Backend":
        """The backend that runs this sampler's chains."""
        if self.client is None:
            return replace(self, sampler=sampler)
        light = replace(sampler, fallback=None, peak=sampler.peak and sampler.peak._replace(response=None))
        # A task, unlike scattered data, can be redone when the worker that held it dies.
        return replace(self, sampler=sampler, remote=self.client.submit(lambda: light, pure=False))

    def warm_up(self, name: str, chain: int, previous: Any, advance: Advance) -> Any:
        """A chain's state after its warm-up, which is stored under this name."""
        if stored := self._load(name):
            return stored[1]
        if self.client is None:
            state = self.sampler.warm_up(chain, previous, advance)
        else:
            state = self._on_worker(type(self.sampler).warm_up, self.remote, chain, previous)
        self._save(name, None, state)
        return state

    def advance(self, name: str, state: Any) -> tuple[Draws, Any]:
        """The next chunk of a chain, which is stored under this name, and the state after it."""
        if stored := self._load(name):
            return stored
        if self.client is None:
            draws, state = self.sampler.advance(state)
        else:
            draws, state = self._on_worker(type(self.sampler).advance, self.remote, state)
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

    def _load(self, name: str) -> tuple[Draws, Any] | None:
        if not self.checkpoints or not (arrays := self.checkpoints.load(name)):
            return None
        state, *parts = (
            {key.partition(".")[2]: value for key, value in arrays.items() if key.startswith(f"{part}.")}
            for part in ("state", *Draws._fields[1:])
        )
        return Draws._make([arrays.get("path"), *parts]), self.sampler.restored(list(state.values()))

    def _save(self, name: str, draws: Draws | None, state: Any) -> None:
        if self.checkpoints:
            arrays = {f"state.{index}": leaf for index, leaf in enumerate(jax.tree.leaves(state))}
            if draws is not None:
                arrays["path"] = draws.path
                for part in Draws._fields[1:]:
                    arrays |= {f"{part}.{key}": value for key, value in getattr(draws, part).items()}
            self.checkpoints.save(name, arrays)


def _limited(seconds: float, function: Callable, *arguments: Any) -> Any:
    """None if the time ran out."""
    with time_limit(seconds), contextlib.suppress(OutOfTime):
        return function(*arguments)
