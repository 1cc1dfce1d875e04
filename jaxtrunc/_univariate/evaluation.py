"""A function of x, read at offsets from a cut's anchor that may be finer than the floats."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.cut import Cut, Place
from jaxtrunc._core.trees import both_directions, filled, select
from jaxtrunc._integrators.recurrence import scored_log_ratio
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, clamp, eps, huge, next_up, tiny

# Room at the ends of the float range for a function's own arithmetic and its derivatives.
HEADROOM = 2.0**20
# The least distance from an open end, as a share of it, that x shows well enough.
_RESOLVED = {32: 4e-6, 64: 1e-11}


class Terms(NamedTuple):
    """What a node adds to an expectation. Sums of them have the same fields."""

    value: Array
    size: Array  # of the value, without cancellation
    error: Array  # an estimate
    mass: Array
    rising: Array  # the mass on which the function is +inf
    falling: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluator:
    """`function(place)` on both sides of a cut, along a leading axis."""

    cut: Cut
    function: Any
    direction: Array
    first: Array | None  # the range of x, or None if the function needs the offset alone
    last: Array | None
    resolved: Array | None  # on which sides the function is right however x rounds near the end
    # Whether it keeps its digits by itself. If not, a Taylor series goes from x to the offset.
    exact: bool = dataclasses.field(metadata={"static": True})
    flat: Array | None = None  # on which sides it is smooth at the end itself
    pole: Array | None = None  # on which it is infinite there

    @classmethod
    def of(
        cls, cut: Cut, function: Any, needs_x: bool, resolved: Array | None, exact: bool
    ) -> "Evaluator":
        direction = both_directions(cut.valid, cut.dtype)
        cut = cut.with_rank(direction.ndim)
        evaluator = cls(cut, function, direction, None, None, resolved, exact or not needs_x)
        if not needs_x:
            return evaluator
        low, high = lax.stop_gradient((cut.low, cut.high))
        if cut.family.discrete:
            first, last = (counts.to_float(end, cut.dtype) for end in (low, high))
            return dataclasses.replace(evaluator, first=first, last=last)
        # x keeps off a bound at which the function or its slope is infinite.
        ends = filled(jnp.where(direction > 0, high, low), cut.dtype, cut.valid)
        zero = jnp.zeros_like(ends)
        place = Place(direction * cut.length(direction), zero, ends, zero)
        value, slope, _ = evaluator.expansion(place)
        if cut.family._has_user_map:
            # A user's map may reach its limit in floats while its base goes on.
            flat = jnp.isfinite(ends) & jnp.isfinite(
                evaluator.expansion(place._replace(residual=zero + 1))[1] + value
            )
            evaluator = dataclasses.replace(evaluator, flat=flat & (not evaluator.exact))
        shut = jnp.isfinite(value + slope) & ~cut.family.coordinate().at_infinity(ends)
        ends = jnp.where(shut | cut.is_point, ends, -direction * next_up(-direction * ends))
        ends = stored_with_derivatives(lax.stop_gradient(jnp.clip(ends, -huge(ends), huge(ends))))
        return dataclasses.replace(evaluator, first=ends[:1], last=ends[1:], pole=jnp.isinf(value))

    def place(self, t: Array, rest: Array | None = None) -> Place:
        """The point at the offset t. If it is nearer, it is measured `rest` from the bound."""
        cut, log_ratio = self.cut, scored_log_ratio(self.cut.family, self.cut.anchor)(t)
        t, zero = t.astype(cut.dtype), jnp.zeros_like(t, cut.dtype)
        if self.first is None or self.last is None:
            return Place(t, log_ratio, zero, zero)
        if cut.family.discrete:
            x = jnp.clip(counts.minus(cut.anchor, -t), self.first, self.last)
            return Place(t, log_ratio, x, lax.stop_gradient(counts.minus(cut.anchor, x) + t))
        coordinate, anchor, step = cut.family.coordinate(), cut.anchor, t
        if rest is not None:
            bound = coordinate.anchor(jnp.where(self.direction > 0, cut.high, cut.low))
            outer = bound, -self.direction * rest
            anchor, step = select(rest < jnp.abs(t), outer, (anchor, t))
        x = clamp(coordinate.displace(anchor, step, zero), self.first, self.last)
        return Place(t, log_ratio, x, lax.stop_gradient(coordinate.displace(anchor, step, x)))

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
        return held & (apart if self.flat is None else apart | self.flat)

    def diverges(self) -> Array | bool:
        """Where it grows as 1 / distance at a bound, however little density is left there."""
        if self.pole is None:
            return False
        fixed = lax.stop_gradient(self)
        length = fixed.cut.length(self.direction)
        length = jnp.where(self.pole & (length < jnp.inf), length, 0)

        def read(share: Array) -> tuple[Array, Array]:
            place = fixed.place(self.direction * length * (1 - share), length * share)
            return jnp.abs(fixed.function(place)), place.log_ratio

        (near, further, _), (*_, at_bound) = jax.vmap(read)(
            jnp.array([2**-16, 2**-8, 0], length.dtype)
        )
        return ((length > 0) & (at_bound > -jnp.inf) & (near > 0.9 * 2**8 * further)).any(0)

    def expansion(self, place: Place) -> tuple[Array, Array, Array]:
        """The function at the float, and the next two terms of its series. No derivatives."""
        function, place = lax.stop_gradient((self.function, place))
        if self.exact:
            value = function(place)
            return value, jnp.zeros_like(value), jnp.zeros_like(value)
        (value, first), (_, second) = jax.jvp(
            lambda x: _with_slope(function, place._replace(x=x)), (place.x,), (place.residual,)
        )
        return value, first, second / 2

    def _unseen(self, place: Place, first: Array, second: Array) -> Array:
        """What the series may leave out, judged by the slope at the next float."""
        function, place = lax.stop_gradient((self.function, place))
        x, residual = place[2:]
        other = jnp.where(residual < 0, -next_up(-x), next_up(x))
        other = jnp.clip(other, self.first, self.last)
        there = _with_slope(function, place._replace(x=other))[1]
        miss = jnp.abs(there - first - 2 * (second / residual) * (other - x))
        miss = jnp.maximum(miss - 8 * eps(x) * (jnp.abs(there) + jnp.abs(first)), 0)
        return jnp.where((other - x != 0) & jnp.isfinite(miss), miss, jnp.abs(second))

    def terms(
        self, place: Place, log_density: Array, width: Array | float, centre: Array, fallback: Place
    ) -> tuple[Terms, Array]:
        """A node's share of E[f - centre], and f - centre. An unsound f is read at `fallback`."""
        root = jnp.exp(log_density / 2)  # the density can underflow where the product does not

        def weighted(y: Array | float) -> Array:
            return ((y * root) * root) * width

        mass = weighted(1.0)
        if self.exact:
            value = stored_with_derivatives(self.function(place))
            finite, error = jnp.isfinite(value), jnp.zeros_like(value)
            rise = jnp.where(finite, value - centre, 0)
        else:
            value, first, second = self.expansion(place)
            finite, smooth = jnp.isfinite(value), jnp.isfinite(first + second)
            live = finite & jnp.where(smooth, (root > 0) & (width != 0), mass > eps(mass) ** 1.5)
            moving, slope = _with_slope(self.function, select(live, place, fallback))
            rise = jnp.where(live, moving, jnp.where(finite, value, centre)) - centre
            rise += jnp.where(live & smooth, slope + second, 0)
            error = jnp.where(smooth, self._unseen(place, first, second), 0)
        error = jnp.where(finite, error, huge(mass))
        part = weighted(rise)
        others = (
            jnp.abs(part),
            jnp.abs(weighted(error)),
            mass,
            *(jnp.where(value == end, mass, 0) for end in (jnp.inf, -jnp.inf)),
        )
        return Terms(part, *lax.stop_gradient(others)), rise


def limits_by_side(cut: Cut, direction: Array) -> Array:
    """The x at which the cut's coordinate is infinite, in each direction."""
    start, end = (jnp.asarray(end, cut.dtype) for end in cut.family.coordinate().limits)
    return jnp.where(direction > 0, end, start)


def _with_slope(function: Any, place: Place) -> tuple[Array, Array]:
    return jax.jvp(lambda x: function(place._replace(x=x)), (place.x,), (place.residual,))
