"""Random numbers counted by (key, element, round), so that no draw depends on a loop's shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._special import counts

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# Keeps our counters apart from those of `jax.random.split` and `fold_in`.
_DOMAIN = np.uint32(1 << 31)
_BLOCKS_PER_ROUND = 8
MAX_ROUNDS = 2**31 // _BLOCKS_PER_ROUND

Words = tuple[Array, Array]


@jax.jit
def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32-20 (Salmon et al. 2011). Unlike JAX's, it fuses into its caller on a CPU."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a, b = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(rotation)) | (b >> np.uint32(32 - rotation))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


def key_words(key: Array) -> Words:
    """64 bits from a typed or raw key of any implementation."""
    data = jax.random.key_data(key)
    words = data[0], data[1]
    for i in range(2, len(data), 2):
        words = threefry(words, (data[i], data[i + 1]))
    return words


class Randomness:
    """The random numbers of one round. Each call gives new ones."""

    def __init__(self, key: Words, index: Array, round_: Array, dtype: Any) -> None:
        self._key, self._index, self._dtype = key, index, np.dtype(dtype)
        self._counter = _DOMAIN + round_.astype(np.uint32) * np.uint32(_BLOCKS_PER_ROUND)
        self._used, self._words = 0, list[Array]()

    def _word(self) -> Array:
        if self._used == len(self._words):
            block = self._counter + np.uint32(self._used // 2)
            self._words += threefry(self._key, (block, self._index))
        self._used += 1
        return self._words[self._used - 1]

    def _fraction(self, words: list[Array]) -> Array:
        value = (words[-1].astype(self._dtype) + 0.5) * 2.0 ** (-32 * len(words))
        return value + words[0].astype(self._dtype) * 2.0**-32 if len(words) == 2 else value

    def uniforms(self) -> tuple[Array, Array]:
        """U and 1 - U in (0, 1]. Each uses all its random bits near 0, where a tail is decided."""
        words = [self._word() for _ in range(self._dtype.itemsize // 4)]
        return self._fraction(words), self._fraction([~word for word in words])

    def uniform(self) -> Array:
        """A uniform number in (0, 1]."""
        return self.uniforms()[0]

    def exponential(self) -> Array:
        """A standard exponential number."""
        return -jnp.log(self.uniform())

    def count_bits(self) -> Array:
        """A count whose bits are all random."""
        bits = self._word().astype(counts.count_type())
        return bits if bits.dtype.itemsize == 4 else bits << 32 | self._word().astype(bits.dtype)
