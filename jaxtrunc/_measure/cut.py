"""A family cut to an interval and seen from its highest point there."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._measure.inspection import Fault, inspect, is_imprecise
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up

# An interval is a sliver if the log-density falls by less than this over its width.
_NARROW_FALL = 0.01


class Cut(NamedTuple):
    """What every sampler and integral starts from. Each array has the batch's shape.

    The log-ratio about `anchor` falls from 0 in both directions, as far as the offsets -`left`
    and `right`. Both are 0 in an invalid element, so that no loop waits for it.
    """

    family: Hooks
    low: Array
    high: Array
    anchor: Anchor
    left: Array
    right: Array
    valid: Array

    @property
    def dtype(self) -> Any:
        """The float type of the computation."""
        return self.family.dtype

    @property
    def is_point(self) -> Array:
        """Whether the interval is a single point."""
        return self.low == self.high

    def length(self, direction: Array) -> Array:
        """The offset of the interval's end in a direction, as a magnitude."""
        return jnp.where(direction > 0, self.right, self.left)

    def with_rank(self, rank: int) -> Cut:
        """The same cut with leading axes of size 1."""
        return Cut(self.family.with_rank(rank), *with_rank(tuple(self[1:]), rank))

    def with_shared(self, shared: dict[str, Any] | None) -> Cut:
        """The cut with other `shared` attributes of its family, or with None to leave them out."""
        shared = dict.fromkeys(self.family.shared_fields) if shared is None else shared
        return self._replace(family=self.family.replace(**shared))

    def or_nan(self, value: Array) -> Array:
        """`value` with NaN, or the count that stands for it, in the invalid elements."""
        return counts.or_nan(self.valid, value)


class Recipe(NamedTuple):
    """What a cut is made from. It takes less memory than the cut."""

    family: Hooks
    low: Array | None
    high: Array | None
    usable: Array | bool
    peak: Anchor | None = None

    def with_rank(self, rank: int) -> Recipe:
        """The same with leading axes of size 1."""
        others: Any = with_rank(tuple(self[1:]), rank)
        return Recipe(self.family.with_rank(rank), *others)

    def repeatable(self) -> Recipe:
        """One whose cuts all have the same anchor. Rounding could move that of counts by 1."""
        if not self.family.discrete:
            return self
        peak = self.family.peak(*within_support(self.family, self.low, self.high))
        return self._replace(peak=lax.optimization_barrier(peak))

    def made(self) -> Cut:
        """The cut."""
        return make_cut(self.family, self.low, self.high, self.usable, peak=self.peak)


def within_support(family: Hooks, low: Array | None, high: Array | None) -> tuple[Array, Array]:
    """The interval's ends. A bound on an end of the support keeps its own derivative."""
    start, end = family.ends()
    if low is not None:
        start = jnp.where((low >= start) | counts.is_nan(low), low, start)
    if high is not None:
        end = jnp.where(high > end, end, high)
    return start, end


def make_cut(
    family: Hooks,
    low: Array | None = None,
    high: Array | None = None,
    usable: Array | bool = True,
    still: bool = False,
    peak: Anchor | None = None,
    as_part: bool = False,
) -> Cut:
    """Cuts a family that has been `cast` to inclusive bounds of its type.

    A `still` anchor has no derivatives. That is cheaper, and serves a mass or a density.

    A cut made `as_part` of a wider one may lie so far out that rounding hides the shape of a user's
    density. It is not refused, as its log-probability keeps its relative accuracy.
    """
    cut, fault = inspected_cut(family, low, high, usable, still, peak)
    if fault is None:
        return cut
    return _mask(cut, (fault.code == 0) | (as_part and is_imprecise(lax.stop_gradient(cut))))


def inspected_cut(
    family: Hooks,
    low: Array | None,
    high: Array | None,
    usable: Array | bool,
    still: bool = False,
    peak: Anchor | None = None,
) -> tuple[Cut, Fault | None]:
    """The cut, and for a user's density what was found wrong with it."""
    low, high = within_support(family, low, high)
    valid = filled(family.is_valid() & usable & (low <= high), bool, family.parameters())
    low, high = (filled(end, end.dtype, valid) for end in (low, high))
    family = family.with_rank(valid.ndim)
    if peak is None:
        peak = family.peak(lax.stop_gradient(low), lax.stop_gradient(high))
    if family.discrete:
        anchor = jnp.clip(peak, low, high)
        valid &= (low != counts.missing()) & ~counts.is_infinite(anchor)
        left, right = counts.add(-low, anchor), counts.add(high, -anchor)
    else:
        coordinate = family.coordinate()
        below, above = coordinate.gap(peak, low) > 0, coordinate.gap(peak, high) < 0
        if coordinate.open_ends and family.trusted and not still:
            peak = _still_if_narrow(family, peak, low, high)
        anchor = select(above, coordinate.anchor(high), select(below, coordinate.anchor(low), peak))
        anchor = lax.stop_gradient(anchor) if still else anchor
        valid &= coordinate.holds(anchor) & ~(coordinate.at_infinity(low) & (low == high))
        left, right = -coordinate.offset(anchor, low), coordinate.offset(anchor, high)
    cut = _mask(Cut(family, low, high, anchor, left, right, valid), valid)
    return cut, None if family.trusted else inspect(lax.stop_gradient(cut))


def _still_if_narrow(family: Hooks, peak: Anchor, low: Array, high: Array) -> Anchor:
    """On a sliver, the derivatives of an anchor that follows the peak would swamp the true ones."""
    family, fixed, low, high = lax.stop_gradient((family, peak, low, high))
    coordinate = family.coordinate()
    width = coordinate.offset(coordinate.anchor(low), high)
    return select(family.log_ratio(fixed)(width) > -_NARROW_FALL, fixed, peak)


def _mask(cut: Cut, sound: Array) -> Cut:
    valid = cut.valid & sound
    return cut._replace(
        left=jnp.where(valid, cut.left, 0), right=jnp.where(valid, cut.right, 0), valid=valid
    )


def densest_point(cut: Cut) -> Array:
    """The x of the anchor, kept off an end at infinite u. It has no derivatives."""
    family, low, high, anchor = lax.stop_gradient(cut[:4])
    if family.discrete:
        return anchor
    coordinate = family.coordinate()
    first = jnp.where(coordinate.at_infinity(low), next_up(low), low)
    last = jnp.where(coordinate.at_infinity(high), -next_up(-high), high)
    return jnp.clip(coordinate.position(anchor), first, last)
