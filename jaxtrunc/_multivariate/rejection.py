"""Exact draws of one box: the accepted ones, in order, from one numbered stream of proposals.

So no lane waits for another, and the draws do not depend on how many proposals a round makes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_if_large
from jaxtrunc._multivariate.proposal import Points, Proposal
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import Words, fine_uniform, shares, threefry
from jaxtrunc._special.elementary import eps

# A draw fails less than once in 1e18 if over 1 in 2,400 proposals is accepted.
DEFAULT_MAX_PROPOSALS = 100_000


def uniforms(key: Words, epoch: Array | int, rows: int, index: Array, dtype: np.dtype) -> Array:
    """Fine uniforms, with a column for each `index`. Each `epoch` has other ones."""
    row = jnp.arange(rows, dtype=np.uint32)[:, None]
    keys = stored_if_large(threefry(key, (jnp.full_like(row, epoch), row)))
    return stored_if_large(fine_uniform(keys, index[None], dtype))


class _Stream(NamedTuple):
    """The loop's state."""

    epoch: Array  # with `start`, the next proposal's number in 64 bits
    start: Array
    done: Array  # draws that have ended
    waited: Array  # proposals since the last of them
    sound: Array
    values: Array
    proposals: Array


def draws(
    proposal: Proposal, key: Words, count: int, limit: int | None, width: int
) -> tuple[Points, SampleInfo]:
    """`count` draws, or NaN.

    A round makes `width` proposals, a power of two. With the default `limit` the first failure
    ends the stream, as the other draws would take as long to fail.
    """
    saddle, most = proposal.saddle, DEFAULT_MAX_PROPOSALS if limit is None else limit
    size, dtype = proposal.dimensions, saddle.origin.dtype
    lane = jnp.arange(width, dtype=np.int32)

    def advance(state: _Stream) -> _Stream:
        fine = uniforms(key, state.epoch, size + 1, state.start + lane.astype(np.uint32), dtype)
        values, log_weight, log_stretch, _ = proposal.points(fine[:-1])
        if log_stretch is not None:
            values = jnp.concatenate([values, log_stretch[None]])
        accepted = stored_if_large(jnp.log(shares(fine[-1])[0]) <= log_weight)

        before = (-1 - state.waited)[None]
        previous = lax.cummax(jnp.concatenate([before, jnp.where(accepted, lane, before)[:-1]]))
        used = (lane - previous - 1) % most + 1
        failed = ~accepted & (used == most)
        ended = accepted | failed
        if limit is None:
            ended &= lane <= jnp.where(failed, lane, width).min()
        slot = jnp.where(ended, state.done + jnp.cumsum(ended, dtype=np.int32) - 1, count)
        done = state.done + ended.sum(dtype=np.int32)
        start = state.start + np.uint32(width)
        return _Stream(
            state.epoch + (start == 0).astype(np.uint32),
            start,
            jnp.where(failed.any() & (limit is None), count, done),
            used[-1] * (~ended[-1]).astype(np.int32),
            # The bound holds by its construction. This guards against rounding and overflow.
            (log_weight <= size * eps(log_weight) ** 0.5).all(),
            state.values.at[slot].set(jnp.where(accepted[None], values, jnp.nan).T, mode="drop"),
            state.proposals.at[slot].set(used, mode="drop"),
        )

    word, number = (jnp.zeros_like(key[0], kind) for kind in (np.uint32, np.int32))
    values = jnp.full_like(saddle.origin, jnp.nan, shape=(count, size))
    state = _Stream(word, word, number, number, saddle.valid, values, jnp.tile(number, count))
    # Each draw ends within `most` proposals, which bounds the loop.
    state = lax.while_loop(lambda state: state.sound & (state.done < count), advance, state)
    values, zero = jnp.where(state.sound, state.values, jnp.nan).T, jnp.zeros((), dtype)
    kept = (
        Points(values, zero) if proposal.radius is None else Points(values[:-1], zero, values[-1])
    )
    return kept, SampleInfo(~jnp.isnan(values[0]), state.proposals)
