"""The rejection loop."""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._measure.cut import Cut
from jaxtrunc._measure.inspection import allowance
from jaxtrunc._sampling.devroye import Algorithm1, Algorithm2
from jaxtrunc._sampling.power_law import PowerLaw
from jaxtrunc._sampling.randomness import Randomness, Words
from jaxtrunc._sampling.tangent import CountTangent, Tangent
from jaxtrunc._special import counts
from jaxtrunc._special.trees import filled, select

# No envelope accepts under 1/5 of proposals, and 0.8**200 < 1e-18.
DEFAULT_MAX_PROPOSALS = 200

_ENVELOPES: dict[tuple[str, bool], Any] = {
    ("tangent", False): Tangent,
    ("tangent", True): CountTangent,
    ("devroye", False): Algorithm1,
    ("devroye", True): Algorithm2,
}


class Envelope(NamedTuple):
    """A method's envelope, and the one that replaces it where a pmf is not log-concave."""

    main: Any
    power_law: PowerLaw | None

    @classmethod
    def over(cls, cut: Cut, method: str) -> "Envelope":
        bound = cut.family.power_bound()
        main = _ENVELOPES[method, cut.family.discrete].over(cut)
        return cls(main, None if bound is None else PowerLaw.over(cut, *bound))

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        if self.power_law is None:
            return self.main.propose(randomness)
        # An element uses one of the two, so they can share their random numbers.
        other = self.power_law.propose(copy.copy(randomness))
        return select(self.power_law.used, other, self.main.propose(randomness))


class Outcome(NamedTuple):
    """The offsets, with NaN or its count where none was accepted."""

    t: Array
    proposals: Array
    breach: Array | None  # for a user's density: an offset at which it exceeded the envelope, or 0


def is_missing(t: Array) -> Array:
    """Whether t is NaN, or the count that stands for it."""
    return t == counts.missing() if counts.is_count(t) else jnp.isnan(t)


def reject(cut: Cut, envelope: Envelope, key: Words, index: Array, max_proposals: int) -> Outcome:
    """Proposes for every element of `index` until all have accepted, or `max_proposals` times."""
    family = cut.family
    log_ratio = family.log_ratio(cut.anchor)

    def attempt(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        round_, old = carry
        randomness = Randomness(key, index, round_, cut.dtype)
        w = randomness.uniform()
        t, log_height = envelope.propose(randomness)
        pending = is_missing(old.t)
        inside = (t >= -cut.left) & (t <= cut.right)
        height = log_ratio(t if family.trusted else jnp.where(inside, t, 0))
        accept = inside & (w <= jnp.exp(height - log_height))
        breach = old.breach
        if breach is not None:
            slack = allowance(cut, t, log_height)
            breach = jnp.where(pending & inside & ~(height <= log_height + slack), t, breach)
        proposals = jnp.where(pending, round_ + 1, old.proposals)
        return round_ + 1, Outcome(jnp.where(pending & accept, t, old.t), proposals, breach)

    def unfinished(carry: tuple[Array, Outcome]) -> Array:
        return (carry[0] < max_proposals) & is_missing(carry[1].t).any()

    zero = filled(0, cut.left.dtype, cut.valid, index, key)
    # An invalid element or a single real point has nothing to wait for.
    idle = ~cut.valid if family.discrete else ~cut.valid | ((cut.left == 0) & (cut.right == 0))
    first = Outcome(
        jnp.where(idle, zero, counts.missing() if family.discrete else jnp.nan),
        filled(cut.valid, jnp.int32, zero),
        None if family.trusted else zero,
    )
    return lax.while_loop(unfinished, attempt, (jnp.zeros((), jnp.int32), first))[1]
