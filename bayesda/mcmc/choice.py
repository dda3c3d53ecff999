"""Choosing a sampler: by the model's structure, and then by a short pilot."""

import dataclasses

import jax
import numpy as np

from ..model.conditional import Split
from ..model.contract import Model
from ..model.priors import discrete_parameter, unknowns
from ..problem import laplace
from ..problem.mode import Mode, find_mode, prior_path
from ..problem.problem import Problem
from ..problem.window import Window
from ..runtime.errors import InputError
from ..runtime.execution import parallel_map, progress
from ..runtime.keys import key_for
from ..runtime.memory import require_memory
from .certificate import Check
from .chains import MAX_DRAW_BYTES
from .remedies import Options, one_of
from .samplers.base import Sampler
from .samplers.hmc import CollapsedHMC, SplitHMC
from .samplers.nuts import NoDensityError, NoUTurn
from .samplers.pcn import PCN, Importance, LaplacePCN
from .settings import GoldStandard
from .targets import Target

_PILOT_DRAWS = 200
# Above this deviation of the log weights, independent proposals are accepted less than half the time.
_NEARLY_GAUSSIAN = 1.0
_FEW_UNKNOWNS, _RIVAL_NATS = 64, 15.0
_WHOLE_PATH_NUMBERS = 4000


def discrete_site(model: Model, problem: Problem) -> str | None:
    sites = [str(site) for site in problem.sites[:-1] if site.is_discrete]
    return sites[0] if sites else (name := discrete_parameter(model)) and f"the parameter {name}"


class Choice:
    """Making a choice checks that it can be carried out. `sampler` then does the long work that it needs."""

    def __init__(
        self,
        seed: int,
        model: Model,
        problem: Problem,
        window: int,
        settings: GoldStandard,
        *,
        whole_path: bool = False,
        has_window: bool = False,
    ):
        """`has_window` says that the user shortens the window, and not the data, to cover fewer times."""
        self._key, self._model, self._problem = key_for(seed, "posterior"), model, problem
        self._record, self._kind = problem.record.first(window), str(settings.sampler)
        self._settings, self._whole_path = settings, whole_path
        shorten = f"shorten the {'window' if has_window else 'record'}" * (window > 1)
        self.options = Options(shorten, self._switch_to)
        if site := discrete_site(model, problem):
            remedy = (
                "Give the parameters values, and compare those by bayesda.log_likelihood with Particle()."
                if unknowns(model)
                else "Particle() filters such a model, and bayesda.compare gives it replicated particle "
                "filters as its gold standard, if no other reference is named."
            )
            raise InputError(f"MCMC here follows gradients, and {site} is discrete. {remedy}")
        obstacle, self._is_automatic = self._obstacle(), self._kind == "auto"
        if self._kind == "auto" and (obstacle or not problem.is_deterministic):
            self._kind = "nuts" if self._split() is None else "collapsed-" + ("nuts" if obstacle else "hmc")
        if self._kind.startswith("collapsed") and self._split() is None:
            raise InputError(
                f"A collapsed sampler needs {problem.name} to declare conditioning_sites. Use sampler='nuts'."
            )
        stored = window * problem.state_size
        if obstacle and not self._kind.endswith("nuts"):
            raise InputError(
                f"The sampler {self._kind!r} needs Gaussian noise alone, but {obstacle}. Use 'nuts'."
            )
        if not self._kind.endswith("nuts") and self._kind != "collapsed-hmc":
            self._window = Window.of(model, self._record)
            # A large path is kept at its ends only.
            is_whole = whole_path or stored <= _WHOLE_PATH_NUMBERS
            self._times = np.arange(window) if is_whole else np.unique([0, window - 1])
            stored = 2 * (len(self._times) * problem.state_size + self._window.size)
            if self._kind != "pcn":
                laplace.require_room(self._window, "The Laplace approximation")
        draws = settings.chains * settings.first_and_most("draws", 500)[0]
        what = f"Keeping {draws:,} draws of {stored:,} numbers"
        smooth = "use bayesda.smooth, which keeps only moments" * (not unknowns(model))
        remedy = one_of(["lower draws", shorten, smooth])
        if 8 * draws * stored > MAX_DRAW_BYTES:
            raise InputError(f"{what} is past the limit of {MAX_DRAW_BYTES / 1e9:g} GB. {remedy}")
        require_memory(3 * draws * stored, what, remedy)

    @property
    def kind(self) -> str:
        """The sampler's name, or "auto" if a pilot about the mode will choose."""
        return self._kind

    def sampler(self) -> Sampler:
        if self._kind.endswith("nuts"):
            return self._nuts(collapsed=self._kind != "nuts")
        if self._kind == "collapsed-hmc":
            hmc = CollapsedHMC(self._key, Target.of(self._model, self._record, self._split()))
            if self._is_automatic:
                hmc.fallback = _explained(
                    self._nuts(collapsed=True), "collapsed HMC diverged or hardly mixed"
                )
            return hmc
        with progress("Searching for the mode"):
            mode, has_rival = self._best_mode()
        if has_rival and self._kind == "auto":
            return _explained(
                self._nuts(collapsed=False), "a search from several starts found more than one mode"
            )
        sampler = self._about(mode)
        found = f"{'several' if has_rival else 'one'} found"
        sampler.standing_checks = (Check("Modes", not has_rival, found, "one"),)
        return sampler

    def _switch_to(self, kind: str) -> str:
        """How to ask for that sampler, or "" if it is in use or would be refused."""
        has_fallback = self._is_automatic and self._kind == "collapsed-hmc"
        if kind == self._kind or (has_fallback and kind == "collapsed-nuts"):
            return ""
        settings, window = dataclasses.replace(self._settings, sampler=kind), len(self._record.times)  # type: ignore[arg-type]
        try:
            Choice(0, self._model, self._problem, window, settings, whole_path=self._whole_path)
        except InputError:
            return ""
        return f"use sampler={kind!r}"

    def _about(self, mode: Mode) -> Sampler:
        arguments = (self._key, self._window)
        if self._kind == "pcn":
            return _explained(PCN(*arguments, mode, self._times), mode=mode)
        gaussian = laplace.approximate(self._window, mode, self._times)
        if not np.isfinite(gaussian.factor).all():
            raise NoDensityError(
                "The Hessian at the mode is not finite. Use sampler='pcn', which needs no derivative."
            )
        if self._kind in ("hmc", "importance"):
            return _explained(
                (SplitHMC if self._kind == "hmc" else Importance)(*arguments, gaussian, self._times),
                mode=mode,
            )
        spread = self._pilot(gaussian)
        finding = f"the log weights of {_PILOT_DRAWS} pilot draws had a deviation of {spread:.2g}"
        sampler: Sampler = LaplacePCN(
            *arguments, gaussian, self._times, independent=spread < _NEARLY_GAUSSIAN
        )
        if self._kind == "auto":
            hmc = SplitHMC(*arguments, gaussian, self._times)
            sampler.fallback = _explained(
                hmc, "independent proposals had heavy-tailed weights, or stuck", mode
            )
            sampler = sampler if spread < _NEARLY_GAUSSIAN else hmc
        return _explained(sampler, finding, mode)

    def _obstacle(self) -> str | None:
        """Why the model has no plain Gaussian prior on its noise."""
        if names := list(unknowns(self._model)):
            return f"{names[0]} is an unknown parameter"
        *hidden, observed = self._problem.sites
        if not observed.has_moments:
            return f"{observed} has no finite variance"
        return next((f"there is {site}" for site in hidden if not site.is_gaussian), None)

    def _split(self) -> Split | None:
        return self._problem.conditional_split or (
            self._problem.linear_split if unknowns(self._model) else None
        )

    def _nuts(self, *, collapsed: bool) -> Sampler:
        return NoUTurn(self._key, Target.of(self._model, self._record, self._split() if collapsed else None))

    def _best_mode(self) -> tuple[Mode, bool]:
        window = self._window
        if not window.size:
            raise NoDensityError(
                "The model has no noise and no unknown parameter, so there is nothing to sample."
            )
        if not (finite := np.isfinite(prior_path(window)).all(axis=1)).all():
            raise self._problem.blow_up("From its prior mean, ", self._record.times[np.argmin(finite)])
        # Opposite pairs of prior draws find the two modes of a symmetric problem.
        is_small = window.size <= _FEW_UNKNOWNS
        draws = np.asarray(
            jax.random.normal(jax.random.fold_in(self._key, 2**31 + 1), (6 if is_small else 1, window.size))
        )
        modes = parallel_map(
            lambda start: find_mode(window, start, staged=start is None or not is_small),
            starts := [None, *draws, *-draws],
            # All at once, so that no core idles during the last.
            len(starts),
        )
        best, *others = sorted(
            modes, key=lambda mode: np.nan_to_num(mode.cost + 1e-3 * (mode is not modes[0]), nan=np.inf)
        )
        if not np.isfinite(best.cost):
            raise NoDensityError(
                "The data have no finite density under the model. Is the observation noise zero?"
            )
        rivals = (mode for mode in others if mode.converged and mode.cost < best.cost + _RIVAL_NATS)
        return best, any(np.linalg.norm(mode.noise - best.noise) > 0.05 for mode in rivals)

    def _pilot(self, gaussian: laplace.Laplace) -> float:
        pilot = Importance(jax.random.fold_in(self._key, 2**31 + 2), self._window, gaussian, self._times)
        states = [pilot.warm_up(chain, None, lambda _: None) for chain in range(_PILOT_DRAWS // pilot.chunk)]
        with progress("The pilot draws"):
            chunks = parallel_map(pilot.advance, states)
        log_weights = np.hstack([draws.extras["log_weight"] for draws, _ in chunks])
        return float(log_weights.std()) if np.isfinite(log_weights).all() else np.inf


def _explained(sampler: Sampler, reason: str = "", mode: Mode | None = None) -> Sampler:
    sampler.remark = f" It was chosen because {reason}." if reason else ""
    if mode is not None and not mode.converged:
        sampler.remark += f" In the search for the mode {mode}; that slows the sampler but does not bias it."
    return sampler
