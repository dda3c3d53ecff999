"""The methods that a user picked for a figure or a table, and the labels that they are to have."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd
import xarray as xr

from ..runtime.errors import InputError, unknown_name
from .results import Results


def chosen_names(option: str, kind: str, wanted: Sequence[str], known: Sequence[str]) -> list[str]:
    """Check an option that lists names. One name may stand for a list of one."""
    if not isinstance(wanted, Iterable):
        raise InputError(f"{option} must be a list of names, such as {list(known[:2])}; got {wanted!r}.")
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise InputError(f"{option} is empty. Name at least one {kind}, or leave the option out.")
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(unknown_name(kind, name, known))
        if names.count(name) > 1:
            raise InputError(f"{option} names {name!r} more than once. Name each {kind} once.")
    return [str(name) for name in names]


class Selection(Results):
    """Results that hold only some of their methods, in a given order.

    Attributes:
        whole: The results with every method.
        methods: The names that were picked, or all of them.
        is_picked: Whether the user gave the methods, and so their order.
        labels: The user's text for some of the methods.
    """

    def __init__(
        self, whole: Results, methods: Sequence[str] | None = None, labels: Mapping[str, str] | None = None
    ):
        super().__init__(whole.results)
        known = list(whole.estimates)
        self.whole, self.is_picked = whole, methods is not None
        self.methods = known if methods is None else chosen_names("methods", "method", methods, known)
        if not isinstance(labels, Mapping | None):
            raise InputError(f"labels must be a dict, such as {{{known[0]!r}: 'My filter'}}; got {labels!r}.")
        self.labels = dict(labels or {})
        for name, text in self.labels.items():
            if name not in known:
                raise InputError(unknown_name("method in labels", name, known))
            if not isinstance(text, str):
                raise InputError(f"The label of {name!r} must be text; got {text!r}.")

    @functools.cached_property
    def estimates(self) -> dict[str, xr.Dataset]:
        return {name: self.whole.estimates[name] for name in self.methods}

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        return self.whole.scores.loc[self.methods]

    @functools.cached_property
    def ranking(self) -> pd.DataFrame:
        """The best and its ties are those among the picked methods, by the score that ranks the whole."""
        whole = self.whole.ranking
        if not self.is_picked:
            return whole
        own = super().ranking
        return own if own.columns[0] == whole.columns[0] else whole[whole.index.isin(self.methods)]

    @property
    def best_first(self) -> list[str]:
        """The methods in the ranking's order, unless the user gave one."""
        return self.methods if self.is_picked else list(self.ranking.index)

    def group(self, name: str) -> xr.Dataset:
        """A group that runs over methods keeps the picked ones that it has, after any row that is none."""
        group = self.whole.group(name)
        if not self.is_picked or "method" not in group.dims:
            return group
        stored = group["method"].to_numpy().tolist()
        others = [own for own in stored if own not in self.whole.estimates]
        return group.sel({"method": others + [own for own in self.methods if own in stored]})
