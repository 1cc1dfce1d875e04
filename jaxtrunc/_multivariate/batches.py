"""Runs a function of one box over a batch, a bounded number of boxes at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxtrunc._core.inputs import known_size
from jaxtrunc._multivariate.region import Box
from jaxtrunc._sampling.randomness import Words, threefry

# Proposals in flight, and the numbers in them. More would leave a CPU's cache.
_MOST_LANES, _MOST_NUMBERS = 2**13, 2**17
# The key of the fixed rule.
_FIXED = np.uint32(0x243F6A88), np.uint32(0x85A308D3)

Leaves = dict[int, Array]  # by their place in a pytree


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
    rank = len(shape)
    own = {
        i: jnp.broadcast_to(x, shape + x.shape[rank:]).reshape(total, *x.shape[rank:])
        for i, x in enumerate(leaves)
        if known_size(x.shape[:rank]) != 1
    }

    shared = {i: x.reshape(x.shape[rank:]) for i, x in enumerate(leaves) if i not in own}

    def one(shared: Leaves, own: Leaves) -> Any:
        box, key = jax.tree.unflatten(structure, [x for _, x in sorted((shared | own).items())])
        return function(box, fixed_key(box.loc) if key is None else key)

    def many(shared: Leaves, own: Leaves) -> Any:
        # A box's own matrices count as that many proposals.
        width = max(lanes(count) // max(points, size), 1)
        return _in_groups(
            functools.partial(one, _varying(shared, own)), _varying(own, shared), width
        )

    if not own:
        return jax.tree.map(lambda x: x.reshape(shape + x.shape), one(_varying(shared), {}))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), _by_shard(many, shared, own))


def _varying(leaves: Leaves, *others: Leaves) -> Leaves:
    """Under `shard_map`, a loop's carry must vary over the devices from the start."""
    zeros = (jnp.zeros_like(x, np.int32, shape=()) for x in jax.tree.leaves((leaves, others)))
    never = sum(zeros) != 0
    return jax.tree.map(lambda x: jnp.where(never, jnp.zeros_like(x), x), leaves)


def _by_shard(many: Callable[[Leaves, Leaves], Any], shared: Leaves, own: Leaves) -> Any:
    """A loop cannot run along an explicit mesh axis, so each device gets a loop of its own."""
    shardings = (jax.typeof(x).sharding for x in own.values())
    if (split := next((x for x in shardings if any(x.spec[:1])), None)) is None:
        return many(shared, own)
    rows = PartitionSpec(split.spec[0])
    run = jax.shard_map(many, mesh=split.mesh, in_specs=(PartitionSpec(), rows), out_specs=rows)
    return run(shared, jax.sharding.reshard(own, NamedSharding(split.mesh, rows)))


def _in_groups(one: Callable[[Leaves], Any], own: Leaves, width: int) -> Any:
    """`lax.map` would compile a last, shorter group anew, so the groups are padded to one size."""
    total = next(iter(own.values())).shape[0]
    if known_size((total,)) is None or total <= width:
        return jax.vmap(one)(own)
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
