"""A family that is made from a continuous law of the user's choice."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.closure import opened
from jaxtrunc._core.interval import Interval
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.truncated import Truncated, as_base
from jaxtrunc._queries.single import Single


def form_of(family: Any) -> Any:
    """A family's class, and all of it that is static."""
    return type(family), tuple(x for x in vars(family).items() if x[0] in family._static_fields)


def rebuilt(form: Any, attributes: dict[str, Any]) -> Any:
    """The family of that form, with these other attributes."""
    family = object.__new__(form[0])
    vars(family).update(attributes, **dict(form[1]))
    return family


def interval_of(bounds: Any) -> Interval | None:
    """Two inclusive bounds, or None."""
    return bounds and Interval(bounds[0], bounds[1], (False, False))


class Holder(Family):
    """`inner` holds the base's parameters, `data` what it shares, and `form` all that is static."""

    _static_fields = (*Family._static_fields, "form")
    bounds: Any = None  # of a base that was truncated
    data: Any
    form: Any
    inner: Any

    def __new__(cls, base: Any = None, *arguments: Any, **named: Any) -> Any:
        """What is made from a mixture is a mixture of what is made from its components."""
        if isinstance(base, Distribution) and not isinstance(kind := as_base(base), Single):
            return cls._as_mixture(kind.law._mapped(cls, *arguments, **named))
        return super().__new__(cls)

    @staticmethod
    def _as_mixture(law: Any) -> Any:
        return law

    def __init__(self, base: Any, **parameters: Any) -> None:
        family, kind = base, as_base(base)
        while isinstance(family, Truncated):
            family = family.base
        if not isinstance(family, Family):
            raise TypeError(f"{type(self).__name__} cannot take a mixture here; map its components")
        if family.discrete:
            raise TypeError(f"base must be continuous, got {type(family).__name__}")
        self.form = form_of(family)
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
        return Truncated._from_parts(None, (self._base, interval_of(self.bounds)))

    @property
    def _base(self) -> Any:
        """The family within `base`."""
        base = rebuilt(self.form, self.inner | (vars(self).get("data") or {}))
        return base if self._precision is None else base._replace(_precision=self._precision)

    @property
    def _shared_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("data",) if "data" in vars(self) else ()

    @property
    def _base_support(self) -> tuple[Any, Any]:
        """`_base_ends`, as plain numbers where they are fixed."""
        return self.bounds or self._base.support

    def _base_ends(self) -> tuple[Array, Array]:
        start, end = self._base_support
        return jnp.asarray(start, self.dtype), jnp.asarray(end, self.dtype)

    def _opened(self) -> Self:
        own = {name: vars(self)[name] for name in ("inner", "data", "pair") if name in vars(self)}
        plain = len(own) == 1 and not issubclass(self.form[0], Holder)
        return self if plain else self._replace(**opened(own))

    def _own_type(self) -> Any:
        """The arrays, other than the base's, that decide the precision."""
        return [vars(self)[name] for name in self.constraints], self.bounds

    def _joint_type(self, *others: Any) -> np.dtype:
        return self._base._joint_type(self._own_type(), others)

    def _cast(self, dtype: Any = None) -> Self:
        dtype = self._precision if dtype is None else dtype
        dtype = self._joint_type() if dtype is None else dtype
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

    def _stacked(self, lead: int) -> Self:
        return Family._stacked(self._replace(**self._holding(self._base._stacked(lead))), lead)
