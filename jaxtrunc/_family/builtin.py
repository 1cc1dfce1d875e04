"""What groups of built-in families have in common."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Coordinate, Linear, Log
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._family.base import Family, summary
from jaxtrunc._special.elementary import divide


class BuiltIn(Family):
    """A family whose hooks the tests vouch for, so that nothing is checked at run time."""

    normalized = True
    trusted = True


class LocationScale(BuiltIn):
    """A law of z = (x - loc) / scale that peaks at `loc`."""

    constraints = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def standardize(self, x: Array) -> Array:
        """z at x."""
        return divide(x - self.loc, self.scale)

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
