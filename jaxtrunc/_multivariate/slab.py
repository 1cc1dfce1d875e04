"""One coordinate given the earlier ones: a normal of variance 1 between two bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._backend.fusion import stored_together
from jaxtrunc._core.trees import select
from jaxtrunc._sampling.randomness import shares
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import bits, capped
from jaxtrunc._special.mills import ENDLESS, Span
from jaxtrunc._special.normal_quantile import normal_quantile
from jaxtrunc._special.polynomials import gauss_legendre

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

    def log_size_by_moments(self) -> Array:
        """The same with the derivatives of `size_and_mean`, which compile to fewer kernels."""
        return _log_size(self)

    @elementwise_jvp
    def mean(self) -> Array:
        """The mean, less `top`."""
        span, sign = self._span()
        return sign * span.mean()

    def size_and_mean(self) -> tuple[Array, Array]:
        """`log_size` and `mean` from one kernel. The mean's slopes may be off by an ulp of 1."""
        return _size_and_mean(self)

    def _edges(self, log_size: Array) -> list[tuple[Array, Array]]:
        """Each bound less `top`, and the density there."""
        top = self.top
        steps = (jnp.clip(bound - top, -ENDLESS, ENDLESS) for bound in (self.low, self.high))
        return [(x, jnp.exp(-x * (top - self.centre + x / 2) - log_size)) for x in steps]

    def mean_slopes(self, log_size: Array, mean: Array) -> "Slab":
        """The slopes of `top` + `mean` in each field, from the densities at the bounds."""
        (low, at_low), (high, at_high) = self._edges(log_size)
        by_low, by_high = (mean - low) * at_low, (high - mean) * at_high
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


@jax.custom_jvp
def _log_size(slab: Slab) -> Array:
    return slab.log_size()


@_log_size.defjvp
def _log_size_jvp(primals: tuple[Slab], tangents: tuple[Slab]) -> tuple[Array, Array]:
    values, slopes = _size_and_mean_jvp(primals, tangents)
    return values[0], slopes[0]


@jax.custom_jvp
@jax.jit
def _size_and_mean(slab: Slab) -> tuple[Array, Array]:
    span, sign = slab._span()
    return stored_together((slab.log_size(), sign * span.mean()))


@_size_and_mean.defjvp
def _size_and_mean_jvp(primals: tuple[Slab], tangents: tuple[Slab]) -> tuple[Any, Any]:
    """The slopes are formulas in the two values, so derivatives of any order cost little more."""
    (slab,), (moved,) = primals, tangents
    log_size, mean = _size_and_mean(slab)
    shift = jax.jvp(lambda slab: slab.top, primals, tangents)[1]
    centre, low, high = (x - shift for x in moved)
    (_, at_low), (_, at_high) = slab._edges(log_size)
    slopes = slab.mean_slopes(log_size, mean)
    return (log_size, mean), (
        mean * centre - at_low * low + at_high * high,
        slopes.centre * centre + slopes.low * low + slopes.high * high,
    )


def standard_normal(fine: Array) -> Array:
    """One for each fine uniform."""
    whole = (jnp.full((1,) * fine.ndim, x, fine.dtype) for x in (0, -jnp.inf, jnp.inf))
    return Slab(*whole).quantile(*shares(fine))
