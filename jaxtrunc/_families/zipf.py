"""Zipf's law."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Mass
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.inputs import Constraint
from jaxtrunc._families.base import summary
from jaxtrunc._families.builtin import BuiltIn
from jaxtrunc._families.zipf_envelope import ZipfEnvelope
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import tails_of_odds
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.zeta import power_sum


class Zipf(BuiltIn):
    """The law on 1, 2, ... with pmf k**-power / ζ(power), for a power above 1.

    Near a power of 1, much of it lies beyond the integer type, where draws fail. Give it an upper
    bound then.

    Args:
        power: The exponent.

    Examples:
        >>> print(f"{jt.Truncated(jt.Zipf(2.0), low=10**9).log_mass():.3f}")
        -21.221
    """

    constraints = {"power": Constraint("above 1 and finite", lambda x: (x > 1) & (x < np.inf))}
    discrete = True
    log_concave = False
    power_tail = True
    support = (1, np.inf)

    def __init__(self, power: ArrayLike) -> None:
        super().__init__(power=power)

    def _zeta_excess(self, power: Array) -> Array:
        """ζ(power) - 1."""
        return power_sum(power, jnp.ones((), self.dtype), jnp.full((), jnp.inf, self.dtype))

    def _log_sum(self, low: Array, high: Array) -> Array:
        """log of an interval's probability over that of its first count."""
        one = jnp.ones_like(low)
        return jnp.log1p(self.integral(low, one, one, counts.add(high, -low)))

    def log_density(self, x: Array) -> Array:
        log_zeta = jnp.log1p(self._zeta_excess(self.power))
        return -self.power * jnp.log(x.astype(self.dtype)) - log_zeta

    def peak(self, low: Array, high: Array) -> Array:
        return jnp.ones_like(low)

    def log_ratio(self, anchor: Array) -> LogRatio:
        def at(t: Array) -> Array:
            k = counts.advance(anchor, t, self.dtype)
            return -self.power * log_quotient(k, anchor.astype(self.dtype), t.astype(self.dtype))

        return at

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        # The pmf only falls, so a piece to the left of an anchor is empty.
        return power_sum(self.power, anchor.astype(self.dtype), counts.to_float(length, self.dtype))

    def envelope(self, cut: Cut) -> ZipfEnvelope:
        return ZipfEnvelope.over(cut, self.power)

    def tails_route(self, x: Array) -> tuple[Array, Array]:
        (start, end), next_ = self.ends(), counts.add(x, 1)
        sums = self._log_sum(start, x) - self._log_sum(next_, end)
        return tails_of_odds(sums + self.power * jnp.log(next_.astype(self.dtype)))

    def mass_route(self, low: Array, high: Array) -> Mass:
        # With the whole mass as the unit, a first count that has nearly all of it keeps its digits.
        log_sum = self._log_sum(low, high)
        return Mass(
            self.log_density(low) + log_sum,
            jnp.ones_like(log_sum),
            lambda k: self.log_ratio(low)(k - low) - log_sum,
        )

    def _moments(self, order: int) -> tuple[Array, list[Array]]:
        """Where E X**order exists, and for each j up to it the sum of k**j pmf(k) over k > 1."""
        exists = self.power > order + 1
        power = jnp.where(exists, self.power, order + 2)
        sums = [self._zeta_excess(power - j) for j in range(order + 1)]
        return exists, [x / (1 + sums[0]) for x in sums]

    @summary
    def mode(self) -> Array:
        return jnp.ones((), int)

    @summary
    def mean(self) -> Array:
        exists, (share, first) = self._moments(1)
        return jnp.where(exists, 1 + (first - share), jnp.inf)

    @summary
    def variance(self) -> Array:
        exists, (share, first, second) = self._moments(2)
        return jnp.where(exists, (second - 2 * first + share) - (first - share) ** 2, jnp.inf)
