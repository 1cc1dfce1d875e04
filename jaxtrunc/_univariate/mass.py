"""An interval's `Mass`, by a family's own formula or from the anchor, and what follows from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks, Mass
from jaxtrunc._core.coordinates import Log, Logit
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.trees import with_rank
from jaxtrunc._integrators import piecewise
from jaxtrunc._integrators.integrator import Integrator, integrator_of, total_mass
from jaxtrunc._integrators.recurrence import scored_log_ratio
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import eps, tiny, with_value
from jaxtrunc._univariate.anchoring import anchored, densest_point, make_cut

# A difference of two log-masses is refused if they have this much rounding.
_MOST_ROUNDING = 1e-3


def if_resolved(log: Array, value: Array) -> Array:
    """A value that is relative to this log-mass, or NaN where that leaves it too few digits."""
    return counts.or_nan(eps(value) * jnp.abs(log) < _MOST_ROUNDING, value)


class Measure(NamedTuple):
    """A resolved restriction with its mass. Any x must have the same rank."""

    law: Restriction
    mass: Mass

    @classmethod
    def of(cls, law: Restriction, as_part: bool = False, for_tails: bool = False) -> "Measure":
        """`as_part` is that of `make_cut`. Tails need offsets from a moving anchor."""
        return cls(*law.family._methods.measure(law, as_part, for_tails))

    def log_integral(self) -> Array:
        """log of the integral of the family's density, which need not be normalised."""
        # Where the unit overflows, so may the slope, and then the size is NaN.
        log_unit, size = self.mass[:2]
        value = jnp.where(log_unit == -jnp.inf, -jnp.inf, log_unit + jnp.log(size))
        return counts.or_nan(self.law.valid, value)

    def log_mass(self) -> Array:
        """log of the family's probability of the interval."""
        (family, low, high, valid, _), value = self.law, self.log_integral()
        if not family.normalized:
            value -= Measure.of(Restriction(family).with_rank(valid.ndim)).log_integral()
        # Rounding must not show in the whole support's 0. A bound on its end keeps its derivative.
        start, end = family._ends()
        whole = (low == start) & (high == end) & ~jnp.isnan(value)
        value = with_value(value, jnp.where(whole | (value > 0), 0, value))
        return value if family.discrete else jnp.where(valid & (low == high), -jnp.inf, value)

    def log_prob(self, x: Array, fractional: Array | bool = False) -> Array:
        """The truncated log-density at x, or between the counts x and x + 1 if `fractional`."""
        law, mass = self
        shape = mass.log_shape(x)
        value = shape - jnp.log(mass.size)
        if mass.log_stretch is not None:
            value -= mass.log_stretch(x)
        inside = law.holds(x) & ~jnp.asarray(fractional) & ((shape != -jnp.inf) | law.is_point)
        # All special cases are joined first, so that a derivative costs a single `where`.
        at_point = jnp.full_like(value, 0 if law.family.discrete else jnp.inf)
        other = counts.or_nan(law.valid & ~counts.is_nan(x), jnp.where(inside, at_point, -jnp.inf))
        return jnp.where(inside & (law.valid & ~law.is_point), value, other)


def has_fixed_offsets(family: Hooks) -> bool:
    """Whether offsets depend on the parameters only through the anchor, which may then stay put."""
    return family._verified and not family.discrete and isinstance(family.coordinate(), Log | Logit)


def is_sliver(
    family: Hooks, low: Array, high: Array, log_height: Array | None = None
) -> Array | bool:
    """Where steps of an integral would underflow, and a built-in law's density is level.

    Only near x = 0 are floats that close, and other coordinates than these stretch them apart.
    `_log_height` is about the log-density, if that is known.
    """
    if family.discrete or not family._verified:
        return False
    if (unit := family.coordinate().unit) is None:
        return False
    # Any further out, the density could be so steep that it falls even across a sliver.
    level = (family.log_density(low) if log_height is None else log_height) > -(eps(low) ** -2)
    return (high - low < unit * (tiny(low) / eps(low))) & level


def mass_by_formula(law: Restriction, *_: bool) -> tuple[Restriction, Mass]:
    """The resolved restriction, and its family's `mass_route`."""
    law = law.resolved()
    family, low, high = law[:3]
    mass = family.mass_route(low, high)
    if mass is None:
        raise TypeError(f"{type(family).__name__}.mass_route must return a jt.Mass, got None")
    if (sliver := is_sliver(family, low, high, mass.log_unit)) is False:
        return law, mass

    def log_stretch(x: Array) -> Array | float:
        return 0.0 if mass.log_stretch is None else mass.log_stretch(x)

    # The unit is the density itself, so the size is the width.
    return law, mass._replace(
        log_unit=mass.log_unit + jnp.where(sliver, mass.log_shape(low) - log_stretch(low), 0),
        size=jnp.where(sliver, high - low, mass.size),
        log_shape=lambda x: jnp.where(sliver, log_stretch(x), mass.log_shape(x)),
    )


def mass_by_pieces(law: Restriction, as_part: bool, _: bool) -> tuple[Restriction, Mass]:
    """The same for a density of any shape."""
    law = law.resolved()
    log_unit, size, found = piecewise.integral(law, as_part)

    def log_shape(x: Array) -> Array:
        at = jnp.where(law.holds(x), x, found.fallback)
        return law.family._guarded_log_density(at) - jnp.where(log_unit == -jnp.inf, 0, log_unit)

    return law._replace(valid=law.valid & ~jnp.isnan(log_unit)), Mass(log_unit, size, log_shape)


def mass_from_anchor(law: Restriction, as_part: bool, for_tails: bool) -> tuple[Restriction, Mass]:
    """The same by a sum or an integral."""
    cut = make_cut(law, has_fixed_offsets(law.family) and not for_tails, as_part)
    return cut.restriction, (_summed_mass if law.family.discrete else _integrated_mass)(
        cut, for_tails
    )


def _summed_mass(cut: Cut, for_tails: bool) -> Mass:
    """With the whole mass as the unit, a count that has nearly all of it keeps its digits."""
    height, log_ratio = cut.family._log_height(cut.anchor), scored_log_ratio(cut.family, cut.anchor)
    if for_tails:  # a complement would cost a tail its relative accuracy
        log_unit, log_total = Integrator.log_mass(integrator_of(cut), cut, height)
    else:
        log_unit, log_total = integrator_of(cut).log_mass(cut, height)

    def log_shape(k: Array) -> Array:
        return log_ratio(jnp.where(cut.restriction.holds(k), k - cut.anchor, 0)) - log_total

    return Mass(log_unit, jnp.ones_like(log_unit), log_shape)


def _integrated_mass(cut: Cut, for_tails: bool) -> Mass:
    """The unit is the density of u at the anchor."""
    family, coordinate, anchor = cut.family, cut.family.coordinate(), cut.anchor
    height, size = family._log_height(anchor), total_mass(cut)[0]

    def in_offsets(x: Array) -> Array:
        return family.log_ratio(anchor)(coordinate.offset(anchor, x))

    def in_x(x: Array) -> Array:
        shape = family._log_density_ratio(anchor, x)
        shape = log_shape(cut, x, cut.restriction.holds(x)) if shape is None else shape
        # Where even the slope overflows, so does the fall to any other float.
        vanished = ~((shape < jnp.inf) & (size > 0)) & (height == -jnp.inf)
        return jnp.where(vanished & (x != coordinate.position(anchor)), -jnp.inf, shape)

    return Mass(height, size, in_offsets if for_tails else in_x)


def log_shape(cut: Cut, x: Array, inside: Array) -> Array:
    """log of the density at x over the coordinate's density at the anchor."""
    family, coordinate = cut.family, cut.family.coordinate()
    harmless = lax.stop_gradient(coordinate.position(cut.anchor))

    def direct(used: Array) -> Array:
        safe = jnp.where(
            coordinate.at_infinity(harmless), family._fallback_point(harmless), harmless
        )
        return family._guarded_log_density(jnp.where(used, x, safe)) - family._log_height(
            cut.anchor
        )

    def by_ratio(t: Array) -> Array:
        return family.log_ratio(cut.anchor)(t) - coordinate.log_jacobian_at(
            cut.anchor, t, jnp.where(inside, x, harmless)
        )

    if not family._has_log_ratio:
        return direct(inside)
    t = coordinate.offset(cut.anchor, jnp.where(inside, x, harmless))
    if family._verified and not coordinate.open_ends:
        return by_ratio(t)
    # At an end of the support the ratio may be unsound, and exp(t) can overflow before the density.
    beyond = ~jnp.isfinite(by_ratio(lax.stop_gradient(t)))
    return jnp.where(beyond, direct(beyond & inside), by_ratio(jnp.where(beyond, 0, t)))


def log_share(
    whole: Measure, part: Restriction, exact: Any = False, x: Any = 0
) -> tuple[Array, Array]:
    """log of the probability under `whole` of a `part` of it, and where that is valid.

    Far out, a difference of two log-masses has no digits. One of the densities at a point has.
    Where `exact`, the result is the log-density of `whole` at x instead.
    """
    inner = Measure.of(part, as_part=True)
    x = jnp.where(exact, x, densest_point(anchored(part)))
    outer = whole.log_prob(x)
    value = outer - inner.log_prob(x)
    value = with_value(value, jnp.minimum(value, 0))
    value = jnp.where(with_rank(whole.law.is_point, value.ndim), 0, value)
    return jnp.where(exact | (outer == -jnp.inf), outer, value), inner.law.valid


def whole_log_prob(
    family: Hooks, x: Array, fractional: Array | bool = False, guarded: bool = True
) -> Array:
    """`log_prob` with no bounds, for a family whose density is known to integrate to 1.

    Reverse mode needs an x outside the support to be `guarded`. Forward mode does not.
    """
    support = Restriction(family, *family._ends())
    inside = support.holds(x) & ~jnp.asarray(fractional)
    if guarded:
        value = family._guarded_log_density(jnp.where(inside, x, family._fallback_point(x)))
    else:
        value = family.log_density(x)
    value = jnp.where(inside, value, -jnp.inf)
    return jnp.where(family._is_valid() & ~counts.is_nan(x), value, jnp.nan)


def log_density_at(cut: Cut, t: Array) -> Array:
    """The cut's log-density at an offset, which may be finer than the floats in x."""
    log_shape = cut.family.log_ratio(cut.anchor)(t) - total_mass(cut)[1]
    return log_shape - cut.family.coordinate().log_jacobian(cut.anchor, t)
