"""The probabilities on both sides of a point, each to full relative accuracy.

A cut's come from the odds of the two parts. Each part gives the density at the point in the unit of
its own mass, which converts the units. So nothing is subtracted from 1.
"""

import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.batches import flattened
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import both_directions, filled, select, with_rank
from jaxtrunc._integrators import piecewise
from jaxtrunc._integrators.recurrence import scored_log_ratio
from jaxtrunc._numerics.chunks import where_hard
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import both_tails, tails_of_odds
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._univariate.anchoring import densest_point, make_cut
from jaxtrunc._univariate.mass import Measure, has_fixed_offsets

# 1 less a tail up to this size loses three bits at most.
_LOG_LARGE = math.log(7 / 8)
# Fewer rows do not repay compiling a second way.
_LEAST_FOR_TWO_WAYS = 256


class _Part(NamedTuple):
    """The fields of a part's `Mass`, at the end where it meets the other part."""

    log_unit: Array
    size: Array
    log_shape: Array
    log_share: Array  # of the mass that a count has there
    valid: Array

    @classmethod
    def of(cls, law: Restriction, x: Array) -> "_Part":
        law, mass = Measure.of(law, for_tails=True)
        shape = log_share = mass.log_shape(x)
        if law.family.discrete and mass.log_stretch is not None:
            log_share = shape - mass.log_stretch(x)
        return cls(mass.log_unit, mass.size, shape, log_share - jnp.log(mass.size), law.valid)


def _parts(law: Restriction, x: Array, next_: Array, idle: Array) -> tuple[_Part, _Part]:
    """The parts up to x and from `next_` on."""
    if "mass" in law.family._methods.closed:
        return _Part.of(law._replace(high=x), x), _Part.of(law._replace(low=next_), next_)
    # On a leading axis, one compiled integral serves both.
    used = law.valid & ~idle
    upper, rank = both_directions(used, int) > 0, used.ndim + 1
    law, (x, next_) = law._replace(valid=used).with_rank(rank), with_rank((x, next_), rank)
    low, high, x = select(upper, (next_, law.high, next_), (law.low, x, x))
    both = _Part.of(law._replace(low=low, high=high), x)
    # Stored: with the formulas of both parts in it, the odds' kernel would not be vectorised.
    both = stored_with_derivatives(
        jax.tree.map(lambda field: filled(field, field.dtype, both.valid), both)
    )
    return jax.tree.map(operator.itemgetter(0), both), jax.tree.map(operator.itemgetter(1), both)


def with_peak(law: Restriction) -> Restriction:
    """The restriction resolved, and with the peak that all its parts are to share."""
    if law.family._methods.inspected and not law.family._methods.own_mass:
        cut = make_cut(law)
        return cut.restriction._replace(peak=cut.anchor)
    law = law.resolved()
    if has_fixed_offsets(law.family):
        return law._replace(peak=lax.stop_gradient(law.family.peak(law.low, law.high)))
    return law


def _outside(law: Restriction, x: Array) -> tuple[Array, Array]:
    """Where the cdf is 0, and where it is 1."""
    after = x >= law.high
    if not law.family.discrete:
        return ~after & (x <= law.low), after
    return ~after & (x < jnp.maximum(law.low, 1 - counts.infinity())), after


def _guarded(law: Restriction, x: Array) -> tuple[Array, Array, Array]:
    """An x at which a user's density is sound, as reverse mode needs; and `_outside`.

    Where the density has vanished, x counts as outside.
    """
    (before, after), cut = _outside(law, x), make_cut(lax.stop_gradient(law))
    family, fallback = cut.family, densest_point(cut)
    at = jnp.where(before | after, fallback, lax.stop_gradient(x))
    if family.discrete:
        t = at - cut.anchor + (at >= cut.anchor).astype(at.dtype)
    else:
        t = family.coordinate().offset(cut.anchor, at)
    vanished = ~(before | after) & (family.log_ratio(cut.anchor)(t) == -jnp.inf)
    before, after = before | (vanished & (t < 0)), after | (vanished & (t > 0))
    return jnp.where(before | after | ~law.valid, fallback, x), before, after


def odds_by_pieces(law: Restriction, x: Array) -> tuple[Array, Array]:
    """`odds_of_parts` for a density of any shape, with no second result."""
    known = law.valid & ~counts.is_nan(x)
    before, after = (filled(side, bool, known) for side in _outside(law, x))
    odds = piecewise.log_odds(law, x, before | after | ~known)
    ends = jnp.where(before, -jnp.inf, jnp.where(after, jnp.inf, odds))
    return counts.or_nan(known & (law.is_point | ~jnp.isnan(odds)), ends), jnp.zeros_like(odds)


def odds_of_parts(law: Restriction, x: Array) -> tuple[Array, Array]:
    """log(P(X <= x) / P(X > x)) for a restriction `with_peak`, or NaN.

    For counts that have a peak, the second result is log(P(X = x) / P(X <= x)).
    """
    family, known = law.family, law.valid & ~counts.is_nan(x)
    if family._verified or family._methods.own_mass:
        before, after = _outside(law, x)
    else:
        x, before, after = _guarded(law, x)
    idle, next_ = before | after, counts.add(x, 1) if family.discrete else x
    lower, upper = _parts(law, x, next_, idle)
    units = upper.log_shape - lower.log_shape
    if family.discrete:
        units -= scored_log_ratio(family, x)(jnp.where(idle, 0, 1))
    else:
        # Where the density overflows to 0, so does the tail beyond, but for the law's own edge.
        units = jnp.where(jnp.isnan(units), lower.log_unit - upper.log_unit, units)
    sizes = log_quotient(lower.size, upper.size, lower.size - upper.size)
    odds = jnp.where(before | (lower.size == 0), -jnp.inf, units + sizes)
    odds = jnp.where(after | (~before & (upper.size == 0)), jnp.inf, odds)
    if not family._methods.own_mass:
        odds = jnp.where(jnp.isinf(units) & ~idle, units, odds)
        known &= idle | (lower.valid & upper.valid)
    return counts.or_nan(known, odds), lower.log_share


def log_tails(law: Restriction, x: Array) -> tuple[Array, Array]:
    """log P(X <= x) and log P(X > x)."""
    return tails_of_odds(law.family._methods.log_odds(with_peak(law), x)[0])


def whole_tails(family: Hooks, x: Array) -> tuple[Array, Array]:
    """The same for an uncut built-in law, whose mass is known to be 1."""
    before, after = _outside(Restriction(family, *family._ends()), x)
    known = filled(family._is_valid(), bool, family._parameters()) & ~counts.is_nan(x)
    tails = family._tails_route(x) or _by_difficulty(family, x, known & ~before & ~after)
    tails = select(before, (-jnp.inf, 0), select(after, (0, -jnp.inf), tails))
    return counts.or_nan(known, tails[0]), counts.or_nan(known, tails[1])


def _by_difficulty(family: Hooks, x: Array, used: Array) -> tuple[Array, Array]:
    """A large batch takes the family's `_mild_tail` where that serves."""
    large = (known_size(used.shape) or 0) >= _LEAST_FOR_TWO_WAYS and not on_a_mesh((family, x))
    if not large or (found := family._mild_tail(x)) is None:
        return _from_one_tail(family, x, used)

    def slowly(family: Hooks, x: Array) -> tuple[Array, Array]:
        return _from_one_tail(family, x, jnp.ones_like(x, bool))

    rows, easy, hard = flattened(
        ((family, x), both_tails(*found[:2]), used & ~found[2]), used.shape
    )
    lower, upper = where_hard(hard, slowly, rows, easy, _LEAST_FOR_TWO_WAYS)
    return lower.reshape(used.shape), upper.reshape(used.shape)


def _from_one_tail(family: Hooks, x: Array, used: Array) -> tuple[Array, Array]:
    """The tail without the peak is the shorter integral. If it is large, the other is taken too."""
    (start, end), next_ = family._ends(), counts.add(x, 1) if family.discrete else x
    peak = family.peak(start, end)
    lower = x < peak if family.discrete else family.coordinate().gap(peak, x) < 0

    def take(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        lower, used, log_tail = state
        lower ^= used & (log_tail > _LOG_LARGE)
        low, high = select(lower, (start, x), (next_, end))
        tail = Measure.of(Restriction(family, low, high, used))
        log_tail = jnp.where(used, tail.log_mass(), log_tail)
        return lower, used & (log_tail > _LOG_LARGE), log_tail

    first = filled(lower, bool, used), used, filled(-1, family.dtype, used)
    lower, _, log_tail = lax.fori_loop(0, 2, take, first)
    return both_tails(lower, log_tail)
