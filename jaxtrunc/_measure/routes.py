"""Queries of a family that has closed forms. They need no anchor, search or loop."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Hooks, Mass
from jaxtrunc._core.fusion import in_one_kernel
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._measure.cut import within_support
from jaxtrunc._measure.density import finished_log_prob
from jaxtrunc._measure.slivers import is_sliver
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import clamp, tails_of_odds, with_value
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.pointwise import pointwise


class Stretch(NamedTuple):
    """A family and an interval within its support. The arrays have one rank, but any shapes."""

    family: Hooks
    low: Array
    high: Array
    valid: Array

    @classmethod
    def of(
        cls, family: Hooks, low: Array | None, high: Array | None, usable: Array | bool
    ) -> "Stretch":
        """From the arguments of `make_cut`."""
        low, high = within_support(family, low, high)
        valid = filled(family.is_valid() & usable & (low <= high), bool, family.parameters())
        if family.discrete:
            valid &= (low != counts.missing()) & ~(counts.is_infinite(low) & (low == high))
        else:
            valid &= ~(family.coordinate().at_infinity(low) & (low == high))
        return cls(family, low, high, valid).with_rank(valid.ndim)

    @property
    def dtype(self) -> jnp.dtype:
        """The float type of the computation."""
        return self.family.dtype

    @property
    def is_point(self) -> Array:
        """Whether the interval is a single point."""
        return self.low == self.high

    def with_rank(self, rank: int) -> "Stretch":
        """The same with leading axes of size 1."""
        return Stretch(self.family.with_rank(rank), *with_rank(tuple(self[1:]), rank))

    def or_nan(self, value: Array) -> Array:
        """`value` with NaN in the invalid elements."""
        return counts.or_nan(self.valid, value)

    def holds(self, x: Array, fractional: Array) -> Array:
        """Where x is a value of the interval."""
        endless = counts.is_infinite(x) | fractional if self.family.discrete else jnp.isinf(x)
        return (x >= self.low) & (x <= self.high) & ~endless

    def mass(self) -> Mass:
        """The family's closed form."""
        return _mass(self.family, self.low, self.high)


def _mass(family: Hooks, low: Array, high: Array) -> Mass:
    mass = family.mass_route(low, high)
    if mass is None:
        raise TypeError(f"{type(family).__name__}.mass_route must return a jt.Mass, got None")
    if (sliver := is_sliver(family, low, high, mass.log_unit)) is False:
        return mass

    def log_stretch(x: Array) -> Array | float:
        return 0.0 if mass.log_stretch is None else mass.log_stretch(x)

    # The unit is the density itself, so the size is the width.
    return mass._replace(
        log_unit=mass.log_unit + jnp.where(sliver, mass.log_shape(low) - log_stretch(low), 0),
        size=jnp.where(sliver, high - low, mass.size),
        log_shape=lambda x: jnp.where(sliver, log_stretch(x), mass.log_shape(x)),
    )


def _log_weight(mass: Mass) -> Array:
    return jnp.where(mass.log_unit == -jnp.inf, -jnp.inf, mass.log_unit + jnp.log(mass.size))


def log_mass(stretch: Stretch) -> Array:
    """log of the base law's probability of the interval."""
    family, value = stretch.family, _log_weight(stretch.mass())
    start, end = with_rank(family.ends(), stretch.valid.ndim)
    if not family.normalized:
        value -= _log_weight(_mass(family, start, end))
    whole = (stretch.low == start) & (stretch.high == end)
    value = with_value(value, jnp.where(whole | (value > 0), 0, value))
    return stretch.or_nan(
        value if family.discrete else jnp.where(stretch.is_point, -jnp.inf, value)
    )


def log_prob(stretch: Stretch, x: Array, fractional: Array) -> Array:
    """The truncated log-density at x, or between the counts x and x + 1 if `fractional`."""
    mass = stretch.mass()
    shape = mass.log_shape(x)
    value = shape - jnp.log(mass.size)
    if mass.log_stretch is not None:
        value -= mass.log_stretch(x)
    inside = stretch.holds(x, fractional) & ((shape != -jnp.inf) | stretch.is_point)
    return finished_log_prob(value, inside, stretch.is_point, stretch.valid, x)


def log_tails(stretch: Stretch, x: Array) -> tuple[Array, Array]:
    """log P(X <= x) and log P(X > x), from the odds of the two parts.

    Both parts give the density at x in their own unit, which converts the units.
    """
    family, low, high, valid = stretch
    after = x >= high
    before = ~after & (x < low if family.discrete else x <= low)
    next_ = counts.add(x, 1) if family.discrete else x
    lower, upper = _mass(family, low, x), _mass(family, next_, high)
    units = upper.log_shape(next_) - lower.log_shape(x)
    if family.discrete:
        units -= family.log_ratio(x)(jnp.ones_like(x))
    # Where the density overflows to 0, so does the tail beyond, but for the law's own edge.
    units = jnp.where(jnp.isnan(units), lower.log_unit - upper.log_unit, units)
    odds = units + log_quotient(lower.size, upper.size, lower.size - upper.size)
    odds = jnp.where(before | (lower.size == 0), -jnp.inf, odds)
    odds = jnp.where(after | (~before & (upper.size == 0)), jnp.inf, odds)
    tails = tails_of_odds(odds)
    known = valid & ~counts.is_nan(x)
    return counts.or_nan(known, tails[0]), counts.or_nan(known, tails[1])


@functools.partial(pointwise, store=in_one_kernel)
def quantile(stretch: Stretch, p: Array, q: Array, origin: Array) -> Array:
    """x - origin where the cdf is p and the sf is q, both in (0, 1]."""
    family, low, high, valid = stretch
    x = family.quantile_route(low, high, p, q, origin)
    assert x is not None
    return counts.or_nan(valid, jnp.where(stretch.is_point, low - origin, x))


def mean(stretch: Stretch, origin: Array) -> Array:
    """E[X] - origin."""
    family, low, high, valid = stretch
    value = family.mean_route(low, high, origin)
    assert value is not None
    value = jnp.where(stretch.is_point, low - origin, value)
    return counts.or_nan(valid, clamp(value, low - origin, high - origin))
