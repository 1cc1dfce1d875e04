"""A mixture's arguments as arrays, and the checks of what is concrete among them."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._backend.context import is_traced, own_transfers
from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.batches import Change, changed
from jaxtrunc._core.contract import Hooks, Typed
from jaxtrunc._core.interval import UNBOUNDED, Given, Interval, as_bound, describe, named
from jaxtrunc._queries.compilation import in_layout
from jaxtrunc._queries.layout import Cost
from jaxtrunc._queries.single import Single
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import Function

_LOGIT = inputs.Constraint("a number below +inf", lambda x: x < np.inf)

# Several laws; one law whose last batch axis runs over them; or one law on several intervals.
Layout = Literal["list", "batch", "union"]


class Leaf(NamedTuple):
    """A family within a mixture, with all its bounds. Its last `axes` run over components."""

    family: Hooks
    interval: Interval
    weightless: Any  # where concrete weights are 0
    axes: int

    def reduced(self, mask: Any, reduction: Callable[..., Any]) -> Any:
        """A NumPy mask over the batch alone."""
        return reduction(mask, tuple(range(-min(self.axes, np.ndim(mask)), 0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture:
    """The components, or the bounds of a union, lie on the last axis, and so do the weights.

    Before the cut, a component has the weight `weights` * exp(`logits`). Either may be None.
    """

    laws: tuple[Single | Mixture, ...]
    interval: Interval
    weights: Array | None = None
    logits: Array | None = None
    layout: Layout = dataclasses.field(metadata={"static": True}, default="list")

    @property
    def discrete(self) -> bool:
        """Whether the laws are on the integers."""
        return self.laws[0].discrete

    @property
    def size(self) -> int:
        """The number of components, or of a union's intervals."""
        if self.layout == "list":
            return len(self.laws)
        return (
            self.laws[0].batch_shape[-1]
            if self.layout == "batch"
            else self.interval.pair()[0].shape[-1]
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which components, weights and bounds broadcast."""
        shapes = {f"components[{i}]": law.batch_shape for i, law in enumerate(self.laws)}
        if self.layout == "batch":
            shapes = {"components[..., 0]": self.laws[0].batch_shape[:-1]}
        for name, shape in self.interval.shapes().items():
            shapes[name] = shape[:-1] if self.layout == "union" else shape
        for name, given in (("weights", self.weights), ("logits", self.logits)):
            if given is not None:
                shapes[f"{name}[..., 0]"] = given.shape[:-1]
        return inputs.joint_shape(shapes)

    @property
    def has_gaps(self) -> bool:
        """Whether it is, or holds, a union of several intervals."""
        within = (law.has_gaps for law in self.laws if isinstance(law, Mixture))
        return (self.layout == "union" and self.size > 1) or any(within)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"the mixture": self.batch_shape}

    def _joint_type(self, *others: Any) -> np.dtype:
        rest = self.interval, self.weights, self.logits, others
        each = [law._joint_type(rest) for law in self.laws]
        if len(set(each)) == 1:
            return each[0]
        # Plain numbers give way to float32. A law that stays wider beside it does not.
        return max(law._joint_type(rest, np.zeros((), np.float32)) for law in self.laws)

    def _rebatched(self, change: Change) -> Mixture:
        """The mixture with each array that broadcasts into its batch changed."""
        own = int(self.layout == "batch")
        return Mixture(
            tuple(law._rebatched(lambda x, n: change(x, n + own)) for law in self.laws),
            changed(self.interval, change, int(self.layout == "union")),
            changed(self.weights, change, 1),
            changed(self.logits, change, 1),
            self.layout,
        )

    def leaves(self) -> list[Leaf]:
        """Every family within, for checks in NumPy. Traced bounds stay traced."""
        weightless: Any = np.False_
        for weights, nothing in ((self.weights, 0), (self.logits, -np.inf)):
            if weights is not None and (known := inputs.concrete(weights)) is not None:
                weightless = weightless | (known == nothing)
        stacked, result = int(self.layout != "list"), []
        interval = self.interval if self.layout == "union" else _lifted(self.interval, stacked)
        for i, law in enumerate(self.laws):
            law = law._rebatched(with_last_axis) if self.layout == "union" else law
            own = weightless[..., i] if np.ndim(weightless) and not stacked else weightless
            within = law.leaves() if isinstance(law, Mixture) else [Leaf(*law, False, 0)]  # type: ignore[arg-type]
            for family, inner, idle, axes in within:
                bounds = _lifted(interval, axes).within(inner)
                result.append(Leaf(family, bounds, idle | _lifted(own, axes), axes + stacked))
        return result

    def known_misses(self) -> np.ndarray:
        """Where concrete values leave nothing of any component that has weight."""
        each = (
            x.reduced(
                functools.reduce(operator.or_, x.interval.known_misses(x.family), x.weightless),
                np.all,
            )
            for x in self.leaves()
        )
        return np.asarray(functools.reduce(operator.and_, each))


def compiled(searches: bool = False) -> Callable[[Function], Function]:
    """Compiles a query of a mixture and points, which works element by element."""
    return in_layout(lambda _: Cost(searches), law=1)


def with_last_axis(x: Any, trailing: int = 0) -> Any:
    """An array with one more batch axis, of size 1. A concrete one stays concrete."""
    if np.ndim(x) <= trailing:
        return x
    with jax.ensure_compile_time_eval():
        return (jnp if isinstance(x, Array) else np).expand_dims(x, np.ndim(x) - trailing)


def _lifted(tree: Any, axes: int) -> Any:
    return _lifted(changed(tree, with_last_axis), axes - 1) if axes else tree


def mixture_of(
    laws: tuple[Single | Mixture, ...], layout: Layout, weights: Any, logits: Any, given: Given
) -> Mixture:
    """Several laws on one interval."""
    if layout == "batch" and not laws[0].batch_shape:
        raise ValueError("one law as components needs a last batch axis that runs over them")
    if not (size := Mixture(laws, UNBOUNDED, layout=layout).size):
        raise ValueError("components must hold at least one law")
    if len(kinds := {law.discrete: law for law in laws}) > 1:
        names = [
            type(x.family).__name__ if isinstance(x, Single) else "a mixture"
            for x in map(kinds.get, (False, True))
        ]
        raise ValueError(
            "components must be all continuous or all counts, but "
            f"{names[0]} is continuous and {names[1]} is on the counts"
        )
    if weights is not None and logits is not None:
        raise ValueError("give weights or logits, not both")
    if weights is not None:
        weights, logits = _held(inputs.numbers("weights", weights))
    weights = _weights("weights", weights, inputs.NON_NEGATIVE, 0, size)
    logits = _weights("logits", logits, _LOGIT, -np.inf, size)
    return cut_to(Mixture(laws, UNBOUNDED, weights, logits, layout), given)


def cut_to(mixture: Mixture, given: Given) -> Mixture:
    """The mixture with other bounds. It raises if concrete ones leave nothing."""
    interval = _nonempty(mixture, given)
    mixture = dataclasses.replace(mixture, interval=interval)
    if np.any(missed := mixture.known_misses()):
        raise ValueError(
            f"the interval {describe(given, missed)} lies outside the support of every component "
            "that has weight"
        )
    return mixture


def _nonempty(law: Typed, given: Given) -> Interval:
    interval = Interval.unchecked(law, None, given)
    if np.any(empty := np.greater(*interval.known_range(_type_of_x(law, interval)))):
        raise ValueError(f"the interval {describe(given, np.asarray(empty))} is empty")
    return interval


def _type_of_x(law: Typed, *others: Any) -> Any:
    return counts.count_type() if law.discrete else law._joint_type(others)


def pairs_of(intervals: Any) -> list[Given] | None:
    """The bounds of each interval of a union, or None for a traced array of them."""
    if not _is_sized(intervals) or not len(intervals):
        raise ValueError(f"intervals must be a sequence of pairs (low, high), got {intervals!r}")
    if isinstance(intervals, Array):
        if intervals.shape[1:2] != (2,):
            raise ValueError(f"intervals must have the shape (K, 2, ...), got {intervals.shape}")
        # Rows of a concrete JAX array would be traced under `jit`, and so escape the checks.
        if (intervals := inputs.concrete(intervals)) is None:
            return None
    for i, pair in enumerate(intervals):
        if not _is_sized(pair) or len(pair) != 2:
            raise ValueError(f"intervals[{i}] must be a pair (low, high), got {pair!r}")
    return [named(*pair) for pair in intervals]


def union_of(law: Single | Mixture, pairs: list[Given] | Array) -> Mixture:
    """One law on several intervals."""
    if isinstance(pairs, Array):
        columns = jnp.moveaxis(pairs, 0, -1)
        low, high = as_bound(law, "low", columns[0]), as_bound(law, "high", columns[1])
        interval = Interval(low, high, (False, False))
    else:
        each = [_nonempty(law, given) for given in pairs]
        inputs.joint_shape(
            {
                f"intervals[{i}].{k}": shape
                for i, x in enumerate(each)
                for k, shape in x.shapes().items()
            }
        )
        _require_disjoint(law, each, pairs)
        interval = stacked(each, law.discrete)
    return nonempty_union(Mixture((law,), interval, layout="union"))


def stacked(intervals: Sequence[Interval], discrete: bool) -> Interval:
    """Inclusive intervals along a last axis. Concrete ones stay so, even under `jit`."""
    top = counts.infinity() if discrete else np.inf
    ends = [
        (-top if x.low is None else x.low, top if x.high is None else x.high) for x in intervals
    ]
    with contextlib.nullcontext() if is_traced(ends) else jax.core.eval_context(), own_transfers():
        low, high = _stacked(ends)
    return Interval(low, high, (False, False))


def nonempty_union(union: Mixture) -> Mixture:
    """The union. It raises if its shapes clash, or if concrete values leave nothing of it."""
    inputs.joint_shape(union._shapes())
    if np.any(missed := union.known_misses()):
        place = inputs.first_index(missed)[1]
        raise ValueError(f"all the intervals lie outside the support of the base{place}")
    return union


@jax.jit
def _stacked(ends: list[tuple[Array, Array]]) -> list[Array]:
    with jax.numpy_dtype_promotion("standard"):
        return [jnp.stack(jnp.broadcast_arrays(*side), -1) for side in zip(*ends, strict=True)]


def _require_disjoint(law: Typed, each: list[Interval], given: list[Given]) -> None:
    kind, known = _type_of_x(law, each), [i for i, x in enumerate(each) if not is_traced(x)]
    if len(known) < 2:
        return
    ends = np.stack(np.broadcast_arrays(*(end for i in known for end in each[i].known_range(kind))))
    low, high = ends[0::2], ends[1::2]
    meet = np.less_equal if law.discrete else np.less
    real = low < (counts.infinity() if law.discrete else np.inf)  # no padding
    for n, i in enumerate(known):
        shared = (meet(low[n], high) & meet(low, high[n]) & real & real[n])[n + 1 :]
        if shared.any():
            other = np.argwhere(shared)[0, 0]
            j, where = known[n + 1 + other], np.asarray(shared[other])
            first, second = (describe(given[k], where) or "unbounded" for k in (i, j))
            raise ValueError(
                f"intervals must not overlap, but intervals[{i}] ({first}) and "
                f"intervals[{j}] ({second}) do" + "; their ends are inclusive" * law.discrete
            )


def _is_sized(value: Any) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _held(weights: Any) -> tuple[Any, Any]:
    """The weights, or else their logs, if concrete ones would leave float32 or their sum could."""
    known = inputs.concrete(weights)
    if known is None or not inputs.NON_NEGATIVE.holds(known).all():
        return weights, None
    positive, kind = known[known > 0].astype(float), narrowing.narrowed("weights", known).dtype
    if kind != np.float32 or ((positive > 1e-37) & (positive < 1e30)).all():
        return weights, None
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(known.astype(float))
        return None, (logs - np.nan_to_num(logs.max(-1, keepdims=True), neginf=0)).astype(kind)


def _weights(
    name: str, value: Any, rule: inputs.Constraint, nothing: float, count: int
) -> Array | None:
    if value is None:
        return None
    array = inputs.checked(name, value, rule)
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"{name} must have one entry for each of the {count} components on its last axis, "
            f"got shape {array.shape}"
        )
    if (known := inputs.concrete(array)) is not None and (void := (known == nothing).all(-1)).any():
        all_are = "zero" if nothing == 0 else nothing
        raise ValueError(f"{name} must not be all {all_are}{inputs.first_index(void)[1]}")
    return array
