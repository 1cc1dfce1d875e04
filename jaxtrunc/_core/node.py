"""The immutable pytree of named parameters that every family is."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._core import inputs
from jaxtrunc._core.stacking import Ranks, Stackable, ranks_of, widened

_key = functools.cache(jax.tree_util.GetAttrKey)


class Node(Stackable):
    """Attributes are parameters that broadcast into the batch, unless they are listed below."""

    static_fields: ClassVar[tuple[str, ...]] = ("precision",)
    """Attributes that are part of the pytree's structure. They must be hashable."""
    shared_fields: ClassVar[tuple[str, ...]] = ()
    """Attributes that are pytrees of arrays, passed whole to every element of the batch."""
    precision: np.dtype | None = None  # set by `cast`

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
        listed = ", ".join(f"{name}={value}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({listed})"

    def _parts(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields, own = self.static_fields, vars(self)
        names = tuple([name for name in own if name not in fields])
        static = tuple([(name, own[name]) for name in fields if name in own])
        return [(_key(name), own[name]) for name in names], (names, static)

    @classmethod
    def _from_parts(cls, structure: Any, values: Iterable[Any]) -> Self:
        node = object.__new__(cls)
        vars(node).update(zip(structure[0], values, strict=True), **dict(structure[1]))
        return node

    def _ranks(self) -> tuple[Ranks | None, bool]:
        if self.precision is not None:  # inside the library, which keeps one rank itself
            return None, False
        shared = jax.tree.leaves(self.shared()) if self.shared_fields else []
        ranks = ranks_of(self._batch_leaves() + shared)
        return ranks, bool(shared) or len(set(ranks or ())) > 1

    def _batch_leaves(self) -> list[Any]:
        return jax.tree.leaves(list(self.parameters().values()))

    def _widened(self, lead: int, rank: int) -> Self:
        return self.replace(**widened(self.parameters(), lead, rank))

    def replace(self, **changes: Any) -> Self:
        """A copy with other attributes, unchecked."""
        self._require_paired()
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def _opened(self) -> Self:
        """The form that the library's compiled code takes. See `Closure.opened`."""
        return self

    def parameters(self) -> dict[str, Any]:
        """The attributes that broadcast into the batch."""
        others = self.static_fields + self.shared_fields
        return {name: value for name, value in vars(self).items() if name not in others}

    def shared(self) -> dict[str, Any]:
        """The attributes that are passed whole."""
        return {name: vars(self)[name] for name in self.shared_fields}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter."""
        self._require_paired()
        parameters = self.parameters()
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
        return inputs.joint_shape(self.shapes())

    @property
    def dtype(self) -> np.dtype:
        """The float type in which the law is computed."""
        return self.joint_type() if self.precision is None else self.precision

    def joint_type(self, *others: Any) -> np.dtype:
        """The float type of a computation on this law and `others`."""
        return inputs.float_type(jax.tree.leaves((self, others)))
