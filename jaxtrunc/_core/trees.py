"""Element-by-element operations on pytrees of arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxtrunc._backend.fusion import Tree


def select(condition: Array | bool, chosen: Any, other: Any) -> Any:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def with_rank(tree: Tree, rank: int) -> Tree:
    """Every leaf with leading axes of size 1 added, so that no rank is promoted implicitly."""
    return jax.tree.map(lambda x: jnp.expand_dims(x, tuple(range(rank - jnp.ndim(x)))), tree)


def filled(value: ArrayLike, dtype: DTypeLike, *like: Any) -> Array:
    """`value` in the joint shape and sharding of `like`, as the first carry of a loop needs."""
    total = jnp.asarray(value).astype(dtype)
    for leaf in jax.tree.leaves(like):
        total = total + jnp.zeros_like(leaf, dtype)
    return total


def both_directions(like: Array, dtype: DTypeLike) -> Array:
    """-1 and 1 along a new leading axis, so that one compiled loop serves both sides."""
    return jnp.array([-1, 1], dtype).reshape((2,) + (1,) * like.ndim)


def entry(table: Array, index: Array) -> Array:
    """Each element's own row of a table."""
    table = jnp.expand_dims(table, range(1, index.ndim + 2 - table.ndim))
    return jnp.take_along_axis(table, index[None], 0, mode="clip")[0]


def first_highest(values: Array) -> Array:
    """`argmax` along the leading axis, as two reductions. A CPU does not vectorise JAX's."""
    index = lax.broadcasted_iota(jnp.int32, (len(values),) + (1,) * (values.ndim - 1), 0)
    return jnp.where(values < values.max(0, keepdims=True), len(values), index).min(0)
