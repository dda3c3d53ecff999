"""Whether a sampler with no guide can cope with a window of a noisy model."""

import jax
import numpy as np

from ..filters import Particle, driver
from ..filters.driver import Outputs, Schedule
from ..guides.search import Guides, stiffness
from .request import Request

# NUTS is slow where the stiffness is above the first, and its root times the steps is above the second.
_STIFF, _NUTS_BUDGET = 300.0, 2000.0
_PARTICLES, _MISSED_NATS = 2000, 8.0


def tame_times(guides: Guides, window: int) -> int:
    """On how many of the first times NUTS is quick. Chaos and sharp observations slow it."""
    system, found, _ = guides
    if not found:
        return window
    steps = system.done[:window]
    ratios = stiffness(found[0], int(system.count))[steps]
    return int(((ratios <= _STIFF) | (np.sqrt(ratios) * steps <= _NUTS_BUDGET)).sum())


def is_missed(request: Request, guides: Guides) -> bool:
    """Whether a guide finds far more evidence than particles, by which NUTS starts and changes mode."""
    model, method = request.problem.model, Particle(particles=_PARTICLES).prepare(request.problem)
    key = jax.random.fold_in(request.key, 2**31 + 4)
    track = driver.run(key, method, model, Schedule.of(request.record, model), Outputs())[0]
    evidence = np.nan_to_num(np.sum(track.log_likelihood), nan=-np.inf)
    return bool(guides.found and guides.found[0].log_evidence - _MISSED_NATS > evidence)
