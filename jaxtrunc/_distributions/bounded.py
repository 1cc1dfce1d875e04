"""What a truncated and a censored law share: they are pytrees of a base and two bounds."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np

from jaxtrunc._core.interval import Interval
from jaxtrunc._core.stacking import Ranks, Stackable, ranks_of, widened
from jaxtrunc._families.base import Family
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
        return counts.count_type() if self.discrete else self._family.joint_type(self._bounds)
