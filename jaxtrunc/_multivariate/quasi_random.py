"""Quasi-random points: a shifted lattice for a few dimensions, and otherwise Sobol's.

Sidi's (1993) change of variable makes the integrand periodic and smooth, and a lattice's error then
falls like the third power of its size or faster. In many dimensions the Jacobian costs more.

Sobol's points are made a chunk at a time, under independent nested scramblings.
Words hold a point's binary digits in reverse, so that sums and products carry each digit into the
later ones only. That makes a hash of them a nested scrambling (Laine and Karras 2011).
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
LEAST_LATTICE_POINTS = {1: 16, 2: 16, 3: 64, 4: 128}
# Rounding would spoil the search for a larger lattice, so more points are more shifts of this one.
MOST_LATTICE_POINTS = 2**12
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


def lattice_points(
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


def _reversed(word: Array) -> Array:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        word = ((word >> np.uint32(width)) & mask) | ((word & mask) << np.uint32(width))
    return word


@functools.cache
def _directions(dimensions: int, digits: int) -> np.ndarray:
    """The direction numbers of Joe and Kuo (2008), read off SciPy's points."""
    from scipy.stats import qmc  # slow to import

    engine, words = qmc.Sobol(dimensions, scramble=False), []
    for digit in range(digits):
        # The points come in the order of a Gray code, where this one has a single digit.
        engine.fast_forward(2 ** (digit + 1) - 1 - engine.num_generated)
        words.append(engine.random()[0] * 2.0**32)
    return np.array(words, np.uint32).reshape(digits, dimensions)


def sobol_points(
    key: Words, dimensions: int, total: int, replicate: Array, index: Array, dtype: np.dtype
) -> Array:
    """Some of `total` points, a power of two, as fine uniforms. Each replicate is a scrambling.

    The axes are those of the dimension, `replicate` and `index`.
    """
    directions = _reversed(jnp.asarray(_directions(dimensions, total.bit_length() - 1)))
    word = jnp.zeros((dimensions, 1, len(index)), np.uint32)
    for digit, direction in enumerate(directions):
        word ^= direction[:, None, None] * ((index >> np.uint32(digit)) & np.uint32(1))[None, None]

    place = jnp.arange(2 * dimensions, dtype=np.uint32).reshape(2, dimensions, 1, 1)
    for first, second in zip(*threefry(key, (replicate.reshape(1, 1, -1, 1), place)), strict=True):
        word ^= word * (first << np.uint32(1))
        word = word * (_reversed(first) | np.uint32(1)) + second
    # As a signed integer, the upper half of the unit interval is U - 1.
    return (_reversed(word).view(np.int32).astype(dtype) + 0.5) * 2.0**-32
