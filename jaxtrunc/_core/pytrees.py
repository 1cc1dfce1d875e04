"""Pytrees that come out of `vmap` or `scan` as a batch, though their leaves differ in rank.

JAX puts the new axis first in every leaf, while broadcasting lines leaves up from the right. So a
pytree's structure records its leaves' ranks. If all have since grown alike, it has been stacked,
and its attributes get axes of size 1 behind the new ones. Its leaves stay as JAX made them.
If the record shows that axes were paired in any other way, the law refuses to be used.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._backend.context import is_eager
from jaxtrunc._core import inputs
from jaxtrunc._core.batches import Batched, Change, changed
from jaxtrunc._special import counts

Ranks = tuple[int, ...]
_MAPPED = "so mapping over it paired the wrong axes; give them all the same rank first"
_STACKED = "so it must come out of vmap with out_axes=0"


@dataclasses.dataclass(frozen=True)
class _Record:
    """What a pytree's structure keeps of its leaves. Laws of other sizes still compare equal."""

    ranks: Ranks
    fault: str = ""
    shapes: tuple[Any, ...] = dataclasses.field(default=(), compare=False, repr=False)
    constant: tuple[bool, ...] = dataclasses.field(default=(), compare=False, repr=False)

    @classmethod
    def of(cls, node: "Stackable", ranks: Ranks, fault: str = "") -> "_Record":
        leaves, eager = node._batch_leaves(), is_eager()
        constant = tuple(not eager and not isinstance(x, jax.core.Tracer) for x in leaves)
        return cls(ranks, fault, tuple(getattr(x, "shape", ()) for x in leaves), constant)

    def leads(self, leaves: Sequence[Any]) -> bool:
        """Whether the new axes can be the first. JAX does not say, so this looks for signs.

        They are a leaf's old shape, and the axis along which `vmap` has repeated a constant.
        """
        if len(leaves) != len(self.shapes):
            return True
        for leaf, shape, constant in zip(leaves, self.shapes, self.constant, strict=True):
            if not shape or 0 in shape:
                continue
            if leaf.shape[-len(shape) :] != shape:
                return False
            known = inputs.concrete(leaf) if constant and isinstance(leaf, jax.Array) else None
            if known is not None and (known == known[..., :1]).all() and (known != known[:1]).any():
                return False
        return True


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


def widened(x: Any, lead: int, rank: int) -> Any:
    """An array with axes of size 1 behind its first `lead`, up to `rank`."""
    shape = np.shape(x)
    if not lead <= len(shape) < rank:
        return x
    return reshaped(x, (*shape[:lead], *(1,) * (rank - len(shape)), *shape[lead:]))


class Stackable(Batched):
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

    def _stacked(self, lead: int) -> Self:
        """The batch that this object stands for, if each leaf starts with `lead` new axes."""
        rank = max(map(np.ndim, self._batch_leaves()))
        return self._rebatched(lambda x, trailing: widened(x, lead, rank + trailing))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        if (rebuilt := getattr(self, "_rebuilt", None)) is None:
            ranks, delicate = self._ranks()
            rebuilt = _Record.of(self, ranks) if delicate and ranks else None, None
        children, static = (self if rebuilt[1] is None else rebuilt[1])._parts()
        return children, (static, rebuilt[0])

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        static, record = structure
        node, raw = cls._from_parts(static, children), None
        ranks, delicate = node._ranks()
        if ranks is not None and record is None:
            record = _Record.of(node, ranks) if delicate else None
        elif ranks is not None and len(record.ranks) == len(ranks):
            growth = {new - old for new, old in zip(ranks, record.ranks, strict=True)}
            shrunk = {old for new, old in zip(ranks, record.ranks, strict=True) if new < old}
            if growth == {0}:
                record = _Record.of(node, ranks, record.fault if record.fault == _MAPPED else "")
            elif len(growth) == 1 and (lead := growth.pop()) > 0:
                if record.fault or not record.leads(node._batch_leaves()):
                    record = dataclasses.replace(record, fault=record.fault or _STACKED)
                else:
                    node, raw = node._stacked(lead), node
            elif delicate or len(shrunk) > 1:
                record = _Record.of(node, ranks, _MAPPED if len(shrunk) > 1 else record.fault)
        object.__setattr__(node, "_rebuilt", (record, raw))
        return node

    def _require_paired(self) -> None:
        """Raises if a transformation has left no way to tell which leaves' axes belong together."""
        record = (getattr(self, "_rebuilt", None) or (None,))[0]
        if record is not None and record.fault:
            raise ValueError(
                f"the arrays of this {type(self).__name__} differ in rank, {record.fault}"
            )

    def __getstate__(self) -> Any:
        # JAX would wrap 64-bit counts that are loaded in the other precision.
        def kept(x: Any) -> Any:
            known = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
            return _Counts(np.asarray(x)) if known and x.dtype == np.int64 else x

        attributes = {name: _map_own(kept, value) for name, value in vars(self).items()}
        return attributes, getattr(self, "_rebuilt", None)

    def __setstate__(self, state: Any) -> None:
        # A pickle of release 0.1.0 holds the attributes alone, and up to 0.3.0 only the ranks.
        attributes, rebuilt = (state, None) if isinstance(state, dict) else state
        if rebuilt is not None and isinstance(rebuilt[0], tuple):
            rebuilt = None if rebuilt[1] is None else (_Record(rebuilt[0]), rebuilt[1])
        for name, value in attributes.items():
            vars(self)[name] = _map_own(lambda x: x.loaded() if type(x) is _Counts else x, value)
        object.__setattr__(self, "_rebuilt", rebuilt)


def _map_own(function: Callable[[Any], Any], tree: Any) -> Any:
    """Maps an attribute's leaves, but for those of a law within, which pickles itself."""
    return jax.tree.map(function, tree, is_leaf=lambda x: isinstance(x, Stackable))


@dataclasses.dataclass
class _Counts:
    """A 64-bit array of counts in a pickle."""

    values: np.ndarray

    def loaded(self) -> jax.Array:
        held = counts.recast(self.values)
        fitting = np.where(abs(held) == counts.infinity(), held, self.values)
        return inputs.on_device(fitting, "the pickled law")


_key = functools.cache(jax.tree_util.GetAttrKey)


class Node(Stackable):
    """Attributes are parameters that broadcast into the batch, unless they are listed below."""

    _static_fields: ClassVar[tuple[str, ...]] = ("_precision",)
    """Attributes that are part of the pytree's structure. They must be hashable."""
    _shared_fields: ClassVar[tuple[str, ...]] = ()
    """Attributes that are pytrees of arrays, passed whole to every element of the batch."""
    _precision: np.dtype | None = None  # set by `_cast`

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> jax.Array: ...

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(
                f"{type(self).__name__} is immutable; make a new one to change {name}"
            )
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({listed})"

    def _parts(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields, own = self._static_fields, vars(self)
        names = tuple([name for name in own if name not in fields])
        static = tuple([(name, own[name]) for name in fields if name in own])
        return [(_key(name), own[name]) for name in names], (names, static)

    @classmethod
    def _from_parts(cls, structure: Any, values: Iterable[Any]) -> Self:
        node = object.__new__(cls)
        vars(node).update(zip(structure[0], values, strict=True), **dict(structure[1]))
        return node

    def _ranks(self) -> tuple[Ranks | None, bool]:
        if self._precision is not None:  # inside the library, which keeps one rank itself
            return None, False
        shared = jax.tree.leaves(self._shared()) if self._shared_fields else []
        ranks = ranks_of(self._batch_leaves() + shared)
        return ranks, bool(shared) or len(set(ranks or ())) > 1

    def _batch_leaves(self) -> list[Any]:
        return jax.tree.leaves(list(self._parameters().values()))

    def _rebatched(self, change: Change) -> Self:
        return self._replace(**changed(self._parameters(), change))

    def _replace(self, **changes: Any) -> Self:
        """A copy with other attributes, unchecked."""
        self._require_paired()
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def _opened(self) -> Self:
        """The form that the library's compiled code takes. See `Closure.opened`."""
        return self

    def _parameters(self) -> dict[str, Any]:
        """The attributes that broadcast into the batch."""
        others = self._static_fields + self._shared_fields
        return {name: value for name, value in vars(self).items() if name not in others}

    def _shared(self) -> dict[str, Any]:
        """The attributes that are passed whole."""
        return {name: vars(self)[name] for name in self._shared_fields}

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter."""
        self._require_paired()
        parameters = self._parameters()
        try:
            return {name: x.shape for name, x in parameters.items()}
        except AttributeError:
            leaves = jax.tree.leaves_with_path(parameters)
        return {
            path[0].key + jax.tree_util.keystr(path[1:]): jnp.shape(leaf) for path, leaf in leaves
        }

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the parameters broadcast."""
        return inputs.joint_shape(self._shapes())

    def _joint_type(self, *others: Any) -> np.dtype:
        """The float type of a computation on this law and `others`."""
        return inputs.float_type(jax.tree.leaves((self, others)))
