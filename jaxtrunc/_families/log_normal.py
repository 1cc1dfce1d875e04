"""The log-normal law."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Local, Mass
from jaxtrunc._core.coordinates import Anchor, Log, Point
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import OnPositives, entire, grown, log_distance
from jaxtrunc._families.normal import Normal
from jaxtrunc._special.elementary import LOG_2PI, divide, not_below_zero, tiny
from jaxtrunc._special.kernels import LogRatio, quadratic_reach
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.mills import Span, normal_mass, normal_tails
from jaxtrunc._special.normal_quantile import normal_quantile


class _WideAnchor(NamedTuple):
    """An anchor at log x = u, which is `beyond` past a float x if no float holds it."""

    x: Array
    u: Array
    beyond: Array


class _WideLog(Log):
    """log x, for a law whose peak may lie outside the range of the floats."""

    def anchor(self, x: Array) -> _WideAnchor:
        return _WideAnchor(x, jnp.log(jnp.where(self.at_infinity(x), 1, x)), jnp.zeros_like(x))

    def position(self, anchor: _WideAnchor) -> Array:
        return anchor.x

    def gap(self, anchor: _WideAnchor, x: Array) -> Array:
        return x - anchor.x * jnp.exp(anchor.beyond)

    def finite_offset(self, anchor: Anchor, less: Point) -> Array:
        return super().finite_offset(anchor.x, less) - anchor.beyond

    def weighted(self, anchor: Anchor, t: Array, origin: Array, log_weight: Array) -> Array:
        return super().weighted(anchor.x, t + anchor.beyond, origin, log_weight)

    def log_jacobian(self, anchor: Anchor, t: Array) -> Array:
        return jnp.where(self.at_infinity(anchor.x), jnp.nan, anchor.u + t)


class LogNormal(OnPositives):
    """The law of exp(Y), where Y is normal with this `loc` and `scale`.

    Args:
        loc: The mean of log X.
        scale: The standard deviation of log X.

    Examples:
        >>> print(f"{jt.Truncated(jt.LogNormal(), low=1e15).median():.4g}")
        1.02e+15
    """

    constraints = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def coordinate(self) -> Log:
        return _WideLog()

    def _log_height(self, anchor: _WideAnchor) -> Array:
        z = divide(anchor.u - self.loc, self.scale)
        return -(z / 2) * z - jnp.log(self.scale) - LOG_2PI / 2

    def log_density(self, x: Array) -> Array:
        anchor = self.coordinate().anchor(x)
        return jnp.where(x > 0, self._log_height(anchor) - anchor.u, -jnp.inf)

    def peak(self, low: Array, high: Array) -> _WideAnchor:
        limit = -math.log(tiny(self.loc)) - 2
        held = jnp.clip(self.loc, -limit, limit)
        return _WideAnchor(jnp.exp(held), self.loc, self.loc - held)

    def log_ratio(self, anchor: _WideAnchor) -> LogRatio:
        z, precision = divide(anchor.u - self.loc, self.scale), divide(1.0, self.scale)
        return lambda t: -(t * precision) * (z + t * precision / 2)

    def reach(self, anchor: _WideAnchor, direction: Array) -> Array:
        return self.scale * quadratic_reach((anchor.u - self.loc) / self.scale, 1.0)

    def integral(self, anchor: _WideAnchor, start: Array, direction: Array, length: Array) -> Array:
        z = not_below_zero(direction * divide(anchor.u - self.loc + start, self.scale))
        return self.scale * normal_mass(*jnp.broadcast_arrays(z, divide(length, self.scale)))

    _singularities = entire

    def _span(self, low: Array, high: Array) -> tuple[Span, Array, Array, Array]:
        """The interval in z; the bound nearest the peak, or 1; its log; and its side."""
        first = jnp.where(low > 0, jnp.log(low), -jnp.inf)
        last = jnp.where(high < jnp.inf, jnp.log(high), jnp.inf)
        above, below, width = first > self.loc, last < self.loc, log_distance(low, high)
        back = jnp.where(above | below, 0, self.loc - first)
        # A narrow interval's two parts must add up to its width, which has more digits.
        outward = jnp.where(above | below | (width < 1), width - back, last - self.loc)
        gap = jnp.where(above, first - self.loc, jnp.where(below, self.loc - last, 0))
        span = Span(*(divide(x, self.scale) for x in (gap, outward, back)))
        bound, log_bound = select(
            above,
            (low, first),
            select(below, (high, last), (jnp.ones_like(gap), jnp.zeros_like(gap))),
        )
        return (
            span,
            bound,
            log_bound,
            jnp.where(above, 1, jnp.where(below, -1, jnp.zeros_like(gap))),
        )

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        return normal_tails(divide(jnp.log(x) - self.loc, self.scale))

    def mass_route(self, low: Array, high: Array) -> Mass:
        span, bound, log_bound, side = self._span(low, high)

        def log_shape(x: Array) -> Array:
            step = log_quotient(x, bound, x - bound)
            t = divide(jnp.where(side == 0, step - self.loc, step), self.scale)
            return jnp.where(x > 0, -t * (side * span.z + t / 2), -jnp.inf)

        def log_stretch(x: Array) -> Array:
            return log_bound + log_quotient(x, bound, x - bound) + jnp.log(self.scale)

        return Mass(-(span.z / 2) * span.z - LOG_2PI / 2, span.mass(), log_shape, log_stretch)

    def _quantile_route(self, low: Array, high: Array, p: Array, q: Array, origin: Array) -> Array:
        span, bound, _, side = self._span(low, high)
        sign = jnp.where(side < 0, -1, jnp.ones_like(side))
        end, step = normal_quantile(span, *select(side < 0, (q, p), (p, q)))
        step = self.scale * (sign * step)
        start = jnp.where(end == 0, bound, jnp.where(sign * end < 0, low, high))
        # From the peak, unless no float holds it.
        peak, central = self.peak(low, high), (end == 0) & (side == 0)
        return grown(
            jnp.where(central, peak.x, start), jnp.where(central, step + peak.beyond, step), origin
        )

    def _local(self, x: Array) -> Local:
        law = Normal._unchecked(self.dtype, loc=self.loc - jnp.log(x), scale=self.scale)
        return Local(Log(), x, law)

    def _mode(self) -> Array:
        return jnp.exp(self.loc - self.scale**2)

    def _mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    def _variance(self) -> Array:
        return jnp.exp(2 * (self.loc + self.scale**2) + jnp.log(-jnp.expm1(-(self.scale**2))))
