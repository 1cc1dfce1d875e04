"""Lines above the log-ratio that touch it where it is near -1."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.cut import Cut
from jaxtrunc._numerics.roots import Crossing, find_depth
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits
from jaxtrunc._special.elementwise import with_slope

# Within this of -1, the envelope of any log-concave law accepts 60% of proposals.
_TOLERANCE = 0.08


def touch(cut: Cut, direction: Array) -> Crossing:
    """A distance from the anchor, and the height and outward slope of such a line there."""
    family = cut.family
    log_ratio = family.log_ratio(cut.anchor)
    sign, length = direction.astype(cut.dtype), cut.length(direction)
    limit = counts.to_float(length, cut.dtype) if family.discrete else length
    profile = with_slope(lambda distance: log_ratio(sign * distance))

    def secant(distance: Array) -> tuple[Array, Array]:
        # A user's pmf need not be concave between the integers. In float32 a wider step
        # keeps rounding from swamping the slope, and dips under the pmf by less than 1e-4.
        outer = jnp.minimum(counts.to_count(jnp.ceil(distance)), length)
        stride = jnp.maximum(outer >> 7, 1) if bits(distance) == 32 else 1
        inner = jnp.maximum(outer - stride, 0)
        height = log_ratio(direction * outer)
        run = jnp.maximum(outer - inner, 1).astype(cut.dtype)
        slope = (height - log_ratio(direction * inner)) / run
        back = distance - outer.astype(cut.dtype)
        return jnp.where(back < 0, height + slope * back, height), slope

    distance = family.reach(cut.anchor, sign)
    if distance is None:
        by_secants = family.discrete and not family.trusted
        return find_depth(secant if by_secants else profile, 1.0, _TOLERANCE, limit)
    distance = jnp.minimum(jnp.maximum(distance, 1) if family.discrete else distance, limit)
    return Crossing(distance, *profile(distance))
