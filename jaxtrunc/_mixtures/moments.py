"""The compiled queries of a mixture's mean, variance and other expectations."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.trees import with_rank
from jaxtrunc._family import expectations, queries
from jaxtrunc._family.closure import Closure
from jaxtrunc._measure import blend
from jaxtrunc._measure.cut import Cut, densest_point
from jaxtrunc._mixtures.pieces import Mixture
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import divide, huge, tiny


def _means(shares: Shares) -> tuple[Array, list[Array]]:
    """A point in the bulk, and the pieces' means from there, so that they keep their digits."""
    each = shares.pieces.each
    centre = shares.of_heaviest([densest_point(piece.cut()) for piece in each])
    return centre, [piece.ask(queries.mean, centre) for piece in each]


@jax.jit
def mean(mixture: Mixture, origin: Array) -> Array:
    shares = Shares.of(mixture, origin)
    (centre, means), origin = _means(shares), with_rank(origin, shares.valid.ndim)
    if not mixture.discrete:
        start = centre - origin.astype(shares.dtype)
    elif counts.is_count(origin):
        start = counts.to_float(counts.add(-origin, centre), shares.dtype)
    else:
        start = counts.minus(centre, origin.astype(shares.dtype))
    return start + shares.mean(means)


@jax.jit
def spread(mixture: Mixture) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    shares = Shares.of(mixture)
    means = _means(shares)[1]
    centre = shares.mean(means)
    parts = []  # for each piece: two lengths whose squares it adds, and a factor on the second
    for piece, log, mean in zip(shares.pieces.each, shares.logs, means, strict=True):
        scale, variance = piece.ask(queries.scaled_variance)
        apart = mean - jnp.where(jnp.isfinite(centre), centre, 0)
        lengths = (blend.weighted(log / 2, x) for x in (apart, lax.stop_gradient(scale)))
        parts.append((*lengths, jnp.where(log == -jnp.inf, 0, variance)))

    # In this unit the squares stay inside the float range.
    sizes = (
        jnp.where((unit > 0) & jnp.isfinite(length), jnp.abs(length) * jnp.sqrt(unit), 0)
        for unit, part in zip(shares.pieces.units, parts, strict=True)
        for length in part[:2]
    )
    size = lax.stop_gradient(functools.reduce(jnp.maximum, sizes))
    size = jnp.clip(size, tiny(size), huge(size) / 4)
    total = jnp.zeros_like(size)
    for unit, (apart, scale, variance) in zip(shares.pieces.units, parts, strict=True):
        finite = jnp.isfinite(apart) & jnp.isfinite(variance)
        endless = lax.stop_gradient(jnp.abs(apart) + variance)
        apart, scale, variance = (jnp.where(finite, x, 0) for x in (apart, scale, variance))
        total += unit * (divide(apart, size) ** 2 + divide(scale, size) ** 2 * variance)
        total += jnp.where(~finite & (unit > 0), endless, 0)
    total = jnp.where(jnp.isnan(centre), jnp.nan, total)
    return queries.in_both_forms(size, total)


def _inner_point(cut: Cut) -> Array:
    """A float in the cut that is not one of its ends, where a user's function may be singular."""
    x = densest_point(cut)
    if cut.family.discrete:
        return x.astype(cut.dtype)
    low, high = lax.stop_gradient((cut.low, cut.high))
    step = jnp.minimum(jnp.maximum(jnp.abs(x) / 64, 1), high / 2 - low / 2)
    return jnp.clip(x, low + step, high - step)


@jax.jit
def expect(mixture: Mixture, f: Closure) -> Array:
    shares = Shares.of(mixture)
    cuts = [piece.cut() for piece in shares.pieces.each]
    spare = shares.of_heaviest(list(map(_inner_point, cuts)))
    return shares.mean(
        [
            expectations.where_used(piece.family, piece.interval, f, log > -jnp.inf, spare)
            for piece, log in zip(shares.pieces.each, shares.logs, strict=True)
        ]
    )
