"""The bounds that a user gave: checking them, and cutting a family to them."""

import contextlib
import functools
import operator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._backend.context import known_size
from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.contract import Hooks, Typed
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import with_rank
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up

Given = dict[str, Any]


def named(low: Any, high: Any, above: Any = None, below: Any = None) -> Given:
    """The lower and the upper bound, under the names that they were given by."""
    if low is not None and above is not None:
        raise ValueError("give low (inclusive) or above (strict), not both")
    if high is not None and below is not None:
        raise ValueError("give high (inclusive) or below (strict), not both")
    given = {"low": low} if above is None else {"above": above}
    return given | ({"high": high} if below is None else {"below": below})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    """Two optional bounds. Those of counts are already inclusive integers.

    `inner` is the interval of a base that is itself truncated.
    """

    low: Array | None
    high: Array | None
    strict: tuple[bool, bool] = field(metadata={"static": True})
    inner: "Interval | None" = None

    @classmethod
    def of(cls, base: Hooks, inner: "Interval | None", given: Given) -> "Interval":
        """Converts the bounds of a truncated law, and checks all that is concrete."""
        interval = cls.unchecked(base, inner, given)
        interval._check(base, given)
        return interval

    @classmethod
    def unchecked(cls, base: Typed, inner: "Interval | None", given: Given) -> "Interval":
        """Converts bounds that may leave nothing of the law."""
        first, last = (as_bound(base, name, value) for name, value in given.items())
        strict = ("above" in given and not base.discrete, "below" in given and not base.discrete)
        interval = cls(first, last, strict, inner)
        if not _are_scalars(first, last):
            interval.batch_shape(base)
        if not base.discrete and not _plainly_apart(*given.values()):
            filled = {name: without_gaps(name, value) for name, value in given.items()}
            narrowing.require_apart(filled, base._joint_type(interval))
        return interval

    def given(self) -> Given:
        """This level's bounds, under the names that they are given by."""
        low, high = "above" if self.strict[0] else "low", "below" if self.strict[1] else "high"
        return {low: self.low, high: self.high}

    def within(self, inner: "Interval | None") -> "Interval":
        """These bounds, on a law that is cut to `inner` already."""
        return self if inner is self.inner else replace(self, inner=inner)

    def pair(self) -> tuple[Array, Array]:
        """Both bounds, of an interval that is known to have them."""
        assert self.low is not None and self.high is not None
        return self.low, self.high

    def levels(self) -> list["Interval"]:
        """This interval, and those of the bases within."""
        return [self] if self.inner is None else [self, *self.inner.levels()]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each bound that there is."""
        return {
            "base." * depth + name: jnp.shape(x)
            for depth, level in enumerate(self.levels())
            for name, x in (("low", level.low), ("high", level.high))
            if x is not None
        }

    def batch_shape(self, base: Typed) -> tuple[int, ...]:
        """The shape to which the bounds and the parameters broadcast."""
        if self.inner is None and _are_scalars(self.low, self.high):
            return inputs.joint_shape(base._shapes())
        own = self.shapes()
        theirs = {"the family's " * (k in own) + k: shape for k, shape in base._shapes().items()}
        return inputs.joint_shape(theirs | own)

    def prepare(self, base: Hooks, dtype: Any) -> Restriction:
        """The family and both bounds in one float type and rank, and where anything is left."""
        family = base._cast(dtype)._with_rank(len(self.batch_shape(base)))
        low = high = None
        for level in self._typed(family):
            # Where two bounds tie, the outer one gets the derivative. NaN wins, and so does the
            # count that stands for it.
            if level.low is not None:
                wins = low is None or (level.low > low) | counts.is_nan(level.low)
                low = (
                    level.low
                    if low is None
                    else jnp.where(wins & ~counts.is_nan(low), level.low, low)
                )
            if level.high is not None:
                wins = high is None or (level.high < high) | counts.is_nan(level.high)
                high = level.high if high is None else jnp.where(wins, level.high, high)
        if not any(any(level.strict) for level in self.levels()):
            return Restriction(family, low, high)
        first, last = jax.lax.stop_gradient(family._ends())
        for level in jax.lax.stop_gradient(self._typed(family)):
            if level.low is not None:
                first = jnp.maximum(first, next_up(level.low) if level.strict[0] else level.low)
            if level.high is not None:
                last = jnp.minimum(last, -next_up(-level.high) if level.strict[1] else level.high)
        return Restriction(family, low, high, first <= last)

    def strictness(self, family: Hooks, low: Array, high: Array) -> tuple[Any, Any]:
        """Where the ends `low` and `high` of a prepared family's interval are strict bounds."""
        levels = self._typed(family)
        return (
            functools.reduce(operator.or_, (x.low == low for x in levels if x.strict[0]), False),
            functools.reduce(operator.or_, (x.high == high for x in levels if x.strict[1]), False),
        )

    def _typed(self, family: Hooks) -> list["Interval"]:
        """The levels, in the type and rank of a family that has been `_cast`."""
        kind = counts.count_type() if family.discrete else family.dtype
        # Next to a subnormal bound on the whole line, nothing is singular.
        whole_line = type(family).support is Hooks.support and not family.discrete
        typed = jax.tree.map(lambda x: (jnp.asarray if whole_line else inputs.cast)(x, kind), self)
        return with_rank(typed, len(self.batch_shape(family))).levels()

    def known_ends(self, base: Hooks) -> tuple[np.ndarray, np.ndarray]:
        """The interval's ends as far as concrete values tell them, even under `jit`."""
        start, end = _known_support(base)
        for level in self.levels():
            start = np.maximum(start, _known(level.low, -np.inf, float, base.discrete))
            end = np.minimum(end, _known(level.high, np.inf, float, base.discrete))
        return start, end

    def endless_sides(self, base: Hooks) -> tuple[Any, Any]:
        """Where concrete values show that there is no lower end, and no upper one."""
        start, end = _uncast_support(_in_numpy(base))
        lows = [start, *(x.low for x in self.levels() if x.low is not None)]
        highs = [end, *(x.high for x in self.levels() if x.high is not None)]
        return (
            functools.reduce(operator.and_, (inputs.concrete(x) == -np.inf for x in lows)),
            functools.reduce(operator.and_, (inputs.concrete(x) == np.inf for x in highs)),
        )

    def broadcast(self, shape: tuple[int, ...], discrete: bool, dtype: Any = None) -> "Interval":
        """The same bounds for a larger batch or another type. The lower one carries both."""
        low = self.low
        if low is None:
            low = inputs.on_device(-counts.infinity() if discrete else -np.inf)
        # Concrete bounds stay so, unless the shape is symbolic.
        symbolic = known_size(shape) is None
        with contextlib.nullcontext() if symbolic else jax.ensure_compile_time_eval():
            return replace(
                self, low=jnp.broadcast_to(low if dtype is None else low.astype(dtype), shape)
            )

    def known_misses(self, base: Hooks) -> tuple[Any, Any, Any]:
        """Where concrete parts show it to be empty, outside its base's, and off the support."""
        kind = counts.count_type() if base.discrete else base._joint_type(self)
        start, end = _known_support(base)
        (first, last), *within = (level.known_range(kind) for level in self.levels())
        endless = counts.infinity() if base.discrete else np.inf
        if not base.discrete:
            start, end = np.asarray(start, kind), np.asarray(end, kind)
        outside = (first > end) | (last < start) | (first == endless) | (last == -endless)
        if not base.discrete and np.any((first == end) | (last == start)):
            no_start, no_end = _open_ends(base, start, end)
            outside = outside | ((first == end) & no_end) | ((last == start) & no_start)
        apart = ((first > highest) | (last < lowest) for lowest, highest in within)
        return first > last, functools.reduce(operator.or_, apart, np.False_), outside

    def _check(self, base: Hooks, given: Given) -> None:
        """Raises if the concrete parts alone leave nothing of the support."""
        if self.inner is None and not base.discrete and _plainly_wide(base, *given.values()):
            return
        empty, apart, outside = self.known_misses(base)
        if np.any(empty):
            raise ValueError(f"the interval {describe(given, empty)} is empty")
        if np.any(apart):
            raise ValueError(f"the interval {describe(given, apart)} lies outside that of its base")
        if np.any(outside):
            index, _ = inputs.first_index(outside)
            support = _known_support(base)
            start, end = (np.broadcast_to(x, np.shape(outside))[index] for x in support)
            end = np.inf if base.discrete and end == counts.infinity() else end
            raise ValueError(
                f"the interval {describe(given, outside)} lies outside the support of "
                f"{type(base).__name__}, from {start} to {end}{_advice(given)}"
            )

    def known_range(self, kind: Any) -> tuple[Any, Any]:
        """The first and last value that this level's concrete bounds allow."""
        whole = np.dtype(kind).kind == "i"
        first, last = _known(self.low, -np.inf, kind, whole), _known(self.high, np.inf, kind, whole)
        with np.errstate(over="ignore", under="ignore"):
            return (
                np.nextafter(first, np.inf, dtype=kind) if self.strict[0] else first,
                np.nextafter(last, -np.inf, dtype=kind) if self.strict[1] else last,
            )


UNBOUNDED = Interval(None, None, (False, False))
_VAST = 1e30  # well within the range of float32


def _are_scalars(low: Any, high: Any) -> bool:
    return not (getattr(low, "ndim", 0) or getattr(high, "ndim", 0))


def _plainly_apart(low: Any, high: Any) -> bool:
    """Whether rounding cannot close the interval, as far as a glance tells."""
    if low is None or high is None or isinstance(low, Array) or isinstance(high, Array):
        return True
    plain = isinstance(low, int | float) and isinstance(high, int | float)
    return plain and abs(low) < _VAST and high - low > 1e-6 * abs(low) + 1 / _VAST


def _plainly_wide(base: Hooks, low: Any, high: Any) -> bool:
    """Whether plain numbers leave many floats of a fixed support. It spares eager calls a check."""
    support: Any = type(base).support
    support = (-np.inf, np.inf) if support is Hooks.support else support
    if not isinstance(support, tuple) or "support" in vars(base):
        return False
    numbers = -np.inf if low is None else low, np.inf if high is None else high, *support
    if not all(isinstance(x, int | float | np.floating) for x in numbers):
        return False
    low, high, start, end = map(float, numbers)
    first, last = max(low, start, -_VAST), min(high, end, _VAST)
    return last - first > 1e-6 * max(abs(first), abs(last)) + 1 / _VAST


def _advice(given: Given) -> str:
    lost = any(narrowing.collapsed(without_gaps(*bound)) is not None for bound in given.items())
    return f", once it is rounded; {narrowing.ADVICE}" if lost else ""


def describe(given: Given, bad: np.ndarray) -> str:
    """The concrete bounds of the first bad element, and its place."""
    index, place = inputs.first_index(bad)
    known = {name: inputs.concrete(x) for name, x in given.items() if x is not None}
    shown = {name: np.broadcast_to(x, bad.shape) for name, x in known.items() if x is not None}
    return ", ".join(f"{name}={x[index]}" for name, x in shown.items()) + place


def without_gaps(name: str, value: Any, discrete: bool = False) -> Any:
    """A bound, with infinities for the Nones in a list."""
    if isinstance(value, list | tuple | np.ndarray) and inputs.concrete(value) is not None:
        inputs.require_plain(name, value)
        return _fill_gaps(value, -np.inf if name in ("low", "above") else np.inf, discrete)
    return value


def as_bound(base: Typed, name: Any, value: Any) -> Any:
    """One bound as an array, or None."""
    if value is None:
        return None
    if base.discrete:
        return inputs.as_count(name, without_gaps(name, value, True), name)
    typed = type(value) is np.float32 or (type(value) is np.float64 and jax.config.jax_enable_x64)
    if typed and value == value:
        return value  # it cannot change, so it need not wait for a transfer
    return inputs.checked(name, without_gaps(name, value), inputs.NUMBER)


def _fill_gaps(value: Any, absent: float, discrete: bool) -> Any:
    """A list in which None means no bound. Integers next to it or to inf stay integers."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value
    items = np.array(value, object)
    filled = [absent if item is None else item for item in items.flat]
    # Among other floats, the count that stands for inf would be rounded to another one.
    whole = discrete and not any(
        isinstance(x, float | np.floating) and np.isfinite(x) for x in filled
    )
    endless = {np.inf: counts.infinity(), -np.inf: -counts.infinity()} if whole else {}
    return np.reshape(
        [endless.get(x, x) if isinstance(x, float) else x for x in filled], items.shape
    )


def _open_ends(base: Hooks, start: np.ndarray, end: np.ndarray) -> tuple[Any, Any]:
    """Where the support's ends lie at infinite u. It asks while tracing, so nothing is computed."""
    answer = []

    def ask(family: Hooks) -> None:
        coordinate = family._cast().coordinate()
        # A support may stop short of the coordinate's ends. Those that are parameters are its own.
        first, last = coordinate.limits
        answer.append(coordinate.open_ends and start <= _or(first, np.inf))
        answer.append(coordinate.open_ends and end >= _or(last, -np.inf))

    jax.eval_shape(ask, base)
    return answer[0], answer[1]


def _or(value: Any, otherwise: float) -> Any:
    return otherwise if (known := inputs.concrete(value)) is None else known


def _known(bound: Array | None, absent: float, kind: Any, discrete: bool) -> Any:
    """A concrete bound in NumPy, or what stands for no bound."""
    value = None if bound is None else inputs.concrete(bound)
    value = counts.recast(value) if discrete and value is not None else value
    with np.errstate(over="ignore"):
        return np.asarray(absent) if value is None else value.astype(kind)


def _in_numpy(base: Hooks) -> Hooks:
    """The family with its concrete parameters in NumPy, where no trace can see them."""
    plain = jax.tree.map(
        lambda x: x if (known := inputs.concrete(x)) is None else known, base._parameters()
    )
    return base._replace(**plain)


def _uncast_support(family: Hooks) -> tuple[Any, Any]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return family.support


def _known_support(base: Hooks) -> tuple[Any, Any]:
    """The support in NumPy. An end that depends on traced values is taken as far as it can be."""
    family, known = _in_numpy(base), []
    for ends in zip(
        _uncast_support(family), family._widest_support, (-np.inf, np.inf), strict=True
    ):
        known.append(next(x for x in map(inputs.concrete, ends) if x is not None))
    return known[0], known[1]
