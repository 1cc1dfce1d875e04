"""A large batch of any shape, laid out so that a CPU runs it as fast as a flat one.

XLA vectorises a kernel along its last axis alone. So the axes along which the law varies become one
axis, and those of its points another. A few laws with many points each are taken one at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.interval import Interval
from jaxtrunc._special.derivatives import Function

# A last axis of this length fills a CPU's vectors, and a batch of this size repays a new layout.
_LONG, _LARGE = 32, 2048
# So many points repay a law's own turn.
_MANY = 256


class Layout(NamedTuple):
    """The axes of `shape` along which only the points vary, and those along which the law does."""

    shape: tuple[int, ...]
    point_axes: tuple[int, ...]
    law_axes: tuple[int, ...]
    by_law: bool = False

    @classmethod
    def of(
        cls, base: Hooks, interval: Interval | None, points: Any, searches: bool, shape: Any = ()
    ) -> "Layout | None":
        """None where the batch is best left as it is. A query that `searches` loops per point."""
        batch = base.batch_shape if interval is None else interval.batch_shape(base)
        shape = jnp.broadcast_shapes(shape, batch, *map(jnp.shape, jax.tree.leaves(points)))
        if not known_size(shape) or on_a_mesh((base, interval, points)):
            return None
        batch = (1,) * (len(shape) - len(batch)) + batch
        axes = [axis for axis, size in enumerate(shape) if size > 1]
        if len(axes) < 2:
            return None
        law_axes = tuple(axis for axis in axes if batch[axis] > 1)
        layout = cls(shape, tuple(axis for axis in axes if batch[axis] == 1), law_axes)
        (many, laws), short = layout.sizes, shape[axes[-1]] < _LONG
        by_law = (short or searches) and many >= max(laws, _MANY)
        by_law |= searches and many >= base._methods.least_for_a_table
        if laws > 1 and by_law:
            return layout._replace(by_law=True)
        return layout if short and many * laws >= _LARGE else None

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of points for each law, and of laws."""
        many, laws = (math.prod(self.shape[axis] for axis in axes) for axes in self[1:3])
        return many, laws

    @property
    def keeps_order(self) -> bool:
        """Whether all the points' axes come before the law's."""
        return list(self.point_axes + self.law_axes) == sorted(self.point_axes + self.law_axes)

    def run(self, query: Callable[..., Any], base: Hooks, others: Any, key: Any = None) -> Any:
        """`query(base, *others)`, whose results have the whole shape.

        With the `key` of draws, it is also given their shape and a key that keeps their numbers.
        """
        (many, laws), arrays = self.sizes, (base._parameters(), others)

        def ask(arrays: Any, shape: tuple[int, ...], key: Any) -> Any:
            drawn = () if key is None else (shape, key)
            results = query(base._replace(**arrays[0]), *arrays[1], *drawn)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), results)

        def at_once() -> Any:
            shape = tuple(size for size in (many, laws) if size > 1)
            results = ask(jax.tree.map(self._joined, arrays), shape, key)
            return jax.tree.map(lambda x: x.reshape(many, laws), stored_with_derivatives(results))

        def in_turn() -> Any:
            leaves, structure = jax.tree.flatten(arrays)
            joined = list(map(self._joined, leaves))
            own = {i: joined[i].T for i, x in enumerate(leaves) if self._varies(x, self.law_axes)}

            def one(given: tuple[dict[int, Array], Array]) -> Any:
                own, number = given
                mine = [own[i] if i in own else _column(x) for i, x in enumerate(joined)]
                numbered = key and (*key, np.uint32(laws), number)
                return ask(jax.tree.unflatten(structure, mine), (many,), numbered)

            results = lax.map(one, (own, np.arange(laws, dtype=np.uint32)))
            return stored_with_derivatives(jax.tree.map(jnp.transpose, results))

        if not self.by_law:
            results = at_once()
        elif base._methods.least_for_a_table < _MANY:  # each point would cost more than a launch
            results = in_turn()
        else:
            results = lax.platform_dependent(cpu=in_turn, default=at_once)
        return jax.tree.map(self._restored, results)

    @property
    def _order(self) -> tuple[int, ...]:
        axes = self.point_axes + self.law_axes
        return axes + tuple(axis for axis in range(len(self.shape)) if axis not in axes)

    def _varies(self, x: Any, axes: tuple[int, ...]) -> bool:
        shape = (1,) * (len(self.shape) - jnp.ndim(x)) + jnp.shape(x)
        return any(shape[axis] > 1 for axis in axes)

    def _joined(self, x: Any) -> Any:
        """An array on the two axes. It is repeated only along one that it varies on in part."""
        if np.prod(jnp.shape(x)) == 1:
            return x.reshape(()) if jnp.ndim(x) else x
        groups = [axes if self._varies(x, axes) else () for axes in self[1:3]]
        shape = [n if axis in groups[0] + groups[1] else 1 for axis, n in enumerate(self.shape)]
        many, laws = (size if axes else 1 for size, axes in zip(self.sizes, groups, strict=True))
        target = (many, laws) if groups[0] and self.law_axes else (many * laws,)
        whole = jnp.broadcast_to(x, shape).transpose(self._order).reshape(target)
        return stored_with_derivatives(whole)

    def _restored(self, x: Array) -> Array:
        return x.reshape([self.shape[axis] for axis in self._order]).transpose(
            np.argsort(self._order)
        )


def _column(x: Any) -> Any:
    return x[:, 0] if jnp.ndim(x) else x


def laid_out(query: Function, searches: Callable[[Hooks], bool] = lambda _: False) -> Function:
    """A query of a family, an interval and points, that works element by element, in its layout."""

    @functools.wraps(query)
    def call(base: Hooks, interval: Interval | None, *points: Any) -> Any:
        if (layout := Layout.of(base, interval, points, searches(base))) is None:
            return query(base, interval, *points)
        return layout.run(query, base, (interval, *points))

    return call  # type: ignore[return-value]
