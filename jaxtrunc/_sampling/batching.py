"""How the rejection loop is laid over a batch. Every layout gives the same draws.

A vectorised loop runs until its slowest element accepts. A CPU does best with one round for all,
which fuses and uses every core, and then a narrow loop over the rejected draws. An accelerator
waits for the host after each round, so it makes many proposals in each.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.context import known_size
from jaxtrunc._backend.fusion import pinned, stored_if_large
from jaxtrunc._backend.versions import FUSES_A_DRAW
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.trees import with_rank
from jaxtrunc._sampling.lanes import BLOCK, Part, blockwise, retry
from jaxtrunc._sampling.randomness import Words, fine_uniform
from jaxtrunc._sampling.rejection import Envelope, Job, Outcome, reject
from jaxtrunc._sampling.table import LEAST_DRAWS, Table
from jaxtrunc._special.elementary import with_value
from jaxtrunc._univariate.anchoring import make_cut

# Fewer draws are not worth a queue.
_FEW = 512
# Proposals a round on an accelerator. Two and three rounds of them finish most calls of 2**20
# draws, as 9/10 and 1/4 of the proposals are accepted.
_BURST = {"tangent": 4, "devroye": 32}

# A built-in family's cut is cheaper to make again where it is needed than to store.
Source = Cut | Restriction


class Plan(NamedTuple):
    """The static choices of a call. `shape` is that of the draws outside any `vmap`."""

    shape: tuple[int, ...]
    method: str
    max_proposals: int
    impute: bool = False  # whether a failed draw becomes the mode
    extra: str | None = None  # what is returned beside the draws: "info" or "log_prob"
    padded: bool = False  # a small call on a CPU, which compiles in half the time with no queue


def positions(shape: tuple[int, ...]) -> Array:
    """Each draw's number in C order."""
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def draw_offsets(source: Source, key: Words, plan: Plan) -> Outcome:
    """Runs the loop in the layout that suits the platform."""

    def run(operands: tuple[Source, Words], shared: dict[str, Any], may_split: bool) -> Outcome:
        source, key = _with_shared(operands[0], shared), operands[1]
        if plan.padded:
            return whole_batch(source, key, plan)
        may_split = may_split and _may_split(operands, plan.shape, _FEW)
        return lax.platform_dependent(
            source,
            key,
            cpu=functools.partial(in_lanes if may_split else whole_batch, plan=plan),
            default=functools.partial(in_bursts, plan=plan),
        )

    rank = len(plan.shape)
    operands = _with_shared(source, None).with_rank(rank), with_rank(key, rank)
    return _joined(run)(operands, source.family._shared())


def without_loop(
    function: Callable[..., Array], operands: Any, key: Words, shape: tuple[int, ...], dtype: Any
) -> Array:
    """`function(fine_uniform, *operands)`, which must work element by element."""

    def whole(arguments: Any) -> Array:
        index = with_rank(positions(shape), len(_shape(arguments, shape)))
        return function(fine_uniform(arguments[1], index, dtype), *arguments[0])

    direct = whole((operands, key))
    if FUSES_A_DRAW or known_size(shape) is None:
        return direct

    # Before 0.12, XLA splits such a function into dozens of fusions, and stores each one's result.
    def in_blocks(arguments: Any) -> Array:
        def block(part: Part) -> Array:
            (operands, key), index = part.of(arguments), part.places % np.uint32(math.prod(shape))
            return function(stored_if_large(fine_uniform(key, index, dtype)), *operands)

        full = _shape(arguments, shape)
        return blockwise(block, full, arguments, direct).reshape(full)

    def run(arguments: Any, shared: Any, may_split: bool) -> Array:
        if not _may_split(arguments, shape, 2 * BLOCK):
            return whole(arguments)
        return lax.platform_dependent(arguments, cpu=in_blocks, default=whole)

    # The compiler drops `direct` unless derivatives are asked for.
    fixed = lax.stop_gradient(with_rank((operands, key), len(shape)))
    return with_value(direct, _joined(run)(fixed, {}))


def _joined(run: Callable[[Any, Any, bool], Any]) -> Callable[[Any, Any], Any]:
    """`run(operands, shared, may_split)`, where a user's `vmap` joins the operands' batch."""
    folded = jax.custom_batching.custom_vmap(lambda operands, shared: run(operands, shared, True))

    @folded.def_vmap
    def fold(size: int, batched: list[Any], operands: Any, shared: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[1])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            result = jax.vmap(run, (*axes, None), axis_size=size)(operands, shared, False)
        else:
            result = folded(
                jax.tree.map(lambda x, flag: x if flag else x[None], operands, batched[0]), shared
            )
        return result, jax.tree.map(lambda _: True, result)

    return folded


def _with_shared(source: Source, shared: dict[str, Any] | None) -> Source:
    return source.with_shared(shared) if isinstance(source, Cut) else source


def _made(source: Source) -> Cut:
    return source if isinstance(source, Cut) else make_cut(source)


def _shape(operands: Any, least: tuple[int, ...] = ()) -> tuple[int, ...]:
    return jnp.broadcast_shapes(least, *(x.shape for x in jax.tree.leaves(operands)))


def _may_split(operands: Any, shape: tuple[int, ...], least: int) -> bool:
    """Whether the batch is large, and on no mesh. Taking parts would gather a sharded one."""
    size = known_size(_shape(operands, shape))
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(operands)]
    meshes.append(jax.sharding.get_abstract_mesh())
    sharded = any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)
    return size is not None and least <= size < 2**31 and not sharded


def _job(source: Source, key: Words, plan: Plan) -> Job:
    cut = _made(source)
    index = with_rank(positions(plan.shape), cut.valid.ndim)
    return Job(cut, Envelope.over(cut, plan.method), key, index)


def _is_remade(source: Source, key: Words, plan: Plan) -> bool:
    """A set-up that is costly, or that many draws share, is stored. Any other is made again."""
    cheap = isinstance(source, Restriction) and plan.method == "tangent"
    return cheap and _shape(source) == _shape((source, key), plan.shape)


def whole_batch(source: Source, key: Words, plan: Plan) -> Outcome:
    """One loop over all draws."""
    job = _job(source, key, plan)
    return reject(lambda: job, plan.max_proposals)


def in_bursts(source: Source, key: Words, plan: Plan) -> Outcome:
    """The same with many proposals for each draw in a round."""
    make = functools.partial(_job, source, key, plan)
    job = None if _is_remade(source, key, plan) else make()
    return reject(lambda: job or make(), plan.max_proposals, _BURST[plan.method])


def in_lanes(source: Source, key: Words, plan: Plan) -> Outcome:
    """One round for all draws, and a narrow loop for the rest."""
    bare, shared = _with_shared(source, None), source.family._shared()
    shape, again = _shape((bare, key), plan.shape), _is_remade(source, key, plan)
    job = _job(jax.tree.map(_unshared, source) if again else source, key, plan)
    if not again:
        stored = stored_if_large((job.cut.with_shared(None), job.envelope))
        job = job._replace(cut=stored[0].with_shared(shared), envelope=stored[1])

    def number_of(part: Part) -> Array:
        return part.places % np.uint32(math.prod(plan.shape))

    def job_of(part: Part) -> Job:
        if again:
            cut = _made(part.of(source))
            envelope = Envelope.over(cut, plan.method)
        else:
            cut, envelope = part.of(stored)
        return Job(cut.with_shared(shared), envelope, part.of(key), number_of(part))

    def computed() -> Outcome:
        if FUSES_A_DRAW or math.prod(shape) < 2 * BLOCK:
            first = jax.tree.map(jnp.ravel, job.first())
        else:
            first = blockwise(lambda part: job_of(part).first(), shape, (bare, key), job.start())
        return retry(
            first, lambda at, round_: job_of(Part(shape, at)).attempt(round_), plan.max_proposals
        )

    def looked_up(table: Table) -> Outcome:
        def attempt(part: Part, round_: Array) -> Outcome:
            return table.attempt(part.of(key), number_of(part), round_)

        whole = Part(shape, positions(shape).ravel())
        first = attempt(whole, jnp.zeros((), np.int32))
        return retry(first, lambda at, round_: attempt(Part(shape, at), round_), plan.max_proposals)

    if math.prod(shape) >= LEAST_DRAWS and Table.suits(job):
        table = Table.of(job)
        outcome = lax.cond(table.usable, lambda: looked_up(table), computed)
    else:
        outcome = computed()
    return jax.tree.map(lambda x: x.reshape(shape), outcome)


def _unshared(x: Array) -> Array:
    """x, under a name of its own. XLA would store whatever two fusions both compute from it."""
    return pinned(x) if x.size > 1 else x
