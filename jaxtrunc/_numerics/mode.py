"""Finding the top of a unimodal function that is known only through its values."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.trees import filled, select
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import eps, huge

# Enough to cross 1e-30 to 1e30 by doubling and then halve down to an ulp.
_MAX_STEPS = 400
# Points tried, at 1e-6 to 1e13 on either side of the start, until one has a positive density.
_RUNGS = 128


class _Bracket(NamedTuple):
    x: Array
    below: Array  # a point left of the top, or -inf
    above: Array
    rise: Array  # the slope at `below`
    fall: Array
    known: Array  # the last point with a finite value, or NaN
    stride: Array
    done: Array


def find_mode(
    profile: Callable[[Array], tuple[Array, Array]],
    start: Array,
    low: Array,
    high: Array,
    gain: float,
    first_stride: Array | None = None,
) -> Array:
    """The top in [low, high] of a function that gives its value and slope.

    Strides uphill from `start` until the slope turns, then bisects until the value could rise by
    less than `gain`. Returns an infinite end if it rises for ever. For counts, the slope is the
    difference to the next count. Not differentiable.
    """
    discrete = counts.is_count(start)
    dtype = profile(start)[0].dtype
    far = counts.infinity() if discrete else jnp.inf

    def moved(x: Array, step: Array) -> Array:
        target = counts.add(x, counts.to_count(jnp.round(step))) if discrete else x + step
        return jnp.clip(target, low, high)

    def step(carry: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        count, old = carry
        x = old.x
        value, slope = profile(x)
        finite, seen = jnp.isfinite(value), old.known != far
        # Where the density is 0 or overflows, head for a point where it was not.
        blind = ~finite & (seen | ~(jnp.abs(slope) > 0))
        rising = jnp.where(blind, x < old.known, slope > 0)
        lost = blind & ~seen
        size = jnp.where(finite, jnp.abs(slope), jnp.inf)
        below, rise = select(rising & ~lost, (x, size), (old.below, old.rise))
        above, fall = select(~rising & ~lost, (x, size), (old.above, old.fall))

        closed = (below > -far) & (above < far)
        if discrete:
            middle = (below >> 1) + (above >> 1) + (below & above & 1)
            tight, settled = below >= above - 1, above
        else:
            middle = below / 2 + above / 2
            tight = (
                (middle <= below)
                | (middle >= above)
                | ((above - below) * jnp.maximum(rise, fall) < gain)
            )
            settled = jnp.where(rise < fall, below, above)
        stride = old.stride if discrete else jnp.maximum(old.stride, 4 * eps(x) * jnp.abs(x))
        rung = jnp.where(count % 2 == 0, 1, -1) * jnp.exp2((count // 2 - 20).astype(dtype))
        onward = jnp.where(closed, middle, moved(x, jnp.where(rising, stride, -stride)))
        onward = jnp.where(lost, moved(start, rung), onward)

        arrived = ~lost & jnp.where(rising, x >= high, x <= low)
        if not discrete:
            arrived |= finite & (slope == 0)
            # Past this, halving a bracket could overflow.
            onward = jnp.where(jnp.abs(onward) > huge(x) / 8, onward * jnp.inf, onward)
        endless = jnp.abs(onward) == far
        done = arrived | (closed & tight) | endless | (lost & (count >= _RUNGS))
        x_next = jnp.where(arrived, x, jnp.where(closed & tight, settled, onward))
        stride = jnp.where(lost, stride, 4 * stride)
        new = _Bracket(
            x_next, below, above, rise, fall, jnp.where(finite, x, old.known), stride, done
        )
        return count + 1, select(old.done, old, new)

    start = jnp.clip(start, low, high)
    start = filled(start, start.dtype, profile(start))
    edge, one = jnp.zeros_like(start) + far, filled(1, dtype, start)
    stride = one if first_stride is None else one * first_stride
    first = _Bracket(start, -edge, edge, one, one, edge, stride, ~(low <= high) | (one < 0))
    _, end = lax.while_loop(
        lambda carry: (carry[0] < _MAX_STEPS) & ~carry[1].done.all(),
        step,
        (jnp.zeros((), int), first),
    )
    return end.x
