"""The command line. Heavy imports wait inside the commands, so that `--help` answers at once."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from .core.errors import InputError
from .experiments import catalogue

if TYPE_CHECKING:
    from .comparison import Comparison

BAD_INPUT, NOT_CERTIFIED = 2, 3

app = typer.Typer(
    help="Score filters against a certified Bayesian posterior.\n\n"
    "Exit status: 0 done, 2 bad input, 3 done but not certified.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
Name = Annotated[
    str, typer.Argument(metavar="NAME|FILE.toml", help="A built-in experiment, or your own file.")
]


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    # A pipe has no width, and a wrapped table there would lose digits.
    console.width = console.width if console.is_terminal else 200
    return console


@contextlib.contextmanager
def _reporting_bad_input() -> Iterator[None]:
    # Small LAPACK calls are much slower on several threads, and the cores are busy with chains anyway.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    progress, handler = logging.getLogger("bayesda.core.execution"), logging.StreamHandler()
    progress.setLevel(logging.INFO)
    progress.addHandler(handler)
    # The commands print the verdict themselves.
    logging.getLogger("bayesda").addHandler(logging.NullHandler())
    try:
        yield
    except InputError as error:
        _console(stderr=True).print(f"Error: {error}", style="red", soft_wrap=True)
        raise typer.Exit(BAD_INPUT) from None
    finally:
        progress.removeHandler(handler)


@app.command("list")
def list_experiments() -> None:
    """List the built-in experiments."""
    import tomllib

    table = Table(box=None, show_header=False, pad_edge=False)
    for name, path in catalogue.installed().items():
        table.add_row(name, tomllib.loads(path.read_text(encoding="utf-8")).get("title", ""))
    _console().print(table)


@app.command()
def show(name: Annotated[str, typer.Argument(help="A built-in experiment.")]) -> None:
    """Print an experiment as TOML, to copy and edit."""
    from .experiments.settings import read_toml

    with _reporting_bad_input():
        read_toml(path := catalogue.locate(name))
        typer.echo(path.read_text(encoding="utf-8-sig"), nl=False)


@app.command()
def run(
    name: Name,
    data: Annotated[
        Path | None, typer.Option(help="A file of observations, in place of the experiment's data.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, like model.omega=2."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The seed, in place of the experiment's.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results; a new one in results/ by default.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the results in that folder.")
    ] = False,
) -> None:
    """Run an experiment: print the scores, and write the report and the results."""
    with _reporting_bad_input():
        from .experiments import settings

        path = catalogue.locate(name)
        experiment = settings.load(path, changes or (), data, seed)

        from .experiments import running

        folder = running.choose_folder(path.stem, out, overwrite)
        running.use_compilation_cache()
        comparison = running.run(experiment)
        running.write(comparison, folder, overwrite)
    _conclude(comparison, folder / "report.html")


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that a run wrote.")],
) -> None:
    """Rebuild the report from stored results."""
    with _reporting_bad_input():
        from .comparison import load

        comparison = load(folder)
        path = comparison.report(folder if folder.is_dir() else folder.with_suffix(".html"), overwrite=True)
    _conclude(comparison, path)


def _conclude(comparison: "Comparison", report: Path) -> None:
    from .report import verdict

    (first, *header), rows = verdict.brief_table(comparison)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(first, overflow="fold")
    for column in header:
        table.add_column(column, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console, certificate = _console(), comparison.certificate
    console.print(verdict.headline(comparison), style="bold")
    console.print(table, *verdict.notes(comparison), sep="\n")
    console.print(str(certificate), style="red" if certificate.failures else "green", soft_wrap=True)
    console.print(f"Report: {report}", soft_wrap=True)
    if certificate.failures:
        raise typer.Exit(NOT_CERTIFIED)
