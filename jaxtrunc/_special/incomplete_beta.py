"""The incomplete beta function of ordinary shapes, by a continued fraction of fixed length.

It is that of DiDonato and Morris (1992), in which nothing cancels.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._special.elementary import bits

# So many terms are right to rounding, derivatives included, for shapes within these limits.
_TERMS, _SHAPES = {32: 20, 64: 48}, (0.5, 200.0)


def beta_fraction(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Whether a tail is the lower one; x**a y**b / B(a, b) over it; and where that is accurate.

    y is 1 - x. The tail is at most 11/12.
    """
    lower = x * (b + 1) < y * (a + 1)
    mild = (jnp.minimum(a, b) >= _SHAPES[0]) & (jnp.maximum(a, b) <= _SHAPES[1])
    a, b, x, y = (jnp.where(lower, *pair) for pair in ((a, b), (b, a), (x, y), (y, x)))
    gap = (a * y - b * x) + 1

    def outward(rest: Array, n: Array) -> tuple[Array, None]:
        middle = a + (2 * n - 1)
        step = n * (b - n) * x / middle
        bottom = n + step + (a + n) * (gap + n * (1 + y)) / (middle + 2) + rest
        return step * x * (a + (n - 1)) * (a + b + (n - 1)) / (middle * bottom), None

    terms = jnp.arange(_TERMS[bits(x)], 0, -1, dtype=x.dtype)
    rest = lax.scan(outward, jnp.zeros_like(gap), terms, unroll=4)[0]
    return lower, a / (a + 1) * gap + rest, mild
