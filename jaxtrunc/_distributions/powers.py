"""Densities that are a power of x, and so exponential in log x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Local, Mass
from jaxtrunc._core.coordinates import Log
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import Tied, entire, grown, log_distance
from jaxtrunc._special.decay import decay_step
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import decay_integral, log_vast, tails_of_odds
from jaxtrunc._special.kernels import LogRatio, power_at_zero
from jaxtrunc._special.logarithms import log_over


class Tilt(NamedTuple):
    """The density exp(slope t)."""

    slope: Array
    rate: Array  # its size
    rises: Array | bool

    def mass_route(self, low: Array, high: Array) -> Mass:
        top = jnp.where(self.rises, high, low)
        size = decay_integral(self.rate, high - low)
        return Mass(self.slope * top, size, lambda t: self.slope * (t - top))

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        far, step = decay_step(self.rate, high - low, *select(self.rises, (q, p), (p, q)))
        return select(far != self.rises, (high, -step), (low, step))


class Power(Tied):
    """A density proportional to x**(slope - 1) on the support.

    All is measured from the end where log x is densest. The formulas for either end are smooth in
    the slope, so nothing breaks where it passes 0.
    """

    def _slope(self) -> Array:
        """That of the log-density of log x."""
        raise NotImplementedError

    def _rises(self) -> Array | bool:
        """Where the slope is positive."""
        return self._slope() > 0

    def _rate(self) -> Array:
        return jnp.where(self._rises(), self._slope(), -self._slope())

    def _size(self, low: Array, high: Array) -> Array:
        """The mass of an interval, over the highest density of log x in it."""
        return decay_integral(self._rate(), log_distance(low, high))

    @elementwise_jvp
    def log_density(self, x: Array) -> Array:
        start, end = self._ends()
        top = jnp.where(self._rises(), end, start)
        fall = (self._slope() - 1) * log_over(x, top)
        fall = jnp.where(x > 0, fall, power_at_zero(self._slope(), jnp.zeros_like(top)))
        return fall - log_vast(top) - log_vast(self._size(start, end))

    def coordinate(self) -> Log:
        return Log()

    def peak(self, low: Array, high: Array) -> Array:
        return jnp.where(self._rises(), jnp.inf, jnp.zeros_like(self._slope()))

    def log_ratio(self, anchor: Array) -> LogRatio:
        return lambda t: self._slope() * t

    def reach(self, anchor: Array, direction: Array) -> Array:
        return 1 / jnp.abs(self._slope())

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return decay_integral(-direction * self._slope(), length)

    _singularities = entire

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        start, end = self._ends()
        apart = jnp.where(self._rises(), log_distance(x, end), log_distance(start, x))
        sizes = log_over(self._size(start, x), self._size(x, end))
        return tails_of_odds(sizes - self._slope() * apart)

    def mass_route(self, low: Array, high: Array) -> Mass:
        start, end = self._ends()
        top, summit = select(self._rises(), (high, end), (low, start))
        log_unit = self._slope() * log_over(top, summit) - log_vast(self._size(start, end))

        def log_shape(x: Array) -> Array:
            at_zero = power_at_zero(self._slope(), -log_vast(top))
            return jnp.where(x > 0, self._slope() * log_over(x, top), at_zero)

        return Mass(
            log_unit, self._size(low, high), log_shape, lambda x: jnp.where(x > 0, log_vast(x), 0)
        )

    def _quantile_route(self, low: Array, high: Array, p: Array, q: Array, origin: Array) -> Array:
        shares = select(self._rises(), (q, p), (p, q))
        far, step = decay_step(self._rate(), log_distance(low, high), *shares)
        start, step = select(far != self._rises(), (high, -step), (low, step))
        return grown(start, step, origin)

    def _local(self, x: Array) -> Local:
        law = Tilt(self._slope(), self._rate(), self._rises())
        return Local(Log(), x, law, log_factor=self.mass_route(x, x).log_unit)
