"""`benchmark`: a task's model, its fixed data and their stored reference."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pydantic
import xarray as xr

from ..comparing.reference import Reference
from ..experiments import catalogue, settings
from ..experiments.building import build_model
from ..io import results
from ..model.contract import Model
from ..runtime.errors import InputError
from ..scoring.outside.estimates import as_estimate


class Task(pydantic.BaseModel, extra="forbid"):
    """The section `task` of a task's file, with the experiment that the rest of the file describes.

    Attributes:
        tests: What the task asks of a filter.
        equations: The model in words and numbers, enough to write it again.
        score: The distance that the leaderboard's methods are tuned for.
        times: How many evenly spaced times the scored record's reference covers. By default it covers all.
        tuning_times: The same for the tuning record.
        tuning: The changes to the experiment that give the tuning record.
        methods: Changes to the leaderboard's entries, by name. `left_out` gives a reason to skip one.
        trials, repeats: For a costly model, the trials for each range that is tuned, and the seeds of each.
        ranges: The range over which a setting is tuned on this task, for every method that has it.
    """

    name: str
    folder: Path
    experiment: settings.Experiment
    tests: str
    equations: str
    score: Literal["kl", "kl_marginal"]
    times: int | None = None
    tuning_times: int | None = None
    tuning: dict[str, Any]
    methods: dict[str, dict[str, Any]] = {}
    ranges: dict[str, tuple[float, float]] = {}
    trials: int | None = None
    repeats: int = 4

    @staticmethod
    def named(name: str) -> "Task":
        path = catalogue.locate_task(name)
        whole = settings.read_toml(path)
        own = whole.pop("task")
        return Task(name=name, folder=path.parent, experiment=settings.parsed(whole, path.parent), **own)

    def stored(self, part: Literal["scored", "tuning", "leaderboard"]) -> Path:
        return self.folder / f"{self.name}.{part}.nc"

    def loaded(self, tuning: bool = False) -> "Benchmark":
        reference = Reference(results.load(self.stored("tuning" if tuning else "scored")))
        return Benchmark(build_model(self.experiment.model), reference.data.copy(deep=True), reference)

    def require_own_record(self, methods: Mapping[str, Any], *, tuning: bool = False) -> None:
        """Refuse an estimate of the task's other record, which may well have the right times and shape."""
        kind, remedy = ("scored", "Leave out") if tuning else ("tuning", "Filter the scored record, or add")
        for name, given in methods.items():
            first = given[0] if isinstance(given, list | tuple) and given else given
            if isinstance(first, xr.Dataset | str | os.PathLike) and self._follows(first, not tuning):
                raise InputError(
                    f"The estimate {name!r} follows the {kind} record of {self.name}. {remedy} --tuning."
                )

    def _follows(self, source: Any, tuning: bool) -> bool:
        """Whether an estimate is far nearer this record's truth than the other's."""
        truths = [self.loaded(own).data["truth"] for own in (tuning, not tuning)]
        try:
            mean = as_estimate(source, is_dated=False)["mean"]
            mean = mean.reindex(time=min(truths, key=len)["time"], method="nearest", tolerance=1e-4)
            errors = [abs(mean - truth).to_series().median() for truth in truths]
        except (ValueError, TypeError):
            # Scoring says what is wrong with one that cannot be read or matched.
            return False
        return bool(errors[0] < errors[1] / 2)


class Benchmark(NamedTuple):
    """A task's model, its observations with any truth, and the posterior that was stored for them."""

    model: Model
    data: xr.Dataset
    reference: Reference


def benchmark(task: str, *, tuning: bool = False) -> Benchmark:
    """Load a benchmark task. Its certified reference ships with bayesda, so nothing is sampled.

    Args:
        task: The task's name. The command `bayesda benchmark` lists the names.
        tuning: Whether to load the task's tuning record in place of the scored one. It is another record of
            the same model, with a smaller reference. Choose a method's settings on the tuning record, and
            report its score on the scored record.

    Returns:
        The model, the data and the `Reference`, ready for `compare`, `score` or `tune`.
    """
    if not isinstance(tuning, bool):
        raise InputError(f"tuning must be True or False, got {tuning!r}.")
    return Task.named(task).loaded(tuning)
