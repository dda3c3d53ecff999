"""The command line. Heavy imports wait inside the commands, so that `--help` answers at once."""

import atexit
import contextlib
import ctypes
import gc
import io
import logging
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from .experiments import catalogue
from .experiments.printing import (
    BAD_INPUT,
    INTERRUPTED,
    NOT_CERTIFIED,
    conclude,
    conclude_models,
    conclude_posterior,
    conclude_sweep,
    list_tasks,
    point_to,
    terminal,
    text_table,
)
from .runtime.errors import InputError

_M_MXFAST, _M_ARENA_MAX = 1, -8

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
Data = Annotated[Path | None, typer.Option(help="A file of observations, in place of the experiment's data.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, like model.omega=2.")
]
Out = Annotated[
    Path | None, typer.Option(help="The folder for the results; a new one in results/ by default.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results in that folder.")]
Seed = Annotated[int | None, typer.Option(help="The seed, in place of the experiment's.")]
Workers = Annotated[int | None, typer.Option(help="Start a local Dask cluster of this many workers.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join this Dask cluster.")]


@contextlib.contextmanager
def _reporting_bad_input() -> Iterator[None]:
    # Small LAPACK calls are much slower on several threads, and the cores are busy with chains anyway.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MPLBACKEND", "Agg")
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        # Otherwise each of the compiler's threads keeps the memory that it has freed.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, max(2, (os.cpu_count() or 1) // 2))
        # Otherwise the scraps of XLA's aligned blocks split the heap, which then grows at every step.
        ctypes.CDLL(None).mallopt(_M_MXFAST, 0)
    # Importing and tracing make many lasting objects, and collecting them at the end is wasted too.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # The commands print the verdict themselves.
    logging.getLogger("bayesda").addHandler(logging.NullHandler())
    try:
        yield
    except InputError as error:
        terminal(stderr=True).print(f"Error: {error}", style="red", soft_wrap=True)
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        terminal(stderr=True).print("Interrupted. Run the same command again to resume.")
        raise typer.Exit(INTERRUPTED) from None


@app.command("list")
def list_experiments() -> None:
    """List the built-in experiments."""
    import tomllib

    table = Table(box=None, show_header=False, pad_edge=False)
    for name, path in catalogue.installed().items():
        table.add_row(name, tomllib.loads(path.read_text(encoding="utf-8")).get("title", ""))
    terminal().print(table)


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
    data: Data = None,
    changes: Changes = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Run an experiment: print the scores, and write the report and the results."""
    with _reporting_bad_input():
        from .experiments import settings

        path = catalogue.locate(name)
        experiment = settings.load(path, _settings(changes, data) | ({} if seed is None else {"seed": seed}))

        from .experiments import folders, running

        running.use_compilation_cache()
        outcome = folders.run_into(
            out, path.stem, experiment, overwrite=overwrite, workers=workers, scheduler=scheduler
        )
    conclude(*outcome)


@app.command()
def posterior(
    name: Name,
    data: Data = None,
    changes: Changes = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    overwrite: Overwrite = False,
    pointwise: Annotated[str | None, typer.Option(help='The likelihood by "time" or by "component".')] = None,
    ahead: Annotated[int | None, typer.Option(metavar="N", help="Also forecast the next N times.")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="Also forecast these times or dates.")
    ] = None,
) -> None:
    """Sample an experiment's path and unknown parameters, and forecast from them. It needs no methods."""
    with _reporting_bad_input():
        from .experiments import folders, running, sampling, settings

        if ahead is not None and at is not None:
            raise InputError("--ahead and --at each say when to forecast. Give one of them.")
        times = None if at is None else settings.parse_change(f"at={at}", "--at")[1]
        flags = {"seed": seed, "pointwise": pointwise, "forecast.ahead": ahead, "forecast.times": times}
        given = _settings(changes, data) | {key: value for key, value in flags.items() if value is not None}
        experiment = settings.load(path := catalogue.locate(name), given)
        if unused := sampling.unused_settings(experiment):
            terminal().print(f"Not used, as only `run` scores methods: {', '.join(unused)}.", soft_wrap=True)
        running.use_compilation_cache()
        outcome = folders.posterior_into(
            out, path.stem, experiment, overwrite=overwrite, workers=workers, scheduler=scheduler
        )
    conclude_posterior(*outcome)


@app.command()
def score(
    reference: Annotated[
        Path, typer.Argument(help="A saved reference, or the results of a run, whose methods are kept.")
    ],
    estimates: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=FILE...", help="netCDF files. Repeat a name for several runs of one filter."
        ),
    ],
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Score estimates from any program against a stored reference: print the scores, and write the report."""
    with _reporting_bad_input():
        files = _named_files(estimates, "An estimate")

        from .experiments import folders

        outcome = folders.score_into(out, reference, files, overwrite=overwrite)
    conclude(*outcome)


@app.command()
def compare_models(
    references: Annotated[
        list[str], typer.Argument(metavar="NAME=PATH...", help="Saved references, or the results of runs.")
    ],
    after: Annotated[
        str | None, typer.Option(metavar="TIME", help="Score the predictions of the times past this one.")
    ] = None,
) -> None:
    """Rank models of the same data by their evidence, and give their leave-future-out scores."""
    with _reporting_bad_input():
        files = _named_files(references, "A model")
        for name in (name for name, paths in files.items() if len(paths) > 1):
            raise InputError(f"Two models are called {name!r}. Give each a name of its own.")

        from .comparing import models

        table = models.compare_models({name: paths[0] for name, paths in files.items()}, after=after)
    conclude_models(table)


@app.command()
def check(
    name: Name,
    data: Data = None,
    changes: Changes = None,
    calibrate: Annotated[
        int | None, typer.Option(metavar="N", help="Also calibrate the sampler on N simulated data sets.")
    ] = None,
) -> None:
    """Test an experiment's model before a long run, and estimate the run's cost."""
    with _reporting_bad_input():
        from .experiments import running, settings

        experiment = settings.load(catalogue.locate(name), _settings(changes, data))
        running.use_compilation_cache()
        review = running.review(experiment, calibrate)
    table, styles = Table(box=None, show_header=False, pad_edge=False), {"failed": "red", "warning": "yellow"}
    for finding in review.findings:
        table.add_row(*finding, style=styles.get(finding.outcome))
    terminal().print(table)
    if not review.passed:
        raise typer.Exit(BAD_INPUT)


@app.command()
def sweep(
    name: Name,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A setting, and its values.")
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many seeds for each setting.")] = 1,
    data: Data = None,
    changes: Changes = None,
    truth_only: Annotated[
        bool, typer.Option("--no-gold-standard", help="Score against the truth alone.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results; results/NAME-sweep by default.")
    ] = None,
) -> None:
    """Run an experiment over a grid of settings and seeds. The same command again resumes it."""
    with _reporting_bad_input():
        from .experiments import running, settings, sweeping

        grid = dict(settings.parse_change(text, "--vary") for text in vary or ())
        if len(grid) < len(vary or ()):
            raise InputError("--vary names a setting twice. List all its values at once, as KEY=A,B,C.")
        fixed = ({"gold_standard": {"reference": "none"}} if truth_only else {}) | _settings(changes, data)
        folder = out or Path("results") / f"{catalogue.locate(name).stem}-sweep"
        running.use_compilation_cache()
        result = sweeping.sweep(
            name, grid, seeds, settings=fixed, out=folder, workers=workers, scheduler=scheduler
        )
    conclude_sweep(result, folder / "report.html")


@app.command()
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
            help="A netCDF file to score. Repeat a name for several runs.",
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
    with _reporting_bad_input():
        if export and (methods or estimates or tuning or out or evaluations):
            raise InputError(
                "--export writes both records and scores nothing. Give it with no option but --overwrite."
            )
        if not tasks and (methods or estimates or export or tuning or out or evaluations):
            raise InputError(f"Name a task, from: {', '.join(catalogue.tasks())}.")
        if not tasks:
            return list_tasks()
        is_bare = [os.path.exists(text) or "=" not in text for text in estimates or ()]
        named = [
            f"{Path(text).stem}={text}" if bare else text
            for text, bare in zip(estimates or (), is_bare, strict=True)
        ]

        from .benchmarking import commands
        from .experiments import running

        running.use_compilation_cache()
        if export:
            return commands.export_tasks(tasks, export, overwrite=overwrite)
        commands.Scoring(
            methods or (), _named_files(named, "An estimate"), evaluations or (), tuning, out, overwrite
        ).run(tasks)


@app.command()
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
    with _reporting_bad_input():
        if out and out.exists() and (out.is_dir() or not overwrite):
            raise InputError(f"{out} exists. Give --out the name of a new file, or pass --overwrite.")

        from .benchmarking import commands
        from .experiments import running
        from .runtime.files import write_csv

        running.use_compilation_cache()
        options = {"score": score, "trials": trials, "repeats": repeats, "reference": reference}
        found = commands.tune_method(name, method, vary, _settings(changes, data), options)
        if out:
            write_csv(out, found.trials, overwrite=overwrite)
    if found.reference and found.reference.certificate.failures:
        raise typer.Exit(NOT_CERTIFIED)


@app.command()
def reproduce(
    source: Annotated[str, typer.Argument(help="branicki, chen-majda, dapper, law-stuart or majda-lecture.")],
    quick: Annotated[bool, typer.Option("--quick", help="A smaller version, in a few minutes.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results; results/SOURCE by default.")
    ] = None,
) -> None:
    """Run a paper's study, and set its published claims beside the measured ones. It can be resumed."""
    with _reporting_bad_input():
        from .experiments import running, study
        from .runtime.locks import holding

        folder = out or Path("results") / (source + "-quick" * quick)
        running.use_compilation_cache()
        with holding(folder):
            claims, doubts = study.reproduce(source, folder, quick)
    shown = claims.reset_index().iloc[:, :4]
    terminal().print(text_table(list(shown.columns), shown.to_numpy().tolist()))
    point_to(folder / "report.html", doubts)


@app.command()
def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder of results, a saved reference, or an ArviZ file.")
    ],
    animation: Annotated[
        bool, typer.Option("--animation", help="Also write a GIF of a flow and its tracers.")
    ] = False,
) -> None:
    """Rebuild the report from stored results."""
    with _reporting_bad_input(), contextlib.ExitStack() as stack:
        import xarray as xr

        from .comparing.comparison import Comparison, load
        from .comparing.reference import Reference
        from .experiments.sampling import Sampled
        from .experiments.sweeping import write_report
        from .report.diagnosis import Diagnosis, diagnose, write_page
        from .runtime.locks import holding

        stack.enter_context(holding(folder if folder.is_dir() else None))
        result = load(folder)
        path = folder / "report.html" if folder.is_dir() else folder.with_suffix(".html")
        if (
            isinstance(result, xr.DataTree)
            and "data" in result.children
            and folder.is_dir()
            and not animation
        ):
            sampled = Sampled.beside(result, folder)
            return conclude_posterior(sampled, write_page(result, path, sampled.forecast))
        if isinstance(result, xr.DataTree):
            result = diagnose(result)
        if isinstance(result, Reference | Diagnosis) and not animation:
            terminal().print(repr(result), soft_wrap=True)
            # A comparison's report may well have the same stem.
            page = folder if folder.is_dir() else path.with_stem(f"{path.stem}-report")
            page = result.report(page, overwrite=True)
            has_failed = (
                not result.passed if isinstance(result, Diagnosis) else bool(result.certificate.failures)
            )
            return point_to(page, has_failed=has_failed)
        if animation:
            if not isinstance(result, Comparison):
                raise InputError("Only a comparison keeps a flow to animate. Give the folder of a run.")
            film = result.animate(path.with_suffix(".gif"), overwrite=True)
            terminal().print(f"Animation: {film}", soft_wrap=True)
        if isinstance(result, Comparison):
            conclude(result, result.report(path, overwrite=True))
        else:
            conclude_sweep(result, write_report(result, path))


def _named_files(texts: list[str], what: str) -> dict[str, list[Path]]:
    files: dict[str, list[Path]] = {}
    for text in texts:
        # A name such as N=40 is likelier than a file's name with that sign.
        name, _, file = text.partition("=")
        if not os.path.exists(file):
            name, _, file = text.rpartition("=")
        if not name.strip() or not file:
            raise InputError(f"{what} is given as NAME=FILE, like mine=mine.nc; got {text!r}.")
        files.setdefault(name.strip(), []).append(Path(file))
    return files


def _settings(changes: list[str] | None, data: Path | None) -> dict[str, Any]:
    from .experiments.settings import parse_change

    return ({} if data is None else {"data.path": data}) | dict(map(parse_change, changes or ()))
