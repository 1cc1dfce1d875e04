"""Further rounds for the draws that the first one rejected, so that a CPU repeats little work.

Those draws are queued. Each lane of a narrow loop proposes for one of them until it is done, and
then takes its next.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.fusion import materialized
from jaxtrunc._core.trees import filled
from jaxtrunc._core.versions import NEW_CPU_BACKEND
from jaxtrunc._sampling.rejection import Outcome
from jaxtrunc._special import counts

# Fewer lanes leave fewer idle at the end. More lanes take fewer steps.
_DRAWS_PER_LANE, _FEWEST_LANES = 128, 32
_MOST_LANES = 2**10 if NEW_CPU_BACKEND else 2**13
_WORD = 32


def retry(
    first: Outcome, attempt: Callable[[Array, Array], Outcome], max_proposals: int
) -> Outcome:
    """Completes flat outcomes by `attempt(places, rounds)`. Each step uses up a proposal."""
    if max_proposals == 1:
        return first
    first, size = first._replace(t=materialized(first.t)), first.t.size
    queue, length = _queue(counts.is_nan(first.t))
    lanes = min(max(size // _DRAWS_PER_LANE, _FEWEST_LANES), _MOST_LANES)

    def step(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        slot, round_, outcome = state
        busy = slot < length
        place = materialized(queue.at[jnp.where(busy, slot, 0)].get(mode="promise_in_bounds"))
        new = attempt(place, round_)
        new = new._replace(t=materialized(new.t))
        ended = busy & (~counts.is_nan(new.t) | (round_ + 1 >= max_proposals))
        place = jnp.where(ended, place, size)
        outcome = jax.tree.map(lambda old, x: old.at[place].set(x, mode="drop"), outcome, new)
        return jnp.where(ended, slot + lanes, slot), jnp.where(ended, 1, round_ + 1), outcome

    slot = jnp.arange(lanes, dtype=np.uint32) + filled(0, np.uint32, length)
    state = slot, filled(1, np.int32, slot), first
    return lax.while_loop(lambda state: state[0].min() < length, step, state)[2]


def _queue(waiting: Array) -> tuple[Array, Array]:
    """The places of the true flags, and their number. `jnp.nonzero` takes four times as long."""
    flags = jnp.pad(waiting, (0, -waiting.size % _WORD)).reshape(-1, _WORD).astype(np.uint32)
    words = (flags << jnp.arange(_WORD, dtype=np.uint32)[None]).sum(1, dtype=np.uint32)
    ends = jnp.cumsum(lax.population_count(words), dtype=np.uint32)
    starts = _WORD * jnp.arange(words.size, dtype=np.uint32)

    def file_lowest(state: tuple[Array, Array]) -> tuple[Array, Array]:
        words, queue = state
        lowest = words & -words
        slot = jnp.where(words == 0, waiting.size, ends - lax.population_count(words))
        place = starts + lax.population_count(lowest - 1)
        return words ^ lowest, queue.at[slot].set(place, mode="drop")

    state = words, filled(0, np.uint32, waiting)
    return lax.while_loop(lambda state: state[0].any(), file_lowest, state)[1], ends[-1]
