"""The mass of an interval and the density within it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._measure.cut import Cut, make_cut
from jaxtrunc._measure.pieces import total_mass
from jaxtrunc._measure.recurrence import recur
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import log1mexp, tiny

# The most first counts whose probability is taken from 1, and its limit, which loses 2 bits.
_FEW, _LOG_MOST_DROPPED = 16, math.log(0.75)


class Normalizer(NamedTuple):
    """The one integral or sum behind a cut's mass and density."""

    log_total: Array  # over the density at the anchor
    by_complement: Array | None  # where `log_kept` serves instead
    log_kept: Array

    @classmethod
    def of(cls, cut: Cut) -> "Normalizer":
        rest, by_complement, log_kept = _complement(cut)
        return cls(total_mass(rest)[1], by_complement, log_kept)

    def plain(self, cut: Cut) -> "Normalizer":
        """The same in `log_total` alone. That is cheaper where the anchor's density is known."""
        if self.by_complement is None:
            return self
        kept = self.log_kept - cut.family.log_height(cut.anchor)
        return Normalizer(jnp.where(self.by_complement, kept, self.log_total), None, self.log_kept)


def log_weight(cut: Cut, known: Normalizer | None = None) -> Array:
    """log of the integral of the family's `log_density` over the interval."""
    log_total, by_complement, log_kept = known or Normalizer.of(cut)
    height = cut.family.log_height(cut.anchor)
    # Where the height overflows, so may the slope, and then the normaliser is NaN.
    value = jnp.where(height == -jnp.inf, -jnp.inf, height + log_total)
    return cut.or_nan(value if by_complement is None else jnp.where(by_complement, log_kept, value))


def log_mass(cut: Cut, known: Normalizer | None = None) -> Array:
    """log of the base law's probability of the interval."""
    family = cut.family
    start, end = family.ends()
    value = log_weight(cut, known)
    if not family.normalized:
        value -= log_weight(make_cut(family))
    # Rounding must not show in the whole support's 0. A bound on its end keeps its derivative.
    whole = (cut.low == start) & (cut.high == end) & ~jnp.isnan(value)
    value = value - lax.stop_gradient(jnp.where(whole | (value > 0), value, 0))
    return cut.or_nan(value if family.discrete else jnp.where(cut.is_point, -jnp.inf, value))


def log_prob(cut: Cut, x: Array, fractional: Array, known: Normalizer | None = None) -> Array:
    """The truncated log-density at x, or between the counts x and x + 1 if `fractional`."""
    family, (log_total, by_complement, log_kept) = cut.family, known or Normalizer.of(cut)
    inside = (x >= cut.low) & (x <= cut.high)
    if family.discrete:
        inside &= ~counts.is_infinite(x) & ~fractional
        k = jnp.where(inside, x, jnp.where(cut.valid, cut.anchor, 0))
        value = family.log_ratio(cut.anchor)(k - cut.anchor) - log_total
        if by_complement is not None:
            value = jnp.where(by_complement, family.log_density(k) - log_kept, value)
    else:
        inside &= jnp.isfinite(x)
        shape = family.log_density_ratio(cut.anchor, x)
        value = (log_shape(cut, x, inside) if shape is None else shape) - log_total
        # Where even the slope overflows, so does the fall to any other float.
        vanished = ~(value < jnp.inf) & (family.log_height(cut.anchor) == -jnp.inf)
        inside &= ~vanished | (x == family.coordinate().position(cut.anchor))
    return finished_log_prob(value, inside, cut.is_point, cut.valid, x)


def finished_log_prob(value: Array, inside: Array, point: Array, valid: Array, x: Array) -> Array:
    """`value`, but for points, an x outside and bad input. Derivatives pass one `where` alone."""
    at_point = jnp.full_like(value, 0 if counts.is_count(x) else jnp.inf)
    other = counts.or_nan(valid & ~counts.is_nan(x), jnp.where(inside, at_point, -jnp.inf))
    return jnp.where(inside & (valid & ~point), value, other)


def whole_log_prob(
    family: Hooks, x: Array, fractional: Array | bool = False, guarded: bool = True
) -> Array:
    """`log_prob` with no bounds, for a family whose density is known to integrate to 1.

    Reverse mode needs an x outside the support to be `guarded`. Forward mode does not.
    """
    start, end = family.ends()
    if family.discrete:
        endless, inner = counts.is_infinite(x), start
    else:
        endless, inner = jnp.isinf(x), family.coordinate().inner_point(x)
    inside = (x >= start) & (x <= end) & ~endless & ~jnp.asarray(fractional)
    value = family.log_density(jnp.where(inside, x, inner) if guarded else x)
    value = jnp.where(inside, value, -jnp.inf)
    return jnp.where(family.is_valid() & ~counts.is_nan(x), value, jnp.nan)


def log_shape(cut: Cut, x: Array, inside: Array) -> Array:
    """log of the density at x over the coordinate's density at the anchor."""
    family, coordinate = cut.family, cut.family.coordinate()
    harmless = lax.stop_gradient(coordinate.position(cut.anchor))

    def direct(used: Array) -> Array:
        safe = jnp.where(
            coordinate.at_infinity(harmless), coordinate.inner_point(harmless), harmless
        )
        return family.log_density(jnp.where(used, x, safe)) - family.log_height(cut.anchor)

    def by_ratio(t: Array) -> Array:
        return family.log_ratio(cut.anchor)(t) - coordinate.log_jacobian(cut.anchor, t)

    if not family.has_log_ratio:
        return direct(inside)
    t = coordinate.offset(cut.anchor, jnp.where(inside, x, harmless))
    if not coordinate.open_ends:
        return by_ratio(t)
    # An end of the support has no offset, and exp(t) can overflow where the density does not.
    beyond = ~jnp.isfinite(by_ratio(lax.stop_gradient(t)))
    return jnp.where(beyond, direct(beyond & inside), by_ratio(jnp.where(beyond, 0, t)))


def _complement(cut: Cut) -> tuple[Cut, Array | None, Array]:
    """Where the interval lacks only a few first counts, as under zero-truncation, sums those.

    Returns the cut with nothing left to sum in such elements, their mask, and their log-mass.
    """
    family, zero = cut.family, jnp.zeros((), cut.low.dtype)
    if not family.supplies("pmf_step"):
        return cut, None, zero
    start, end = family.ends()
    log_first = family.log_density(zero)
    # Below this, later terms over the first could overflow. Far from the peak they are nothing.
    vanishes = log_first < 0.7 * math.log(tiny(log_first))
    few = cut.valid & (start == 0) & (cut.high == end) & (cut.low <= _FEW) & ~cut.is_point
    few &= ~vanishes | (cut.anchor > 8 * _FEW)
    dropped = few & (cut.low > 0) & ~vanishes
    (others,), _ = recur(family, zero, 1, jnp.where(dropped, cut.low - 1, 0))
    log_dropped = log_first + jnp.log1p(others)
    few &= ~dropped | (log_dropped < _LOG_MOST_DROPPED)
    log_kept = jnp.where(few & dropped, log1mexp(jnp.where(few & dropped, log_dropped, -1)), 0)
    rest = cut._replace(left=jnp.where(few, 0, cut.left), right=jnp.where(few, 0, cut.right))
    return rest, few, log_kept
