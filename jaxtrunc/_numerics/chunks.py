"""Work on flat rows, a chunk at a time: memory stays bounded, and easy rows skip the slow way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.loops import any_anywhere


def in_chunks(function: Callable[..., Any], rows: tuple[Array, ...], size: int) -> Any:
    """`function(*rows)`, which works row by row. Reverse mode computes each chunk again."""
    total = len(rows[0])
    if total <= size:
        return function(*rows)
    chunks = tuple(jnp.pad(x, (0, -total % size), "edge").reshape(-1, size) for x in rows)
    results = lax.map(jax.checkpoint(lambda x: function(*x), prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.ravel()[:total], results)


def where_hard(
    hard: Array, function: Callable[..., Array], rows: tuple[Array, ...], easy: Array, size: int
) -> Array:
    """`easy`, with `function(*rows)` in the `hard` rows. The time goes with their number."""
    total = len(hard)

    def chunk(given: tuple[Array, tuple[Array, ...]]) -> Array:
        wanted, rows = given
        nothing = jnp.zeros_like(rows[0], easy.dtype)
        return lax.cond(any_anywhere(wanted), lambda: function(*rows), lambda: nothing)

    def mended() -> Array:
        (places,) = jnp.nonzero(hard, size=total + -total % size, fill_value=total)
        places = places.reshape(-1, size)
        read = jnp.where(places < total, places, places[:, :1] % total)
        given = places[:, 0] < total, tuple(x[read] for x in rows)
        results = lax.map(jax.checkpoint(chunk, prevent_cse=False), given)
        return easy.at[places].set(results, mode="drop")

    return lax.cond(any_anywhere(hard), mended, lambda: easy)
