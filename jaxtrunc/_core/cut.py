"""A family on an interval: as given, as seen from its highest point, and what is wrong with it."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._special import counts


class Restriction(NamedTuple):
    """A family that has been `_cast`, and inclusive bounds of its type. Closed forms need no more.

    The arrays have one rank, but any shapes. A bound may be None until it is `resolved`. `peak` is
    that of a wider restriction, whose density has then been searched and inspected already.
    """

    family: Hooks
    low: Any = None
    high: Any = None
    valid: Any = True
    peak: Anchor | None = None

    def ends(self) -> tuple[Array, Array]:
        """The ends within the support. A bound on an end of that keeps its own derivative."""
        start, end = self.family._ends()
        if self.low is not None:
            start = jnp.where((self.low >= start) | counts.is_nan(self.low), self.low, start)
        if self.high is not None:
            end = jnp.where(self.high > end, end, self.high)
        return start, end

    def resolved(self) -> Restriction:
        """The same with those ends, and `valid` where a value of a valid law lies between them."""
        family, (low, high) = self.family, self.ends()
        valid = filled(family._is_valid() & self.valid & (low <= high), bool, family._parameters())
        if family.discrete:
            valid &= ~counts.is_nan(low) & ~(counts.is_infinite(low) & (low == high))
        else:
            valid &= ~(family.coordinate().at_infinity(low) & (low == high))
        # A bound that overflows counts as infinite, which must lose no mass.
        for bound, inward in ((self.low, 1), (self.high, -1)):
            if bound is not None and (lost := family._overflows(bound)) is not None:
                valid &= ~(lost & ((inward * bound > 0) | family._outlasts_floats()))
        return Restriction(family, low, high, valid, self.peak).with_rank(valid.ndim)

    def with_rank(self, rank: int) -> Restriction:
        """The same with leading axes of size 1."""
        return Restriction(self.family._with_rank(rank), *with_rank(tuple(self[1:]), rank))

    @property
    def is_point(self) -> Array:
        """Whether the interval is a single point."""
        return self.low == self.high

    def holds(self, x: Array) -> Array:
        """Where x is a value of the interval."""
        endless = counts.is_infinite(x) if self.family.discrete else jnp.isinf(x)
        return (x >= self.low) & (x <= self.high) & ~endless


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

    @property
    def restriction(self) -> Restriction:
        """What it was made from, resolved."""
        return Restriction(self.family, self.low, self.high, self.valid)

    def length(self, direction: Array) -> Array:
        """The offset of the interval's end in a direction, as a magnitude."""
        return jnp.where(direction > 0, self.right, self.left)

    def with_rank(self, rank: int) -> Cut:
        """The same cut with leading axes of size 1."""
        return Cut(self.family._with_rank(rank), *with_rank(tuple(self[1:]), rank))

    def with_shared(self, shared: dict[str, Any] | None) -> Cut:
        """The cut with other `shared` attributes of its family, or with None to leave them out."""
        shared = dict.fromkeys(self.family._shared_fields) if shared is None else shared
        return self._replace(family=self.family._replace(**shared))

    def stored(self) -> Cut:
        """The cut, computed once. Its family and bounds stay in view, as they may be constants."""
        return Cut(*self[:3], *stored_with_derivatives(self[3:]))

    def masked(self, sound: Array) -> Cut:
        """The cut, invalid wherever it is not `sound`."""
        valid = self.valid & sound
        return self._replace(
            left=jnp.where(valid, self.left, 0), right=jnp.where(valid, self.right, 0), valid=valid
        )

    def or_nan(self, value: Array) -> Array:
        """`value` with NaN, or the count that stands for it, in the invalid elements."""
        return counts.or_nan(self.valid, value)


class Place(NamedTuple):
    """An offset, the log-ratio there, the float nearest to it, and what that float lacks."""

    t: Array
    log_ratio: Array
    x: Array
    residual: Array


NOT_CONCAVE, IMPROPER, NOT_A_NUMBER, IMPRECISE, UNRESOLVED = 1, 2, 3, 4, 5
COMPLAINTS = {
    NOT_CONCAVE: "is not log-concave near x = {}; jt.Density takes a density of any shape",
    IMPROPER: "is improper: it does not fall off towards x = {}, or too slowly for the floats",
    NOT_A_NUMBER: "is NaN, or nowhere positive, near x = {}; check its `support`",
    IMPRECISE: "is so large near x = {} that rounding hides its shape; centre it, or use float64",
    UNRESOLVED: (
        "cannot be resolved near x = {}; name its jumps and poles as `breakpoints`, or cut it to "
        "fewer counts or waves"
    ),
}


class Fault(NamedTuple):
    """A key of `COMPLAINTS`, or 0, and the x where it arose."""

    code: Array
    place: Array

    @classmethod
    def of(cls, code: Array, place: Array) -> Fault:
        """With a place of 0 where nothing is wrong, so that `jax.debug_nans` sees no NaN."""
        return cls(code, jnp.where(code > 0, place, 0))


Law = TypeVar("Law", Restriction, Cut)


def alone(law: Law, points: Array, least: int) -> Law | None:
    """A single law in the shape (1,), if it has at least so many points, on no mesh."""
    many = known_size(points.shape) or 0
    if many < least or known_size(law.valid.shape) != 1 or on_a_mesh((law, points)):
        return None
    family = law.family._rebatched(lambda x, _: x.reshape(1))
    return type(law)(family, *jax.tree.map(lambda x: x.reshape(1), tuple(law[1:])))
