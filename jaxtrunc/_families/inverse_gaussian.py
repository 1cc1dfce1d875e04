"""The inverse Gaussian law."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._family.base import summary
from jaxtrunc._family.builtin import OnPositives
from jaxtrunc._special.elementary import LOG_2PI, divide, exp_excess
from jaxtrunc._special.kernels import LogRatio, log_gamma_reach, settled_slope


class InverseGaussian(OnPositives):
    """The inverse Gaussian law of mean μ = `loc` and shape λ = `concentration`.

    Its density is proportional to x**-1.5 exp(-λ (x - μ)² / (2 μ² x)). That is log-concave in
    log x, but in x only up to 2λ/3.

    Examples:
        >>> print(f"{jt.Truncated(jt.InverseGaussian(1.0, 0.1)).mean():.4f}")
        1.0000
    """

    constraints = {"loc": POSITIVE, "concentration": POSITIVE}

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc=loc, concentration=concentration)

    def log_density(self, x: Array) -> Array:
        inner = jnp.where(x > 0, x, 1)
        gap = inner - self.loc
        exponent = divide(self.concentration, self.loc) * divide(gap, self.loc) * divide(gap, inner)
        value = (jnp.log(self.concentration) - LOG_2PI - 3 * jnp.log(inner) - exponent) / 2
        return jnp.where(x > 0, value, -jnp.inf)

    def _stationary(self, power: float) -> Array:
        """Where x**-power times the exponential factor peaks."""
        skew = power * divide(self.loc, self.concentration)
        return divide(self.loc, skew + jnp.hypot(skew, 1.0))

    def peak(self, low: Array, high: Array) -> Array:
        return self._stationary(0.5)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array, Array]:
        """The slope, and the weights of exp(t) and exp(-t), in the log-ratio."""
        half = divide(self.concentration, self.loc) / 2
        upper, lower = half * divide(anchor, self.loc), divide(self.concentration, anchor) / 2
        slope = -0.5 - half * divide(anchor - self.loc, self.loc) * (1 + divide(self.loc, anchor))
        return settled_slope(slope, lower, upper + lower), upper, lower

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, upper, lower = self._shape_at(anchor)
        return lambda t: slope * t - upper * exp_excess(t) - lower * exp_excess(-t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        slope, upper, lower = self._shape_at(anchor)
        return jnp.minimum(
            log_gamma_reach(slope, upper, direction), log_gamma_reach(slope, lower, -direction)
        )

    def singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        # A wall on each side. Where they overlap, the law is near normal about the point between.
        _, upper, lower = self._shape_at(anchor)
        middle = (jnp.log(lower) - jnp.log(upper)) / 2
        walls = jnp.minimum(jnp.log(lower), middle), jnp.maximum(-jnp.log(upper), middle)
        return [(wall, math.pi / 2) for wall in walls]

    @summary
    def mode(self) -> Array:
        return self._stationary(1.5)

    @summary
    def mean(self) -> Array:
        return self.loc

    @summary
    def variance(self) -> Array:
        return self.loc * (self.loc * (self.loc / self.concentration))
