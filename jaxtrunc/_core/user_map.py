"""A monotone map that the user wrote, with its inverse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.coordinates import Anchor, Point
from jaxtrunc._core.maps import Map, Site, inside
from jaxtrunc._core.trees import filled, select
from jaxtrunc._special.derivatives import with_slope
from jaxtrunc._special.elementary import clamp, eps, huge, magnitude, next_up, with_value

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class UserMap(Map):
    """The functions work element by element. They are never asked outside X's support, `ends`."""

    there: Function
    back: Function
    ends: tuple[Array, Array]
    images: tuple[Array, Array]  # of those ends
    heavy: tuple[Any, Any]  # positive where X has mass to speak of beyond its `last_floats`

    @staticmethod
    def image(there: Function, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        """The function's limits at both ends. Only a finite one at a finite end may move."""
        fallback, vast = inside(*ends), huge(ends[0]) ** 0.5 / 4

        def at(end: Array, inward: int) -> Array:
            fixed = lax.stop_gradient(end)
            near = jnp.clip(inward * next_up(inward * fixed), -vast, vast)
            y, limit = lax.stop_gradient((there(fixed), there(near)))
            y = jnp.where(jnp.isnan(y), limit, y)
            x = jnp.where(jnp.isfinite(y), jnp.clip(end, -vast, vast), fallback)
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
        first, last = last_floats(lax.stop_gradient(self.ends))
        lost = ((x < first) & (self.heavy[0] > 0)) | ((x > last) & (self.heavy[1] > 0))
        x = jnp.where(lost, jnp.nan, clamp(x, first, last))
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

    def _point(self, inner: Anchor, t: Array) -> tuple[Array, Array]:
        """The x at an offset, within the floats of the support; and where it truly lies beyond."""
        x = self.inner.displace(inner, self.sign * t, jnp.zeros((), t.dtype))
        ends = lax.stop_gradient(self.ends)
        (first, last), finite = last_floats(ends), jnp.isfinite(t)
        # Rounding onto an end other than 0 is too common to refuse, unless much mass does so.
        tells = (
            ((end == 0) | jnp.isinf(end) | (heavy > 0)) & self.inner.at_infinity(end)
            for end, heavy in zip(ends, self.heavy, strict=True)
        )
        beyond = ((x < first) & next(tells)) | ((x > last) & next(tells))
        return clamp(x, first, last), beyond & finite

    def displace(self, anchor: Site, t: Array, origin: Array) -> Array:
        (x, beyond), start = self._point(anchor.inner, t), self.inner.position(anchor.inner)
        step = self.inner.displace(anchor.inner, self.sign * t, start) + anchor.beyond
        y, line = self.there(x), _along_tangent(self.there, start - anchor.beyond, step)
        size = jnp.abs(line) + jnp.abs(anchor.y - origin)
        # There the last float serves only if the map has all but reached its limit.
        image = lax.stop_gradient(jnp.where(self.sign * t < 0, *self.images))
        settled = (y == image) | (jnp.abs(y - image) <= eps(y) * jnp.abs(anchor.y - image))
        settled &= (y == image) | jnp.isfinite(image)
        y = _better(y - origin, (anchor.y - origin) + line, y, size)
        return jnp.where(beyond & ~settled, jnp.nan, y)

    def weighted(self, anchor: Site, t: Array, origin: Array, log_weight: Array) -> Array:
        return self.displace(anchor, t, origin) * jnp.exp(log_weight)

    def log_slope(self, y: Array, step: Array) -> Array:
        """At y itself. The inverse's slope keeps its digits where the map flattens."""
        size = lax.stop_gradient(jnp.maximum(jnp.abs(y), 1))
        return jnp.log(size) - jnp.log(magnitude(jax.jvp(self.back, (y,), (size,))[1]))

    def log_jacobian(self, anchor: Site, t: Array) -> Array:
        slope = with_slope(self.there)(self._point(anchor.inner, t)[0])[1]
        return self.inner.log_jacobian(anchor.inner, self.sign * t) + jnp.log(magnitude(slope))

    def log_jacobian_at(self, anchor: Site, t: Array, y: Array) -> Array:
        y = jnp.where(jnp.logical_or(*self._at_ends(y)), self.held(y), y)
        return self.inner.log_jacobian(anchor.inner, self.sign * t) + self.log_slope(y, 0 * y)


def last_floats(ends: tuple[Array, Array]) -> tuple[Array, Array]:
    """The lowest and highest normal floats within two ends."""
    return jnp.maximum(next_up(ends[0]), -huge(ends[0])), jnp.minimum(
        -next_up(-ends[1]), huge(ends[1])
    )


def _along_tangent(function: Function, start: Array, step: Array) -> Array:
    """The function's change over a step, by the midpoint rule. It has no derivatives."""
    start, step = lax.stop_gradient((start, step))
    return lax.stop_gradient(step * with_slope(function)(start + step / 2)[1])


def _better(difference: Array, line: Array, size: Array, line_size: Array) -> Array:
    """A difference of numbers of some `size`, with the digits that a `line` has beyond theirs."""
    size = jnp.abs(size)
    agrees = (jnp.abs(line - difference) <= 4 * eps(size) * size) & (line_size < size / 16)
    return with_value(difference, jnp.where(agrees & (size < jnp.inf), line, difference))
