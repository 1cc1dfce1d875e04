"""The coordinate of Y = g(X) for a monotone map g: that of X, read through the map.

A map adds two things to its inverse: the distance in x between two y, and the step back. Both are
measured from a float y, so that nothing cancels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.coordinates import Anchor, Coordinate, Log, Point
from jaxtrunc._core.inputs import choose
from jaxtrunc._core.trees import select
from jaxtrunc._special.decay import log_growth
from jaxtrunc._special.elementary import (
    decay_integral,
    divide,
    eps,
    huge,
    magnitude,
    next_up,
    with_value,
)
from jaxtrunc._special.logarithms import log_over

# A step in x, as a function of the log of a weight to multiply it by.
Step = Callable[[Array], Array]


class Site(NamedTuple):
    """The anchor `inner` of X, which lies `beyond` the x of the float y."""

    y: Array
    beyond: Array
    inner: Anchor


@dataclass(frozen=True)
class Map(Coordinate):
    """u is the `inner` coordinate of X, times the `sign` of the map's slope."""

    inner: Coordinate

    @property
    def sign(self) -> Any:
        """1 or -1, element by element."""
        return 1

    def forward(self, x: Array) -> Array:
        """y at x."""
        raise NotImplementedError

    def inverse(self, y: Array) -> Array:
        """x at y."""
        raise NotImplementedError

    def distance(self, y: Array, less: Point) -> Array:
        """The x of a point, less that of y."""
        raise NotImplementedError

    def moved(self, y: Array, step: Step, origin: Array, log_weight: Array) -> Array:
        """The point that lies `step` in x from y, less `origin`, times exp(`log_weight`)."""
        raise NotImplementedError

    def log_slope(self, y: Array, step: Array) -> Array:
        """log |dy/dx| at that point."""
        raise NotImplementedError

    def anchor(self, x: Array) -> Site:
        return Site(x, jnp.zeros_like(x), self.inner.anchor(self.inverse(x)))

    def held(self, y: Array) -> Array:
        """y moved to where a float can serve as a site. It has no derivatives."""
        first, last = (jnp.asarray(end, y.dtype) for end in lax.stop_gradient(self.limits))
        y = jnp.clip(lax.stop_gradient(y), next_up(first), -next_up(-last))
        return jnp.clip(y, -huge(y) / 16, huge(y) / 16)

    def site(self, inner: Anchor, near: Array) -> Site:
        """An anchor of X, seen from the float y that is closest to the x `near`."""
        y = self.held(self.forward(lax.stop_gradient(near)))
        x = self.inner.position(inner)
        return Site(y, jnp.where(jnp.isfinite(x), x, near) - self.inverse(y), inner)

    def position(self, anchor: Site) -> Array:
        return anchor.y

    def fixed(self, anchor: Site) -> Site:
        return self.anchor(lax.stop_gradient(anchor.y))

    def gap(self, anchor: Site, x: Array) -> Array:
        return self.sign * self.inner.gap(anchor.inner, self.inverse(x))

    def at_infinity(self, x: Array) -> Array:
        first, last = self.limits
        return (x <= first) | (x >= last)

    def inner_point(self, like: Array) -> Array:
        return self.forward(self.inner.inner_point(like))

    def _start(self, anchor: Site, target: Any, in_x: bool) -> tuple[Array, Array, Array]:
        """The fields of a site, with an x for its anchor, from which to measure a target."""
        return anchor.y, anchor.beyond, self.inner.position(anchor.inner)

    def finite_offset(self, anchor: Site, less: Point) -> Array:
        def less_in_x(c: Any) -> Array:
            y, beyond, x = self._start(anchor, c, True)
            return (self.distance(y, less) - beyond) + (0 if c is x else x - c)

        return self.sign * self.inner.finite_offset(anchor.inner, less_in_x)

    def displace(self, anchor: Site, t: Array, origin: Array) -> Array:
        return self.weighted(anchor, t, origin, jnp.zeros((), t.dtype))

    def weighted(self, anchor: Site, t: Array, origin: Array, log_weight: Array) -> Array:
        y, beyond, x = self._start(anchor, origin, False)

        def step(log_weight: Array) -> Array:
            inner = self.inner.weighted(anchor.inner, self.sign * t, x, log_weight)
            return inner + beyond * jnp.exp(log_weight)

        return self.moved(y, step, origin, log_weight)

    def log_jacobian(self, anchor: Site, t: Array) -> Array:
        inner, t = anchor.inner, self.sign * t
        step = self.inner.displace(inner, t, self.inner.position(inner)) + anchor.beyond
        return self.inner.log_jacobian(inner, t) + self.log_slope(anchor.y, step)

    def holds(self, anchor: Site) -> Array:
        return self.inner.holds(anchor.inner)


@dataclass(frozen=True)
class Exponentiated(Map):
    """y = scale exp(x)."""

    scale: Array

    @property
    def limits(self) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def forward(self, x: Array) -> Array:
        return self.scale * jnp.exp(x)

    def inverse(self, y: Array) -> Array:
        end = self.at_infinity(y)
        x = log_over(jnp.where(end, self.scale, y), self.scale)
        return jnp.where(end, jnp.where(y > 0, jnp.inf, jnp.full_like(x, -jnp.inf)), x)

    def distance(self, y: Array, less: Point) -> Array:
        return Log().finite_offset(y, less)

    def moved(self, y: Array, step: Step, origin: Array, log_weight: Array) -> Array:
        return Log().weighted(y, step(jnp.zeros((), y.dtype)), origin, log_weight)

    def log_slope(self, y: Array, step: Array) -> Array:
        return jnp.log(y) + step


@dataclass(frozen=True)
class BoxCox(Map):
    """y = loc + scale expm1(power x) / power, which is smooth through a power of 0."""

    loc: Array
    scale: Array
    power: Array

    @property
    def unit(self) -> Array:
        return self.scale

    @property
    def limits(self) -> tuple[Any, Any]:
        # Any nearer to 0, the end would lie beyond the floats.
        level = abs(self.power) < 1e-30
        end = self.loc - self.scale / choose(level, 1, self.power)
        rising, falling = ~level & (self.power > 0), ~level & (self.power < 0)
        return choose(rising, end, -math.inf), choose(falling, end, math.inf)

    def _slope(self, from_loc: Array) -> Array:
        """dy/dx. Rounding must not take it to 0 within the limits."""
        slope = self.scale + self.power * from_loc
        return with_value(slope, jnp.maximum(slope, self.scale * (eps(slope) / 4)))

    def forward(self, x: Array) -> Array:
        return self.loc + self.scale * decay_integral(-self.power, x)

    def inverse(self, y: Array) -> Array:
        end = self.at_infinity(y)
        step = jnp.where(end, self.loc, y) - self.loc
        x = log_growth(self.power, step, self.scale, self._slope(step))
        return jnp.where(end, jnp.where(y > self.loc, jnp.inf, jnp.full_like(x, -jnp.inf)), x)

    def distance(self, y: Array, less: Point) -> Array:
        slopes = self._slope(y - self.loc), self._slope(less(self.loc))
        return log_growth(self.power, less(y), *slopes)

    def moved(self, y: Array, step: Step, origin: Array, log_weight: Array) -> Array:
        x, slope = step(jnp.zeros((), y.dtype)), self._slope(y - self.loc)
        weight, close = jnp.exp(log_weight), jnp.abs(self.power * x) < 0.5
        near = slope * decay_integral(-self.power, jnp.where(close, x, 0)) * weight
        # In two factors, as in `Log`.
        root = jnp.exp((self.power * x + log_weight) / 2)
        far = divide((slope * root) * root - slope * weight, jnp.where(close, 1, self.power))
        return (y - origin) * weight + jnp.where(close, near, far)

    def log_slope(self, y: Array, step: Array) -> Array:
        return jnp.log(self._slope(y - self.loc)) + self.power * step


def inside(start: Array, end: Array) -> Array:
    """Some point between two ends, which may be infinite."""
    first = jnp.where(start > -jnp.inf, start, jnp.minimum(end, 1) - 2 * jnp.maximum(-end, 1))
    last = jnp.where(end < jnp.inf, end, first + 2 * jnp.maximum(jnp.abs(first), 1))
    return lax.stop_gradient(first / 2 + last / 2)


def is_endless(end: Any) -> bool:
    """Whether an end is known to be infinite while tracing."""
    return isinstance(end, float) and math.isinf(end)


@dataclass(frozen=True)
class Scaled(Map):
    """y = loc + scale x, for a scale of either sign. `ends` are those of X's support."""

    loc: Array
    scale: Array
    ends: tuple[Any, Any]

    @property
    def open_ends(self) -> bool:  # type: ignore[override]
        return self.inner.open_ends

    @property
    def unit(self) -> Array | None:
        return None if self.inner.unit is None else self.inner.unit * magnitude(self.scale)

    @property
    def sign(self) -> Array:
        return jnp.where(self.scale < 0, -1, jnp.ones_like(self.scale))

    @property
    def limits(self) -> tuple[Any, Any]:
        return self.image(self.inner.limits)

    def image(self, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        """The lowest and highest y of two x. Values in NumPy stay there."""
        if all(map(is_endless, ends)):
            return ends
        (first, last), falls = map(self.forward, ends), self.scale < 0
        return choose(falls, last, first), choose(falls, first, last)

    def forward(self, x: Any) -> Array:
        if isinstance(x, int | float):
            x = np.asarray(x, self.scale.dtype)
        end = abs(x) == math.inf
        y = self.loc + self.scale * choose(end, 0.0, x)
        return choose(end, choose(self.scale < 0, -x, x), y)

    def inverse(self, y: Array) -> Array:
        end = jnp.isinf(y)
        x = divide(jnp.where(end, self.loc, y) - self.loc, self.scale)
        x = jnp.where(end, self.sign * lax.stop_gradient(y), x)
        # Rounding must keep a y on its own side of each end.
        for side, given in zip((1, -1), self.ends, strict=True):
            if not is_endless(given):
                edge = jnp.asarray(given, x.dtype)
                inside = (side * self.sign) * (y - self.forward(edge)) > 0
                within = side * jnp.maximum(side * x, next_up(side * edge))
                x = with_value(x, jnp.where(end, x, jnp.where(inside, within, edge)))
        return x

    def distance(self, y: Array, less: Point) -> Array:
        return divide(less(y), self.scale)

    def _start(self, anchor: Site, target: Any, in_x: bool) -> tuple[Array, Array, Array]:
        # Next to a limit of the inner coordinate, a step from the anchor would cancel.
        best = super()._start(anchor, target, in_x)
        for limit in self.inner.limits:
            if not is_endless(limit) and target is not best[2]:
                x, i = jnp.asarray(limit, anchor.y.dtype), 2 if in_x else 0
                other = self.forward(x), jnp.zeros_like(x), x
                best = select(jnp.abs(other[i] - target) < jnp.abs(best[i] - target), other, best)
        return best

    def moved(self, y: Array, step: Step, origin: Array, log_weight: Array) -> Array:
        return (y - origin) * jnp.exp(log_weight) + self.scale * step(log_weight)

    def log_slope(self, y: Array, step: Array) -> Array:
        return jnp.log(magnitude(self.scale))

    def growth(self, anchor: Site, t: Array) -> Array:
        return self.inner.growth(anchor.inner, self.sign * t)
