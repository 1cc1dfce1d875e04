"""Runs a function of one box over a batch, a bounded number of boxes at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxtrunc._backend.context import known_size
from jaxtrunc._multivariate.region import Box
from jaxtrunc._numerics.chunks import in_chunks
from jaxtrunc._sampling.randomness import Words, threefry

# Proposals in flight, and the numbers in them. More would leave a CPU's cache.
_CPU_LANES, _CPU_NUMBERS = 2**13, 2**18 - 1
# An accelerator launches the same kernels for any number of them, so only memory limits it.
_ACCELERATOR_NUMBERS = 2**27
# The key of the fixed rule.
_FIXED = np.uint32(0x243F6A88), np.uint32(0x85A308D3)

Leaves = dict[int, Array]  # by their place in a pytree


class Layout(NamedTuple):
    """What is in flight at once."""

    lanes: int  # proposals for each box: a power of two
    boxes: int

    @classmethod
    def within(cls, numbers: int, box: Box, wanted: int, most: int = 2**31) -> "Layout":
        room = max(min(1 << (numbers // box.low.shape[-1]).bit_length() - 1, most), 64)
        # A box's own matrices count as that many proposals.
        boxes = max(room // max(wanted, box.loc.shape[-1]), 1)
        total = known_size(box.valid.shape)
        return cls(min(1 << (wanted - 1).bit_length(), room), min(boxes, total or boxes))


def fixed_key(like: Array) -> Words:
    """The words that scramble the points when there is no key."""
    zero = jnp.zeros_like(like, np.uint32, shape=())
    return zero + _FIXED[0], zero + _FIXED[1]


def each_box(
    function: Callable[..., Any],
    boxes: Box,
    key: Words | None,
    points: int,
    least_lanes: int = 1,
    given: tuple[Any, ...] = (),
) -> Any:
    """`function(box, key, lanes, *given)`, with the batch's axes first, in `given` too.

    The lanes hold all its `points` if there is room, and on an accelerator `least_lanes` or more.
    Each box gets a key of its own, or with none the same fixed one.
    """
    # Jitted, so that two layouts can share its trace.
    run = functools.partial(_laid_out, jax.jit(function, static_argnums=2), boxes, key, given)
    small = Layout.within(_CPU_NUMBERS, boxes, points, _CPU_LANES)
    large = Layout.within(_ACCELERATOR_NUMBERS, boxes, max(points, least_lanes))
    if small == large:
        return run(small)
    return lax.platform_dependent(cpu=lambda: run(small), default=lambda: run(large))


def _laid_out(
    function: Callable[..., Any], boxes: Box, key: Words | None, given: Any, layout: Layout
) -> Any:
    shape = boxes.valid.shape
    total = math.prod(shape)
    if key is not None:
        place = jnp.arange(total, dtype=np.uint32).reshape(shape)
        key = threefry(key, (place, jnp.full_like(place, 2**31)))
    leaves, structure = jax.tree.flatten((boxes, key, given))
    rank = len(shape)
    own = {
        i: jnp.broadcast_to(x, shape + x.shape[rank:]).reshape(total, *x.shape[rank:])
        for i, x in enumerate(leaves)
        if known_size(x.shape[:rank]) != 1
    }

    shared = {i: x.reshape(x.shape[rank:]) for i, x in enumerate(leaves) if i not in own}

    def one(shared: Leaves, own: Leaves) -> Any:
        leaves = [x for _, x in sorted((shared | own).items())]
        box, key, given = jax.tree.unflatten(structure, leaves)
        return function(box, fixed_key(box.loc) if key is None else key, layout.lanes, *given)

    def many(shared: Leaves, own: Leaves) -> Any:
        return _in_groups(
            functools.partial(one, _varying(shared, own)), _varying(own, shared), layout.boxes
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
    """`one` of each box, with at most `width` of them at a time."""
    total = next(iter(own.values())).shape[0]
    if known_size((total,)) is None or total <= width:
        return jax.vmap(one)(own)
    if width == 1:
        return lax.map(jax.checkpoint(one, prevent_cse=False), own)
    return in_chunks(jax.vmap(one), (own,), width)
