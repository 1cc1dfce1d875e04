"""The map from the real line onto a range, in which NUTS and autoguides move."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import transforms

from jaxtrunc._core import inputs
from jaxtrunc._special.elementary import bits, clamp, eps, magnitude

# An end is remote if it is this many times further from 0 than 1 and than the range itself.
# Measured from such an end, the numbers near 1 would be 1e-3 (float32) or 1e-8 apart.
_REMOTE = {32: 1e4, 64: 1e8}
# The coarsest grid of reachable values, in units of the law's scale, that draws no warning.
_COARSE = 0.01


class _Ends(NamedTuple):
    """Which ends the map is measured from, and the ends with harmless values where infinite."""

    from_low: Array
    from_high: Array
    has_low: Array
    has_high: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, low: Any, high: Any, xp: Any = jnp) -> "_Ends":
        reach = _REMOTE[bits(low)] * xp.maximum(xp.maximum(low, -high), 1)
        has_low, has_high = ~xp.isinf(low), ~xp.isinf(high)
        return cls(
            has_low & ~(low < -reach),
            has_high & ~(high > reach),
            has_low,
            has_high,
            xp.where(has_low, low, 0),
            xp.where(has_high, high, 0),
        )

    @property
    def free(self) -> Array:
        """Where neither end is near."""
        return ~self.from_low & ~self.from_high

    def sigmoid(self) -> tuple[Array, Array, Array]:
        """Where the map is a sigmoid, its width, and the shift that makes it exp at a near end."""
        used = self.has_low & self.has_high & ~self.free
        width = jnp.where(used, self.high - self.low, 1)
        side = jnp.where(self.from_low == self.from_high, 0, jnp.where(self.from_low, -1, 1))
        return used, width, side * jnp.log(width)

    def cap(self, x: Array) -> tuple[Array, Array]:
        """Where a free x heads for a remote end, and that end's size."""
        capped = self.free & jnp.where(x < 0, self.has_low, self.has_high)
        return capped, jnp.where(capped, jnp.where(x < 0, -self.low, self.high), 1)


class OntoRange(transforms.Transform):
    """From the real line, increasing: a sigmoid between two bounds, an exponential from one.

    A remote bound, such as 1e10 written for "none", bends the map only on the way to it.
    """

    sign = 1

    def __init__(self, interval: Any) -> None:
        self.interval = interval

    @classmethod
    def checked(cls, interval: Any) -> "OntoRange":
        """The map, after a warning if it cannot resolve the law on this range."""
        low, high = map(inputs.concrete, (interval.lower_bound, interval.upper_bound))
        if interval.bulk is not None and low is not None and high is not None:
            loc, scale = interval.bulk
            ends = _Ends.of(low, high, np)
            by_low = ends.from_low & ~(ends.from_high & (high - loc < loc - low))
            bound = np.where(by_low, low, high)
            gap = np.where(~ends.free & (low < loc) & (loc < high), np.abs(bound - loc), 0)
            if (coarse := np.finfo(low.dtype).eps * gap > _COARSE * scale).any():
                index, place = inputs.first_index(coarse)
                warnings.warn(
                    f"the bound {np.broadcast_to(bound, coarse.shape)[index]:g}{place} is so far "
                    f"from the law's bulk that {low.dtype} cannot resolve the law from there, and "
                    "inference may stick; leave that bound out, or use float64",
                    stacklevel=3,
                )
        return cls(interval)

    @property
    def codomain(self) -> Any:
        return self.interval

    def _ends(self) -> _Ends:
        return _Ends.of(self.interval.lower_bound, self.interval.upper_bound)

    def __call__(self, x: Array) -> Array:
        ends = self._ends()
        (between, width, shift), (capped, size) = ends.sigmoid(), ends.cap(x)
        u = x + shift
        # In logs: the sigmoid alone underflows where the width is vast.
        inward = jnp.exp(jnp.log(width) + jax.nn.log_sigmoid(-magnitude(u)))
        inward = jnp.where(shift == 0, width * jax.nn.sigmoid(-magnitude(u)), inward)
        step = jnp.exp(jnp.where(between | ends.free, 0, jnp.where(ends.from_low, x, -x)))
        y = jnp.where(ends.from_low, ends.low + step, ends.high - step)
        y = jnp.where(between, jnp.where(u < 0, ends.low + inward, ends.high - inward), y)
        bent = capped & (jnp.abs(x) > eps(size) * size)
        y = jnp.where(ends.free, jnp.where(bent, size * jnp.tanh(x / size), x), y)
        return clamp(y, self.interval.lower_bound, self.interval.upper_bound)

    def _inverse(self, y: Array) -> Array:
        ends = self._ends()
        (between, _, shift), (capped, size) = ends.sigmoid(), ends.cap(y)
        below = jnp.where(between | ends.from_low, y - ends.low, 1)
        above = jnp.where(between | ends.from_high, ends.high - y, 1)
        bent = capped & (jnp.abs(y) > eps(size) * size)
        free = jnp.where(bent, size * jnp.arctanh(jnp.where(bent, y, 0) / size), y)
        return jnp.where(ends.free, free, jnp.log(below) - (jnp.log(above) + shift))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        ends = self._ends()
        (between, width, shift), (capped, size) = ends.sigmoid(), ends.cap(x)
        # A cap is a sigmoid too: size tanh(x / size) has width 2 size in the argument 2 x / size.
        u = jnp.where(capped, 2 * (x / size), x + shift)
        bend = jnp.log(jnp.where(capped, 4, width)) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        plain = jnp.where(ends.from_low, x, jnp.where(ends.from_high, -x, 0))
        return jnp.where(between | capped, bend, plain)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, jnp.shape(self.interval.lower_bound))

    inverse_shape = forward_shape

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.interval,), (("interval",), {})

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, OntoRange) and self.interval.eq(other.interval, static=static)
