"""The uniform law."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Local, Mass
from jaxtrunc._core.inputs import REAL
from jaxtrunc._distributions.built_in import Tie, Tied, by_step, entire
from jaxtrunc._special.elementary import log_vast, tails_of_odds
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._special.logarithms import log_quotient


class Uniform(Tied):
    """The uniform law between `low` and `high`, which must be above it.

    Args:
        low: The lowest x.
        high: The highest x.

    Examples:
        >>> print(jt.Truncated(jt.Uniform(0.0, 8.0), low=6.0).mean())
        7.0
    """

    constraints = {"low": REAL, "high": REAL}
    _ties = (
        Tie(
            ("high", "low"),
            "above low, by a finite width",
            # A subnormal width counts as 0, on every device.
            lambda high, low: (high - low >= np.finfo(high.dtype).tiny) & (high - low < np.inf),
        ),
    )

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        super().__init__(low=low, high=high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x) - log_vast(self.high - self.low)

    def peak(self, low: Array, high: Array) -> Array:
        return jnp.full_like(self.low, -jnp.inf)  # so that the anchor follows the lower bound

    def log_ratio(self, anchor: Array) -> LogRatio:
        return lambda t: jnp.zeros_like(t + anchor)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return self.high - self.low

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return length

    _singularities = entire

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        below, above = x - self.low, self.high - x
        return tails_of_odds(log_quotient(below, above, below - above))

    def mass_route(self, low: Array, high: Array) -> Mass:
        return Mass(self.log_density(low), high - low, jnp.zeros_like)

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        return jnp.where(p < q, low, high), (high - low) * jnp.where(p < q, p, -q)

    _quantile_route = by_step

    def _local(self, x: Array) -> Local:
        return Local(self.coordinate(), x, self)

    def _mean_route(self, low: Array, high: Array, origin: Array) -> Array:
        return (low - origin) + (high - low) / 2

    def _mode(self) -> Array:
        return self.low / 2 + self.high / 2

    def _mean(self) -> Array:
        return self._mode()

    def _variance(self) -> Array:
        return (self.high - self.low) * ((self.high - self.low) / 12)
