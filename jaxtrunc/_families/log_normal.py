"""The log-normal law."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Anchor, Log
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._family.base import summary
from jaxtrunc._family.builtin import OnPositives
from jaxtrunc._special.elementary import LOG_2PI, divide, tiny
from jaxtrunc._special.kernels import LogRatio, quadratic_reach


class _Point(NamedTuple):
    """An anchor at log x = u, which is `beyond` past a float x if no float holds it."""

    x: Array
    u: Array
    beyond: Array


class _WideLog(Log):
    """log x, for a law whose peak may lie outside the range of the floats."""

    def anchor(self, x: Array) -> _Point:
        return _Point(x, jnp.log(jnp.where(self.at_infinity(x), 1, x)), jnp.zeros_like(x))

    def position(self, anchor: _Point) -> Array:
        return anchor.x

    def gap(self, anchor: _Point, x: Array) -> Array:
        return x - anchor.x * jnp.exp(anchor.beyond)

    def finite_offset(self, anchor: Anchor, x: Array) -> Array:
        return super().finite_offset(anchor.x, x) - anchor.beyond

    def weighted(self, anchor: Anchor, t: Array, origin: Array, log_weight: Array) -> Array:
        return super().weighted(anchor.x, t + anchor.beyond, origin, log_weight)

    def log_jacobian(self, anchor: Anchor, t: Array) -> Array:
        return jnp.where(self.at_infinity(anchor.x), jnp.nan, anchor.u + t)


class LogNormal(OnPositives):
    """The law of exp(Y), where Y is normal with this `loc` and `scale`.

    Examples:
        >>> print(f"{jt.Truncated(jt.LogNormal(), low=1e15).median():.4g}")
        1.02e+15
    """

    constraints = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def coordinate(self) -> Log:
        return _WideLog()

    def log_height(self, anchor: _Point) -> Array:
        z = divide(anchor.u - self.loc, self.scale)
        return -(z / 2) * z - jnp.log(self.scale) - LOG_2PI / 2

    def log_density(self, x: Array) -> Array:
        anchor = self.coordinate().anchor(x)
        return jnp.where(x > 0, self.log_height(anchor) - anchor.u, -jnp.inf)

    def peak(self, low: Array, high: Array) -> _Point:
        limit = -math.log(tiny(self.loc)) - 2
        held = jnp.clip(self.loc, -limit, limit)
        return _Point(jnp.exp(held), self.loc, self.loc - held)

    def log_ratio(self, anchor: _Point) -> LogRatio:
        z, precision = divide(anchor.u - self.loc, self.scale), divide(1.0, self.scale)
        return lambda t: -(t * precision) * (z + t * precision / 2)

    def reach(self, anchor: _Point, direction: Array) -> Array:
        return self.scale * quadratic_reach((anchor.u - self.loc) / self.scale, 1.0)

    @summary
    def mode(self) -> Array:
        return jnp.exp(self.loc - self.scale**2)

    @summary
    def mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    @summary
    def variance(self) -> Array:
        return jnp.exp(2 * (self.loc + self.scale**2) + jnp.log(-jnp.expm1(-(self.scale**2))))
