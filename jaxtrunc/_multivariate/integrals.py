"""The mass and the moments of one region, from weighted points.

Where it can be, the last coordinate is integrated exactly, given the others.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_if_large
from jaxtrunc._multivariate import corners, pair
from jaxtrunc._multivariate.proposal import Points, Proposal, shrunk
from jaxtrunc._multivariate.quasi_random import (
    LEAST_LATTICE_POINTS,
    MOST_LATTICE_POINTS,
    lattice_points,
    sobol_points,
)
from jaxtrunc._multivariate.region import Box
from jaxtrunc._multivariate.surplus import with_derivatives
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
# The standard error is that of this many estimates, so it is itself right to about a fifth.
REPLICATES = 16
# The spread of those is trusted only if this many points can be expected outside the region.
_LEAST_SEEN = 4
# A set of Sobol's points stops growing at this many uniforms, which bounds the work that they add.
_SET_NUMBERS = 2**20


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


def _replicate(proposal: Proposal, points: int, rows: int) -> tuple[bool, int]:
    """Whether the points are a lattice's, and how many of them are one set, randomised together.

    One set has a far smaller error than several that add up to its size.
    """
    if proposal.surplus is None and points >= LEAST_LATTICE_POINTS.get(rows, math.inf):
        return True, min(points, MOST_LATTICE_POINTS)
    return False, min(
        points, max(1 << (_SET_NUMBERS // rows).bit_length() - 1, points // REPLICATES)
    )


def _integrate(
    proposal: Proposal, rule: Rule, rows: int, sums: Callable[[Points, Array], Any], count: int
) -> tuple[Array, Any]:
    """The log of a unit, and in that unit `sums(points, weights)` for each chunk of `count` points.

    A point has `rows` uniforms. The weights have a row for each replicate in the chunk.
    """
    size, dtype = min(count, rule.lanes), proposal.log_bound.dtype

    def summed(cloud: Points, sizes: Array) -> tuple[Array, Any]:
        top = lax.stop_gradient(jnp.maximum(cloud.log_weight.max(), -huge(cloud.log_weight)))
        return top, sums(cloud, sizes * jnp.exp(cloud.log_weight - top).reshape(len(sizes), -1))

    def of_chunk(first: Array) -> tuple[Array, Any]:
        if not rows:
            tilt = proposal.saddle.tilt
            cloud = Points(
                tilt.residual[None][:0], tilt.log_weight(tilt.residual), shift=tilt.residual
            )
            return summed(cloud, jnp.ones((1, 1), dtype))
        is_lattice, total = _replicate(proposal, rule.points, rows)
        replicate = first // np.uint32(total) + jnp.arange(-(-size // total), dtype=np.uint32)
        index = first % np.uint32(total) + jnp.arange(min(size, total), dtype=np.uint32)
        given = rule.key, rows, total, replicate, index, dtype
        if is_lattice:
            uniforms, weights = stored_if_large(lattice_points(*given))
        else:
            uniforms, weights = (
                stored_if_large(sobol_points(*given)),
                jnp.ones((len(replicate), 1), dtype),
            )
        return summed(proposal.points(uniforms.reshape(rows, size)), weights / rule.points)

    if size == count or not rows:
        top, parts = of_chunk(jnp.zeros((), np.uint32))
        return top, jax.tree.map(lambda x: x[None], parts)
    # Reverse mode makes each chunk again, so that its memory does not grow with the points.
    firsts = jnp.arange(count // size, dtype=np.uint32) * np.uint32(size)
    tops, parts = lax.map(jax.checkpoint(of_chunk, prevent_cse=False), firsts)
    factors = jnp.exp(tops - tops.max())
    return tops.max(), jax.tree.map(lambda x: jax.vmap(jnp.multiply)(factors, x), parts)


def _is_pair(proposal: Proposal) -> bool:
    return proposal.is_box and proposal.dimensions == 2


def log_mass(proposal: Proposal, rule: Rule) -> Array:
    """log of the region's probability."""
    if _is_pair(proposal):
        return pair.log_mass(proposal.saddle.frame, lax.stop_gradient(proposal.saddle))
    return _log_mean(proposal, rule, with_bound=True)


def log_acceptance(proposal: Proposal, rule: Rule) -> Array:
    """log of the mean weight over its bound."""
    if _is_pair(proposal):
        # The difference has the right derivatives, but far out too few digits.
        value = pair.tilted_log_size(lax.stop_gradient(proposal.saddle.tilt))
        return with_value(log_mass(proposal, rule) - proposal.log_bound, value)
    return _log_mean(proposal, rule, with_bound=False)


def _log_mean(proposal: Proposal, rule: Rule, with_bound: bool) -> Array:
    points, lanes = rule[1:]  # a derivative rule must not keep the traced key

    def estimate(proposal: Proposal, key: Words) -> Array:
        rows = _rows_of_mass(proposal)
        top, sums = _integrate(proposal, Rule(key, points, lanes), rows, _row_sums, points)
        # If no point met the region, its mass is unknown, not 0.
        met = sums.sum() > 0
        value = or_nan(met, top + jnp.log(jnp.where(met, sums.sum(), 1)))
        return proposal.log_bound + value if with_bound else value

    if proposal.moving is not None:
        level = Proposal.of(corners.with_fixed_correlations(proposal.moving), False)
        value = estimate(level, rule.key)
        if with_bound:
            return value + corners.term(proposal.moving, value)
        shift = with_value(level.log_bound - proposal.log_bound, jnp.zeros_like(value))
        return value + shift + corners.term(proposal.moving, value + level.log_bound)
    if proposal.given is None:
        return estimate(proposal, rule.key)
    shared = jax.jit(estimate)  # so that the value and the gradient have one trace

    def by_points(box: Box, key: Words) -> Array:
        return shared(Proposal.of(box, True), key)

    def by_score(box: Box, key: Words) -> Array:
        value = estimate(scored := Proposal.by_score(box), key)
        return (
            value if with_bound else value + (scored.log_bound - Proposal.of(box, True).log_bound)
        )

    value = shared(lax.stop_gradient(proposal), rule.key)
    return with_derivatives(by_points, by_score, value, proposal.given, rule.key)


def standard_error(box: Box, proposal: Proposal, rule: Rule, value: Array) -> Array:
    """That of `log_mass`, from its own replicates and as many more as make `REPLICATES`."""
    proposal, rows = lax.stop_gradient(proposal), _rows_of_mass(proposal)
    if _is_pair(proposal) or not rows:
        return jnp.zeros_like(proposal.log_bound)
    count = max(rule.points, REPLICATES * _replicate(proposal, rule.points, rows)[1])
    sums = _integrate(proposal, rule, rows, _row_sums, count)[1].reshape(REPLICATES, -1).sum(1)
    error = (sums / sums.mean()).std(ddof=1) * math.sqrt(count / rule.points / REPLICATES)
    # If few points fall outside, their spread says nothing. The single constraints bound that part.
    tails = corners.outside(lax.stop_gradient(box))
    limits = jnp.log1p(-jnp.stack([tails.max(), tails.sum()]))
    unseen = tails.sum() * rule.points < _LEAST_SEEN
    return jnp.where(unseen, jnp.abs(limits - lax.stop_gradient(value)).max(), error)


def _rows_of_mass(proposal: Proposal) -> int:
    return proposal.dimensions - (proposal.surplus is None)


def _row_sums(_: Points, weights: Array) -> Array:
    return weights.sum(1)


def moments(proposal: Proposal, rule: Rule) -> tuple[Array, Array, Array, Array]:
    """An origin in the data's units; from there the mean and covariance of v; and E stretch⁻²."""
    saddle, tilt = proposal.saddle, proposal.saddle.tilt
    if _is_pair(proposal):
        law = pair.Pair.of(saddle.frame, saddle)
        return law.origin, *law.moments(), jnp.ones_like(saddle.log_bound)

    def sums(cloud: Points, weights: Array) -> tuple[Array, ...]:
        weights = weights.ravel()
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

    chunks = _integrate(proposal, rule, proposal.dimensions - proposal.is_box, sums, rule.points)[1]
    total, *parts = (x.sum(0) for x in chunks)
    mean, second, loosened = (x / total for x in parts)
    return saddle.origin, tilt.mean + mean, second - jnp.outer(mean, mean), loosened
