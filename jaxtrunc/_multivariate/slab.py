"""One coordinate given the earlier ones: a normal of variance 1 between two bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.trees import select
from jaxtrunc._sampling.randomness import shares
from jaxtrunc._special.elementary import LOG_2PI, bits, capped
from jaxtrunc._special.elementwise import elementwise_jvp
from jaxtrunc._special.legendre import gauss_legendre
from jaxtrunc._special.mills import ENDLESS, Span
from jaxtrunc._special.normal_quantile import normal_quantile

# A log-density that has fallen this far leaves under an ulp of a second moment beyond it.
FALL = {32: 21.0, 64: 44.0}
# A Gauss rule of this order follows such a fall to rounding.
_NODES = {32: 16, 64: 28}


def panel_rule(like: Array) -> tuple[Array, Array]:
    """The nodes in (0, 1) and the weights for one panel."""
    nodes, weights = gauss_legendre(_NODES[bits(like)])
    return jnp.asarray(nodes, like.dtype), jnp.asarray(weights, like.dtype)


def reach(z: Array) -> Array:
    """How far beyond z >= 0 the log-density falls by `FALL`."""
    fall = FALL[bits(z)]
    return 2 * fall / (z + jnp.hypot(z, (2 * fall) ** 0.5))


class Slab(NamedTuple):
    """N(centre, 1) between `low` and `high`. The arrays have one rank."""

    centre: Array
    low: Array
    high: Array

    @property
    def top(self) -> Array:
        """The densest point."""
        centre, low, high = self
        return jnp.where(low > centre, low, jnp.where(high < centre, high, centre))

    def _span(self) -> tuple[Span, Array]:
        """The interval as seen from `top`, and the sign of the way outward."""
        top, mirrored = self.top, self.high < self.centre
        left, right = top - self.low, self.high - top
        sign = jnp.where(mirrored, -1, jnp.ones_like(top))
        lengths = select(mirrored, (left, right), (right, left))
        return Span(sign * (top - self.centre), *lengths), sign

    def log_size(self) -> Array:
        """log of the mass over the density at `top`."""
        return jnp.log(self._span()[0].mass())

    def log_mass(self) -> Array:
        """log of the mass."""
        return self.log_size() - ((self.top - self.centre) ** 2 + LOG_2PI) / 2

    @elementwise_jvp
    def mean(self) -> Array:
        """The mean, less `top`."""
        span, sign = self._span()
        return sign * span.mean()

    def mean_slopes(self, mean: Array, log_size: Array) -> "Slab":
        """The slopes of `top` + `mean` in each field, from the densities at the bounds."""
        centre, top = self.centre, self.top

        def by(bound: Array) -> Array:
            step = jnp.clip(bound - top, -ENDLESS, ENDLESS)
            return jnp.abs(step - mean) * jnp.exp(-step * (top - centre + step / 2) - log_size)

        by_low, by_high = by(self.low), by(self.high)
        return Slab(1 - by_low - by_high, by_low, by_high)

    def variance(self) -> Array:
        """The variance, by a Gauss rule on each side of `top`: a closed form would cancel."""
        span, _ = self._span()
        nodes, weights = (x.reshape(-1, *(1,) * (span.z.ndim + 1)) for x in panel_rule(span.z))
        limit = reach(span.z)
        lengths = jnp.stack([capped(span.outward, limit), -capped(span.back, limit)])[None]
        t = lengths * nodes
        shares = jnp.stack([lengths[:, 0], -lengths[:, 1]], 1)
        masses = shares * weights * jnp.exp(-t * (span.z[None, None] + t / 2))
        masses /= masses.sum((0, 1), keepdims=True)
        return (masses * (t - (masses * t).sum((0, 1), keepdims=True)) ** 2).sum((0, 1))

    def quantile(self, p: Array, q: Array) -> Array:
        """The point with probability p below it, and q above."""
        span, sign = self._span()
        end, step = normal_quantile(span, *select(sign < 0, (q, p), (p, q)))
        start = jnp.where(end == 0, self.top, jnp.where(sign * end < 0, self.low, self.high))
        return start + sign * step


def standard_normal(fine: Array) -> Array:
    """One for each fine uniform."""
    whole = (jnp.full((1,) * fine.ndim, x, fine.dtype) for x in (0, -jnp.inf, jnp.inf))
    return Slab(*whole).quantile(*shares(fine))
