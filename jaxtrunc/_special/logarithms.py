"""Logarithms of quotients, with all their digits where the quotient is near 1 or overflows.

The floats' bits give a k with x near 2**k y. With s = (x - 2**k y) / (x + 2**k y), log(x / y) is
k log 2 + 2 atanh s. That takes one quotient, and half the steps of one and XLA's `log1p`.

The functions of sinh u at the end neither overflow nor cancel, and have short derivatives.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._special.elementary import bits, divide, magnitude, tiny
from jaxtrunc._special.polynomials import polynomial

# Terms of atanh s after the first that leave under an ulp of their own sum on |s| <= 1/5.
_ATANH_TERMS = {32: 4, 64: 11}
# Two kernels may compute one input with different rounding, and must still take the same side of a
# switch. So neither switch lies where inputs gather: at y = 1, or at x / y = 3 / 2.
# `_LARGE` is the scale of a smaller y too, as each further constant can split a GPU's kernel.
_LARGE, _OFF_HALF = 2.0**60, 2.0**-12


def _reduced(x: Array, y: Array, difference: Array, scale: Any) -> tuple[Array, Array, Array]:
    """k log 2, s, and 2 (atanh s - s). `scale` is a power of two that keeps y well in range."""
    places, kind, scaled = jnp.finfo(y.dtype).nmant, f"int{bits(y)}", y * scale
    top, bottom, moved = (lax.bitcast_convert_type(v, kind) for v in (x, y, scaled))
    shift = (top - (bottom - int((0.5 + _OFF_HALF) * 2**places))) & -(1 << places)
    near = lax.bitcast_convert_type((top + (moved - bottom)) - shift, y.dtype)
    s = jnp.where(shift == 0, difference * scale, near - scaled) / (near + scaled)
    terms = tuple(2 / (2 * i + 3) for i in range(_ATANH_TERMS[bits(y)]))
    # A CPU converts a narrow integer in one step.
    k = (shift >> places).astype(jnp.int32).astype(y.dtype)
    return k * math.log(2), s, (s * (s * s)) * polynomial(terms, s * s)


def log_of_floats(x: Array, y: Array, difference: Array) -> Array:
    """`log_quotient` for a normal float x > 0 and a y far from 0 and inf. It has no derivatives."""
    whole, s, rest = _reduced(x, y, difference, 1.0)
    return (whole + 2 * s) + rest


@jax.jit  # so that it is traced once
def _log_and_excess(x: Array, y: Array, difference: Array) -> tuple[Array, Array]:
    x, y = (jnp.asarray(v, difference.dtype) for v in (x, y))
    scale = jnp.where(y < _LARGE, _LARGE, jnp.full_like(y, 0.25))
    whole, s, rest = _reduced(x, y, difference, scale)
    held = (x >= tiny(x)) & (y >= tiny(y)) & (jnp.abs(difference) < jnp.inf)
    limit = jnp.where((x < 0) | (y < 0), jnp.nan, difference * jnp.inf)
    log, step = jnp.where(held, (whole + 2 * s) + rest, limit), difference / y
    return log, jnp.where(whole == 0, s * step - rest, step - log)


@jax.custom_jvp
def log_quotient(x: Array, y: Array, difference: Array) -> Array:
    """log(x / y), to full relative accuracy if `difference` = x - y has it. x / y may overflow."""
    return _log_and_excess(x, y, difference)[0]


@jax.custom_jvp
def log_and_excess(x: Array, y: Array, difference: Array) -> tuple[Array, Array]:
    """`log_quotient`, and x / y - 1 less it, which is its `exp_excess`."""
    return _log_and_excess(x, y, difference)


@log_and_excess.defjvp
def _log_and_excess_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    slope = jax.jvp(log_quotient, primals, tangents)[1]
    return log_and_excess(*primals), (slope, divide(primals[2], primals[1]) * slope)


@log_quotient.defjvp
def _log_quotient_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    (x, y, difference), (dx, dy, d_difference) = primals, tangents
    close = jnp.abs(difference) < y / 2
    step = divide(jnp.where(close, difference, 0), y)
    slope = jnp.where(close, divide(d_difference - step * dy, x), divide(dx, x) - divide(dy, y))
    return log_quotient(*primals), slope


@jax.custom_jvp
def log_over(x: Array, y: Array) -> Array:
    """log(x / y) for y > 0, with cheaper derivatives than `log_quotient`. x <= 0 counts as 1."""
    # `scan` would hoist a test of x alone, once for each call, and the calls could not be merged.
    x = jnp.where(jnp.minimum(x, y) <= 0, 1, x)
    return log_quotient(x, y, x - y)


log_over.defjvps(
    lambda dx, value, x, _: jnp.broadcast_to(
        dx * divide(1.0, jnp.where(x <= 0, jnp.inf, x)), value.shape
    ),
    lambda dy, value, _, y: jnp.broadcast_to(-dy * divide(1.0, y), value.shape),
)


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
