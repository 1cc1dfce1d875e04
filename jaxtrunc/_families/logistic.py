"""The logistic law."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._family.base import summary
from jaxtrunc._family.builtin import LocationScale
from jaxtrunc._special.elementary import magnitude
from jaxtrunc._special.kernels import LogRatio, bernoulli_cumulant, cosh_reach


class Logistic(LocationScale):
    """The logistic law, with cdf 1 / (1 + exp(-z)), z = (x - loc) / scale.

    Examples:
        >>> print(f"{jt.Truncated(jt.Logistic(), low=800.0).log_mass():.1f}")
        -800.0
    """

    def log_density(self, x: Array) -> Array:
        z = magnitude(self.standardize(x))
        return -z - 2 * jnp.log1p(jnp.exp(-z)) - jnp.log(self.scale)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array, Array]:
        """The slope, cdf and sf at the anchor."""
        z = self.standardize(anchor)
        return -jnp.tanh(z / 2), jax.nn.sigmoid(z), jax.nn.sigmoid(-z)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, p, q = self._shape_at(anchor)
        return lambda t: slope * t - 2 * bernoulli_cumulant(p, q, t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        slope, p, q = self._shape_at(anchor)
        return 2 * cosh_reach(slope, 4 * p * q, 2.0)

    @summary
    def variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 3
