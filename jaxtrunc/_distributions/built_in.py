"""What groups of built-in families have in common."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.contract import Local
from jaxtrunc._core.coordinates import Coordinate, Linear, Log
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._distributions.family import Family
from jaxtrunc._special.elementary import divide, not_below_zero
from jaxtrunc._special.kernels import quadratic_reach
from jaxtrunc._special.logarithms import log_quotient


class BuiltIn(Family):
    """A family whose hooks the tests vouch for, so that nothing is checked at run time."""

    normalized = True
    _verified = True


class Tie(NamedTuple):
    """A rule for the first of several parameters. As in a `Constraint`, it uses operators alone."""

    names: tuple[str, ...]
    rule: str
    holds: Callable[..., Any]


class Tied(BuiltIn):
    """A family whose parameters must also fit each other."""

    _ties: ClassVar[tuple[Tie, ...]] = ()

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        for names, rule, holds in self._ties:
            known = [inputs.concrete(getattr(self, name)) for name in names]
            values = [x.astype(self.dtype) for x in known if x is not None]
            if len(values) == len(names):
                if names == ("high", "low"):
                    narrowing.require_apart({x: parameters[x] for x in names[::-1]}, self.dtype)
                with np.errstate(over="ignore"):
                    inputs.require(names[0], values[0], holds(*values), rule)

    def _is_valid(self) -> Array:
        valid = super()._is_valid()
        for names, _, holds in self._ties:
            valid &= holds(*(getattr(self, name) for name in names))
        return valid


class LocationScale(BuiltIn):
    """A law of z = (x - loc) / scale that peaks at `loc`."""

    constraints = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def _standardize(self, x: Array) -> Array:
        """z at x."""
        return divide(x - self.loc, self.scale)

    def _standard_step(self, start: Array, end: Array) -> Array:
        """The distance from one x to another in units of the scale, with all its digits."""
        return divide(end - start, self.scale)

    def _outward(self, anchor: Array, start: Array, direction: Array) -> Array:
        """|z| where a piece starts. It is 0 for the empty side of an anchor that faces the peak."""
        return not_below_zero(direction * (self._standardize(anchor) + start))

    def _densest(self, low: Array, high: Array) -> Array:
        """`loc` moved into the interval."""
        return jnp.where(low > self.loc, low, jnp.where(high < self.loc, high, self.loc))

    def _log_scale(self, x: Array) -> Array:
        """The `log_stretch` of a mass in z."""
        return jnp.log(self.scale)

    def _placed(self, low: Array, high: Array, base: Array, step: Array) -> tuple[Array, Array]:
        """`low`, `loc` or `high` for a `base` of -1, 0 or 1, and `step` scales in units of x."""
        return jnp.where(base < 0, low, jnp.where(base > 0, high, self.loc)), self.scale * step

    def _local(self, x: Array) -> Local:
        return Local(Linear(jnp.ones_like(x)), x, self._replace(loc=self.loc - x))

    def coordinate(self) -> Coordinate:
        return Linear(self.scale)

    def peak(self, low: Array, high: Array) -> Array:
        return self.loc

    def _mode(self) -> Array:
        return self.loc

    def _mean(self) -> Array:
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
    """The `_quantile_route` of a family whose `_quantile_step` gives an x and the step from it."""
    start, step = family._quantile_step(low, high, p, q)
    return (start - origin) + step


def log_distance(start: Array, end: Array) -> Array:
    """log(end / start) for 0 <= start <= end <= inf."""
    endless = (start <= 0) | (end == jnp.inf)
    return jnp.where(endless, jnp.inf, log_quotient(end, start, end - start))


def grown(start: Array, log_factor: Array, origin: Array) -> Array:
    """start exp(log_factor) - origin, formed before the product is rounded."""
    return Log().displace(start, log_factor, origin)


# Newton steps from a guess that put the peak within the root of an ulp.
NEWTON_STEPS = {32: 2, 64: 3}
# Φ grows as exp(y² / 2) along the imaginary axis, and harms a Gauss rule from about here.
_GATE_HEIGHT = 4.5


class Gated(LocationScale):
    """A law that is log-concave in z, and bends sharply where its gate closes."""

    def _gate(self, z: Array) -> tuple[Array, Array]:
        """a, and its slope."""
        raise NotImplementedError

    def _standard_mode(self, steps: int = 0) -> Array:
        """The z of the peak, after this many more steps than an anchor needs."""
        raise NotImplementedError

    def _closing_reach(self, z: Array, slope: Array, curvature: Array, most: Array) -> Array:
        """The `reach` towards the closed gate, past which the curvature is the `most`."""
        a, speed = self._gate(z)
        past = jnp.maximum(a, 0) / jnp.abs(speed) + quadratic_reach(slope, most)
        return jnp.fmin(quadratic_reach(slope, curvature), past)

    def peak(self, low: Array, high: Array) -> Array:
        return self.loc + self.scale * lax.stop_gradient(self)._standard_mode()

    def _singularities(self, anchor: Array) -> Sequence[tuple[Array, Array]]:
        a, speed = self._gate(self._standardize(anchor))
        return [(-a / speed, _GATE_HEIGHT / jnp.abs(speed))]

    def _mode(self) -> Array:
        return self.loc + self.scale * self._standard_mode(1)


def closed_part(a: Array, step: Array) -> Array:
    """min(a + step, 0) - min(a, 0), with all its digits."""
    ends_closed = a + step < 0
    return jnp.where(a < 0, jnp.where(ends_closed, step, -a), jnp.where(ends_closed, a + step, 0))
