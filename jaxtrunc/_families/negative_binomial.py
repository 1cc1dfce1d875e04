"""The negative binomial law."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Edge, Recurrence
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.fusion import stored
from jaxtrunc._core.inputs import (
    NON_NEGATIVE,
    POSITIVE,
    Constraint,
    choose,
    float_type,
    joint_shape,
    parameter,
)
from jaxtrunc._families.base import Family, summary
from jaxtrunc._families.negative_binomial_envelope import PowerEnvelope
from jaxtrunc._families.trials import Trials, share_of
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import deviance, divide, tiny, with_value
from jaxtrunc._special.kernels import LogRatio, count_reach
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.stirling import log_beta_term, log_rising, remainder


class NegativeBinomial(Trials):
    """The number of successes, each of chance p = `probs`, before n = `total_count` failures.

    The pmf is proportional to Γ(k + n) p**k / k!, and the mean is n p / (1 - p). SciPy's and R's
    p is 1 - `probs`. Any real n > 0 works, though the law is log-concave only for n >= 1.

    Args:
        total_count: The number of failures.
        probs: The chance of a success.
        logits: Its log-odds, in place of `probs`.

    Examples:
        >>> print(f"{jt.NegativeBinomial.from_mean(9.9, 0.1).probs:.4f}")
        0.9900
    """

    constraints = {
        "total_count": POSITIVE,
        "probs": Constraint("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
        "logits": Constraint("below inf", lambda x: x < np.inf),
        "odds": NON_NEGATIVE,
    }
    log_concave = False

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
    ) -> None:
        super().__init__(probs, logits, total_count=total_count)

    @classmethod
    def from_mean(cls, mean: ArrayLike, concentration: ArrayLike) -> Self:
        """The law with this mean, and variance mean + mean² / concentration."""
        mean = parameter("mean", mean, NON_NEGATIVE)
        n = parameter("concentration", concentration, POSITIVE)
        joint_shape({"mean": mean.shape, "concentration": n.shape})
        # Unlike the logits, the odds still have a derivative at a mean of 0.
        law = object.__new__(cls)
        Family.__init__(law, total_count=n, odds=_odds(mean, n))
        return law

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, choose(self.never, 0, counts.infinity())

    def log_density(self, x: Array) -> Array:
        chance, n, k = self.chance(), self.total_count, x.astype(self.dtype)
        log_kernel = n * chance.log_q + k * chance.log_p + log_rising(n, jnp.zeros_like(n), k, k)
        k = jnp.maximum(k, 1)
        value = stored(log_beta_term(k, *lax.stop_gradient((n, *chance))) - jnp.log(k))
        value = with_value(log_kernel, jnp.where(x == 0, n * chance.log_q, value))
        return jnp.where(self.certain, 0, value)

    def peak(self, low: Array, high: Array) -> Array:
        p, q = self.exact_chance()
        return counts.to_count(
            jnp.floor(jnp.where(self.total_count > 1, (self.total_count - 1) * (p / q), 0))
        )

    def _slope(self, top: Array, bottom: Array) -> Array:
        """log(p top / bottom), where top - bottom = n - 1."""
        chance = self.chance()
        gap = chance.p * (self.total_count - 1) - chance.q * bottom
        close = jnp.abs(gap) < bottom / 2
        ratio = log_quotient(
            jnp.where(close, chance.p * top, top),
            bottom,
            jnp.where(close, gap, self.total_count - 1),
        )
        return ratio + jnp.where(close, 0, chance.log_p)

    def log_ratio(self, anchor: Array) -> LogRatio:
        # Γ(k + n) / k! = Γ(k + n + 1) / Γ(k + 2) * (k + 1) / (k + n), where Stirling's form holds
        # for every n. The two log Γ nearly cancel, so they are merged into two deviances.
        n, m = self.total_count, anchor.astype(self.dtype)
        excess, top, bottom = n - 1, m + n + 1, m + 2
        # A tangent runs far below a convex log-pmf, so for n < 1 none is split off.
        convex = n < 1
        slope = jnp.where(convex, self.chance().log_p, self._slope(top, bottom))
        start = remainder(top) - remainder(bottom)
        start += jnp.where(convex, (bottom - 0.5) * log_quotient(top, bottom, excess), 0)

        def at(t: Array) -> Array:
            k, step = counts.advance(anchor, t, self.dtype), t.astype(self.dtype)
            new_top, new_bottom = k + n + 1, k + 2
            # For a vast n, the slope of anything small over `top` would underflow.
            level = jnp.where(convex, new_top, bottom * divide(new_top, top))
            tilt = jnp.where(convex, excess, -step * divide(excess, top))
            log_tilt = log_quotient(level, new_bottom, tilt)
            rise = log_quotient(new_top, top, step)
            spread = jnp.where(convex, -excess * (1 + rise), deviance(excess, -tilt, rise))
            spread += deviance(new_bottom, tilt, log_tilt) + log_tilt / 2
            gain = divide(excess, m + n) * (step / (m + 1))
            shift = log_quotient((k + 1) / (m + 1), divide(k + n, m + n), gain)
            remainders = remainder(new_top) - remainder(new_bottom) - start
            return slope * step - spread + shift + remainders

        return at

    def reach(self, anchor: Array, direction: Array) -> Array:
        n, m = self.total_count, anchor.astype(self.dtype)
        curvature = jnp.maximum(n - 1, 0) / (m + n) * (1 / (m + 1))
        distance = count_reach(self._slope(m + n, m + 1) + curvature / 2, curvature)
        # To the right the curvature fades, and the last slope is log p.
        return jnp.where(direction > 0, jnp.maximum(distance, -1 / self.chance().log_p), distance)

    def envelope(self, cut: Cut) -> PowerEnvelope:
        # By Bernoulli's inequality, (k + n) / (k + 1) <= ((k + n) / (k + n + 1))**(1 - n).
        return PowerEnvelope.over(cut, self.total_count < 1, self.total_count, self.chance().log_p)

    def recurrence(self, anchor: Array) -> Recurrence:
        (p, q, log_p, log_q), n, m = self.chance(), self.total_count, anchor.astype(self.dtype)

        def step(t: Array) -> tuple[Array, Array, Array]:
            return share_of((m + t) + n, p, q), m + t + 1, p * (n - 1) - q * (m + t + 1)

        def log_kernel(t: Array) -> Array:
            # Not `m`, which a loop would have to store.
            k, step = counts.advance(anchor, t, self.dtype), t.astype(self.dtype)
            return step * log_p + log_rising(n, anchor.astype(self.dtype), k, step)

        return Recurrence(step, log_kernel, jnp.where(self.certain, 0, n * log_q))

    def _is_too_faint(self, high: Array) -> Array:
        far_pmf = self.exact_chance()[1] * jnp.minimum(self.total_count, 1)
        return (far_pmf < 1e5 * tiny(far_pmf)) & counts.is_infinite(high)

    def _edge(self) -> Edge | None:
        if "logits" in vars(self):
            return None
        n, zero = self.total_count, jnp.zeros((), int)
        p = self.probs if "probs" in vars(self) else self.odds * (1 - self.odds)  # to second order
        p = jnp.where(self.never, p, 0)
        return Edge(self.never, zero, zero + 1, n * p, n * p * ((n + 1) / 2 * p))

    @summary
    def mode(self) -> Array:
        return self.peak(*self.ends())

    @summary
    def mean(self) -> Array:
        p, q = self.exact_chance()
        return self.total_count * (p / q)

    @summary
    def variance(self) -> Array:
        return self.mean() * (1 / self.exact_chance()[1])


@jax.jit
def _odds(mean: Array, concentration: Array) -> Array:
    dtype = float_type([mean, concentration])
    # A cast that is not needed would fix the precision of Python numbers.
    mean, concentration = (
        x if x.dtype == dtype else x.astype(dtype) for x in (mean, concentration)
    )
    return divide(*jnp.broadcast_arrays(mean, concentration))
