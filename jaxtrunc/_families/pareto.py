"""The Pareto law."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._distributions.powers import Power
from jaxtrunc._special.decay import exponential_tails
from jaxtrunc._special.logarithms import log_over


class Pareto(Power):
    """The Pareto law on x >= `scale`, with sf (x / scale)**-alpha.

    Args:
        scale: The lowest x, above 0.
        alpha: The tail index, above 0.

    Examples:
        >>> print(f"{jt.Truncated(jt.Pareto(1.0, 3.0), low=1e20).mean():.2e}")
        1.50e+20
    """

    constraints = {"scale": POSITIVE, "alpha": POSITIVE}

    def __init__(self, scale: ArrayLike, alpha: ArrayLike) -> None:
        super().__init__(scale=scale, alpha=alpha)

    @property
    def support(self) -> tuple[Array, float]:
        return self.scale, np.inf

    @property
    def _widest_support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _slope(self) -> Array:
        return -self.alpha

    def _rises(self) -> bool:
        return False

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        fall = self.alpha * log_over(x, self.scale)
        return exponential_tails(fall, jnp.log(fall))

    def _mode(self) -> Array:
        return self.scale

    def _mean(self) -> Array:
        exists = self.alpha > 1
        value = self.scale * (self.alpha / jnp.where(exists, self.alpha - 1, 1))
        return jnp.where(exists, value, jnp.inf)

    def _variance(self) -> Array:
        alpha = jnp.where(self.alpha > 2, self.alpha, 3)
        value = (self.scale / (alpha - 1)) ** 2 * (alpha / (alpha - 2))
        return jnp.where(self.alpha > 2, value, jnp.inf)
