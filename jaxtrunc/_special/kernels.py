"""Log-ratios that several families share, and where they fall to about -1."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._special.elementary import eps, exp_excess, huge, tiny, with_value

LogRatio = Callable[[Array], Array]

# exp(-exp(u)) turns from decay to growth at Im u = π / 2, and harms a Gauss rule a little beyond.
WALL_HEIGHT = 1.9


def settled_slope(slope: Array, size: Array, curvature: Array) -> Array:
    """A slope that is a difference of terms of `size`, with harmful rounding taken out.

    A law narrower than the floats around its mode would otherwise peak far above its anchor.
    The change is within 2 ulp of a parameter.
    """
    noise = (jnp.abs(slope) <= 2 * eps(slope) * size) & (slope * slope > eps(slope) * curvature)
    return with_value(slope, jnp.where(noise, 0, slope))


def _far_root(linear: Array, rest: ArrayLike) -> Array:
    """|linear| + √(linear² + rest), also where the square overflows."""
    size = jnp.abs(linear)
    return size + jnp.where(size < huge(size) ** 0.5 / 2, jnp.sqrt(size * size + rest), size)


def quadratic_reach(slope: Array, curvature: ArrayLike) -> Array:
    """The positive root of |slope| t + curvature t² / 2 = 1."""
    return 2 / _far_root(slope, 2 * curvature)


def count_reach(slope: Array, curvature: Array) -> Array:
    """`quadratic_reach` for the slope of a log-pmf, whose square cannot overflow.

    A guard against that would split a GPU's kernel for draws.
    """
    return 2 / (jnp.abs(slope) + jnp.sqrt(slope * slope + 2 * curvature))


def log_gamma_ratio(slope: Array, curvature: Array, t: Array) -> Array:
    """The log-ratio of exp(a u - exp(u)), with curvature = exp(u) and slope = a - curvature."""
    return slope * t - curvature * exp_excess(t)


def log_gamma_reach(slope: Array, curvature: Array, direction: Array) -> Array:
    """Where `log_gamma_ratio` is about -1."""
    fall = jnp.abs(slope)
    # One fixed-point step of c (exp(t) - 1) = 1 + (c - fall) t.
    steep = jnp.log1p(
        (1 + jnp.maximum(curvature - fall, 0) * quadratic_reach(fall, curvature)) / curvature
    )
    # exp(-t) - 1 + t is close to t² / (2 + t), which leaves a quadratic.
    linear, square = 2 * fall - 1, fall + curvature
    root = _far_root(linear, 8 * square)
    gentle = jnp.where(linear > 0, 4, root) / jnp.where(linear > 0, root, 2 * square)
    return jnp.where(direction > 0, steep, gentle)


def log_gamma_wall(shape: Array, curvature: Array) -> Array:
    """The offset at which `log_gamma_ratio` bends: where exp(u) reaches the shape, or 1."""
    return jnp.log(jnp.maximum(shape, 1)) - jnp.log(curvature)


def bernoulli_cumulant(p: Array, q: Array, t: Array) -> Array:
    """log(q exp(-p t) + p exp(q t)), where q = 1 - p: the bend of a softplus."""
    up, down = q * t, -p * t
    # Long before the exponential overflows, its derivatives would: they have powers of t.
    far = jnp.maximum(up, down) > math.log(huge(t)) / 3
    excess = p * exp_excess(jnp.where(far, 0, up)) + q * exp_excess(jnp.where(far, 0, down))
    weight = jnp.where(t > 0, p, q)
    top = jnp.where(t > 0, up, down) + jnp.log(jnp.where(weight > 0, weight, tiny(t)))
    return jnp.where(far, jnp.logaddexp(top, 0.0), jnp.log1p(excess))


def cosh_reach(tanh: Array, sech_squared: Array, power: Array | float) -> Array:
    """How far outward from u, given by tanh u and sech² u, cosh(u)**-power falls by a factor e."""
    tanh, gain = jnp.abs(tanh), -jnp.expm1(-2 / power) * sech_squared
    return 1 / power + jnp.log1p(gain / ((jnp.sqrt(tanh * tanh + gain) + tanh) * (1 + tanh)))


def power_at_zero(power: Array, log_factor: Array) -> Array:
    """The limit of log(factor x**(power - 1)) at x = 0. The factor matters only for power 1."""
    return jnp.where(power < 1, jnp.inf, jnp.where(power == 1, log_factor, -jnp.inf))
