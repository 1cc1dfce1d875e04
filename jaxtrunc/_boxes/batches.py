"""Runs a function of one box over a batch, a bounded number of boxes at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._boxes.region import Box
from jaxtrunc._core.inputs import known_size
from jaxtrunc._sampling.randomness import Words, threefry

# Proposals in flight, and the numbers in them. More would leave a CPU's cache.
_MOST_LANES, _MOST_NUMBERS = 2**13, 2**17
# The key of the fixed rule.
_FIXED = np.uint32(0x243F6A88), np.uint32(0x85A308D3)


def lanes(constraints: int) -> int:
    """How many proposals are made at once: a power of two."""
    return max(min(_MOST_LANES, _MOST_NUMBERS >> (constraints.bit_length() - 1)), 64)


def fixed_key(like: Array) -> Words:
    """The words that scramble the points when there is no key."""
    zero = jnp.zeros_like(like, np.uint32, shape=())
    return zero + _FIXED[0], zero + _FIXED[1]


def each_box(
    function: Callable[[Box, Words], Any], boxes: Box, key: Words | None, points: int
) -> Any:
    """`function(box, key)`, with the batch's axes first. It makes `points` proposals at a time.

    Each box gets a key of its own, or with none the same fixed one.
    """
    shape, count, size = boxes.valid.shape, boxes.low.shape[-1], boxes.loc.shape[-1]
    total = math.prod(shape)
    if key is not None:
        place = jnp.arange(total, dtype=np.uint32).reshape(shape)
        key = threefry(key, (place, jnp.full_like(place, 2**31)))
    leaves, structure = jax.tree.flatten((boxes, key))
    # Under `shard_map`, a loop's carry must vary over the devices from the start.
    zero = sum(jnp.zeros_like(x, np.int32, shape=()) for x in leaves) != 0
    leaves = [jnp.where(zero, jnp.zeros_like(x), x) for x in leaves]

    rank = len(shape)
    own = {
        i: jnp.broadcast_to(x, shape + x.shape[rank:]).reshape(total, *x.shape[rank:])
        for i, x in enumerate(leaves)
        if known_size(x.shape[:rank]) != 1
    }

    def one(own: dict[int, Array]) -> Any:
        parts = [own[i] if i in own else x.reshape(x.shape[rank:]) for i, x in enumerate(leaves)]
        box, key = jax.tree.unflatten(structure, parts)
        return function(box, fixed_key(box.loc) if key is None else key)

    if not own:
        return jax.tree.map(lambda x: x.reshape(shape + x.shape), one({}))
    # A box's own matrices count as that many proposals.
    width = max(lanes(count) // max(points, size), 1)
    if known_size(shape) is None or total <= width:
        results = jax.vmap(one)(own)
    else:
        results = _in_groups(one, own, total, width)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def _in_groups(one: Callable[[Any], Any], own: Any, total: int, width: int) -> Any:
    """`lax.map` would compile a last, shorter group anew, so the groups are padded to one size."""
    if width == 1:
        return lax.map(jax.checkpoint(one, prevent_cse=False), own)
    groups = -(-total // width)
    width = -(-total // groups)

    def grouped(x: Array) -> Array:
        padded = jnp.concatenate([x, x[: groups * width - total]])
        return padded.reshape(groups, width, *x.shape[1:])

    run = jax.checkpoint(jax.vmap(one), prevent_cse=False)
    results = lax.map(run, jax.tree.map(grouped, own))
    return jax.tree.map(lambda x: x.reshape(groups * width, *x.shape[2:])[:total], results)
