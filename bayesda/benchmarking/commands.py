"""What `bayesda benchmark` and `bayesda tune` do. `arguments.py` has their arguments."""

import dataclasses
import glob
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..comparing.compare import compare
from ..comparing.computing import reference as computed_reference
from ..comparing.tuning import Tuning, planned, tune
from ..experiments import catalogue, folders, running, settings
from ..experiments.building import build_gold_standard, build_method
from ..experiments.printing import conclude, point_to, terminal, text_table
from ..experiments.setting_up import set_up
from ..experiments.spelling import method_settings, spelt
from ..filters.base import Filter
from ..io.results import FILE_NAME
from ..runtime.errors import InputError
from ..runtime.files import write_csv
from . import page
from .export import export
from .leaderboard import leaderboard
from .tasks import Task

_PLACEHOLDER = "{task}"


def export_tasks(names: Sequence[str], folder: Path, *, overwrite: bool) -> None:
    for task in [Task.named(name) for name in names]:
        export(task, own := folder / task.name if len(names) > 1 else folder, overwrite=overwrite)
        terminal().print(f"Exported {task.name}. Start with {own / 'README.md'}.", soft_wrap=True)


@dataclasses.dataclass(frozen=True)
class Scoring:
    """The options of `bayesda benchmark`. `files` are by the name of their method."""

    methods: Sequence[str]
    files: dict[str, list[Path]]
    evaluations: Sequence[str]
    is_tuning: bool
    out: Path | None
    overwrite: bool

    def run(self, names: Sequence[str]) -> None:
        tasks, filters = [Task.named(name) for name in dict.fromkeys(names)], self._filters()
        if self.evaluations and self.is_tuning:
            raise InputError(
                "With --tuning there is no leaderboard, so --evaluations has no use. Leave it out."
            )
        if self.is_tuning and not (filters or self.files):
            raise InputError(
                "The tuning record has no leaderboard. Give a --method or an --estimate to score on it."
            )
        for path in (path for paths in self.files.values() for path in paths):
            if len(tasks) > 1 and _PLACEHOLDER not in str(path):
                raise InputError(
                    f"One file cannot serve several tasks. Write {_PLACEHOLDER} in its name, for each task's."
                )
        for task in tasks:
            files = {
                name: [run for path in paths for run in _runs(str(path).replace(_PLACEHOLDER, task.name))]
                for name, paths in self.files.items()
            }
            out = self.out and (self.out / task.name if len(tasks) > 1 else self.out)
            (self._on_tuning_record if self.is_tuning else self._on_leaderboard)(task, filters | files, out)

    def _filters(self) -> dict[str, Filter]:
        """Each is named by its class, or by all its text if that class is given twice."""
        given = {text: _anchored(method_settings(text)) for text in self.methods}
        classes = [own["class"].rpartition(":")[2] for own in given.values()]
        filters = {
            name if classes.count(name) == 1 else text: build_method(own)
            for name, (text, own) in zip(classes, given.items(), strict=True)
        }
        for name in filters.keys() & self.files.keys():
            raise InputError(f"A method and an estimate are both called {name!r}. Rename the estimate.")
        return filters

    def _costs(self) -> dict[str, float]:
        costs: dict[str, float] = {}
        for text in self.evaluations:
            name, _, number = text.rpartition("=")
            names = [name] if name else list(self.files)
            if len(names) != 1 or names[0] in costs or names[0] not in self.files:
                raise InputError(
                    "--evaluations gives the cost of one --estimate, once. With several, write NAME=N for "
                    f"each; got {text!r}."
                )
            costs[names[0]] = settings.parse_change(f"cost={number}")[1]
        return costs

    def _on_tuning_record(self, task: Task, methods: dict[str, Any], out: Path | None) -> None:
        task.require_own_record(methods, tuning=True)
        model, data, reference = task.loaded(tuning=True)
        with folders.claimed(out, f"{task.name}-tuning", None, self.overwrite) as (folder, _):
            running.write(
                comparison := compare(model, data, methods, reference=reference), folder, self.overwrite
            )
        conclude(comparison, folder / running.REPORT)

    def _on_leaderboard(self, task: Task, methods: dict[str, Any], out: Path | None) -> None:
        with folders.claimed(out, f"{task.name}-benchmark", None, self.overwrite) as (folder, _):
            board = leaderboard(task.name, methods or None, evaluations=self._costs())

            def derive(target: Path) -> None:
                write_csv(target / "scores.csv", board.table, overwrite=True)
                board.report(target / running.REPORT, overwrite=True)

            running.fill(
                folder, running.FILES, board.comparison.save if board.comparison else lambda _: None, derive
            )
        header, rows = page.cells(board)
        table = text_table(header[:-1], [row[:-1] for row in rows])
        for row, is_yours in zip(table.rows, board.table["yours"], strict=True):
            row.style = "bold" if is_yours else None
        terminal().print(f"{task.name}: {page.headline(board)}", style="bold", soft_wrap=True)
        terminal().print(table, *page.placings(board), *page.notes(board), sep="\n")
        if board.comparison:
            command = f"bayesda report {shlex.quote(str(folder / FILE_NAME))}"
            terminal().print(f"For a full report of your methods, with figures: {command}", soft_wrap=True)
        point_to(folder / running.REPORT)


def _runs(text: str) -> list[Path]:
    """The file, or else those that match it as a pattern. With neither, reading it says what is wrong."""
    matches = [] if Path(text).exists() else sorted(glob.glob(text))
    return [Path(own) for own in matches or [text]]


def _anchored(method: dict[str, Any]) -> dict[str, Any]:
    return settings.anchored(method, Path.cwd())


def tune_method(
    name: str, method: str, vary: Sequence[str], changes: dict[str, Any], options: dict[str, Any]
) -> Tuning:
    """On a task's tuning record, or on an experiment's data. Prints the result."""
    searched = dict(map(_searched, vary))
    if len(searched) < len(vary):
        raise InputError("--vary names a setting twice. Give its range or all its values at once.")
    if name in catalogue.tasks():
        if changes or options["reference"]:
            raise InputError(
                f"{name} is a benchmark task, whose model, data and reference are fixed. To change them, "
                "tune on an experiment file."
            )
        model, data, reference = (task := Task.named(name)).loaded(tuning=True)
        given = method_settings(method)
        start, options = build_method(_anchored(given)), options | {"reference": reference}
        terminal().print(f"Tuning on the tuning record of the task {task.name}.")
    else:
        experiment = settings.load(catalogue.locate(name), changes)
        given = experiment.methods.get(method) or method_settings(method)
        if experiment.smoothing:
            raise InputError(
                "tune scores filters, and this experiment scores smoothers. Set smoothing=false."
            )
        experiment = experiment.changed({} if method in experiment.methods else {"methods.tuned": given})
        model, data, methods, times, _ = set_up(experiment)
        start, gold_standard = (
            methods.get(method) or methods["tuned"],
            build_gold_standard(experiment, model, data),
        )
        scope: dict[str, Any] = {"variables": experiment.variables, "times": times}
        if (
            not options["reference"]
            and gold_standard.reference != "none"
            and options["score"] in (None, "kl", "kl_marginal")
        ):
            # Whatever can be refused should not wait for the reference.
            planned(model, data, start, searched, options["trials"], options["repeats"])
            options |= {
                "reference": computed_reference(
                    model, data, experiment.seed, gold_standard=gold_standard, **scope
                )
            }
            scope = {}
        options |= scope | {"seed": experiment.seed}
    found = tune(model, data, start, searched, **options)
    terminal().print(repr(found), soft_wrap=True)
    terminal().print(spelt(given | found.settings), style="bold", soft_wrap=True)
    return found


def _searched(text: str) -> tuple[str, Any]:
    """KEY=LOW:HIGH is a range, and KEY=A,B,C a list of choices."""
    is_range = text.partition("=")[2].count(":") == 1 and "," not in text
    key, values = settings.parse_change(text.replace(":", ",") if is_range else text, "--vary")
    return key, tuple(values) if is_range else values
