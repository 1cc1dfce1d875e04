"""The Kullback-Leibler divergence of two mixtures.

The ends of all their pieces part the line into segments, on which both densities are smooth. Each
piece of p is integrated over all the segments at once, along a leading axis.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxtrunc._core.cut import Cut
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._mixtures.alike import map_alike
from jaxtrunc._mixtures.pieces import Mixture, Piece, Pieces, any_of
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._numerics import blend
from jaxtrunc._queries import queries
from jaxtrunc._queries.censoring import endless
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import with_value
from jaxtrunc._univariate.anchoring import make_cut
from jaxtrunc._univariate.divergence import Other, mean_of_logs
from jaxtrunc._univariate.integrals import total_mass


class _Term(NamedTuple):
    """A piece with its weight, which is unit * exp(log), and its density on the segments."""

    piece: Piece
    unit: Array
    log: Array
    other: Other

    @property
    def covers(self) -> Array:
        return self.other.used


def _cut(piece: Piece, interval: Interval, like: Array) -> Cut:
    """The piece or an interval within it, in the shape of the segments."""
    law = interval.prepare(piece.family, piece.family.dtype)
    return make_cut(law._replace(valid=filled(law.valid, bool, like)), as_part=True).stored()


def _segments(pieces: list[Piece], shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Their inclusive ends, and which of them are not empty."""
    discrete = pieces[0].family.discrete
    ends = [x.low for x in pieces] + [counts.add(x.high, 1) if discrete else x.high for x in pieces]
    edges = jnp.sort(jnp.concatenate([jnp.broadcast_to(x, (1, *shape)) for x in ends]), axis=0)
    low, high = edges[:-1], edges[1:]
    return low, counts.add(high, -1) if discrete else high, low < high


def _terms(shares: Shares, low: Array, high: Array, wide: Array) -> list[_Term]:
    def read(x: Piece, log: Array) -> Other:
        covers = wide & (log > -jnp.inf) & (x.low <= low) & (high <= x.high)
        cut = _cut(x, x.interval, covers)
        return Other(cut, covers, total_mass(cut)[1])

    pieces, logs = shares.pieces, shares.logs
    return list(map(_Term, pieces.each, pieces.units, logs, pieces.map(read, logs)))


def _has_weight(terms: list[_Term]) -> Array:
    return any_of(term.covers & (term.unit > 0) for term in terms)


def _log_ratio(sides: list[list[tuple[Array, Array]]], used: Array, logs: list[Array]) -> Array:
    """log p - log q, from each one's weights, and the log-densities of their pieces in turn."""
    densities, totals = iter(logs), []
    for weights in sides:
        terms = [jnp.where(log > -jnp.inf, log + next(densities), -jnp.inf) for _, log in weights]
        units = [jnp.where(used, unit, 1) for unit, _ in weights]
        totals.append(blend.log_sum(units, [jnp.where(used, term, 0) for term in terms]))
    return jnp.where(used, totals[0] - totals[1], 0)


def _of_piece(own: _Term, others: list[_Term], q: list[_Term], low: Array, high: Array) -> Array:
    """What one piece of p adds on the segments that q covers."""
    piece, used = own.piece, own.covers & _has_weight([own, *others]) & _has_weight(q)
    # Where a segment ends with the piece, the piece's own bound gets the derivative.
    first = jnp.where(used & (low > piece.low), low, -endless(low))
    last = jnp.where(used & (high < piece.high), high, endless(high))
    part = Interval(first, last, (False, False), piece.interval)
    own = own._replace(log=own.log + queries.log_mass(piece.family, part))
    weights = [
        [(term.unit, jnp.where(term.covers & used, term.log, -jnp.inf)) for term in terms]
        for terms in ([own, *others], q)
    ]
    value = mean_of_logs(
        _cut(piece, part, used),
        [term.other._replace(used=term.covers & used) for term in (*others, *q)],
        Partial(_log_ratio, *with_rank((weights, used), used.ndim + 1)),
    )
    return own.unit * blend.weighted(jnp.where(used, own.log, -jnp.inf), value).sum(
        0, keepdims=True
    )


def _of_atom(own: _Term, p: list[_Term], q: list[_Term]) -> Array:
    """What a piece of a continuous p adds if it is a single point."""

    def is_there(term: _Term) -> Array:
        return (term.piece.low == own.piece.low) & (term.piece.high == own.piece.low)

    def log_chance(terms: list[_Term]) -> Array:
        logs = [jnp.where(is_there(term), term.log, -jnp.inf) for term in terms]
        return blend.log_sum([term.unit for term in terms], logs)

    log = jnp.where(is_there(own) & (own.unit > 0), own.log, -jnp.inf)
    return own.unit * blend.weighted(log, log_chance(p) - log_chance(q))


@jax.jit
def kl_divergence(p: Mixture, q: Mixture) -> Array:
    dtype = max(p._joint_type(q), q._joint_type(p))
    shape = jnp.broadcast_shapes(p.batch_shape(), q.batch_shape())
    both = [Shares.among(Pieces.of(mixture, dtype, len(shape) + 1)) for mixture in (p, q)]
    low, high, wide = _segments([x for shares in both for x in shares.pieces.each], shape)
    own, its = (_terms(shares, low, high, wide) for shares in both)
    calls = [(x, own[:i] + own[i + 1 :], its, low, high) for i, x in enumerate(own)]
    parts = map_alike(_of_piece, calls, alone=[False] * len(own))
    if not p.discrete:
        parts += [_of_atom(x, own, its) for x in own]
    value = functools.reduce(jnp.add, parts)
    value = with_value(value, jnp.maximum(value, 0))
    value = jnp.where((_has_weight(own) & ~_has_weight(its)).any(0, keepdims=True), jnp.inf, value)
    return both[0].or_nan(both[1].or_nan(value))[0]
