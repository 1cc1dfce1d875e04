"""Functions of sinh u that neither overflow nor cancel, with short formulas for their slopes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._special.elementary import divide, magnitude
from jaxtrunc._special.logarithms import log_quotient


@jax.custom_jvp
def cosh_of(sinh: Array) -> Array:
    """√(1 + sinh²)."""
    large = jnp.abs(sinh) > 1
    ratio = jnp.where(large, 1 / sinh, sinh)
    return jnp.where(large, jnp.abs(sinh), 1) * jnp.sqrt(1 + ratio * ratio)


cosh_of.defjvps(lambda step, cosh, sinh: step * divide(sinh, cosh))


@jax.custom_jvp
def asinh_difference(end: Array, start: Array, step: Array) -> Array:
    """asinh(end) - asinh(start), to full relative accuracy if `step` = end - start has it."""
    sizes, roots = (magnitude(end), magnitude(start)), (cosh_of(end), cosh_of(start))
    (there, here), sign = map(jnp.add, sizes, roots), jnp.where(end < 0, -1, jnp.ones_like(end))
    gap = sign * step * (1 + sign * (end + start) / (roots[0] + roots[1]))
    # Across 0 the start's exp(±u) is 1 / here, and the difference has two positive parts.
    parts = [size * (1 + size / (1 + root)) for size, root in zip(sizes, roots, strict=True)]
    across = (end < 0) != (start < 0)
    gap = jnp.where(across, parts[0] + parts[1] / here, gap)
    return sign * log_quotient(there, jnp.where(across, 1 / here, here), gap)


@asinh_difference.defjvp
def _asinh_difference_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (end, start, step), (d_end, d_start, d_step) = primals, tangents
    there, here = cosh_of(end), cosh_of(start)
    close = jnp.abs(step) < here / 2
    bend = divide(jnp.where(close, step, 0), here) * divide(end + start, there + here)
    rise = jnp.where(close, d_step - bend * d_start, d_end)
    return asinh_difference(*primals), divide(rise, there) - divide(
        jnp.where(close, 0, d_start), here
    )
