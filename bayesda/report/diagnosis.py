"""`diagnose`: a verdict on the draws of any ArviZ tree, and one page that shows why."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..diagnostics import convergence
from ..io import results
from ..mcmc.certificate import Certificate, Check
from ..runtime.errors import InputError, unknown_name
from ..runtime.files import write_text

_LISTED, _PLOTTED, _PAIRED = 24, 9, 5


class Diagnosis:
    """The result of `diagnose`: whether MCMC draws can be trusted, as far as they alone can show.

    Attributes:
        checks: Each has its `name`, whether it `passed`, what was `found` and `required`, and a `remedy`.
    """

    def __init__(self, tree: xr.DataTree, variables: Sequence[str] | None = None):
        self._tree, self._draws = tree, convergence.posterior_quantities(tree)
        self._chosen = _chosen(list(self._draws), variables)
        self.checks: tuple[Check, ...] = convergence.checks(tree, self._draws)

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """ArviZ's summary of the quantities that are shown, with 95% intervals."""
        from .figures.sampler import summary_table

        return summary_table({name: convergence.halved(own) for name, own in self._shown(_LISTED).items()})

    def report(self, path: str | Path, *, overwrite: bool = False) -> Path:
        """Write one HTML file that needs no network. A folder gets `diagnosis.html`."""
        page = _page(self._tree, self._verdict(), list(self._figures()), [])
        return write_text(
            Path(path) / "diagnosis.html" if Path(path).is_dir() else path, page, overwrite=overwrite
        )

    def __repr__(self) -> str:
        outcome = "Passed. The draws met every check." if self.passed else "FAILED. The draws missed a check."
        verdict = f"{outcome} {self._description}"
        return "\n  - ".join([verdict, *Certificate("", self.checks).failures])

    def _repr_html_(self) -> str:
        from .page import TEMPLATES

        return TEMPLATES.get_template("diagnosis_summary.jinja").render(**self._verdict())

    @property
    def _description(self) -> str:
        chains, count = next(iter(self._draws.values())).shape
        size = len(self._draws)
        text = (
            f"The sample has {chains} chain{'s' * (chains > 1)} of {count} draws, "
            f"of {size:,} {'quantity' if size == 1 else 'quantities'}."
        )
        return text + " One chain cannot show a missed mode, so run several." * (chains == 1)

    def _verdict(self) -> dict[str, Any]:
        from .page import summary_rows

        failures, description = Certificate("", self.checks).failures, self._description
        if len(self.summary) < len(self._draws):
            description += (
                f" The checks cover them all, and the table shows {len(self.summary)}. "
                "Choose others with diagnose(..., variables=)."
            )
        return {
            "description": description,
            "failures": failures,
            "checks": self.checks,
            "summary": summary_rows(self.summary),
        }

    def _shown(self, most: int) -> dict[str, np.ndarray]:
        """Unless the user chose: those that a failed check names, and then the first that vary."""
        blamed = [own.found.partition(", for ")[2] for own in self.checks if not own.passed]
        names = self._chosen or dict.fromkeys(
            [*(name for name in blamed if name in self._draws), *self._draws]
        )
        finite = [name for name in names if np.isfinite(self._draws[name]).all()]
        varied = [name for name in finite if np.ptp(self._draws[name]) > 0]
        return {name: self._draws[name] for name in (varied or finite)[:most]}

    def _group(self, name: str) -> xr.Dataset:
        """Observations that lie along one dimension go back to their times and components."""
        group = self._tree[name].to_dataset() if name in self._tree.children else xr.Dataset()
        if not all(own in group.coords and group[own].dims == ("observation",) for own in ("time", "obs")):
            return group
        grid = group.drop_vars("observation", errors="ignore").set_index(observation=["time", "obs"])
        return grid.unstack("observation") if grid.get_index("observation").is_unique else group

    def _figures(self) -> Iterator[tuple[str, str, str]]:
        from .figures import draws, sampler
        from .figures.catalogue import FIGURES

        if not (shown := self._shown(_PLOTTED)):
            return
        yield _entry(*FIGURES["trace"][1:3], draws.each, shown, sampler.draw_trace, "draw", "value")
        halves = {name: convergence.halved(own) for name, own in shown.items()}
        yield _entry(*FIGURES["rank"][1:3], draws.each, halves, draws.ranks, *sampler.RANK_LABELS)
        if len(shown) > 1:
            flags = self._group("sample_stats").get("diverging")
            diverging = None if flags is None else flags.transpose("chain", "draw").to_numpy().ravel() > 0
            caption = (
                "The draws of each pair of quantities. A ridge means that only a combination of the two is "
                "well known. Divergences tend to gather where the posterior narrows like a funnel."
            )
            yield _entry("Pairs", caption, draws.pairs, self._shown(_PAIRED), diverging)
        prior = convergence.quantities(self._group("prior"))
        if known := {name: own for name, own in shown.items() if np.isfinite(prior.get(name, np.nan)).any()}:
            caption = "A posterior that looks like its prior has learnt little from the data."
            yield _entry("Prior and posterior", caption, draws.prior_and_posterior, prior, known)
        observed = self._group("observed_data")
        stages = {name: self._group(name) for name in ("prior_predictive", "posterior_predictive")}
        if stages := {name: own for name, own in stages.items() if _replicated(observed, own)}:
            names = _replicated(observed, stages[max(stages, key=len)])
            stages = {name: own for name, own in stages.items() if names == _replicated(observed[names], own)}
            caption = (
                "The observations, against data simulated from the model. The bands hold 50% and 90% of the "
                "simulated data. Observations with no times are sorted by value."
            )
            yield _entry("Predictive checks", caption, draws.predictive, observed[names], stages)


def _entry(title: str, caption: str, draw: Any, *args: Any) -> tuple[str, str, str]:
    import matplotlib as mpl

    from .figures.style import SETTINGS, as_data_url

    with mpl.rc_context(SETTINGS):
        return title, caption, as_data_url(draw(*args))


def _page(tree: xr.DataTree, verdict: dict[str, Any], entries: list[tuple], notes: list[str]) -> str:
    from .page import TEMPLATES

    own = {name: str(tree.attrs.get(name, "")) for name in ("title", "description", "notes", "experiment")}
    return TEMPLATES.get_template("diagnosis.jinja").render(
        **verdict,
        figures=[dict(zip(("title", "caption", "image"), entry, strict=True)) for entry in entries],
        notes=[note for note in (own["description"], own["notes"], *notes) if note],
        title=own["title"] or "Diagnosis",
        settings=own["experiment"],
        versions={},
    )


def write_page(tree: xr.DataTree, path: Path, forecast: xr.Dataset | None) -> Path:
    """The page of `bayesda posterior`: the diagnosis, and first among its figures any forecast."""
    from .figures import draws

    if tree["posterior"].sizes["draw"]:
        diagnosis = Diagnosis(tree)
        verdict, entries = diagnosis._verdict(), list(diagnosis._figures())
    else:
        own, entries = Certificate.from_json(tree.attrs["certificate"]), []
        verdict = {
            "description": own.description,
            "failures": own.failures,
            "checks": own.checks,
            "summary": (),
        }
    notes = []
    if forecast is not None:
        caption = "The lines are medians, and the bands hold 50% and 90% of the draws."
        shown = (forecast, tree["data"]["y"], tree["posterior"]["x"])
        entries.insert(0, _entry("Forecast", caption, draws.forecast, *shown))
        notes.append(forecast.attrs.get("warning", ""))
    return write_text(path, _page(tree, verdict, entries, notes), overwrite=True)


def whole_summary(tree: xr.DataTree) -> pd.DataFrame:
    """ArviZ's summary of every quantity in the posterior, with 95% intervals. The parameters go first."""
    import arviz as az

    draws = convergence.posterior_quantities(tree)
    values = xr.DataArray(np.stack(list(draws.values()), axis=-1), dims=("chain", "draw", "quantity"))
    with np.errstate(all="ignore"):
        table = az.summary(
            xr.DataTree.from_dict({"posterior": values.to_dataset(name="all")}), ci_prob=0.95, round_to="none"
        )
    return pd.DataFrame(table).set_axis(pd.Index(list(draws), name="quantity"))


def _replicated(observed: xr.Dataset, group: xr.Dataset) -> list:
    """The observed variables of which the group holds replicas."""
    return [
        name
        for name, own in observed.data_vars.items()
        if name in group and {"chain", "draw"} <= {*group[name].dims} and own.dtype.kind in "biuf"
        if dict(group[name].isel(chain=0, draw=0).sizes) == dict(own.sizes)
    ]


def _chosen(names: list[str], wanted: Sequence[str] | None) -> list[str]:
    """A variable stands for all its entries."""
    found: list[str] = []
    for name in [wanted] if isinstance(wanted, str) else wanted or ():
        if not (own := [each for each in names if each == name or each.startswith(f"{name}[")]):
            known = dict.fromkeys(each.partition("[")[0] for each in names)
            raise InputError(unknown_name("variable of the posterior", name, known))
        found += own
    return found


def diagnose(tree: xr.DataTree | str | Path, *, variables: Sequence[str] | None = None) -> Diagnosis:
    """Check the draws of `posterior`, or of any other sampler, in ArviZ's layout.

    Args:
        tree: An ArviZ DataTree with a `posterior` group, or the path of one.
        variables: The ones to show. The checks always cover all of them.

    Returns:
        A `Diagnosis`, which prints as its verdict, shows as a table in a notebook, and writes a `report`.
    """
    if isinstance(tree, str | Path):
        tree = results.load(tree)
    if not isinstance(tree, xr.DataTree):
        raise InputError(
            f"diagnose takes an ArviZ DataTree, and got {type(tree).__name__}. Pass a comparison's "
            "`results`, or convert another sampler's output with az.from_numpyro or az.from_dict."
        )
    return Diagnosis(tree, variables)
