"""How the rejection loop is laid over a batch. Every layout gives the same draws.

A vectorised loop runs until its slowest element accepts. A CPU does best with small blocks,
which finish early and stay in its cache. An accelerator needs the whole batch to keep busy.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.inputs import known_size
from jaxtrunc._core.trees import filled, materialized, with_rank
from jaxtrunc._measure.cut import Cut, make_cut
from jaxtrunc._sampling.lanes import BLOCK, reject_block
from jaxtrunc._sampling.randomness import Words
from jaxtrunc._sampling.rejection import Envelope, Job, Outcome, reject


class Plan(NamedTuple):
    """The static choices of a call. `shape` is that of the draws outside any `vmap`."""

    shape: tuple[int, ...]
    method: str
    max_proposals: int


def positions(shape: tuple[int, ...]) -> Array:
    """Each draw's number in C order."""
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def draw_offsets(cut: Cut, key: Words, plan: Plan) -> Outcome:
    """Runs the loop in the layout that suits the platform. A user's `vmap` joins the batch."""

    def run(operands: tuple[Cut, Words], shared: dict[str, Any]) -> Outcome:
        cut, key = operands[0].with_shared(shared), operands[1]
        shapes = (leaf.shape for leaf in jax.tree.leaves(operands))
        size = known_size(jnp.broadcast_shapes(plan.shape, *shapes))
        whole = functools.partial(whole_batch, plan=plan)
        if size is None or not 2 * BLOCK <= size < 2**31 or _may_be_sharded():
            return whole(cut, key)
        return lax.platform_dependent(
            cut, key, cpu=functools.partial(in_blocks, plan=plan), default=whole
        )

    folded = jax.custom_batching.custom_vmap(run)

    @folded.def_vmap
    def fold(size: int, batched: list[Any], operands: Any, shared: Any) -> tuple[Outcome, Any]:
        if any(jax.tree.leaves(batched[1])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            outcome = jax.vmap(run, axes, axis_size=size)(operands, shared)
        else:
            outcome = folded(
                jax.tree.map(lambda x, flag: x if flag else x[None], operands, batched[0]), shared
            )
        return outcome, jax.tree.map(lambda _: True, outcome)

    rank = len(plan.shape)
    return folded(
        (cut.with_shared(None).with_rank(rank), with_rank(key, rank)), cut.family.shared()
    )


def _may_be_sharded() -> bool:
    """Slicing would gather a sharded batch, and automatic sharding is unknown while tracing."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual


def whole_batch(cut: Cut, key: Words, plan: Plan) -> Outcome:
    """One loop over all draws."""
    index = with_rank(positions(plan.shape), cut.valid.ndim)
    return reject(Job(cut, Envelope.over(cut, plan.method), key, index), plan.max_proposals)


def in_blocks(cut: Cut, key: Words, plan: Plan) -> Outcome:
    """One loop for each block of draws. The last block overlaps, so that nothing is padded."""
    shape = np.broadcast_shapes(plan.shape, cut.valid.shape, key[0].shape)
    total, shared = math.prod(shape), cut.family.shared()
    # Draws that share their parameters share the set-up too.
    envelope = Envelope.over(cut, plan.method) if cut.valid.size < total else None

    def block(start: Array) -> Outcome:
        number = start.astype(np.uint32) + jnp.arange(BLOCK, dtype=np.uint32)
        operands = cut.with_shared(None), envelope, key
        part, part_envelope, part_key = materialized(
            jax.tree.map(lambda x: _take(x, shape, start, number), operands)
        )
        part = part.with_shared(shared)
        if part_envelope is None:
            if part.family.trusted:
                # Cheaper to redo in the cache than to write out and read back.
                part = make_cut(part.family, part.low, part.high, part.valid)
            part_envelope = Envelope.over(part, plan.method)
        index = (
            number if total == math.prod(plan.shape) else number % np.uint32(math.prod(plan.shape))
        )
        return reject_block(Job(part, part_envelope, part_key, index), plan.max_proposals)

    def fill(count: Array, outcome: Outcome) -> Outcome:
        start = jnp.minimum(count * BLOCK, total - BLOCK)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice(
                old, new, (start,), allow_negative_indices=False
            ),
            outcome,
            block(start),
        )

    blank = filled(0, cut.left.dtype, cut.valid, key, jnp.zeros(shape, bool)).ravel()
    empty = Outcome(blank, blank.astype(np.int32), None if cut.family.trusted else blank)
    return jax.tree.map(
        lambda x: x.reshape(shape), lax.fori_loop(0, -(-total // BLOCK), fill, empty)
    )


def _take(x: Array, shape: tuple[int, ...], start: Array, number: Array) -> Array:
    """A block of x as if broadcast to `shape` and flattened, without doing either."""
    if x.size == 1:
        return x.reshape(1)
    if x.size == math.prod(shape):
        return lax.dynamic_slice(x.ravel(), (start,), (BLOCK,), allow_negative_indices=False)
    sizes = (1,) * (len(shape) - x.ndim) + x.shape
    place = sum(
        number
        // np.uint32(math.prod(shape[axis + 1 :]))
        % np.uint32(size)
        * np.uint32(math.prod(sizes[axis + 1 :]))
        for axis, size in enumerate(sizes)
        if size > 1
    )
    return x.ravel().at[place].get(mode="promise_in_bounds")
