"""What a sampler is, and what it gives."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from ...runtime.keys import folded
from ..certificate import Check
from ..control_variates import Controls
from ..peak import Peak
from ..request import Request
from .pacing import Pace

# Is told how many more steps are done.
Advance = Callable[[float], None]


class Draws(NamedTuple):
    """Arrays that lead with (chain, draw), or with (draw,) for one chain. `extras` are the sampler's own."""

    path: np.ndarray
    parameters: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]


@dataclass(frozen=True)
class Sampler[State]:
    """A Markov kernel. A chain's state is a named tuple of plain arrays, which can be stored or sent.

    Attributes:
        chunk: How many draws `advance` returns.
        first_draws, warmup: How many draws and tuning steps of each chain are likely to be enough.
        width: How many chains one state holds. If several, `advance` gives (draw, chain, ...).
        prefix: What the names of its checkpoints begin with.
        acceptances, attempt: For a sampler that can diverge, its target acceptances, and the one in use.
        times: The positions in the window at which the path is kept.
        peak: The mode at which the chains start, if the sampler needs one.
        name, reason: What the certificate calls it, and why it was chosen.
        fallback: The sampler to turn to if this one's own checks fail, or if it hardly mixes.
    """

    chunk: ClassVar[int] = 50
    first_draws: ClassVar[int] = 500
    width: ClassVar[int] = 1
    prefix: ClassVar[str] = ""
    acceptances: ClassVar[tuple[float, ...]] = ()
    key: Array
    times: np.ndarray
    _: KW_ONLY
    peak: Peak | None = None
    name: str
    warmup: int
    attempt: int = 0
    reason: str = ""
    fallback: "Sampler | None" = None
    pace: Pace = field(default_factory=Pace)

    @classmethod
    def prepare(cls, request: Request) -> None:
        """Refuse what this sampler cannot do, before any long work."""
        request.require_room()

    @classmethod
    def build(cls, request: Request) -> Self:
        """The sampler for a request that it has accepted. This may take long, as it may need the mode."""
        raise NotImplementedError

    def warm_up(self, chain: int, previous: State | None = None, advance: Advance = lambda _: None) -> State:
        """A tuned chain. `previous` is where it stood before this sampler was retuned."""
        raise NotImplementedError

    def advance(self, state: State) -> tuple[Draws, State]:
        raise NotImplementedError

    def restored(self, leaves: list[Any]) -> State:
        """The state with these leaves. Checkpoints store them by position, so their order must stay."""
        raise NotImplementedError

    def finish(self, draws: Draws) -> Draws:
        return draws

    def checks(self, draws: Draws) -> list[Check]:
        """The conditions of this sampler's own, beside R-hat and ESS."""
        if not self.acceptances:
            return []
        count = int(draws.stats["diverging"].sum())
        found = f"{count} at a target acceptance of {self.acceptance:g}"
        return [Check("Divergences", not count, found, "none")]

    def retuned(self) -> "Sampler | None":
        """What to start afresh with after one of those fails, or None if nothing is left to try."""
        has_next = self.attempt + 1 < len(self.acceptances)
        return replace(self, attempt=self.attempt + 1) if has_next else self.fallback

    def controls(self, draws: Draws, position: int) -> Controls:
        """What the moments at one of the kept times are estimated from."""
        return Controls(draws.path[:, :, position])

    def log_weights(self, draws: Draws) -> tuple[np.ndarray, np.ndarray] | None:
        """If it has a proposal for the evidence: the log weights of fresh draws from that, and of these."""
        return None

    def because(self, reason: str) -> Self:
        return replace(self, reason=reason)

    def chain_key(self, chain: int) -> Array:
        """The key from which a chain starts in this attempt."""
        return folded(self.key, chain, self.attempt)

    @property
    def acceptance(self) -> np.ndarray:
        return np.asarray(self.acceptances[self.attempt])
