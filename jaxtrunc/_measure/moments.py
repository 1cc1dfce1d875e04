"""The mean, variance and entropy of a cut."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._measure.cut import Cut
from jaxtrunc._measure.expectation import expectation
from jaxtrunc._measure.integrands import Weights
from jaxtrunc._measure.pieces import expect, total_mass
from jaxtrunc._measure.slivers import is_sliver
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import clamp, divide, huge, tiny


def _averages(cut: Cut, weights: Weights) -> tuple[Array, ...]:
    """The expectations of all terms but the first, which is the density."""
    mass, *totals = expect(cut, weights)
    mass = jnp.where(mass > 0, mass, 1)
    return mass, *(divide(total, mass) for total in totals)


def _under_power_tail(cut: Cut, function: Callable[..., Array], *given: Any) -> Array:
    """E function(*given, t). A sum that runs past the floats needs the general route."""
    return expectation(cut, Partial(lambda given, t, _: function(*given, t), given), needs_x=False)


def _count_offset(cut: Cut) -> Array:
    if cut.family.supplies("power_tail"):
        return _under_power_tail(cut, lambda t: t)

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        return jnp.exp(log_density), t.astype(cut.dtype) * jnp.exp(log_density)

    return _averages(cut, Weights(terms, 2, 1))[1]


def _scale(cut: Cut) -> Array:
    """A length near the law's spread in x. Moments in this unit stay inside the float range."""
    cut = lax.stop_gradient(cut)
    one = jnp.ones_like(cut.left)
    left, right = (cut.family.reach(cut.anchor, direction) for direction in (-one, one))
    if left is None or right is None or not cut.family.trusted:
        mass = total_mass(cut)[0]
    else:
        mass = jnp.where(cut.is_point, 1, jnp.fmin(left, cut.left) + jnp.fmin(right, cut.right))
    log_slope = cut.family.coordinate().log_jacobian(cut.anchor, jnp.zeros_like(mass))
    spread = jnp.minimum(mass, 1) if cut.family.coordinate().open_ends else mass
    return jnp.clip(jnp.exp(log_slope) * spread, tiny(mass), huge(mass))


def mean(cut: Cut, origin: Array) -> Array:
    """E[X] - origin. For counts `origin` may be a count or a float."""
    if cut.family.discrete:
        whole = counts.is_count(origin)
        start = (
            counts.add(-origin, cut.anchor).astype(cut.dtype)
            if whole
            else counts.minus(cut.anchor, origin)
        )
        return cut.or_nan(start + _count_offset(cut))
    return cut.or_nan(_mean(cut, origin, _scale(cut)))


def _mean(cut: Cut, origin: Array, scale: Array) -> Array:
    coordinate = cut.family.coordinate()
    centre = cut.family.coordinate().position(cut.anchor)
    # A mean may lie far closer to an end of the support than to the anchor.
    start, end = cut.family.ends()
    references = [centre]
    if coordinate.open_ends:
        references += [jnp.where(jnp.isfinite(limit), limit, centre) for limit in (start, end)]

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        moments = (coordinate.weighted(cut.anchor, t, point, log_density) for point in references)
        return jnp.exp(log_density), *(divide(moment, scale) for moment in moments)

    _, best, *others = _averages(cut, Weights(terms, len(references) + 1, 1))
    for reference, distance in zip(references[1:], others, strict=True):
        closer = jnp.abs(distance) < jnp.abs(best)
        centre, best = jnp.where(closer, reference, centre), jnp.where(closer, distance, best)
    return clamp((centre - origin) + scale * best, cut.low - origin, cut.high - origin)


def scaled_variance(cut: Cut) -> tuple[Array, Array]:
    """A scale, and the variance over its square, from a second pass about the mean."""
    frozen = lax.stop_gradient(cut)
    if cut.family.discrete:
        scale, centre = jnp.ones_like(cut.valid, cut.dtype), _count_offset(frozen)
        if cut.family.supplies("power_tail"):
            centre = jnp.where(jnp.isfinite(centre), centre, 0)
            return scale, _under_power_tail(cut, lambda mean, t: (t - mean) ** 2, centre[None])

        def deviation(t: Array, log_weight: Array) -> Array:
            return (t.astype(cut.dtype) - centre) * jnp.exp(log_weight)
    else:
        scale = _scale(cut)
        centre = _mean(frozen, jnp.zeros((), cut.dtype), scale)
        # A heavy tail can put the mean, and with it the spread, far beyond the bulk.
        pull = jnp.abs(frozen.family.coordinate().gap(frozen.anchor, centre))
        scale = jnp.where(jnp.isfinite(pull), jnp.maximum(scale, pull), scale)

        def deviation(t: Array, log_weight: Array) -> Array:
            origin = jnp.where(jnp.isfinite(centre), centre, 0)
            return divide(
                cut.family.coordinate().weighted(cut.anchor, t, origin, log_weight), scale
            )

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        root, part = jnp.exp(log_density / 2), deviation(t, log_density / 2)
        return root * root, part * root, part * part

    _, first, second = _averages(cut, Weights(terms, 3, 2))
    variance = second - jnp.where(jnp.isfinite(first), first, 0) ** 2
    variance = jnp.where(jnp.isnan(centre), jnp.nan, jnp.where(variance < 0, 0, variance))
    return scale, cut.or_nan(variance)


def entropy(cut: Cut) -> Array:
    """-E[log density], in nats."""
    discrete = cut.family.discrete
    if cut.family.supplies("power_tail"):
        wide = cut.with_rank(cut.valid.ndim + 1)
        fall = _under_power_tail(cut, lambda cut, t: -cut.family.log_ratio(cut.anchor)(t), wide)
        return total_mass(cut)[1] + fall

    def terms(t: Array, log_density: Array) -> tuple[Array, ...]:
        density = jnp.exp(log_density)
        surprise = -jnp.where(log_density > -jnp.inf, log_density, 0)
        if not discrete:
            surprise += cut.family.coordinate().log_jacobian(cut.anchor, t)
        return density, density * surprise

    mass, average = _averages(cut, Weights(terms, 2, 0))
    value = jnp.log(mass) + average
    if (sliver := is_sliver(cut.family, cut.low, cut.high)) is not False:
        value = jnp.where(sliver, jnp.log(cut.high - cut.low), value)
    return cut.or_nan(value if discrete else jnp.where(cut.is_point, -jnp.inf, value))
