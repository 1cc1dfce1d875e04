"""Sobol points under independent nested scramblings, made a chunk at a time.

Words hold a point's binary digits in reverse, so that sums and products carry each digit into the
later ones only. That makes a hash of them a nested scrambling (Laine and Karras 2011).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._sampling.randomness import Words, threefry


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


def points(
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
