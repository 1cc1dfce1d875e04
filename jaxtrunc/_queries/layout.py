"""A large batch of any shape, laid out so that it runs as fast as a flat one, in bounded memory.

XLA vectorises a CPU's kernel along its last axis alone. So the axes along which the law varies
become one axis, and those of its points another. A few laws with many points each are taken one at
a time, and many laws that each keep a table of panels a chunk at a time.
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
from jaxtrunc._core.batches import arrays_in, batch_of, rebatched, split_shape
from jaxtrunc._numerics.chunks import in_chunks
from jaxtrunc._special.derivatives import Function

# A last axis of this length fills a CPU's vectors, and a batch of this size repays a new layout.
_LONG, _LARGE = 32, 2048
# So many points repay a law's own turn.
_MANY = 256
# The tables in a chunk. They fit a CPU's cache, or take a few GB of an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**10, 2**18


class Cost(NamedTuple):
    """What a query spends, beyond arithmetic on each element."""

    searches: bool = False  # whether each point has a loop of its own
    tables: bool = False  # whether each law, and each point that searches, keeps a table of panels
    least_shared: float = math.inf  # so many points of one law share their search

    @property
    def shares_soon(self) -> bool:
        """Whether a point's own search would cost more than a law's turn, even on a GPU."""
        return self.searches and self.least_shared < _MANY


class Layout(NamedTuple):
    """The axes of `shape` along which only the points vary, and those along which the law does."""

    shape: tuple[int, ...]
    point_axes: tuple[int, ...]
    law_axes: tuple[int, ...]
    cost: Cost
    by_law: bool = False
    in_chunks: bool = False

    @classmethod
    def of(cls, law: Any, points: Any, cost: Cost, shape: Any = ()) -> "Layout | None":
        """None where the batch is best left as it is."""
        batch = batch_of(law)
        shape = jnp.broadcast_shapes(shape, batch, batch_of(points))
        if not known_size(shape) or on_a_mesh((law, points)):
            return None
        batch = (1,) * (len(shape) - len(batch)) + batch
        axes = [axis for axis, size in enumerate(shape) if size > 1]
        law_axes = tuple(axis for axis in axes if batch[axis] > 1)
        layout = cls(shape, tuple(axis for axis in axes if batch[axis] == 1), law_axes, cost)
        (many, laws), short = layout.sizes, len(axes) > 1 and shape[axes[-1]] < _LONG
        by_law = (short or cost.searches) and many >= max(laws, _MANY)
        if laws > 1 and (by_law or (cost.searches and many >= cost.least_shared)):
            return layout._replace(by_law=True)
        tables = many if laws == 1 and cost.searches and not cost.shares_soon else laws
        if cost.tables and tables > 2 * _CPU_CHUNK:
            return layout._replace(in_chunks=True)
        return layout if short and many * laws >= (_LONG if cost.tables else _LARGE) else None

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of points for each law, and of laws."""
        many, laws = (math.prod(self.shape[axis] for axis in axes) for axes in self[1:3])
        return many, laws

    @property
    def keeps_order(self) -> bool:
        """Whether all the points' axes come before the law's."""
        return list(self.point_axes + self.law_axes) == sorted(self.point_axes + self.law_axes)

    def run(self, query: Callable[..., Any], arguments: Any, key: Any = None) -> Any:
        """`query(*arguments)`, whose results have the whole shape.

        With the `key` of draws, it is also given their shape and a key that keeps their numbers.
        """
        (many, laws), given = self.sizes, arrays_in(arguments)
        arrays = [self._joined(*x) for x in given]
        kinds = [[self._varies(*x, axes) for axes in self[1:3]] for x in given]
        # The last axis is that of the laws, unless there is only one.
        *lead, last = (size for size in (many, laws) if size > 1)
        axes = {i: sum(kind) - 1 for i, kind in enumerate(kinds) if kind[laws > 1]}

        def ask(arrays: list[Array], shape: tuple[int, ...], key: Any) -> Any:
            each = iter(arrays)
            drawn = () if key is None else (shape, key)
            results = query(*rebatched(arguments, lambda *_: next(each)), *drawn)
            return stored_with_derivatives(
                jax.tree.map(lambda x: jnp.broadcast_to(x, shape), results)
            )

        def at_once() -> Any:
            return ask(arrays, (*lead, last), key)

        def by_rows(loop: Callable[..., Any]) -> Any:
            results = loop({i: jnp.moveaxis(arrays[i], axis, 0) for i, axis in axes.items()})
            return jax.tree.map(jnp.transpose, results)

        def one(own: dict[int, Array], number: Array) -> Any:
            rest = [x[:, 0] if kind[0] else x for x, kind in zip(arrays, kinds, strict=True)]
            numbered = key and (*key, np.uint32(laws), number)
            return ask([own.get(i, x) for i, x in enumerate(rest)], (many,), numbered)

        def chunk(own: dict[int, Array]) -> Any:
            mine = [
                jnp.moveaxis(own[i], 0, axes[i]) if i in own else x for i, x in enumerate(arrays)
            ]
            return jax.tree.map(jnp.transpose, ask(mine, (*lead, len(own[min(own)])), None))

        def in_turn() -> Any:
            numbers = np.arange(laws, dtype=np.uint32)
            return by_rows(lambda own: lax.map(lambda x: one(*x), (own, numbers)))

        def chunks_of(size: int) -> Callable[[], Any]:
            return lambda: by_rows(lambda own: in_chunks(chunk, (own,), size))

        if self.in_chunks:
            small, large = map(chunks_of, (_CPU_CHUNK, _ACCELERATOR_CHUNK))
            results = lax.platform_dependent(cpu=small, default=large)
        elif self.by_law and not self.cost.shares_soon:
            results = lax.platform_dependent(cpu=in_turn, default=at_once)
        else:
            results = in_turn() if self.by_law else at_once()
        return jax.tree.map(self._restored, results)

    @property
    def _order(self) -> tuple[int, ...]:
        axes = self.point_axes + self.law_axes
        return axes + tuple(axis for axis in range(len(self.shape)) if axis not in axes)

    def _varies(self, x: Any, trailing: int, axes: tuple[int, ...]) -> bool:
        own = split_shape(x, trailing)[0]
        return any(((1,) * (len(self.shape) - len(own)) + own)[axis] > 1 for axis in axes)

    def _joined(self, x: Any, trailing: int) -> Any:
        """An array on the two axes. It is repeated only along one that it varies on in part."""
        own, event = split_shape(x, trailing)
        if math.prod(own) == 1:
            return x.reshape(event) if own else x
        groups = [axes if self._varies(x, trailing, axes) else () for axes in self[1:3]]
        shape = [n if axis in groups[0] + groups[1] else 1 for axis, n in enumerate(self.shape)]
        many, laws = (size if axes else 1 for size, axes in zip(self.sizes, groups, strict=True))
        target = (many, laws) if groups[0] and self.law_axes else (many * laws,)
        order = self._order + tuple(range(len(shape), len(shape) + trailing))
        whole = jnp.broadcast_to(x, (*shape, *event)).transpose(order).reshape(target + event)
        return stored_with_derivatives(whole)

    def _restored(self, x: Array) -> Array:
        x = x.reshape([self.shape[axis] for axis in self._order])
        return x.transpose(np.argsort(self._order))


def laid_out(
    query: Function, cost: Callable[..., Cost] = lambda _: Cost(), law: int = 2
) -> Function:
    """A query that works element by element, in its layout.

    Its first `law` arguments make up the law, and the first of all decides the `cost`. The others
    are points. Keyword arguments are passed whole.
    """

    @functools.wraps(query)
    def call(*arguments: Any, **whole: Any) -> Any:
        if (layout := Layout.of(arguments[:law], arguments[law:], cost(arguments[0]))) is None:
            return query(*arguments, **whole)
        return layout.run(functools.partial(query, **whole), arguments)

    return call  # type: ignore[return-value]
