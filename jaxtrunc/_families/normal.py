"""The normal law."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc._family.base import summary
from jaxtrunc._family.builtin import LocationScale
from jaxtrunc._special.elementary import LOG_2PI
from jaxtrunc._special.kernels import LogRatio, quadratic_reach
from jaxtrunc._special.mills import normal_mass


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
        return normal_mass(
            *jnp.broadcast_arrays(direction * (self.standardize(anchor) + start), length)
        )

    @summary
    def variance(self) -> Array:
        return self.scale**2
