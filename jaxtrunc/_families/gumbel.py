"""The Gumbel law of maxima."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.contract import Mass
from jaxtrunc._families.base import summary
from jaxtrunc._families.builtin import LocationScale, by_step
from jaxtrunc._special.decay import LogExponential, exponential_tails, log_exponential_piece
from jaxtrunc._special.kernels import WALL_HEIGHT, LogRatio, log_gamma_ratio, log_gamma_reach


class Gumbel(LocationScale):
    """The Gumbel law of maxima, with cdf exp(-exp(-z)), z = (x - loc) / scale.

    Args:
        loc: The mode.
        scale: The positive unit of z.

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

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return log_exponential_piece(-self.standardize(anchor) - start, -direction, length)

    def singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        return [(-self.standardize(anchor), WALL_HEIGHT)]

    def _mirrored(self, low: Array, high: Array) -> LogExponential:
        """The interval in -z."""
        return LogExponential(
            -self.standardize(high), -self.standardize(low), self.standard_step(low, high)
        )

    def tails_route(self, x: Array) -> tuple[Array, Array]:
        u = -self.standardize(x)
        return exponential_tails(jnp.exp(u), u)[::-1]

    def mass_route(self, low: Array, high: Array) -> Mass:
        law = self._mirrored(low, high)

        def log_shape(x: Array) -> Array:
            ends = self.standard_step(x, high), self.standard_step(low, x)
            return law.log_shape(-self.standardize(x), *ends)

        return Mass(*law.mass(), log_shape, self.log_scale)

    def quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        base, step = self._mirrored(low, high).quantile(q, p)
        return self.placed(low, high, -base, -step)

    quantile_route = by_step

    @summary
    def mean(self) -> Array:
        return self.loc + float(np.euler_gamma) * self.scale

    @summary
    def variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 6
