"""The mixture that users hold, and its `Kind`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.context import is_traced
from jaxtrunc._backend.fusion import public
from jaxtrunc._core import inputs
from jaxtrunc._core.batches import Change, changed
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.interval import UNBOUNDED, Given, Interval, named
from jaxtrunc._core.pytrees import Ranks, Stackable, ranks_of
from jaxtrunc._distributions.affine import Affine
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._distributions.truncated import Truncated, as_base
from jaxtrunc._mixtures import censoring, draws, likelihood, moments, probabilities
from jaxtrunc._mixtures.mixture import (
    Layout,
    Mixture,
    cut_to,
    mixture_of,
    nonempty_union,
    pairs_of,
    stacked,
    union_of,
    with_last_axis,
)
from jaxtrunc._mixtures.pieces import Pieces
from jaxtrunc._queries import points, scores
from jaxtrunc._queries.single import Single
from jaxtrunc._sampling.batching import Plan
from jaxtrunc._special import counts
from jaxtrunc._univariate.levels import Level

_FIELDS = "_laws", "_interval", "_weights", "_logits"


class Mixed(NamedTuple):
    """The `Kind` of a mixture. A `Truncated` mixture is a mixture of that one component."""

    law: TruncatedMixture

    @property
    def mixture(self) -> Mixture:
        """What its compiled queries take."""
        law = self.law
        return Mixture(
            tuple(map(_component, law._laws)), law._interval, law._weights, law._logits, law._layout
        )

    @property
    def discrete(self) -> bool:
        return self.law._laws[0].discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.mixture.batch_shape

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return self.mixture._shapes()

    def _joint_type(self, *others: Any) -> np.dtype:
        return self.mixture._joint_type(others)

    def cut(self, interval: Interval) -> Mixed:
        return Mixed(TruncatedMixture._from_parts("list", ((self.law,), interval, None, None)))

    def checked_bounds(self, given: Given) -> Interval:
        return cut_to(self.cut(UNBOUNDED).mixture, given).interval

    def broadcast(self, shape: tuple[int, ...], dtype: Any = None) -> Mixed:
        return Mixed(self.law._broadcast(shape, dtype))

    def validate(self, of_mass: bool = False, like: Any = ()) -> Mixture:
        """The mixture. It raises if a user's density is faulty, whole or on a piece of it."""
        mixture = self.mixture
        if _has_own_density(mixture):
            zero = np.zeros((), mixture._joint_type(like))
            for law in self.law._laws:
                law._kind.validate(of_mass, zero)
            if jax.tree.leaves(mixture.interval) and not is_traced(mixture):
                for piece in _pieces(mixture, zero):
                    piece.validate(of_mass)
        return mixture

    def log_prob(self, x: Array, fractional: Array | None) -> Array:
        return likelihood.log_prob(self.validate(True, () if self.discrete else x), x, fractional)

    def log_tails(self, x: Array, fractional: Array | None) -> tuple[Array, Array]:
        return probabilities.log_tails(
            self.validate(True, () if self.discrete else x), x, fractional
        )

    def log_prob_between(self, rows: Interval, ordered: Array | None) -> Array:
        return probabilities.log_prob_between(self.validate(True, rows), rows, ordered)

    def underived(self, value: Array) -> Array:
        return probabilities.underived(self.mixture, value)

    def quantile(self, level: Level, origin: Array | None) -> Array:
        if origin is not None and not self.discrete:
            # The search then runs over the floats of x - origin, which are finer than those of x.
            return self.law._mapped(Affine, -origin)._kind.quantile(level, None)
        x = probabilities.quantile(self.validate(like=level.value), level)
        return x if origin is None else _count_less(x, origin)

    def draw(self, key: Array, plan: Plan, origin: Array | None, ceiling: Any = None) -> Any:
        return draws.sample(self.validate(like=origin), key, plan, origin, ceiling)

    def mean(self, origin: Array | None) -> Array:
        return moments.mean(self.validate(like=origin), origin)

    def spread(self, root: bool) -> Array:
        return moments.spread(self.validate())[root]

    def mode(self) -> NoReturn:
        raise NotImplementedError("a mixture has no mode; give its log_prob to jt.Density")

    def entropy(self) -> NoReturn:
        raise NotImplementedError("a mixture has no entropy; give its log_prob to jt.Density")

    def expect(self, f: Closure, used: Array | None = None, fallback: Array | None = None) -> Array:
        return moments.expect(self.validate(), f, used, fallback)

    def crps(self, y: Array) -> Array:
        self.validate(True, y)
        return scores.by_tails(self, UNBOUNDED, y)

    def log_mass(self) -> Array:
        return probabilities.log_mass(self.validate(True))

    def ends(self) -> tuple[Array, ...]:
        return probabilities.ends(self.mixture)


def _component(law: Any, name: str = "base") -> Single | Mixture:
    kind = as_base(law, name)
    return kind if isinstance(kind, Single) else kind.mixture


def _has_own_density(law: Single | Mixture) -> bool:
    return (
        not law.family._verified
        if isinstance(law, Single)
        else any(map(_has_own_density, law.laws))
    )


@jax.jit
def _pieces(mixture: Mixture, like: Array) -> list[Single]:
    pieces = Pieces.of(mixture, like.dtype, 0, "density")
    laws = (Single(piece.family, piece.interval) for piece in pieces.each)
    return [
        law._rebatched(lambda x, _: x[0]) if len(places) == 1 else law
        for law, places in zip(laws, pieces.places, strict=True)
    ]


@jax.jit
def _count_less(k: Array, origin: Array) -> Array:
    k, origin = jnp.broadcast_arrays(k, origin)
    return counts.or_nan(~counts.is_nan(k) & ~counts.is_nan(origin), counts.less(k, origin))


class TruncatedMixture(Stackable, Distribution):
    """A mixture cut to an interval. It is a `Distribution`, without `mode` and `entropy`.

    Components, weights and bounds broadcast into `batch_shape`. A component that misses the
    interval gets the weight 0.

    Args:
        components: A sequence of families, `Truncated` laws or mixtures, all continuous or all
            counts. Or one such law, whose last batch axis runs over the components.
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

    _laws: tuple[Any, ...]
    _interval: Interval
    _weights: Array | None
    _logits: Array | None
    _layout: Layout

    def __init__(
        self,
        components: Sequence[Distribution] | Distribution,
        weights: ArrayLike | None = None,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> None:
        if isinstance(components, Distribution):
            self._laws, self._layout = (components,), "batch"
        elif isinstance(components, Iterable):
            self._laws, self._layout = tuple(components), "list"
        else:
            raise TypeError(f"components must be a law or a sequence of laws, got {components!r}")
        laws = tuple(_component(law, f"components[{i}]") for i, law in enumerate(self._laws))
        given = named(low, high, above, below)
        mixture = mixture_of(laws, self._layout, weights, logits, given)
        self._interval, self._weights, self._logits = (
            mixture.interval,
            mixture.weights,
            mixture.logits,
        )
        if (sound := points.held_bounds(self, given)) is not None:
            self._interval = cut_to(mixture, sound).interval

    @classmethod
    def union(cls, base: Distribution, intervals: Sequence[tuple[Any, Any]] | ArrayLike) -> Self:
        """`base`, given that it lies in one of several disjoint intervals.

        Draws jump across a gap as the parameters move, which no derivative of theirs shows. So
        such a gradient is NaN; use `expect`.

        Args:
            base: A family, a `Truncated` law or a mixture.
            intervals: Inclusive pairs (low, high) in any order, where `None` means no bound; or an
                array of shape `(K, 2, *batch)`. Those of a continuous law may touch, and the pair
                (inf, inf) is padding. `weights` has one entry for each.

        Raises:
            ValueError: If concrete intervals are empty, overlap, or all miss the base. Traced ones
                give NaN in their own element instead.

        Examples:
            >>> tails = jt.TruncatedMixture.union(jt.Normal(0.01), [(None, -50.0), (50.0, None)])
            >>> print(*(f"{w:.3f}" for w in tails.weights))
            0.269 0.731
        """
        component, given = _component(base), pairs_of(intervals)
        pieces = union_of(component, given or jnp.asarray(intervals)).interval
        law = cls._from_parts("union", ((base,), pieces, None, None))
        if given and any(sound := [points.held_bounds(law, bounds) for bounds in given]):
            given = [new or old for new, old in zip(sound, given, strict=True)]
            law._interval = union_of(component, given).interval
        return law

    @property
    def _kind(self) -> Mixed:
        self._require_paired()
        return Mixed(self)

    @property
    def components(self) -> tuple[Distribution, ...] | Distribution:
        """The laws before the cut, as they were given. A union has its base for each interval."""
        if self._layout == "batch":
            return self._laws[0]
        return self._laws * (self._kind.mixture.size if self._layout == "union" else 1)

    @property
    def base(self) -> Distribution:
        """The law that was cut: the whole mixture, or the base of a union."""
        return self._laws[0] if self._layout == "union" else self._with(_interval=UNBOUNDED)

    @property
    @public
    def weights(self) -> Array:
        """The weights after the cut, on the last axis. They add up to 1."""
        return probabilities.weights(self._kind.validate(True))

    @property
    def low(self) -> Array:
        """The lowest x of the components that have weight."""
        return self._kind.ends()[0]

    @property
    def high(self) -> Array:
        """The highest such x. For counts, +inf is the largest integer."""
        return self._kind.ends()[1]

    @public
    def log_mass(self) -> Array:
        """The log of the probability that `base` gives the interval or the union, for each law."""
        return self._kind.log_mass()

    def __repr__(self) -> str:
        name, laws = type(self).__name__, self._laws
        if self._layout == "union":
            return (
                f"{name}.union({laws[0]!r}, low={self._interval.low}, high={self._interval.high})"
            )
        given = {"weights": self._weights, "logits": self._logits} | self._interval.given()
        listed = "".join(f", {key}={value}" for key, value in given.items() if value is not None)
        return f"{name}({list(laws) if self._layout == 'list' else laws[0]!r}{listed})"

    # Other laws that are made from it

    def _with(self, **changes: Any) -> Self:
        own = vars(self) | changes
        return self._from_parts(own["_layout"], (own[name] for name in _FIELDS))

    def _broadcast(self, shape: tuple[int, ...], dtype: Any = None) -> Self:
        """The same law with a larger batch, or in another float type."""
        shape += self._interval.pair()[0].shape[-1:] if self._layout == "union" else ()
        return self._with(_interval=self._interval.broadcast(shape, self.discrete, dtype))

    def _between(self, low: Array, high: Array) -> TruncatedMixture:
        """The same law, cut to further inclusive bounds."""
        if self._layout == "union":
            law = self._with(_laws=(Truncated(self._laws[0], low, high),))
            nonempty_union(law._kind.mixture)
            return law
        given = named(*censoring.overlap(self._interval, low, high))
        return self._with(_interval=cut_to(self._kind.mixture, given).interval)

    def _uncut(self) -> TruncatedMixture:
        """The same law as an uncut mixture of cut components."""
        if not jax.tree.leaves(self._interval):
            return self
        weights, logits, bounds = probabilities.after_the_cut(self._kind.validate(True))

        def cut(law: Any, interval: Interval) -> Any:
            if isinstance(kind := law._kind, Single):
                return Truncated._from_parts(None, (law, interval))
            return kind.law._uncut()._with(_interval=interval)

        if self._layout == "list":
            each = (jax.tree.map(lambda x, i=i: x[..., i], bounds) for i in range(len(self._laws)))
            return self._from_parts(
                "list", (tuple(map(cut, self._laws, each)), UNBOUNDED, weights, logits)
            )
        law = self._laws[0]._rebatched(with_last_axis) if self._layout == "union" else self._laws[0]
        return self._from_parts("batch", ((cut(law, bounds),), UNBOUNDED, weights, logits))

    def _mapped(self, make: Callable[..., Any], *arguments: Any, **named: Any) -> TruncatedMixture:
        """The mixture of `make(component, ...)`. A map need be monotone only within the cut."""
        if self.discrete:
            raise TypeError("base must be continuous, got a mixture of counts")
        law = self._uncut()
        if law._layout == "batch":

            def lifted(x: Any) -> Any:
                if isinstance(x, Distribution):
                    return x._rebatched(with_last_axis)
                return (
                    x
                    if callable(x) or isinstance(x, str)
                    else with_last_axis(inputs.numbers("the map's parameter", x))
                )

            arguments, named = (
                tuple(map(lifted, arguments)),
                {k: lifted(x) for k, x in named.items()},
            )
        parts = tuple(make(part, *arguments, **named) for part in law._laws)
        law = TruncatedMixture._from_parts(
            law._layout, (parts, UNBOUNDED, law._weights, law._logits)
        )
        inputs.joint_shape(law._kind._shapes())
        return law

    # As a pytree

    def _parts(self) -> tuple[list[tuple[Any, Any]], Layout]:
        key = jax.tree_util.GetAttrKey
        return [(key(name), getattr(self, name)) for name in _FIELDS], self._layout

    @classmethod
    def _from_parts(cls, static: Layout, children: Iterable[Any]) -> Self:
        law = object.__new__(cls)
        vars(law).update(zip(_FIELDS, children, strict=True), _layout=static)
        return law

    def _arrays(self) -> list[list[Any]]:
        """Those of each law, bound and weight. One with an axis of components has a stand-in."""

        def in_batch(leaves: list[Any], has_axis: bool) -> list[Any]:
            return [
                np.empty((0,) * (x.ndim - 1)) if has_axis and hasattr(x, "ndim") and x.ndim else x
                for x in leaves
            ]

        laws = [in_batch(law._batch_leaves(), self._layout == "batch") for law in self._laws]
        bounds = in_batch(jax.tree.leaves(self._interval), self._layout == "union")
        weights = in_batch(jax.tree.leaves((self._weights, self._logits)), True)
        return [x for x in laws if x] + [[x] for x in bounds + weights]

    def _ranks(self) -> tuple[Ranks | None, bool]:
        if not isinstance(self._laws, tuple) or not all(
            isinstance(x, Stackable) for x in self._laws
        ):
            return None, False
        if ranks_of(sum(arrays := self._arrays(), [])) is None:
            return None, False
        # A component has lined up its own leaves, so only the highest of their ranks counts here.
        ranks = tuple(max(map(np.ndim, x)) for x in arrays)
        return ranks, len(set(ranks)) > 1

    def _batch_leaves(self) -> list[Any]:
        return sum(self._arrays(), [])

    def _rebatched(self, change: Change) -> Self:
        own = int(self._layout == "batch")
        laws = tuple(law._rebatched(lambda x, n: change(x, n + own)) for law in self._laws)
        interval = changed(self._interval, change, int(self._layout == "union"))
        weights = changed((self._weights, self._logits), change, 1)
        return self._from_parts(self._layout, (laws, interval, *weights))

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        # Up to release 0.3.0 a union held each of its intervals apart.
        if (intervals := vars(self).pop("_intervals", None)) is not None:
            self._layout, self._interval = "list", intervals[0]
            if vars(self).pop("_is_union"):
                self._layout, self._interval = "union", stacked(intervals, self.discrete)
                self._rebuilt = None
