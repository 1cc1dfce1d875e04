"""The Gumbel law of maxima."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.contract import Mass
from jaxtrunc._distributions.built_in import LocationScale, by_step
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
        z = self._standardize(x)
        return -z - jnp.exp(-z) - jnp.log(self.scale)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        # -z is the log of a standard exponential.
        z = self._standardize(anchor)
        return -jnp.expm1(-z), jnp.exp(-z)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, curvature = self._shape_at(anchor)
        return lambda t: log_gamma_ratio(slope, curvature, -t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return log_gamma_reach(*self._shape_at(anchor), -direction)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return log_exponential_piece(-self._standardize(anchor) - start, -direction, length)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        return [(-self._standardize(anchor), WALL_HEIGHT)]

    def _mirrored(self, low: Array, high: Array) -> LogExponential:
        """The interval in -z."""
        return LogExponential(
            -self._standardize(high), -self._standardize(low), self._standard_step(low, high)
        )

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        u = -self._standardize(x)
        return exponential_tails(jnp.exp(u), u)[::-1]

    def mass_route(self, low: Array, high: Array) -> Mass:
        law = self._mirrored(low, high)

        def log_shape(x: Array) -> Array:
            ends = self._standard_step(x, high), self._standard_step(low, x)
            return law.log_shape(-self._standardize(x), *ends)

        return Mass(*law.mass(), log_shape, self._log_scale)

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        base, step = self._mirrored(low, high).quantile(q, p)
        return self._placed(low, high, -base, -step)

    _quantile_route = by_step

    def _mean(self) -> Array:
        return self.loc + float(np.euler_gamma) * self.scale

    def _variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 6
