"""Ratios of gamma functions as Stirling differences, after Loader (2000)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxtrunc._special.elementary import LOG_2PI, bits, deviance, divide, tiny
from jaxtrunc._special.logarithms import log_of_floats, log_quotient
from jaxtrunc._special.polynomials import polynomial

# z * remainder(z) as a rational function of 1 / z, from tools/fit_special.py.
# Relative errors on z >= 1: 4e-8 and 9e-17.
_NUMERATOR = {
    32: (0.08333333691662867, 0.049216982542954535, 0.028394197709508278, -0.0012032748016699267),
    64: (
        0.08333333333333334, 0.444152088987004, 1.303858974641666, 2.187514103631968,
        2.2577076087478023, 1.3174826640227353, 0.37427671657251005, 0.022397296493474463,
        3.951710099556022e-06,
    ),
}  # fmt: skip
_DENOMINATOR = {
    32: (1.0, 0.5906090898127915, 0.37395754057966196, 0.006052128362478544),
    64: (
        1.0, 5.329825067844137, 15.679641029018638, 26.427830080131553, 27.605622163972825,
        16.639960070244364, 5.269311725062603, 0.6098983561483763, 0.014054452491675222,
    ),
}  # fmt: skip


def remainder(z: Array) -> Array:
    """log Γ(z) - (z - 1/2) log z + z - log(2π) / 2, for z >= 1."""
    return _of_inverse(1 / z)


def _of_inverse(w: Array) -> Array:
    return w * polynomial(_NUMERATOR[bits(w)], w) / polynomial(_DENOMINATOR[bits(w)], w)


def remainder_at_inverse(w: Array) -> Array:
    """`remainder_any(1 / w)`, for any w >= 0."""
    large = jnp.where(w > 1, w, 1)
    step = (divide(1.0, large) + 0.5) * jnp.log1p(large) - 1
    return _of_inverse(jnp.where(w > 1, divide(large, 1 + large), w)) + jnp.where(w > 1, step, 0)


def remainder_any(z: Array) -> Array:
    """`remainder` for any z > 0."""
    small = z < 1
    below = jnp.where(small, z, 1)
    step = (below + 0.5) * jnp.log1p(divide(1.0, below)) - 1
    return remainder(jnp.where(small, z + 1, z)) + jnp.where(small, step, 0)


def log_gamma_bend(start: Array, end: Array, step: Array) -> Array:
    """log Γ(end) - log Γ(start) - step log(start), where end = start + step and both are >= 1."""
    log_ratio = log_quotient(start, end, -step)
    return deviance(end, -step, log_ratio) + log_ratio / 2 + (remainder(end) - remainder(start))


@jax.custom_jvp
def log_rising(shape: Array, start: Array, end: Array, step: Array) -> Array:
    """log Γ(shape + end) - log Γ(shape + start), where `step` = end - start and both are >= 0.

    The value cancels. It is for its derivatives in the shape, which do not.
    """
    return gammaln(shape + end) - gammaln(shape + start)


@log_rising.defjvp
def _log_rising_jvp(primals: tuple[Array, ...], tangents: Any) -> tuple[Array, Array]:
    shape, start, end, step = primals
    a, b = shape + start, shape + end
    slope = _log_of_sums(b + 1, a + 1, step) + (_digamma_rest(b) - _digamma_rest(a))
    return log_rising(*primals), jnp.where(step == 0, 0, slope) * tangents[0]


@jax.custom_jvp
def _log_of_sums(x: Array, y: Array, step: Array) -> Array:
    """log(x / y) for x = y + step, where both are at least 1 and only y moves."""
    return log_of_floats(x, y, step)


_log_of_sums.defjvps(None, lambda dy, _, x, y, step: -dy * divide(divide(step, x), y), None)


@jax.jit
def _digamma_rest(x: Array) -> Array:
    """ψ(x) - log(x + 1), from the slope of `remainder` at x + 1."""
    top, bottom = (np.polynomial.Polynomial(c[bits(x)]) for c in (_NUMERATOR, _DENOMINATOR))
    top *= np.polynomial.Polynomial([0, 1])
    slope, w = tuple((top.deriv() * bottom - top * bottom.deriv()).coef.tolist()), 1 / (x + 1)
    bend = polynomial(slope, w) * (w / polynomial(_DENOMINATOR[bits(x)], w)) ** 2
    return -(w / 2 + bend) - divide(1.0, x)


def product_deviance(x: Array, a: Array, b: Array, log_b: Array, difference: Array) -> Array:
    """`deviance` of x from m = a b, given `difference` = m - x, even where m underflows."""
    mean = a * b
    held = (mean >= tiny(mean)) & jnp.isfinite(mean)
    direct = log_quotient(jnp.where(held, mean, x), x, jnp.where(held, difference, 0))
    return deviance(x, difference, jnp.where(held, direct, jnp.log(a) + log_b - jnp.log(x)))


def log_gamma_term(shape: Array, rate: Array, x: Array) -> Array:
    """log(y**shape exp(-y) / Γ(shape)) at y = rate x."""
    spread = product_deviance(shape, rate, x, jnp.log(x), rate * x - shape)
    return (jnp.log(shape) - LOG_2PI) / 2 - remainder_any(shape) - spread


def log_beta_term(a: Array, b: Array, p: Array, q: Array, log_p: Array, log_q: Array) -> Array:
    """log(p**a q**b / B(a, b)), where q = 1 - p."""
    total, difference = a + b, b * p - a * q
    spread = product_deviance(a, total, p, log_p, difference)
    spread += product_deviance(b, total, q, log_q, -difference)
    remainders = remainder_any(total) - remainder_any(a) - remainder_any(b)
    return (jnp.log(a * divide(b, total)) - LOG_2PI) / 2 + remainders - spread
