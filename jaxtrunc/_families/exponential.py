"""The exponential law."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Local, Mass
from jaxtrunc._core.coordinates import Linear
from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import BuiltIn, by_step, entire
from jaxtrunc._special.decay import decay_quantile, exponential_tails
from jaxtrunc._special.elementary import decay_integral, divide, lost_share
from jaxtrunc._special.kernels import LogRatio


class Exponential(BuiltIn):
    """The exponential law on x >= 0, with density rate exp(-rate x).

    Args:
        rate: One over the mean.

    Examples:
        >>> print(jt.Truncated(jt.Exponential(2.0), low=1e12).mean(origin=1e12).round(5))
        0.5
    """

    constraints = {"rate": POSITIVE}
    support = (0.0, np.inf)

    def __init__(self, rate: ArrayLike = 1.0) -> None:
        super().__init__(rate=rate)

    def log_density(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def coordinate(self) -> Linear:
        return Linear(divide(1.0, self.rate))

    def peak(self, low: Array, high: Array) -> Array:
        # Any point below the support will do, and makes the anchor follow a bound at 0.
        return -jnp.ones_like(self.rate)

    def log_ratio(self, anchor: Array) -> LogRatio:
        return lambda t: -t

    def reach(self, anchor: Array, direction: Array) -> Array:
        return jnp.ones_like(anchor)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return decay_integral(direction, length)

    _singularities = entire

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        return exponential_tails(self.rate * x, jnp.log(self.rate) + jnp.log(x))

    def mass_route(self, low: Array, high: Array) -> Mass:
        return Mass(
            -self.rate * low,
            lost_share(self.rate * (high - low)),
            lambda x: -self.rate * (x - low),
            lambda x: -jnp.log(self.rate),
        )

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        above, below = decay_quantile(self.rate * (high - low), p, q)
        start, step = select(above <= below, (low, above), (high, -below))
        return start, divide(step, self.rate)

    _quantile_route = by_step

    def _local(self, x: Array) -> Local:
        return Local(Linear(jnp.ones_like(x)), x, self, log_factor=-self.rate * x)

    def _mode(self) -> Array:
        return jnp.zeros_like(self.rate)

    def _mean(self) -> Array:
        return 1 / self.rate

    def _variance(self) -> Array:
        return self.rate**-2
