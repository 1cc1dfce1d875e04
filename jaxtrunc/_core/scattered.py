"""A `Closure` whose leaves are single numbers, so that each can be a parameter of a batch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.closure import Closure

# A concrete array with more numbers is a table, and becomes part of the program.
_MOST_NUMBERS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Numbers:
    """An array as its numbers, or as the bytes of a table."""

    each: tuple[Array, ...]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    table: tuple[bytes, str] | None = dataclasses.field(metadata={"static": True}, default=None)

    def array(self) -> Any:
        flat = jnp.stack(self.each) if self.table is None else np.frombuffer(*self.table)
        return flat.reshape(self.shape)


def scattered(closure: Closure) -> Closure:
    """The closure with each array taken apart."""

    def parts(x: Array) -> Any:
        known = inputs.concrete(x)
        if known is not None and not 0 < x.size <= _MOST_NUMBERS:
            return _Numbers((), x.shape, (known.tobytes(), known.dtype.name))
        return _Numbers(tuple((x if known is None else known).ravel()), x.shape) if x.ndim else x

    return jax.tree.map(parts, closure)


def at_each(closure: Closure, dtype: Any, x: Array, params: tuple[Array, ...] = ()) -> Array:
    """The function of a scattered closure at x and the `params`, element by element."""
    leaves, structure = jax.tree.flatten(closure)

    def is_array(node: Any) -> bool:
        return isinstance(node, _Numbers)

    def scalar(x: Array, *numbers: Array) -> Array:
        whole = jax.tree.unflatten(structure, numbers[len(params) :])
        whole = jax.tree.map(lambda a: a.array() if is_array(a) else a, whole, is_leaf=is_array)
        return whole(np.dtype(dtype), x, *numbers[: len(params)])

    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(scalar)(x, *params, *leaves)
