"""The gamma law."""

import functools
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
    power_at_zero,
    settled_slope,
)
from jaxtrunc._special.logarithms import log_and_excess
from jaxtrunc._special.stirling import log_gamma_term


class GammaShaped(OnPositives):
    """A density proportional to x**(concentration - 1) exp(-rate x) on its support."""

    def peak(self, low: Array, high: Array) -> Array:
        return divide(self.concentration, self.rate)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        curvature = self.rate * anchor
        return settled_slope(
            self.concentration - curvature, self.concentration, curvature
        ), curvature

    def log_ratio(self, anchor: Array) -> LogRatio:
        return functools.partial(log_gamma_ratio, *self._shape_at(anchor))

    def _log_density_ratio(self, anchor: Array, x: Array) -> Array:
        (slope, curvature), shape = self._shape_at(anchor), self.concentration
        t, excess = log_and_excess(x, anchor, x - anchor)
        power = jnp.where(x > 0, (shape - 1) * t, power_at_zero(shape, jnp.zeros_like(shape)))
        near, far = (slope - 1) * t - curvature * excess, power - (self.rate * x - curvature)
        return jnp.where(excess < 1, near, far) - log_vast(anchor)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return log_gamma_reach(*self._shape_at(anchor), direction)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        return [(log_gamma_wall(self.concentration, self.rate * anchor), WALL_HEIGHT)]


class Gamma(GammaShaped):
    """The gamma law, with density proportional to x**(concentration - 1) exp(-rate x).

    Any positive concentration works, because the law is log-concave in log x.

    Args:
        concentration: The shape.
        rate: One over the scale.

    Examples:
        >>> print(f"{jt.Truncated(jt.Gamma(2.0), low=800.0).log_mass():.2f}")
        -793.31
    """

    constraints = {"concentration": POSITIVE, "rate": POSITIVE}

    def __init__(self, concentration: ArrayLike, rate: ArrayLike = 1.0) -> None:
        super().__init__(concentration=concentration, rate=rate)

    def log_density(self, x: Array) -> Array:
        inner = jnp.where(x > 0, x, 1)
        value = log_gamma_term(self.concentration, self.rate, inner) - jnp.log(inner)
        return jnp.where(
            x > 0, value, power_at_zero(self.concentration, jnp.log(self.rate) - self.rate * x)
        )

    def _mode(self) -> Array:
        return jnp.maximum(self.concentration - 1, 0) / self.rate

    def _mean(self) -> Array:
        return self.concentration / self.rate

    def _variance(self) -> Array:
        return self._mean() * (1 / self.rate)
