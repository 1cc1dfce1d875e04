"""The compiled queries of a mixture's mean, variance and other expectations."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.closure import Closure
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures.mixture import Mixture, compiled
from jaxtrunc._mixtures.pieces import Piece, Shares
from jaxtrunc._queries import queries
from jaxtrunc._special import counts
from jaxtrunc._univariate.anchoring import densest_point


def centre_of(shares: Shares) -> Array:
    """A point in the bulk. Measured from there, the pieces' means keep their digits."""
    return shares.of_heaviest(shares.pieces.densest_points())


def placed(shares: Shares, centre: Array, means: list[Array], origin: Array | None) -> Array:
    """The mean less `origin`, from those of the pieces less `centre`."""
    origin = with_rank(jnp.zeros((), int) if origin is None else origin, centre.ndim)
    return (counts.difference(centre, origin, shares.dtype) + shares.mean(means))[0]


@compiled()
def mean(mixture: Mixture, origin: Array | None) -> Array:
    centre = centre_of(shares := Shares.of(mixture, "mean", origin))
    return placed(shares, centre, shares.pieces.ask(queries.mean, centre), origin)


@compiled()
def spread(mixture: Mixture) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    shares = Shares.of(mixture, None)
    return shares.spread(shares.pieces.ask(queries.two_moments, centre_of(shares)))


def _inner_point(piece: Piece) -> Array:
    """A float in the piece, but not at an end, where a user's function may be singular."""
    x = densest_point(cut := piece.cut())
    if cut.family.discrete:
        return x.astype(cut.dtype)
    step = jnp.minimum(jnp.maximum(jnp.abs(x) / 64, 1), cut.high / 2 - cut.low / 2)
    return jnp.clip(x, cut.low + step, cut.high - step)


@jax.jit
def expect(mixture: Mixture, f: Closure, used: Array | None, fallback: Array | None) -> Array:
    """Where it is not `used`, f may be unsound on every piece, and gets `fallback`."""
    shares = Shares.of(mixture, None, fallback)
    point = shares.of_heaviest(list(map(_inner_point, lax.stop_gradient(shares.pieces.each))))
    masks = [log > -jnp.inf for log in shares.logs]
    if used is not None and fallback is not None:
        wanted, other = with_rank((used, fallback), point.ndim)
        point, masks = jnp.where(wanted, point, other), [mask & wanted for mask in masks]
    pairs = zip(shares.pieces.each, masks, strict=True)
    query = functools.partial(queries.where_used, f=f)
    return shares.mean([piece.ask(query, mask, point) for piece, mask in pairs])[0]
