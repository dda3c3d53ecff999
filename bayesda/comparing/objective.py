"""One score of a method's runs at each scored time, with none of the other scores or labels of `compare`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..filters import driver
from ..filters.base import Filter
from ..filters.driver import Outputs
from ..mcmc.replicates import Moments
from ..mcmc.settings import GoldStandard
from ..runtime.errors import InputError, unknown_name
from ..runtime.execution import parallel_map
from ..scoring.scope import truth_of
from ..scoring.scores import MAX_FLOOR
from ..scoring.stored import scorer_of
from .preparing import Methods
from .reference import Reference

_OF_REFERENCE = ("kl", "kl_marginal")
SCORES = (*_OF_REFERENCE, "rmse", "log_score")


class Objective:
    """It is made once for a search, so that every trial shares the problem and the compiled loop.

    Attributes:
        score: The score's name.
        times: The scored times.
    """

    def __init__(
        self,
        ready: Methods,
        reference: Reference | None,
        score: str | None,
        variables: Sequence[str] | None,
        times: Any,
        *,
        least_members: float,
    ):
        """`ready` holds one method. `least_members` is the smallest ensemble that will be tried."""
        self._problem, self._data = ready.problem, ready.data
        if reference is None:
            scope, groups = ready.request(0, GoldStandard(reference="none"), variables, times).scope(), {}
        else:
            own = ready.scoped(reference, variables, times, is_fixed=False).results
            groups = {name: node.to_dataset() for name, node in own.children.items()}
            scope = groups["scope"]
        self._names, self.times = scope["variable"].to_numpy().tolist(), scope["time"].to_numpy()
        self._rows = (
            (ready.data if reference is None else reference.data).get_index("time").get_indexer(self.times)
        )
        self._scorer = None if reference is None else scorer_of(groups, has_draws=False)
        self._truth = truth_of(ready.data, self._names)
        self.score = self._chosen(score, scope, least_members)
        if self.score == "log_score":
            is_seen = ready.data["y"].notnull().any("obs").to_numpy()[self._rows]
            self._rows, self.times = self._rows[is_seen], self.times[is_seen]
            if not is_seen.any():
                raise InputError("Nothing is observed at the scored times, so there is no log_score.")

    def _chosen(self, score: str | None, scope: xr.Dataset, least_members: float) -> str:
        has_truth = self._truth is not None and not np.isnan(self._truth[self._rows]).all(axis=1).any()
        lacks = dict.fromkeys(_OF_REFERENCE, "a reference with a posterior") if self._scorer is None else {}
        if self._scorer is not None and not (scope["joint"].all() and self._scorer.floor[0] <= MAX_FLOOR):
            lacks["kl"] = "a reference that resolves the joint covariance"
        elif self._scorer is not None and least_members <= len(self._names):
            lacks["kl"] = f"more members than the {len(self._names)} scored variables"
        lacks |= {} if has_truth else {"rmse": "data with a truth at every scored time"}
        usable = [name for name in SCORES if name not in lacks]
        if score is not None and score not in SCORES:
            raise InputError(unknown_name("score to tune for", score, SCORES))
        if score in lacks:
            raise InputError(f"The score {score} needs {lacks[score]}. Tune for {' or '.join(usable)}.")
        return score or usable[0]

    def terms(self, method: Filter, seeds: Sequence[int], widest: float | None = None) -> np.ndarray:
        """Over (seed, time). From the time at which a run diverges they are infinite. Lower is better."""
        if widest is not None:
            method = dataclasses.replace(method, _widest=widest)  # type: ignore[call-arg]
        prepared = driver.prepare(self._problem, method, self._data)
        columns = prepared.problem.columns(self._names)
        outputs, scored = Outputs(tuple(columns) * (self.score == "kl")), np.ix_(self._rows, columns)

        def of_run(seed: int) -> np.ndarray:
            track = prepared.track(seed, outputs)
            mean, variance = track.mean[scored], track.variance[scored]
            with np.errstate(all="ignore"):
                if self.score == "log_score":
                    terms = -track.log_likelihood[self._rows]
                elif self.score == "rmse" and self._truth is not None:
                    truth = self._truth[self._rows]
                    terms = np.mean((mean - truth) ** 2, axis=1, where=~np.isnan(truth))
                else:
                    assert self._scorer is not None
                    joint = track.covariance[self._rows] if self.score == "kl" else None
                    terms = self._scorer.kl_by_time(Moments(mean, variance, joint))
            return np.where(np.isnan(terms), np.inf, terms)

        return np.array(parallel_map(of_run, seeds))

    def values(self, terms: np.ndarray) -> np.ndarray:
        """The score of each run, from its terms at some of the times."""
        with np.errstate(over="ignore"):
            mean = terms.mean(axis=-1)
        return np.sqrt(mean) if self.score == "rmse" else -mean if self.score == "log_score" else mean
