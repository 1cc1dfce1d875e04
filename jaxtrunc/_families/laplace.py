"""The Laplace law."""

import math

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Mass
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import LocationScale, by_step, entire
from jaxtrunc._special.decay import decay_quantile
from jaxtrunc._special.elementary import both_tails, decay_integral, divide, lost_share, magnitude
from jaxtrunc._special.kernels import LogRatio


class Laplace(LocationScale):
    """The Laplace law, with density proportional to exp(-|z|), z = (x - loc) / scale.

    Args:
        loc: The mean.
        scale: The positive unit of z.

    Examples:
        >>> print(f"{jt.Truncated(jt.Laplace(3.0, 0.5), high=-1e5).stddev():.4f}")
        0.5000
    """

    _kinked = True

    def log_density(self, x: Array) -> Array:
        return -magnitude(self._standardize(x)) - jnp.log(2 * self.scale)

    def log_ratio(self, anchor: Array) -> LogRatio:
        side = jnp.sign(anchor - self.loc)
        return lambda t: -t * jnp.where(side == 0, jnp.sign(t), side)

    def reach(self, anchor: Array, direction: Array) -> Array:
        return jnp.ones_like(anchor)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return decay_integral(
            jnp.where(direction * (anchor - self.loc) < 0, -1, jnp.ones_like(length)), length
        )

    _singularities = entire

    def _sides(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The densest x, and the lengths in z to its left and right."""
        top = self._densest(low, high)
        return top, self._standard_step(low, top), self._standard_step(top, high)

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        z = self._standardize(x)
        return both_tails(z < 0, -magnitude(z) - math.log(2))

    def mass_route(self, low: Array, high: Array) -> Mass:
        top, *lengths = self._sides(low, high)
        # No length is negative. But a shorter kernel is one in which LLVM branches around the
        # exponential, and a likelihood in a float32 loop then takes five times as long.
        left, right = (jnp.where(x < 0, 0, lost_share(x)) for x in lengths)
        return Mass(
            -magnitude(self._standardize(top)) - math.log(2),
            left + right,
            lambda x: jnp.where(
                x < self.loc, self._standard_step(top, x), self._standard_step(x, top)
            ),
            self._log_scale,
        )

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        top, left, right = self._sides(low, high)
        before, after = lost_share(left), lost_share(right)
        inner = jnp.where(p < q, p * (before + after) - before, after - q * (before + after))
        onward = (inner > 0) | (left == 0)
        sign, side = jnp.where(onward, 1, -jnp.ones_like(inner)), jnp.where(onward, after, before)
        outer = jnp.where(onward, q, p) * divide(before + after, side)
        near, far = decay_quantile(
            jnp.where(onward, right, left), divide(sign * inner, side), outer
        )
        start, step = select(near <= far, (top, near), (jnp.where(onward, high, low), -far))
        return start, self.scale * (sign * step)

    _quantile_route = by_step

    def _variance(self) -> Array:
        return 2 * self.scale**2
