"""The geometric law."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Edge, Mass, Recurrence
from jaxtrunc._core.inputs import Constraint, choose
from jaxtrunc._distributions.trials import Chance, Trials, share_of
from jaxtrunc._special import counts
from jaxtrunc._special.decay import decay_quantile, exponential_tails
from jaxtrunc._special.elementary import decay_integral, divide, lost_share, tiny
from jaxtrunc._special.kernels import LogRatio


class Geometric(Trials):
    """The number of failures before the first success, of chance `probs` or `logits`: 0, 1, ...

    Args:
        probs: The chance of a success.
        logits: Its log-odds, in place of `probs`.

    Examples:
        >>> print(f"{jt.Truncated(jt.Geometric(0.25), low=10**9).mean(origin=10**9):.3f}")
        3.000
    """

    constraints = {
        "probs": Constraint("above 0 and at most 1", lambda x: (x > 0) & (x <= 1)),
        "logits": Constraint("above -inf", lambda x: x > -np.inf),
    }

    def __init__(self, probs: ArrayLike | None = None, logits: ArrayLike | None = None) -> None:
        super().__init__(probs, logits)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, choose(self._always, 0, counts.infinity())

    def _chance(self) -> Chance:
        # Odds under the floats leave a level pmf, as do the least odds above them.
        p, q, log_p, log_q = super()._chance()
        least = 256 * tiny(p)
        vanished = p < least
        return Chance(jnp.where(vanished, least, p), q, log_p, jnp.where(vanished, -least, log_q))

    def _log_shortfall(self) -> Array:
        """The log of the true p over that of `_chance`."""
        log_p = self._chance().log_p
        return jnp.minimum(log_p - math.log(256 * tiny(log_p)), 0)

    def log_density(self, x: Array) -> Array:
        chance = self._chance()
        return jnp.where(self._certain, 0, chance.log_p + x.astype(self.dtype) * chance.log_q)

    def peak(self, low: Array, high: Array) -> Array:
        return jnp.zeros_like(low)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope = self._chance().log_q
        return lambda t: slope * t.astype(self.dtype)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return jnp.ones_like(direction)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        chance = self._chance()
        rate = -chance.log_q
        return (
            chance.q
            * divide(rate, chance.p)
            * decay_integral(rate, counts.to_float(length, self.dtype))
        )

    def _recurrence(self, anchor: Array) -> Recurrence:
        p, q, log_p, _ = self._chance()

        def step(t: Array) -> tuple[Array, Array, Array]:
            factor = jnp.abs(t) + 1  # as it varies, the rounding errors do not add up
            return share_of(factor, q, p), factor, -p * factor

        return Recurrence(step, self.log_ratio(anchor), log_p)

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        short = self._log_shortfall()
        fall = -self._chance().log_q * (x.astype(self.dtype) + 1)
        return exponential_tails(fall * jnp.exp(short), jnp.log(fall) + short)

    def mass_route(self, low: Array, high: Array) -> Mass:
        log_q = self._chance().log_q
        terms = counts.to_float(counts.add(high, -low), self.dtype) + 1
        short = jnp.where(terms < jnp.inf, self._log_shortfall(), 0)
        return Mass(
            low.astype(self.dtype) * log_q + short,
            jnp.where(self._certain, 1, lost_share(-log_q * terms)),
            lambda k: (k - low).astype(self.dtype) * log_q,
            lambda k: short - self._chance().log_p,
        )

    def _quantile_route(self, low: Array, high: Array, p: Array, q: Array, origin: Array) -> Array:
        # It is the floor of an exponential variable.
        rate, width = -self._chance().log_q, counts.add(high, -low)
        above, below = decay_quantile(rate * (counts.to_float(width, self.dtype) + 1), p, q)
        onward = ~(below < above) | counts.is_infinite(high)
        steps = counts.to_count(jnp.floor(jnp.where(onward, above, below) / rate))
        steps = jnp.minimum(steps, width)
        start = counts.add(jnp.where(onward, low, high), -origin)
        return counts.add(jnp.where(onward, steps, -steps), start)

    def _edge(self) -> Edge | None:
        if "probs" not in vars(self):
            return None
        zero, q = jnp.zeros((), int), 1 - self.probs
        return Edge(self._always, zero, zero + 1, q, q * q)

    def _mode(self) -> Array:
        return jnp.zeros((), int)

    def _mean(self) -> Array:
        p, q = self._exact_chance()
        return q / p

    def _variance(self) -> Array:
        return self._mean() * (1 / self._exact_chance()[0])
