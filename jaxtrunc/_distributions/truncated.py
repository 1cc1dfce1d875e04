"""A law cut to an interval, and the pytree of a base and two bounds that it is."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.fusion import member
from jaxtrunc._core.interval import Given, Interval, named
from jaxtrunc._core.pytrees import Ranks, Stackable, ranks_of, widened
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.members import CutLaw, Queries
from jaxtrunc._queries import members, points, queries
from jaxtrunc._special import counts


class Bounded(Stackable):
    """A base, and an interval whose `inner` is left to the base."""

    _base: Any
    _interval: Interval

    @property
    def _family(self) -> Any:
        """The family within all the bases, or the `Mixture` in its place."""
        self._require_paired()
        base = self._base
        if isinstance(base, Bounded):
            return base._family
        return base._opened() if isinstance(base, Family) else base._mixture

    @property
    def _bounds(self) -> Interval:
        """The interval, with those of the bases."""
        if isinstance(self._base, Bounded):
            return dataclasses.replace(self._interval, inner=self._base._bounds)
        return self._interval

    def _parts(self) -> tuple[list[tuple[Any, Any]], None]:
        key = jax.tree_util.GetAttrKey
        return [(key("base"), self._base), (key("_interval"), self._interval)], None

    @classmethod
    def _from_parts(cls, static: None, children: Iterable[Any]) -> Self:
        dist = object.__new__(cls)
        dist._base, dist._interval = children
        return dist

    def _ranks(self) -> tuple[Ranks | None, bool]:
        base, interval = self._base, self._interval
        if not isinstance(interval, Interval) or not isinstance(base, Stackable):
            return None, False
        # The base has lined up its own leaves, so its highest rank speaks for it.
        leaves, own = base._batch_leaves(), jax.tree.leaves(interval)
        if (ranks := ranks_of(leaves + own)) is None:
            return None, False
        ranks = (max(ranks[: len(leaves)]), *ranks[len(leaves) :]) if leaves else ranks
        return ranks, len(set(ranks)) > 1

    def _batch_leaves(self) -> list[Any]:
        return self._base._batch_leaves() + jax.tree.leaves(self._interval)

    def _widened(self, lead: int, rank: int) -> Self:
        parts = self._base._widened(lead, rank), widened(self._interval, lead, rank)
        return self._from_parts(None, parts)

    def __repr__(self) -> str:
        bounds = self._interval.given()
        listed = "".join(f", {name}={value}" for name, value in bounds.items() if value is not None)
        return f"{type(self).__name__}({self._base!r}{listed})"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which parameters and bounds broadcast."""
        return self._bounds.batch_shape(self._family)

    @property
    def discrete(self) -> bool:
        """Whether the law is on the integers."""
        return self._family.discrete

    @property
    def dtype(self) -> np.dtype:
        """The type of the draws: JAX's default integer for counts."""
        return counts.count_type() if self.discrete else self._family._joint_type(self._bounds)


class Truncated(Bounded, CutLaw):
    """A family cut to an interval. It is an immutable pytree.

    Parameters and bounds broadcast into `batch_shape`. Bounds are in the data's units, and `None`
    or an infinite value means no bound. For counts, a fractional bound is rounded inward.

    Args:
        base: A family such as `jt.Gamma(2.0)`, or a `Truncated`: then the intervals intersect.
        low: An inclusive lower bound.
        high: An inclusive upper bound.
        above: A strict lower bound, in place of `low`.
        below: A strict upper bound, in place of `high`.

    Raises:
        ValueError: If concrete bounds are NaN, leave nothing of the support, or do not broadcast.
            Traced ones give NaN in their own element instead.

    Examples:
        >>> dist = jt.Truncated(jt.Gamma(jnp.array([0.5, 3.0])), low=50.0)
        >>> x = dist.sample(jax.random.key(0), (1000,))
        >>> x.shape, bool((x >= 50).all())
        ((1000, 2), True)
    """

    _queries = Queries(
        queries.log_prob, queries.log_tails, queries.icdf, queries.mean, queries.spread
    )

    def __init__(
        self,
        base: Family | Truncated,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> None:
        self._base = base
        self._cut(given := named(low, high, above, below))
        if (sound := points.held_bounds(self, given)) is not None:
            self._cut(sound)

    def _cut(self, given: Given) -> None:
        bounds = Interval.of(*unwrapped(self._base), given)
        self._interval = dataclasses.replace(bounds, inner=None) if bounds.inner else bounds

    def _broadcast(self, shape: tuple[int, ...], dtype: Any = None) -> Self:
        """The same law with a larger batch, or in another float type."""
        interval = self._interval.broadcast(shape, self.discrete, dtype)
        return self._from_parts(None, (self._base, interval))

    @property
    def base(self) -> Family | Truncated:
        """The law that was cut."""
        return self._base

    @property
    @member
    def low(self) -> Array:
        """The interval's lower end, within the support."""
        return queries.ends(self._family, self._bounds)[0]

    @property
    @member
    def high(self) -> Array:
        """The interval's upper end, within the support. For counts, +inf is the largest integer."""
        return queries.ends(self._family, self._bounds)[1]

    @member
    def log_mass(self) -> Array:
        """The log of the base law's probability of the interval, of shape `batch_shape`."""
        return members.log_mass(self._family, self._bounds)

    @member
    def mode(self) -> Array:
        """The most likely x in the interval, of shape `batch_shape`."""
        return self._ask(queries.mode)

    @member
    def entropy(self) -> Array:
        """-E[log_prob(X)] in nats, of shape `batch_shape`."""
        return self._ask(queries.entropy)

    @member
    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """E f(X) for a smooth scalar function f, of shape `batch_shape`. See `Family.expect`.

        Examples:
            >>> print(f"{jt.Truncated(jt.Cauchy(), low=1e10).expect(jnp.log):.4f}")
            24.0259
        """
        return members.expect(self._family, self._bounds, f)

    def _ask(self, query: Any, *arguments: Any, of_mass: bool = False, like: Any = ()) -> Any:
        return members.ask(
            query, self._family, self._bounds, *arguments, of_mass=of_mass, like=like
        )

    def _draw(self, key: Array, sample_shape: Any, **options: Any) -> tuple[Array, Any]:
        return members.sample(self._family, self._bounds, key, sample_shape, **options)

    def _log_prob_between(self, given: Given) -> Array:
        return members.log_prob_between(self._family, self._bounds, given)


def unwrapped(base: Any, name: str = "base") -> tuple[Family, Interval | None]:
    """The family within a base, and the bounds that it is cut to."""
    if isinstance(base, Truncated):
        return base._family, base._bounds
    if not isinstance(base, Family):
        raise TypeError(
            f"{name} must be a jaxtrunc family such as jt.Normal(0, 1), or a jt.Truncated, "
            f"got {base!r}; "
            "the classes in jaxtrunc.numpyro take NumPyro's distributions"
        )
    return base._opened(), None
