"""What is integrated or summed over a piece of the interval, and how much of the piece matters."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor

# Integration stops this far below the start, which leaves out less than an ulp.
DEPTH = {32: 19.0, 64: 39.0}
# Terms added one by one at each end of a long sum, and the order of the correction that joins
# them to the integral between. Its error is below 1e-8 and 1e-14 of the sum.
END_TERMS = {32: 20, 64: 48}
GREGORY_ORDER = {32: 6, 64: 12}


class Weights(NamedTuple):
    """What to integrate: `terms(t, log_density)` grows at most as the distance to the `order`."""

    terms: Callable[[Array, Array], tuple[Array, ...]]
    size: int
    order: int


MASS = Weights(lambda _, log_density: (jnp.exp(log_density),), 1, 0)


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


def along(
    direction: Array, family: Hooks, anchor: Anchor, start: Array | None
) -> Callable[[Array], tuple[Array, Array]]:
    """For a distance from the offset `start`: the offset there, and the fall of the log-density."""
    log_ratio = family.log_ratio(anchor)
    if start is None:
        return lambda s: (direction * s, log_ratio(direction * s))
    height = log_ratio(start)
    return lambda s: (start + direction * s, log_ratio(start + direction * s) - height)
