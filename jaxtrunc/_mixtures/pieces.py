"""A mixture as its pieces: each component, cut to what it has of the interval.

Every array has one axis in front of the batch, which runs over components of one form. So the
compiled code does not grow with their number. Sums over the pieces are those of `blend`.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_together
from jaxtrunc._core import inputs
from jaxtrunc._core.batches import changed
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.pytrees import widened
from jaxtrunc._core.trees import entry, filled, with_rank
from jaxtrunc._mixtures.mixture import Mixture
from jaxtrunc._numerics import blend
from jaxtrunc._numerics.blend import all_of, any_of
from jaxtrunc._queries import queries
from jaxtrunc._queries.censoring import endless
from jaxtrunc._queries.single import Single
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import eps, next_up, with_value
from jaxtrunc._univariate import edges
from jaxtrunc._univariate.anchoring import anchored, densest_point, make_cut
from jaxtrunc._univariate.mass import whole_log_prob

# The relative error of a weight at which a union is refused.
_MOST_BLUR = 1e-3
# Up to so many closed forms of one family run faster fused with each other than along an axis.
_FEW = 4


class Piece(NamedTuple):
    """Components of one form along a leading axis, each on its interval.

    Where the interval misses a component, the whole component stands in.
    """

    family: Hooks
    interval: Interval
    low: Array
    high: Array
    touched: Array  # whether anything is left of the component
    solid: Array  # whether that has a probability, unlike a single point of a density
    sound: Array
    log_weight: Array | None = None  # in a union, if the family can compare far densities

    @classmethod
    def of(cls, family: Hooks, interval: Interval) -> Piece:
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

    def log_prob(self, x: Array, fractional: Array | None = None) -> Array:
        """Its own log-density."""
        if self.bounds is None:
            return queries.whole_log_prob(self.family, None, x, fractional)
        return self.ask(queries.log_prob, x, fractional)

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


def _extent(family: Hooks, interval: Interval) -> tuple[Array, Array, Array]:
    """The interval's ends within the support, and whether a value of the law lies between."""
    return interval.prepare(family, family.dtype).resolved()[1:4]


class _Group(NamedTuple):
    """A piece, its weights before the cut, and which of the mixture's components it holds."""

    family: Hooks
    interval: Interval
    unit: Array
    logit: Array
    places: tuple[int, ...]

    def split(self) -> list[_Group]:
        """Each on its own."""

        def only(i: int) -> _Group:
            def row(x: Array, _: int) -> Array:
                return x[i : i + 1] if len(x) > 1 else x

            rest = changed(self[1:4], row)
            return _Group(self.family._rebatched(row), rest[0], rest[1], rest[2], (self.places[i],))

        return [only(i) for i in range(len(self.places))]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pieces:
    """Before the cut, a piece has the weight unit * exp(logit)."""

    each: list[Piece]
    units: list[Array]
    logits: list[Array]
    valid: Array
    hull: Interval | None  # for a union: the one interval around it, of which pieces are shares
    places: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, mixture: Mixture, dtype: Any, rank: int, quantity: str | None) -> Pieces:
        """The pieces in one float type, with at least `rank` axes behind their own.

        A few components stay apart if they have a closed form for the `quantity` that is wanted.
        """
        rank = max(rank, len(mixture.batch_shape)) + 1
        kind = counts.count_type() if mixture.discrete else dtype

        def typed(tree: Any) -> Any:
            cast = inputs.cast if mixture.discrete else jnp.asarray
            return with_rank(jax.tree.map(lambda x: cast(x, kind), tree), rank)

        def is_apart(law: Any, count: int) -> bool:
            return count <= _FEW and quantity in law._methods.closed

        interval, hull, groups = typed(mixture.interval), None, []
        units, logits, valid = _weights(mixture, dtype, rank)
        if mixture.layout == "union":
            interval = changed(interval, functools.partial(_axis_first, rank))
            valid &= _are_disjoint(interval)
        for law, places in _by_form(mixture, rank, is_apart):
            weights = _rows(units, places), _rows(logits, places)
            if isinstance(law, Single):
                family, own = law.family._cast(dtype)._with_rank(rank), typed(law.interval)
                if mixture.layout == "union":
                    own = hull = _hull(interval).within(own)
                groups.append(
                    _Group(family, _half_open(interval, mixture).within(own), *weights, places)
                )
            else:
                inner = Shares.among(cls.of(law, dtype, rank, quantity))
                groups += _flattened(inner, _half_open(interval, mixture), *weights, places)
        groups = [
            part
            for group in groups
            for part in (group.split() if is_apart(group.family, len(group.places)) else [group])
        ]
        each = [Piece.of(group.family, group.interval) for group in groups]
        if hull is not None and each[0].family._supplies("_log_density_gap"):
            each = _compared(each)
        _, _, own_units, own_logits, owners = zip(*groups, strict=True)
        valid &= all_of([*(piece.sound for piece in each), *(x < jnp.inf for x in own_logits)])
        pieces = cls(each, list(own_units), list(own_logits), valid, hull, owners)
        return dataclasses.replace(pieces, valid=valid & any_of(pieces.present()))

    @property
    def are_apart(self) -> bool:
        """Whether each piece is one component."""
        return all(len(places) == 1 for places in self.places)

    def ask(self, query: Callable[..., Any], *arguments: Any) -> list[Any]:
        """What each piece answers."""
        return [piece.ask(query, *arguments) for piece in self.each]

    def densest_points(self) -> list[Array]:
        """Those of the pieces, without derivatives."""
        return [densest_point(anchored(x.restriction())) for x in lax.stop_gradient(self.each)]

    def _weighted(self, masks: Iterable[Array]) -> list[Array]:
        weights = zip(masks, self.units, self.logits, strict=True)
        return [mask & (unit > 0) & (logit > -jnp.inf) for mask, unit, logit in weights]

    def are_blurred(self, logs: list[Array]) -> Array:
        """Where two pieces of a union lie so far out that rounding would set their weights."""
        if self.hull is None or self.each[0].log_weight is not None:
            return jnp.zeros((), bool)
        top = blend.highest(logs := lax.stop_gradient(logs))
        error = -2 * eps(top) * top
        rivals = blend.total(
            jnp.where(log > top - error + math.log(eps(top)), 1, 0) for log in logs
        )
        return (error > _MOST_BLUR) & (rivals > 1)

    def underived(self, value: Array, cut_off: bool = False) -> Array:
        """`value`, with NaN for its derivatives in a point mass, or in one that is `cut_off`."""
        for piece in () if counts.is_count(value) else self.each:
            if piece.family._edge() is not None:
                zero = with_rank(jnp.zeros((), value.dtype), self.valid.ndim)
                value += blend.total(
                    [edges.underived(zero, piece.family, where=~piece.touched if cut_off else True)]
                )
        return value

    def has_mass(self) -> Array:
        """Where the mixture is cut to more than single points of its density."""
        return any_of(self._weighted(piece.solid for piece in self.each))

    def present(self) -> list[Array]:
        """Where each piece has a weight after the cut, however small."""
        has_mass = self.has_mass()
        return self._weighted(piece.solid | (piece.touched & ~has_mass) for piece in self.each)

    def ends(self) -> tuple[Array, Array]:
        """The lowest and highest x of the pieces that have weight."""
        top, pairs = endless(self.each[0].low), list(zip(self.each, self.present(), strict=True))
        lows = [jnp.where(present, piece.low, top) for piece, present in pairs]
        highs = [jnp.where(present, piece.high, -top) for piece, present in pairs]
        low, high = blend.of_highest(map(jnp.negative, lows), lows), blend.of_highest(highs, highs)
        return counts.or_nan(self.valid, low), counts.or_nan(self.valid, high)


def _axis_first(rank: int, x: Array, trailing: int) -> Array:
    """An array with the last axis of its batch in front, and so many axes in the batch."""
    return jnp.moveaxis(with_rank(x, rank + trailing), rank - 1, 0)


def _by_form(
    mixture: Mixture, rank: int, is_apart: Callable[[Hooks, int], bool]
) -> Iterator[tuple[Single | Mixture, tuple[int, ...]]]:
    """The components of each form as one law with a leading axis, and their places."""
    laws, everywhere = mixture.laws, tuple(range(mixture.size))
    if mixture.layout != "list":
        moved = mixture.layout == "batch"
        yield (
            laws[0]._rebatched(functools.partial(_axis_first, rank)) if moved else laws[0],
            everywhere,
        )
        return
    forms: dict[Any, list[int]] = {}
    for i, (leaves, structure) in enumerate(map(jax.tree.flatten, laws)):
        forms.setdefault((structure, *((x.shape, x.dtype) for x in leaves)), []).append(i)
    for places in forms.values():
        first = laws[places[0]]
        alone = len(places) == 1 or not jax.tree.leaves(first)
        if alone or (isinstance(first, Single) and is_apart(first.family, len(places))):
            yield from ((laws[i], (i,)) for i in places)
        else:
            stack = jax.tree.map(lambda *x: jnp.stack(x), *(laws[i] for i in places))
            yield (
                stack._rebatched(lambda x, trailing: widened(x, 1, rank + trailing)),
                tuple(places),
            )


def _flattened(
    inner: Shares, interval: Interval, unit: Array, logit: Array, places: tuple[int, ...]
) -> Iterator[_Group]:
    """The pieces of components that are mixtures themselves, with both leading axes made one."""
    for piece, own_unit, log in zip(inner.pieces.each, inner.pieces.units, inner.logs, strict=True):
        both = len(own_unit), len(places)

        def merged(x: Array, _: int, both: tuple[int, int] = both) -> Array:
            x = with_rank(x, unit.ndim + 1)
            if x.shape[:2] == (1, 1):
                return x[0]
            return jnp.broadcast_to(x, both + x.shape[2:]).reshape(math.prod(both), *x.shape[2:])

        bounds = interval.within(piece.interval if jax.tree.leaves(piece.interval) else None)
        rest = changed((bounds, own_unit * unit[None], inner.or_nan(log) + logit[None]), merged)
        yield _Group(piece.family._rebatched(merged), rest[0], rest[1], rest[2], places * both[0])


def _weights(mixture: Mixture, dtype: Any, rank: int) -> tuple[Array, Array, Array]:
    """The units and the logits along a leading axis, and where the units are valid."""
    shape = (mixture.size,) + (1,) * (rank - 1)
    units, logits = jnp.ones(shape, dtype), jnp.zeros(shape, dtype)
    if mixture.weights is not None:
        units = _axis_first(rank, inputs.cast(mixture.weights, dtype), 0)
    if mixture.logits is not None:
        logits = _axis_first(rank, mixture.logits.astype(dtype), 0)
    rows = jnp.split(units, len(units)) if len(units) <= _FEW else [units]
    return units, logits, all_of(map(inputs.NON_NEGATIVE.holds, rows))


def _rows(table: Array, places: Sequence[int]) -> Array:
    if places[-1] - places[0] == len(places) - 1:
        return table[places[0] : places[-1] + 1]
    return entry(table, jnp.asarray(places).reshape(-1, *(1,) * (table.ndim - 1)))


def _compared(pieces: list[Piece]) -> list[Piece]:
    """Those of a union with their `log_weight`. Far out, each log-mass alone has lost it."""
    fixed = lax.stop_gradient(pieces)
    gap, points = (
        fixed[0].family._log_density_gap,
        [densest_point(anchored(x.restriction())) for x in fixed],
    )
    best = points[0][:1]
    for _ in range(2):  # the first pass finds a point whose gaps to its rivals keep their digits
        gaps = (
            jnp.where(x.solid, gap(y, best), -jnp.inf) for x, y in zip(fixed, points, strict=True)
        )
        best = blend.of_highest(gaps, points)
    return [
        piece._replace(log_weight=gap(x, best) - own.log_prob(x))
        for piece, own, x in zip(pieces, fixed, points, strict=True)
    ]


def _hull(union: Interval) -> Interval:
    """Far out, shares of it keep digits that the intervals' own log-masses have lost."""
    low, high = lax.stop_gradient(union.pair())
    high = jnp.where(low == endless(low), -endless(low), high)  # padding
    return Interval(low.min(0, keepdims=True), high.max(0, keepdims=True), (False, False))


def _others(like: Array) -> np.ndarray:
    """For all pairs along a leading axis, whether the two differ."""
    return ~np.eye(len(like), dtype=bool).reshape(len(like), len(like), *(1,) * (like.ndim - 1))


def _half_open(interval: Interval, mixture: Mixture) -> Interval:
    """An end that two intervals of a union share stays with the lower one, so it counts once."""
    if mixture.layout != "union" or mixture.discrete:
        return interval
    low, high = lax.stop_gradient(interval.pair())
    low = jnp.where(((low[:, None] == high[None]) & _others(low)).any(1), next_up(low), low)
    return dataclasses.replace(
        interval, low=with_value(jnp.zeros_like(low) + interval.pair()[0], low)
    )


def _are_disjoint(union: Interval) -> Array:
    """Where no interval is empty, and no two share a count, or more than an end."""
    low, high = jnp.broadcast_arrays(*union.pair())
    before = (jnp.less if counts.is_count(low) else jnp.less_equal)(high[:, None], low[None])
    before |= (low == endless(low))[None]  # padding
    apart = (before | before.swapaxes(0, 1) | ~_others(low)).all(1)
    return all_of([apart & (low <= high) & ~counts.is_nan(low)])


class Shares(NamedTuple):
    """The pieces with their weights after the cut."""

    pieces: Pieces
    logs: list[Array]
    log_total: Array  # of the weights before they were normalised
    valid: Array

    @classmethod
    def of(cls, mixture: Mixture, quantity: str | None, *arguments: Any) -> Shares:
        """In the joint precision and rank with the arguments."""
        rank = max(map(jnp.ndim, jax.tree.leaves(arguments)), default=0)
        return cls.among(Pieces.of(mixture, mixture._joint_type(arguments), rank, quantity))

    @classmethod
    def among(cls, pieces: Pieces, weigh_points: bool = True) -> Shares:
        """If nothing but points is left, they are weighed by their density, or else equally."""
        has_mass = pieces.has_mass()

        def weigh(piece: Piece) -> Array:
            if piece.bounds is None:
                return filled(0, piece.family.dtype, piece.sound)
            log_mass = jnp.where(piece.touched, piece.log_mass(), -jnp.inf)
            if piece.family.discrete:
                return log_mass
            point = piece.touched & ~has_mass
            return jnp.where(point, _log_height(piece, point) if weigh_points else 0, log_mass)

        logs = list(map(jnp.add, map(weigh, pieces.each), pieces.logits))
        valid = pieces.valid & ~pieces.are_blurred(logs)
        logs, log_total = blend.normalized(pieces.units, logs)
        return cls(pieces, logs, log_total, valid & ~jnp.isnan(log_total))

    @property
    def dtype(self) -> Any:
        """The float type of the computation."""
        return self.log_total.dtype

    def or_nan(self, value: Array) -> Array:
        """`value` with NaN, or the count that stands for it, in the invalid elements."""
        return counts.or_nan(self.valid, self.pieces.underived(value, cut_off=True))

    def weights(self) -> list[Array]:
        """The weights themselves, which may underflow."""
        return [unit * jnp.exp(log) for unit, log in zip(self.pieces.units, self.logs, strict=True)]

    def log_mean(self, logs: list[Array]) -> Array:
        """log of the mean of the pieces' exp(log)."""
        terms = [
            jnp.where(own == -jnp.inf, -jnp.inf, own + log)
            for own, log in zip(self.logs, logs, strict=True)
        ]
        known = self.valid & ~any_of(map(jnp.isnan, logs))
        return counts.or_nan(known, blend.log_sum(self.pieces.units, terms))

    def mean(self, values: list[Array]) -> Array:
        """The mean of the pieces' values. One without weight may be infinite or NaN."""
        return self.or_nan(blend.mean(self.pieces.units, self.logs, values))

    def spread(self, spreads: list[blend.Spread]) -> tuple[Array, Array]:
        """The variance and the standard deviation from the pieces' moments, in the batch's rank."""
        forms = blend.spread(self.pieces.units, self.logs, spreads).both_forms()
        return self.or_nan(forms[0])[0], self.or_nan(forms[1])[0]

    def of_heaviest(self, values: list[Array]) -> Array:
        """The value of the piece with the most weight."""
        return blend.of_highest(lax.stop_gradient(self.weights()), values)

    def by_component(self) -> tuple[Array, Array]:
        """The weight of each of the mixture's own components, as a unit and a log."""
        places = np.concatenate(self.pieces.places)
        members = [np.flatnonzero(places == i) for i in range(places.max() + 1)]
        # Components that hold fewer pieces than others are padded with the place -1.
        table = np.stack(
            [np.pad(x, (0, max(map(len, members)) - len(x)), constant_values=-1) for x in members],
            1,
        )
        index = jnp.asarray(table.reshape(*table.shape, *(1,) * (self.valid.ndim - 1)))
        units, logs = (
            entry(
                jnp.concatenate([filled(x, x.dtype, self.valid) for x in parts]),
                jnp.maximum(index, 0),
            )
            for parts in (self.pieces.units, self.logs)
        )
        logs = jnp.where(index < 0, -jnp.inf, logs)
        top = blend.of_highest([logs], [logs])
        return blend.dot([units], [jnp.exp(logs - jnp.where(top == -jnp.inf, 0, top))])[0], top[0]


_log_density = elementwise_jvp(
    functools.partial(whole_log_prob, guarded=False), store=stored_together
)


def _log_height(piece: Piece, point: Array) -> Array:
    """The component's own log-density at the piece, where that is a `point`."""
    family, own = piece.family, piece.interval.inner
    x = jnp.where(point, piece.low, jnp.inf)
    if own is None and family.normalized:
        return (_log_density if family._verified else whole_log_prob)(family, x)
    return queries.log_prob(family, own or UNBOUNDED, x, None)
