"""A law cut to an interval, and the pytree of a base and two bounds that it is."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.fusion import public
from jaxtrunc._core.batches import Change, changed
from jaxtrunc._core.interval import Interval, named
from jaxtrunc._core.pytrees import Ranks, Stackable, ranks_of
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._queries import points


class Bounded(Stackable, Distribution):
    """A base, and an interval whose `inner` is left to the base."""

    _base: Any
    _interval: Interval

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
        # The base has lined up its own leaves, so only the highest of their ranks counts here.
        leaves, own = base._batch_leaves(), jax.tree.leaves(interval)
        if (ranks := ranks_of(leaves + own)) is None:
            return None, False
        ranks = (max(ranks[: len(leaves)]), *ranks[len(leaves) :]) if leaves else ranks
        return ranks, len(set(ranks)) > 1

    def _batch_leaves(self) -> list[Any]:
        return self._base._batch_leaves() + jax.tree.leaves(self._interval)

    def _rebatched(self, change: Change) -> Self:
        return self._from_parts(
            None, (self._base._rebatched(change), changed(self._interval, change))
        )

    def __repr__(self) -> str:
        bounds = self._interval.given()
        listed = "".join(f", {name}={value}" for name, value in bounds.items() if value is not None)
        return f"{type(self).__name__}({self._base!r}{listed})"


class Truncated(Bounded):
    """A law given that it lies in an interval. It has the methods of every `Distribution`.

    Parameters and bounds broadcast into `batch_shape`. Bounds are in the data's units, and `None`
    or an infinite value means no bound. For counts, a fractional bound is rounded inward.

    Args:
        base: A family such as `jt.Gamma(2.0)`, a mixture, or a `Truncated`: then the intervals
            intersect.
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

    def __init__(
        self,
        base: Distribution,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> None:
        kind, given = as_base(base), named(low, high, above, below)
        self._base, self._interval = base, kind.checked_bounds(given)
        if (sound := points.held_bounds(self, given)) is not None:
            self._interval = kind.checked_bounds(sound)

    @property
    def _kind(self) -> Any:
        self._require_paired()
        return self._base._kind.cut(self._interval)

    def _broadcast(self, shape: tuple[int, ...]) -> Self:
        """The same law with a larger batch. Unlike `broadcast_to`, it widens one bound alone."""
        return self._from_parts(None, (self._base, self._interval.broadcast(shape, self.discrete)))

    @property
    def base(self) -> Distribution:
        """The law that was cut."""
        return self._base

    @property
    @public
    def low(self) -> Array:
        """The interval's lower end, within the support."""
        return self._kind.ends()[0]

    @property
    @public
    def high(self) -> Array:
        """The interval's upper end, within the support. For counts, +inf is the largest integer."""
        return self._kind.ends()[1]

    @public
    def log_mass(self) -> Array:
        """The log of the base law's probability of the interval, of shape `batch_shape`."""
        return self._kind.log_mass()


def as_base(law: Any, name: str = "base") -> Any:
    """The kind of a law that can be cut, mapped or mixed: a `Single` or a `Mixed`."""
    if not isinstance(law, Distribution):
        raise TypeError(
            f"{name} must be a jaxtrunc family such as jt.Normal(0, 1), a jt.Truncated or a "
            f"mixture, got {law!r}; the classes in jaxtrunc.numpyro take NumPyro's distributions"
        )
    if isinstance(law, Bounded) and not isinstance(law, Truncated):
        raise TypeError(
            f"{name} is censored, so it has point masses at its limits; cut, map or mix its base "
            "first and censor last, as in jt.Censored(jt.Truncated(base, ...), ...)"
        )
    return law._kind
