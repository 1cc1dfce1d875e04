"""Where XLA's kernels for a CPU begin and end. None of this changes a value or a derivative.

Left alone, XLA computes a fused result again for each use: in `X.T @ z`, once for each column of
X. And it gives a kernel one result, so a value and its derivatives fall into dozens of kernels.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.context import is_traced, known_size, own_transfers
from jaxtrunc._backend.versions import NEW_CPU_BACKEND
from jaxtrunc._special.derivatives import Function
from jaxtrunc._special.elementary import tiny

# Inside a loop, LLVM vectorises no kernel that has over 128 pairs of an input and a result.
_MOST_RESULTS = 4

Tree = TypeVar("Tree")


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


def stored_if_large(tree: Tree) -> Tree:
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
        tree, cpu=store if NEW_CPU_BACKEND else stored_if_large, default=lambda tree: tree
    )


def stored_with_derivatives(tree: Tree) -> Tree:
    """The same arrays, at which a CPU's kernels end, and so do those of their derivatives.

    For a long formula with many readers, each of which XLA would give its own copy to compile.
    """
    if not NEW_CPU_BACKEND:
        return tree
    store = functools.partial(jax.tree.map, lax.optimization_barrier)
    return lax.platform_dependent(tree, cpu=store, default=lambda tree: tree)


def public(query: Function) -> Function:
    """A public method whose results are `stored` when it is part of a larger program."""

    @functools.wraps(query)
    def call(*arguments: Any, **options: Any) -> Any:
        with own_transfers():
            result = query(*arguments, **options)
        return jax.tree.map(stored, result) if is_traced(result) else result

    return call  # type: ignore[return-value]


@_as_identity
def stored_together(tree: Any) -> Any:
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@functools.partial(jax.jit, static_argnums=1)
def flushed(x: Array, on_cpu: bool = False) -> Array:
    """x with 0 for subnormal numbers. On a GPU, their reciprocals overflow.

    A CPU's arithmetic reads them as 0 anyway. But LLVM makes 0 < x < inf a test of bits, which does
    not, so an x that meets that test is flushed `on_cpu` too.
    """

    def flush(x: Array) -> Array:
        return jnp.where(jnp.abs(x) < tiny(x), 0, x)

    return flush(x) if on_cpu else jax.lax.platform_dependent(x, cpu=lambda x: x, default=flush)


flushed.defjvp(lambda on_cpu, primals, tangents: (flushed(primals[0], on_cpu), tangents[0]))


def pinned(tree: Tree) -> Tree:
    """The same arrays, which XLA may not merge with, or compute from, anything that came before."""
    return lax.optimization_barrier(tree)


@functools.cache
def quickly_compiled(query: Callable[..., Any], level: int, *static: str) -> Callable[..., Any]:
    """The query under `jit`, at one of LLVM's levels of optimisation."""
    # Both passes add kernels, which so few elements do not repay.
    idle = ["tree_reduction_rewriter", *["while-loop-invariant-code-motion"] * (level == 0)]
    options = {"xla_backend_optimization_level": level, "xla_disable_hlo_passes": ",".join(idle)}
    return jax.jit(query, static_argnames=static, compiler_options=options)
