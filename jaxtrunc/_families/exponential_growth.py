"""The time of an event within a window, while events grow or dwindle exponentially."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.fusion import flushed
from jaxtrunc._core.contract import Local, Mass
from jaxtrunc._core.inputs import REAL
from jaxtrunc._distributions.built_in import Tied, by_step, entire
from jaxtrunc._distributions.powers import Tilt
from jaxtrunc._families.uniform import Uniform
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import decay_integral, log_vast, tails_of_odds
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._special.logarithms import log_over


class ExponentialGrowth(Tied):
    """The law between `low` and `high` with density proportional to exp(rate x), for any real rate.

    Values and gradients are smooth through a rate of 0, the uniform law.

    Args:
        rate: The rate of growth. A negative one is a decline.
        low: The lowest x.
        high: The highest x.

    Examples:
        >>> print(f"{jt.ExponentialGrowth(0.2).mean():.4f}")
        0.5167
    """

    constraints = {"rate": REAL, "low": REAL, "high": REAL}
    _ties = Uniform._ties

    def __init__(self, rate: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        super().__init__(rate=rate, low=low, high=high)

    def _converted(self, name: str, value: Array, dtype: Any) -> Array:
        value = super()._converted(name, value, dtype)
        return flushed(value) if name == "rate" and self._precision is None else value

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def _tilt(self) -> Tilt:
        """All is measured from the denser end. The formulas for either are smooth in the rate."""
        return Tilt(self.rate, jnp.where(self.rate > 0, self.rate, -self.rate), self.rate > 0)

    def _denser(self, low: Array, high: Array) -> Array:
        return jnp.where(self.rate > 0, high, low)

    def _size(self, low: Array, high: Array) -> Array:
        """The mass of an interval, over the highest density in it."""
        return decay_integral(self._tilt.rate, high - low)

    @elementwise_jvp
    def log_density(self, x: Array) -> Array:
        return self.rate * (x - self._mode()) - log_vast(self._size(self.low, self.high))

    def peak(self, low: Array, high: Array) -> Array:
        return jnp.where(self.rate > 0, jnp.inf, jnp.full_like(self.rate, -jnp.inf))

    def log_ratio(self, anchor: Array) -> LogRatio:
        return lambda t: self.rate * (t + jnp.zeros_like(anchor))

    def reach(self, anchor: Array, direction: Array) -> Array:
        return jnp.minimum(1 / jnp.abs(self.rate), self.high - self.low)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return decay_integral(-direction * self.rate, length)

    _singularities = entire

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        apart = jnp.where(self.rate > 0, self.high - x, x - self.low)
        sizes = log_over(self._size(self.low, x), self._size(x, self.high))
        return tails_of_odds(sizes - self.rate * apart)

    def mass_route(self, low: Array, high: Array) -> Mass:
        top = self._denser(low, high)
        return Mass(self.log_density(top), self._size(low, high), lambda x: self.rate * (x - top))

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        return self._tilt._quantile_step(low, high, p, q)

    _quantile_route = by_step

    def _local(self, x: Array) -> Local:
        return Local(self.coordinate(), x, self._tilt, log_factor=self.log_density(x))

    def _mode(self) -> Array:
        return self._denser(self.low, self.high)
