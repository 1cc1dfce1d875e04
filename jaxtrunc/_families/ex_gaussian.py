"""The exponentially modified normal law."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._distributions.built_in import NEWTON_STEPS, Gated, closed_part
from jaxtrunc._distributions.family import Family
from jaxtrunc._special.elementary import bits, divide
from jaxtrunc._special.kernels import LogRatio, quadratic_reach
from jaxtrunc._special.mills import log_cdf_rest, reversed_hazard


class ExGaussian(Gated):
    """The law of a normal variable plus an independent exponential one.

    Args:
        loc: The normal's mean.
        scale: The normal's standard deviation.
        rate: One over the exponential's mean.

    Examples:
        >>> print(f"{jt.Truncated(jt.ExGaussian(0.0, 1.0, 0.5), low=5000.0).log_mass():.3f}")
        -2499.875
    """

    constraints = {"loc": REAL, "scale": POSITIVE, "rate": POSITIVE}

    def __init__(self, loc: ArrayLike, scale: ArrayLike, rate: ArrayLike) -> None:
        Family.__init__(self, loc=loc, scale=scale, rate=rate)

    @property
    def _joint(self) -> Array:
        """The z at which the normal's parabola goes over into the exponential's line."""
        return self.rate * self.scale

    def _gate(self, z: Array) -> tuple[Array, Array]:
        return z - self._joint, jnp.ones_like(z)

    def log_density(self, x: Array) -> Array:
        z, k = self._standardize(x), self._joint
        fall = jnp.where(z < k, (z / 2) * z, k * (z - k / 2))
        return jnp.log(self.rate) - fall + log_cdf_rest(z - k)

    def log_ratio(self, anchor: Array) -> LogRatio:
        z, k = self._standardize(anchor), self._joint
        a = z - k
        closed, start = jnp.where(a < 0, z, k), log_cdf_rest(a)

        def at(t: Array) -> Array:
            part = closed_part(a, t)
            line = jnp.where(a + t < 0, jnp.where(a < 0, 0, -a), jnp.where(a < 0, a + t, t))
            return (log_cdf_rest(a + t) - start) - part * (closed + part / 2) - k * line

        return at

    def _shape_at(self, z: Array) -> tuple[Array, Array, Array]:
        """The slope, and both results of `reversed_hazard`."""
        hazard, excess = reversed_hazard(z - self._joint)
        return jnp.where(z < self._joint, excess - z, hazard - self._joint), hazard, excess

    def reach(self, anchor: Array, direction: Array) -> Array:
        z = self._standardize(anchor)
        slope, hazard, excess = self._shape_at(z)
        opening = jnp.maximum(quadratic_reach(slope, hazard * excess), 1 / self._joint)
        closing = self._closing_reach(z, slope, hazard * excess, jnp.ones_like(z))
        return jnp.where(direction < 0, closing, opening)

    def _standard_mode(self, steps: int = 0) -> Array:
        # There the reversed hazard is the joint.
        z = jnp.sqrt(2 * jnp.log1p(0.4 / lax.stop_gradient(self._joint)))
        for _ in range(NEWTON_STEPS[bits(z)] + steps):
            slope, _, excess = self._shape_at(z)
            z += divide(jnp.log1p(divide(slope, self._joint)), excess)
        return z

    def _mean(self) -> Array:
        return self.loc + 1 / self.rate

    def _variance(self) -> Array:
        return self.scale**2 + self.rate**-2
