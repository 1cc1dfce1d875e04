"""The Laplace law."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc._family.base import summary
from jaxtrunc._family.builtin import LocationScale
from jaxtrunc._special.elementary import decay_integral, magnitude
from jaxtrunc._special.kernels import LogRatio


class Laplace(LocationScale):
    """The Laplace law, with density proportional to exp(-|z|), z = (x - loc) / scale.

    Examples:
        >>> print(f"{jt.Truncated(jt.Laplace(3.0, 0.5), high=-1e5).stddev():.4f}")
        0.5000
    """

    def log_density(self, x: Array) -> Array:
        return -magnitude(self.standardize(x)) - jnp.log(2 * self.scale)

    def log_ratio(self, anchor: Array) -> LogRatio:
        side = jnp.sign(anchor - self.loc)
        return lambda t: -t * jnp.where(side == 0, jnp.sign(t), side)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return jnp.ones_like(anchor)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return decay_integral(
            jnp.where(direction * (anchor - self.loc) < 0, -1, jnp.ones_like(length)), length
        )

    @summary
    def variance(self) -> Array:
        return 2 * self.scale**2
