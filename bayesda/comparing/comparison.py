"""The result of `compare`."""

import functools
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ..diagnostics.hold_out import hold_out_table
from ..diagnostics.innovations import innovation_table
from ..diagnostics.leads import lead_table
from ..diagnostics.parameters import parameter_table
from ..io import results
from ..mcmc.certificate import Certificate
from ..runtime.files import write_text
from ..scoring.fields import field_table, quantity_table
from ..scoring.tables import ranking_table, score_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_log = logging.getLogger(__name__)
TABLES = ("hold_out", "fields", "quantities", "parameters", "leads", "innovations")


class Comparison:
    """Methods scored against a gold standard.

    Attributes:
        results: Everything, as a DataTree that ArviZ reads: data, estimates, reference, draws and scores.
    """

    def __init__(self, results: xr.DataTree):
        self.results: xr.DataTree = results

    @functools.cached_property
    def estimates(self) -> dict[str, xr.Dataset]:
        """Each method's estimate, by name."""
        names = self.results["scores"]["method"].to_numpy().tolist()
        return {name: self.group(results.estimate_group(name)) for name in names}

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """One row for each method. The Monte Carlo errors and noise floors follow the scores."""
        return score_table(self.group("scores"), self.estimates)

    @functools.cached_property
    def ranking(self) -> pd.DataFrame:
        """Best first: the ranking score, its error, and the gap to the method above with its paired error."""
        return ranking_table(self.group("scores"), self.scores)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that apply of "hold_out", "fields", "quantities", "parameters", "leads" and "innovations"."""
        groups, times, found = self.results.children, self.times, {}
        if "climate" in groups and "truth" in (data := self.group("data")):
            found["fields"] = field_table(
                data["truth"].sel(time=times), self.estimates, self.group("climate")
            )
        if "quantities" in groups:
            found["quantities"] = quantity_table(
                self.group("quantities")["truth"].sel(time=times), self.estimates
            )
        for name, table in (
            ("hold_out", hold_out_table),
            ("parameters", parameter_table),
            ("leads", lead_table),
            ("innovations", innovation_table),
        ):
            if name in groups:
                found[name] = table(self.group(name))
        return {name: table for name, table in found.items() if len(table)}

    @property
    def certificate(self) -> Certificate:
        """What the gold standard is, and each check with its outcome."""
        return Certificate.from_json(self.results.attrs["certificate"])

    @property
    def certified(self) -> bool:
        """Whether the gold standard passed every check."""
        return self.certificate.certified

    @property
    def variables(self) -> list[str]:
        """The variables that were scored."""
        return self.results["scores"]["variable"].to_numpy().tolist()

    @property
    def times(self) -> pd.Index:
        """The times that were scored."""
        return self.group("scores").get_index("time")

    def group(self, name: str) -> xr.Dataset:
        """One group of `results`, such as "data" or "reference"."""
        return self.results[name].to_dataset()

    def figure(self, name: str, **options: Any) -> "Figure":
        """One of the report's figures, by a name that `figures` gives.

        "bands" takes `variables` (names) and `times` (a slice); "densities" and "histograms" take
        `variables`, as "power_spectra" does; "fields" takes `field`; "quantity" takes `quantity`;
        "streamlines" and "velocity" take `time`.
        """
        from ..report.figures.catalogue import draw

        return draw(self, name, **options)

    def figures(self) -> dict[str, "Figure"]:
        """All the report's figures, by name."""
        from ..report.figures.catalogue import available

        return {name: self.figure(name) for name in available(self)}

    def report(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write the report, one HTML file that needs no network. A folder gets `report.html`."""
        from ..report.page import page

        return write_text(
            Path(path) / "report.html" if Path(path).is_dir() else path, page(self), overwrite=overwrite
        )

    def animate(
        self, path: str | Path, times: slice | None = None, *, frames: int = 60, overwrite: bool = False
    ) -> Path:
        """Write a GIF of a flow and its tracers over a slice of times, by default the last 2,000 scored."""
        from ..report.figures.flow import animate

        return animate(self, Path(path), times, frames, overwrite)

    def save(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write `results` as netCDF, for `bayesda.load`. A folder gets `results.nc`."""
        return results.save(self.results, path, overwrite=overwrite)

    def __repr__(self) -> str:
        from ..report.verdict import plain_text

        return plain_text(self)

    def _repr_html_(self) -> str:
        from ..report.page import summary

        return summary(self)


def load(path: str | Path) -> Any:
    """Open a results file, or the folder that holds one: a `Comparison`, or a sweep's Dataset."""
    stored = results.load(path)
    if results.is_sweep(stored):
        return stored.to_dataset()
    if "log_likelihood" in stored.children:
        covered, count = (stored[name].sizes["time"] for name in ("observed_data", "data"))
        if covered < count:
            message = "In %s, the groups that az.loo and az.plot_ppc_dist read cover only %d of the %d times."
            _log.warning(message, path, covered, count)
    return Comparison(stored)
