"""Student's t law."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Mass
from jaxtrunc._core.coordinates import Asinh
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._distributions.built_in import LocationScale
from jaxtrunc._distributions.family import Family
from jaxtrunc._integrators import panels
from jaxtrunc._integrators.integrator import MASS
from jaxtrunc._special.elementary import (
    LOG_2PI,
    capped,
    deviance,
    divide,
    eps,
    huge,
    log1p_vast,
    magnitude,
    tiny,
)
from jaxtrunc._special.incomplete_beta import beta_fraction
from jaxtrunc._special.kernels import LogRatio, cosh_reach
from jaxtrunc._special.stirling import remainder_any

# This far from any anchor, log cosh is a straight line to 4e-18.
_STRAIGHT = 20.0
# Beyond this step, 1 is lost beside it, and its square could overflow.
_VAST = 1e17


class StudentT(LocationScale):
    """Student's t law of z = (x - loc) / scale: density proportional to (1 + z²/df)**(-(df+1)/2).

    Any positive df works. In u = asinh(z / √df) the density is cosh(u)**-df, which is log-concave.

    Args:
        df: The degrees of freedom.
        loc: The median.
        scale: The positive unit of z.

    Examples:
        >>> print(f"{jt.Truncated(jt.StudentT(7.0), low=1e6).mean():.4g}")
        1.167e+06
    """

    constraints = {"df": POSITIVE, "loc": REAL, "scale": POSITIVE}

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        Family.__init__(self, df=df, loc=loc, scale=scale)

    def _converted(self, name: str, value: Array, dtype: Any) -> Array:
        value = super()._converted(name, value, dtype)
        if name != "df":
            return value
        # Beyond this the slope of 1 / df underflows, and the law is normal for 2e4 scales or more.
        normal = value > (eps(value) / tiny(value)) ** 0.5
        return jnp.where(normal, lax.stop_gradient(value), value)

    def coordinate(self) -> Asinh:
        # A quotient by a bare root becomes an rsqrt, which keeps a float64 loop from vectorising.
        return Asinh(self.loc, self.scale * magnitude(jnp.sqrt(self.df)))

    def _overflows(self, x: Array) -> Array:
        return jnp.isinf(self._steps(self.loc, x)) & jnp.isfinite(x)

    def _outlasts_floats(self) -> Array:
        return self.df * math.log(huge(self.df)) < -math.log(eps(self.df))

    def log_density(self, x: Array) -> Array:
        z = magnitude(self._steps(self.loc, x))
        return self._log_top() - jnp.log(self.scale) - (self.df + 1) * _log_stretch(0.0, z)

    def _log_top(self) -> Array:
        """The log-density of z at 0."""
        half = self.df / 2
        bend = remainder_any(half + 0.5) - remainder_any(half)
        return bend - deviance(half, jnp.full_like(half, 0.5), jnp.log1p(1 / self.df)) - LOG_2PI / 2

    def _steps(self, start: Array, end: Array) -> Array:
        """The change of sinh u from one x to another."""
        return divide(end - start, self.coordinate().scale)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array, Array]:
        """tanh u, and the shares of exp(u) and exp(-u) in cosh u."""
        sinh, cosh = self.coordinate().sinh_cosh(anchor)
        minor = divide(0.5, cosh) * divide(1.0, cosh + magnitude(sinh))
        return (
            divide(sinh, cosh),
            jnp.where(sinh < 0, minor, 1 - minor),
            jnp.where(sinh < 0, 1 - minor, minor),
        )

    def log_ratio(self, anchor: Array) -> LogRatio:
        tanh = self._shape_at(anchor)[0]

        def at(t: Array) -> Array:
            # cosh(u + t) / cosh u - 1 = tanh u sinh t + cosh t - 1, where both terms have one sign.
            size = magnitude(t)
            held = capped(size, _STRAIGHT)
            rise = jnp.expm1(held)
            gain = (jnp.where(t < 0, -tanh, tanh) * (rise + 2) + rise) * (rise / (2 * rise + 2))
            return -self.df * (jnp.log1p(gain) + (size - held))

        return at

    def reach(self, anchor: Array, direction: Array) -> Array:
        tanh, p, q = self._shape_at(anchor)
        return cosh_reach(tanh, 4 * p * q, self.df)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        sinh, cosh = self.coordinate().sinh_cosh(anchor)
        # The poles at u = ±πi/2 have the order df, so they count as a little nearer.
        return [(-jnp.sign(sinh) * jnp.log(jnp.abs(sinh) + cosh), 1.3)]

    def _mild_tail(self, x: Array) -> tuple[Array, Array, Array]:
        z = self._steps(self.loc, x)
        size, share = magnitude(z), divide(1.0, 1 + z * z)
        half = jnp.full_like(share, 0.5)
        outer, fraction, mild = beta_fraction(self.df / 2, half, share, z * z * share)
        log_density = self._log_top() - (self.df + 1) * _log_stretch(0.0, size)
        width = size * magnitude(jnp.sqrt(self.df)) / fraction
        inner = jnp.log1p(-width * jnp.exp(log_density))
        log_tail = jnp.where(outer, log_density + jnp.log(width), inner) - math.log(2)
        return z < 0, log_tail, mild & (size < _VAST**0.25)

    def mass_route(self, low: Array, high: Array) -> Mass:
        top = self._densest(low, high)
        sinh, cosh = self.coordinate().sinh_cosh(top)
        tanh, log_cosh = divide(magnitude(sinh), cosh), _log_stretch(0.0, magnitude(sinh))
        left, right = (
            _offset(tanh, divide(self._steps(*ends), cosh)) for ends in ((low, top), (top, high))
        )
        (size,) = panels.integrate(self, top, jnp.ones((), self.dtype), right, MASS, back=left)

        def log_gain(x: Array) -> Array:
            step = divide(self._steps(top, x), cosh)
            return _log_stretch(tanh, jnp.where(x < self.loc, -step, step))

        log_root = jnp.log(self.df) / 2
        return Mass(
            self._log_top() + log_root - self.df * log_cosh,
            size,
            lambda x: -self.df * log_gain(x),
            lambda x: jnp.log(self.scale) + log_root + log_cosh + log_gain(x),
        )

    def _mean(self) -> Array:
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    def _variance(self) -> Array:
        finite = self.scale**2 * (self.df / jnp.where(self.df > 2, self.df - 2, 1))
        return jnp.where(self.df > 2, finite, jnp.where(self.df > 1, jnp.inf, jnp.nan))


def _log_stretch(tanh: Array | float, step: Array) -> Array:
    """log(cosh v / cosh u) for v >= u >= 0, where `step` = (sinh v - sinh u) / cosh u."""
    held, vast = capped(step, _VAST), step > _VAST
    size = log1p_vast(jnp.where(vast, step + tanh - 1, held * (2 * tanh + held)))
    return jnp.where(vast, size, size / 2)


def _offset(tanh: Array, step: Array) -> Array:
    """v - u for such a step."""
    held = capped(step, _VAST)
    stretch = jnp.sqrt(1 + held * (2 * tanh + held))
    return log1p_vast(step * ((1 + divide(2 * tanh + held, 1 + stretch)) / (1 + tanh)))
