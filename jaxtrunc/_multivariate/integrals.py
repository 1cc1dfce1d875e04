"""The mass and the moments of one region, from weighted points.

Where it can be, the last coordinate is integrated exactly, given the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.fusion import materialized
from jaxtrunc._multivariate import lattice, pair, sobol
from jaxtrunc._multivariate.proposal import Points, Proposal, shrunk
from jaxtrunc._multivariate.region import Box
from jaxtrunc._multivariate.sobol import REPLICATES
from jaxtrunc._sampling.randomness import Words
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import huge, with_value

# For each coordinate. A radius, or the kinks that further rows make, take more for the same error.
_POINTS = {True: 512, False: 2048}
# About what the rules for a box of one and two constraints cost, in points.
_FEW_POINTS = {1: 4, 2: 64}
# A point's cost grows with the square of the coordinates, so their number stops growing here.
_MOST_BY_DEFAULT = 2**16
MOST_POINTS = 2**30


def point_count(points: int | None, box: Box, dependent: bool) -> int:
    """The number of points that is used: a power of two."""
    is_box, rank = box.df is None and not dependent, min(box.low.shape[-1], box.loc.shape[-1])
    if is_box and rank in _FEW_POINTS:
        return _FEW_POINTS[rank]
    wanted = min(_POINTS[is_box] * rank, _MOST_BY_DEFAULT) if points is None else points
    return max(1 << (wanted - 1).bit_length(), REPLICATES)


class Rule(NamedTuple):
    """The points of an integral: what scrambles them, how many, and the most at once."""

    key: Words
    points: int
    lanes: int


def _integrate(
    proposal: Proposal, rule: Rule, rows: int, sums: Callable[[Points, Array], Any]
) -> tuple[Array, Any]:
    """The log of a unit, and `sums(points, weights)` in that unit, for `rows` uniforms a point."""
    key, points, size = rule.key, rule.points, min(rule.points, rule.lanes)
    dtype = proposal.log_bound.dtype

    def summed(cloud: Points, sizes: Array | float) -> tuple[Array, Any]:
        top = lax.stop_gradient(jnp.maximum(cloud.log_weight.max(), -huge(cloud.log_weight)))
        return top, sums(cloud, sizes * jnp.exp(cloud.log_weight - top))

    if not rows:
        tilt = proposal.saddle.tilt
        shift = tilt.residual
        return summed(Points(shift[None][:0], tilt.log_weight(shift), shift=shift), 1.0)

    def of_chunk(chunk: Array) -> tuple[Array, Any]:
        shape = rows, points // REPLICATES, size // REPLICATES
        if proposal.surplus is None and shape[1] >= lattice.LEAST_POINTS.get(rows, MOST_POINTS):
            uniforms, weights = materialized(lattice.points(key, *shape, chunk, dtype))
        else:
            uniforms = materialized(sobol.points(key, *shape, chunk, dtype))
            weights = jnp.ones(1, dtype)
        return summed(proposal.points(uniforms.reshape(rows, size)), weights.ravel() / points)

    if size == points:
        return of_chunk(jnp.zeros((), int))
    # Reverse mode makes each chunk again, so that its memory does not grow with the points.
    tops, parts = lax.map(jax.checkpoint(of_chunk, prevent_cse=False), jnp.arange(points // size))
    factors = jnp.exp(tops - tops.max())
    return tops.max(), jax.tree.map(lambda x: jnp.tensordot(factors, x, 1), parts)


def _is_pair(proposal: Proposal) -> bool:
    return proposal.is_box and proposal.dimensions == 2


def log_mass(proposal: Proposal, rule: Rule) -> tuple[Array, Array]:
    """log of the region's probability, and the standard error of that."""
    if _is_pair(proposal):
        value = pair.log_mass(proposal.saddle.frame, lax.stop_gradient(proposal.saddle))
        return value, jnp.zeros_like(value)
    log_share, error = _log_mean_weight(proposal, rule)
    return proposal.log_bound + log_share, error


def log_acceptance(proposal: Proposal, rule: Rule) -> Array:
    """log of the mean weight over its bound."""
    if not _is_pair(proposal):
        return _log_mean_weight(proposal, rule)[0]
    # The difference has the right derivatives, but far out too few digits.
    difference = log_mass(proposal, rule)[0] - proposal.log_bound
    return with_value(difference, pair.tilted_log_size(lax.stop_gradient(proposal.saddle.tilt)))


def _log_mean_weight(proposal: Proposal, rule: Rule) -> tuple[Array, Array]:
    rows = proposal.dimensions - (proposal.surplus is None)
    replicates = REPLICATES if rows else 1
    top, sums = _integrate(proposal, rule, rows, lambda _, w: w.reshape(replicates, -1).sum(1))
    shares = lax.stop_gradient(sums / sums.mean())
    error = shares.std(ddof=1) / replicates**0.5 if rows else jnp.zeros_like(top)
    # If no point met the region, its mass is unknown, not 0.
    met = sums.sum() > 0
    return or_nan(met, top + jnp.log(jnp.where(met, sums.sum(), 1))), error


def moments(proposal: Proposal, rule: Rule) -> tuple[Array, Array, Array, Array]:
    """An origin in the data's units; from there the mean and covariance of v; and E stretch⁻²."""
    saddle, tilt = proposal.saddle, proposal.saddle.tilt
    if _is_pair(proposal):
        law = pair.Pair.of(saddle.frame, saddle)
        return law.origin, *law.moments(), jnp.ones_like(saddle.log_bound)

    def sums(cloud: Points, weights: Array) -> tuple[Array, ...]:
        values, loosened, variance = cloud.values, weights, jnp.zeros_like(weights)
        if proposal.is_box and cloud.shift is not None:
            last = tilt.part(-1).slab(cloud.shift)
            values = jnp.concatenate([values, (last.top + last.mean())[None]])
            variance = last.variance()
        elif cloud.log_stretch is not None:
            factor = jnp.exp(-shrunk(cloud.log_stretch))
            values, loosened = values * factor[None], (weights * factor) * factor
        # The saddle point's mean is close to the true one, so little cancels later.
        values -= tilt.mean[:, None]
        second = ((values * weights[None]) @ values.T).at[-1, -1].add(weights @ variance)
        return weights.sum(), values @ weights, second, loosened.sum()

    total, *parts = _integrate(proposal, rule, proposal.dimensions - proposal.is_box, sums)[1]
    mean, second, loosened = (x / total for x in parts)
    return saddle.origin, tilt.mean + mean, second - jnp.outer(mean, mean), loosened
