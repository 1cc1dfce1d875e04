"""Indexing and broadcasting a batch of laws as an array."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._backend.context import known_size, own_transfers
from jaxtrunc._core import inputs

# From an array, and the number of its last axes that are no part of the batch, to a new array.
Change = Callable[[Any, int], Any]


class Batched:
    """A batch of laws. It is no sequence: it has no length, and cannot be iterated."""

    __slots__ = ()
    __iter__ = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the parameters and bounds broadcast."""
        raise NotImplementedError

    def _rebatched(self, change: Change) -> Self:
        """A copy in which each array that broadcasts into the batch is changed."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        """The laws that this index would pick from an array of shape `batch_shape`.

        Raises:
            IndexError: If a concrete index is out of range. A traced one gives an invalid law.

        Examples:
            >>> grid = jt.Truncated(jt.Normal(jnp.zeros((3, 1))), low=jnp.array([1.0, 40.0]))
            >>> print(grid[0].batch_shape, grid[[2, 2, 0], -1].low)
            (2,) [40. 40. 40.]
        """
        shape, index = self.batch_shape, _checked(index, self.batch_shape)

        def picked(x: Any, trailing: int) -> Any:
            own, event = split_shape(x, trailing)
            if all(n == 1 for n in own) and any(n != 1 for n in shape):
                return jnp.reshape(x, event) if own else x  # what all laws share stays shared
            whole = _broadcast(x, trailing, shape)
            return whole.at[(*index, *(slice(None),) * trailing)].get(mode="fill")

        with own_transfers():
            return self._rebatched(picked)

    def broadcast_to(self, shape: int | Sequence[int]) -> Self:
        """The same laws with this `batch_shape` in every parameter and bound.

        `jax.vmap` and `jax.lax.scan` can then map over the batch, unless the law holds data that
        its elements share. Those are never copied.

        Examples:
            >>> laws = jt.Gamma(jnp.array([1.0, 2.0, 3.0])).broadcast_to((3,))
            >>> print(jax.lax.map(lambda law: law.mean(), laws))
            [1. 2. 3.]
        """
        shape = inputs.as_shape("shape", shape)
        if inputs.joint_shape({"the batch": self.batch_shape, "shape": shape}) != shape:
            raise ValueError(f"the batch {self.batch_shape} must broadcast to shape {shape}")
        with own_transfers():
            law = self._rebatched(lambda x, trailing: _broadcast(x, trailing, shape))
        if law.batch_shape != shape:
            raise TypeError(f"this {type(self).__name__} has no parameter or bound to broadcast")
        return law


def changed(tree: Any, change: Change, trailing: int = 0) -> Any:
    """A pytree of arrays with so many axes behind those of the batch, each of them changed."""
    return jax.tree.map(lambda x: change(x, trailing), tree)


def rebatched(tree: Any, change: Change) -> Any:
    """A pytree of laws and of arrays that broadcast with them, with each such array changed."""

    def is_law(x: Any) -> bool:
        return hasattr(x, "_rebatched")

    return jax.tree.map(
        lambda x: x._rebatched(change) if is_law(x) else change(x, 0), tree, is_leaf=is_law
    )


def flattened(tree: Any, shape: tuple[int, ...]) -> Any:
    """The same pytree with a row for each element of this batch shape."""

    def flat(x: Any, trailing: int) -> Array:
        return _broadcast(x, trailing, shape).reshape(
            math.prod(shape), *split_shape(x, trailing)[1]
        )

    return rebatched(tree, flat)


def arrays_in(tree: Any) -> list[tuple[Any, int]]:
    """What `rebatched` gives its change, in order."""
    found: list[tuple[Any, int]] = []

    def note(x: Any, trailing: int) -> Any:
        found.append((x, trailing))
        return x

    rebatched(tree, note)
    return found


def batch_of(tree: Any) -> tuple[int, ...]:
    """The shape to which they broadcast."""
    return jnp.broadcast_shapes((), *(split_shape(*x)[0] for x in arrays_in(tree)))


def split_shape(x: Any, trailing: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """An array's shape in the batch, and behind it."""
    shape = (1,) * (trailing - np.ndim(x)) + np.shape(x)
    return shape[: len(shape) - trailing], shape[len(shape) - trailing :]


def _broadcast(x: Any, trailing: int, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(x, shape + split_shape(x, trailing)[1])


def _checked(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """An index as a tuple that JAX takes. NumPy judges what is concrete: JAX would not raise."""

    def converted(item: Any) -> Any:
        if item is None or item is ... or isinstance(item, slice | int):
            return item
        inputs.require_plain("the index", item)
        if (known := inputs.concrete(item)) is None:
            return jnp.asarray(item)
        kind = known.dtype.newbyteorder("=")
        return known.astype(kind if known.size or kind == np.bool_ else int)

    index = tuple(map(converted, index if isinstance(index, tuple) else (index,)))
    if known_size(shape) is not None:
        stand_ins = (np.zeros((), x.dtype) if isinstance(x, Array) else x for x in index)
        np.broadcast_to(False, shape)[tuple(stand_ins)]
    return index
