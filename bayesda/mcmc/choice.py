"""Choosing a sampler: by its name, or else by the model's structure and a short pilot."""

import contextlib
from dataclasses import replace
from typing import Final, NamedTuple

from ..guides.search import SMALL_STATE, Search
from ..runtime.errors import InputError
from .backend import Backend
from .peak import find_peak
from .pilot import is_missed, tame_times
from .request import Request, discrete_site
from .samplers.base import Sampler
from .samplers.dense import DenseNUTS
from .samplers.guided import GuidedHMC, rivals
from .samplers.hmc import CollapsedHMC, SplitHMC
from .samplers.nuts import CollapsedNUTS, NoUTurn
from .samplers.particle import ParticleMCMC
from .samplers.pcn import PCN, Importance, LaplacePCN
from .settings import PARTICLE_SETTINGS, changed

BY_PARTICLES: Final = "particle-mcmc"
# By their names in GoldStandard.
SAMPLERS: dict[str, type[Sampler]] = {
    "nuts": NoUTurn,
    "collapsed-nuts": CollapsedNUTS,
    "collapsed-hmc": CollapsedHMC,
    "pcn": PCN,
    "laplace-pcn": LaplacePCN,
    "importance": Importance,
    "hmc": SplitHMC,
    "guided": GuidedHMC,
    BY_PARTICLES: ParticleMCMC,
}
# From this many times on, a pilot asks whether NUTS needs a guide.
_LONG = 12


def _may_guide(request: Request) -> bool:
    """It runs other numbers of chains and draws, so it stands back if the user gave those."""
    problem, is_set = request.problem, changed(request.settings, ("sampler", "chains", "draws", "max_draws"))
    if is_set or problem.is_deterministic or problem.is_linear:
        return False
    with contextlib.suppress(InputError):
        GuidedHMC.prepare(request)
        return True
    return False


class MCMC(NamedTuple):
    """A request that a sampler has accepted. Its `name` is "auto" if a pilot about the mode will choose."""

    request: Request
    name: str

    @staticmethod
    def prepare(request: Request) -> "MCMC":
        """Choose as far as the model's structure allows, and refuse what that sampler cannot do."""
        name: str = request.settings.sampler
        site, remedy = (
            discrete_site(request.problem),
            "Leave sampler out, and particles that need none are used.",
        )
        if name == "auto" and (site or any(request.problem.black_boxes)):
            name = BY_PARTICLES
        if name != BY_PARTICLES:
            request.problem.require_derivatives(f"The sampler {name!r}", remedy)
        if name != BY_PARTICLES and site:
            raise InputError(f"The sampler {name!r} follows gradients, and {site} is discrete. {remedy}")
        if name == "auto" and (request.obstacle or not request.problem.is_deterministic):
            collapsed = "collapsed-nuts" if request.obstacle else "collapsed-hmc"
            name = "nuts" if request.split is None else collapsed
        if name == "nuts" and request.problem.state_size > SMALL_STATE and _may_guide(request):
            name = "guided"
        SAMPLERS.get(name, LaplacePCN).prepare(request)
        return MCMC(request, name)

    def __str__(self) -> str:
        spelt = {"auto": "a Laplace sampler", "guided": "guided HMC", "importance": "importance sampling"}
        name = spelt.get(self.name, self.name.replace("-", " "))
        for word in ("NUTS", "HMC", "MCMC", "pCN", "Laplace"):
            name = name.replace(word.lower(), word)
        return f"{name} on {self.request.covered}"

    @property
    def unused(self) -> tuple[str, ...]:
        """The settings that this sampler has no use for."""
        return ("runs",) if self.name == BY_PARTICLES else PARTICLE_SETTINGS

    def sampler(self, backend: Backend | None = None) -> Sampler:
        """Do the sampler's long set-up. One that the user did not name may get a fallback."""
        request, backend = self.request, backend or Backend()
        if self.name == BY_PARTICLES:
            return ParticleMCMC.build(request, backend.checkpoints, backend.prefix)
        if self._falls_back_to_nuts:
            nuts = CollapsedNUTS.build(request).because("collapsed HMC diverged or hardly mixed")
            return replace(CollapsedHMC.build(request), fallback=nuts)
        if self.name == "guided" and request.settings.sampler == "auto":
            return GuidedHMC.build(request).because(f"the state has over {SMALL_STATE} variables")
        if self.name == "nuts" and not request.is_check and request.window >= _LONG and _may_guide(request):
            guides = Search.of(request.problem, request.key).guides(request.window - 1)
            guided = request._replace(guides=guides)
            if is_missed(request, guides):
                return GuidedHMC.build(guided).because("a guide found far more evidence than particles did")
            if tame_times(guides, request.window) < request.window and not rivals(guides, at_end=False):
                return GuidedHMC.build(guided).because("NUTS would be slow on so stiff a posterior")
        if self.name in ("nuts", "collapsed-nuts") and request.settings.sampler == "auto":
            return self._quickest_nuts(backend)
        may_curve = not backend.has_plain_chains()
        if self.name == "laplace-pcn":
            return LaplacePCN.piloted(request.key, find_peak(request).with_laplace(), may_curve=may_curve)
        if self.name != "auto":
            return SAMPLERS[self.name].build(request)
        if (peak := find_peak(request)).has_rival:
            return NoUTurn.build(request).because("a search from several starts found more than one mode")
        pcn = LaplacePCN.piloted(request.key, peak := peak.with_laplace(), may_curve=may_curve)
        hmc = SplitHMC(request.key, peak.times, peak=peak)
        if not pcn.is_independent:
            return hmc.because(pcn.reason)
        return replace(pcn, fallback=hmc.because("independent proposals had heavy-tailed weights, or stuck"))

    def _quickest_nuts(self, backend: Backend) -> Sampler:
        """A dense metric where it serves, unless plain chains have left checkpoints to carry on from."""
        plain = (NoUTurn if self.name == "nuts" else CollapsedNUTS).build(self.request)
        if backend.has_plain_chains():
            return plain
        return DenseNUTS.in_place_of(plain, self.request.problem.state_size) or plain

    def switch_to(self, name: str) -> str:
        """How to ask for that sampler, or "" if it is in use or would be refused."""
        is_in_use = name == self.name or (self._falls_back_to_nuts and name == "collapsed-nuts")
        if self.request.can_switch and not is_in_use:
            with contextlib.suppress(InputError):
                SAMPLERS[name].prepare(self.request)
                return f"use sampler={name!r}"
        return ""

    @property
    def _falls_back_to_nuts(self) -> bool:
        return self.request.settings.sampler == "auto" and self.name == "collapsed-hmc"
