"""Algorithms 1 and 2 of Lambardi di San Miniato and Kenne Pagui, after Devroye (1986, 1987).

Both need c, the truncated density at its mode, and work on the offset from the mode. The loop
accepts when log W + `_log_height` <= log(f(m + X) / c), with W uniform and W = exp(-E).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.cut import Cut
from jaxtrunc._integrators.integrator import total_mass
from jaxtrunc._sampling.randomness import Randomness
from jaxtrunc._special import counts


class Algorithm1(NamedTuple):
    """For a density: f(m + x) / c <= min(1, exp(1 - c |x|)). It accepts 1/4 of proposals."""

    width: Array  # 1 / c

    @classmethod
    def over(cls, cut: Cut) -> "Algorithm1":
        return cls(total_mass(cut)[0])

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        u, e_star = 2 * randomness.uniform(), randomness.exponential()
        x = jnp.where(u <= 1, u, 1 + e_star)
        log_height = jnp.where(u <= 1, 0, -e_star)
        return jnp.where(randomness.uniform() < 0.5, -x, x) * self.width, log_height


class Algorithm2(NamedTuple):
    """For a pmf: f(m + round(x)) / c <= min(1, exp(w - c |x|)). It accepts 1 / (4 + c)."""

    width: Array  # 1 / c

    @classmethod
    def over(cls, cut: Cut) -> "Algorithm2":
        return cls(total_mass(cut)[0])

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height at the unrounded, unsigned X."""
        w = 1 + 0.5 / self.width
        flat, v = randomness.uniform() <= w / (1 + w), randomness.uniform()
        e = -jnp.log(v)
        x = jnp.where(flat, w * v, w + e) * self.width
        x = jnp.where(randomness.uniform() < 0.5, -x, x)
        # round(X), with the digits that a float cannot resolve drawn as integers.
        grain = counts.grain(self.width)
        start = jnp.floor(counts.in_grains(x + 0.5, grain)) * grain
        t = counts.scatter(start, grain, randomness.count_bits())
        return t, jnp.where(flat, 0, -e)
