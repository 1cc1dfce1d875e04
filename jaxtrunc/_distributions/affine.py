"""A law shifted, scaled or mirrored, and what any map of a user's chosen law needs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.inputs import REAL, Constraint
from jaxtrunc._core.maps import Scaled, is_endless
from jaxtrunc._distributions.holder import Holder
from jaxtrunc._distributions.mapped import Mapped
from jaxtrunc._special.elementary import clamp, divide, magnitude


class Wrapper(Holder, Mapped):
    """A map of such a law. It has the methods of its base."""

    @property
    def _dispatch_key(self) -> Any:
        return type(self), self._base._dispatch_key, self.normalized, self._supplies("_tails_route")

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return self.bounds is None and self._base.normalized

    @property
    def _verified(self) -> bool:  # type: ignore[override]
        return self._base._verified

    @property
    def _kinked(self) -> bool:  # type: ignore[override]
        return self._base._kinked

    @property
    def _has_user_map(self) -> bool:  # type: ignore[override]
        return self._base._has_user_map

    @property
    def _has_log_ratio(self) -> bool:
        return self._base._has_log_ratio

    def _base_supplies(self, hook: str) -> bool:
        return self._base._supplies(hook)

    def _mode_guess(self) -> None:
        return None


class Affine(Wrapper):
    """The law of loc + scale X. It is as exact in the tails as its base.

    Args:
        base: The law of X: a continuous family, a `Truncated` law or a mixture. For a mixture the
            result is a `TruncatedMixture` of mapped components.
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

    def _through(self, inner: Coordinate) -> Scaled:
        return Scaled(inner, self.loc, self.scale, self._base_support)

    @property
    def support(self) -> tuple[Any, Any]:
        return self._through(Coordinate()).image(self._base_support)

    def _overflows(self, x: Array) -> Array | None:
        if not self._base.coordinate().open_ends:
            return None
        z, (start, end) = divide(x - self.loc, self.scale), self._base_ends()
        beyond, own = ((z == start) | (z == end)) & jnp.isinf(z), self._base._overflows(z)
        return (beyond if own is None else beyond | own) & jnp.isfinite(x)

    def _outlasts_floats(self) -> Array | bool:
        return self._base._outlasts_floats()

    def log_density(self, x: Array) -> Array:
        return self._base.log_density(self.coordinate().inverse(x)) - jnp.log(magnitude(self.scale))

    def _log_density_at_limit(self, y: Array) -> Array:
        # At the ends alone, which are often constants, so that no row pays for it.
        g, value = self.coordinate(), jnp.full_like(y, -jnp.inf)
        for given, x in zip(self._base_support, self._base_ends(), strict=True):
            if not is_endless(given):
                value = jnp.where(y == g.forward(x), self._base.log_density(x), value)
        return value - jnp.log(magnitude(self.scale))

    def _supplies(self, hook: str) -> bool:
        # Next to an end other than 0, a rounded x would lose a tail's digits.
        plain = all(isinstance(x, float) and x in (0, np.inf, -np.inf) for x in self._base_support)
        return super()._supplies(hook) and (plain or hook != "_tails_route")

    def _tails_route(self, x: Array) -> tuple[Array, Array] | None:
        return super()._tails_route(x) if self._supplies("_tails_route") else None

    def _mode_within(self, low: Array, high: Array) -> Array:
        first, last = self._base_interval(low, high)
        x = self._base._mode_within(first, last)
        return clamp(self.coordinate().forward(x), low, high)
