"""Coordinates u(x) in which a law is log-concave, always measured from an anchor.

An offset is t = u(x) - u(anchor). Neither u is ever formed, so t keeps its digits at any depth.
An anchor is x itself, unless a coordinate needs more than one float to hold it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._special.elementary import divide, expm1_series, magnitude
from jaxtrunc._special.logarithms import asinh_difference, cosh_of, log_quotient

Anchor = Any
# A point x, as the function c -> x - c. That can keep digits which a float x would lack.
Point = Callable[[Any], Array]


class Coordinate:
    """The interface of a coordinate, and what all of them share."""

    open_ends: ClassVar[bool] = True
    """Whether the ends of the support lie at infinite u."""

    @property
    def limits(self) -> tuple[Any, Any]:
        """The x at which u is -inf and +inf."""
        return -jnp.inf, jnp.inf

    @property
    def unit(self) -> Array | None:
        """The x of a unit of u, if offsets near x = 0 are as small as the floats there."""
        return None

    def anchor(self, x: Array) -> Anchor:
        """The anchor at x."""
        return x

    def position(self, anchor: Anchor) -> Array:
        """The float nearest to the anchor."""
        return anchor

    def fixed(self, anchor: Anchor) -> Anchor:
        """The anchor at an x that does not move."""
        return lax.stop_gradient(anchor)

    def gap(self, anchor: Anchor, x: Array) -> Array:
        """A number with the sign of x - anchor."""
        return x - self.position(anchor)

    def at_infinity(self, x: Array) -> Array:
        """Whether u(x) is infinite."""
        return jnp.isinf(x)

    def offset(self, anchor: Anchor, x: Array) -> Array:
        """u(x) - u(anchor), with zero derivatives where it is infinite."""
        end = self.at_infinity(x)
        inner = jnp.where(end, self.inner_point(x), x)
        finite = self.finite_offset(anchor, lambda c: inner - c)
        return jnp.where(
            end,
            jnp.where(x > self.inner_point(x), jnp.full_like(finite, jnp.inf), -jnp.inf),
            finite,
        )

    def inner_point(self, like: Array) -> Array:
        """Some x with a finite u."""
        return jnp.zeros_like(like)

    def finite_offset(self, anchor: Anchor, less: Point) -> Array:
        """`offset` where it is finite."""
        raise NotImplementedError

    def displace(self, anchor: Anchor, t: Array, origin: Array) -> Array:
        """x(t) - origin, formed before x is rounded."""
        raise NotImplementedError

    def weighted(self, anchor: Anchor, t: Array, origin: Array, log_weight: Array) -> Array:
        """`displace` times exp(log_weight), which may be finite where x is not."""
        return self.displace(anchor, t, origin) * jnp.exp(log_weight)

    def log_jacobian(self, anchor: Anchor, t: Array) -> Array:
        """log dx/du at the offset t."""
        raise NotImplementedError

    def log_jacobian_at(self, anchor: Anchor, t: Array, x: Array) -> Array:
        """The same where t is the offset of the float x."""
        return self.log_jacobian(anchor, t)

    def holds(self, anchor: Anchor) -> Array:
        """Whether the anchor lies at a finite u."""
        x = self.position(anchor)
        return jnp.isfinite(self.log_jacobian(anchor, jnp.zeros_like(x)) if self.open_ends else x)

    def growth(self, anchor: Anchor, t: Array) -> Array:
        """How much faster than t the distance from the anchor has grown, as a log."""
        start = self.log_jacobian(anchor, jnp.zeros_like(t))
        return jnp.maximum(self.log_jacobian(anchor, t) - start, 0)


@dataclass(frozen=True)
class Linear(Coordinate):
    """u = x / scale."""

    scale: Array
    open_ends: ClassVar[bool] = False

    @property
    def unit(self) -> Array:
        return self.scale

    def finite_offset(self, anchor: Array, less: Point) -> Array:
        return divide(less(anchor), self.scale)

    def displace(self, anchor: Array, t: Array, origin: Array) -> Array:
        return (anchor - origin) + self.scale * t

    def log_jacobian(self, anchor: Array, t: Array) -> Array:
        return jnp.log(self.scale) + jnp.zeros_like(t)


@dataclass(frozen=True)
class Log(Coordinate):
    """u = log(x - start)."""

    start: Array | float = 0.0

    @property
    def limits(self) -> tuple[Any, Any]:
        return self.start, jnp.inf

    def at_infinity(self, x: Array) -> Array:
        return (x <= self.start) | jnp.isinf(x)

    def inner_point(self, like: Array) -> Array:
        return jnp.ones_like(like) + self.start + jnp.abs(self.start)

    def finite_offset(self, anchor: Array, less: Point) -> Array:
        return log_quotient(less(self.start), anchor - self.start, less(anchor))

    def displace(self, anchor: Anchor, t: Array, origin: Array) -> Array:
        return self.weighted(anchor, t, origin, jnp.zeros((), t.dtype))

    def weighted(self, anchor: Array, t: Array, origin: Array, log_weight: Array) -> Array:
        distance, weight = anchor - self.start, jnp.exp(log_weight)
        close = jnp.abs(t) < 0.5
        near = ((anchor - origin) + distance * expm1_series(jnp.where(close, t, 0))) * weight
        # In two factors: exp(t) alone can leave the float range where the product does not.
        root = jnp.exp((t + log_weight) / 2)
        return jnp.where(close, near, (distance * root) * root + (self.start - origin) * weight)

    def log_jacobian(self, anchor: Array, t: Array) -> Array:
        return jnp.log(anchor - self.start) + t

    def holds(self, anchor: Anchor) -> Array:
        distance = self.position(anchor) - self.start
        return (distance > 0) & (distance < jnp.inf)


class LogitAnchor(NamedTuple):
    """An anchor in an interval, which may be closer to either end than x can show."""

    x: Array
    p: Array  # the share of the interval below it
    q: Array  # the share above it


@dataclass(frozen=True)
class Logit(Coordinate):
    """u = log((x - start) / (end - x))."""

    start: Array | float = 0.0
    end: Array | float = 1.0

    @property
    def limits(self) -> tuple[Any, Any]:
        return self.start, self.end

    def anchor(self, x: Array) -> LogitAnchor:
        width = self.end - self.start
        return LogitAnchor(x, (x - self.start) / width, (self.end - x) / width)

    def position(self, anchor: LogitAnchor) -> Array:
        return anchor.x

    def gap(self, anchor: LogitAnchor, x: Array) -> Array:
        # What rounding took from x near the upper end. It is 0 for an anchor made from a float.
        lost = (self.anchor(anchor.x).q - anchor.q) * (self.end - self.start)
        return (x - anchor.x) - jnp.where(anchor.q < anchor.p, lost, 0)

    def at_infinity(self, x: Array) -> Array:
        return (x <= self.start) | (x >= self.end)

    def inner_point(self, like: Array) -> Array:
        return jnp.zeros_like(like) + (self.start + self.end) / 2

    def finite_offset(self, anchor: LogitAnchor, less: Point) -> Array:
        lengths = less(anchor.x) + self.gap(anchor, anchor.x), less(self.start), -less(self.end)
        step, p, q = (length / (self.end - self.start) for length in lengths)
        return log_quotient(p, anchor.p, step) - log_quotient(q, anchor.q, -step)

    def _moved(self, anchor: LogitAnchor, t: Array) -> tuple[Array, Array, Array]:
        """p and q at the offset t, times their sum and exp(-max(t, 0)); and that sum."""
        decay = jnp.exp(-magnitude(t))
        p, q = anchor.p * jnp.where(t < 0, decay, 1), anchor.q * jnp.where(t < 0, 1, decay)
        return p, q, p + q

    def displace(self, anchor: LogitAnchor, t: Array, origin: Array) -> Array:
        p, q, total = self._moved(anchor, t)
        width, close = self.end - self.start, jnp.abs(t) < 0.5
        step = divide(p * q, total) * 2 * jnp.sinh(jnp.where(close, t, 0) / 2)
        near = width * step * jnp.exp(jnp.where(close, magnitude(t), 0) / 2) - self.gap(
            anchor, origin
        )
        from_start = (self.start - origin) + width * divide(p, total)
        from_end = (self.end - origin) - width * divide(q, total)
        return jnp.where(close, near, jnp.where(p < q, from_start, from_end))

    def log_jacobian(self, anchor: LogitAnchor, t: Array) -> Array:
        log_total = jnp.log(self._moved(anchor, t)[2])
        return jnp.log((self.end - self.start) * anchor.p * anchor.q) - magnitude(t) - 2 * log_total

    def holds(self, anchor: LogitAnchor) -> Array:
        return (self.end - self.start) * anchor.p * anchor.q > 0

    def growth(self, anchor: LogitAnchor, t: Array) -> Array:
        return jnp.minimum(jnp.abs(t), -jnp.log(jnp.where(t > 0, anchor.p, anchor.q)))


@dataclass(frozen=True)
class Asinh(Coordinate):
    """u = asinh((x - loc) / scale)."""

    loc: Array
    scale: Array

    @property
    def unit(self) -> Array:
        return self.scale

    def sinh_cosh(self, x: Array) -> tuple[Array, Array]:
        """sinh u and cosh u at x."""
        z = divide(x - self.loc, self.scale)
        return z, cosh_of(z)

    def _side(self, x: Array) -> tuple[Array, Array]:
        """The sign of u, and exp|u|."""
        z, root = self.sinh_cosh(x)
        return jnp.where(z < 0, -1, jnp.ones_like(z)), magnitude(z) + root

    def finite_offset(self, anchor: Array, less: Point) -> Array:
        lengths = less(self.loc), anchor - self.loc, less(anchor)
        return asinh_difference(*(divide(length, self.scale) for length in lengths))

    def displace(self, anchor: Array, t: Array, origin: Array) -> Array:
        return self.weighted(anchor, t, origin, jnp.zeros((), t.dtype))

    def weighted(self, anchor: Array, t: Array, origin: Array, log_weight: Array) -> Array:
        sign, here = self._side(anchor)
        outward, weight, close = sign * t, jnp.exp(log_weight), jnp.abs(t) < 0.5
        small = jnp.where(close, outward, 0)
        near = (here * jnp.expm1(small) - divide(jnp.expm1(-small), here)) * weight
        # In two factors, as in `Log`.
        up, down = (jnp.exp((log_weight + way) / 2) for way in (outward, -outward))
        far = ((self.scale * here) * up) * up - (divide(self.scale, here) * down) * down
        base = jnp.where(close, anchor, self.loc) - origin
        return base * weight + sign * (jnp.where(close, self.scale * near, far) / 2)

    def log_jacobian(self, anchor: Array, t: Array) -> Array:
        sign, here = self._side(anchor)
        u = jnp.log(here) + sign * t
        return jnp.log(self.scale / 2) + jnp.logaddexp(u, -u)

    def holds(self, anchor: Array) -> Array:
        return jnp.isfinite(self._side(anchor)[1]) & (self.scale < jnp.inf)
