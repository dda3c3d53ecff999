"""The result of `compare`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..io import results
from ..report.results import Results
from ..runtime.files import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_log = logging.getLogger(__name__)


class Comparison(Results):
    """Methods scored against a gold standard.

    Attributes:
        results: Everything, as a DataTree that ArviZ reads: data, estimates, reference, draws and scores.
    """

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
