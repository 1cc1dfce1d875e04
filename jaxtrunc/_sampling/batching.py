"""How the rejection loop is laid over a batch. Every layout gives the same draws.

A vectorised loop runs until its slowest element accepts. A CPU does best with one round for all,
which fuses and uses every core, and then a narrow loop over the rejected draws. An accelerator
waits for the host after each round, so it makes many proposals in each.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.inputs import known_size
from jaxtrunc._core.trees import materialized, with_rank
from jaxtrunc._measure.cut import Cut, Recipe, make_cut
from jaxtrunc._sampling.lanes import gathered, retry
from jaxtrunc._sampling.randomness import Words
from jaxtrunc._sampling.rejection import Envelope, Job, Outcome, reject

# Fewer draws are not worth a queue.
_FEW = 512
# Proposals a round on an accelerator. Three rounds of them leave one of 2**20 draws unfinished
# with a chance under 1e-3, if 3/5 and 1/5 of the proposals are accepted.
_BURST = {"tangent": 8, "devroye": 32}

# A built-in family's cut is cheaper to make again where it is needed than to store.
Source = Cut | Recipe


class Plan(NamedTuple):
    """The static choices of a call. `shape` is that of the draws outside any `vmap`."""

    shape: tuple[int, ...]
    method: str
    max_proposals: int


def positions(shape: tuple[int, ...]) -> Array:
    """Each draw's number in C order."""
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


def draw_offsets(source: Source, key: Words, plan: Plan) -> Outcome:
    """Runs the loop in the layout that suits the platform. A user's `vmap` joins the batch."""

    def run(operands: tuple[Source, Words], shared: dict[str, Any]) -> Outcome:
        source, key = _with_shared(operands[0], shared), operands[1]
        size = known_size(_shape(operands, plan.shape))
        plain = size is None or not _FEW <= size < 2**31
        if plain and jax.default_backend() == "cpu":
            return whole_batch(source, key, plan)
        on_cpu = whole_batch if plain or _is_sharded(operands) else in_lanes
        return lax.platform_dependent(
            source,
            key,
            cpu=functools.partial(on_cpu, plan=plan),
            default=functools.partial(in_bursts, plan=plan),
        )

    folded = jax.custom_batching.custom_vmap(run)

    @folded.def_vmap
    def fold(size: int, batched: list[Any], operands: Any, shared: Any) -> tuple[Outcome, Any]:
        if any(jax.tree.leaves(batched[1])):
            # Each member has data of its own, which a queue for all of them cannot hold.
            def each(operands: Any, shared: Any) -> Outcome:
                return whole_batch(_with_shared(operands[0], shared), operands[1], plan)

            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            outcome = jax.vmap(each, axes, axis_size=size)(operands, shared)
        else:
            outcome = folded(
                jax.tree.map(lambda x, flag: x if flag else x[None], operands, batched[0]), shared
            )
        return outcome, jax.tree.map(lambda _: True, outcome)

    rank = len(plan.shape)
    operands = _with_shared(source, None).with_rank(rank), with_rank(key, rank)
    return folded(operands, source.family.shared())


def _with_shared(source: Source, shared: dict[str, Any] | None) -> Source:
    return source.with_shared(shared) if isinstance(source, Cut) else source


def _made(source: Source) -> Cut:
    return source if isinstance(source, Cut) else make_cut(*source)


def _shape(operands: Any, least: tuple[int, ...] = ()) -> tuple[int, ...]:
    return jnp.broadcast_shapes(least, *(x.shape for x in jax.tree.leaves(operands)))


def _is_sharded(operands: Any) -> bool:
    """Whether a mesh may split the batch. A queue would then gather it on every device."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(operands)]
    meshes.append(jax.sharding.get_abstract_mesh())
    return any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes)


def _job(source: Source, key: Words, plan: Plan) -> Job:
    cut = _made(source)
    index = with_rank(positions(plan.shape), cut.valid.ndim)
    return Job(cut, Envelope.over(cut, plan.method), key, index)


def whole_batch(source: Source, key: Words, plan: Plan) -> Outcome:
    """One loop over all draws."""
    return reject(_job(source, key, plan), plan.max_proposals)


def in_bursts(source: Source, key: Words, plan: Plan) -> Outcome:
    """The same with many proposals for each draw in a round."""
    return reject(_job(source, key, plan), plan.max_proposals, _BURST[plan.method])


def in_lanes(source: Source, key: Words, plan: Plan) -> Outcome:
    """One round for all draws, and a narrow loop for the rest."""
    bare, shared = _with_shared(source, None), source.family.shared()
    shape = _shape((bare, key), plan.shape)
    # A set-up that is costly, or that many draws share, is stored. Any other is made again.
    cheap = isinstance(source, Recipe) and plan.method == "tangent"
    again = cheap and math.prod(_shape(bare)) == math.prod(shape)
    if again:
        job = _job(jax.tree.map(_unshared, source), key, plan)
    else:
        job = _job(source, key, plan)
        stored = materialized((job.cut.with_shared(None), job.envelope))
        job = job._replace(cut=stored[0].with_shared(shared), envelope=stored[1])
    first = jax.tree.map(jnp.ravel, job.advance(job.start(), jnp.zeros((), np.int32)))
    first = first._replace(t=materialized(first.t))

    def attempt(place: Array, round_: Array) -> Outcome:
        if again:
            cut = _made(gathered(source, shape, place))
            envelope = Envelope.over(cut, plan.method)
        else:
            cut, envelope = gathered(stored, shape, place)
        index = place % np.uint32(math.prod(plan.shape))
        part = Job(cut.with_shared(shared), envelope, gathered(key, shape, place), index)
        return part.attempt(round_)

    outcome = first if plan.max_proposals == 1 else retry(first, attempt, plan.max_proposals)
    return jax.tree.map(lambda x: x.reshape(shape), outcome)


def _unshared(x: Array) -> Array:
    """x, under a name of its own. XLA would store whatever two fusions both compute from it."""
    return lax.optimization_barrier(x) if x.size > 1 else x
