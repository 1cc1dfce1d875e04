"""The Weibull law."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._family.base import summary
from jaxtrunc._family.builtin import OnPositives
from jaxtrunc._special.elementary import divide, log_quotient
from jaxtrunc._special.kernels import LogRatio, log_gamma_ratio, log_gamma_reach, power_at_zero


class Weibull(OnPositives):
    """The Weibull law, with sf exp(-(x / scale)**concentration).

    Examples:
        >>> print(f"{jt.Truncated(jt.Weibull(2.0, 0.5), low=2e6).log_mass():.1f}")
        -1000.0
    """

    constraints = {"scale": POSITIVE, "concentration": POSITIVE}

    def __init__(self, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(scale=scale, concentration=concentration)

    def _log_hazard(self, x: Array) -> Array:
        """log (x / scale)**concentration: the log of a standard exponential."""
        return self.concentration * log_quotient(x, self.scale, x - self.scale)

    def log_density(self, x: Array) -> Array:
        inner = jnp.where(x > 0, x, self.scale)
        u = self._log_hazard(inner)
        value = u - jnp.exp(u) + jnp.log(self.concentration) - jnp.log(inner)
        return jnp.where(
            x > 0,
            value,
            power_at_zero(self.concentration, -jnp.log(self.scale) - divide(x, self.scale)),
        )

    def peak(self, low: Array, high: Array) -> Array:
        return self.scale

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        u = self._log_hazard(anchor)
        return -jnp.expm1(u), jnp.exp(u)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, curvature = self._shape_at(anchor)
        return lambda t: log_gamma_ratio(slope, curvature, self.concentration * t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return log_gamma_reach(*self._shape_at(anchor), direction) / self.concentration

    @summary
    def mode(self) -> Array:
        peaked = self.concentration > 1
        inverse = 1 / jnp.where(peaked, self.concentration, 2)
        return jnp.where(peaked, self.scale * jnp.exp(inverse * jnp.log1p(-inverse)), 0)

    @summary
    def mean(self) -> Array:
        return jnp.exp(jnp.log(self.scale) + gammaln(1 + 1 / self.concentration))

    # The variance is left to quadrature: its closed form cancels at a large concentration.
