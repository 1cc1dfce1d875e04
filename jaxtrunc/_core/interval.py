"""The bounds that a user gave: checking them, and cutting a family to them."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.trees import with_rank
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    """Two optional bounds. Those of counts are already inclusive integers."""

    low: Array | None
    high: Array | None
    strict: tuple[bool, bool] = field(metadata={"static": True})

    @classmethod
    def of(cls, base: Hooks, low: Any, high: Any, above: Any, below: Any) -> "Interval":
        """Converts the arguments of `Truncated`, and checks all that is concrete."""
        if low is not None and above is not None:
            raise ValueError("give low (inclusive) or above (strict), not both")
        if high is not None and below is not None:
            raise ValueError("give high (inclusive) or below (strict), not both")
        given = {"low": low} if above is None else {"above": above}
        given |= {"high": high} if below is None else {"below": below}
        bounds = {name: _convert(base, name, value) for name, value in given.items()}
        inputs.joint_shape(
            base.shapes() | {name: x.shape for name, x in bounds.items() if x is not None}
        )
        strict = (above is not None and not base.discrete, below is not None and not base.discrete)
        first, last = bounds.values()
        interval = cls(first, last, strict)
        interval._check(base, given)
        return interval

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each bound that there is."""
        return {
            name: jnp.shape(x)
            for name, x in (("low", self.low), ("high", self.high))
            if x is not None
        }

    def prepare(
        self, base: Hooks, dtype: Any
    ) -> tuple[Hooks, Array | None, Array | None, Array | bool]:
        """The arguments of `make_cut`, in one float type and one rank."""
        rank = len(inputs.joint_shape(base.shapes() | self.shapes()))
        family = base.cast(dtype).with_rank(rank)
        low, high = with_rank(
            jax.tree.map(
                lambda x: jnp.asarray(x).astype(counts.count_type() if base.discrete else dtype),
                (self.low, self.high),
            ),
            rank,
        )
        if not any(self.strict):
            return family, low, high, True
        first, last = jax.lax.stop_gradient(family.ends())
        if low is not None:
            first = jnp.maximum(
                first, next_up(jax.lax.stop_gradient(low)) if self.strict[0] else low
            )
        if high is not None:
            last = jnp.minimum(
                last, -next_up(-jax.lax.stop_gradient(high)) if self.strict[1] else high
            )
        return family, low, high, first <= last

    def known_ends(self, base: Hooks) -> tuple[np.ndarray, np.ndarray]:
        """The interval's ends as far as concrete values tell them, even under `jit`."""
        start, end = _known_support(base)
        return np.maximum(start, _known(self.low, -np.inf, float)), np.minimum(
            end, _known(self.high, np.inf, float)
        )

    def _check(self, base: Hooks, given: dict[str, Any]) -> None:
        """Raises if the concrete parts alone leave nothing of the support."""
        kind = counts.count_type() if base.discrete else base.joint_type(self)
        start, end = _known_support(base)
        first, last = _known(self.low, -np.inf, kind), _known(self.high, np.inf, kind)
        with np.errstate(over="ignore", under="ignore"):
            first = np.nextafter(first, np.inf, dtype=kind) if self.strict[0] else first
            last = np.nextafter(last, -np.inf, dtype=kind) if self.strict[1] else last
        if base.discrete:
            outside = (
                (first > end)
                | (last < start)
                | (first == counts.infinity())
                | (last == -counts.infinity())
            )
        else:
            start, end = np.asarray(start, kind), np.asarray(end, kind)
            outside = (first > end) | (last < start) | (first == np.inf) | (last == -np.inf)
            touches = (first == end) | (last == start)
            if touches.any() and _has_open_ends(base):
                outside = outside | touches
        if np.any(first > last):
            raise ValueError(f"the interval {_describe(given, first > last)} is empty")
        if np.any(outside):
            index, _ = inputs.first_index(outside)
            start, end = (np.broadcast_to(x, np.shape(outside))[index] for x in (start, end))
            end = np.inf if base.discrete and end == counts.infinity() else end
            raise ValueError(
                f"the interval {_describe(given, outside)} lies outside the support of "
                f"{type(base).__name__}, from {start} to {end}"
            )


def _describe(given: dict[str, Any], bad: np.ndarray) -> str:
    """The concrete bounds of the first bad element, and its place."""
    index, place = inputs.first_index(bad)
    known = {name: inputs.concrete(x) for name, x in given.items() if x is not None}
    shown = {name: np.broadcast_to(x, bad.shape) for name, x in known.items() if x is not None}
    return ", ".join(f"{name}={x[index]}" for name, x in shown.items()) + place


def _convert(base: Hooks, name: Any, value: Any) -> Array | None:
    if value is None:
        return None
    if isinstance(value, list | tuple | np.ndarray) and inputs.concrete(value) is not None:
        value = _fill_gaps(value, -np.inf if name in ("low", "above") else np.inf, base.discrete)
    if base.discrete:
        return inputs.as_count(name, value, name)
    return inputs.checked(name, value, inputs.NUMBER)


def _fill_gaps(value: Any, absent: float, discrete: bool) -> Any:
    """A list in which None means no bound. Integers next to it or to inf stay integers."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value
    items = np.array(value, object)
    endless = {np.inf: counts.infinity(), -np.inf: -counts.infinity()} if discrete else {}
    filled = [absent if item is None else item for item in items.flat]
    return np.reshape(
        [endless.get(x, x) if isinstance(x, float) else x for x in filled], items.shape
    )


def _has_open_ends(base: Hooks) -> bool:
    """Asks the coordinate while tracing, so that nothing is computed."""
    answer = []
    jax.eval_shape(lambda family: answer.append(family.cast().coordinate().open_ends), base)
    return answer[0]


def _known(bound: Array | None, absent: float, kind: Any) -> Any:
    """A concrete bound in NumPy, or what stands for no bound."""
    value = None if bound is None else inputs.concrete(bound)
    with np.errstate(over="ignore"):
        return np.asarray(absent) if value is None else value.astype(kind)


def _known_support(base: Hooks) -> tuple[Any, Any]:
    """The support in NumPy. An end that depends on traced values is taken as infinite."""
    plain = jax.tree.map(
        lambda x: x if (known := inputs.concrete(x)) is None else known, base.parameters()
    )
    start, end = (inputs.concrete(x) for x in base.replace(**plain).support)
    return -np.inf if start is None else start, np.inf if end is None else end
