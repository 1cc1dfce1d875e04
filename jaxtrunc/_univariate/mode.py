"""How a mode that was searched for moves with the law."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.trees import filled
from jaxtrunc._special.elementary import divide, eps
from jaxtrunc._special.elementwise import sparse_jvp, with_slope


@jax.custom_jvp
def implicit_mode(x: Array, family: Hooks, low: Array, high: Array) -> Array:
    """x, the mode in [low, high] of a density, with the derivatives of the implicit function."""
    return x


@functools.partial(implicit_mode.defjvp, symbolic_zeros=True)
def _implicit_mode_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """On a smooth top the slope stays 0. On a kink the two sides stay equal. A jump stays put."""
    x, (_, family, low, high) = implicit_mode(*primals), primals
    inner, spare = (x > low) & (x < high), filled(family.spare_point(x), x.dtype, x)
    top, profile = jnp.where(inner, x, spare), with_slope(family.log_density)
    (height, slope), (_, bend) = with_slope(profile)(top)
    ulps = 8 * eps(x) * jnp.abs(x)
    smooth = inner & (bend < 0) & (jnp.abs(slope) <= jnp.sqrt(-eps(x) * bend) - ulps * bend)

    # The search ends this near to a kink.
    step = lax.stop_gradient(ulps + eps(x) * jnp.where(slope == 0, 1, 2 * eps(x) / jnp.abs(slope)))
    sides = jnp.where(inner[None], jnp.stack([x - step, x + step]), spare[None])
    (left, right), (rise, fall) = jax.vmap(profile)(sides)
    gap = 4 * step * (rise - fall) + 8 * eps(x) * jnp.abs(height)
    kinked = inner & ~smooth & (rise > fall) & (jnp.abs(right - left) <= gap)

    def motion(family: Hooks, start: Array, end: Array) -> Array:
        level = with_slope(family.log_density)(jnp.where(smooth, x, spare))[1]
        left, right = jax.vmap(family.log_density)(jnp.where(kinked[None], sides, spare[None]))
        excess = jnp.where(smooth, level, jnp.where(kinked, right - left, 0))
        return jnp.where(inner, excess, jnp.where(x <= low, start, end))

    stiffness = jnp.where(smooth, -bend, jnp.where(kinked, rise - fall, 1))
    return x, divide(1.0, stiffness) * sparse_jvp(motion, primals[1:], tangents[1:])[1]
