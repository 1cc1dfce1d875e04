"""What groups of built-in families have in common."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.contract import Local
from jaxtrunc._core.coordinates import Coordinate, Linear, Log
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._families.base import Family, summary
from jaxtrunc._special.elementary import divide, not_below_zero
from jaxtrunc._special.logarithms import log_quotient


class BuiltIn(Family):
    """A family whose hooks the tests vouch for, so that nothing is checked at run time."""

    normalized = True
    trusted = True


class Tie(NamedTuple):
    """A rule for the first of several parameters. As in a `Constraint`, it uses operators alone."""

    names: tuple[str, ...]
    rule: str
    holds: Callable[..., Any]


class Tied(BuiltIn):
    """A family whose parameters must also fit each other."""

    ties: ClassVar[tuple[Tie, ...]] = ()

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        for names, rule, holds in self.ties:
            known = [inputs.concrete(getattr(self, name)) for name in names]
            values = [x.astype(self.dtype) for x in known if x is not None]
            if len(values) == len(names):
                if names == ("high", "low"):
                    narrowing.require_apart({x: parameters[x] for x in names[::-1]}, self.dtype)
                with np.errstate(over="ignore"):
                    inputs.require(names[0], values[0], holds(*values), rule)

    def is_valid(self) -> Array:
        valid = super().is_valid()
        for names, _, holds in self.ties:
            valid &= holds(*(getattr(self, name) for name in names))
        return valid


class LocationScale(BuiltIn):
    """A law of z = (x - loc) / scale that peaks at `loc`."""

    constraints = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def standardize(self, x: Array) -> Array:
        """z at x."""
        return divide(x - self.loc, self.scale)

    def standard_step(self, start: Array, end: Array) -> Array:
        """The distance from one x to another in units of the scale, with all its digits."""
        return divide(end - start, self.scale)

    def outward(self, anchor: Array, start: Array, direction: Array) -> Array:
        """|z| where a piece starts. It is 0 for the empty side of an anchor that faces the peak."""
        return not_below_zero(direction * (self.standardize(anchor) + start))

    def densest(self, low: Array, high: Array) -> Array:
        """`loc` moved into the interval."""
        return jnp.where(low > self.loc, low, jnp.where(high < self.loc, high, self.loc))

    def log_scale(self, x: Array) -> Array:
        """The `log_stretch` of a mass in z."""
        return jnp.log(self.scale)

    def placed(self, low: Array, high: Array, base: Array, step: Array) -> tuple[Array, Array]:
        """`low`, `loc` or `high` for a `base` of -1, 0 or 1, and `step` scales in units of x."""
        return jnp.where(base < 0, low, jnp.where(base > 0, high, self.loc)), self.scale * step

    def local(self, x: Array) -> Local:
        return Local(Linear(jnp.ones_like(x)), x, self.replace(loc=self.loc - x))

    def coordinate(self) -> Coordinate:
        return Linear(self.scale)

    def peak(self, low: Array, high: Array) -> Array:
        return self.loc

    @summary
    def mode(self) -> Array:
        return self.loc

    @summary
    def mean(self) -> Array:
        return self.loc


class OnPositives(BuiltIn):
    """A law on x > 0 that is log-concave in log x."""

    support = (0.0, np.inf)

    def coordinate(self) -> Log:
        return Log()


def entire(family: Any, anchor: Any) -> tuple[()]:
    """The `singularities` of a density that has none."""
    return ()


def by_step(family: Any, low: Array, high: Array, p: Array, q: Array, origin: Array) -> Array:
    """The `quantile_route` of a family whose `quantile_step` gives an x and the step from it."""
    start, step = family.quantile_step(low, high, p, q)
    return (start - origin) + step


def log_distance(start: Array, end: Array) -> Array:
    """log(end / start) for 0 <= start <= end <= inf."""
    endless = (start <= 0) | (end == jnp.inf)
    return jnp.where(endless, jnp.inf, log_quotient(end, start, end - start))


def grown(start: Array, log_factor: Array, origin: Array) -> Array:
    """start exp(log_factor) - origin, formed before the product is rounded."""
    return Log().displace(start, log_factor, origin)
