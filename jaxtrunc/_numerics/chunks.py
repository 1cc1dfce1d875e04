"""Work on flat rows, a chunk at a time: memory stays bounded, and easy rows skip the slow way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.loops import any_anywhere


def in_chunks(function: Callable[..., Any], rows: tuple[Any, ...], size: int) -> Any:
    """`function(*rows)`, which works row by row. Reverse mode computes each chunk again."""
    total = len(jax.tree.leaves(rows)[0])
    if total <= size:
        return function(*rows)
    count = -(-total // size)
    size = -(-total // count)

    # `lax.map` would compile a last, shorter chunk anew, so all are padded to one size.
    def padded(x: Array) -> Array:
        return jnp.concatenate([x, x[: count * size - total]]).reshape(count, size, *x.shape[1:])

    chunks = jax.tree.map(padded, rows)
    results = lax.map(jax.checkpoint(lambda x: function(*x), prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:total], results)


def where_hard(
    hard: Array, function: Callable[..., Any], rows: tuple[Any, ...], easy: Any, size: int
) -> Any:
    """`easy`, with `function(*rows)` in the `hard` rows. The time goes with their number."""
    total, size = len(hard), min(size, len(hard))

    def chunk(given: tuple[Array, tuple[Any, ...]]) -> Any:
        wanted, rows = given
        nothing = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(size, *x.shape[1:])), easy)
        return lax.cond(any_anywhere(wanted), lambda: function(*rows), lambda: nothing)

    def mended() -> Any:
        (places,) = jnp.nonzero(hard, size=total + -total % size, fill_value=total)
        places = places.reshape(-1, size)
        read = jnp.where(places < total, places, places[:, :1] % total)
        given = places[:, 0] < total, jax.tree.map(lambda x: x[read], rows)
        if len(places) == 1:
            places, results = places[0], function(*jax.tree.map(lambda x: x[0], given[1]))
        else:
            results = lax.map(jax.checkpoint(chunk, prevent_cse=False), given)
        return jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), easy, results)

    return lax.cond(any_anywhere(hard), mended, lambda: easy)
