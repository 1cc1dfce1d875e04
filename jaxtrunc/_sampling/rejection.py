"""The rejection loop."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import filled, select
from jaxtrunc._sampling.devroye import Algorithm1, Algorithm2
from jaxtrunc._sampling.randomness import Randomness, Words
from jaxtrunc._sampling.tangent import CountTangent, Tangent
from jaxtrunc._special import counts
from jaxtrunc._univariate.inspection import allowance

# No envelope accepts under 1/5 of proposals, and 0.8**200 < 1e-18.
DEFAULT_MAX_PROPOSALS = 200
# Proposals in one kernel of an accelerator. Eight take twice as long to compile, and may not fuse.
_PER_KERNEL = 4

_ENVELOPES: dict[tuple[str, bool], Any] = {
    ("tangent", False): Tangent,
    ("tangent", True): CountTangent,
    ("devroye", False): Algorithm1,
    ("devroye", True): Algorithm2,
}


class Envelope(NamedTuple):
    """A method's envelope, and the family's own for where its pmf is not log-concave."""

    main: Any
    own: Any

    @classmethod
    def over(cls, cut: Cut, method: str) -> "Envelope":
        own = cut.family._envelope(cut)
        if cut.family._power_tail:
            return cls(own, None)
        return cls(_ENVELOPES[method, cut.family.discrete].over(cut), own)

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        if self.own is None:
            return self.main.propose(randomness)
        # An element uses one of the two, so they can share their random numbers.
        other = self.own.propose(copy.copy(randomness))
        return select(self.own.used, other, self.main.propose(randomness))


class Outcome(NamedTuple):
    """The offsets, with NaN or its count where none was accepted."""

    t: Array
    proposals: Array
    breach: Array | None  # for a user's density: an offset at which it exceeded the envelope, or 0


class Job(NamedTuple):
    """All that a draw depends on. The arrays broadcast together, and `number` counts the draws."""

    cut: Cut
    envelope: Envelope
    key: Words
    number: Array

    def attempt(self, round_: Array) -> Outcome:
        """One proposal for every draw."""
        cut, verified = self.cut, self.cut.family._verified
        randomness = Randomness(self.key, self.number, round_, cut.dtype)
        w = randomness.uniform()
        t, log_height = self.envelope.propose(randomness)
        inside = (t >= -cut.left) & (t <= cut.right)
        height = cut.family.log_ratio(cut.anchor)(t if verified else jnp.where(inside, t, 0))
        accept = inside & (w <= jnp.exp(height - log_height))
        breach = None
        if not verified:
            above = inside & ~(height <= log_height + allowance(cut, t, log_height))
            breach = jnp.where(above, t, 0)
        # A breach ends the search too: it fails the element.
        done = accept if breach is None else accept | (breach != 0)
        return Outcome(counts.or_nan(done, t), filled(round_ + 1, jnp.int32, t), breach)

    def start(self) -> Outcome:
        """The state before any proposal. An invalid element or a real point has no need of one."""
        cut = self.cut
        zero = filled(0, cut.left.dtype, cut.valid, self.number, self.key)
        idle = ~cut.valid if cut.family.discrete else (cut.left == 0) & (cut.right == 0)
        t = counts.or_nan(idle, zero)
        return Outcome(
            t, filled(cut.valid & idle, jnp.int32, t), None if cut.family._verified else zero
        )

    def first(self) -> Outcome:
        """The state after one round."""
        old = self.start()
        return select(counts.is_nan(old.t), self.attempt(jnp.zeros((), np.int32)), old)


def reject(job: Callable[[], Job], max_proposals: int, width: int = 1) -> Outcome:
    """Makes `width` proposals a round for every draw, until all have accepted or had their most.

    Each round asks for the job, so its envelope can be made in the kernel that proposes.
    """

    def goes_on(outcome: Outcome) -> Array:
        return counts.is_nan(outcome.t) & (outcome.proposals < max_proposals)

    def round_(outcome: Outcome) -> Outcome:
        current = job()

        def propose(old: Outcome, _: None = None) -> tuple[Outcome, None]:
            return select(goes_on(old), current.attempt(old.proposals), old), None

        if width == 1:
            return propose(outcome)[0]
        return lax.scan(propose, outcome, length=width, unroll=_PER_KERNEL)[0]

    return lax.while_loop(lambda outcome: goes_on(outcome).any(), round_, job().start())
