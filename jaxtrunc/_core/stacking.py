"""Pytrees that come out of `vmap` or `scan` as a batch, though their leaves differ in rank.

JAX puts the new axis first in every leaf, while broadcasting lines leaves up from the right. So a
pytree's structure records its leaves' ranks. If all have since grown alike, it has been stacked,
and its attributes get axes of size 1 behind the new ones. Its leaves stay as JAX made them.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np

Ranks = tuple[int, ...]


def ranks_of(leaves: Sequence[Any]) -> Ranks | None:
    """The rank of each leaf, or None if they are placeholders, such as `vmap`'s axes."""
    ranks = [getattr(leaf, "ndim", None) for leaf in leaves]
    if None in ranks:
        others = [leaf for leaf, rank in zip(leaves, ranks, strict=True) if rank is None]
        if len(others) == len(leaves) or not all(isinstance(x, int | float) for x in others):
            return None
    return tuple(rank or 0 for rank in ranks)


def reshaped(leaf: Any, shape: tuple[int, ...]) -> Any:
    """An array, or what `eval_shape` puts in its place, in another shape."""
    if isinstance(leaf, jax.Array | np.ndarray):
        return leaf.reshape(shape)
    return jax.ShapeDtypeStruct(shape, leaf.dtype)


def widened(tree: Any, lead: int, rank: int) -> Any:
    """Every leaf with axes of size 1 behind its first `lead`, up to `rank`."""

    def widen(x: Any) -> Any:
        shape = np.shape(x)
        if not lead <= len(shape) < rank:
            return x
        return reshaped(x, (*shape[:lead], *(1,) * (rank - len(shape)), *shape[lead:]))

    return jax.tree.map(widen, tree)


class Stackable:
    """A pytree whose subclasses say how to take it apart, and how to line up a stacked one."""

    # Set when a pytree is rebuilt: the recorded ranks, and the object with JAX's own leaves if
    # that is another one. A slot keeps it out of `vars`.
    __slots__ = ("_rebuilt", "__dict__", "__weakref__")

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _parts(self) -> tuple[list[tuple[Any, Any]], Any]:
        """The children with their keys, and what is static."""
        raise NotImplementedError

    @classmethod
    def _from_parts(cls, static: Any, children: Iterable[Any]) -> Self:
        raise NotImplementedError

    def _ranks(self) -> tuple[Ranks | None, bool]:
        """The ranks to watch, and whether stacking would need any care with them."""
        raise NotImplementedError

    def _batch_leaves(self) -> list[Any]:
        """The arrays that broadcast into the batch."""
        raise NotImplementedError

    def _widened(self, lead: int, rank: int) -> Self:
        """A copy with those arrays `widened`."""
        raise NotImplementedError

    def _stacked(self, lead: int) -> Self:
        """The batch that this object stands for, if each leaf starts with `lead` new axes."""
        return self._widened(lead, max(map(np.ndim, self._batch_leaves())))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        if (rebuilt := getattr(self, "_rebuilt", None)) is None:
            ranks, delicate = self._ranks()
            rebuilt = ranks if delicate else None, None
        children, static = (self if rebuilt[1] is None else rebuilt[1])._parts()
        return children, (static, rebuilt[0])

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        static, record = structure
        node, raw = cls._from_parts(static, children), None
        ranks, delicate = node._ranks()
        if ranks is not None and (record is None or len(record) == len(ranks)):
            growth = {new - old for new, old in zip(ranks, record or (), strict=False)}
            if len(growth) == 1 and (lead := growth.pop()) >= 0:
                node, raw = (node._stacked(lead), node) if lead else (node, None)
            elif delicate:
                record = ranks
        object.__setattr__(node, "_rebuilt", (record, raw))
        return node

    def __getstate__(self) -> Any:
        return vars(self), getattr(self, "_rebuilt", None)

    def __setstate__(self, state: Any) -> None:
        # A pickle of release 0.1.0 holds the attributes alone.
        attributes, rebuilt = (state, None) if isinstance(state, dict) else state
        vars(self).update(attributes)
        object.__setattr__(self, "_rebuilt", rebuilt)
