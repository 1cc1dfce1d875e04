"""The compiled queries of a censored mixture, which is the mixture of its censored pieces."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import with_rank
from jaxtrunc._family import censored_moments, censoring
from jaxtrunc._measure.cut import densest_point
from jaxtrunc._mixtures import quantiles, queries
from jaxtrunc._mixtures.pieces import Mixture, Piece
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up, with_value


@jax.jit
def log_prob(mixture: Mixture, limits: Interval, y: Array, fractional: Array | None) -> Array:
    return censoring.log_prob_by(
        lambda rows: queries.log_prob_between(mixture, rows, None), mixture, limits, y, fractional
    )


@jax.jit
def log_tails(
    mixture: Mixture, limits: Interval, y: Array, fractional: Array | None
) -> tuple[Array, Array]:
    return censoring.log_tails_by(
        lambda y: queries.log_tails(mixture, y, None), mixture, limits, y, fractional
    )


@jax.jit
def icdf(mixture: Mixture, limits: Interval, p: Array) -> Array:
    p = p.astype(mixture.joint_type(limits, p))
    return censoring.clip(mixture, limits, quantiles.icdf(mixture, p))


def _within(piece: Piece, limits: Interval) -> Interval:
    """The limits in the piece's type, around its own bounds."""
    typed = jax.tree.map(lambda x: x.astype(piece.low.dtype), limits)
    return dataclasses.replace(typed, inner=piece.interval)


def _means(mixture: Mixture, limits: Interval) -> tuple[Shares, Array, list[Array]]:
    """The weights, a point in the bulk, and the pieces' means from there."""
    shares = Shares.of(mixture, *jax.tree.leaves(limits))
    each = shares.pieces.each
    centre = shares.of_heaviest([densest_point(piece.cut()) for piece in each])
    centre = jax.lax.stop_gradient(censoring.clip(mixture, limits, centre))
    means = [censored_moments.mean(x.family, _within(x, limits), centre) for x in each]
    return shares, centre, means


@jax.jit
def mean(mixture: Mixture, limits: Interval) -> Array:
    shares, centre, means = _means(mixture, limits)
    return centre.astype(shares.dtype) + shares.mean(means)


@jax.jit
def variance(mixture: Mixture, limits: Interval) -> Array:
    shares, _, means = _means(mixture, limits)
    centre = shares.mean(means)
    parts = []
    for piece, own in zip(shares.pieces.each, means, strict=True):
        apart = jnp.where(jnp.isfinite(own - centre), own - centre, 0)
        parts.append(censored_moments.variance(piece.family, _within(piece, limits)) + apart**2)
    return jnp.where(jnp.isnan(centre), jnp.nan, shares.mean(parts))


@jax.jit
def overlap(interval: Interval, low: Array, high: Array) -> tuple[Array, ...]:
    """The inclusive bounds of what `interval` has between `low` and `high`. NaN stays."""
    ends = []
    for new, old, strict, sign in zip(
        (low, high), (interval.low, interval.high), interval.strict, (1, -1), strict=True
    ):
        if old is not None:
            old = with_rank(old.astype(new.dtype), new.ndim)
            inner = with_value(old, sign * next_up(sign * old)) if strict else old
            new = jnp.where((sign * new > sign * old) | counts.is_nan(new), new, inner)
        ends.append(new)
    return tuple(ends)
