"""The exponential power law, or generalised normal."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxtrunc._backend.loops import short_scan
from jaxtrunc._core.inputs import POSITIVE, REAL, Constraint
from jaxtrunc._core.trees import filled
from jaxtrunc._distributions.built_in import LocationScale
from jaxtrunc._distributions.family import Family
from jaxtrunc._families.gamma import Gamma
from jaxtrunc._integrators import panels
from jaxtrunc._integrators.integrator import MASS
from jaxtrunc._numerics.gauss_panels import ORDER
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import bits, divide, eps, lost_share, magnitude, raised
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._special.logarithms import log_quotient

# Terms of the series of exp(-z**power) that leave under an ulp on z <= 1.
_SERIES_TERMS = {32: 10, 64: 18}


class ExponentialPower(LocationScale):
    """The law with density proportional to exp(-|z|**power), z = (x - loc) / scale, power >= 1.

    Args:
        loc: The mean.
        scale: The positive unit of z.
        power: 1 gives the Laplace law, and 2 a normal one.

    Examples:
        >>> print(f"{jt.ExponentialPower(0.0, 1.0, 2.0).variance():.4f}")
        0.5000
    """

    constraints = {
        "loc": REAL,
        "scale": POSITIVE,
        "power": Constraint("at least 1 and finite", lambda x: (x >= 1) & (x < np.inf)),
    }
    _kinked = True

    def __init__(self, loc: ArrayLike, scale: ArrayLike, power: ArrayLike) -> None:
        Family.__init__(self, loc=loc, scale=scale, power=power)

    def _raised(self, z: Array) -> Array:
        """|z|**power, with the derivatives that exist at 0."""
        size = raised(jnp.where(z == 0, 1, magnitude(z)), self.power)
        return jnp.where(z == 0, jnp.where(self.power == 2, z * z, 0), size)

    def log_density(self, x: Array) -> Array:
        return (
            -self._raised(self._standardize(x))
            - jnp.log(2 * self.scale)
            - gammaln(1 + 1 / self.power)
        )

    def log_ratio(self, anchor: Array) -> LogRatio:
        z = self._standardize(anchor)
        start = self._raised(z)

        def at(t: Array) -> Array:
            close = jnp.abs(t) < jnp.abs(z)
            end = self._raised(z + t)
            growth = self.power * jnp.log1p(divide(jnp.where(close, t, 0), jnp.where(close, z, 1)))
            close &= growth < 1
            return jnp.where(close, -start * jnp.expm1(jnp.where(close, growth, 0)), start - end)

        return at

    def reach(self, anchor: Array, direction: Array) -> Array:
        z = jnp.abs(self._standardize(anchor))
        start = self._raised(z)
        growth = jnp.log1p(jnp.where(start > 1, 1 / start, start)) / self.power
        return jnp.where(start > 1, z * jnp.expm1(growth), jnp.exp(growth) - z)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        return _piece(self, self._outward(anchor, start, direction), length)

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, Array]]:
        # A panel that ends at the branch point errs by about (width / order²)**(power + 1).
        z = self._standardize(anchor)
        innermost = 0.1 * ORDER[bits(z)] ** 2 * eps(z) ** (1 / (self.power + 1))
        wall = jnp.minimum(1.5 / self.power, 1)
        return [(-z, jnp.minimum(innermost, 1)), (1 - z, wall), (-1 - z, wall)]

    def _variance(self) -> Array:
        return (
            self.scale**2 * jnp.exp(gammaln(1 + 3 / self.power) - gammaln(1 + 1 / self.power)) / 3
        )


@elementwise_jvp
def _piece(law: ExponentialPower, z: Array, length: Array) -> Array:
    """P(z < Z < z + length) over the density at z >= 0: a series up to 1, and a gamma's beyond."""
    power, inside = law.power, z < 1
    width = jnp.where(inside, jnp.where(length < 1 - z, length, 1 - z), 0)
    end = z + width
    # The term k has a factor end**(1 + k power), less that of z. `gain` is the share that is left.
    fall, apart = log_quotient(end, z, width), z > eps(z) * end
    gain, more = (jnp.where(apart, lost_share(x), 1) for x in (fall, power * fall))
    factor = law._raised(end)

    def add_term(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        total, term, gain = state
        term, gain = term * factor * (-1 / k), gain + (1 - gain) * more
        return (total + term * gain / (1 + k * power), term, gain), None

    first = tuple(filled(x, law.dtype, factor, more) for x in (width, end, gain))
    (near, _, _), _ = short_scan(
        add_term, first, np.arange(1, _SERIES_TERMS[bits(z)], dtype=law.dtype)
    )
    # From there on, z**power is a gamma variable of shape 1 / power, past its peak.
    joint, rest = jnp.where(inside, 1, z), length - width
    span = jnp.where(rest < jnp.inf, power * jnp.log1p(divide(rest, joint)), jnp.inf)
    gamma = Gamma(1 / power, jnp.ones_like(power))._cast(law.dtype)
    (far,) = panels.integrate(gamma, law._raised(joint), jnp.ones((), law.dtype), span, MASS)
    far *= joint / power
    return jnp.where(inside, jnp.exp(law._raised(z)) * (near + far / math.e), far)
