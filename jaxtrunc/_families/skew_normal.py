"""The skew-normal law of Azzalini (1985)."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._distributions.built_in import NEWTON_STEPS, Gated, closed_part
from jaxtrunc._distributions.family import Family
from jaxtrunc._special.elementary import LOG_2PI, bits
from jaxtrunc._special.kernels import LogRatio, quadratic_reach
from jaxtrunc._special.mills import log_cdf_rest, reversed_hazard


class SkewNormal(Gated):
    """The law with density 2 φ(z) Φ(skewness z) / scale, z = (x - loc) / scale.

    Args:
        loc: The location.
        scale: The positive unit of z.
        skewness: The shape, any real number. 0 gives the normal law.

    Examples:
        >>> print(f"{jt.Truncated(jt.SkewNormal(0.0, 1.0, 2.0), high=-10.0).log_mass():.2f}")
        -258.06
    """

    constraints = {"loc": REAL, "scale": POSITIVE, "skewness": REAL}

    def __init__(self, loc: ArrayLike, scale: ArrayLike, skewness: ArrayLike) -> None:
        Family.__init__(self, loc=loc, scale=scale, skewness=skewness)

    def _gate(self, z: Array) -> tuple[Array, Array]:
        return self.skewness * z, self.skewness

    def log_density(self, x: Array) -> Array:
        z = self._standardize(x)
        a = self.skewness * z
        closed, constant = jnp.where(a < 0, a, 0), math.log(2) - LOG_2PI / 2
        return (
            log_cdf_rest(a) - (z / 2) * z - (closed / 2) * closed - jnp.log(self.scale) + constant
        )

    def log_ratio(self, anchor: Array) -> LogRatio:
        z = self._standardize(anchor)
        a = self.skewness * z
        closed, start = jnp.where(a < 0, a, 0), log_cdf_rest(a)

        def at(t: Array) -> Array:
            part = closed_part(a, self.skewness * t)
            rest = log_cdf_rest(a + self.skewness * t) - start
            return rest - t * (z + t / 2) - part * (closed + part / 2)

        return at

    def reach(self, anchor: Array, direction: Array) -> Array:
        z, square = self._standardize(anchor), self.skewness**2
        hazard, excess = reversed_hazard(self.skewness * z)
        slope = self.skewness * hazard - z
        closing = self._closing_reach(z, slope, 1 + square * (hazard * excess), 1 + square)
        return jnp.where(direction * self.skewness < 0, closing, quadratic_reach(slope, 1.0))

    def _standard_mode(self, steps: int = 0) -> Array:
        # w = z / skewness is the reversed hazard at a. Lambert's W nearly solves that.
        square = self.skewness**2
        fixed = jnp.maximum(lax.stop_gradient(square), 1e-2)
        log = jax.nn.softplus(jnp.log(0.159 + 0.478 / (1 + fixed)) + 2 * jnp.log(fixed))
        w = jnp.sqrt(log * (1 - jnp.log1p(log) / (2 + log))) / fixed
        for _ in range(NEWTON_STEPS[bits(w)] + steps):
            hazard, excess = reversed_hazard(square * w)
            w *= 1 + jnp.log(hazard / w) / (1 + square * w * excess)
        return self.skewness * w

    def _standard_mean(self) -> Array:
        return math.sqrt(2 / math.pi) * self.skewness / jnp.hypot(1, self.skewness)

    def _mean(self) -> Array:
        return self.loc + self.scale * self._standard_mean()

    def _variance(self) -> Array:
        return self.scale**2 * (1 - self._standard_mean() ** 2)
