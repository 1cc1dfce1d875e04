"""A mixture as its pieces: each component, cut to what it has of the interval."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures.alike import map_alike
from jaxtrunc._queries import queries
from jaxtrunc._queries.censoring import endless
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import eps, next_up, with_value
from jaxtrunc._univariate import edges
from jaxtrunc._univariate.anchoring import anchored, densest_point, make_cut
from jaxtrunc._univariate.dispatch import is_closed

# The relative error of a weight at which a union is refused.
_MOST_BLUR = 1e-3

# A family, and the bounds that it was cut to before it became a component.
Law = tuple[Hooks, Interval | None]


def any_of(masks: Iterable[Any]) -> Array:
    """Where at least one mask holds."""
    return functools.reduce(operator.or_, masks)


def all_of(masks: Iterable[Any]) -> Array:
    """Where every mask holds."""
    return functools.reduce(operator.and_, masks)


class Mixture(NamedTuple):
    """Several laws and one interval, or one law and several. Weights are on the last axis."""

    laws: tuple[Law, ...]
    intervals: tuple[Interval, ...]
    weights: Array | None = None
    logits: Array | None = None

    @property
    def discrete(self) -> bool:
        """Whether the laws are on the integers."""
        return self.laws[0][0].discrete

    def cuts(self) -> list[tuple[Hooks, Interval]]:
        """Each family with all its bounds, which may leave nothing of it."""
        return [
            (family, dataclasses.replace(interval, inner=own))
            for (family, own), interval in itertools.product(self.laws, self.intervals)
        ]

    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which components, weights and bounds broadcast."""
        shapes = {
            f"components[{i}]": (own or UNBOUNDED).batch_shape(family)
            for i, (family, own) in enumerate(self.laws)
        }
        for i, interval in enumerate(self.intervals):
            prefix = f"intervals[{i}]." * (len(self.intervals) > 1)
            shapes |= {prefix + name: shape for name, shape in interval.shapes().items()}
        for name, given in (("weights", self.weights), ("logits", self.logits)):
            if given is not None:
                shapes[f"{name}[..., 0]"] = given.shape[:-1]
        return inputs.joint_shape(shapes)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """What bounds must broadcast with."""
        return {"the mixture": self.batch_shape()}

    def _joint_type(self, *others: Any) -> np.dtype:
        """The float type of a computation on the mixture and `others`."""
        rest = self.intervals, self.weights, self.logits, others
        each = [family._joint_type(own, rest) for family, own in self.laws]
        if len(set(each)) == 1:
            return each[0]
        # Plain numbers give way to float32. A law that stays wider beside it does not.
        single = np.zeros((), np.float32)
        return max(family._joint_type(own, rest, single) for family, own in self.laws)


class Piece(NamedTuple):
    """One component on one interval. If that misses it, the whole component stands in."""

    family: Hooks
    interval: Interval
    low: Array
    high: Array
    touched: Array  # whether anything is left of the component
    solid: Array  # whether that has a probability, unlike a single point of a density
    sound: Array
    log_weight: Array | None = None  # in a union, if the family can compare far densities

    @classmethod
    def of(cls, family: Hooks, interval: Interval) -> "Piece":
        """From a family and bounds of one type and rank."""
        low, high, touched = _extent(family, interval)
        start, end, sound = _extent(family, interval.inner or UNBOUNDED)
        solid = touched if family.discrete else touched & ((low < high) | (start == end))
        # An absent bound stays absent, as it costs nothing.
        first, last = (
            None if bound is None else jnp.where(touched, bound, sign * endless(bound))
            for bound, sign in ((interval.low, -1), (interval.high, 1))
        )
        safe = dataclasses.replace(interval, low=first, high=last)
        return cls(family, safe, low, high, touched, solid, sound)

    @property
    def bounds(self) -> Interval | None:
        """Its interval, or None for an uncut built-in law, whose mass of 1 needs no integral."""
        whole = self.family._verified and self.family.normalized
        return None if whole and not jax.tree.leaves(self.interval) else self.interval

    def ask(self, query: Callable[..., Any], *arguments: Any) -> Any:
        """One of the compiled queries of a truncated law."""
        return query(self.family, self.interval, *arguments)

    def log_mass(self) -> Array:
        """The log of its mass, up to a constant that all the pieces share."""
        log = self.ask(queries.log_mass)
        if self.log_weight is None:
            return log
        known = jnp.isfinite(log) & jnp.isfinite(self.log_weight)
        return with_value(
            log + jnp.zeros_like(self.log_weight), jnp.where(known, self.log_weight, log)
        )

    def restriction(self) -> Restriction:
        """The family on the piece's interval."""
        return self.interval.prepare(self.family, self.family.dtype)

    def cut(self) -> Cut:
        """The piece, seen from its highest point."""
        return make_cut(self.restriction()).stored()


def _compared(pieces: list[Piece]) -> list[Piece]:
    """Those of a union with their `log_weight`. Far out, each log-mass alone has lost it."""
    fixed = lax.stop_gradient(pieces)
    family, points = fixed[0].family, [densest_point(anchored(x.restriction())) for x in fixed]
    best = points[0]
    solid = fixed[0].solid
    for piece, x in zip(fixed[1:], points[1:], strict=True):
        best = jnp.where(piece.solid & (~solid | (family._log_density_gap(x, best) > 0)), x, best)
        solid |= piece.solid
    return [
        piece._replace(
            log_weight=family._log_density_gap(x, best) - own.ask(queries.log_prob, x, None)
        )
        for piece, own, x in zip(pieces, fixed, points, strict=True)
    ]


def _extent(family: Hooks, interval: Interval) -> tuple[Array, Array, Array]:
    """The interval's ends within the support, and whether a value of the law lies between."""
    return interval.prepare(family, family.dtype).resolved()[1:4]


class Pieces(NamedTuple):
    """Before the cut, a piece has the weight unit * exp(logit). Only one of the two is given."""

    each: list[Piece]
    units: list[Array]
    logits: list[Array]
    valid: Array
    hull: Interval | None  # for a union: the one interval around it, of which pieces are shares

    @classmethod
    def of(cls, mixture: Mixture, dtype: Any, rank: int) -> "Pieces":
        """The pieces in one float type, and at least this rank."""
        rank = max(rank, len(mixture.batch_shape()))
        kind = counts.count_type() if mixture.discrete else dtype

        def typed(tree: Any) -> Any:
            cast = inputs.cast if mixture.discrete else jnp.asarray
            return with_rank(jax.tree.map(lambda x: cast(x, kind), tree), rank)

        laws = [(family._cast(dtype)._with_rank(rank), typed(own)) for family, own in mixture.laws]
        intervals, hull = typed(mixture.intervals), None
        units, logits, valid = _weights(mixture, dtype, rank)
        if len(intervals) > 1:
            hull = dataclasses.replace(_hull(intervals), inner=laws[0][1])
            laws, valid = [(laws[0][0], hull)], valid & _are_disjoint(intervals, kind)
            intervals = intervals if mixture.discrete else _half_open(intervals)
        each = [Piece.of(*cut) for cut in Mixture(tuple(laws), intervals).cuts()]
        if hull is not None and laws[0][0]._supplies("_log_density_gap"):
            each = _compared(each)
        pieces = cls(each, units, logits, valid & all_of(piece.sound for piece in each), hull)
        return pieces._replace(valid=pieces.valid & any_of(pieces.present()))

    def map(self, function: Callable[..., Any], *lists: list[Any], like: str = "") -> list[Any]:
        """`function` of each piece and its items of the lists, compiled once for pieces of a form.

        `like` is the field of `Methods` that it rests on, if any. A closed form is compiled for
        each piece: fused with the others, it runs twice as fast as in a loop.
        """
        alone = [bool(like) and is_closed(piece.family, like) for piece in self.each]
        return map_alike(function, list(zip(self.each, *lists, strict=True)), alone)

    def ask(self, query: Callable[..., Any], *arguments: Any, like: str = "mass") -> list[Any]:
        """What each piece answers."""
        return self.map(lambda piece: piece.ask(query, *arguments), like=like)

    def _weighted(self, masks: Iterable[Array]) -> list[Array]:
        weights = zip(masks, self.units, self.logits, strict=True)
        return [mask & (unit > 0) & (logit > -jnp.inf) for mask, unit, logit in weights]

    def are_blurred(self, logs: list[Array]) -> Array:
        """Where two pieces of a union lie so far out that rounding would set their weights."""
        if self.hull is None or self.each[0].log_weight is not None:
            return jnp.zeros((), bool)
        top = functools.reduce(jnp.maximum, logs)
        error = -2 * eps(top) * top
        rivals = sum(jnp.where(log > top - error + math.log(eps(top)), 1, 0) for log in logs)
        return (error > _MOST_BLUR) & (rivals > 1)

    def guard_edges(self, value: Array) -> Array:
        """`value`, with NaN for its derivatives in a point mass that is cut off but may spread."""
        for piece in () if counts.is_count(value) else self.each:
            value = edges.underived(value, piece.family, where=~piece.touched)
        return value

    def has_mass(self) -> Array:
        """Where the mixture is cut to more than single points of its density."""
        return any_of(self._weighted(piece.solid for piece in self.each))

    def present(self) -> list[Array]:
        """Where each piece has a weight after the cut, however small."""
        has_mass = self.has_mass()
        return self._weighted(piece.solid | (piece.touched & ~has_mass) for piece in self.each)


def _weights(mixture: Mixture, dtype: Any, rank: int) -> tuple[list[Array], list[Array], Array]:
    """The units, the logits, and where both are valid."""
    count = len(mixture.laws) * len(mixture.intervals)
    units, logits = [jnp.ones((), dtype)] * count, [jnp.zeros((), dtype)] * count
    if mixture.weights is not None:
        units = with_rank(list(jnp.unstack(inputs.cast(mixture.weights, dtype), axis=-1)), rank)
    if mixture.logits is not None:
        logits = with_rank(list(jnp.unstack(mixture.logits.astype(dtype), axis=-1)), rank)
    valid = all_of(
        inputs.NON_NEGATIVE.holds(unit) & (logit < jnp.inf)
        for unit, logit in zip(units, logits, strict=True)
    )
    return units, logits, valid


def _hull(intervals: tuple[Interval, ...]) -> Interval:
    """Far out, shares of it keep digits that the intervals' own log-masses have lost."""

    def outermost(pick: Callable[..., Array], ends: list[Any]) -> Array | None:
        absent = any(end is None for end in ends)
        return None if absent else lax.stop_gradient(functools.reduce(pick, ends))

    low = outermost(jnp.minimum, [interval.low for interval in intervals])
    return Interval(low, outermost(jnp.maximum, [x.high for x in intervals]), (False, False))


def _half_open(intervals: tuple[Interval, ...]) -> tuple[Interval, ...]:
    """An end that two intervals share stays with the lower one, so that it counts once."""
    result = []
    for own in intervals:
        highs = [x.high for x in intervals if x is not own and x.high is not None]
        if own.low is not None and highs:
            fixed = lax.stop_gradient(own.low)
            low = jnp.where(any_of(fixed == high for high in highs), next_up(fixed), fixed)
            own = dataclasses.replace(own, low=with_value(own.low + jnp.zeros_like(low), low))
        result.append(own)
    return tuple(result)


def _are_disjoint(intervals: tuple[Interval, ...], kind: Any) -> Array:
    """Where no interval is empty, and no two share a count, or more than an end."""
    before = jnp.less if np.dtype(kind).kind == "i" else jnp.less_equal
    top = jnp.asarray(endless(jnp.zeros((), kind)), kind)
    ends = [
        (-top if x.low is None else x.low, top if x.high is None else x.high) for x in intervals
    ]
    apart = (before(a[1], b[0]) | before(b[1], a[0]) for a, b in itertools.combinations(ends, 2))
    return all_of([*apart, *((low <= high) & ~counts.is_nan(low) for low, high in ends)])
