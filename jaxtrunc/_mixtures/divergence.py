"""The Kullback-Leibler divergence of two mixtures.

The ends of all their pieces part the line into segments, on which both densities are smooth. Each
piece of p is integrated over all the segments at once, along an axis behind its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtrunc._core.batches import changed
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled
from jaxtrunc._integrators.integrator import total_mass
from jaxtrunc._mixtures.mixture import Mixture
from jaxtrunc._mixtures.pieces import Piece, Pieces, Shares
from jaxtrunc._numerics import blend
from jaxtrunc._numerics.blend import any_of
from jaxtrunc._queries import queries
from jaxtrunc._queries.censoring import endless
from jaxtrunc._queries.compilation import in_layout
from jaxtrunc._queries.layout import Cost
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import with_value
from jaxtrunc._univariate.anchoring import make_cut
from jaxtrunc._univariate.divergence import Other, mean_of_logs


class _Term(NamedTuple):
    """A piece with its weight, which is unit * exp(log), and the segments that it covers."""

    piece: Piece
    unit: Array
    log: Array
    covers: Array
    cut: Cut
    log_total: Array


def _cut(piece: Piece, interval: Interval, like: Any) -> Cut:
    """The piece or an interval within it, in the joint shape with `like`."""
    law = interval.prepare(piece.family, piece.family.dtype)
    return make_cut(law._replace(valid=filled(law.valid, bool, like)), as_part=True).stored()


def _segments(pieces: list[Piece], shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Their inclusive ends, and which of them are not empty."""
    discrete = pieces[0].family.discrete
    ends = [x.low for x in pieces] + [counts.add(x.high, 1) if discrete else x.high for x in pieces]
    edges = jnp.sort(
        jnp.concatenate([jnp.broadcast_to(x[:, 0], (len(x), *shape)) for x in ends]), axis=0
    )
    low, high = edges[None, :-1], edges[None, 1:]
    return low, counts.add(high, -1) if discrete else high, low < high


def _terms(shares: Shares, low: Array, high: Array, wide: Array) -> list[_Term]:
    def term(piece: Piece, unit: Array, log: Array) -> _Term:
        covers = wide & (log > -jnp.inf) & (piece.low <= low) & (high <= piece.high)
        cut = _cut(piece, piece.interval, ())
        return _Term(piece, unit, log, covers, cut, total_mass(cut)[1])

    return list(map(term, shares.pieces.each, shares.pieces.units, shares.logs))


def _has_weight(terms: list[_Term]) -> Array:
    return any_of(term.covers & (term.unit > 0) for term in terms)


def _beside(x: Array, _: int = 0) -> Array:
    """With the axis of another piece behind its own."""
    return x[:, None]


def _log_ratio(sides: list[list[tuple[Array, Array]]], used: Array, logs: list[Array]) -> Array:
    """log p - log q, from each one's weights, and the log-densities of their pieces in turn."""
    densities, totals = iter(logs), []
    for weights in sides:
        terms = [jnp.where(log > -jnp.inf, log + next(densities), -jnp.inf) for _, log in weights]
        units = [jnp.where(used, unit, 1) for unit, _ in weights]
        totals.append(blend.log_sum(units, [jnp.where(used, term, 0) for term in terms]))
    return jnp.where(used, totals[0] - totals[1], 0)


def _of_piece(own: _Term, p: list[_Term], q: list[_Term], low: Array, high: Array) -> Array:
    """What one piece of p adds on the segments that q covers."""
    piece, used = own.piece, own.covers & _has_weight(p) & _has_weight(q)
    # Where a segment ends with the piece, the piece's own bound gets the derivative.
    first = jnp.where(used & (low > piece.low), low, -endless(low))
    last = jnp.where(used & (high < piece.high), high, endless(high))
    part = Interval(first, last, (False, False), piece.interval)
    log = jnp.where(used, own.log + queries.log_mass(piece.family, part), -jnp.inf)

    # A component's own density comes with its place, so it is not among the others.
    count, others, weights = len(own.unit), [], [[(own.unit[None], log[None])], []]
    for side, terms in enumerate((p, q)):
        for term in (x for x in terms if x is not own or count > 1):
            counted = _beside(term.covers) & used[None]
            if term is own:
                counted &= ~np.eye(count, dtype=bool).reshape(count, count, *(1,) * (used.ndim - 1))
            cut = Cut(term.cut.family._rebatched(_beside), *changed(term.cut[1:], _beside))
            others.append(Other(cut, counted, _beside(term.log_total)))
            weights[side].append(
                (_beside(term.unit), jnp.where(counted, _beside(term.log), -jnp.inf))
            )
    combine = Partial(_log_ratio, *changed((weights, used[None]), _beside))
    value = mean_of_logs(_cut(piece, part, used), others, combine)
    return own.unit * blend.weighted(log, value).sum(1, keepdims=True)


def _of_atom(own: _Term, p: list[_Term], q: list[_Term]) -> Array:
    """What a piece of a continuous p adds if it is a single point."""
    point = own.piece.low

    def log_chance(terms: list[_Term]) -> Array:
        there = (
            (_beside(x.piece.low) == point[None]) & (_beside(x.piece.high) == point[None])
            for x in terms
        )
        logs = [
            jnp.where(mask, _beside(x.log), -jnp.inf) for mask, x in zip(there, terms, strict=True)
        ]
        return blend.log_sum([_beside(x.unit) for x in terms], logs)[0]

    log = jnp.where((own.piece.high == point) & (own.unit > 0), own.log, -jnp.inf)
    return own.unit * blend.weighted(log, log_chance(p) - log_chance(q))


@in_layout(lambda _: Cost(tables=True))
def kl_divergence(p: Mixture, q: Mixture) -> Array:
    dtype = max(p._joint_type(q), q._joint_type(p))
    shape = jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    both = [Shares.among(Pieces.of(mixture, dtype, len(shape) + 1, None)) for mixture in (p, q)]
    low, high, wide = _segments([x for shares in both for x in shares.pieces.each], shape)
    own, its = (_terms(shares, low, high, wide) for shares in both)

    parts = [_of_piece(x, own, its, low, high) for x in own]
    if not p.discrete:
        parts += [_of_atom(x, own, its) for x in own]
    value = blend.total(parts)
    value = with_value(value, jnp.maximum(value, 0))
    value = jnp.where((_has_weight(own) & ~_has_weight(its)).any(1, keepdims=True), jnp.inf, value)
    return both[0].or_nan(both[1].or_nan(value))[0, 0]
