"""The mean, variance and entropy of a cut."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor, Linear
from jaxtrunc._core.cut import Cut, Place, Restriction
from jaxtrunc._core.maps import is_endless
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._integrators.integrator import Integrand, integrator_of, total_mass
from jaxtrunc._integrators.recurrence import scored_log_ratio
from jaxtrunc._numerics.blend import Spread
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import clamp, divide, huge, not_below_zero, tiny
from jaxtrunc._univariate.anchoring import densest_point, make_cut
from jaxtrunc._univariate.expectation import expectation
from jaxtrunc._univariate.mass import is_sliver


def _averages(cut: Cut, integrand: Integrand) -> tuple[Array, ...]:
    """The mass, and the expectations of all terms but the first, which is the density."""
    mass, *totals = integrator_of(cut).integrate(cut, integrand)
    return mass, *(divide(total, jnp.where(mass > 0, mass, 1)) for total in totals)


def _deviation(discrete: bool, origin: Array, unit: Array | None, place: Place) -> Array:
    """X - origin, or its square in a positive `unit`. Counts are measured from the anchor."""
    gap = (place.t if discrete else place.x) - origin
    if unit is None:
        return gap
    gap = divide(gap, jnp.where(unit > 0, unit, 1))
    return gap * jnp.where(unit > 0, gap, 1)


def _about(cut: Cut, origin: Array, unit: Array | None = None) -> Array:
    """The mean `_deviation`, by the general method, which needs the batch's shape in the cut."""
    cut = cut._replace(valid=filled(cut.valid, bool, origin)).with_rank(
        max(origin.ndim, cut.valid.ndim)
    )
    cut = cut._replace(
        left=filled(cut.left, cut.left.dtype, origin),
        right=filled(cut.right, cut.right.dtype, origin),
    )
    deviation = functools.partial(_deviation, cut.family.discrete)
    function = Partial(deviation, *with_rank((origin, unit), cut.valid.ndim + 1))
    return expectation(cut, function, needs_x=not cut.family.discrete)


def _two_passes(cut: Cut, start: Array) -> Spread:
    """The variance and the mean less `start`. They share one compiled integral."""

    def unit_of(offset: Array) -> Array:
        """Under a heavy tail, the squares that matter lie far beyond the mean's."""
        size = lax.stop_gradient(jnp.clip(jnp.abs(jnp.nan_to_num(offset)), 1, huge(offset) ** 0.25))
        return size * jnp.minimum(size * size, 2.0**24)

    def one_pass(state: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        value = _about(cut, *state)
        step = lax.stop_gradient(jnp.nan_to_num(value, posinf=0, neginf=0))
        return (state[0] + step, unit_of(value)), value

    start = filled(start, cut.dtype, cut.valid)
    offset, second = lax.scan(one_pass, (start, jnp.zeros_like(start)), length=2)[1]
    # The second centre is a fixed float: it misses the mean by a rounding error, and by its motion.
    lost = (offset - ((start + lax.stop_gradient(offset)) - start)) / (unit := unit_of(offset))
    variance = jnp.where(jnp.isinf(offset), jnp.inf, not_below_zero(second - lost**2))
    return Spread(unit, variance, offset)


def _scale(cut: Cut) -> Array:
    """A length near the law's spread in x. Moments in this unit stay inside the float range."""
    cut = lax.stop_gradient(cut)
    one = jnp.ones_like(cut.left)
    left, right = (cut.family.reach(cut.anchor, direction) for direction in (-one, one))
    if left is None or right is None or not cut.family._verified:
        mass = total_mass(cut)[0]
    else:
        mass = jnp.where(cut.is_point, 1, jnp.fmin(left, cut.left) + jnp.fmin(right, cut.right))
    log_slope = cut.family.coordinate().log_jacobian(cut.anchor, jnp.zeros_like(mass))
    spread = jnp.minimum(mass, 1) if cut.family.coordinate().open_ends else mass
    return jnp.clip(jnp.exp(log_slope) * spread, tiny(mass), huge(mass))


def mean_by_formula(law: Restriction, origin: Array) -> Array:
    """E[X] - origin, by the family's `_mean_route`."""
    law = law.resolved()
    low, high = law.low - origin, law.high - origin
    value: Any = law.family._mean_route(law.low, law.high, origin)
    return _finished_mean(clamp(jnp.where(law.is_point, low, value), low, high), law, origin)


def mean_by_integral(law: Restriction, origin: Array) -> Array:
    """The same by its integrator. For counts `origin` may be a count or a float."""
    cut = make_cut(law)
    if not cut.family.discrete:
        cut = cut.stored()
        return _finished_mean(_mean(cut, origin, _scale(cut)), cut.restriction, origin)

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        return jnp.exp(log_density), t.astype(cut.dtype) * jnp.exp(log_density)

    return _count_mean(cut, _averages(cut, Integrand(terms, 2, 1))[1], origin)


def mean_by_expectation(law: Restriction, origin: Array) -> Array:
    """The same by the method of `expect`, which checks its own error."""
    cut = make_cut(law)
    if cut.family.discrete:
        return _count_mean(cut, _about(cut, jnp.zeros((), cut.dtype)), origin)
    cut = cut.stored()
    return _finished_mean(_about(cut, origin), cut.restriction, origin)


def _count_mean(cut: Cut, offset: Array, origin: Array) -> Array:
    value = counts.difference(cut.anchor, origin, cut.dtype) + offset
    return cut.or_nan(jnp.where(cut.family._is_too_faint(cut.high), jnp.nan, value))


def _finished_mean(value: Array, law: Restriction, origin: Array) -> Array:
    if (sliver := is_sliver(law.family, law.low, law.high)) is not False:
        value = jnp.where(sliver, (law.low - origin) + (law.high - law.low) / 2, value)
    return counts.or_nan(law.valid, value)


def _mean(cut: Cut, origin: Array, scale: Array) -> Array:
    coordinate = cut.family.coordinate()
    centre = cut.family.coordinate().position(cut.anchor)
    # A mean may lie far closer to an end of the support than to the anchor.
    references = [centre]
    for end, given in zip(cut.family._ends(), cut.family.support, strict=True):
        if coordinate.open_ends and not is_endless(given):
            references.append(jnp.where(jnp.isfinite(end), end, centre))

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        moments = (coordinate.weighted(cut.anchor, t, point, log_density) for point in references)
        return jnp.exp(log_density), *(divide(moment, scale) for moment in moments)

    _, best, *others = _averages(cut, Integrand(terms, len(references) + 1, 1))
    for reference, distance in zip(references[1:], others, strict=True):
        closer = jnp.abs(distance) < jnp.abs(best)
        centre, best = jnp.where(closer, reference, centre), jnp.where(closer, distance, best)
    return clamp((centre - origin) + scale * best, cut.low - origin, cut.high - origin)


def spread_by_formula(cut: Cut, origin: Array) -> Spread:
    """The first two moments by the family's `_moments_route`."""
    found: Any = cut.family._moments_route(cut.low, cut.high)
    mean = (found.start - origin) + found.unit * found.mean
    return Spread(found.unit, cut.or_nan(found.variance), cut.or_nan(mean))


def entropy_by_formula(cut: Cut) -> Array:
    """-E[log density] in nats, by the same."""
    found: Any = cut.family._moments_route(cut.low, cut.high)
    return cut.or_nan(jnp.where(cut.is_point, -jnp.inf, found.entropy))


def spread_by_expectation(cut: Cut, origin: Array) -> Spread:
    """The first two moments by the method of `expect`. `origin` has the type of x."""
    centre = cut.anchor if cut.family.discrete else densest_point(cut)
    start = jnp.zeros((), cut.dtype) if cut.family.discrete else centre
    scale, variance, offset = _two_passes(cut, start)
    return Spread(scale, variance, counts.difference(centre, origin, cut.dtype) + offset)


def spread_by_integral(cut: Cut, origin: Array) -> Spread:
    """The same by the family's integrator.

    Where the law is log-concave in x, its mean is within √3 standard deviations of the anchor, so
    moments about that lose two bits at most. Otherwise a first pass finds the mean.
    """
    fixed = lax.stop_gradient(cut)
    if cut.family.discrete:
        scale = jnp.ones_like(cut.valid, cut.dtype)
        start = counts.difference(cut.anchor, origin, cut.dtype)

        def deviation(t: Array, log_weight: Array) -> Array:
            return t.astype(cut.dtype) * jnp.exp(log_weight)
    else:
        scale, coordinate = _scale(cut), cut.family.coordinate()
        centre = coordinate.position(fixed.anchor)
        if coordinate.open_ends:
            centre = _mean(fixed, jnp.zeros((), cut.dtype), scale)
            # A heavy tail can put the mean, and with it the spread, far beyond the bulk.
            pull = jnp.abs(fixed.family.coordinate().displace(fixed.anchor, 0 * scale, centre))
            scale = jnp.where(jnp.isfinite(pull), jnp.maximum(scale, pull), scale)
        anchor, shift = cut.anchor, centre
        if isinstance(coordinate, Linear):
            # Measured from the anchor as it moves, the slope in a far bound does not cancel.
            shift, anchor, centre = anchor, jnp.zeros_like(centre), jnp.zeros_like(centre)
        start, centre = shift - origin, jnp.where(jnp.isfinite(centre), centre, 0)

        def deviation(t: Array, log_weight: Array) -> Array:
            return divide(coordinate.weighted(anchor, t, centre, log_weight), scale)

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        root, part = jnp.exp(log_density / 2), deviation(t, log_density / 2)
        return root * root, part * root, part * part

    _, first, second = _averages(cut, Integrand(terms, 3, 2))
    first = jnp.where(jnp.isfinite(first), first, 0)
    variance = jnp.where(jnp.isnan(start), jnp.nan, not_below_zero(second - first**2))
    mean = start + scale * first
    if not cut.family.discrete:
        mean = jnp.where(cut.is_point, cut.low - origin, mean)
    return Spread(scale, cut.or_nan(variance), cut.or_nan(mean))


def _surprise(family: Hooks, anchor: Anchor, place: Place) -> Array:
    stretch = 0 if family.discrete else family.coordinate().log_jacobian(anchor, place.t)
    return stretch - place.log_ratio


def entropy_by_expectation(cut: Cut) -> Array:
    """-E[log density] in nats, by the method of `expect`."""
    wide = cut.with_rank(cut.valid.ndim + 1)
    surprise = Partial(_surprise, wide.family, wide.anchor)
    value = total_mass(cut)[1] + expectation(cut, surprise, needs_x=False)
    return value if cut.family.discrete else jnp.where(cut.is_point & cut.valid, -jnp.inf, value)


def entropy_by_integral(cut: Cut) -> Array:
    """The same by the family's integrator."""
    discrete, integrator = cut.family.discrete, integrator_of(cut)

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        density = jnp.exp(log_density)
        if integrator.by_ratios:
            log_density = scored_log_ratio(cut.family, cut.anchor)(t)
        surprise = -jnp.where(log_density > -jnp.inf, log_density, 0)
        if not discrete:
            surprise += cut.family.coordinate().log_jacobian(cut.anchor, t)
        return density, density * surprise

    mass, average = _averages(cut, Integrand(terms, 2, 0))
    value = jnp.log(jnp.where(mass > 0, mass, 1)) + average
    if discrete:
        value = jnp.where(cut.family._is_too_faint(cut.high), jnp.nan, value)
    if integrator.least_mass:
        value = jnp.where(mass > integrator.least_mass * tiny(mass), value, jnp.nan)
    if (sliver := is_sliver(cut.family, cut.low, cut.high)) is not False:
        value = jnp.where(sliver, jnp.log(cut.high - cut.low), value)
    return cut.or_nan(value if discrete else jnp.where(cut.is_point, -jnp.inf, value))
