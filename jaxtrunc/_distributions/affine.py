"""A law shifted, scaled or mirrored, and what any map of a user's chosen law needs."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.closure import opened
from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.inputs import REAL, Constraint
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.maps import Scaled, is_endless
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.mapped import Mapped
from jaxtrunc._distributions.truncated import Truncated, as_base
from jaxtrunc._queries.single import Single
from jaxtrunc._special.elementary import clamp, divide, magnitude


class Wrapper(Mapped):
    """`inner` holds the base's parameters, `data` what it shares, and `form` all that is static."""

    _static_fields = (*Family._static_fields, "form")
    bounds: Any = None  # of a base that was truncated
    data: Any
    form: Any
    inner: Any

    def __new__(cls, base: Any = None, *arguments: Any, **named: Any) -> Any:
        """The map of a mixture is a mixture of mapped components."""
        if isinstance(base, Distribution) and not isinstance(kind := as_base(base), Single):
            return kind.law._mapped(cls, *arguments, **named)
        return super().__new__(cls)

    def __init__(self, base: Any, **parameters: Any) -> None:
        family, kind = base, as_base(base)
        while isinstance(family, Truncated):
            family = family.base
        if not isinstance(family, Family):
            raise TypeError(f"{type(self).__name__} cannot take a mixture here; map its components")
        if family.discrete:
            raise TypeError(f"base must be continuous, got {type(family).__name__}")
        static = tuple(item for item in vars(family).items() if item[0] in family._static_fields)
        self.form = type(family), static
        vars(self).update(self._holding(family))
        if family is not base:
            self.bounds = kind.ends()
        super().__init__(**parameters)

    @staticmethod
    def _holding(base: Family) -> dict[str, Any]:
        return {"inner": base._parameters()} | ({"data": base._shared()} if base._shared() else {})

    def __repr__(self) -> str:
        own = (f", {name}={getattr(self, name)}" for name in self.constraints)
        return f"{type(self).__name__}({self.base!r}{''.join(own)})"

    @property
    def base(self) -> Family | Truncated:
        """The law of X."""
        if self.bounds is None:
            return self._base
        return Truncated._from_parts(
            None, (self._base, Interval(self.bounds[0], self.bounds[1], (False, False)))
        )

    @property
    def _dispatch_key(self) -> Any:
        return type(self), self._base._dispatch_key, self.normalized, self._supplies("_tails_route")

    @property
    def _base(self) -> Any:
        """The family within `base`."""
        base = object.__new__(self.form[0])
        vars(base).update(self.inner, **(vars(self).get("data") or {}), **dict(self.form[1]))
        return base if self._precision is None else base._replace(_precision=self._precision)

    @property
    def _shared_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("data",) if "data" in vars(self) else ()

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

    @property
    def _base_support(self) -> tuple[Any, Any]:
        """`_base_ends`, as plain numbers where they are fixed."""
        return self.bounds or self._base.support

    def _base_ends(self) -> tuple[Array, Array]:
        start, end = self._base_support
        return jnp.asarray(start, self.dtype), jnp.asarray(end, self.dtype)

    def _opened(self) -> Self:
        own = {name: vars(self)[name] for name in ("inner", "data", "pair") if name in vars(self)}
        plain = len(own) == 1 and not issubclass(self.form[0], Wrapper)
        return self if plain else self._replace(**opened(own))

    def _base_supplies(self, hook: str) -> bool:
        return self._base._supplies(hook)

    def _own_type(self) -> Any:
        """The arrays, other than the base's, that decide the precision."""
        return [vars(self)[name] for name in self.constraints], self.bounds

    def _joint_type(self, *others: Any) -> np.dtype:
        return self._base._joint_type(self._own_type(), others)

    def _cast(self, dtype: Any = None) -> Self:
        dtype = self.dtype if dtype is None else dtype
        own = Family._cast(self._replace(inner={}), dtype)
        return own._replace(**self._holding(self._base._cast(dtype)))._with_rank(
            len(self.batch_shape)
        )

    def _is_valid(self) -> Array:
        valid = self._base._is_valid()
        for name, constraint in self.constraints.items():
            valid &= constraint.holds(vars(self)[name])
        if self.bounds is not None:
            valid &= inputs.NUMBER.holds(self.bounds[0]) & (self.bounds[0] <= self.bounds[1])
        return valid

    def _mode_guess(self) -> None:
        return None

    def _stacked(self, lead: int) -> Self:
        return Family._stacked(self._replace(**self._holding(self._base._stacked(lead))), lead)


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
