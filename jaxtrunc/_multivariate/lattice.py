"""Randomly shifted lattice points, for a few dimensions.

Sidi's (1993) change of variable makes the integrand periodic and smooth, and the error then falls
like the third power of the points or faster. In many dimensions its Jacobian costs more than that.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._sampling.randomness import Words, threefry
from jaxtrunc._special.polynomials import polynomial

# By dimension, the points in a replicate from which this beats Sobol's. Such a lattice also
# integrates the Jacobian exactly.
LEAST_POINTS = {1: 16, 2: 16, 3: 64, 4: 128}
# Rounding would spoil the search for a larger lattice, so more points are more shifts of this one.
MOST_POINTS = 2**12
# (x - sin x) / x³ as a polynomial in x², to rounding up to π.
_SINE_REST = tuple((-1) ** i / math.factorial(2 * i + 3) for i in range(14))


@functools.cache
def _generator(dimensions: int, total: int) -> np.ndarray:
    """Each component in turn has the least worst-case error for smooth periodic functions."""
    # A lattice is symmetric, so half of its points will do. The first is the same in every one.
    places, choices, x = (
        np.arange(1, total // 2),
        np.arange(1, total // 2, 2),
        np.arange(total) / total,
    )
    kernel = 1 + np.pi**4 / 3 * (1 / 30 - (x * (1 - x)) ** 2)
    factors = kernel[np.outer(choices, places) & (total - 1)]
    chosen, product = [0], factors[0]
    for _ in range(dimensions - 1):
        # The first of those that tie, so that every machine makes the same choice.
        errors = factors @ product / len(places)
        chosen.append(int(np.argmax(errors <= errors.min() + 1e-14)))
        product = product * factors[chosen[-1]]
    return choices[chosen]


def points(
    key: Words, dimensions: int, total: int, replicate: Array, index: Array, dtype: np.dtype
) -> tuple[Array, Array]:
    """As `sobol.points` with a shift for each replicate, and weights that are 1 on average."""
    steps = (_generator(dimensions, total) * (2**32 // total)).astype(np.uint32)
    place = jnp.arange(dimensions, dtype=np.uint32).reshape(-1, 1, 1)
    shift, _ = threefry(key, (replicate.reshape(1, -1, 1), place))
    word = steps.reshape(-1, 1, 1) * index[None, None] + shift
    angle = (word.view(np.int32).astype(dtype) + 0.5) * (math.tau * 2.0**-32)
    square = angle * angle
    fine = angle * square * polynomial(_SINE_REST, square) / math.tau
    fine += jnp.sign(angle) * 2.0**-64  # no nearer to an end than a random uniform comes
    return fine, functools.reduce(jnp.multiply, 2 * jnp.sin(angle / 2) ** 2)
