"""Quotients, logarithms and exponentials without cancellation or spurious overflow."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._special.derivatives import moving
from jaxtrunc._special.polynomials import polynomial

LOG_2PI = math.log(2 * math.pi)
# No float holds exp(-fall) beyond this.
ENDLESS_FALL = 800.0

# Taylor terms of exp(x) - 1 - x that leave under half an ulp on |x| < 1.
_EXCESS_TERMS = {32: 9, 64: 17}
# The same for (1 - exp(-x)) / x on |x| < 1/2.
_DECAY_TERMS = {32: 8, 64: 14}


def bits(x: Array) -> int:
    """The width of x's type."""
    return x.dtype.itemsize * 8


def eps(x: Array) -> float:
    """The spacing of x's type at 1."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """The smallest normal number of x's type. A CPU flushes smaller ones to zero."""
    return float(jnp.finfo(x.dtype).tiny)


def huge(x: Array) -> float:
    """The largest finite number of x's type."""
    return float(jnp.finfo(x.dtype).max)


@jax.custom_jvp
def divide(x: ArrayLike, y: Array) -> Array:
    """x / y. JAX's own derivative squares y, which overflows beyond 1e19 in float32."""
    return jnp.divide(x, y)


@functools.partial(divide.defjvp, symbolic_zeros=True)
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    quotient, moves = divide(x, y), moving(tangents)
    # One reciprocal serves every tangent, and is a single number where y is.
    if 1 not in moves:
        return quotient, dx * divide(1.0, y) if moves else jnp.zeros_like(quotient)
    pull = jnp.where(jnp.isfinite(quotient), -quotient, 0) * dy
    return quotient, (dx + pull if 0 in moves else pull) * divide(1.0, y)


@jax.custom_jvp
def log_vast(x: Array) -> Array:
    """log x, for an x so large that JAX's second derivative would overflow."""
    return jnp.log(x)


@jax.custom_jvp
def log1p_vast(x: Array) -> Array:
    """The same for log(1 + x)."""
    return jnp.log1p(x)


log_vast.defjvps(lambda dx, _, x: dx * divide(1.0, x))
log1p_vast.defjvps(lambda dx, _, x: dx * divide(1.0, 1 + x))


@jax.custom_jvp
def raised(x: Array, power: Array) -> Array:
    """x**power for x > 0. XLA's is not vectorised, and the derivatives of log x could overflow."""
    return jnp.exp(power * jnp.log(x))


raised.defjvps(
    lambda dx, _, x, power: dx * (power * raised(x, power - 1)),
    lambda d_power, value, x, _: d_power * (value * log_vast(x)),
)


@jax.custom_jvp
def with_value(x: Array, value: Array) -> Array:
    """`value` with the derivatives of `x`, for a correction of rounding size."""
    return value


@with_value.defjvp
def _with_value_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]


def clamp(x: Array, low: Array, high: Array) -> Array:
    """x brought back within bounds that only rounding took it past, with its own derivatives."""
    clipped = jnp.clip(x, low, high)
    return with_value(x + jnp.zeros_like(clipped), clipped)


def magnitude(x: Array) -> Array:
    """|x|, with slope 1 at zero in every version of JAX."""
    return jnp.where(x < 0, -x, x)


def exp_excess_series(x: Array, size: Array | None = None) -> Array:
    """exp(x) - 1 - x for |x| < 1, with `size` in place of its factor x²."""
    terms = tuple(1 / math.factorial(i + 2) for i in range(_EXCESS_TERMS[bits(x)]))
    return (x * x if size is None else size) * polynomial(terms, x)


@jax.jit
def scaled_excess(power: Array, t: Array) -> Array:
    """`exp_excess(power t)` / power², which is smooth through a power of 0."""
    x = power * t
    close = jnp.abs(x) < 1
    far = divide(jnp.exp(x) - (1 + x), jnp.where(close, 1, power * power))
    return jnp.where(close, exp_excess_series(jnp.where(close, x, 0), t * t), far)


@jax.custom_jvp
def exp_excess(x: Array) -> Array:
    """exp(x) - 1 - x."""
    return jnp.where(jnp.abs(x) < 1, exp_excess_series(x), jnp.exp(x) - (1 + x))


@jax.custom_jvp
def _exp_rise(x: Array) -> Array:
    """exp(x) - 1, from the parts of `exp_excess`, which the compiler then shares."""
    return jnp.where(jnp.abs(x) < 1, x + exp_excess_series(x), jnp.exp(x) - 1)


exp_excess.defjvps(lambda dx, _, x: dx * _exp_rise(x))
_exp_rise.defjvps(lambda dx, _, x: dx * jnp.exp(x))


def deviance(x: ArrayLike, difference: Array, log_ratio: Array) -> Array:
    """x log(x / m) + m - x, from `difference` = m - x and `log_ratio` = log(m / x).

    Loader (2000) calls it bd0.
    """
    close = jnp.abs(log_ratio) < 1
    series = exp_excess_series(jnp.where(close, log_ratio, 0))
    return jnp.where(close, x * series, difference - x * log_ratio)


def both_tails(is_lower: Array, log_tail: Array) -> tuple[Array, Array]:
    """The log-cdf and log-sf, from the log of one of them that is not near 0."""
    log_tail = jnp.where(log_tail == -jnp.inf, -jnp.inf, log_tail)  # drops a NaN derivative
    other = jnp.log1p(-jnp.exp(log_tail))
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def tails_of_odds(log_odds: Array) -> tuple[Array, Array]:
    """The log-cdf and log-sf, from the log of their ratio."""
    log_odds = jnp.where(jnp.isinf(log_odds), jax.lax.stop_gradient(log_odds), log_odds)
    rest, lower = jnp.log1p(jnp.exp(-magnitude(log_odds))), log_odds < 0
    return jnp.where(lower, log_odds, 0) - rest, jnp.where(lower, 0, -log_odds) - rest


def _decay_series(fall: Array) -> Array:
    """(1 - exp(-fall)) / fall for |fall| < 1/2."""
    terms = tuple((-1) ** i / math.factorial(i + 1) for i in range(_DECAY_TERMS[bits(fall)]))
    return polynomial(terms, fall)


def expm1_series(x: Array) -> Array:
    """exp(x) - 1 for |x| < 1/2."""
    return x * _decay_series(-x)


def decay_integral(rate: Array, length: Array) -> Array:
    """The integral of exp(-rate t) over [0, length]. `length` may be infinite if `rate` > 0."""
    finite = jnp.isfinite(length)
    length = jnp.where(finite, length, 0)
    fall = rate * length
    # The series also serves rate = 0, and keeps the derivatives there.
    flat = finite & (jnp.abs(fall) < 0.5)
    series = length * _decay_series(jnp.where(flat, fall, 0))
    share = jnp.where(finite, 1 - jnp.exp(-fall), 1)
    return jnp.where(flat, series, divide(share, jnp.where(flat, 1, rate)))


def capped(x: Array, limit: ArrayLike) -> Array:
    """min(x, limit), with a derivative of 0 at the limit even if that of x is not finite."""
    return jnp.where(x > limit, limit, x)


def not_below_zero(x: Array) -> Array:
    """max(x, 0), with the whole derivative of x at 0."""
    return jnp.where(x < 0, 0, x)


@jax.custom_jvp
@jax.jit
def lost_share(fall: Array) -> Array:
    """1 - exp(-fall), for a fall up to inf. XLA's `expm1` takes a tanh beside the exponential."""
    kept = jnp.exp(-capped(fall, ENDLESS_FALL))  # As in the slope, so that XLA shares it.
    return jnp.where(jnp.abs(fall) < 0.5, fall * _decay_series(fall), 1 - kept)


@lost_share.defjvp
def _lost_share_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (fall,) = primals
    # The slope of an endless fall may be NaN.
    step = jnp.where(fall > ENDLESS_FALL, 0, tangents[0])
    return lost_share(fall), step * jnp.exp(-capped(fall, ENDLESS_FALL))


def next_up(x: Array) -> Array:
    """The next float above x that is not subnormal."""
    word = jax.lax.bitcast_convert_type(x, f"int{bits(x)}")
    above = jax.lax.bitcast_convert_type(jnp.where(x < 0, word - 1, word + 1), x.dtype)
    above = jnp.where(jnp.abs(x) < tiny(x), tiny(x), jnp.where(x == -tiny(x), 0, above))
    return jnp.where(x < jnp.inf, above, x)
