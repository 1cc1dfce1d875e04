"""The log-logistic law."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._core.maps import Exponentiated
from jaxtrunc._distributions.mapped import Mapped
from jaxtrunc._families.logistic import Logistic
from jaxtrunc._special.elementary import divide
from jaxtrunc._special.kernels import power_at_zero


class LogLogistic(Mapped):
    """The log-logistic law, with sf 1 / (1 + (x / scale)**concentration).

    Args:
        scale: The median.
        concentration: The shape, above 0. Moments exist below this order.

    Examples:
        >>> print(f"{jt.Truncated(jt.LogLogistic(1.0, 8.0), low=1e12).mean():.4g}")
        1.143e+12
    """

    constraints = {"scale": POSITIVE, "concentration": POSITIVE}
    support = (0.0, np.inf)
    _standard = Logistic

    def __init__(self, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(scale=scale, concentration=concentration)

    @property
    def _base(self) -> Logistic:
        return Logistic._unchecked(self.dtype, loc=0, scale=divide(1.0, self.concentration))

    def _through(self, inner: Coordinate) -> Exponentiated:
        return Exponentiated(inner, self.scale)

    def _log_density_at_limit(self, y: Array) -> Array:
        return power_at_zero(self.concentration, -jnp.log(self.scale))

    def _mode(self) -> Array:
        k = jnp.where(self.concentration > 1, self.concentration, 2)
        return jnp.where(self.concentration > 1, self.scale * ((k - 1) / (k + 1)) ** (1 / k), 0)
