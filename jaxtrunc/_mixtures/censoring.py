"""The compiled queries of a censored mixture, which is the mixture of its censored pieces."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures import likelihood, moments, quantiles, queries
from jaxtrunc._mixtures.pieces import Mixture, Piece
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._queries import censored_moments, censoring
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up, with_value


def _between(mixture: Mixture, limits: Interval) -> censoring.Between:
    def between(rows: Interval, y: Array | None) -> tuple[Array, Array | None]:
        value = queries.log_prob_between(mixture, rows, None)
        return value, None if y is None else likelihood.log_prob(mixture, y, None)

    return between


@jax.jit
def log_prob(mixture: Mixture, limits: Interval, y: Array, fractional: Array | None) -> Array:
    return censoring.log_prob_by(_between(mixture, limits), mixture, limits, y, fractional)


on_limits = jax.jit(functools.partial(censoring.on_limits_by, _between), static_argnums=3)


@jax.jit
def log_tails(
    mixture: Mixture, limits: Interval, y: Array, fractional: Array | None
) -> tuple[Array, Array]:
    return censoring.log_tails_by(
        lambda y: queries.log_tails(mixture, y, None), mixture, limits, y, fractional
    )


@jax.jit
def icdf(mixture: Mixture, limits: Interval, p: Array) -> Array:
    p = p.astype(mixture._joint_type(limits, p))
    return censoring.clip(mixture, limits, quantiles.icdf(mixture, p))


def _within(piece: Piece, limits: Interval) -> Interval:
    """The limits in the piece's type, around its own bounds."""
    typed = jax.tree.map(lambda x: x.astype(piece.low.dtype), limits)
    return dataclasses.replace(typed, inner=piece.bounds)


def _of_pieces(
    query: Any, like: str, mixture: Mixture, limits: Interval
) -> tuple[Shares, Array, list[Any]]:
    """The weights, a point in the bulk, and each censored piece's moments from there."""
    shares = Shares.of(mixture, *jax.tree.leaves(limits))
    centre = jax.lax.stop_gradient(censoring.clip(mixture, limits, moments.centre_of(shares)))
    each = shares.pieces.map(lambda x: query(x.family, _within(x, limits), centre), like=like)
    return shares, centre, each


@jax.jit
def mean(mixture: Mixture, limits: Interval) -> Array:
    shares, centre, means = _of_pieces(censored_moments.mean, "mean", mixture, limits)
    return centre.astype(shares.dtype) + shares.mean(means)


@jax.jit
def spread(mixture: Mixture, limits: Interval) -> tuple[Array, Array]:
    shares, _, spreads = _of_pieces(censored_moments.two_moments, "moments", mixture, limits)
    return shares.spread(spreads)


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
