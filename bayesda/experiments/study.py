"""A paper's study: what it runs, the tables and figures that it makes, and its claims."""

import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..comparing.comparison import Comparison
from ..filters import Filter
from ..model.contract import Model
from ..runtime.checkpoints import MANIFEST, Checkpoints
from ..runtime.errors import ExistingResultsError, InputError, unknown_name
from ..runtime.files import discard, write_csv, write_file, write_text
from ..scoring.sweeps import shortfalls
from . import catalogue, running, settings, verdicts
from .setting_up import set_up
from .sweeping import sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """What a function named by a `bayesda.studies` entry point is given. Finished parts are kept and reused.

    Attributes:
        quick: Whether to run a smaller version.
        doubts: What failed, or was not certified.
    """

    def __init__(self, source: str, folder: Path, quick: bool):
        self.quick, self.folder = quick, folder
        self.doubts: list[str] = []
        self._claims: list[tuple[str, ...]] = []
        self._tables: dict[str, pd.DataFrame] = {}
        self._figures: dict[str, Figure] = {}
        has_results = any((folder / name).exists() for name in (*running.FILES, "claims.csv"))
        if has_results and not (folder / "parts" / MANIFEST).exists():
            raise ExistingResultsError(
                f"{folder} already holds results of other work. Choose another folder."
            )
        identity = {"source": source, "quick": quick, "version": importlib.metadata.version("bayesda")}
        self._parts = Checkpoints(folder / "parts", identity)
        self._parts.begin()

    def set_up(
        self, experiment: str, changes: Mapping[str, Any]
    ) -> tuple[Model, xr.Dataset, dict[str, Filter]]:
        return set_up(settings.load(catalogue.locate(experiment), changes))[:3]

    def compare(self, name: str, experiment: str, changes: Mapping[str, Any]) -> Comparison:
        """A random filter runs once, as in the papers. A study judges scatter by its own seeds."""
        chains = self.folder / "parts" / f"{name}-chains"
        loaded = settings.load(catalogue.locate(experiment), {"repeats": 1, **changes})
        comparison = running.run(loaded, chains)
        discard(chains)
        return comparison

    def sweep(
        self, name: str, experiment: str, vary: Mapping[str, Sequence], seeds: int, changes: Mapping[str, Any]
    ) -> xr.Dataset:
        result = sweep(experiment, vary, seeds, settings=changes, out=self.folder / "sweeps" / name)
        self.doubts += [f"{name}: {line}" for line in shortfalls(result)]
        return result

    def part(self, name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """A table of numbers with text for labels, computed only if it is not kept already."""
        if (kept := self._parts.load(name)) is None:
            table = compute()
            kept = {
                "values": table.to_numpy(float),
                "rows": table.index.to_numpy(str),
                "columns": table.columns.to_numpy(str),
            }
            self._parts.save(name, kept)
        return pd.DataFrame(kept["values"], kept["rows"], kept["columns"])

    def table(self, name: str, table: pd.DataFrame) -> None:
        self._tables[name] = table

    def figure(self, name: str, figure: "Figure") -> None:
        self._figures[name] = figure

    def number(
        self, claim: str, published: str | float, measured: Any, factor: float, *, ours: str = ""
    ) -> None:
        """A published number, beside our value in each run. See `numbers`."""
        self.numbers(claim, [(published, measured)], factor, ours=ours)

    def numbers(
        self, claim: str, pairs: Sequence[tuple[str | float, Any]], factor: float, *, ours: str = ""
    ) -> None:
        """Several published numbers as one claim. The band that earns `reproduced` comes from the runs.

        Args:
            claim: What the numbers are.
            pairs: Each number as it is printed, and our value in each run.
            factor: The loose band, which earns `same order` at most.
            ours: What we tuned or chose ourselves, if anything. An agreement is then our own check.
        """
        texts = [text if isinstance(text, str) else repr(float(text)) for text, _ in pairs]
        runs = [verdicts.as_runs(measured) for _, measured in pairs]
        judged = [verdicts.judge_number(*pair, factor) for pair in zip(texts, runs, strict=True)]
        measured = " / ".join(map(_with_range, runs))
        self._record(claim, " / ".join(texts), measured, verdicts.weakest(judged), ours)

    def claim(
        self, claim: str, published: str, measured: str, holds: Any, band: str = "", *, ours: str = ""
    ) -> None:
        """A statement in words.

        Args:
            claim: The statement.
            published: What the source says. With a dash or nothing, an agreement is our own check.
            measured: The figures to show.
            holds: Whether it holds in each run, over (run,) or (run, part). None is a new measurement.
            band: What must be true of a run for the statement to hold in it.
            ours: As in `numbers`.
        """
        if holds is None:
            judgement = verdicts.Judgement(verdicts.NEW, band)
        else:
            verdict, tally = verdicts.judge_statement(holds)
            judgement = verdicts.Judgement(verdict, f"{band}: {tally}" if band else tally)
        self._record(claim, published, measured, judgement, ours)

    def _record(
        self, claim: str, published: str, measured: str, judgement: verdicts.Judgement, ours: str
    ) -> None:
        is_published = any(map(str.isalnum, published))
        if judgement.verdict != verdicts.NEW and (ours or not is_published):
            judgement = verdicts.as_own(judgement)
        band = f"{judgement.band}; our own {ours}" if ours else judgement.band
        self._claims.append((claim, published, measured, judgement.verdict, band))

    def write(self, title: str) -> pd.DataFrame:
        from ..report.study_page import page

        columns = ["claim", "published", "measured", "verdict", "band"]
        claims = pd.DataFrame(self._claims, columns=columns).set_index("claim")
        for name, table in {**self._tables, "claims": claims}.items():
            write_csv(self.folder / f"{name}.csv", table, overwrite=True)
        for name, figure in self._figures.items():
            write_file(self.folder / f"{name}.pdf", partial(figure.savefig, format="pdf"), overwrite=True)
        text = page(title, claims, verdicts.MEANINGS, self._tables, self._figures, self.quick, self.doubts)
        write_text(self.folder / "report.html", text, overwrite=True)
        return claims


def _with_range(runs: np.ndarray) -> str:
    span = f" ({runs.min():.3g} to {runs.max():.3g})" if runs.size > 1 else ""
    return f"{np.median(runs):.3g}{span}"


def reproduce(source: str, folder: Path, quick: bool) -> tuple[pd.DataFrame, list[str]]:
    """The claims, and the doubts."""
    import matplotlib as mpl

    from ..report.figures.style import SETTINGS

    entries = {entry.name: entry for entry in importlib.metadata.entry_points(group="bayesda.studies")}
    if source not in entries:
        raise InputError(unknown_name("source", source, sorted(entries)))
    conduct, study = entries[source].load(), Study(source, folder, quick)
    with mpl.rc_context(SETTINGS), np.errstate(over="ignore", invalid="ignore"):
        conduct(study)
        return study.write((conduct.__doc__ or source).strip().splitlines()[0].rstrip(".")), study.doubts
