"""Further rounds for the draws that the first one rejected, so that a CPU repeats little work.

Those draws are queued. Each lane of a narrow loop proposes for one of them until it is done, and
then takes its next.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_if_large
from jaxtrunc._backend.versions import MOST_LANES
from jaxtrunc._core.trees import filled
from jaxtrunc._sampling.rejection import Outcome
from jaxtrunc._special import counts

# A block's intermediate arrays stay in a CPU's cache, and are still worth several threads.
BLOCK = 2**16


class Part(NamedTuple):
    """Flat places in a batch of this shape. If they are consecutive, `start` is the first."""

    shape: tuple[int, ...]
    places: Array
    start: Array | None = None

    def of(self, tree: Any) -> Any:
        """Each leaf there, as if broadcast and flattened, without doing either."""
        return stored_if_large(jax.tree.map(self._take, tree))

    def _take(self, x: Array) -> Array:
        shape = self.shape
        places: Any = self.places
        if x.size == 1:
            return x.reshape(1)
        if x.size < math.prod(shape):
            sizes = (1,) * (len(shape) - x.ndim) + x.shape
            places = sum(
                self.places
                // np.uint32(math.prod(shape[axis + 1 :]))
                % np.uint32(size)
                * np.uint32(math.prod(sizes[axis + 1 :]))
                for axis, size in enumerate(sizes)
                if size > 1
            )
        elif self.start is not None:
            return lax.dynamic_slice(
                x.ravel(), (self.start,), places.shape, allow_negative_indices=False
            )
        return x.ravel().at[places].get(mode="promise_in_bounds")


def blockwise(
    function: Callable[[Part], Any], shape: tuple[int, ...], like: Any, blank: Any
) -> Any:
    """A function of each block in turn, flat. The last block overlaps, so that nothing is padded.

    `blank` has the types of its results, and `like` is all that they depend on.
    """
    total = math.prod(shape)

    def fill(count: Array, results: Any) -> Any:
        start = jnp.minimum(count * BLOCK, total - BLOCK)
        places = start.astype(np.uint32) + jnp.arange(BLOCK, dtype=np.uint32)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice(
                old, new, (start,), allow_negative_indices=False
            ),
            results,
            stored_if_large(function(Part(shape, places, start))),
        )

    empty = jax.tree.map(lambda x: filled(0, x.dtype, like, jnp.zeros(shape, bool)).ravel(), blank)
    return lax.fori_loop(0, -(-total // BLOCK), fill, empty)


# Fewer lanes leave fewer idle at the end. More lanes take fewer steps.
_DRAWS_PER_LANE, _FEWEST_LANES = 128, 32
_WORD = 32


def retry(
    first: Outcome, attempt: Callable[[Array, Array], Outcome], max_proposals: int
) -> Outcome:
    """Completes flat outcomes by `attempt(places, rounds)`. Each step uses up a proposal."""
    if max_proposals == 1:
        return first
    first, size = first._replace(t=stored_if_large(first.t)), first.t.size
    queue, length = _queue(counts.is_nan(first.t))
    lanes = min(max(size // _DRAWS_PER_LANE, _FEWEST_LANES), MOST_LANES)

    def step(state: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        slot, round_, outcome = state
        busy = slot < length
        place = stored_if_large(queue.at[jnp.where(busy, slot, 0)].get(mode="promise_in_bounds"))
        new = attempt(place, round_)
        new = new._replace(t=stored_if_large(new.t))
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
