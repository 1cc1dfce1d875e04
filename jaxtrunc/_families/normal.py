"""The normal law."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Mass, Moments
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import LocationScale, by_step, entire
from jaxtrunc._special.elementary import LOG_2PI, divide, log_vast
from jaxtrunc._special.kernels import LogRatio, quadratic_reach
from jaxtrunc._special.mills import Span, half_line_crps, normal_mass, normal_tails
from jaxtrunc._special.normal_moments import narrow_shape, wide_shape
from jaxtrunc._special.normal_quantile import normal_quantile


class Normal(LocationScale):
    """The normal law, with density proportional to exp(-z² / 2), z = (x - loc) / scale.

    Args:
        loc: The mean.
        scale: The standard deviation.

    Examples:
        >>> print(f"{jt.Truncated(jt.Normal(), low=9.0, high=10.0).log_prob(9.0):.4f}")
        2.2093
    """

    def log_density(self, x: Array) -> Array:
        z = self._standardize(x)
        return -(z / 2) * z - jnp.log(self.scale) - LOG_2PI / 2

    def _log_density_gap(self, x: Array, other: Array) -> Array:
        # Of the two ways to add up, the one that cancels first keeps the digits.
        across = jnp.abs(x + other) < jnp.abs(x - other)
        total = jnp.where(across, (x + other) - 2 * self.loc, (x - self.loc) + (other - self.loc))
        return self._standard_step(x, other) * (total / self.scale) / 2

    def log_ratio(self, anchor: Array) -> LogRatio:
        z = self._standardize(anchor)
        return lambda t: -t * (z + t / 2)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return quadratic_reach(self._standardize(anchor), 1.0)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return normal_mass(*jnp.broadcast_arrays(self._outward(anchor, start, direction), length))

    _singularities = entire

    def _span(self, low: Array, high: Array) -> tuple[Span, Array, Array]:
        """The interval in z, its densest x, and the sign of the way outward."""
        # An absent bound lies outward, so the compiler can see that this length is infinite.
        top, endless = self._densest(low, high), (low == -jnp.inf) | (high == jnp.inf)
        mirrored = (high < self.loc) | ((low == -jnp.inf) & (high < jnp.inf))
        left, right = self._standard_step(low, top), self._standard_step(top, high)
        sign = jnp.where(mirrored, -1, jnp.ones_like(top))
        outward, back = select(mirrored, (left, right), (right, left))
        span = Span(sign * self._standardize(top), jnp.where(endless, jnp.inf, outward), back)
        return span, top, sign

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        return normal_tails(self._standardize(x))

    def mass_route(self, low: Array, high: Array) -> Mass:
        span, top, _ = self._span(low, high)
        log_ratio = self.log_ratio(top)
        return Mass(
            -(span.z / 2) * span.z - LOG_2PI / 2,
            span.mass(),
            lambda x: log_ratio(self._standard_step(top, x)),
            self._log_scale,
        )

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        span, top, sign = self._span(low, high)
        end, step = normal_quantile(span, *select(sign < 0, (q, p), (p, q)))
        start = jnp.where(end == 0, top, jnp.where(sign * end < 0, low, high))
        return start, self.scale * (sign * step)

    _quantile_route = by_step

    def _mean_route(self, low: Array, high: Array, origin: Array) -> Array:
        span, top, sign = self._span(low, high)
        return (top - origin) + self.scale * (sign * span.mean())

    def _moments_route(self, low: Array, high: Array) -> Moments:
        (span, top, sign), width = self._span(low, high), high - low
        wide, rate = wide_shape(span)
        middle = self._standardize(low) + self._standard_step(low, high) / 2
        narrow, is_narrow = narrow_shape(middle, self._standard_step(low, high))
        mean, variance, entropy = select(
            is_narrow, (0.5 + narrow.mean, *narrow[1:]), (sign * wide.mean, *wide[1:])
        )
        length = jnp.where(is_narrow, width, divide(self.scale, rate))
        unit = lax.stop_gradient(jnp.where(length == 0, 1, length))
        stretch, start = divide(length, unit), jnp.where(is_narrow, low, top)
        # The length of a far tail may underflow.
        entropy += log_vast(jnp.where(is_narrow, width, self.scale))
        entropy -= jnp.where(is_narrow, 0, jnp.log(rate))
        return Moments(start, unit, stretch * mean, stretch * stretch * variance, entropy)

    def _crps_route(self, low: Array | None, high: Array | None, y: Array) -> Array:
        sign, bound = (1, low) if high is None else (-1, high)
        bound = jnp.full_like(self.loc, -jnp.inf) if bound is None else bound
        start, z = sign * self._standardize(bound), sign * self._standardize(y)
        step = sign * self._standard_step(bound, y)
        value = half_line_crps(start, *select(step < 0, (start, 0), (z, step)))
        return self.scale * (value - jnp.where(step < 0, step, 0))

    def _variance(self) -> Array:
        return self.scale**2
