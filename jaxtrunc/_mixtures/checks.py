"""Turning a mixture's arguments into arrays, and checking what is concrete."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtrunc._backend.context import is_traced
from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.interval import Given, Interval, describe, named
from jaxtrunc._mixtures.pieces import Law, Mixture, Pieces, all_of, any_of
from jaxtrunc._queries import members
from jaxtrunc._special import counts

_LOGIT = inputs.Constraint("a number below +inf", lambda x: x < np.inf)


def mixture_of(laws: tuple[Law, ...], weights: Any, logits: Any, given: Given) -> Mixture:
    """Several laws on one interval."""
    if not laws:
        raise ValueError("components must hold at least one law")
    if len(kinds := {family.discrete: type(family).__name__ for family, _ in laws}) > 1:
        raise ValueError(
            "components must be all continuous or all counts, but "
            f"{kinds[False]} is continuous and {kinds[True]} is on the counts"
        )
    if weights is not None and logits is not None:
        raise ValueError("give weights or logits, not both")
    if weights is not None:
        weights, logits = _held(inputs.numbers("weights", weights))
    mixture = Mixture(
        laws,
        (Interval.unchecked(laws[0][0], None, given),),
        _weights("weights", weights, inputs.NON_NEGATIVE, 0, len(laws)),
        _weights("logits", logits, _LOGIT, -np.inf, len(laws)),
    )
    mixture.batch_shape()
    if np.any(bad := _known_misses(mixture, [given])):
        raise ValueError(
            f"the interval {describe(given, bad)} lies outside the support of every component "
            "that has weight"
        )
    return mixture


def union_of(law: Law, pairs: Any) -> Mixture:
    """One law on several intervals."""
    if not _is_sized(pairs) or not len(pairs):
        raise ValueError(f"intervals must be a sequence of pairs (low, high), got {pairs!r}")
    for i, pair in enumerate(pairs):
        if not _is_sized(pair) or len(pair) != 2:
            raise ValueError(f"intervals[{i}] must be a pair (low, high), got {pair!r}")
    # Rows of a concrete JAX array would be traced under `jit`, and so escape the checks.
    known = inputs.concrete(pairs) if isinstance(pairs, Array) else None
    given = [named(*pair) for pair in (pairs if known is None else known)]
    mixture = Mixture((law,), tuple(Interval.unchecked(law[0], None, x) for x in given))
    mixture.batch_shape()
    missed = _known_misses(mixture, given)
    _require_disjoint(mixture, given)
    if np.any(missed):
        place = inputs.first_index(missed)[1]
        raise ValueError(f"all the intervals lie outside the support of the base{place}")
    return mixture


def validate(mixture: Mixture, of_mass: bool = False, like: Any = ()) -> None:
    """Raises if a user's density is faulty, as a whole component or on a piece of it."""
    if all(family._verified for family, _ in mixture.laws):
        return
    zero = np.zeros((), mixture._joint_type(like))
    for family, own in mixture.laws:
        members.validate(family, own, of_mass, zero)
    is_cut = bool(jax.tree.leaves(mixture.intervals))
    if is_cut and not is_traced(mixture):
        for family, interval in _pieces(mixture, zero):
            members.validate(family, interval, of_mass)


@jax.jit
def _pieces(mixture: Mixture, like: Array) -> list[Law]:
    return [(x.family, x.interval) for x in Pieces.of(mixture, like.dtype, 0).each]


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


def _known_misses(mixture: Mixture, given: list[Given]) -> np.ndarray:
    """Where concrete values leave no piece. It raises if an interval is empty in itself."""
    missed = []
    for i, ((family, interval), bounds) in enumerate(zip(mixture.cuts(), itertools.cycle(given))):
        empty, *others = interval.known_misses(family)
        if np.any(empty):
            raise ValueError(f"the interval {describe(bounds, empty)} is empty")
        for weights, nothing in ((mixture.weights, 0), (mixture.logits, -np.inf)):
            if weights is not None and (known := inputs.concrete(weights)) is not None:
                others.append(known[..., i] == nothing)
        missed.append(any_of(others))
    return np.asarray(all_of(missed))


def _require_disjoint(mixture: Mixture, given: list[Given]) -> None:
    kind = counts.count_type() if mixture.discrete else mixture._joint_type()
    known = {
        i: interval.known_range(kind)
        for i, interval in enumerate(mixture.intervals)
        if all(x is None or inputs.concrete(x) is not None for x in (interval.low, interval.high))
    }
    for (i, a), (j, b) in itertools.combinations(known.items(), 2):
        meet = np.less_equal if mixture.discrete else np.less
        if np.any(shared := np.asarray(meet(a[0], b[1]) & meet(b[0], a[1]))):
            first, second = (describe(given[k], shared) or "unbounded" for k in (i, j))
            raise ValueError(
                f"intervals must not overlap, but intervals[{i}] ({first}) and "
                f"intervals[{j}] ({second}) do" + "; their ends are inclusive" * mixture.discrete
            )
