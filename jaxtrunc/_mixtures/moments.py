"""The compiled queries of a mixture's mean, variance and other expectations."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.closure import Closure
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures.pieces import Mixture
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._queries import expectations, queries
from jaxtrunc._special import counts
from jaxtrunc._univariate.anchoring import anchored, densest_point


def centre_of(shares: Shares) -> Array:
    """A point in the bulk. Measured from there, the pieces' means keep their digits."""
    cuts = (anchored(piece.restriction()) for piece in shares.pieces.each)
    return shares.of_heaviest(list(map(densest_point, cuts)))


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
    return start + shares.mean([piece.ask(queries.mean, centre) for piece in shares.pieces.each])


@jax.jit
def spread(mixture: Mixture) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    shares = Shares.of(mixture)
    centre = centre_of(shares)
    return shares.spread([piece.ask(queries.two_moments, centre) for piece in shares.pieces.each])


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
