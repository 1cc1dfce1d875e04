"""The logistic law."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Mass
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import LocationScale, by_step
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import (
    ENDLESS_FALL,
    capped,
    divide,
    lost_share,
    magnitude,
    tails_of_odds,
)
from jaxtrunc._special.kernels import LogRatio, bernoulli_cumulant, cosh_reach


class Logistic(LocationScale):
    """The logistic law, with cdf 1 / (1 + exp(-z)), z = (x - loc) / scale.

    Args:
        loc: The mean.
        scale: The positive unit of z.

    Examples:
        >>> print(f"{jt.Truncated(jt.Logistic(), low=800.0).log_mass():.1f}")
        -800.0
    """

    def log_density(self, x: Array) -> Array:
        z = magnitude(self._standardize(x))
        return -z - 2 * jnp.log1p(jnp.exp(-z)) - jnp.log(self.scale)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array, Array]:
        """The slope, cdf and sf at the anchor."""
        z = self._standardize(anchor)
        return -jnp.tanh(z / 2), jax.nn.sigmoid(z), jax.nn.sigmoid(-z)

    def log_ratio(self, anchor: Array) -> LogRatio:
        slope, p, q = self._shape_at(anchor)
        return lambda t: slope * t - 2 * bernoulli_cumulant(p, q, t)

    def reach(self, anchor: Array, direction: Array) -> Array:
        slope, p, q = self._shape_at(anchor)
        return 2 * cosh_reach(slope, 4 * p * q, 2.0)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return _piece(self._outward(anchor, start, direction), length)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, float]]:
        return [
            (-self._standardize(anchor), 2.7)
        ]  # the poles at ±πi are double, so a little nearer

    def _minor(self, x: Array) -> Array:
        """exp(-|z|): the smaller tail over the larger."""
        z = self._standardize(x)
        return jnp.exp(-capped(jnp.where(x < self.loc, -z, z), ENDLESS_FALL))

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        return tails_of_odds(self._standardize(x))

    def mass_route(self, low: Array, high: Array) -> Mass:
        # F(b) - F(a) = F(b) (1 - F(a)) (1 - exp(a - b)).
        top = self._densest(low, high)
        # An end at `loc` counts as on the far side of it, as in `densest`.
        first = self._replace(loc=-self.loc)._minor(-low)
        size = lost_share(self._standard_step(low, high)) / ((1 + first) * (1 + self._minor(high)))

        def log_shape(x: Array) -> Array:
            step = self._standard_step(top, x)
            return jnp.where(x < self.loc, step, -step) - 2 * jnp.log1p(self._minor(x))

        return Mass(-magnitude(self._standardize(top)), size, log_shape, self._log_scale)

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        # Mirrored, if need be, so that a + b >= 0. The cdf at x is q F(a) + p F(b).
        a, b, width = (
            self._standardize(low),
            self._standardize(high),
            self._standard_step(low, high),
        )
        mirrored = a < -b
        a, b, p, q = select(mirrored, (-b, -a, q, p), (a, b, p, q))
        # Not exp(-a), whose derivatives overflow before it does.
        odds_a, odds_b = (jnp.exp(-capped(z, ENDLESS_FALL)) for z in (magnitude(a), b))
        cdf_a, cdf_b = divide(jnp.where(a < 0, odds_a, 1), 1 + odds_a), divide(1.0, 1 + odds_b)
        width = capped(width, ENDLESS_FALL)
        gain, lost, kept = divide(cdf_b, cdf_a), lost_share(width), jnp.exp(-width)
        # exp(distance) - 1, for the distances of z from a, from b and from 0.
        from_a = divide(p * lost * gain, q + p * kept * gain)
        from_b = divide(q * lost, kept * (p * gain + q))
        cdf, sf = q * cdf_a + p * cdf_b, q * (1 - cdf_a) + p * odds_b * cdf_b
        from_0 = jnp.where(
            a < 0, divide(magnitude(cdf - sf), jnp.where(cdf < sf, cdf, sf)), jnp.inf
        )
        base, size = select(from_a < from_0, (-1, from_a), (0, from_0))
        base, size = select(from_b < size, (1, from_b), (base, size))
        downward = jnp.where(base == 0, cdf < sf, base > 0) != mirrored
        step = jnp.log1p(size)
        return self._placed(
            low, high, jnp.where(mirrored, -base, base), jnp.where(downward, -step, step)
        )

    _quantile_route = by_step

    def _variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 3


@elementwise_jvp
def _piece(z: Array, length: Array) -> Array:
    """P(z < Z < z + length) over the density at z, for z >= 0."""
    odds, lost = jnp.exp(-z), lost_share(length)
    return lost * (1 + odds) / (1 + odds * (1 - lost))
