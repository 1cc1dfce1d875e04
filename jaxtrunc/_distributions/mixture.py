"""The mixture that users hold: it checks input, then delegates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.fusion import member
from jaxtrunc._core import inputs
from jaxtrunc._core.interval import UNBOUNDED, Given, Interval, named
from jaxtrunc._core.pytrees import Ranks, Stackable, ranks_of, widened
from jaxtrunc._core.rows import rows_of
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.members import CutLaw, Queries
from jaxtrunc._distributions.truncated import Truncated, unwrapped
from jaxtrunc._mixtures import censoring, checks, draws, likelihood, moments, quantiles, queries
from jaxtrunc._mixtures.pieces import Mixture
from jaxtrunc._queries import points
from jaxtrunc._queries.queries import as_closure
from jaxtrunc._special import counts

_FIELDS = ("_laws", "_intervals", "_weights", "_logits")


class TruncatedMixture(Stackable, CutLaw):
    """A mixture cut to an interval. It is an immutable pytree.

    It has the members of `Truncated`, except `mode` and `entropy`. Components, weights and bounds
    broadcast into `batch_shape`. A component that misses the interval gets the weight 0.

    Args:
        components: A sequence of families or `Truncated` laws, all continuous or all counts.
        weights: Those before the cut, on the last axis. They need not add up to 1, and are equal
            by default.
        low: An inclusive lower bound.
        high: An inclusive upper bound.
        logits: The logs of the weights, in their place.
        above: A strict lower bound, in place of `low`.
        below: A strict upper bound, in place of `high`.

    Raises:
        ValueError: If counts are mixed with continuous laws, or shapes do not broadcast. Also if
            concrete weights are negative, NaN or all zero, or concrete bounds leave nothing.
            Traced ones give NaN in their own element instead.

    Examples:
        >>> far = jt.TruncatedMixture([jt.Normal(0.0), jt.Normal(0.05)], [0.9, 0.1], low=40.0)
        >>> print(*(f"{w:.3f}" for w in far.weights), f"{far.log_mass():.2f}")
        0.549 0.451 -804.11
    """

    _laws: tuple[Family | Truncated, ...]
    _intervals: tuple[Interval, ...]
    _weights: Array | None
    _logits: Array | None
    _is_union: bool
    _queries = Queries(
        likelihood.log_prob, queries.log_tails, quantiles.icdf, moments.mean, moments.spread
    )

    def __init__(
        self,
        components: Sequence[Family | Truncated],
        weights: ArrayLike | None = None,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> None:
        if not isinstance(components, Iterable):
            raise TypeError(f"components must be a sequence of laws, got {components!r}")
        self._laws, self._is_union = tuple(components), False
        laws = tuple(unwrapped(law, f"components[{i}]") for i, law in enumerate(self._laws))
        given = named(low, high, above, below)
        _, self._intervals, self._weights, self._logits = checks.mixture_of(
            laws, weights, logits, given
        )
        if (sound := points.held_bounds(self, given)) is not None:
            self._intervals = checks.mixture_of(laws, weights, logits, sound).intervals

    @classmethod
    def union(cls, base: Family | Truncated, intervals: Sequence[tuple[Any, Any]]) -> Self:
        """`base`, given that it lies in one of several disjoint intervals.

        Draws jump across a gap as the parameters move, which no derivative of theirs shows. So
        such a gradient is NaN; use `expect`.

        Args:
            base: A family or a `Truncated`.
            intervals: Inclusive pairs (low, high) in any order, where `None` means no bound.
                Those of a continuous law may touch. `weights` has one entry for each.

        Raises:
            ValueError: If concrete intervals are empty, overlap, or all miss the base. Traced ones
                give NaN in their own element instead.

        Examples:
            >>> tails = jt.TruncatedMixture.union(jt.Normal(0.01), [(None, -50.0), (50.0, None)])
            >>> print(*(f"{w:.3f}" for w in tails.weights))
            0.269 0.731
        """
        mixture = checks.union_of(unwrapped(base), intervals)
        law = cls._from_parts(True, ((base,), *mixture[1:]))
        given = [] if isinstance(intervals, Array) else [named(*pair) for pair in intervals]
        if any(sound := [points.held_bounds(law, bounds) for bounds in given]):
            pairs = [tuple((new or old).values()) for new, old in zip(sound, given, strict=True)]
            law._intervals = checks.union_of(unwrapped(base), pairs).intervals
        return law

    @property
    def components(self) -> tuple[Family | Truncated, ...]:
        """The laws before the cut. A union has its base once for each interval."""
        return self._laws * len(self._intervals)

    @property
    def base(self) -> Family | Truncated | TruncatedMixture:
        """The law that was cut: the whole mixture, or the base of a union."""
        if self._is_union:
            return self._laws[0]
        return self._from_parts(False, (self._laws, (UNBOUNDED,), self._weights, self._logits))

    @property
    @member
    def weights(self) -> Array:
        """The weights after the cut, on the last axis. They add up to 1."""
        return self._ask(queries.weights, of_mass=True)

    @property
    def low(self) -> Array:
        """The lowest x of the components that have weight."""
        return queries.ends(self._mixture)[0]

    @property
    def high(self) -> Array:
        """The highest such x. For counts, +inf is the largest integer."""
        return queries.ends(self._mixture)[1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which components, weights and bounds broadcast."""
        return self._mixture.batch_shape()

    @property
    def discrete(self) -> bool:
        """Whether the law is on the integers."""
        return self._laws[0].discrete

    @property
    def dtype(self) -> np.dtype:
        """The type of the draws: JAX's default integer for counts."""
        return counts.count_type() if self.discrete else self._mixture._joint_type()

    @member
    def log_mass(self) -> Array:
        """The log of the probability that `base` gives the interval or the union, for each law."""
        return self._ask(queries.log_mass, of_mass=True)

    @member
    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """E f(X) for a smooth scalar function f, of shape `batch_shape`. See `Family.expect`."""
        return self._ask(moments.expect, as_closure(f, self._mixture._joint_type()))

    def __repr__(self) -> str:
        if self._is_union:
            pairs = ", ".join(f"({x.low}, {x.high})" for x in self._intervals)
            return f"{type(self).__name__}.union({self._laws[0]!r}, [{pairs}])"
        given = {"weights": self._weights, "logits": self._logits} | self._intervals[0].given()
        listed = "".join(f", {name}={value}" for name, value in given.items() if value is not None)
        return f"{type(self).__name__}({list(self._laws)!r}{listed})"

    @property
    def _mixture(self) -> Mixture:
        self._require_paired()
        laws = tuple(map(unwrapped, self._laws))
        return Mixture(laws, self._intervals, self._weights, self._logits)

    def _ask(self, query: Any, *arguments: Any, of_mass: bool = False, like: Any = ()) -> Any:
        mixture = self._mixture
        checks.validate(mixture, of_mass, like)
        return query(mixture, *arguments)

    def _draw(self, key: Array, sample_shape: Any, **options: Any) -> tuple[Array, Any]:
        return draws.sample(self._mixture, key, sample_shape, **options)

    def _log_prob_between(self, given: Given) -> Array:
        rows, ordered = rows_of(self._mixture.laws[0][0], None, given)
        inputs.joint_shape(rows.shapes() | {"the batch": self.batch_shape})
        return self._ask(queries.log_prob_between, rows, ordered, of_mass=True, like=rows)

    def _broadcast(self, shape: tuple[int, ...], dtype: Any = None) -> Self:
        """The same law with a larger batch, or in another float type."""
        intervals = self._intervals[0].broadcast(shape, self.discrete, dtype), *self._intervals[1:]
        return self._from_parts(self._is_union, (self._laws, intervals, *self._mixture[2:]))

    def _between(self, low: Array, high: Array) -> TruncatedMixture:
        """The same law, cut to further inclusive bounds."""
        if self._is_union:
            pairs = [(interval.low, interval.high) for interval in self._intervals]
            return TruncatedMixture.union(Truncated(self._laws[0], low, high), pairs)
        bounds = censoring.overlap(self._intervals[0], low, high)
        return TruncatedMixture(self._laws, self._weights, *bounds, logits=self._logits)

    # As a pytree

    def _parts(self) -> tuple[list[tuple[Any, Any]], bool]:
        key = jax.tree_util.GetAttrKey
        return [(key(name), getattr(self, name)) for name in _FIELDS], self._is_union

    @classmethod
    def _from_parts(cls, static: bool, children: Iterable[Any]) -> Self:
        law = object.__new__(cls)
        vars(law).update(zip(_FIELDS, children, strict=True), _is_union=static)
        return law

    def _ranks(self) -> tuple[Ranks | None, bool]:
        laws = self._laws
        if not isinstance(laws, tuple) or not all(isinstance(x, Family | Truncated) for x in laws):
            return None, False
        # A component has lined up its own leaves, so its highest rank speaks for it.
        groups = [leaves for law in laws if (leaves := law._batch_leaves())]
        groups += [[x] for x in jax.tree.leaves(self._intervals)]
        given = jax.tree.leaves((self._weights, self._logits))
        if ranks_of(sum(groups, given)) is None:
            return None, False
        ranks = (*(max(map(np.ndim, x)) for x in groups), *(np.ndim(x) - 1 for x in given))
        return ranks, len(set(ranks)) > 1

    def _batch_leaves(self) -> list[Any]:
        # The weights' last axis is no part of the batch.
        given = jax.tree.leaves((self._weights, self._logits))
        rows = [np.empty((0,) * (x.ndim - 1)) if getattr(x, "ndim", 0) else x for x in given]
        own = [leaf for law in self._laws for leaf in law._batch_leaves()]
        return own + jax.tree.leaves(self._intervals) + rows

    def _widened(self, lead: int, rank: int) -> Self:
        laws = tuple(law._widened(lead, rank) for law in self._laws)
        given = widened((self._weights, self._logits), lead, rank + 1)
        intervals = widened(self._intervals, lead, rank)
        return self._from_parts(self._is_union, (laws, intervals, *given))


def as_mixture(law: Any, name: str) -> Mixture:
    """Any law in one dimension that can be cut, as a mixture."""
    if isinstance(law, TruncatedMixture):
        return law._mixture
    return Mixture((unwrapped(law, name),), (UNBOUNDED,))
