"""A function of x, read at offsets from a cut's anchor that may be finer than the floats."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.trees import both_directions, filled, select
from jaxtrunc._measure.cut import Cut
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, clamp, eps, huge, next_up, tiny

# Room at the ends of the float range for a function's own arithmetic and its derivatives.
HEADROOM = 2.0**20
# The least distance from an open end, as a share of it, that x shows well enough.
_RESOLVED = {32: 4e-6, 64: 1e-11}


class Place(NamedTuple):
    """An offset, the float nearest to it, and what that float lacks."""

    t: Array
    x: Array
    residual: Array


class Terms(NamedTuple):
    """What a node adds to an expectation. Sums of them have the same fields."""

    value: Array
    size: Array  # of the value, without cancellation
    doubt: Array  # a bound on its error
    mass: Array
    rising: Array  # the mass on which the function is +inf
    falling: Array


class Reader(NamedTuple):
    """`function(t, x)` on both sides of a cut, along a leading axis. It is a pytree."""

    cut: Cut
    function: Any
    direction: Array
    first: Array | None  # the range of x, or None if the function needs the offset alone
    last: Array | None
    resolved: Array | None  # on which sides the function is right however x rounds near the end

    @classmethod
    def of(cls, cut: Cut, function: Any, needs_x: bool, resolved: Array | None) -> "Reader":
        direction = both_directions(cut.valid, cut.dtype)
        cut = cut.with_rank(direction.ndim)
        reader = cls(cut, function, direction, None, None, resolved)
        if not needs_x:
            return reader
        low, high = lax.stop_gradient((cut.low, cut.high))
        if cut.family.discrete:
            first, last = (counts.to_float(end, cut.dtype) for end in (low, high))
            return reader._replace(first=first, last=last)
        # x keeps off a bound at which the function or its slope is infinite.
        ends = filled(jnp.where(direction > 0, high, low), cut.dtype, cut.valid)
        place = Place(direction * cut.length(direction), ends, jnp.zeros_like(ends))
        value, slope, _ = reader.expansion(place)
        shut = jnp.isfinite(value + slope) & ~cut.family.coordinate().at_infinity(ends)
        ends = jnp.where(shut | cut.is_point, ends, -direction * next_up(-direction * ends))
        ends = lax.stop_gradient(jnp.clip(ends, -huge(ends), huge(ends)))
        return reader._replace(first=ends[:1], last=ends[1:])

    def place(self, t: Array, rest: Array | None = None) -> Place:
        """The point at the offset t. If it is nearer, it is measured `rest` from the bound."""
        cut, zero = self.cut, jnp.zeros_like(t)
        if self.first is None or self.last is None:
            return Place(t, zero, zero)
        if cut.family.discrete:
            x = jnp.clip(counts.minus(cut.anchor, -t), self.first, self.last)
            return Place(t, x, lax.stop_gradient(counts.minus(cut.anchor, x) + t))
        coordinate, anchor, step = cut.family.coordinate(), cut.anchor, t
        if rest is not None:
            bound = coordinate.anchor(jnp.where(self.direction > 0, cut.high, cut.low))
            outer = bound, -self.direction * rest
            anchor, step = select(rest < jnp.abs(t), outer, (anchor, t))
        x = clamp(coordinate.displace(anchor, step, zero), self.first, self.last)
        return Place(t, x, lax.stop_gradient(coordinate.displace(anchor, step, x)))

    def holds(self, place: Place) -> Array:
        """Whether the floats reach a place, and tell it from an end at infinite u."""
        x, cut = place.x, self.cut
        held = jnp.maximum(jnp.abs(place.t), jnp.abs(x)) < huge(x) / HEADROOM
        if self.first is None or cut.family.discrete:
            return held
        limit = limits_by_side(cut, self.direction)
        least = jnp.maximum(_RESOLVED[bits(x)] * jnp.abs(limit), tiny(x) * HEADROOM)
        apart = (jnp.abs(x - limit) >= least) | (jnp.abs(place.t) < 2)
        if self.resolved is not None:
            distance = cut.family.coordinate().displace(cut.anchor, place.t, limit)
            apart |= self.resolved & (jnp.abs(distance) >= tiny(x) * HEADROOM)
        return held & apart

    def expansion(self, place: Place) -> tuple[Array, Array, Array]:
        """The function at the float, and the next two terms of its series. No derivatives."""
        function, (t, x, residual) = lax.stop_gradient((self.function, place))
        (value, first), (_, second) = jax.jvp(
            lambda x: _with_slope(function, t, x, residual), (x,), (residual,)
        )
        return value, first, second / 2

    def _unseen(self, place: Place, first: Array, second: Array) -> Array:
        """What the series may leave out, judged by the slope at the next float."""
        if self.first is None or self.last is None:
            return jnp.zeros_like(first)
        function, (t, x, residual) = lax.stop_gradient((self.function, place))
        other = jnp.where(residual < 0, -next_up(-x), next_up(x))
        other = jnp.clip(other, self.first, self.last)
        there = _with_slope(function, t, other, residual)[1]
        miss = jnp.abs(there - first - 2 * (second / residual) * (other - x))
        miss = jnp.maximum(miss - 8 * eps(x) * (jnp.abs(there) + jnp.abs(first)), 0)
        return jnp.where((other - x != 0) & jnp.isfinite(miss), miss, jnp.abs(second))

    def terms(
        self, place: Place, log_density: Array, width: Array, centre: Array, spare: Place
    ) -> Terms:
        """A node's share of E[f - centre]. Where f could spoil derivatives, `spare` is read."""
        value, first, second = self.expansion(place)
        root = jnp.exp(log_density / 2)  # the density can underflow where the product does not

        def weighted(y: Array | float) -> Array:
            return ((y * root) * root) * width

        mass = weighted(1.0)
        finite, smooth = jnp.isfinite(value), jnp.isfinite(first + second)
        live = finite & jnp.where(smooth, (root > 0) & (width != 0), mass > eps(mass) ** 1.5)
        value_, first_ = _with_slope(self.function, *select(live, place, spare))
        value_ = jnp.where(live, value_, jnp.where(finite, value, centre)) - centre
        value_ += jnp.where(live & smooth, first_ + second, 0)
        doubt = jnp.where(
            finite, jnp.where(smooth, self._unseen(place, first, second), 0), huge(mass)
        )
        part = weighted(value_)
        others = (
            jnp.abs(part),
            jnp.abs(weighted(doubt)),
            mass,
            *(jnp.where(value == end, mass, 0) for end in (jnp.inf, -jnp.inf)),
        )
        return Terms(part, *lax.stop_gradient(others))


def limits_by_side(cut: Cut, direction: Array) -> Array:
    """The x at which the cut's coordinate is infinite, in each direction."""
    start, end = (jnp.asarray(end, cut.dtype) for end in cut.family.coordinate().limits)
    return jnp.where(direction > 0, end, start)


def _with_slope(function: Any, t: Array, x: Array, residual: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: function(t, x), (x,), (residual,))
