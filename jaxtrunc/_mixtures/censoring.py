"""The compiled queries of a censored mixture, which is the mixture of its censored pieces."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures import likelihood, moments, probabilities
from jaxtrunc._mixtures.mixture import Mixture
from jaxtrunc._mixtures.pieces import Shares
from jaxtrunc._queries import censored_moments, censoring
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up, with_value


def _between(mixture: Mixture, limits: Interval) -> censoring.Between:
    def between(rows: Interval, y: Array | None) -> tuple[Array, Array | None]:
        value = probabilities.log_prob_between(mixture, rows, None)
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
        lambda y: probabilities.log_tails(mixture, y, None), mixture, limits, y, fractional
    )


def _of_pieces(
    query: Any, shares: Shares, mixture: Mixture, limits: Interval
) -> tuple[Array, list[Any]]:
    """A point in the bulk, and each censored piece's moments from there."""
    centre = lax.stop_gradient(censoring.clip(mixture, limits, moments.centre_of(shares)))
    typed = jax.tree.map(lambda x: x.astype(centre.dtype), limits)
    return centre, [query(x.family, typed.within(x.bounds), centre) for x in shares.pieces.each]


@jax.jit
def mean(mixture: Mixture, limits: Interval, origin: Array | None) -> Array:
    shares = Shares.of(mixture, "mean", limits, origin)
    centre, means = _of_pieces(censored_moments.mean, shares, mixture, limits)
    return moments.placed(shares, centre, means, origin)


@jax.jit
def spread(mixture: Mixture, limits: Interval) -> tuple[Array, Array]:
    shares = Shares.of(mixture, None, limits)
    return shares.spread(_of_pieces(censored_moments.two_moments, shares, mixture, limits)[1])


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
