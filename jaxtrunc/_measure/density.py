"""The mass of an interval and the density within it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.trees import filled
from jaxtrunc._measure.cut import Cut, make_cut
from jaxtrunc._measure.pieces import side_masses, total_mass
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import log1mexp, next_up, with_value


def log_normaliser(cut: Cut) -> Array:
    """log of the interval's mass over the density at the anchor."""
    return total_mass(cut, side_masses(cut))[1]


def log_weight(cut: Cut) -> Array:
    """log of the integral of the family's `log_density` over the interval."""
    height = cut.family.log_height(cut.anchor)
    # Where the height overflows, so may the slope, and then the normaliser is NaN.
    return cut.or_nan(jnp.where(height == -jnp.inf, -jnp.inf, height + log_normaliser(cut)))


def log_mass(cut: Cut) -> Array:
    """log of the base law's probability of the interval."""
    family = cut.family
    start, end = family.ends()

    def general() -> Array:
        value = log_weight(cut)
        if not family.normalized:
            value -= log_weight(make_cut(family))
        # Rounding must not show in the whole support's 0. A bound on its end keeps its derivative.
        whole = (cut.low == start) & (cut.high == end) & ~jnp.isnan(value)
        value = value - lax.stop_gradient(jnp.where(whole | (value > 0), value, 0))
        return value if family.discrete else jnp.where(cut.is_point, -jnp.inf, value)

    return cut.or_nan(_with_shortcut(cut, lambda value: value, general))


def log_share(part: Cut, whole: Cut) -> Array:
    """log of the probability of `part` within `whole`, from both densities at one point.

    Far out, the difference of their log-masses would have no digits.
    """
    x, low, high = lax.stop_gradient((part.anchor, part.low, part.high))
    if not part.family.discrete:
        coordinate = lax.stop_gradient(part.family).coordinate()
        first = jnp.where(coordinate.at_infinity(low), next_up(low), low)
        last = jnp.where(coordinate.at_infinity(high), -next_up(-high), high)
        x = jnp.clip(coordinate.position(x), first, last)
    no_fraction = jnp.zeros((), bool)
    value = log_prob(whole, x, no_fraction) - log_prob(part, x, no_fraction)
    value = with_value(value, jnp.minimum(value, 0))
    return part.or_nan(jnp.where(whole.is_point, 0, value))


def log_prob(cut: Cut, x: Array, fractional: Array) -> Array:
    """The truncated log-density at x, or between the counts x and x + 1 if `fractional`."""
    family = cut.family
    inside = (x >= cut.low) & (x <= cut.high)
    if family.discrete:
        inside &= ~counts.is_infinite(x) & ~fractional
        k = jnp.where(inside, x, jnp.where(cut.valid, cut.anchor, 0))
        value = _with_shortcut(
            cut,
            lambda log_mass: family.log_density(k) - log_mass,
            lambda: family.log_ratio(cut.anchor)(k - cut.anchor) - log_normaliser(cut),
        )
        value = jnp.where(cut.is_point, 0, value)
    else:
        inside &= jnp.isfinite(x)
        value = _log_shape(cut, x, inside) - log_normaliser(cut)
        # Where even the slope overflows, so does the fall to any other float.
        vanished = ~(value < jnp.inf) & (family.log_height(cut.anchor) == -jnp.inf)
        inside &= ~vanished | (x == family.coordinate().position(cut.anchor))
        value = jnp.where(cut.is_point, jnp.inf, value)
    return cut.or_nan(jnp.where(counts.is_nan(x), jnp.nan, jnp.where(inside, value, -jnp.inf)))


def _log_shape(cut: Cut, x: Array, inside: Array) -> Array:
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


def _with_shortcut(
    cut: Cut,
    from_log_mass: Callable[[Array], Array],
    general: Callable[[], Array],
) -> Array:
    """Skips all sums if the batch loses only its first count, as under zero-truncation."""
    family = cut.family
    if not (family.discrete and family.trusted):
        return general()
    start, end = family.ends()

    def shortcut() -> Array:
        dropped = cut.low > start
        log_first = family.log_density(filled(start, start.dtype, dropped))
        return from_log_mass(jnp.where(dropped, log1mexp(jnp.where(dropped, log_first, -1)), 0))

    return lax.cond(((cut.low <= start + 1) & (cut.high == end)).all(), shortcut, general)
