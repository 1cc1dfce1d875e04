"""Where XLA's kernels for a CPU begin and end. None of this changes a value or a derivative.

Left alone, XLA computes a fused result again for each use: in `X.T @ z`, once for each column of
X. And it gives a kernel one result, so a value and its derivatives fall into dozens of kernels.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.inputs import is_traced, known_size, own_transfers
from jaxtrunc._core.trees import Tree
from jaxtrunc._core.versions import NEW_CPU_BACKEND
from jaxtrunc._special.elementwise import Function

# Inside a loop, LLVM vectorises no kernel that has over 128 pairs of an input and a result.
_MOST_RESULTS = 4


def _as_identity(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Derivatives pass by a function that returns its argument's values."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (wrapped(*primals), tangents[0]))
    return wrapped


@_as_identity
@jax.jit
def _through_a_loop(tree: Any) -> Any:
    """A loop that never runs still needs its operands in memory. Only a CPU gets it."""

    def loop(tree: Any) -> Any:
        return lax.while_loop(
            lambda state: state[0],
            lambda state: jax.tree.map(jnp.zeros_like, state),
            (lax.optimization_barrier(jnp.zeros((), bool)), tree),
        )[1]

    return lax.platform_dependent(tree, cpu=loop, default=lambda tree: tree)


def materialized(tree: Tree) -> Tree:
    """The same arrays, each computed once and stored, unless it has just a number or two.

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


@_as_identity
@jax.jit
def stored(tree: Any) -> Any:
    """The same for results on their way to a user, on a CPU alone.

    A single number is stored too, as `vmap` may make it many.
    """
    store = functools.partial(jax.tree.map, lax.optimization_barrier)
    return lax.platform_dependent(
        tree, cpu=store if NEW_CPU_BACKEND else materialized, default=lambda tree: tree
    )


def stage(tree: Tree) -> Tree:
    """The same arrays, at which a CPU's kernels end, and so do those of their derivatives.

    For a long formula with many readers, each of which XLA would give its own copy to compile.
    """
    if not NEW_CPU_BACKEND:
        return tree
    store = functools.partial(jax.tree.map, lax.optimization_barrier)
    return lax.platform_dependent(tree, cpu=store, default=lambda tree: tree)


def unhoisted(tree: Tree) -> Tree:
    """The same arrays, as if all changed in each round. For a CPU's loop that seldom runs.

    XLA would move the steps that do not change in front of the loop, each to a kernel of its own.
    """
    return lax.platform_dependent(tree, cpu=lax.optimization_barrier, default=lambda tree: tree)


def member(query: Function) -> Function:
    """A public member whose results are `stored` when it is part of a larger program."""

    @functools.wraps(query)
    def call(*arguments: Any, **options: Any) -> Any:
        with own_transfers():
            result = query(*arguments, **options)
        return jax.tree.map(stored, result) if is_traced(result) else result

    return call  # type: ignore[return-value]


@_as_identity
def in_one_kernel(tree: Any) -> Any:
    """`stored`, by a single kernel that computes all the arrays and shares their common steps."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = {x.shape for x in leaves}
    on_a_mesh = not all(jax.typeof(x).sharding.mesh.empty for x in leaves)
    if not NEW_CPU_BACKEND or len(leaves) > _MOST_RESULTS or len(shapes) > 1 or on_a_mesh:
        return stored(tree)
    results = lax.platform_dependent(leaves, cpu=_plus_zero, default=lambda leaves: leaves)
    return jax.tree.unflatten(structure, results)


def _plus_zero(arrays: list[Array]) -> list[Array]:
    """Only a reduction has several results. One over an axis of size 1 would be optimised away."""
    zeros = [np.zeros((), x.dtype) for x in arrays]
    widths = [(0, 1, 0)] + [(0, 0, 0)] * arrays[0].ndim
    padded = [lax.pad(x[None], zero, widths) for x, zero in zip(arrays, zeros, strict=True)]
    return lax.reduce(padded, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))
