"""Element-by-element operations on pytrees of arrays."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxtrunc._core.inputs import known_size
from jaxtrunc._core.versions import NEW_CPU_BACKEND

Tree = TypeVar("Tree")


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


def materialized(tree: Tree) -> Tree:
    """The same arrays, each computed once and stored.

    XLA would otherwise repeat a polynomial in each of its consumers, and fuse a slice or a
    gather into arithmetic that it then cannot vectorise.
    """
    leaves, structure = jax.tree.flatten(tree)
    large = {i: x for i, x in enumerate(leaves) if known_size(x.shape) not in (0, 1, 2)}
    if NEW_CPU_BACKEND:
        large = jax.tree.map(lax.optimization_barrier, large)
    elif large:
        large = _through_a_loop(large)
    return jax.tree.unflatten(structure, [large.get(i, x) for i, x in enumerate(leaves)])


@jax.custom_jvp
def _through_a_loop(tree: Any) -> Any:
    """A loop that never runs still needs its operands in memory."""
    return lax.while_loop(
        lambda state: state[0],
        lambda state: jax.tree.map(jnp.zeros_like, state),
        (lax.optimization_barrier(jnp.zeros((), bool)), tree),
    )[1]


# Reverse mode cannot pass a `while_loop`.
_through_a_loop.defjvp(lambda primals, tangents: (_through_a_loop(*primals), tangents[0]))


def both_directions(like: Array, dtype: DTypeLike) -> Array:
    """-1 and 1 along a new leading axis, so that one compiled loop serves both sides."""
    return jnp.array([-1, 1], dtype).reshape((2,) + (1,) * like.ndim)
