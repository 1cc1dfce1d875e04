"""The negative binomial law."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._backend.fusion import stored
from jaxtrunc._core.contract import Edge, Recurrence
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.inputs import (
    NON_NEGATIVE,
    POSITIVE,
    Constraint,
    choose,
    float_type,
    joint_shape,
    parameter,
)
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.trials import Trials, share_of
from jaxtrunc._sampling.randomness import Randomness
from jaxtrunc._sampling.tangent import Tail, falling_tail
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import deviance, divide, tiny, with_value
from jaxtrunc._special.kernels import LogRatio, count_reach
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.stirling import log_beta_term, log_rising, remainder


class PowerEnvelope(NamedTuple):
    """An envelope for counts whose pmf falls at least as fast as (k + n)**(n - 1) p**k, with n < 1.

    Such a pmf need not be log-concave. Its anchor is an atom. Over the next -1 / log p counts the
    envelope follows the power, and from there the geometric factor.

    Distances y count from the first count after the anchor.
    """

    used: Array
    power: Array
    pole: Array  # the power law is (1 + y / pole)**(power - 1)
    log_start: Array  # the log of its height at y = 0
    rise: Array  # (1 + head / pole)**power - 1
    head_area: Array
    tail: Tail  # in blocks of `counts.grain(tail.edge)`
    log_tail: Array

    @classmethod
    def over(cls, cut: Cut, used: Array, power: Array, log_p: Array) -> "PowerEnvelope":
        length = counts.to_float(cut.right, cut.dtype)
        log_next = _log_next(cut)
        pole = cut.anchor.astype(cut.dtype) + 1 + power
        head = jnp.minimum(jnp.floor(-1 / log_p), length)
        grain = counts.grain(head)
        head = jnp.ceil(counts.in_grains(head, grain)) * grain
        # A proposal y stands for its whole block, whose first count may be higher by this much.
        log_start = log_next + (1 - power) * jnp.log1p(jnp.maximum(1 / pole, counts.GRAIN_SHARE))
        log_reach = jnp.log1p(head / pole)
        rise = jnp.expm1(power * log_reach)

        log_tail = log_next + (power - 1) * log_reach + head * log_p
        steps = -1 / (grain * log_p)
        blocks = jnp.ceil(counts.in_grains(length - head, grain)) + (grain > 1).astype(cut.dtype)
        height = grain * jnp.exp(log_tail) / (-steps * jnp.expm1(-1 / steps))
        head_area = jnp.exp(log_start) * pole * (rise / power)
        return cls(
            used,
            power,
            pole,
            log_start,
            rise,
            head_area,
            falling_tail(head, steps, height, jnp.maximum(blocks, 0)),
            log_tail,
        )

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        tail = self.tail
        total = 1 + self.head_area + tail.area
        u, complement = randomness.uniforms()
        in_head, in_tail = u * total < self.head_area, complement * total < tail.area

        log_reach = jnp.log1p(self.rise * (u * total / self.head_area)) / self.power
        y = self.pole * jnp.expm1(log_reach)
        steps = jnp.floor(tail.scale * tail.depth(complement * total))
        grain = counts.grain(
            jnp.where(in_head, jnp.maximum(y, jnp.minimum(self.pole, tail.edge)), tail.edge)
        )
        start = jnp.floor(counts.in_grains(y, grain)) * grain
        start = jnp.where(in_head, start, tail.edge + steps * grain)
        t = counts.add(counts.scatter(start, grain, randomness.count_bits()), 1)
        log_height = jnp.where(
            in_head,
            self.log_start + (self.power - 1) * log_reach,
            self.log_tail - steps / tail.scale,
        )
        return jnp.where(in_head | in_tail, t, 0), jnp.where(in_head | in_tail, log_height, 0)


def _log_next(cut: Cut) -> Array:
    """The log-ratio at the first count after the anchor."""
    if (recurrence := cut.family._recurrence(cut.anchor)) is None:
        return cut.family.log_ratio(cut.anchor)(jnp.minimum(cut.right, 1))
    top, bottom, _ = recurrence.step(jnp.zeros((), cut.dtype))
    return jnp.log(top / bottom)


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
    _log_concave = False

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
        return 0, choose(self._never, 0, counts.infinity())

    def log_density(self, x: Array) -> Array:
        chance, n, k = self._chance(), self.total_count, x.astype(self.dtype)
        log_kernel = n * chance.log_q + k * chance.log_p + log_rising(n, jnp.zeros_like(n), k, k)
        k = jnp.maximum(k, 1)
        value = stored(log_beta_term(k, *lax.stop_gradient((n, *chance))) - jnp.log(k))
        value = with_value(log_kernel, jnp.where(x == 0, n * chance.log_q, value))
        return jnp.where(self._certain, 0, value)

    def peak(self, low: Array, high: Array) -> Array:
        p, q = self._exact_chance()
        return counts.to_count(
            jnp.floor(jnp.where(self.total_count > 1, (self.total_count - 1) * (p / q), 0))
        )

    def _fall_slope(self, top: Array, bottom: Array) -> Array:
        """log(p top / bottom), where top - bottom = n - 1."""
        chance = self._chance()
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
        slope = jnp.where(convex, self._chance().log_p, self._fall_slope(top, bottom))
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
        distance = count_reach(self._fall_slope(m + n, m + 1) + curvature / 2, curvature)
        # To the right the curvature fades, and the last slope is log p.
        return jnp.where(direction > 0, jnp.maximum(distance, -1 / self._chance().log_p), distance)

    def _envelope(self, cut: Cut) -> PowerEnvelope:
        # By Bernoulli's inequality, (k + n) / (k + 1) <= ((k + n) / (k + n + 1))**(1 - n).
        return PowerEnvelope.over(cut, self.total_count < 1, self.total_count, self._chance().log_p)

    def _recurrence(self, anchor: Array) -> Recurrence:
        (p, q, log_p, log_q), n, m = self._chance(), self.total_count, anchor.astype(self.dtype)

        def step(t: Array) -> tuple[Array, Array, Array]:
            return share_of((m + t) + n, p, q), m + t + 1, p * (n - 1) - q * (m + t + 1)

        def log_kernel(t: Array) -> Array:
            # Not `m`, which a loop would have to store.
            k, step = counts.advance(anchor, t, self.dtype), t.astype(self.dtype)
            return step * log_p + log_rising(n, anchor.astype(self.dtype), k, step)

        return Recurrence(step, log_kernel, jnp.where(self._certain, 0, n * log_q))

    def _is_too_faint(self, high: Array) -> Array:
        far_pmf = self._exact_chance()[1] * jnp.minimum(self.total_count, 1)
        return (far_pmf < 1e5 * tiny(far_pmf)) & counts.is_infinite(high)

    def _edge(self) -> Edge | None:
        if "logits" in vars(self):
            return None
        n, zero = self.total_count, jnp.zeros((), int)
        p = self.probs if "probs" in vars(self) else self.odds * (1 - self.odds)  # to second order
        p = jnp.where(self._never, p, 0)
        return Edge(self._never, zero, zero + 1, n * p, n * p * ((n + 1) / 2 * p))

    def _mode(self) -> Array:
        return self.peak(*self._ends())

    def _mean(self) -> Array:
        p, q = self._exact_chance()
        return self.total_count * (p / q)

    def _variance(self) -> Array:
        return self._mean() * (1 / self._exact_chance()[1])


@jax.jit
def _odds(mean: Array, concentration: Array) -> Array:
    dtype = float_type([mean, concentration])
    # A cast that is not needed would fix the precision of Python numbers.
    mean, concentration = (
        x if x.dtype == dtype else x.astype(dtype) for x in (mean, concentration)
    )
    return divide(*jnp.broadcast_arrays(mean, concentration))
