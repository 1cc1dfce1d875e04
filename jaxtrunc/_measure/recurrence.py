"""Sums over counts by the ratio of neighbouring probabilities, or by an integral if long."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.trees import filled, select
from jaxtrunc._measure.descent import bisect
from jaxtrunc._measure.folding import fold
from jaxtrunc._measure.integrands import END_TERMS, GREGORY_ORDER, MASS, Weights, end_weights
from jaxtrunc._measure.panels import Ends, Layout, sum_panels
from jaxtrunc._measure.smooth import depth_for
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, divide, eps

# Terms between two looks at whether any element goes on.
_BLOCK = 4
# The recurrence serves a sum that is too short for Gregory's formula, and a pmf that falls by a
# factor e in `_WIDEST` counts once it is `_PROBE` from the anchor. That ends within `_MOST_TERMS`.
_WIDEST, _PROBE, _MOST_TERMS = 48, 128, 4096
# A term this many ulp of the sum ends it: the rest is under a quarter of an ulp.
_NEGLIGIBLE = 1 / (4 * _WIDEST)
# A long sum may fall three times as far as one panel allows.
_LEAST_PANELS = 2.99
_END_DIGITS = 6  # bits of the distance at which it ends


class _Blocks(NamedTuple):
    """The schedule of a `fold` whose state starts with the last term, or 0 at the end."""

    done: Array  # the terms before this round's

    def pending(self, state: Any) -> Array:
        return (state[0] > 0).any() & (self.done + _BLOCK < _MOST_TERMS)

    def advance(self) -> "_Blocks":
        return _Blocks(self.done + _BLOCK)

    def visit(self, step: Callable[[Any, Any], Any], state: Any) -> Any:
        return step(state, self.done)

    def example(self) -> Array:
        return self.done


def _outward(
    family: Hooks, anchor: Array, direction: Array | int
) -> Callable[[Array], tuple[Array, Array]]:
    """For a distance: its offset, and the pmf there over that one count nearer to the anchor."""
    ratio = family.pmf_step(anchor)
    assert ratio is not None

    def at(distance: Array) -> tuple[Array, Array]:
        if isinstance(direction, int):
            t = direction * distance
            top, bottom = ratio(t - max(direction, 0))[::direction]
        else:
            t = direction.astype(distance.dtype) * distance
            after, before = ratio(jnp.where(direction > 0, t - 1, t))
            top, bottom = select(direction > 0, (after, before), (before, after))
        return t, top * divide(1.0, bottom)

    return at


def recur(
    family: Hooks, anchor: Array, direction: Array | int, length: Array, weights: Weights = MASS
) -> tuple[tuple[Array, ...], Array]:
    """The sums of terms 1 to `length`, and where the loop's bound cut them short."""
    ratio = _outward(family, anchor, direction)
    limit, zero = length.astype(family.dtype), filled(0, family.dtype, anchor, direction, length)

    def step(state: tuple[Array, ...], done: Array) -> tuple[Array, ...]:
        term, *totals = state
        parts = []
        for distance in (done + i for i in range(1, _BLOCK + 1)):
            t, gain = ratio(distance)
            term = jnp.where(distance <= limit, term * gain, 0)
            parts.append((term,) if weights is MASS else _weighted(weights, t + zero, term))
        totals = [total + sum(block) for total, *block in zip(totals, *parts, strict=True)]
        goes_on = (done + _BLOCK < limit) & (term > _NEGLIGIBLE * eps(term) * totals[0])
        return jnp.where(goes_on, term, 0), *totals

    first = jnp.where(length > 0, 1, zero), *(zero,) * weights.size
    last, *totals = fold(step, first, _Blocks(jnp.asarray(-_BLOCK, family.dtype)))
    return tuple(totals), last > 0


def _weighted(weights: Weights, t: Array, term: Array) -> tuple[Array, ...]:
    return tuple(jnp.where(term > 0, value, 0) for value in weights.terms(t, jnp.log(term)))


def add_up(
    family: Hooks, anchor: Array, sides: list[tuple[Array | int, Array]], weights: Weights
) -> list[tuple[Array, ...]]:
    """For each direction and length, the sums of terms 1 to that length."""
    zero = filled(0, anchor.dtype, anchor, sides)
    short, lengths = [], []
    for direction, length in sides:
        probe = jnp.minimum(length, _PROBE).astype(family.dtype)
        gain = _outward(lax.stop_gradient(family), anchor, direction)(probe)[1]
        wide = (length > 2 * END_TERMS[bits(probe)] + 2) & (gain > 1 - 1 / _WIDEST)
        totals, unfinished = recur(family, anchor, direction, jnp.where(wide, 0, length), weights)
        short.append(totals)
        lengths.append(jnp.where(wide | unfinished, length, zero))
    # The rare route is compiled once, for all sides.
    directions = jnp.stack([direction + zero for direction, _ in sides])
    long = jax.vmap(functools.partial(_long_sum, family, anchor, weights))(
        directions, jnp.stack(lengths)
    )
    return [
        tuple(jnp.where(lengths[i] > 0, b[i], a) for a, b in zip(totals, long, strict=True))
        for i, totals in enumerate(short)
    ]


def _long_sum(
    family: Hooks, anchor: Array, weights: Weights, direction: Array, length: Array
) -> tuple[Array, ...]:
    """Gregory's formula: the terms at both ends, and an integral between. 0 runs no loop."""
    dtype, still = family.dtype, lax.stop_gradient(family)
    sign, last = direction.astype(dtype), counts.to_float(length, dtype)
    terms, order = END_TERMS[bits(last)], GREGORY_ORDER[bits(last)]
    log_ratio, still_ratio = family.log_ratio(anchor), still.log_ratio(anchor)
    bound = still.power_bound()

    def profile(s: Array) -> Array:
        if bound is None:
            return still_ratio(sign * s)
        # A pmf that falls as a power has its sum far out, and may start far below its anchor.
        first = jnp.log(_outward(still, anchor, 1)(jnp.ones((), dtype))[1])
        lift = (weights.order + 1) * jnp.log1p(s) - first
        return still_ratio(sign * s) + jnp.where(bound[0], lift, 0)

    end = bisect(profile, depth_for(weights, last), last, _END_DIGITS)
    used, joint = length > 0, float(terms - order)
    reaches = used & (end >= last - joint)
    start, stop = (
        jnp.where(used, joint, jnp.zeros_like(last)),
        jnp.where(reaches, last - (joint - 1), end),
    )
    # The pmf's continuation is singular just beyond the ends of the support.
    singularities = [
        (sign * counts.to_float(counts.add(edge, -anchor), dtype), 0.0) for edge in still.ends()
    ]
    layout = Layout(start, stop, used & False, singularities, (stop - start) / _LEAST_PANELS)
    ends = Ends(end_weights(terms, order), last, used, reaches)
    return sum_panels(
        lambda s: weights.terms(sign * s, log_ratio(sign * s)), layout, weights.size, ends=ends
    )
