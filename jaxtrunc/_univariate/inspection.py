"""Checks that a user's density is proper, log-concave and computed with enough digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.cut import IMPRECISE, IMPROPER, NOT_A_NUMBER, NOT_CONCAVE, Cut, Fault
from jaxtrunc._core.trees import both_directions, filled, select
from jaxtrunc._numerics.searches import Crossing, find_depth
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import with_slope
from jaxtrunc._special.elementary import bits, eps

# Within this of -1, the envelope of any log-concave law accepts 60% of proposals.
_TOLERANCE = 0.08


def touch(cut: Cut, direction: Array) -> Crossing:
    """A distance from the anchor, and the height and outward slope of such a line there."""
    family = cut.family
    log_ratio = family.log_ratio(cut.anchor)
    sign, length = direction.astype(cut.dtype), cut.length(direction)
    limit = counts.to_float(length, cut.dtype) if family.discrete else length
    profile = with_slope(lambda distance: log_ratio(sign * distance))

    def secant(distance: Array) -> tuple[Array, Array]:
        # A user's pmf need not be concave between the integers. In float32 a wider step
        # keeps rounding from swamping the slope, and dips under the pmf by less than 1e-4.
        outer = jnp.minimum(counts.to_count(jnp.ceil(distance)), length)
        stride = jnp.maximum(outer >> 7, 1) if bits(distance) == 32 else 1
        inner = jnp.maximum(outer - stride, 0)
        height = log_ratio(direction * outer)
        run = jnp.maximum(outer - inner, 1).astype(cut.dtype)
        slope = (height - log_ratio(direction * inner)) / run
        back = distance - outer.astype(cut.dtype)
        return jnp.where(back < 0, height + slope * back, height), slope

    distance = family.reach(cut.anchor, sign)
    if distance is None:
        by_secants = family.discrete and not family._verified
        return find_depth(secant if by_secants else profile, 1.0, _TOLERANCE, limit)
    distance = jnp.minimum(jnp.maximum(distance, 1) if family.discrete else distance, limit)
    return Crossing(distance, *profile(distance))


# Probes on each side, from 1/16 to a million times the distance at which the log-ratio is -1.
_PROBES, _PROBES_PER_OCTAVE, _FIRST_OCTAVE = 73, 3, -4
# Below this the density is nothing, and a formula may go wrong without harm.
_NEGLIGIBLE = -100.0
# Rounding in the log-density that would show in the draws.
_MAX_ROUNDING = 0.05


class _Walk(NamedTuple):
    distance: Array
    height: Array
    slope: Array
    code: Array
    where: Array


def locate(cut: Cut, t: Array) -> Array:
    """The x at an offset, as a float."""
    if cut.family.discrete:
        return counts.to_float(cut.anchor, cut.dtype) + t.astype(cut.dtype)
    return cut.family.coordinate().displace(cut.anchor, t, jnp.zeros((), cut.dtype))


def allowance(cut: Cut, t: Array, height: Array) -> Array:
    """How far a log-ratio may exceed a bound through rounding alone."""
    rounding = cut.family._rounding(cut.anchor) + eps(height) * jnp.abs(height)
    if not cut.family.discrete:
        # The density sees a rounded x, and the log-ratio's slope is up to (1 + |height|) / t.
        size = jnp.log(jnp.abs(locate(cut, t)))
        size -= cut.family.coordinate().log_jacobian(cut.anchor, t)
        rounding += jnp.where(
            t != 0, eps(t) * jnp.exp(size) * (1 + jnp.abs(height)) / jnp.abs(t), 0
        )
    return 20 * eps(height) ** 0.5 + 16 * rounding


def is_imprecise(cut: Cut) -> Array:
    """Where the log-density at the anchor is so large that its rounding would show in draws."""
    return cut.family._rounding(cut.anchor) > _MAX_ROUNDING


def inspect(cut: Cut) -> Fault:
    """Walks outward on both sides, and requires each chord to be steeper than the last."""
    discrete, dtype = cut.family.discrete, cut.dtype
    direction, wide = both_directions(cut.valid, cut.left.dtype), cut.with_rank(cut.valid.ndim + 1)
    length, line = wide.length(direction), touch(wide, direction)
    log_ratio = wide.family.log_ratio(wide.anchor)

    def probe(index: Array, last: _Walk) -> _Walk:
        distance = line.distance * jnp.exp2(
            index.astype(dtype) / _PROBES_PER_OCTAVE + _FIRST_OCTAVE
        )
        if discrete:
            distance = jnp.maximum(
                counts.to_count(jnp.floor(distance)), counts.add(last.distance, 1)
            )
            distance = jnp.minimum(distance, counts.infinity() // 2)
        distance = jnp.minimum(distance, length)
        t, step = direction * distance, (distance - last.distance).astype(dtype)
        height, moved = log_ratio(t), step > 0
        deep = last.height < _NEGLIGIBLE
        slack = allowance(wide, t, height) + jnp.where(deep, 0.01 * jnp.abs(height), 0)
        code = jnp.where(
            (height > last.height + last.slope * step + slack) | (height == jnp.inf), NOT_CONCAVE, 0
        )
        code = jnp.where(jnp.isnan(height) & ~deep, NOT_A_NUMBER, code)
        first = moved & (last.code == 0)
        moved &= ~jnp.isnan(height)
        slope = jnp.where(height == -jnp.inf, -jnp.inf, (height - last.height) / step)
        return _Walk(
            jnp.where(moved, distance, last.distance),
            jnp.where(moved, height, last.height),
            jnp.where(moved, slope, last.slope),
            jnp.where(first, code, last.code),
            jnp.where(first, t, last.where),
        )

    zero, start = filled(0, dtype, line), filled(0, length.dtype, line)
    _, walk = lax.while_loop(
        lambda carry: (carry[0] < _PROBES) & (carry[1].distance < length).any(),
        lambda carry: (carry[0] + 1, probe(*carry)),
        (jnp.zeros((), int), _Walk(start, zero, zero, filled(0, int, line), start)),
    )
    endless = counts.is_infinite(length) if discrete else jnp.isinf(length)
    improper = endless & (line.value > -0.5)
    code = jnp.where(improper, IMPROPER, walk.code)
    place = jnp.where(
        improper, locate(wide, line.distance * direction.astype(dtype)), locate(wide, walk.where)
    )
    code, place = select(code[1] > 0, (code[1], place[1]), (code[0], place[0]))

    peak = locate(cut, jnp.zeros_like(cut.left))
    rounding = cut.family._rounding(cut.anchor)
    at_peak = jnp.where(
        jnp.isfinite(rounding), jnp.where(is_imprecise(cut), IMPRECISE, 0), NOT_A_NUMBER
    )
    at_peak = jnp.where(cut.valid & jnp.isfinite(peak), at_peak, IMPROPER)
    return Fault.of(jnp.where(at_peak > 0, at_peak, code), jnp.where(at_peak > 0, peak, place))
