"""Searches on a unimodal function: for its top, and for where it has fallen by a given depth."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._backend.loops import unrolled
from jaxtrunc._core.trees import filled, select
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, eps, huge, tiny

# Bisection alone narrows the whole float64 range to an ulp in 64 steps.
_MAX_STEPS = 128
# Far beyond the answer a user's density may overflow, so the search widens by stages.
_MAX_GROWTH = 256.0

# Bits of a distance that `bisect` finds by default, and enough to put a steep wall at its end.
_ROUGH_BITS, FINE_BITS = 7, {32: 12, 64: 20}
# Integration stops this far below the start, which leaves out less than an ulp.
DEPTH = {32: 19.0, 64: 39.0}

Profile = Callable[[Array], tuple[Array, Array]]


class Crossing(NamedTuple):
    """A distance, and the function's value and slope there."""

    distance: Array
    value: Array
    slope: Array


class _Search(NamedTuple):
    found: Crossing
    trial: Array
    shallow: Array
    deep: Array
    miss: Array
    done: Array


def bisect(
    function: Callable[[Array], Array],
    depth: float,
    limit: Array,
    digits: int = _ROUGH_BITS,
    short: bool = False,
) -> Array:
    """A distance just past where a function falls to -depth, or `limit` if that comes first.

    With `short`, it is just before that point.

    It settles the bits of the float from the top, so it needs neither a guess nor a slope, and
    compiles to far less than `find_depth`. The function must be sound at any distance.
    """
    info, kind = jnp.finfo(limit.dtype), f"int{bits(limit)}"
    steps = info.nexp + digits

    @jax.jit  # so that it is traced once
    def step(count: Array, word: Array) -> Array:
        trial = word | (1 << (bits(limit) - 2 - count))
        distance = lax.bitcast_convert_type(trial, limit.dtype)
        return jnp.where((distance < limit) & (function(distance) > -depth), trial, word)

    def if_needed(word: Array) -> Array:
        rounds = jnp.where((limit > 0).any(), steps, 0).astype(kind)
        return lax.fori_loop(jnp.zeros((), kind), rounds, step, word)

    def without_waiting(word: Array) -> Array:
        places = np.arange(steps, dtype=kind)
        return unrolled(lambda word, place: (step(place, word), None), word, places)[0]

    word = jnp.zeros_like(limit, kind)
    word = lax.platform_dependent(word, cpu=if_needed, default=without_waiting)
    past = lax.bitcast_convert_type(word + (1 << (bits(limit) - 1 - steps)), limit.dtype)
    if short:
        return jnp.where(past < limit, lax.bitcast_convert_type(word, limit.dtype), limit)
    return jnp.minimum(past, limit)


def find_depth(
    profile: Profile,
    depth: Array | float,
    tolerance: ArrayLike,
    limit: Array,
    guess: ArrayLike = 1.0,
) -> Crossing:
    """Where in [0, limit] a function that falls from 0 is within `tolerance` of -depth.

    Returns `limit` if it stays higher, and the far side of a jump that skips the depth. NaN counts
    as too deep. Newton's method runs on log(-value) against log(distance), which solves a power
    law in one step, inside a bracket. Not differentiable.
    """

    def step(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, old = carry
        trial = old.trial
        value, slope = profile(trial)
        too_shallow = value > -depth
        shallow = jnp.where(too_shallow, trial, old.shallow)
        deep = jnp.where(too_shallow, old.deep, trial)
        closed = deep <= shallow * (1 + 4 * eps(trial))
        done = (jnp.abs(value + depth) <= tolerance) | (too_shallow & (trial >= limit))
        done |= (closed & ~too_shallow) | ~(trial > tiny(trial))

        miss = jnp.log(-value / depth)
        newton = trial * jnp.exp(-miss * value / (trial * slope))
        usable = (newton > shallow) & (newton < deep)
        usable &= jnp.isinf(deep) | ~(jnp.abs(miss) > 0.7 * old.miss)
        floor = jnp.maximum(shallow, tiny(trial))
        middle = jnp.where(
            deep < 4 * floor, floor + (deep - floor) / 2, jnp.sqrt(floor) * jnp.sqrt(deep)
        )
        middle = jnp.where(
            shallow > 0, middle, jnp.maximum(middle, deep * _MAX_GROWTH ** -(count + 1))
        )
        trial_next = jnp.where(closed, deep, jnp.where(usable, newton, middle))
        trial_next = jnp.minimum(trial_next, jnp.where(jnp.isinf(deep), trial * _MAX_GROWTH, deep))
        new = _Search(
            Crossing(trial, value, slope),
            jnp.minimum(trial_next, limit),
            shallow,
            deep,
            jnp.abs(miss),
            done,
        )
        return count + 1, select(old.done, old, new)

    limit = jnp.minimum(limit, huge(limit) / _MAX_GROWTH)
    first = jnp.minimum(jnp.where(jnp.greater(guess, 0), guess, 1), limit)
    zero = filled(0, limit.dtype, first, depth)
    start = _Search(
        Crossing(zero, zero, zero),
        first + zero,
        zero,
        zero + jnp.inf,
        zero + jnp.inf,
        ~(limit > zero),
    )
    _, end = lax.while_loop(
        lambda carry: (carry[0] < _MAX_STEPS) & ~carry[1].done.all(),
        step,
        (jnp.zeros((), limit.dtype), start),
    )
    return end.found


# Enough to cross 1e-30 to 1e30 by doubling and then halve down to an ulp.
_MAX_MODE_STEPS = 400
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
        lambda carry: (carry[0] < _MAX_MODE_STEPS) & ~carry[1].done.all(),
        step,
        (jnp.zeros((), int), first),
    )
    return end.x
