"""The expectation of a function under a density of any shape, with a check of its own error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.cut import Cut, Place
from jaxtrunc._core.trees import filled, select
from jaxtrunc._piecewise.partition import partition
from jaxtrunc._piecewise.reading import Reading
from jaxtrunc._piecewise.sums import by_panel, log_unit
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, eps, huge

# The result is NaN if the nodes beyond the floats may change it by this share of E|f|.
_MOST_ERROR = {32: 1e-4, 64: 1e-7}


def _place(cut: Cut, x: Array, residual: Array, log_density: Array) -> Place:
    family, anchor = cut.family, cut.anchor
    log_ratio = log_density - family.log_height(anchor)
    if family.discrete:
        t = counts.to_float(counts.add(x, -anchor), cut.dtype)
        return Place(t, log_ratio, x.astype(cut.dtype), counts.minus(x, x.astype(cut.dtype)))
    t = family.coordinate().offset(anchor, x)
    return Place(t, log_ratio + family.coordinate().log_jacobian(anchor, t), x, residual)


def _value(function: Callable[[Place], Array], place: Place, step: Array) -> tuple[Array, Array]:
    """The function, and its change along a tangent over a step in x."""
    return jax.jvp(lambda x: filled(function(place._replace(x=x)), x.dtype, x), (place.x,), (step,))


def expectation(cut: Cut, function: Any, floor: float, exact: bool) -> Array:
    """E function(the `Place` of X). Unless it is `exact`, its tangent covers the residual."""
    wide = cut.with_rank(cut.valid.ndim + 1)
    fixed, frozen = lax.stop_gradient((wide, function))

    def read(reading: Reading) -> tuple[Array, Array, Array]:
        """The function, what the residual adds, and how unsure both are."""
        place = _place(fixed, reading.x, reading.residual, reading.log_density)
        if exact:
            value = filled(frozen(place), cut.dtype, place.x)
            change = jnp.zeros_like(value)
            doubt = jnp.where(reading.outermost & (reading.residual == 0), value, 0)
        else:
            step = jnp.where(reading.continued, reading.outward, place.residual)
            value, change = _value(frozen, place, step)
            change = jnp.where(jnp.isfinite(change), change, 0)
            # Past the floats the function is held still. As a power, it would add this much.
            growth = jnp.where(value * change > 0, change / value, 0)
            margin = jnp.abs(reading.slope) - growth
            doubt = jnp.where(margin > 1e-3 * growth, change / margin, jnp.inf)
            share = jnp.where(reading.continued, place.residual / reading.outward, 1)
            change *= jnp.where(jnp.isfinite(share), share, 0)
        doubt = jnp.where(reading.continued, jnp.abs(doubt), 0)
        return value, change, jnp.where(jnp.isfinite(value), doubt, huge(value))

    found = partition(cut.restriction, lambda reading: jnp.add(*read(reading)[:2]), floor)
    # Measured from a typical value, the integral and its derivatives keep their digits.
    spare = jnp.where(cut.is_point, cut.low, found.marks.heaviest.x)[None]
    at_spare = _place(wide, spare, jnp.zeros_like(spare, cut.dtype), wide.family.log_density(spare))
    point = function(at_spare)
    centre = lax.stop_gradient(jnp.where(jnp.isfinite(point), point, 0))

    def terms(reading: Reading, x: Array, log_density: Array, root: Array) -> tuple[Array, ...]:
        value, change, doubt = read(reading._replace(log_density=lax.stop_gradient(log_density)))
        finite, mass = jnp.isfinite(value), root * root
        place = select(
            finite & (mass > 0),
            _place(wide, x, reading.residual, log_density),
            lax.stop_gradient(at_spare),
        )
        rise = jnp.where(finite, jnp.where(mass > 0, function(place), value) - centre + change, 0)
        checks = (
            jnp.where((root > 0) & (reading.weights > 0), (doubt * root) * root, 0),
            *(jnp.where(value == end, mass, 0) for end in (jnp.inf, -jnp.inf)),
        )
        return mass, (rise * root) * root, *lax.stop_gradient(checks)

    mass, total, error, rising, falling = (x.sum(0) for x in by_panel(found, terms, 5))
    assert found.function_size is not None
    size = jnp.exp(found.function_size - log_unit(found)) + floor
    value = centre[0] + total / jnp.where(mass > 0, mass, 1)
    value = jnp.where(error <= _MOST_ERROR[bits(value)] * size, value, jnp.nan)
    rises, falls = rising > eps(value), falling > eps(value)
    value = jnp.where(rises & ~falls, jnp.inf, jnp.where(falls & ~rises, -jnp.inf, value))
    return counts.or_nan(
        cut.valid & found.is_sound(as_part=True), jnp.where(cut.is_point, point[0], value)
    )
