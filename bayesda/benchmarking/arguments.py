"""The arguments of `bayesda benchmark` and `bayesda tune`. Heavy imports wait, as in `cli.py`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ..experiments import catalogue
from ..experiments.arguments import (
    Changes,
    Data,
    Out,
    Overwrite,
    given_settings,
    named_files,
    reporting_bad_input,
)
from ..experiments.printing import NOT_CERTIFIED, list_tasks
from ..runtime.errors import InputError


def benchmark(
    tasks: Annotated[
        list[str] | None, typer.Argument(metavar="[TASK...]", help="With none, it lists them.")
    ] = None,
    methods: Annotated[
        list[str] | None,
        typer.Option(
            "--method", metavar="CLASS", help="A filter to score: mine.py:Class, or 'ETKF(members=50)'."
        ),
    ] = None,
    estimates: Annotated[
        list[str] | None,
        typer.Option(
            "--estimate",
            metavar="[NAME=]FILE",
            help="A netCDF file to score. For several runs, repeat a name or quote a pattern: 'seed*.nc'.",
        ),
    ] = None,
    evaluations: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]N", help="How often an estimate's filter ran the model for each step."),
    ] = None,
    tuning: Annotated[
        bool, typer.Option("--tuning", help="Score on the task's tuning record instead.")
    ] = False,
    export: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the observations and the model's equations here."),
    ] = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Score your filter on a benchmark task, beside the stored leaderboard. It samples nothing."""
    with reporting_bad_input():
        if export and (methods or estimates or tuning or out or evaluations):
            raise InputError(
                "--export writes both records and scores nothing. Give it with no option but --overwrite."
            )
        if not tasks and (methods or estimates or export or tuning or out or evaluations):
            raise InputError(f"Name a task, from: {', '.join(catalogue.tasks())}.")
        if not tasks:
            return list_tasks()
        if estimates and (stray := [name for name in tasks if name.endswith(".nc")]):
            raise InputError(
                f"{stray[0]!r} stands where a task belongs, as --estimate takes one word. For the runs of "
                "one filter, put a pattern in quotes: --estimate 'seed*.nc'."
            )
        is_bare = [os.path.exists(text) or "=" not in text for text in estimates or ()]
        named = [
            f"{Path(text).stem.replace('*', '') or 'mine'}={text}" if bare else text
            for text, bare in zip(estimates or (), is_bare, strict=True)
        ]

        from ..experiments import running
        from . import commands

        running.use_compilation_cache()
        if export:
            return commands.export_tasks(tasks, export, overwrite=overwrite)
        commands.Scoring(
            methods or (), named_files(named, "An estimate"), evaluations or (), tuning, out, overwrite
        ).run(tasks)


def tune(
    name: Annotated[
        str, typer.Argument(metavar="TASK|NAME|FILE.toml", help="A benchmark task, or else an experiment.")
    ],
    method: Annotated[
        str,
        typer.Option(
            metavar="CLASS", help="'LETKF(members=12)', mine.py:Class, or one of the experiment's methods."
        ),
    ],
    vary: Annotated[
        list[str], typer.Option(metavar="KEY=LOW:HIGH|A,B,C", help="A setting, and its range or values.")
    ],
    score: Annotated[str | None, typer.Option(help="kl, kl_marginal, rmse or log_score.")] = None,
    trials: Annotated[int | None, typer.Option(help="The most settings to try.")] = None,
    repeats: Annotated[int, typer.Option(help="How many seeds a random method has in each trial.")] = 4,
    reference: Annotated[
        Path | None, typer.Option(help="A saved reference for the experiment's data.")
    ] = None,
    data: Data = None,
    changes: Changes = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write every trial to this file.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Search a method's settings for the best score. A task is tuned on its tuning record."""
    with reporting_bad_input():
        if out and out.exists() and (out.is_dir() or not overwrite):
            raise InputError(f"{out} exists. Give --out the name of a new file, or pass --overwrite.")

        from ..experiments import running
        from ..runtime.files import write_csv
        from . import commands

        running.use_compilation_cache()
        options = {"score": score, "trials": trials, "repeats": repeats, "reference": reference}
        found = commands.tune_method(name, method, vary, given_settings(changes, data), options)
        if out:
            write_csv(out, found.trials, overwrite=overwrite)
    if found.reference and found.reference.certificate.failures:
        raise typer.Exit(NOT_CERTIFIED)
