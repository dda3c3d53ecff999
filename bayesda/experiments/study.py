"""A paper's study: what it runs, the tables and figures that it makes, and its claims."""

import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..comparison import Comparison
from ..core.checkpoints import MANIFEST, Checkpoints
from ..core.errors import ExistingResultsError, InputError, unknown_name
from ..core.files import discard, write_csv, write_file, write_text
from ..core.model import Model
from ..filters import Filter
from ..metrics.sweeps import shortfalls
from . import catalogue, running, settings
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
        self._claims: list[dict[str, str]] = []
        self._tables: dict[str, pd.DataFrame] = {}
        self._figures: dict[str, Figure] = {}
        if not (folder / "parts" / MANIFEST).exists() and any(
            (folder / name).exists() for name in (*running.FILES, "claims.csv")
        ):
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
        chains = self.folder / "parts" / f"{name}-chains"
        comparison = running.run(settings.load(catalogue.locate(experiment), changes), chains)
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

    def number(self, claim: str, published: float, measured: float, factor: float) -> None:
        """A published number, reproduced if the measured one is within this factor of it."""
        holds = published / factor <= measured <= published * factor
        self.claim(
            claim, f"{published:.3g}", f"{measured:.3g}", bool(holds), f"within a factor of {factor:g}"
        )

    def claim(self, claim: str, published: str, measured: str, holds: bool | None, band: str = "") -> None:
        """`holds` is whether the measurement is in the band, or None if the paper has nothing to compare."""
        verdict = "new" if holds is None else "reproduced" if holds else "differs"
        self._claims.append(
            {"claim": claim, "published": published, "measured": measured, "verdict": verdict, "band": band}
        )

    def write(self, title: str) -> pd.DataFrame:
        from ..report.study_page import page

        claims = pd.DataFrame(self._claims).set_index("claim")
        for name, table in {**self._tables, "claims": claims}.items():
            write_csv(self.folder / f"{name}.csv", table, overwrite=True)
        for name, figure in self._figures.items():
            write_file(self.folder / f"{name}.pdf", partial(figure.savefig, format="pdf"), overwrite=True)
        text = page(title, claims, self._tables, self._figures, self.quick, self.doubts)
        write_text(self.folder / "report.html", text, overwrite=True)
        return claims


def reproduce(source: str, folder: Path, quick: bool) -> tuple[pd.DataFrame, list[str]]:
    """The claims, and the doubts."""
    import matplotlib as mpl

    from ..report.style import SETTINGS

    entries = {entry.name: entry for entry in importlib.metadata.entry_points(group="bayesda.studies")}
    if source not in entries:
        raise InputError(unknown_name("source", source, sorted(entries)))
    conduct, study = entries[source].load(), Study(source, folder, quick)
    with mpl.rc_context(SETTINGS), np.errstate(over="ignore", invalid="ignore"):
        conduct(study)
        return study.write((conduct.__doc__ or source).strip().splitlines()[0].rstrip(".")), study.doubts
