"""Sums over the counts 1, 2, ...: by the ratio of neighbouring terms, or by Gregory's formula."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.fusion import in_one_kernel
from jaxtrunc._numerics.leibniz import Function
from jaxtrunc._special.elementary import eps

# Terms added one by one at each end of a long sum, and the order of the correction that joins
# them to the integral between. Its error is below 1e-8 and 1e-14 of the sum.
END_TERMS = {32: 20, 64: 48}
GREGORY_ORDER = {32: 6, 64: 12}
# Terms between two looks at whether any element goes on, and the most in all.
_BLOCK, _MOST_TERMS = 4, 4096


@functools.cache
def end_weights(terms: int, order: int) -> np.ndarray:
    """Gregory's weights for an end's terms. The integral starts `order` before the last."""
    # The Gregory coefficients are those of x / log(1 + x).
    gregory = [Fraction(1)]
    for n in range(1, order + 2):
        gregory.append(
            -Fraction(sum((-1) ** k * gregory[n - k] / (k + 1) for k in range(1, n + 1)))
        )
    correction = [
        sum(gregory[n + 1] * (-1) ** (n - j) * math.comb(n, j) for n in range(j, order + 1))
        for j in range(order + 1)
    ]
    return np.array([1] * (terms - order - 1) + correction, float)


def sum_by_ratios(
    ratio: Callable[[Array], Array], function: Function, last: Array, size: int, widest: float
) -> tuple[tuple[Array, ...], Array]:
    """The sums of w(k) `function(k)` up to k = `last`, and where the loop's bound cut them short.

    w(0) is 1, and w(k) is w(k - 1) `ratio(k)`. A sum ends once the rest of the first is under a
    quarter of an ulp, if w falls by a factor e at least every `widest` terms.
    """
    zero = jnp.zeros_like(last)
    steps = jnp.arange(1, _BLOCK + 1, dtype=last.dtype).reshape(-1, *(1,) * last.ndim)

    def block(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, weight, *totals = state
        weights = []
        for k in (done + i for i in range(1, _BLOCK + 1)):
            weights.append(weight := jnp.where(k <= last, weight * ratio(k), 0))
        # On an axis, the function is compiled once for the block.
        values = jax.vmap(function)(jnp.minimum(done + steps, last[None]))
        totals = [
            total + functools.reduce(jnp.add, map(jnp.multiply, weights, value))
            for total, value in zip(totals, values, strict=True)
        ]
        goes_on = (done + _BLOCK < last) & (weight > eps(last) / (4 * widest) * totals[0])
        return done + _BLOCK, *in_one_kernel((jnp.where(goes_on, weight, 0), *totals))

    _, weight, *totals = lax.while_loop(
        lambda state: (state[1] > 0).any() & (state[0] < _MOST_TERMS),
        block,
        (jnp.zeros((), last.dtype), jnp.where(last > 0, 1, zero), *(zero,) * size),
    )
    return tuple(totals), weight > 0
