"""The probabilities on both sides of a point, each to full relative accuracy."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.trees import filled, select
from jaxtrunc._measure.cut import Cut
from jaxtrunc._measure.pieces import piece_mass, total_mass
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import both_tails, divide, not_below_zero

# Taking a tail from 1 loses three bits here.
_LOG_LARGE = math.log(7 / 8)


def log_tails(cut: Cut, sides: Array, x: Array) -> tuple[Array, Array]:
    """log P(X <= x) and log P(X > x), given the cut's `side_masses`.

    x splits its side into an inner part, towards the anchor, and an outer one. Only one is
    integrated: the inner if it is surely under half of the side, else the outer, which is then
    under two thirds of it. So the subtraction that gives the other one is harmless.
    """
    discrete = cut.family.discrete
    after = x >= cut.high
    before = ~after & (x < cut.low if discrete else x <= cut.low)
    split = _split_counts if discrete else _split_line
    right, use_inner, mass, log_start = split(cut, sides, x, before | after | ~cut.valid)

    own, other = jnp.where(right, sides[1], sides[0]), jnp.where(right, sides[0], sides[1])
    total, log_total = total_mass(cut, sides)
    outer = jnp.where(use_inner, own - mass, mass + int(discrete))
    beyond = outer * jnp.exp(log_start)
    inner = other + jnp.where(use_inner, mass, own - beyond) + int(discrete)
    log_outer, log_inner = log_start + _log(outer) - log_total, _log(inner) - log_total
    small = log_outer < log_inner
    # Not the exp of the log, whose second derivative cancels.
    least = jnp.where(small, outer * jnp.exp(log_start - log_total), divide(inner, total))
    log_large = jnp.log1p(-jnp.where(before | after, 0.5, not_below_zero(least)))
    log_outer, log_inner = select(small, (log_outer, log_large), (log_large, log_inner))

    tails = select(right, (log_inner, log_outer), (log_outer, log_inner))
    return _with_ends(before, after, cut.valid & ~counts.is_nan(x), *tails)


def _log(x: Array) -> Array:
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))


def _split_line(cut: Cut, sides: Array, x: Array, idle: Array) -> tuple[Array, ...]:
    """The side of x, the part chosen, its mass over its first density, and that density's log."""
    coordinate, log_ratio = cut.family.coordinate(), cut.family.log_ratio(cut.anchor)
    x = jnp.where(idle, coordinate.inner_point(x), x)
    t = coordinate.offset(cut.anchor, x)
    right = t > 0
    direction = jnp.where(right, 1, -jnp.ones_like(t))
    vanished = ~idle & (log_ratio(lax.stop_gradient(t)) == -jnp.inf)
    t = jnp.where(idle | vanished, 0, t)
    use_inner = (direction * t < jnp.where(right, sides[1], sides[0]) / 2) | idle | vanished
    # The outer part is measured from x itself, so it keeps its digits next to a bound.
    anchor = select(use_inner, cut.anchor, coordinate.anchor(x))
    rest = coordinate.offset(anchor, jnp.where(right, cut.high, cut.low))
    mass = piece_mass(cut.family, anchor, direction, direction * jnp.where(use_inner, t, rest))
    log_start = jnp.where(vanished, -jnp.inf, jnp.where(use_inner, 0, log_ratio(t)))
    return right, use_inner & ~vanished, mass, log_start


def _split_counts(cut: Cut, sides: Array, k: Array, idle: Array) -> tuple[Array, ...]:
    """As `_split_line`, but the mass leaves out the part's first count."""
    right = k >= cut.anchor
    direction = jnp.where(right, 1, -1)
    first = jnp.where(idle, cut.anchor, jnp.where(right, k + 1, k))
    between = direction * (first - cut.anchor) - 1
    use_inner = (between.astype(cut.dtype) < jnp.where(right, sides[1], sides[0]) / 2 - 0.5) | idle
    rest = jnp.where(right, counts.add(cut.high, -first), counts.add(-cut.low, first))
    anchor, length = select(use_inner, (cut.anchor, jnp.maximum(between, 0)), (first, rest))
    mass = piece_mass(cut.family, anchor, direction, length)
    return right, use_inner, mass, cut.family.log_ratio(cut.anchor)(anchor - cut.anchor)


def whole_tails(
    family: Hooks, x: Array, log_mass: Callable[[Array, Array, Array], Array]
) -> tuple[Array, Array]:
    """The untruncated law's log-cdf and log-sf. `log_mass` takes two ends, and where they matter.

    Only the tail away from the peak is integrated, unless it is so large that 1 less it would
    lose digits.
    """
    start, end = family.ends()
    after = x >= end
    before = ~after & (x < start if family.discrete else x <= start)
    known = filled(family.is_valid(), bool, family.parameters()) & ~counts.is_nan(x)
    inside = known & ~before & ~after

    def tail(lower: Array, used: Array) -> Array:
        next_ = counts.add(x, 1) if family.discrete else x
        return log_mass(jnp.where(lower, start, next_), jnp.where(lower, x, end), used)

    tails = family.tails_route(x)
    if tails is None:
        peak = family.peak(start, end)
        lower = x < peak if family.discrete else family.coordinate().gap(peak, x) < 0
        outer = tail(lower, inside)
        large = inside & (outer > _LOG_LARGE)
        other = lax.cond(large.any(), lambda: tail(~lower, large), lambda: outer)
        tails = both_tails(lower != large, jnp.where(large, other, outer))
    return _with_ends(before, after, known, *tails)


def _with_ends(
    before: Array, after: Array, known: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    lower = jnp.where(before, -jnp.inf, jnp.where(after, 0, lower))
    upper = jnp.where(before, 0, jnp.where(after, -jnp.inf, upper))
    return counts.or_nan(known, lower), counts.or_nan(known, upper)
