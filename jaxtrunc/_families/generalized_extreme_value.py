"""The generalised extreme-value law."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._distributions.mapped import Extreme
from jaxtrunc._families.gumbel import Gumbel


class GeneralizedExtremeValue(Extreme):
    """The law of maxima, with cdf exp(-(1 + ξ z)**(-1 / ξ)), z = (x - loc) / scale.

    Values and gradients are smooth through ξ = 0, the Gumbel law.

    Args:
        loc: The x at which the cdf is 1 / e.
        scale: The positive unit of z.
        concentration: ξ. Above 0 the upper tail is heavy. SciPy's `genextreme` has the other sign.

    Examples:
        >>> print(f"{jt.GeneralizedExtremeValue(0.0, 1.0, 0.1).log_sf(1e9):.2f}")
        -184.21
    """

    _standard = Gumbel

    @property
    def _base(self) -> Gumbel:
        return Gumbel._unchecked(self.dtype, loc=0, scale=1)

    @property
    def support(self) -> tuple[Any, Any]:
        return self._through(Coordinate()).limits

    def _mode(self) -> Array:
        peaked = self.concentration > -1
        x = -jnp.log1p(jnp.where(peaked, self.concentration, 0))
        return jnp.where(peaked, self.coordinate().forward(x), self.support[1])
