"""The Poisson law."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Edge, Recurrence
from jaxtrunc._core.inputs import NON_NEGATIVE, choose
from jaxtrunc._distributions.built_in import BuiltIn
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import LOG_2PI, deviance, log_vast, with_value
from jaxtrunc._special.kernels import LogRatio, count_reach
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.stirling import log_gamma_bend, remainder


class Poisson(BuiltIn):
    """The Poisson law, with pmf rate**k exp(-rate) / k!.

    Args:
        rate: The mean, at least 0.

    Examples:
        >>> print(jt.Truncated(jt.Poisson(5.0), above=300).median())
        301
    """

    constraints = {"rate": NON_NEGATIVE}
    discrete = True

    def __init__(self, rate: ArrayLike) -> None:
        super().__init__(rate=rate)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, choose(self.rate == 0, 0, counts.infinity())

    @property
    def _rate(self) -> Array:
        """The rate, with a harmless one where the support is {0}."""
        return jnp.where(self.rate == 0, 1, self.rate)

    def log_density(self, x: Array) -> Array:
        whole, rate = jnp.maximum(x, 1), lax.stop_gradient(self._rate)
        k, gap = whole.astype(self.dtype), -counts.minus(whole, rate)
        value = -deviance(k, gap, log_quotient(rate, k, gap)) - (jnp.log(k) + LOG_2PI) / 2
        log_kernel = x.astype(self.dtype) * log_vast(self._rate) - self.rate
        return with_value(log_kernel, jnp.where(x == 0, -self.rate, value - remainder(k)))

    def peak(self, low: Array, high: Array) -> Array:
        return counts.to_count(jnp.floor(self.rate))

    def _shape_at(self, anchor: Array) -> tuple[Array, Array]:
        """anchor + 1, and the log of the pmf's next step."""
        start = anchor.astype(self.dtype) + 1
        return start, log_quotient(self._rate, start, -counts.minus(anchor + 1, self._rate))

    def log_ratio(self, anchor: Array) -> LogRatio:
        start, slope = self._shape_at(anchor)

        def at(t: Array) -> Array:
            step = t.astype(self.dtype)
            return slope * step - log_gamma_bend(
                start, counts.advance(anchor, t, self.dtype) + 1, step
            )

        return at

    def reach(self, anchor: Array, direction: Array) -> Array:
        start, slope = self._shape_at(anchor)
        return count_reach(slope + 0.5 / start, 1 / start)

    def _recurrence(self, anchor: Array) -> Recurrence:
        rate, start = self._rate, anchor.astype(self.dtype) + 1
        log_rate = log_vast(rate)
        return Recurrence(
            lambda t: (rate, start + t, (rate - start) - t),
            lambda t: t.astype(self.dtype) * log_rate,
            -self.rate,
        )

    def _edge(self) -> Edge:
        zero = jnp.zeros((), int)
        return Edge(self.rate == 0, zero, zero + 1, self.rate, self.rate * self.rate / 2)

    def _mode(self) -> Array:
        return counts.to_count(jnp.floor(self.rate))

    def _mean(self) -> Array:
        return self.rate

    def _variance(self) -> Array:
        return self.rate
