"""Finding a restriction's highest point, from which everything is then measured."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import pinned, stored, stored_with_derivatives
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.cut import Cut, Fault, Restriction
from jaxtrunc._core.trees import filled, select
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up
from jaxtrunc._univariate.inspection import inspect, is_imprecise

# An interval is narrow if the log-density falls by less than this over its width.
_NARROW_FALL = 0.01


def make_cut(law: Restriction, fixed_anchor: bool = False, as_part: bool = False) -> Cut:
    """The cut, `anchored` and then `checked`."""
    cut = anchored(law, fixed_anchor)
    return checked(cut, as_part) if law.peak is None else cut


def checked(cut: Cut, as_part: bool) -> Cut:
    """The cut, invalid where a user's density is found to be faulty.

    A cut made `as_part` of a wider one may lie so far out that rounding hides the density's shape.
    It is not refused, as its log-probability keeps its relative accuracy. A density of any shape
    is checked by each of its integrals instead.
    """
    if not cut.family._methods.inspected:
        return cut
    fixed = lax.stop_gradient(cut)
    return cut.masked((inspect(fixed).code == 0) | (as_part and is_imprecise(fixed)))


def anchored(law: Restriction, fixed_anchor: bool = False) -> Cut:
    """The cut, unchecked. A `fixed_anchor` has no derivatives, which is cheaper for a mass."""
    family, low, high, valid, peak = law.resolved()
    low, high = (filled(end, end.dtype, valid) for end in (low, high))
    if peak is None:
        peak = family.peak(lax.stop_gradient(low), lax.stop_gradient(high))
    if family.discrete:
        anchor = jnp.clip(peak, low, high)
        if law.peak is None and not family._methods.own_mass and family._verified:
            # Of two equal modes, each kernel that found the anchor again could round to another.
            anchor = pinned(stored(anchor))
        sound = ~counts.is_infinite(anchor)
        left, right = counts.add(-low, anchor), counts.add(high, -anchor)
    else:
        coordinate = family.coordinate()
        # A point moves with its bound, even if it lies on the peak.
        below = (coordinate.gap(peak, low) > 0) | (low == high)
        above = coordinate.gap(peak, high) < 0
        if coordinate.open_ends and family._verified and not fixed_anchor and law.peak is None:
            peak = _fixed_if_narrow(family, peak, low, high)
        anchor = select(above, coordinate.anchor(high), select(below, coordinate.anchor(low), peak))
        anchor = lax.stop_gradient(anchor) if fixed_anchor else anchor
        if family._has_user_map:  # XLA would compile its long formula again for each use
            anchor = stored_with_derivatives(anchor)
        sound = coordinate.holds(anchor)
        left, right = -coordinate.offset(anchor, low), coordinate.offset(anchor, high)
        if family._has_user_map:  # its inverse is NaN at a bound that lies beyond the base's floats
            left, right = stored_with_derivatives((left, right))
            sound &= ~jnp.isnan(left + right)
    return Cut(family, low, high, anchor, left, right, valid).masked(sound)


def _fixed_if_narrow(family: Hooks, peak: Anchor, low: Array, high: Array) -> Anchor:
    """There, the derivatives of an anchor that follows the peak would swamp the true ones."""
    fixed = family.coordinate().fixed(peak)
    family, place, low, high = lax.stop_gradient((family, peak, low, high))
    coordinate = family.coordinate()
    width = coordinate.offset(coordinate.anchor(low), high)
    return select(family.log_ratio(place)(width) > -_NARROW_FALL, fixed, peak)


def densest_point(cut: Cut) -> Array:
    """The x of the anchor, kept off an end at infinite u. It has no derivatives."""
    family, low, high, anchor = lax.stop_gradient(cut[:4])
    if family.discrete:
        return anchor
    coordinate = family.coordinate()
    first = jnp.where(coordinate.at_infinity(low), next_up(low), low)
    last = jnp.where(coordinate.at_infinity(high), -next_up(-high), high)
    return jnp.clip(coordinate.position(anchor), first, last)


def inspected_fault(law: Restriction) -> Fault:
    """What is wrong with a density that should be log-concave."""
    return inspect(anchored(law))
