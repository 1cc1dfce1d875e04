"""The generalised gamma law, in the parameters of Prentice (1974)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._core.maps import Exponentiated
from jaxtrunc._distributions.built_in import LocationScale
from jaxtrunc._distributions.mapped import Mapped
from jaxtrunc._special.decay import log_growth
from jaxtrunc._special.elementary import LOG_2PI, decay_integral, divide, scaled_excess
from jaxtrunc._special.kernels import WALL_HEIGHT, LogRatio, log_gamma_reach, power_at_zero
from jaxtrunc._special.stirling import remainder_at_inverse


class _LogGamma(LocationScale):
    """z = log(Q² G) / Q, where Q is the `shape` and G is gamma with the concentration 1 / Q²."""

    def log_top(self) -> Array:
        """The log-density at `loc`."""
        return -remainder_at_inverse(self.shape**2) - LOG_2PI / 2 - jnp.log(self.scale)

    def log_density(self, x: Array) -> Array:
        return self.log_top() - scaled_excess(self.shape, self._standardize(x))

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        z = self._standardize(anchor)
        return -decay_integral(-self.shape, z), jnp.exp(self.shape * z)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, curvature = self._shape_at(anchor)
        return lambda t: slope * t - curvature * scaled_excess(self.shape, t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        (slope, curvature), size = self._shape_at(anchor), jnp.maximum(jnp.abs(self.shape), 1e-3)
        return log_gamma_reach(slope / size, curvature / size**2, direction * self.shape) / size

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, Array]]:
        size = jnp.abs(self.shape)
        wall = jnp.where(size > 1, 2 * jnp.log(size) / self.shape, 0)
        return [(wall - self._standardize(anchor), WALL_HEIGHT / size)]


class GeneralizedGamma(Mapped):
    """The law with log X = loc + scale log(Q² G) / Q, for G gamma with the concentration 1 / Q².

    These are the parameters of flexsurv's `gengamma` and of lifelines. Values and gradients are
    smooth through Q = 0.

    Args:
        loc: The mode of log X.
        scale: The positive unit of log X.
        shape: Q, any real number. 0 gives the log-normal law, 1 the Weibull, and `scale` the gamma.

    Examples:
        >>> print(f"{jt.GeneralizedGamma(0.0, 0.5, 1.0).log_sf(30.0):.1f}")
        -900.0
    """

    constraints = {"loc": REAL, "scale": POSITIVE, "shape": REAL}
    support = (0.0, np.inf)
    _standard = _LogGamma

    def __init__(self, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, shape=shape)

    @property
    def _base(self) -> _LogGamma:
        return _LogGamma._unchecked(self.dtype, loc=self.loc, scale=self.scale, shape=self.shape)

    def _through(self, inner: Coordinate) -> Exponentiated:
        return Exponentiated(inner, jnp.ones((), self.dtype))

    def _log_density_at_limit(self, y: Array) -> Array:
        inverse = divide(1.0, jnp.where(self.shape > 0, self.shape, 1))
        power = jnp.where(self.shape > 0, divide(inverse, self.scale), 2)
        return power_at_zero(power, self._base.log_top() + inverse**2 - self.loc)

    def _mode(self) -> Array:
        rest = 1 - self.shape * self.scale
        z = log_growth(self.shape, -self.scale, jnp.ones_like(rest), jnp.where(rest > 0, rest, 1))
        return jnp.where(rest > 0, jnp.exp(self.loc + self.scale * z), 0)
