"""A map of a law that the user chose. That law's arrays become parameters of the new one."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.closure import opened
from jaxtrunc._core.fusion import member
from jaxtrunc._core.interval import UNBOUNDED
from jaxtrunc._families.base import Family
from jaxtrunc._families.mapped import Mapped
from jaxtrunc._queries import members, queries


class Wrapper(Mapped):
    """`inner` holds the base's parameters, `data` what it shares, and `form` all that is static."""

    static_fields = (*Family.static_fields, "form")
    bounds: Any = None  # of a base that was truncated
    data: Any
    form: Any
    inner: Any

    def __init__(self, base: Any, **parameters: Any) -> None:
        family = base
        while hasattr(family, "log_mass") and hasattr(family, "_family"):
            family = family.base
        if not isinstance(family, Family):
            raise TypeError(f"base must be a jaxtrunc family or a jt.Truncated, got {base!r}")
        if family.discrete:
            raise TypeError(f"base must be continuous, got {type(family).__name__}")
        static = tuple(item for item in vars(family).items() if item[0] in family.static_fields)
        self.form = type(family), static
        vars(self).update(self._holding(family))
        if family is not base:
            self.bounds = queries.ends(base._family, base._bounds)
        super().__init__(**parameters)

    @staticmethod
    def _holding(base: Family) -> dict[str, Any]:
        return {"inner": base.parameters()} | ({"data": base.shared()} if base.shared() else {})

    def __repr__(self) -> str:
        own = (f", {name}={getattr(self, name)}" for name in self.constraints)
        return f"{type(self).__name__}({self.base!r}{''.join(own)})"

    @property
    def base(self) -> Any:
        """The family that is mapped."""
        base = object.__new__(self.form[0])
        vars(base).update(self.inner, **(vars(self).get("data") or {}), **dict(self.form[1]))
        return base if self.precision is None else base.replace(precision=self.precision)

    @property
    def shared_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("data",) if "data" in vars(self) else ()

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return self.bounds is None and self.base.normalized

    @property
    def trusted(self) -> bool:  # type: ignore[override]
        return self.base.trusted

    @property
    def kinked(self) -> bool:  # type: ignore[override]
        return self.base.kinked

    @property
    def _has_user_map(self) -> bool:  # type: ignore[override]
        return self.base._has_user_map

    @property
    def has_log_ratio(self) -> bool:
        return self.base.has_log_ratio

    @property
    def base_support(self) -> tuple[Any, Any]:
        """`base_ends`, as plain numbers where they are fixed."""
        return self.bounds or self.base.support

    def base_ends(self) -> tuple[Array, Array]:
        start, end = self.base_support
        return jnp.asarray(start, self.dtype), jnp.asarray(end, self.dtype)

    def _opened(self) -> Self:
        own = {name: vars(self)[name] for name in ("inner", "data", "pair") if name in vars(self)}
        plain = len(own) == 1 and not issubclass(self.form[0], Wrapper)
        return self if plain else self.replace(**opened(own))

    def _base_supplies(self, hook: str) -> bool:
        return self.base.supplies(hook)

    def _own_type(self) -> Any:
        """The arrays, other than the base's, that decide the precision."""
        return [vars(self)[name] for name in self.constraints], self.bounds

    def joint_type(self, *others: Any) -> np.dtype:
        return self.base.joint_type(self._own_type(), others)

    def cast(self, dtype: Any = None) -> Self:
        dtype = self.dtype if dtype is None else dtype
        own = Family.cast(self.replace(inner={}), dtype)
        return own.replace(**self._holding(self.base.cast(dtype))).with_rank(len(self.batch_shape))

    def is_valid(self) -> Array:
        valid = self.base.is_valid()
        for name, constraint in self.constraints.items():
            valid &= constraint.holds(vars(self)[name])
        if self.bounds is not None:
            valid &= inputs.NUMBER.holds(self.bounds[0]) & (self.bounds[0] <= self.bounds[1])
        return valid

    @member
    def mode(self) -> Array:
        return members.ask(queries.mode, self._opened(), UNBOUNDED)

    def mode_guess(self) -> None:
        return None

    def _stacked(self, lead: int) -> Self:
        return Family._stacked(self.replace(**self._holding(self.base._stacked(lead))), lead)
