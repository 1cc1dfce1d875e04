"""The inverse gamma law."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._distributions.built_in import OnPositives
from jaxtrunc._special.elementary import divide, log_vast
from jaxtrunc._special.kernels import (
    WALL_HEIGHT,
    LogRatio,
    log_gamma_ratio,
    log_gamma_reach,
    log_gamma_wall,
    settled_slope,
)
from jaxtrunc._special.logarithms import log_and_excess
from jaxtrunc._special.stirling import log_gamma_term


class InverseGamma(OnPositives):
    """The law of 1 / Y, where Y is gamma with this `concentration` and `rate`.

    Its density is proportional to x**-(concentration + 1) exp(-rate / x).

    Args:
        concentration: The shape, above 0.
        rate: The rate of Y, and so the scale of X.

    Examples:
        >>> print(jt.Truncated(jt.InverseGamma(1.5), low=10.0).variance())
        inf
    """

    constraints = {"concentration": POSITIVE, "rate": POSITIVE}

    def __init__(self, concentration: ArrayLike, rate: ArrayLike = 1.0) -> None:
        super().__init__(concentration=concentration, rate=rate)

    def log_density(self, x: Array) -> Array:
        inner = jnp.where(x > 0, x, 1)
        value = log_gamma_term(self.concentration, self.rate, divide(1.0, inner)) - jnp.log(inner)
        return jnp.where(x > 0, value, -jnp.inf)

    def peak(self, low: Array, high: Array) -> Array:
        return divide(self.rate, self.concentration)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        curvature = divide(self.rate, anchor)
        return settled_slope(
            self.concentration - curvature, self.concentration, curvature
        ), curvature

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, curvature = self._shape_at(anchor)
        return lambda t: log_gamma_ratio(slope, curvature, -t)

    def _log_density_ratio(self, anchor: Array, x: Array) -> Array:
        slope, curvature = self._shape_at(anchor)
        (t, excess), rise = log_and_excess(anchor, x, anchor - x), divide(self.rate, x) - curvature
        near, far = (slope + 1) * t - curvature * excess, (self.concentration + 1) * t - rise
        return jnp.where(x > 0, jnp.where(excess < 1, near, far), -jnp.inf) - log_vast(anchor)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return log_gamma_reach(*self._shape_at(anchor), -direction)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        return [(-log_gamma_wall(self.concentration, self.rate / anchor), WALL_HEIGHT)]

    def _mode(self) -> Array:
        return self.rate / (self.concentration + 1)

    def _mean(self) -> Array:
        return jnp.where(self.concentration > 1, self.rate / (self.concentration - 1), jnp.inf)

    def _variance(self) -> Array:
        return jnp.where(
            self.concentration > 2, self._mean() ** 2 / (self.concentration - 2), jnp.inf
        )
