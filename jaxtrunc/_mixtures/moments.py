"""The compiled queries of a mixture's mean, variance and other expectations."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.closure import Closure
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures.pieces import Mixture, Piece
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._queries import queries
from jaxtrunc._special import counts
from jaxtrunc._univariate.anchoring import anchored, densest_point


def centre_of(shares: Shares) -> Array:
    """A point in the bulk. Measured from there, the pieces' means keep their digits."""
    pieces = lax.stop_gradient(shares.pieces)
    points = pieces.map(lambda piece: densest_point(anchored(piece.restriction())), like="mass")
    return shares.of_heaviest(points)


@jax.jit
def mean(mixture: Mixture, origin: Array) -> Array:
    shares = Shares.of(mixture, origin)
    centre, origin = centre_of(shares), with_rank(origin, shares.valid.ndim)
    if not mixture.discrete:
        start = centre - origin.astype(shares.dtype)
    elif counts.is_count(origin):
        start = counts.to_float(counts.add(-origin, centre), shares.dtype)
    else:
        start = counts.minus(centre, origin.astype(shares.dtype))
    return start + shares.mean(shares.pieces.ask(queries.mean, centre, like="mean"))


@jax.jit
def spread(mixture: Mixture) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    shares = Shares.of(mixture)
    centre = centre_of(shares)
    return shares.spread(shares.pieces.ask(queries.two_moments, centre, like="moments"))


def _inner_point(piece: Piece) -> Array:
    """A float in the piece, but not at an end, where a user's function may be singular."""
    x = densest_point(cut := piece.cut())
    if cut.family.discrete:
        return x.astype(cut.dtype)
    step = jnp.minimum(jnp.maximum(jnp.abs(x) / 64, 1), cut.high / 2 - cut.low / 2)
    return jnp.clip(x, cut.low + step, cut.high - step)


@jax.jit
def expect(mixture: Mixture, f: Closure) -> Array:
    shares = Shares.of(mixture)
    fallback = shares.of_heaviest(lax.stop_gradient(shares.pieces).map(_inner_point, like="mass"))

    def of_piece(piece: Piece, log: Array) -> Array:
        return queries.where_used(piece.family, piece.interval, f, log > -jnp.inf, fallback)

    return shares.mean(shares.pieces.map(of_piece, shares.logs))
