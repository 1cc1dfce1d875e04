"""An envelope for counts whose pmf is proportional to k**-s, which is log-convex.

The anchor is an atom. Each later count lies under the same power of a real k over the unit step
before it, and that is drawn by inversion. It accepts about 4/5 of proposals or more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.cut import Cut
from jaxtrunc._sampling.randomness import Randomness
from jaxtrunc._special import counts
from jaxtrunc._special.decay import decay_step
from jaxtrunc._special.elementary import decay_integral

# No uniform number reaches a point that lies this far below the anchor, as a log.
_DEEPEST = 50


class ZipfEnvelope(NamedTuple):
    """At the distance y from the anchor, the height is exp(`lift`) (1 + y / `start`)**-`power`."""

    power: Array
    start: Array
    width: Array  # in log(start + y)
    lift: Array
    area: Array

    @classmethod
    def over(cls, cut: Cut, power: Array) -> "ZipfEnvelope":
        start, length = cut.anchor.astype(cut.dtype), counts.to_float(cut.right, cut.dtype)
        # A proposal stands for its whole block, which may end past the bound and start higher.
        width = jnp.log1p(length * (1 + 2 * counts.GRAIN_SHARE) / start)
        lift = counts.GRAIN_SHARE * jnp.clip(power, 2, _DEEPEST)
        area = jnp.exp(lift) * start * decay_integral(power - 1, width)
        return cls(power, start, width, lift, area)

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        u, complement = randomness.uniforms()
        q = complement * ((1 + self.area) / self.area)
        p = jnp.where(self.area < 1, 1 - q, jnp.maximum(u * (1 + self.area) - 1, 0) / self.area)
        far, step = decay_step(self.power - 1, self.width, p, q)
        # Counts that overflow are all judged as the largest.
        most = jnp.log1p(float(counts.infinity()) * (1 + counts.GRAIN_SHARE / 8) / self.start)
        log_reach = jnp.minimum(jnp.where(far, self.width - step, step), most)
        y = self.start * jnp.expm1(log_reach)
        grain = counts.grain(jnp.maximum(y, jnp.minimum(self.area, self.start)))
        start = jnp.floor(counts.in_grains(y, grain)) * grain
        t = counts.scatter(start, grain, randomness.count_bits())
        beyond = q < 1
        log_height = self.lift - self.power * log_reach
        return jnp.where(beyond, counts.add(t, 1), 0), jnp.where(beyond, log_height, 0)
