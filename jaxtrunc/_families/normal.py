"""The normal law."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._families.base import summary
from jaxtrunc._families.builtin import LocationScale
from jaxtrunc._special.elementary import LOG_2PI, bits
from jaxtrunc._special.kernels import LogRatio, quadratic_reach
from jaxtrunc._special.mills import mills_ratio

# An integral over which the log-density falls by less than this takes a Gauss-Legendre rule.
# Above it, the difference of two Mills ratios loses under 4 bits.
_NARROW_FALL = 0.1
_NARROW_NODES = {32: 4, 64: 7}
# No float holds the density this many sigma further out.
_ENDLESS = 40.0


class Normal(LocationScale):
    """The normal law, with density proportional to exp(-z² / 2), z = (x - loc) / scale.

    Examples:
        >>> print(f"{jt.Truncated(jt.Normal(), low=9.0, high=10.0).log_prob(9.0):.4f}")
        2.2093
    """

    def log_density(self, x: Array) -> Array:
        z = self.standardize(x)
        return -(z / 2) * z - jnp.log(self.scale) - LOG_2PI / 2

    def log_ratio(self, anchor: Array) -> LogRatio:
        z = self.standardize(anchor)
        return lambda t: -t * (z + t / 2)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return quadratic_reach(self.standardize(anchor), 1.0)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        z = direction * (self.standardize(anchor) + start)
        endless = length > _ENDLESS
        length = jnp.where(endless, 0, length)
        fall = length * (z + length / 2)
        narrow = ~endless & (fall < _NARROW_FALL)

        width = jnp.where(narrow, length, 0)
        places, weights = np.polynomial.legendre.leggauss(_NARROW_NODES[bits(z)])
        nodes = (width * place for place in ((places + 1) / 2).tolist())
        rule = sum(
            weight * jnp.exp(-t * (z + t / 2))
            for weight, t in zip((weights / 2).tolist(), nodes, strict=True)
        )

        z = jnp.where(narrow, 0, z)
        beyond = jnp.where(endless, 0, jnp.exp(-fall) * mills_ratio(z + length))
        return jnp.where(narrow, width * rule, mills_ratio(z) - beyond)

    @summary
    def variance(self) -> Array:
        return self.scale**2
