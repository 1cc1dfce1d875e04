"""The rejection loop on one block of draws, arranged so that a CPU repeats little work.

After one round for all, most draws are done. Seen as a table, the block then gives each column
one lane of a narrow loop, which works through that column's rejected draws in turn.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.trees import materialized, select
from jaxtrunc._core.versions import NEW_CPU_BACKEND
from jaxtrunc._sampling.rejection import Job, Outcome
from jaxtrunc._special import counts

# A lane's queue has a bit for each row. Where a step of a loop costs more, lanes are wider.
_ROWS, _LANES = (16, 16) if NEW_CPU_BACKEND else (32, 128)
BLOCK = _ROWS * _LANES

_State = tuple[Array, Array, Outcome]


def reject_block(job: Job, max_proposals: int) -> Outcome:
    """`reject` for arrays of length `BLOCK` or 1. Every step uses up a proposal, so it ends."""
    shared, bare = job.cut.family.shared(), materialized(job.with_shared(None))
    job = bare.with_shared(shared)
    first = job.advance(job.start(), jnp.zeros((), jnp.int32))
    first = first._replace(t=materialized(first.t))
    if max_proposals == 1:
        return first
    table = jax.tree.map(lambda x: x.reshape(_ROWS, _LANES), first)
    rows, lanes = jnp.arange(_ROWS, dtype=np.uint32)[:, None], jnp.arange(_LANES, dtype=np.uint32)

    def step(state: _State) -> _State:
        queue, round_, table = state
        lowest = queue & -queue
        row = lax.population_count(lowest - 1)  # 32 for an empty queue, which matches no row
        place = row % _ROWS * _LANES + lanes
        part = jax.tree.map(
            lambda x: x if x.size == 1 else x.at[place].get(mode="promise_in_bounds"), bare
        )
        new = materialized(part).with_shared(shared).attempt(round_)
        new = new._replace(t=materialized(new.t))
        ended = ~counts.is_nan(new.t) | (round_ + 1 >= max_proposals)
        table = select(rows == row[None], jax.tree.map(lambda x: x[None], new), table)
        return jnp.where(ended, queue ^ lowest, queue), jnp.where(ended, 1, round_ + 1), table

    queue = (counts.is_nan(table.t).astype(np.uint32) << rows).sum(0, dtype=np.uint32)
    state = queue, jnp.ones_like(queue, jnp.int32), table
    return jax.tree.map(jnp.ravel, lax.while_loop(lambda state: state[0].any(), step, state)[2])
