"""The Gompertz law."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Local, Mass
from jaxtrunc._core.coordinates import Linear
from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import BuiltIn, by_step
from jaxtrunc._special.decay import (
    decay_quantile,
    exponential_tails,
    log_exponential_piece,
)
from jaxtrunc._special.elementary import divide, lost_share
from jaxtrunc._special.kernels import (
    WALL_HEIGHT,
    LogRatio,
    log_gamma_ratio,
    log_gamma_reach,
)
from jaxtrunc._special.logarithms import log_quotient


class Gompertz(BuiltIn):
    """The law on x >= 0 whose hazard grows exponentially: its sf is exp(-c expm1(rate x)).

    Args:
        concentration: c, the hazard at 0 over the rate. It is NumPyro's parameter.
        rate: The positive growth rate of the hazard.

    Examples:
        >>> print(f"{jt.Truncated(jt.Gompertz(0.5, 1.0), low=9.0).log_mass():.1f}")
        -4051.0
    """

    constraints = {"concentration": POSITIVE, "rate": POSITIVE}
    support = (0.0, np.inf)

    def __init__(self, concentration: ArrayLike, rate: ArrayLike = 1.0) -> None:
        super().__init__(concentration=concentration, rate=rate)

    def _log_hazard(self, x: Array) -> Array:
        """The log of the hazard over the rate. It is the log of a standard exponential."""
        return jnp.log(self.concentration) + self.rate * x

    def _fall(self, start: Array | float, end: Array) -> Array:
        """The hazard's integral."""
        value = jnp.exp(self._log_hazard(end)) * lost_share(self.rate * (end - start))
        return jnp.where(end == jnp.inf, jnp.inf, value)

    def log_density(self, x: Array) -> Array:
        return jnp.log(self.rate) + self._log_hazard(x) - self._fall(0.0, x)

    def coordinate(self) -> Linear:
        return Linear(divide(1.0, self.rate))

    def peak(self, low: Array, high: Array) -> Array:
        return divide(-jnp.log(self.concentration), self.rate)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        u = self._log_hazard(anchor)
        return -jnp.expm1(u), jnp.exp(u)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, curvature = self._shape_at(anchor)
        return lambda t: log_gamma_ratio(slope, curvature, t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return log_gamma_reach(*self._shape_at(anchor), direction)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return log_exponential_piece(self._log_hazard(anchor) + start, direction, length)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        return [(-self._log_hazard(anchor), WALL_HEIGHT)]

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        log_fall = self._log_hazard(x) + jnp.log(lost_share(self.rate * x))
        return exponential_tails(self._fall(0.0, x), log_fall)

    def mass_route(self, low: Array, high: Array) -> Mass:
        return Mass(
            -self._fall(0.0, low),
            lost_share(self._fall(low, high)),
            lambda x: -self._fall(low, x),
            lambda x: -jnp.log(self.rate) - self._log_hazard(x),
        )

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        # The hazard's integral is exponential, and the hazard grows by as much as that.
        above, below = decay_quantile(self._fall(low, high), p, q)
        first, last = (jnp.exp(self._log_hazard(end)) for end in (low, high))
        back = (below < above) & (below < last / 2)
        start, hazard, gain = select(back, (high, last, -below), (low, first, above))
        return start, divide(log_quotient(hazard + gain, hazard, gain), self.rate)

    _quantile_route = by_step

    def _local(self, x: Array) -> Local:
        law = self._replace(concentration=jnp.exp(self._log_hazard(x)))
        return Local(Linear(jnp.ones_like(x)), x, law, log_factor=-self._fall(0.0, x))

    def _mode(self) -> Array:
        return jnp.maximum(-jnp.log(self.concentration), 0) / self.rate
