"""Random numbers counted by (key, element, round), so that no draw depends on a loop's shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits

_ROTATIONS = {32: ((13, 15, 26, 6), (17, 29, 16, 24)), 64: ((16, 42, 12, 31), (16, 32, 24, 21))}
_PARITY = {32: 0x1BD11BDA, 64: 0x1BD11BDAA9FC1A22}
# Keeps our counters apart from those of `jax.random.split` and `fold_in`.
_DOMAIN = np.uint32(1 << 31)
_LAST = np.uint32(2**32 - 1)  # a counter that no round reaches
_BLOCKS_PER_ROUND = 8
MAX_ROUNDS = 2**31 // _BLOCKS_PER_ROUND

# A key's two words. For one law of a batch, the number of laws and its own may follow.
Words = tuple[Any, ...]


@jax.jit
def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32-20 or 2x64-20 (Salmon et al. 2011). Unlike JAX's, it fuses on a CPU."""
    width, word = bits(key[0]), key[0].dtype.type
    schedule = (*key, key[0] ^ key[1] ^ word(_PARITY[width]))
    a, b = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[width][(group - 1) % 2]:
            a = a + b
            b = ((b << word(rotation)) | (b >> word(width - rotation))) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + word(group)
    return a, b


def key_words(key: Array) -> Words:
    """64 bits from a typed or raw key of any implementation."""
    jax.random.bits(key, (0,))  # costs nothing, and shows `jax.debug_key_reuse` that it is used
    data = jax.random.key_data(key)
    words: Words = data[0], data[1]
    for i in range(2, len(data), 2):
        words = threefry(words, (data[i], data[i + 1]))
    return words


def two_keys(key: Words) -> list[Words]:
    """Keys for two independent numbers in each draw. Either may be split again."""
    return [subkey(key, np.uint32(i)) for i in (1, 2)]


def subkey(key: Words, number: Any) -> Words:
    """One of many such keys, which are numbered from 1."""
    return *threefry(key[:2], (_LAST - number, _LAST)), *key[2:]


def numbered(key: Words, index: Array) -> tuple[Words, Array]:
    """The key alone, and the draws' numbers in the whole batch."""
    return key[:2], index * key[2] + key[3] if key[2:] else index


def fine_uniform(key: Words, index: Array, dtype: Any) -> Array:
    """A uniform U of 63 bits in any precision, as U if it is under 1/2 and otherwise as U - 1."""
    key, index = numbered(key, index)
    words = threefry(key, (jnp.full_like(index, _LAST), index))
    upper = words[0].astype(np.int32) < 0
    high, low = (jnp.where(upper, ~word, word) for word in words)
    # A CPU converts a signed integer in one step.
    high, low = (word.astype(np.int32).astype(dtype) for word in (high, low >> 1))
    smaller = (high + (low + low + 1) * 2.0**-32) * 2.0**-32
    return jnp.where(upper, -smaller, smaller)


def shares(fine: Array) -> tuple[Array, Array]:
    """U and 1 - U from a `fine_uniform`. Each comes as near to 0 as 2**-64."""
    return jnp.where(fine < 0, 1 + fine, fine), jnp.where(fine < 0, -fine, 1 - fine)


class Randomness:
    """The random numbers of one round. Each call gives new ones, from words as wide as `dtype`."""

    def __init__(self, key: Words, index: Array, round_: Array, dtype: Any) -> None:
        self._dtype, (key, index) = np.dtype(dtype), numbered(key, index)
        counter = _DOMAIN + round_.astype(np.uint32) * np.uint32(_BLOCKS_PER_ROUND)
        self._key, self._counter, self._index = jax.tree.map(
            lambda x: x.astype(f"uint{8 * self._dtype.itemsize}"), (key, counter, index)
        )
        self._used, self._words = 0, list[Array]()

    def _word(self) -> Array:
        if self._used == len(self._words):
            self._words += threefry(self._key, (self._counter + self._used // 2, self._index))
        self._used += 1
        return self._words[self._used - 1]

    def _fraction(self, word: Array) -> Array:
        return (word.astype(self._dtype) + 0.5) * 2.0 ** -bits(word)

    def uniforms(self) -> tuple[Array, Array]:
        """U and 1 - U in (0, 1]. Each uses all its random bits near 0, where a tail is decided."""
        word = self._word()
        return self._fraction(word), self._fraction(~word)

    def uniform(self) -> Array:
        """A uniform number in (0, 1]."""
        return self._fraction(self._word())

    def exponential(self) -> Array:
        """A standard exponential number."""
        return -jnp.log(self.uniform())

    def count_bits(self) -> Array:
        """A count whose bits are all random."""
        word = self._word()
        count = word.astype(counts.count_type())
        return (
            count if bits(count) == bits(word) else count << 32 | self._word().astype(count.dtype)
        )
