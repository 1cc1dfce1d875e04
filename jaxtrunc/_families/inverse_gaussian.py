"""The inverse Gaussian law."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Mass
from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._distributions.built_in import OnPositives, log_distance
from jaxtrunc._integrators import panels
from jaxtrunc._integrators.integrator import MASS
from jaxtrunc._special.elementary import LOG_2PI, bits, both_tails, divide, exp_excess, magnitude
from jaxtrunc._special.kernels import LogRatio, log_gamma_reach, settled_slope
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.mills import mills_pair
from jaxtrunc._special.polynomials import polynomial

# P(0 < Z < w) / (w φ(w)) in powers of w². On |w| <= 1, 8 terms leave 3e-8 and 16 leave 2e-19.
_ODD_TERMS = tuple(1 / math.prod(range(1, 2 * k + 2, 2)) for k in range(16))


class InverseGaussian(OnPositives):
    """The inverse Gaussian law of mean μ = `loc` and shape λ = `concentration`.

    Its density is proportional to x**-1.5 exp(-λ (x - μ)² / (2 μ² x)). That is log-concave in
    log x, but in x only up to 2λ/3.

    Args:
        loc: The mean, above 0.
        concentration: The shape, above 0.

    Examples:
        >>> print(f"{jt.Truncated(jt.InverseGaussian(1.0, 0.1)).mean():.4f}")
        1.0000
    """

    constraints = {"loc": POSITIVE, "concentration": POSITIVE}

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc=loc, concentration=concentration)

    def log_density(self, x: Array) -> Array:
        inner = jnp.where(x > 0, x, 1)
        gap = inner - self.loc
        exponent = divide(self.concentration, self.loc) * divide(gap, self.loc) * divide(gap, inner)
        value = (jnp.log(self.concentration) - LOG_2PI - 3 * jnp.log(inner) - exponent) / 2
        return jnp.where(x > 0, value, -jnp.inf)

    def _stationary(self, power: float) -> Array:
        """Where x**-power times the exponential factor peaks."""
        skew = power * divide(self.loc, self.concentration)
        return divide(self.loc, skew + jnp.hypot(skew, 1.0))

    def peak(self, low: Array, high: Array) -> Array:
        return self._stationary(0.5)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array, Array]:
        """The slope, and the weights of exp(t) and exp(-t), in the log-ratio."""
        half = divide(self.concentration, self.loc) / 2
        upper, lower = half * divide(anchor, self.loc), divide(self.concentration, anchor) / 2
        slope = -0.5 - half * divide(anchor - self.loc, self.loc) * (1 + divide(self.loc, anchor))
        return settled_slope(slope, lower, upper + lower), upper, lower

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, upper, lower = self._shape_at(anchor)
        return lambda t: slope * t - upper * exp_excess(t) - lower * exp_excess(-t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        slope, upper, lower = self._shape_at(anchor)
        return jnp.minimum(
            log_gamma_reach(slope, upper, direction), log_gamma_reach(slope, lower, -direction)
        )

    def _normal_at(self, x: Array) -> tuple[Array, Array]:
        """w = r (x - μ) / μ and r = √(λ / x). The density of log x is r φ(w)."""
        root = divide(jnp.sqrt(self.concentration), jnp.sqrt(x))
        return root * divide(x - self.loc, self.loc), root

    def _log_height_in_z(self, x: Array) -> Array:
        w, root = self._normal_at(x)
        return jnp.log(root) - (w / 2) * w - LOG_2PI / 2

    def _outer(self, x: Array, rightward: Array) -> Array:
        """The tail beyond x, away from the peak, over the density of log x there.

        With R the Mills ratio and v = r (x + μ) / μ, the cdf is φ(w) (R(-w) + R(v)), and the sf
        is φ(w) (R(w) - R(v)).
        """
        w, root = self._normal_at(x)
        size, share = magnitude(w), jnp.where(w < 0, divide(x, self.loc), 1)
        near, far, rise = mills_pair(size, 2 * root * share)
        # R(-w) - R(w), for an x between the peak and μ, where w > -1.
        between = jnp.where(w < 0, 2 * size * polynomial(_ODD_TERMS[: bits(x) // 4], w * w), 0)
        beyond = divide(rise, root) * near * far + divide(between, root)
        return jnp.where(rightward, beyond, divide(near + far, root))

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        rightward = x > self._stationary(0.5)
        return both_tails(~rightward, self._log_height_in_z(x) + jnp.log(self._outer(x, rightward)))

    def mass_route(self, low: Array, high: Array) -> Mass:
        peak = self._stationary(0.5)
        top, above, below = lax.stop_gradient(jnp.clip(peak, low, high)), low > peak, high <= peak
        log_unit, half = self._log_height_in_z(top), self.concentration / 2

        def log_shape(x: Array) -> Array:
            rising = divide(half, self.loc) * divide(x - top, self.loc)
            fall = (
                rising - divide(half, top) * divide(x - top, x) + log_quotient(x, top, x - top) / 2
            )
            return jnp.where((x > 0) & (x < jnp.inf), -fall, -jnp.inf)

        def tail(x: Array, rightward: Array) -> Array:
            height = jnp.exp(log_shape(x))
            return jnp.where(height > 0, height * self._outer(x, rightward), 0)

        first, last = tail(low, above), tail(high, ~below)
        whole = jnp.where(above, first, jnp.where(below, last, jnp.exp(-log_unit)))
        size = whole - (jnp.where(above, 0, first) + jnp.where(below, 0, last))
        # Where that difference would lose over two bits, the interval is narrow: Gauss panels.
        narrow = size < whole / 4
        left, right = (
            jnp.where(narrow, log_distance(*ends), 0) for ends in ((low, top), (top, high))
        )
        (summed,) = panels.integrate(self, top, jnp.ones((), self.dtype), right, MASS, back=left)
        return Mass(log_unit, jnp.where(narrow, summed, size), log_shape, jnp.log)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        # A wall on each side. Where they overlap, the law is near normal about the point between.
        _, upper, lower = self._shape_at(anchor)
        middle = (jnp.log(lower) - jnp.log(upper)) / 2
        walls = jnp.minimum(jnp.log(lower), middle), jnp.maximum(-jnp.log(upper), middle)
        return [(wall, math.pi / 2) for wall in walls]

    def _mode(self) -> Array:
        return self._stationary(1.5)

    def _mean(self) -> Array:
        return self.loc

    def _variance(self) -> Array:
        return self.loc * (self.loc * (self.loc / self.concentration))
