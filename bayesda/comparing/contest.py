"""A comparison before its long work: the methods, the plan of the gold standard, and what is scored."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..filters import Filter, driver
from ..inference.smoothing import require_smoother
from ..mcmc.settings import GoldStandard
from ..model.contract import Model, require_known
from ..model.data import Record
from ..problem.problem import Problem
from ..references.base import Scope
from ..references.choice import choose
from ..runtime.errors import InputError
from ..runtime.memory import require_memory
from ..scoring.scope import scored_names, scored_times

_DENSITIES = 200
_JOINT_NUMBERS, _JOINT_SIZE = 2**23, 100


class Contest:
    """Making one refuses everything that can be refused before the long work.

    Attributes:
        entrants: Each method, ready to run, with its own problem.
        names: The variables to score.
    """

    def __init__(
        self,
        model: Model,
        data: xr.Dataset,
        methods: Mapping[str, Filter],
        seed: int,
        variables: Sequence[str] | None,
        gold_standard: GoldStandard,
        smoothing: bool = False,
    ):
        require_known(model, "compare filters on")
        self.data, self.seed = data, seed
        self.problem = problem = Problem(model, Record.of(data))
        self.plan = choose(problem, gold_standard, seed, smoothing)
        self.entrants = driver.prepare_each(problem, methods, data, smoothing=smoothing)
        for entrant in self.entrants.values() if smoothing else ():
            require_smoother(*entrant)
        self._available = self._filtered_times()
        count, size = len(problem.record.times), problem.state_size
        what = f"Keeping {len(methods)} estimates of {size:,} variables at {count:,} times"
        require_memory(4 * (len(methods) + 1) * count * size, what, "Shorten the record.")
        others = {f"Method {name!r}": own for name, (_, own) in self.entrants.items()}
        names = set(scored_names(problem, others | {"The gold standard": self.plan.problem}, variables))
        self.names = [name for name in self.plan.problem.state_names if name in names]

    def scope(self, wanted_times: Any) -> Scope:
        plan, times = self.plan, scored_times(self.data, self._available, wanted_times)
        known = plan.problem.state_names
        variables = joint = np.flatnonzero(np.isin(known, self.names))
        count = min(len(times), max(_DENSITIES // len(variables), 1))
        snapshots = times[np.unique(np.linspace(len(times) - 1, 0, count).round().astype(int))]
        is_unresolved = not plan.is_exact and len(joint) > _JOINT_SIZE
        if is_unresolved or len(self.problem.record.times) * len(joint) ** 2 > _JOINT_NUMBERS:
            large_scales = np.flatnonzero(np.isin(known, self.problem.model.large_scale_names or []))
            joint = np.intersect1d(joint, large_scales)
        return Scope(times, variables, np.union1d(snapshots, plan.checked_times).astype(int), joint)

    def _filtered_times(self) -> np.ndarray:
        """The times at which the reference and every method give a filtering distribution."""
        for name, (method, problem) in self.entrants.items():
            if not method._is_sequential and not self.plan.smoothing:
                if self.plan.times[-1] != len(problem.record.times) - 1:
                    raise InputError(
                        f"Method {name!r} filters only at the data's last time. End the data with the window."
                    )
                return self.plan.times[-1:]
        return self.plan.times
