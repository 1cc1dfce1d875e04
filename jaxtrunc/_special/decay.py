"""Pieces of the standard exponential law, and of the law of its logarithm."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import (
    ENDLESS_FALL,
    bits,
    capped,
    decay_integral,
    divide,
    eps,
    huge,
    log_vast,
    lost_share,
    scaled_excess,
)
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.polynomials import polynomial

# Terms of atanh(z) / z that leave under half an ulp on |z| <= 1/7.
_ATANH_TERMS = {32: 5, 64: 10}


def mean_height(fall: Array) -> Array:
    """(1 - exp(-fall)) / fall, the mean of exp(-t) between 0 and `fall`."""
    return jnp.where(jnp.abs(fall) < eps(fall), 1 - fall / 2, divide(lost_share(fall), fall))


def decay_quantile(fall: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """The distances from 0 and from `fall` of the point with p below it, under exp(-t) there."""
    fall = capped(fall, ENDLESS_FALL)
    lost, kept = lost_share(fall), jnp.exp(-fall)
    rest = q + p * kept
    return log_quotient(jnp.ones_like(rest), rest, p * lost), jnp.log1p(divide(q * lost, kept))


@jax.custom_jvp
@jax.jit
def log_growth(power: Array, step: Array, start: Array, end: Array) -> Array:
    """log(end / start) / power, where end = start + power step. It is smooth through 0."""
    power, step, start, end = jnp.broadcast_arrays(power, step, start, end)
    level = jnp.abs(power * step) < eps(step) * start
    return jnp.where(level, step / start, log_quotient(end, start, power * step) / power)


log_growth.defjvps(
    lambda d_power, value, power, *_: -d_power * scaled_excess(-power, value),
    lambda d_step, _, power, step, start, end: d_step * divide(1.0, end),
    lambda d_start, _, power, step, start, end: -d_start * divide(divide(step, end), start),
    None,
)


def decay_step(rate: Array, length: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Under exp(-rate t) on [0, length], for the point with p below it: whether `length` is its
    nearer end, and its distance from that end. It is smooth through a rate of 0.
    """
    fall = jnp.where(length == jnp.inf, jnp.inf, rate * length)
    root = jnp.exp(-capped(fall / 2, ENDLESS_FALL))
    far = q < p * root
    # The distance if the density were level, and the share by which it changes over the true one.
    level = jnp.where(far, divide(divide(q, root), root), p) * decay_integral(rate, length)
    change = rate * jnp.where(far, -level, level)
    shrink = divide(1.0, 2 - change)
    terms = tuple(1 / (2 * i + 1) for i in range(_ATANH_TERMS[bits(p)]))
    series = 2 * level * shrink * polynomial(terms, (change * shrink) ** 2)
    log_rest = log_vast(jnp.where(far, 1 - change, q + p * root * root))
    steep = divide(jnp.where(far, log_rest, -log_rest), rate)
    return far, jnp.where(jnp.abs(change) < 0.25, series, steep)


class LogExponential(NamedTuple):
    """The law of u = log y, for a standard exponential y, between `first` and `last`."""

    first: Array
    last: Array
    width: Array  # last - first, with all its digits

    def _ends(self) -> tuple[Array, Array, Array]:
        """y at both ends, and their difference over the last."""
        first = jnp.where(self.first < -ENDLESS_FALL, 0, jnp.exp(self.first))
        return first, _held_exp(self.last), lost_share(self.width)

    def mass(self) -> tuple[Array, Array]:
        """The log of a unit, and the mass in that unit."""
        first, last, share = self._ends()
        small, fall = self.last < 0, last * share
        size = jnp.where(small, share * mean_height(fall), lost_share(fall))
        return jnp.where(small, self.last, 0) - first, size

    def log_shape(self, u: Array, from_first: Array, to_last: Array) -> Array:
        """The log-density in that unit, given the distances of u from both ends."""
        return jnp.where(self.last < 0, -to_last, u) - jnp.exp(u) * lost_share(from_first)

    def quantile(self, p: Array, q: Array) -> tuple[Array, Array]:
        """The point with p below it: its base (-1, 1: an end; 0: u = 0), and its step."""
        first, last, share = self._ends()
        fall, flat = last * share, last * share < eps(p)
        above, below = decay_quantile(fall, p, q)
        # Both distances in units of the last y, which may have underflowed.
        up = jnp.where(flat, p * share, divide(above, last))
        down = jnp.where(flat, q * share, divide(below, last))
        start = jnp.exp(-capped(self.width, ENDLESS_FALL))
        gain = jnp.where(self.last < 0, divide(up, start), divide(above, first))
        from_first, near_last = (gain < 1) & ~(down < gain), down < 0.5
        from_last = ~from_first & (near_last | (self.last < 0))
        close = jnp.log1p(jnp.where(from_first, gain, -down))
        far = jnp.log(jnp.where(from_last, start + up, first + above))
        base = jnp.where(from_first, -1, jnp.where(from_last, 1, 0))
        return base, jnp.where(from_first | near_last, close, far)


def _held_exp(u: Array) -> Array:
    return jnp.exp(capped(u, math.log(huge(u)) - 1))


@elementwise_jvp
def log_exponential_piece(u: Array, direction: Array, length: Array) -> Array:
    """The mass of that law within `length` of u, away from its peak, over the density at u."""
    y, change = jnp.exp(u), jnp.expm1(direction * capped(length, ENDLESS_FALL / 10))
    fall = y * change
    return jnp.where(fall > 1, divide(lost_share(fall), y), direction * change * mean_height(fall))


def exponential_tails(y: Array, log_y: Array) -> tuple[Array, Array]:
    """The standard exponential's log-cdf and log-sf at y, which may have underflowed."""
    y = jnp.where(y == jnp.inf, jnp.inf, y)  # drops a NaN derivative
    small, kept = y < math.log(2), jnp.exp(-y)
    log_cdf = jnp.where(small, jnp.log(lost_share(y)), jnp.log1p(-kept))
    return jnp.where(y < eps(y), log_y - y / 2, log_cdf), -y
