"""Sums of a power of the integers, in a time that does not depend on their number."""

import functools
import math

import jax.numpy as jnp
from jax import Array
from scipy.special import bernoulli

from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import bits, decay_integral, divide, log1p_vast

# Terms added one by one, and corrections in the Euler-Maclaurin formula for the rest. Where the
# corrections would not converge, that rest is under an ulp.
_DIRECT = {32: 4, 64: 9}
_CORRECTIONS = {32: 4, 64: 9}


@functools.cache
def _coefficients(count: int) -> list[float]:
    numbers = bernoulli(2 * count)
    return [float(numbers[2 * j]) / math.factorial(2 * j) for j in range(1, count + 1)]


def _correction(power: Array, inverse: Array) -> Array:
    """The formula's odd derivatives at the end 1 / `inverse`, over the term there."""
    total = jnp.zeros_like(inverse)
    for j, coefficient in reversed(list(enumerate(_coefficients(_CORRECTIONS[bits(power)])))):
        growth = ((power + (2 * j + 1)) * inverse) * ((power + (2 * j + 2)) * inverse)
        total = coefficient + growth * total
    return (power * inverse) * total


@elementwise_jvp
def power_sum(power: Array, start: Array, count: Array) -> Array:
    """The sum of (1 + t / start)**-power over t = 1, ..., `count`, which may be infinite."""
    skipped, inverse = _DIRECT[bits(power)] + 1, divide(1.0, start)

    def term(t: int) -> Array:
        return jnp.where(count >= t, jnp.exp(-power * jnp.log1p(t * inverse)), 0)

    first, height = start + skipped, term(skipped)
    width = log1p_vast((count - skipped) / first)
    last_height = jnp.where(count == jnp.inf, 0, jnp.exp(-power * width))
    rest = (
        first * decay_integral(power - 1, width)
        + (0.5 + _correction(power, 1 / first))
        + last_height * (0.5 - _correction(power, 1 / (start + count)))
    )
    rest = jnp.where(height > 0, height * rest, 0)
    return functools.reduce(jnp.add, map(term, range(skipped - 1, 0, -1)), rest)
