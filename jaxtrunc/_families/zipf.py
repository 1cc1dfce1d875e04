"""Zipf's law."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Mass
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.inputs import NON_NEGATIVE, Constraint
from jaxtrunc._distributions.built_in import BuiltIn
from jaxtrunc._sampling.randomness import Randomness
from jaxtrunc._special import counts
from jaxtrunc._special.decay import decay_step
from jaxtrunc._special.elementary import decay_integral, tails_of_odds
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.zeta import power_sum

# No uniform number reaches a point that lies this far below the anchor, as a log.
_DEEPEST = 50


class ZipfEnvelope(NamedTuple):
    """An envelope for counts whose pmf is proportional to k**-s, which is log-convex.

    The anchor is an atom. Each later count lies under the same power of a real k over the unit step
    before it, and that is drawn by inversion. It accepts about 4/5 of proposals or more.

    At the distance y from the anchor, the height is exp(`lift`) (1 + y / `start`)**-`power`.
    """

    power: Array
    start: Array
    width: Array  # in log(start + y)
    lift: Array
    area: Array

    @classmethod
    def over(cls, cut: Cut, power: Array) -> "ZipfEnvelope":
        start, length = cut.anchor.astype(cut.dtype), counts.to_float(cut.right, cut.dtype)
        # A proposal stands for its whole block, which may end past the bound and start higher.
        width = jnp.log1p(length * (1 + 2 * counts.GRAIN_SHARE) / start)
        lift = counts.GRAIN_SHARE * jnp.clip(power, 2, _DEEPEST)
        area = jnp.exp(lift) * start * decay_integral(power - 1, width)
        return cls(power, start, width, lift, area)

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        u, complement = randomness.uniforms()
        q = complement * ((1 + self.area) / self.area)
        p = jnp.where(self.area < 1, 1 - q, jnp.maximum(u * (1 + self.area) - 1, 0) / self.area)
        far, step = decay_step(self.power - 1, self.width, p, q)
        # Counts that overflow are all judged as the largest.
        most = jnp.log1p(float(counts.infinity()) * (1 + counts.GRAIN_SHARE / 8) / self.start)
        log_reach = jnp.minimum(jnp.where(far, self.width - step, step), most)
        y = self.start * jnp.expm1(log_reach)
        grain = counts.grain(jnp.maximum(y, jnp.minimum(self.area, self.start)))
        start = jnp.floor(counts.in_grains(y, grain)) * grain
        t = counts.scatter(start, grain, randomness.count_bits())
        beyond = q < 1
        log_height = self.lift - self.power * log_reach
        return jnp.where(beyond, counts.add(t, 1), 0), jnp.where(beyond, log_height, 0)


class Zipf(BuiltIn):
    """The law on 1, 2, ... with pmf k**-power / ζ(power), or in proportion up to a `maximum`.

    Near a power of 1, much of it lies beyond the integer type, where draws fail. Give it a maximum
    or an upper bound then.

    Args:
        power: The exponent: above 1, or with a maximum at least 0.
        maximum: The highest count, or None.

    Examples:
        >>> print(f"{jt.Truncated(jt.Zipf(2.0), low=10**9).log_mass():.3f}")
        -21.221
    """

    constraints = {
        "power": NON_NEGATIVE,
        "maximum": Constraint("an integer of at least 1", lambda x: x >= 1, whole=True),
    }
    discrete = True
    _log_concave = False
    _power_tail = True
    maximum: Any = None

    def __init__(self, power: ArrayLike, maximum: ArrayLike | None = None) -> None:
        super().__init__(power=power, **({} if maximum is None else {"maximum": maximum}))
        known = inputs.concrete(self.power), inputs.concrete(self._last)
        if known[0] is not None and known[1] is not None:
            rule = "above 1 if there is no maximum"
            inputs.require("power", known[0], (known[0] > 1) | (known[1] < counts.infinity()), rule)

    @property
    def _last(self) -> Any:
        return counts.infinity() if self.maximum is None else self.maximum

    @property
    def support(self) -> tuple[Any, Any]:
        return 1, np.inf if self.maximum is None else self.maximum

    @property
    def _widest_support(self) -> tuple[int, float]:
        return 1, np.inf

    def _is_valid(self) -> Array:
        return super()._is_valid() & ((self.power > 1) | (self._last < counts.infinity()))

    def _zeta_excess(self, power: Array) -> Array:
        """The sum of k**-power over the support, less 1."""
        others = counts.to_float(counts.add(jnp.asarray(self._last), -1), self.dtype)
        return power_sum(power, jnp.ones((), self.dtype), others)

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

    def _envelope(self, cut: Cut) -> ZipfEnvelope:
        return ZipfEnvelope.over(cut, self.power)

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        (start, end), next_ = self._ends(), counts.add(x, 1)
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
        exists = (self.power > order + 1) | (self._last < counts.infinity())
        power = jnp.where(exists, self.power, order + 2)
        sums = [self._zeta_excess(power - j) for j in range(order + 1)]
        return exists, [x / (1 + sums[0]) for x in sums]

    def _mode(self) -> Array:
        return jnp.ones((), int)

    def _mean(self) -> Array:
        exists, (share, first) = self._moments(1)
        return jnp.where(exists, 1 + (first - share), jnp.inf)

    def _variance(self) -> Array:
        exists, (share, first, second) = self._moments(2)
        return jnp.where(exists, (second - 2 * first + share) - (first - share) ** 2, jnp.inf)
