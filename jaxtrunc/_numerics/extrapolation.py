"""The part of an expectation that lies beyond the floats, where a heavy tail still has weight.

There the density is taken to be exp(-rate s), and the function A + B exp(growth s): a power, a
logarithm or a constant in x. Two fits to the last values show how far that holds.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._numerics.searches import DEPTH
from jaxtrunc._special.decay import mean_height
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import bits, decay_integral, divide, eps
from jaxtrunc._special.logarithms import log_over

# Ulp of a rate within which a function counts as growing just as fast as the density falls.
_TIE = 32


def _fit(
    values: list[Array], logs: list[Array], step: Array, length: Array, lag: int
) -> tuple[Array, ...]:
    """From three values that start `lag` steps back: the integral, and how the fit stands."""
    rate = (logs[lag + 1] - logs[lag]) / step
    rise, before = values[lag] - values[lag + 1], values[lag + 1] - values[lag + 2]
    noise = 8 * eps(step) * jnp.abs(values[lag + 1])
    fits = (jnp.sign(rise) == jnp.sign(before)) & (jnp.minimum(abs(rise), abs(before)) > noise)
    growth = log_over(jnp.abs(rise), jnp.abs(before)) / step
    root = jnp.exp(logs[0] / 2)
    slope = (rise * root) * jnp.exp(lag * growth * step) / (step * mean_height(growth * step))
    margin = rate - growth
    endless = (length == jnp.inf) | (jnp.minimum(rate, margin) * length > 2 * DEPTH[bits(step)])
    at_end = jnp.where(endless, 0, jnp.exp(-rate * length) * decay_integral(-growth, length))
    gain = divide(decay_integral(margin, jnp.where(endless, jnp.inf, length)) - at_end, rate)
    diverges = fits & (length == jnp.inf) & (margin <= _TIE * eps(step) * rate)
    level = (values[0] * root) * decay_integral(rate, length)
    integral = (level + jnp.where(fits & ~diverges, slope * gain, 0)) * root
    # Without a fit, the function may go on changing by as much as it last did.
    unknown = jnp.where(fits, 0, (jnp.abs(rise) * root) * root * decay_integral(rate, length))
    rounding = jnp.where(fits, _TIE * eps(step) * jnp.abs(integral * rate / margin), 0)
    return integral, diverges, rate, unknown, rounding


@elementwise_jvp
def beyond(
    values: list[Array], logs: list[Array], step: Array, length: Array, used: Array
) -> tuple[Array, Array]:
    """The integral over a further `length` where it is `used`, and a bound on its error.

    `values` and `logs` hold the function and the log-density at its start, and at three points
    that lie one `step` after another before that.
    """
    arguments = values, logs, step, length
    integral, diverges, rate, unknown, rounding = _fit(*arguments, 0)
    other, also, other_rate, *_ = _fit(*arguments, 1)
    other = jnp.where(jnp.isfinite(other), other, 0)  # a density may be level until a wall
    error = jnp.maximum(jnp.abs(integral - other) - rounding, 0) + unknown
    error = jnp.where(diverges | also, jnp.abs(integral) / eps(step), error)
    # Only a straight tail is known to go on as it does. One that bends may yet win.
    infinite = diverges & also & (jnp.abs(rate - other_rate) < 1e-3 * rate)
    sign = jnp.where(values[0] > values[1], 1, -jnp.ones_like(step))
    integral = jnp.where(infinite, lax.stop_gradient(sign * jnp.inf), integral)
    return jnp.where(used, integral, 0), lax.stop_gradient(jnp.where(used & ~infinite, error, 0))
