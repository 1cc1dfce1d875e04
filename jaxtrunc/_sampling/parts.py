"""Parts of a batch whose arrays only broadcast to its shape."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.fusion import materialized
from jaxtrunc._core.trees import filled

# A block's intermediate arrays stay in a CPU's cache, and are still worth several threads.
BLOCK = 2**16


class Part(NamedTuple):
    """Flat places in a batch of this shape. If they are consecutive, `start` is the first."""

    shape: tuple[int, ...]
    places: Array
    start: Array | None = None

    def of(self, tree: Any) -> Any:
        """Each leaf there, as if broadcast and flattened, without doing either."""
        return materialized(jax.tree.map(self._take, tree))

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
            materialized(function(Part(shape, places, start))),
        )

    empty = jax.tree.map(lambda x: filled(0, x.dtype, like, jnp.zeros(shape, bool)).ravel(), blank)
    return lax.fori_loop(0, -(-total // BLOCK), fill, empty)
