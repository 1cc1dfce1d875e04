"""One compiled copy of a computation, for all the calls whose arguments have one form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtrunc._special.derivatives import with_leaves


def grouped(forms: list[Any], alone: list[bool]) -> list[list[int]]:
    """The places of equal forms. One that is `alone` is a group by itself."""
    groups: dict[Any, list[int]] = {}
    for i, form in enumerate(forms):
        groups.setdefault(i if alone[i] else form, []).append(i)
    return list(groups.values())


def map_alike(function: Callable[..., Any], calls: list[Any], alone: list[bool]) -> list[Any]:
    """The result of each call. Those of one structure and type share a loop, unless `alone`."""
    forms = [(form, *map(jax.typeof, leaves)) for leaves, form in map(jax.tree.flatten, calls)]
    results: dict[int, Any] = {}
    for places in grouped(forms, alone):
        results.update(zip(places, _in_a_loop(function, [calls[i] for i in places]), strict=True))
    return [results[i] for i in range(len(calls))]


def _in_a_loop(function: Callable[..., Any], calls: list[Any]) -> list[Any]:
    first, structure = jax.tree.flatten(calls[0])
    columns = list(zip(*map(jax.tree.leaves, calls), strict=True))
    # What all have in common, such as the law of a union, is not copied.
    varying = [i for i, column in enumerate(columns) if any(x is not first[i] for x in column)]
    if not varying:
        return [function(*calls[0])] * len(calls)

    def call(values: list[Any]) -> Any:
        return function(*jax.tree.unflatten(structure, with_leaves(first, varying, values)))

    stacked, form = jax.tree.flatten(lax.map(call, [jnp.stack(columns[i]) for i in varying]))
    return [jax.tree.unflatten(form, row) for row in zip(*map(jnp.unstack, stacked), strict=True)]
