"""A law shifted, scaled or mirrored."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.inputs import REAL, Constraint
from jaxtrunc._core.maps import Scaled, is_endless
from jaxtrunc._families.wrapper import Wrapper
from jaxtrunc._special.elementary import clamp, divide, magnitude


class Affine(Wrapper):
    """The law of loc + scale X. It is as exact in the tails as its base.

    Args:
        base: The law of X: a continuous family, or a `Truncated` one.
        loc: The shift.
        scale: The factor, which is not 0. A negative one mirrors the law.

    Examples:
        >>> minima = jt.Affine(jt.Gumbel(), loc=2.0, scale=-3.0)
        >>> print(f"{jt.Truncated(minima, high=-2998.0).log_mass():.1f}")
        -1000.0
    """

    constraints = {
        "loc": REAL,
        "scale": Constraint("finite and not 0", lambda x: (x != 0) & (abs(x) < np.inf)),
    }

    def __init__(self, base: Any, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(base, loc=loc, scale=scale)

    def through(self, inner: Coordinate) -> Scaled:
        return Scaled(inner, self.loc, self.scale, self.base_support)

    @property
    def support(self) -> tuple[Any, Any]:
        return self.through(Coordinate()).image(self.base_support)

    def _overflows(self, x: Array) -> Array | None:
        if not self.base.coordinate().open_ends:
            return None
        z, (start, end) = divide(x - self.loc, self.scale), self.base_ends()
        beyond, own = ((z == start) | (z == end)) & jnp.isinf(z), self.base._overflows(z)
        return (beyond if own is None else beyond | own) & jnp.isfinite(x)

    def _outlasts_floats(self) -> Array | bool:
        return self.base._outlasts_floats()

    def log_density(self, x: Array) -> Array:
        return self.base.log_density(self.coordinate().inverse(x)) - jnp.log(magnitude(self.scale))

    def log_density_at_limit(self, y: Array) -> Array:
        # At the ends alone, which are often constants, so that no row pays for it.
        g, value = self.coordinate(), jnp.full_like(y, -jnp.inf)
        for given, x in zip(self.base_support, self.base_ends(), strict=True):
            if not is_endless(given):
                value = jnp.where(y == g.forward(x), self.base.log_density(x), value)
        return value - jnp.log(magnitude(self.scale))

    def supplies(self, hook: str) -> bool:
        # Next to an end other than 0, a rounded x would lose a tail's digits.
        plain = all(isinstance(x, float) and x in (0, np.inf, -np.inf) for x in self.base_support)
        return super().supplies(hook) and (plain or hook != "tails_route")

    def tails_route(self, x: Array) -> tuple[Array, Array] | None:
        return super().tails_route(x) if self.supplies("tails_route") else None

    def mode_within(self, low: Array, high: Array) -> Array:
        first, last = self._base_interval(low, high)
        x = self.base.mode_within(first, last)
        return clamp(self.coordinate().forward(x), low, high)
