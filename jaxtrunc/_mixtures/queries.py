"""The compiled queries of a mixture's weights, density and probabilities."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._mixtures.pieces import Mixture, Piece, Pieces
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._numerics.blend import log_sum
from jaxtrunc._queries import censoring, queries
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import both_tails, with_value
from jaxtrunc._univariate import edges


def in_batch(mixture: Mixture, value: Array) -> Array:
    """`value`, broadcast with the batch."""
    shape = jnp.broadcast_shapes(mixture.batch_shape(), value.shape)
    return jnp.broadcast_to(value, shape)


@jax.jit
def weights(mixture: Mixture) -> Array:
    shares = Shares.of(mixture)
    each = jnp.stack([in_batch(mixture, shares.or_nan(x)) for x in shares.weights()], -1)
    return with_value(each, jnp.minimum(each, 1))


def ends_of(pieces: Pieces) -> tuple[Array, Array]:
    """The lowest and highest x of the pieces that have weight."""
    top = censoring.endless(pieces.each[0].low)
    low, high = (filled(end, pieces.each[0].low.dtype, pieces.valid) for end in (top, -top))
    for piece, present in zip(pieces.each, pieces.present(), strict=True):
        low = jnp.where(present & (piece.low < low), piece.low, low)
        high = jnp.where(present & (piece.high > high), piece.high, high)
    return counts.or_nan(pieces.valid, low), counts.or_nan(pieces.valid, high)


@jax.jit
def ends(mixture: Mixture) -> tuple[Array, ...]:
    pieces = Pieces.of(mixture, mixture._joint_type(), 0)
    return tuple(in_batch(mixture, end) for end in ends_of(pieces))


def _at_most_zero(log: Array) -> Array:
    return with_value(log, jnp.minimum(log, 0))


@jax.jit
def log_mass(mixture: Mixture) -> Array:
    pieces = Pieces.of(mixture, mixture._joint_type(), 0)
    pieces = pieces._replace(each=[piece._replace(log_weight=None) for piece in pieces.each])
    shares = Shares.among(pieces, weigh_points=False)
    if pieces.hull is None:
        value = shares.log_total - log_sum(pieces.units, pieces.logits)
    else:
        value = shares.log_total + queries.log_mass(pieces.each[0].family, pieces.hull)
    valid = pieces.valid & ~jnp.isnan(shares.log_total)  # it needs no weights
    value = jnp.where(pieces.has_mass(), _at_most_zero(value), -jnp.inf)
    return counts.or_nan(valid, pieces.guard_edges(value))


def tails_of(shares: Shares, x: Array, fractional: Array | None = None) -> tuple[Array, Array]:
    """log P(X <= x) and log P(X > x). The smaller gives the other all its digits."""
    each = shares.pieces.map(
        lambda piece: queries.log_tails(piece.family, piece.bounds, x, fractional), like="mass"
    )
    lower, upper = (shares.log_mean(list(tails)) for tails in zip(*each, strict=True))
    smaller = edges.underived(jnp.where(lower < upper, lower, upper), shares.pieces.each)
    return elementwise_jvp(both_tails)(lower < upper, smaller)


@jax.jit
def log_tails(mixture: Mixture, x: Array, fractional: Array | None) -> tuple[Array, Array]:
    pieces = Pieces.of(mixture, mixture._joint_type(None if mixture.discrete else x), x.ndim)
    x = x if mixture.discrete else x.astype(pieces.units[0].dtype)
    return tails_of(Shares.among(pieces), x, fractional)


@jax.jit
def log_prob_between(mixture: Mixture, rows: Interval, ordered: Array | None) -> Array:
    bounds = jax.tree.leaves(rows)
    shares = Shares.of(mixture, *bounds)
    if not mixture.discrete:
        rows = jax.tree.map(lambda x: x.astype(shares.dtype), rows)
    within = functools.partial(dataclasses.replace, with_rank(rows, shares.valid.ndim))

    def of_piece(piece: Piece) -> Array:
        return censoring.log_prob_between(piece.family, within(inner=piece.bounds), ordered)

    value = shares.log_mean(shares.pieces.map(of_piece, like="mass"))
    value = edges.underived(value, shares.pieces.each)
    if mixture.discrete or len(bounds) < 2 or any(rows.strict):
        return _at_most_zero(value)
    low, high = with_rank(jax.tree.leaves(rows), value.ndim)
    return jnp.where(low == high, value, _at_most_zero(value))
