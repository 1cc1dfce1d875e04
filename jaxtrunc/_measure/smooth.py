"""Integrals of a family that knows its singularities: a few small Gauss panels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.trees import filled
from jaxtrunc._measure.descent import descend, with_slope
from jaxtrunc._measure.integrands import DEPTH, Weights, along
from jaxtrunc._measure.panels import ORDER, Layout, integrate_panels
from jaxtrunc._special.elementary import bits, eps

# A moment's weight, a power of the distance, moves the end of the range this much deeper.
DEPTH_PER_ORDER = 3.0
# In an exponential coordinate, a moment's weight may grow by this log over one panel.
_PANEL_GROWTH = 12.0
_MOST_CUTS = 16


def depth_for(weights: Weights, like: Array) -> float:
    """How far the log-density must fall before the rest is under an ulp."""
    return DEPTH[bits(like)] + DEPTH_PER_ORDER * weights.order


def trim(profile: Callable[[Array], Array], depth: float, length: Array, guess: Array) -> Array:
    """About where `profile` falls to -depth, or `length` if that comes first. 0 runs no search."""
    found = descend(with_slope(profile), depth, 0.04 * depth, length, guess)
    return jnp.where(found.value > -0.96 * depth, length, found.distance)


def integrate(
    family: Hooks,
    anchor: Anchor,
    direction: Array,
    length: Array,
    weights: Weights,
    start: Array | None = None,
    back: Array | None = None,
) -> tuple[Array, ...]:
    """The integrals over `length` from the offset `start`, relative to the density there.

    With `back`, they also cover that much on the other side of the anchor.
    """
    still, place, offset = lax.stop_gradient((family, anchor, start))
    at, still_at = along(direction, family, anchor, start), along(direction, still, place, offset)
    zero = filled(0, family.dtype, anchor, start, direction, length, back)
    depth = depth_for(weights, zero)

    def growth(s: Array) -> Array:
        return weights.order * still.coordinate().growth(place, direction * s)

    def side(sign: Array, length: Array) -> tuple[Array, Array]:
        """How much of a side matters, and how far the integrand falls over that."""

        def profile(s: Array) -> Array:
            log_density = still_at(sign * s)[1]
            return log_density + growth(sign * s) if weights.order else log_density

        fall = -profile(length)
        whole = (fall <= 1.04 * depth) & jnp.isfinite(length)
        reach = still.reach(place, sign * direction)
        guess = zero + (1 if reach is None else reach * depth**0.5)
        end = trim(profile, depth, jnp.where(whole, 0, length), guess)
        return jnp.where(whole, length, end), jnp.where(whole, jnp.maximum(fall, 0), depth)

    lengths = [length + zero] if back is None else [length + zero, back + zero]
    signs = jnp.array([1, -1][: len(lengths)], zero.dtype)
    # One side after the other: the search is compiled once, and runs only where it is needed.
    ends, falls = lax.map(lambda each: side(*each), (signs, lax.stop_gradient(jnp.stack(lengths))))
    converges, grown = jnp.isfinite(ends), None
    if weights.order:
        grown = jax.vmap(lambda sign, end: growth(sign * end))(signs, ends)
        # So far out, the profile has fallen only by the rounding of two terms that cancel.
        converges &= grown * eps(zero) < 0.01 * weights.order
    spans = [
        jnp.where(converges[i], jnp.where(ends[i] >= whole, whole, ends[i]), 0)
        for i, whole in enumerate(lengths)
    ]

    singularities = [
        (direction * (place if offset is None else place - offset), height)
        for place, height in still.singularities(place) or ()
    ]
    # One panel holds both sides of the peak only if they fall less than one could alone.
    split = (jnp.sqrt(falls).sum(0) > depth**0.5) | family.kinked
    layout = Layout(zero if back is None else -spans[1], spans[0], split, singularities)
    order = ORDER[bits(zero)] * (8 if weights.order else 7) // 7
    if grown is not None and family.coordinate().open_ends:
        layout = _for_growth(layout, jnp.where(converges, grown, 0).max(0))
    totals = integrate_panels(lambda s: weights.terms(*at(s)), layout, weights.size, order)
    # A moment that diverges takes the sign of its tail, and is NaN if both tails do and differ.
    infinite = sum(
        jnp.where(converges[i], 0, jnp.inf * (sign * direction) ** weights.order)
        for i, sign in enumerate(signs)
    )
    return totals[0], *(total + infinite for total in totals[1:])


def _for_growth(layout: Layout, growth: Array) -> Layout:
    """The weight bends at the anchor. If it grows fast, the peak moves away, maybe to an end."""
    start, stop = lax.stop_gradient((layout.start, layout.stop))
    cuts = jnp.clip(growth / _PANEL_GROWTH, 1, _MOST_CUTS)
    ends = [(jnp.where(cuts > 1, end, jnp.inf), 2.0) for end in (start, stop)]
    return layout._replace(
        singularities=[*layout.singularities, (jnp.zeros_like(stop), 2.0), *ends],
        longest=jnp.where(cuts > 1, (stop - start) / cuts, jnp.inf),
    )
