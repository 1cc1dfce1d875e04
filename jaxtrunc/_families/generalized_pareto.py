"""The generalised Pareto law."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._distributions.mapped import Extreme
from jaxtrunc._families.exponential import Exponential


class GeneralizedPareto(Extreme):
    """The law of excesses, with sf (1 + ξ z)**(-1 / ξ), z = (x - loc) / scale >= 0.

    Values and gradients are smooth through ξ = 0, the exponential law.

    Args:
        loc: The threshold, which is the lowest x.
        scale: The positive unit of z.
        concentration: ξ. Above 0 the tail is heavy, and below 0 it ends at z = -1 / ξ.

    Examples:
        >>> print(f"{jt.Truncated(jt.GeneralizedPareto(0.0, 1.0, 0.5), low=1e9).median():.4g}")
        1.414e+09
    """

    _standard = Exponential

    @property
    def _base(self) -> Exponential:
        return Exponential._unchecked(self.dtype, rate=1)

    @property
    def support(self) -> tuple[Any, Any]:
        return self.loc, self._through(Coordinate()).limits[1]

    def _mode(self) -> Array:
        return jnp.where(self.concentration < -1, self.support[1], self.loc)
