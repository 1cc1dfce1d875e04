"""The Weibull law."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Local, Mass
from jaxtrunc._core.coordinates import Log
from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._distributions.built_in import OnPositives, grown, log_distance
from jaxtrunc._families.gumbel import Gumbel
from jaxtrunc._special.decay import LogExponential, exponential_tails, log_exponential_piece
from jaxtrunc._special.elementary import divide
from jaxtrunc._special.kernels import (
    WALL_HEIGHT,
    LogRatio,
    log_gamma_ratio,
    log_gamma_reach,
    power_at_zero,
)
from jaxtrunc._special.logarithms import log_over


class Weibull(OnPositives):
    """The Weibull law, with sf exp(-(x / scale)**concentration).

    Args:
        scale: The x at which the sf is 1 / e.
        concentration: The shape, above 0.

    Examples:
        >>> print(f"{jt.Truncated(jt.Weibull(2.0, 0.5), low=2e6).log_mass():.1f}")
        -1000.0
    """

    constraints = {"scale": POSITIVE, "concentration": POSITIVE}

    def __init__(self, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(scale=scale, concentration=concentration)

    def _log_hazard(self, x: Array) -> Array:
        """log (x / scale)**concentration: the log of a standard exponential. It is 0 at x = 0."""
        at_zero = jnp.minimum(x, self.scale) <= 0  # as in `log_over`
        return self.concentration * jnp.where(at_zero, 0, log_over(x, self.scale))

    def log_density(self, x: Array) -> Array:
        u = self._log_hazard(x)
        value = u - jnp.exp(u) + jnp.log(self.concentration) - jnp.log(jnp.where(x > 0, x, 1))
        # At x = 0 this is -log(scale), so one logarithm a row serves both cases.
        return jnp.where(x > 0, value, self._at_zero(x, log_over(x, self.scale)))

    def _at_zero(self, x: Array, log_rate: Array) -> Array:
        """The limit of the log-density at x = 0, with its derivatives."""
        return power_at_zero(self.concentration, log_rate - x * divide(1.0, self.scale))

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

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        k, endless = self.concentration, jnp.isinf(length)
        length = jnp.where(endless, jnp.inf, k * jnp.where(endless, 0, length))
        u = self._log_hazard(anchor) + k * start
        return divide(log_exponential_piece(u, direction, length), k)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, Array]]:
        return [(-self._log_hazard(anchor) / self.concentration, WALL_HEIGHT / self.concentration)]

    def _in_logs(self, low: Array, high: Array) -> LogExponential:
        first = jnp.where(low > 0, self._log_hazard(low), -jnp.inf)
        last = jnp.where(high < jnp.inf, self._log_hazard(high), jnp.inf)
        return LogExponential(first, last, self.concentration * log_distance(low, high))

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        u = self._log_hazard(x)
        return exponential_tails(jnp.exp(u), u)

    def mass_route(self, low: Array, high: Array) -> Mass:
        law, k = self._in_logs(low, high), self.concentration
        log_unit, size = law.mass()

        def log_shape(x: Array) -> Array:
            ends = k * log_distance(low, x), k * log_distance(x, high)
            inside = law.log_shape(self._log_hazard(x), *ends)
            return jnp.where(x > 0, inside, self._at_zero(x, -jnp.log(self.scale)) - log_unit)

        return Mass(
            log_unit, size, log_shape, lambda x: jnp.where(x > 0, jnp.log(x) - jnp.log(k), 0)
        )

    def _quantile_route(self, low: Array, high: Array, p: Array, q: Array, origin: Array) -> Array:
        base, step = self._in_logs(low, high).quantile(p, q)
        start = jnp.where(base < 0, low, jnp.where(base > 0, high, self.scale))
        return grown(start, divide(step, self.concentration), origin)

    def _local(self, x: Array) -> Local:
        loc, scale = log_over(x, self.scale), divide(1.0, self.concentration)
        return Local(Log(), x, Gumbel._unchecked(self.dtype, loc=loc, scale=scale), sign=-1)

    def _mode(self) -> Array:
        peaked = self.concentration > 1
        inverse = 1 / jnp.where(peaked, self.concentration, 2)
        return jnp.where(peaked, self.scale * jnp.exp(inverse * jnp.log1p(-inverse)), 0)

    def _mean(self) -> Array:
        return jnp.exp(jnp.log(self.scale) + gammaln(1 + 1 / self.concentration))

    # The variance is left to quadrature: its closed form cancels at a large concentration.
