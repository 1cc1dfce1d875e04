"""Gradients of draws that would have to move mass across a gap or a deep valley are NaN.

As the weights change, draws jump from one side to the other. No derivative of a draw shows that,
or only through draws too rare to be seen.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._mixtures.pieces import Mixture, Piece, Pieces
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._queries import queries
from jaxtrunc._special.derivatives import refusal, sparse_jvp
from jaxtrunc._special.elementary import next_up
from jaxtrunc._univariate.anchoring import anchored, densest_point

# A valley is deep if the density there is under this share of the lower hump's.
_LOG_DEEP = math.log(1e-3)
# Where the density is read between two neighbouring peaks.
_STEPS = np.arange(1, 8) / 8
# A cut that takes less of a component does not move its weight, and a lighter piece is no hump.
_UNCUT, _LIGHT = 1e-5, 1e-7


def _has_valley(shares: Shares) -> Array:
    pieces, valid = shares.pieces, shares.valid
    peaks = pieces.map(lambda piece: densest_point(anchored(piece.restriction())), like="mass")
    centre, heavy = shares.of_heaviest(peaks), [x > _LIGHT for x in shares.weights()]

    def of_heavy(points: list[Array]) -> Array:
        held = (
            jnp.where(x & jnp.isfinite(y), y, centre) for x, y in zip(heavy, points, strict=True)
        )
        return jnp.stack([filled(x, shares.dtype, valid, centre) for x in held])

    tops = jnp.sort(of_heavy(peaks), axis=0)
    between = [tops[:-1] * (1 - step) + tops[1:] * step for step in _STEPS.tolist()]
    past_ends = of_heavy([next_up(piece.high) for piece in pieces.each])
    x = jnp.sort(jnp.concatenate([tops, past_ends, *between]), axis=0)
    log = jax.vmap(shares.log_mean)(pieces.ask(queries.log_prob, x, None))
    lower_hump = jnp.minimum(lax.cummax(log), lax.cummax(log, reverse=True))
    return ((log < lower_hump + _LOG_DEEP) & (x > tops[:1]) & (x < tops[-1:])).any(0)


def _log_mass(piece: Piece) -> Array:
    if piece.bounds is None:
        return filled(0, piece.family.dtype, piece.sound)
    log = piece.ask(queries.log_mass)
    return jnp.where(piece.touched & (log < -_UNCUT), log, 0)


@jax.custom_jvp
def guarded(x: Array, mixture: Mixture) -> Array:
    """Continuous draws, with NaN for the derivatives that would change the humps' weights."""
    return x


@functools.partial(guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(primals: tuple[Array, Mixture], tangents: Any) -> tuple[Array, Array]:
    x, mixture = primals
    shares = Shares.among(Pieces.of(lax.stop_gradient(mixture), x.dtype, 0))
    split = _has_valley(shares)

    def refused(x: Array, mixture: Mixture) -> Array:
        pieces = Pieces.of(mixture, x.dtype, 0)
        logs = pieces.map(_log_mass, like="mass")
        logs = [
            jnp.where(w > _LIGHT, log, 0) for w, log in zip(shares.weights(), logs, strict=True)
        ]
        movers = with_rank((*pieces.units, *pieces.logits, *logs), split.ndim)
        return x + with_rank(sum(refusal(0, mover, split) for mover in movers), x.ndim)

    return guarded(x, mixture), sparse_jvp(refused, primals, tangents)[1]
