"""A monotone map that the user wrote, with its inverse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.coordinates import Anchor, Point
from jaxtrunc._core.maps import Map, Site, inside
from jaxtrunc._core.trees import filled, select
from jaxtrunc._special.elementary import clamp, eps, huge, magnitude, next_up, with_value
from jaxtrunc._special.elementwise import with_slope

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class UserMap(Map):
    """The functions work element by element. They are never asked outside X's support, `ends`."""

    there: Function
    back: Function
    ends: tuple[Array, Array]
    images: tuple[Array, Array]  # of those ends

    @staticmethod
    def image(there: Function, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """The function's limits at both ends. Only a finite one at a finite end may move."""
        spare, vast = inside(*ends), huge(ends[0]) ** 0.5 / 4

        def at(end: Array, inward: int) -> Array:
            fixed = lax.stop_gradient(end)
            near = jnp.clip(inward * next_up(inward * fixed), -vast, vast)
            y, limit = lax.stop_gradient((there(fixed), there(near)))
            y = jnp.where(jnp.isnan(y), limit, y)
            x = jnp.where(jnp.isfinite(y), jnp.clip(end, -vast, vast), spare)
            steep = ~jnp.isfinite(with_slope(there)(lax.stop_gradient(x))[1])
            moving = there(jnp.where(steep, near, x))
            return with_value(jnp.where(jnp.isfinite(y), moving, 0), y)

        return at(ends[0], 1), at(ends[1], -1)

    @property
    def sign(self) -> Array:
        return jnp.where(self.images[1] < self.images[0], -1, jnp.ones_like(self.images[0]))

    def in_order(self, pair: Any) -> tuple[Array, Array]:
        """Values at the two ends of X, as those at the lowest and highest y."""
        return select(self.sign < 0, pair[::-1], pair)

    @property
    def limits(self) -> tuple[Any, Any]:
        first, last = self.in_order(self.images)
        opens = self.in_order(tuple(map(self.inner.at_infinity, self.ends)))
        return jnp.where(opens[0], first, -jnp.inf), jnp.where(opens[1], last, jnp.inf)

    def forward(self, x: Array) -> Array:
        outside = (x <= self.ends[0]) | (x >= self.ends[1])
        y = self.there(jnp.where(outside, inside(*self.ends), x))
        return jnp.where(outside, jnp.where(x <= self.ends[0], *self.images), y)

    def _at_ends(self, y: Array) -> tuple[Array, Array]:
        """Where y has reached the image of each end."""
        return self.sign * y <= self.sign * self.images[
            0
        ], self.sign * y >= self.sign * self.images[1]

    def inverse(self, y: Array) -> Array:
        (before, after), (start, end) = self._at_ends(y), self.ends
        x = self.back(jnp.where(before | after, self.inner_point(y), y))
        first, last = lax.stop_gradient((start, end))
        x = clamp(x, next_up(first), -next_up(-last))
        return jnp.where(before, start, jnp.where(after, end, x))

    def inner_point(self, like: Array) -> Array:
        return lax.stop_gradient(filled(self.there(inside(*self.ends)), like.dtype, like))

    def held(self, y: Array) -> Array:
        # At a closed end the slope may be 0 or infinite, and so may y.
        fixed = lax.stop_gradient(y)
        (before, after), (start, end) = self._at_ends(fixed), self.ends
        x = jnp.where(before, start, end)
        near = x + jnp.sign(inside(start, end) - x) * eps(y) * jnp.maximum(jnp.abs(x), 1)
        closed = (before | after) & ~self.inner.at_infinity(x)
        near = self.forward(jnp.where(closed, near, inside(start, end)))
        return super().held(jnp.where(closed, near, fixed))

    def anchor(self, x: Array) -> Site:
        y, place = jnp.where(jnp.logical_or(*self._at_ends(x)), self.held(x), x), self.inverse(x)
        beyond = jnp.where((y == x) | jnp.isinf(place), 0, place - self.inverse(y))
        return Site(y, beyond, self.inner.anchor(place))

    def offset(self, anchor: Site, x: Array) -> Array:
        at_end = jnp.logical_or(*self._at_ends(x))
        y = jnp.where(at_end, self.inner_point(x), x)
        to_end = self.sign * self.inner.offset(anchor.inner, self.inverse(x))
        return jnp.where(at_end, to_end, self.finite_offset(anchor, lambda c: y - c))

    def finite_offset(self, anchor: Site, less: Point) -> Array:
        x, start = self.inverse(less(0.0)), self.inner.position(anchor.inner)
        step = less(anchor.y)
        line = _along_tangent(self.back, anchor.y, step) - anchor.beyond

        def less_in_x(c: Any) -> Array:
            return _better(x - c, line + (start - c), x, jnp.abs(line) + jnp.abs(start - c))

        return self.sign * self.inner.finite_offset(anchor.inner, less_in_x)

    def _point(self, inner: Anchor, t: Array) -> Array:
        """The x at an offset, within the support."""
        x = self.inner.displace(inner, self.sign * t, jnp.zeros((), t.dtype))
        first, last = lax.stop_gradient(self.ends)
        return clamp(
            x, jnp.maximum(next_up(first), -huge(x)), jnp.minimum(-next_up(-last), huge(x))
        )

    def displace(self, anchor: Site, t: Array, origin: Array) -> Array:
        start, y = self.inner.position(anchor.inner), self.there(self._point(anchor.inner, t))
        step = self.inner.displace(anchor.inner, self.sign * t, start) + anchor.beyond
        line = _along_tangent(self.there, start - anchor.beyond, step)
        size = jnp.abs(line) + jnp.abs(anchor.y - origin)
        return _better(y - origin, (anchor.y - origin) + line, y, size)

    def weighted(self, anchor: Site, t: Array, origin: Array, log_weight: Array) -> Array:
        return self.displace(anchor, t, origin) * jnp.exp(log_weight)

    def log_slope(self, y: Array, step: Array) -> Array:
        return self._log_slope_at(self.inverse(y) + step)

    def _log_slope_at(self, x: Array) -> Array:
        return jnp.log(magnitude(with_slope(self.there)(x)[1]))

    def log_jacobian(self, anchor: Site, t: Array) -> Array:
        inner = self.inner.log_jacobian(anchor.inner, self.sign * t)
        return inner + self._log_slope_at(self._point(anchor.inner, t))


def _along_tangent(function: Function, start: Array, step: Array) -> Array:
    """The function's change over a step, by the midpoint rule. It has no derivatives."""
    start, step = lax.stop_gradient((start, step))
    return lax.stop_gradient(step * with_slope(function)(start + step / 2)[1])


def _better(difference: Array, line: Array, size: Array, line_size: Array) -> Array:
    """A difference of numbers of some `size`, with the digits that a `line` has beyond theirs."""
    size = jnp.abs(size)
    agrees = (jnp.abs(line - difference) <= 4 * eps(size) * size) & (line_size < size / 16)
    return with_value(difference, jnp.where(agrees & (size < jnp.inf), line, difference))
