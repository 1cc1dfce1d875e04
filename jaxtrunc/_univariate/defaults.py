"""The log-ratio, peak and mode of a family that supplies only its log-density."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor, Asinh
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.trees import filled
from jaxtrunc._integrators.partition import partition
from jaxtrunc._integrators.piecewise import log_unit
from jaxtrunc._numerics.searches import find_mode
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import sparse_jvp, with_slope
from jaxtrunc._special.elementary import divide, eps, huge, next_up, tiny, with_value
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._univariate.anchoring import anchored

# Neighbours that interpolate a log-pmf. 36 counts from a log Γ's pole, the error is 1e-11.
_STENCIL = np.arange(-3, 5)
# Each column has the coefficients of one neighbour's weight, from the highest power down.
_LAGRANGE = np.column_stack(
    [np.poly(_STENCIL[i != _STENCIL]) / np.prod(i - _STENCIL[i != _STENCIL]) for i in _STENCIL]
)
# Room at the ends of the float range for the arithmetic inside a user's density.
_HEADROOM = 2.0**20
# Where a map's mode is sought, in units of the reach: 0.02 apart near the peak, and out to 200.
_GRID = np.sinh(np.linspace(-6, 6, 513))


def _safe_range(family: Hooks) -> tuple[Array, Array]:
    """The x at which a density can be evaluated: inside the support, away from any log(0)."""
    start, end = lax.stop_gradient(family._ends())
    top = huge(start) ** (0.5 if isinstance(family.coordinate(), Asinh) else 1) / _HEADROOM
    margin = tiny(start) * _HEADROOM
    return jnp.maximum(next_up(start) + margin, -top), jnp.minimum(-next_up(-end) - margin, top)


def _height(family: Hooks, x: Array) -> Array:
    """The log-density of the coordinate at x."""
    coordinate, zero = family.coordinate(), jnp.zeros((), family.dtype)
    return family.log_density(x) + coordinate.log_jacobian(coordinate.anchor(x), zero)


def log_ratio(family: Hooks, anchor: Anchor) -> LogRatio:
    """Differences of `log_density`."""
    if family.discrete:
        return _count_log_ratio(family, anchor)
    coordinate, (lowest, highest) = family.coordinate(), _safe_range(family)
    zero, height = jnp.zeros((), family.dtype), functools.partial(_height, family)

    def held(t: Array) -> Array:
        exact = coordinate.displace(anchor, t, zero)
        clipped = lax.stop_gradient(jnp.clip(exact, lowest, highest))
        free = (exact == clipped) | (not coordinate.open_ends)
        moving = coordinate.displace(anchor, jnp.where(free, t, 0), zero)
        return jnp.where(free, with_value(moving, clipped), clipped)

    def at(t: Array) -> Array:
        # The density sees a rounded x. A tangent covers the rest of the way to t, which also
        # continues a tail beyond the range of the floats.
        x = filled(held(t), family.dtype, family._parameters())
        fixed = lax.stop_gradient(x)
        speed = jnp.exp(coordinate.log_jacobian(coordinate.anchor(fixed), zero))
        slope = jax.jvp(height, (fixed,), (filled(speed, x.dtype, x),))[1]
        slope = slope if coordinate.open_ends else lax.stop_gradient(slope)
        value = height(x)
        usable = jnp.isfinite(slope) & jnp.isfinite(value)
        return value + jnp.where(usable, slope, 0) * (t - coordinate.offset(anchor, x))

    top = height(held(jnp.zeros_like(coordinate.position(anchor))))
    return lambda t: at(t) - top


def _count_log_ratio(family: Hooks, anchor: Array) -> LogRatio:
    top = family._log_height(anchor)
    start, end = family._ends()

    def at(t: Array) -> Array:
        if counts.is_count(t):
            return family._guarded_log_density(jnp.clip(counts.add(t, anchor), start, end)) - top
        # A user's pmf may mean nothing between the integers, so Lagrange's formula fills in.
        whole = jnp.floor(t)
        heights = jax.vmap(lambda i: at(counts.add(counts.to_count(whole), i)))(jnp.array(_STENCIL))
        finite = jnp.isfinite(heights).all(0)
        nearest = heights[-_STENCIL[0]]
        rises = jnp.where(finite[None], heights - nearest[None], 0)
        columns = jnp.asarray(_LAGRANGE, t.dtype).reshape(*_LAGRANGE.shape, *(1,) * nearest.ndim)
        part = filled(t - whole, t.dtype, nearest)[None]
        return nearest + (functools.reduce(lambda y, c: y * part + c, columns) * rises).sum(0)

    return at


def mode(family: Hooks, low: Array, high: Array) -> Array:
    """The most likely x in [low, high], with the derivatives that a search lacks."""
    x = family._methods.mode(*lax.stop_gradient((family, low, high)))
    return x if family.discrete else implicit_mode(x, family, low, high)


def peak_by_search(family: Hooks, low: Array, high: Array) -> Anchor:
    """The anchor in [low, high] where the density of the coordinate peaks."""
    guess = family._mode_guess()
    if family.discrete:

        def difference(k: Array) -> tuple[Array, Array]:
            return family.log_density(k), family.log_ratio(k)(jnp.where(k < high, 1, 0))

        start = jnp.zeros_like(low)
        if guess is not None:
            start = counts.to_count(jnp.nan_to_num(jnp.floor(guess * 1.0)))
        return find_mode(difference, start, low, high, 0.0)
    coordinate, (start, first, last) = family.coordinate(), _bracket(family, low, high, guess)
    top = find_mode(with_slope(lambda x: _height(family, x)), start, first, last, eps(low))
    # A density that rises all the way to infinite u has no peak.
    top = jnp.where((top == first) & coordinate.at_infinity(low), low, top)
    return coordinate.anchor(jnp.where((top == last) & coordinate.at_infinity(high), high, top))


def mode_by_search(family: Hooks, low: Array, high: Array) -> Array:
    """The most likely x in [low, high], for a density with one hump."""
    if family.discrete:
        return peak_by_search(family, low, high)
    return _climb(family, low, high, family._mode_guess())


def peak_by_pieces(family: Hooks, low: Array, high: Array) -> Anchor:
    """For a density of any shape: an anchor where much of the mass lies."""
    found = partition(Restriction(family, low, high).resolved())
    x = counts.or_nan(found.is_sound(as_part=True), found.marks.heaviest.x)
    return x if family.discrete else family.coordinate().anchor(x)


def mode_by_pieces(family: Hooks, low: Array, high: Array) -> Array:
    """The most likely x of such a density."""
    found = partition(Restriction(family, low, high).resolved())
    height, x = found.marks.highest
    if not family.discrete:
        # x is on the highest hump, and a long stride could land on another.
        width = jnp.minimum(jnp.exp(log_unit(found) - height), 1)
        x = _climb(family, low, high, x, jnp.fmax(eps(low) * width, tiny(low)))
    return counts.or_nan(found.is_sound(), x)


def mode_of_a_map(family: Hooks, low: Array, high: Array) -> Array:
    """The most likely x under a user's map."""
    cut = anchored(Restriction(family, low, high))
    x = _climb(family, *_around_highest(cut), None)
    for end in (cut.low, cut.high):
        x = jnp.where(jnp.isfinite(end) & (family.log_density(end) > family.log_density(x)), end, x)
    return x


def _bracket(family: Hooks, low: Array, high: Array, guess: Any) -> tuple[Array, Array, Array]:
    """Where a search starts, and the lowest and highest x that it may try."""
    (lowest, highest), start = _safe_range(family), family.coordinate().inner_point(low)
    if guess is not None:
        start = jnp.where(jnp.isfinite(guess), guess, start).astype(family.dtype)
    first = jnp.minimum(jnp.maximum(low, lowest), high)
    return start, first, jnp.maximum(jnp.minimum(high, highest), low)


def _climb(family: Hooks, low: Array, high: Array, guess: Any, stride: Any = None) -> Array:
    start, first, last = _bracket(family, low, high, guess)
    top = find_mode(with_slope(family.log_density), start, first, last, eps(low) ** 2, stride)
    # In x the density may have a pole or a second peak at an end.
    for end, inner in ((low, first), (high, last)):
        higher = (top == inner) | (family.log_density(inner) > family.log_density(top))
        top = jnp.where(jnp.isfinite(end) & higher, end, top)
    return top


def _around_highest(cut: Cut) -> tuple[Array, Array]:
    """The neighbours of the densest of many points. The map may have made several humps."""
    family, low, high, anchor, left, right, valid = cut.with_rank(cut.valid.ndim + 1)
    t = jnp.asarray(_GRID, cut.dtype).reshape(-1, *(1,) * cut.valid.ndim)
    if (reach := family.reach(anchor, jnp.where(t < 0, -1, jnp.ones_like(t)))) is not None:
        t *= jnp.where(jnp.isfinite(reach), reach, 1)
    y = family.coordinate().displace(anchor, jnp.clip(t, -left, right), jnp.zeros((), cut.dtype))
    inner = (y > low) & (y < high)
    log = family.log_density(jnp.where(inner, y, anchor.y))
    place = jnp.argmax(jnp.where(inner & (log < jnp.inf), log, -jnp.inf), 0)
    best = jnp.take_along_axis(y, place[None], 0)
    return jnp.where(inner & (y < best), y, low).max(0), jnp.where(inner & (y > best), y, high).min(
        0
    )


@jax.custom_jvp
def implicit_mode(x: Array, family: Hooks, low: Array, high: Array) -> Array:
    """x, the mode in [low, high] of a density, with the derivatives of the implicit function."""
    return x


@functools.partial(implicit_mode.defjvp, symbolic_zeros=True)
def _implicit_mode_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """On a smooth top the slope stays 0. On a kink the two sides stay equal. A jump stays put."""
    x, (_, family, low, high) = implicit_mode(*primals), primals
    inner, fallback = (x > low) & (x < high), filled(family._fallback_point(x), x.dtype, x)
    top, profile = jnp.where(inner, x, fallback), with_slope(family.log_density)
    (height, slope), (_, bend) = with_slope(profile)(top)
    ulps = 8 * eps(x) * jnp.abs(x)
    smooth = inner & (bend < 0) & (jnp.abs(slope) <= jnp.sqrt(-eps(x) * bend) - ulps * bend)

    # The search ends this near to a kink.
    step = lax.stop_gradient(ulps + eps(x) * jnp.where(slope == 0, 1, 2 * eps(x) / jnp.abs(slope)))
    sides = jnp.where(inner[None], jnp.stack([x - step, x + step]), fallback[None])
    (left, right), (rise, fall) = jax.vmap(profile)(sides)
    gap = 4 * step * (rise - fall) + 8 * eps(x) * jnp.abs(height)
    kinked = inner & ~smooth & (rise > fall) & (jnp.abs(right - left) <= gap)

    def motion(family: Hooks, start: Array, end: Array) -> Array:
        level = with_slope(family.log_density)(jnp.where(smooth, x, fallback))[1]
        left, right = jax.vmap(family.log_density)(jnp.where(kinked[None], sides, fallback[None]))
        excess = jnp.where(smooth, level, jnp.where(kinked, right - left, 0))
        return jnp.where(inner, excess, jnp.where(x <= low, start, end))

    stiffness = jnp.where(smooth, -bend, jnp.where(kinked, rise - fall, 1))
    return x, divide(1.0, stiffness) * sparse_jvp(motion, primals[1:], tangents[1:])[1]
