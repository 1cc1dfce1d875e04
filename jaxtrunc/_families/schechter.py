"""The luminosity function of Schechter (1976)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._families.gamma import GammaShaped
from jaxtrunc._special.elementary import divide


class Schechter(GammaShaped):
    """The law on x >= `minimum` with density proportional to x**alpha exp(-x / scale).

    Args:
        alpha: The exponent, any real number.
        scale: The positive x at which the power law gives way to the exponential.
        minimum: The lowest x, above 0.

    Examples:
        >>> print(f"{jt.Schechter(-1.0, 1.0, 1e-8).mean():.4f}")
        0.0560
    """

    constraints = {"alpha": REAL, "scale": POSITIVE, "minimum": POSITIVE}
    normalized = False

    def __init__(self, alpha: ArrayLike, scale: ArrayLike, minimum: ArrayLike) -> None:
        super().__init__(alpha=alpha, scale=scale, minimum=minimum)

    @property
    def concentration(self) -> Array:
        """That of a gamma law with this density, but of any sign."""
        return self.alpha + 1

    @property
    def rate(self) -> Array:
        """One over the scale."""
        return divide(1.0, self.scale)

    @property
    def support(self) -> tuple[Array, float]:  # type: ignore[override]
        return self.minimum, np.inf

    @property
    def _widest_support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def log_density(self, x: Array) -> Array:
        top = jnp.maximum(self.concentration * self.scale, self.minimum)
        return GammaShaped._log_density_ratio(self, lax.stop_gradient(top), x)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return jnp.minimum(super().reach(anchor, direction), 1 / jnp.abs(self._shape_at(anchor)[0]))

    def _mode(self) -> Array:
        return jnp.where(
            self.alpha * self.scale > self.minimum, self.alpha * self.scale, self.minimum
        )
