"""The Gumbel law of maxima."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._family.base import summary
from jaxtrunc._family.builtin import LocationScale
from jaxtrunc._special.kernels import LogRatio, log_gamma_ratio, log_gamma_reach


class Gumbel(LocationScale):
    """The Gumbel law of maxima, with cdf exp(-exp(-z)), z = (x - loc) / scale.

    Examples:
        >>> print(f"{jt.Truncated(jt.Gumbel(), high=-8.0).log_mass():.1f}")
        -2981.0
    """

    def log_density(self, x: Array) -> Array:
        z = self.standardize(x)
        return -z - jnp.exp(-z) - jnp.log(self.scale)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        # -z is the log of a standard exponential.
        z = self.standardize(anchor)
        return -jnp.expm1(-z), jnp.exp(-z)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, curvature = self._shape_at(anchor)
        return lambda t: log_gamma_ratio(slope, curvature, -t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return log_gamma_reach(*self._shape_at(anchor), -direction)

    @summary
    def mean(self) -> Array:
        return self.loc + float(np.euler_gamma) * self.scale

    @summary
    def variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 6
