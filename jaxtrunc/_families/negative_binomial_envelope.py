"""An envelope for counts whose pmf falls at least as fast as (k + n)**(n - 1) p**k, with n < 1.

Such a pmf need not be log-concave. Its anchor is an atom. Over the next -1 / log p counts the
envelope follows the power, and from there the geometric factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.cut import Cut
from jaxtrunc._sampling.randomness import Randomness
from jaxtrunc._sampling.tangent import Tail, falling_tail
from jaxtrunc._special import counts


class PowerEnvelope(NamedTuple):
    """Distances y count from the first count after the anchor."""

    used: Array
    power: Array
    pole: Array  # the power law is (1 + y / pole)**(power - 1)
    log_start: Array  # the log of its height at y = 0
    rise: Array  # (1 + head / pole)**power - 1
    head_area: Array
    tail: Tail  # in blocks of `counts.grain(tail.edge)`
    log_tail: Array

    @classmethod
    def over(cls, cut: Cut, used: Array, power: Array, log_p: Array) -> "PowerEnvelope":
        length = counts.to_float(cut.right, cut.dtype)
        log_next = _log_next(cut)
        pole = cut.anchor.astype(cut.dtype) + 1 + power
        head = jnp.minimum(jnp.floor(-1 / log_p), length)
        grain = counts.grain(head)
        head = jnp.ceil(counts.in_grains(head, grain)) * grain
        # A proposal y stands for its whole block, whose first count may be higher by this much.
        log_start = log_next + (1 - power) * jnp.log1p(jnp.maximum(1 / pole, counts.GRAIN_SHARE))
        log_reach = jnp.log1p(head / pole)
        rise = jnp.expm1(power * log_reach)

        log_tail = log_next + (power - 1) * log_reach + head * log_p
        steps = -1 / (grain * log_p)
        blocks = jnp.ceil(counts.in_grains(length - head, grain)) + (grain > 1).astype(cut.dtype)
        height = grain * jnp.exp(log_tail) / (-steps * jnp.expm1(-1 / steps))
        head_area = jnp.exp(log_start) * pole * (rise / power)
        return cls(
            used,
            power,
            pole,
            log_start,
            rise,
            head_area,
            falling_tail(head, steps, height, jnp.maximum(blocks, 0)),
            log_tail,
        )

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        tail = self.tail
        total = 1 + self.head_area + tail.area
        u, complement = randomness.uniforms()
        in_head, in_tail = u * total < self.head_area, complement * total < tail.area

        log_reach = jnp.log1p(self.rise * (u * total / self.head_area)) / self.power
        y = self.pole * jnp.expm1(log_reach)
        steps = jnp.floor(tail.scale * tail.depth(complement * total))
        grain = counts.grain(
            jnp.where(in_head, jnp.maximum(y, jnp.minimum(self.pole, tail.edge)), tail.edge)
        )
        start = jnp.floor(counts.in_grains(y, grain)) * grain
        start = jnp.where(in_head, start, tail.edge + steps * grain)
        t = counts.add(counts.scatter(start, grain, randomness.count_bits()), 1)
        log_height = jnp.where(
            in_head,
            self.log_start + (self.power - 1) * log_reach,
            self.log_tail - steps / tail.scale,
        )
        return jnp.where(in_head | in_tail, t, 0), jnp.where(in_head | in_tail, log_height, 0)


def _log_next(cut: Cut) -> Array:
    """The log-ratio at the first count after the anchor."""
    if (recurrence := cut.family.recurrence(cut.anchor)) is None:
        return cut.family.log_ratio(cut.anchor)(jnp.minimum(cut.right, 1))
    top, bottom, _ = recurrence.step(jnp.zeros((), cut.dtype))
    return jnp.log(top / bottom)
