"""Integrals of a family that knows its singularities: a few small Gauss panels."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._backend.loops import short_scan
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import filled
from jaxtrunc._integrators.integrator import Integrand, Integrator, along, depth_for
from jaxtrunc._numerics.gauss_panels import ORDER, Layout, sum_panels
from jaxtrunc._numerics.leibniz import integral
from jaxtrunc._numerics.searches import bisect
from jaxtrunc._special.elementary import bits

# In an exponential coordinate, a moment's weight may grow by this log over one panel.
_PANEL_GROWTH = 12.0
_MOST_CUTS = 16


class GaussPanels(Integrator):
    """Each panel is as long as the family's `_singularities` allow."""

    name = "Gauss panels"
    least_mass = 2**8  # under it, over 0.4% of the mass is lost to nodes that underflow

    def outward(self, *arguments: Any) -> tuple[Array, ...]:
        return integrate(*arguments)

    def both_sides(self, cut: Cut, integrand: Integrand) -> tuple[Array, ...]:
        one = jnp.ones((), cut.dtype)
        return integrate(cut.family, cut.anchor, one, cut.right, integrand, back=cut.left)


def integrate(
    family: Hooks,
    anchor: Anchor,
    direction: Array,
    length: Array,
    integrand: Integrand,
    start: Array | None = None,
    back: Array | None = None,
) -> tuple[Array, ...]:
    """`outward`. With `back`, it also covers that much on the other side of the anchor."""
    zero, power = filled(0, family.dtype, anchor, start, direction, length, back), integrand.order
    fixed, place, offset = lax.stop_gradient((family, anchor, start))
    depth, fall_at = depth_for(integrand, zero), along(direction, fixed, place, offset)

    def side(sign: Array, length: Array) -> tuple[Array, Array, Array]:
        """How much of a side matters, and how far the density falls and the weight grows there."""

        def growth(s: Array) -> Array:
            return integrand.growth(fixed, place, direction * sign * s)

        def profile(s: Array) -> Array:
            return fall_at(sign * s)[1] + growth(s)

        fall = -profile(length)
        short = (fall <= depth) & jnp.isfinite(length)
        end = jnp.where(short, length, bisect(profile, depth, jnp.where(short, 0, length)))
        end = jnp.where(integrand.diverges(growth(end)), jnp.inf, end)
        return end, jnp.where(short, jnp.maximum(fall, 0), depth), growth(end)

    lengths = [length + zero] if back is None else [length + zero, back + zero]
    signs = jnp.array([1, -1][: len(lengths)], zero.dtype)
    # One side after the other: the search is compiled once, and runs only where it is needed.
    given = signs, lax.stop_gradient(jnp.stack(lengths))
    ends, falls, grown = short_scan(lambda _, each: (None, side(*each)), None, given)[1]
    converges = jnp.isfinite(ends)
    spans = [
        jnp.where(converges[i], jnp.where(ends[i] >= own, own, ends[i]), 0)
        for i, own in enumerate(lengths)
    ]

    singularities = [
        (direction * (real if offset is None else real - offset), height)
        for real, height in fixed._singularities(place) or ()
    ]
    # One panel holds both sides of the peak only if they fall less than one could alone.
    split = back is not None and (jnp.sqrt(falls).sum(0) > depth**0.5) | family._kinked
    layout = Layout(zero if back is None else -spans[1], spans[0], split, singularities)
    if power and family.coordinate().open_ends:
        layout = _for_growth(layout, jnp.where(converges, grown, 0).max(0))
    rule = functools.partial(sum_panels, order=ORDER[bits(zero)] * (8 if power else 7) // 7)
    at = along(direction, family, anchor, start)
    totals = integral(Partial(rule, layout), lambda s: integrand.terms(*at(s)), zero, layout[:2])

    # A moment that diverges takes the sign of its tail, and is NaN if both tails do and differ.
    infinite = sum(
        jnp.where(converges[i], 0, jnp.inf * (sign * direction) ** power)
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
