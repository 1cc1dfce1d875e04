"""`vmap` as one more axis of the batch, so that it gets the layout and the sharing of any other."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.batches import arrays_in, batch_of, rebatched
from jaxtrunc._core.pytrees import widened
from jaxtrunc._special.derivatives import Function, sparse_jvp


def joined(query: Function) -> Function:
    """A query as `laid_out` takes it, which `vmap` calls on a larger batch. Not differentiable."""

    def call(*arguments: Any, **whole: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, whole))
        shape = batch_of(arguments)

        def plain(*leaves: Array) -> Any:
            arguments, whole = jax.tree.unflatten(structure, leaves)
            return query(*arguments, **whole)

        def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[Any, Any]:
            # Stand-ins of the old shapes show which of the mapped arrays belong to the batch.
            old = [
                jax.ShapeDtypeStruct(x.shape[1:], x.dtype) if flag else x
                for x, flag in zip(leaves, batched, strict=True)
            ]
            mapped = {id(x): new for x, new in zip(old, leaves, strict=True) if x is not new}
            arguments, whole = jax.tree.unflatten(structure, old)

            def lifted(x: Any, trailing: int) -> Any:
                return (
                    widened(mapped[id(x)], 1, 1 + len(shape) + trailing) if id(x) in mapped else x
                )

            if mapped.keys() <= {id(x) for x, _ in arrays_in(arguments)}:
                results = call(*rebatched(arguments, lifted), **whole)
                results = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *shape)), results)
            else:
                results = jax.vmap(plain, tuple(0 if flag else None for flag in batched))(*leaves)
            return results, jax.tree.map(lambda _: True, results)

        function = jax.custom_batching.custom_vmap(plain)
        function.def_vmap(rule)
        return function(*leaves)

    return call  # type: ignore[return-value]


def mappable(query: Function) -> Function:
    """The query compiled and `joined`. Its derivatives are mapped as JAX would map them."""
    once = jax.jit(query)

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def apply(structure: Any, *leaves: Array) -> Any:
        arguments, whole = jax.tree.unflatten(structure, leaves)
        return joined(once)(*arguments, **whole)

    @functools.partial(apply.defjvp, symbolic_zeros=True)
    def _(structure: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
        def plain(*leaves: Array) -> Any:
            arguments, whole = jax.tree.unflatten(structure, leaves)
            return once(*arguments, **whole)

        return sparse_jvp(plain, primals, tangents)

    @jax.jit
    @functools.wraps(query)
    def call(*arguments: Any, **whole: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, whole))
        return apply(structure, *leaves)

    return call  # type: ignore[return-value]
