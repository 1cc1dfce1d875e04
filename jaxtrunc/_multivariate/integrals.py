"""The mass and the moments of one box, from weighted points.

The last coordinate is integrated exactly, given the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.fusion import materialized
from jaxtrunc._multivariate import lattice, pair, sobol
from jaxtrunc._multivariate.sobol import REPLICATES
from jaxtrunc._multivariate.sweep import log_weights, sweep
from jaxtrunc._multivariate.tilt import Saddle, Tilt
from jaxtrunc._sampling.randomness import Words
from jaxtrunc._special.elementary import with_value

_POINTS_PER_CONSTRAINT = 512
# About what the rules for one and two constraints cost, in points.
_FEW_POINTS = {1: 4, 2: 64}
MOST_POINTS = 2**30


def point_count(points: int | None, constraints: int) -> int:
    """The number of points that is used: a power of two."""
    wanted = _POINTS_PER_CONSTRAINT * constraints if points is None else points
    return _FEW_POINTS.get(constraints, max(1 << (wanted - 1).bit_length(), REPLICATES))


class Rule(NamedTuple):
    """The points of an integral: what scrambles them, how many, and the most at once."""

    key: Words
    points: int
    lanes: int


class _Cloud(NamedTuple):
    """Points along the last axis."""

    values: Array  # of all coordinates but the last
    size: Array | float  # the rule's weight
    log_weight: Array
    shift: Array  # of the last centre


def _integrate(tilt: Tilt, rule: Rule, sums: Callable[[_Cloud, Array], Any]) -> tuple[Array, Any]:
    """The log of a unit, and `sums(cloud, weights)` over all points in that unit."""
    count = len(tilt.lean)

    def summed(cloud: _Cloud) -> tuple[Array, Any]:
        top = lax.stop_gradient(cloud.log_weight.max())
        return top, sums(cloud, cloud.size * jnp.exp(cloud.log_weight - top))

    if count == 1:
        shift = tilt.residual
        return summed(_Cloud(shift[None][:0], 1.0, tilt.log_weight(shift), shift))

    key, points, size = rule.key, rule.points, min(rule.points, rule.lanes)

    def of_chunk(chunk: Array) -> tuple[Array, Any]:
        shape, dtype = (count - 1, points // REPLICATES, size // REPLICATES), tilt.lean.dtype
        if shape[1] >= lattice.LEAST_POINTS.get(count - 1, MOST_POINTS):
            uniforms, weights = materialized(lattice.points(key, *shape, chunk, dtype))
        else:
            uniforms = materialized(sobol.points(key, *shape, chunk, dtype))
            weights = jnp.ones(1, dtype)
        shifts, values = sweep(tilt, uniforms.reshape(count - 1, size))
        return summed(
            _Cloud(values, weights.ravel() / points, log_weights(tilt, shifts), shifts[-1])
        )

    if size == points:
        return of_chunk(jnp.zeros((), int))
    # Reverse mode makes each chunk again, so that its memory does not grow with the points.
    tops, parts = lax.map(jax.checkpoint(of_chunk, prevent_cse=False), jnp.arange(points // size))
    factors = jnp.exp(tops - tops.max())
    return tops.max(), jax.tree.map(lambda x: jnp.tensordot(factors, x, 1), parts)


def log_mass(saddle: Saddle, rule: Rule) -> tuple[Array, Array]:
    """log of the box's probability, and the standard error of that."""
    if len(saddle.origin) == 2:
        return pair.log_mass(saddle.frame, lax.stop_gradient(saddle)), jnp.zeros_like(
            saddle.log_bound
        )
    log_share, error = _log_mean_weight(saddle.tilt, rule)
    return saddle.log_bound + log_share, error


def log_acceptance(saddle: Saddle, rule: Rule) -> Array:
    """log of the mean weight over its bound."""
    if len(saddle.origin) != 2:
        return _log_mean_weight(saddle.tilt, rule)[0]
    # The difference has the right derivatives, but far out too few digits.
    difference = log_mass(saddle, rule)[0] - saddle.log_bound
    return with_value(difference, pair.tilted_log_size(lax.stop_gradient(saddle.tilt)))


def _log_mean_weight(tilt: Tilt, rule: Rule) -> tuple[Array, Array]:
    replicates = REPLICATES if len(tilt.lean) > 2 else 1
    top, sums = _integrate(tilt, rule, lambda _, w: w.reshape(replicates, -1).sum(1))
    shares = lax.stop_gradient(sums / sums.mean())
    error = shares.std(ddof=1) / replicates**0.5 if replicates > 1 else jnp.zeros_like(top)
    return top + jnp.log(sums.sum()), error


def moments(saddle: Saddle, rule: Rule) -> tuple[Array, Array, Array]:
    """An origin in the data's units, and from there the mean and the covariance of v."""
    if len(saddle.origin) == 2:
        law = pair.Pair.of(saddle.frame, saddle)
        return law.origin, *law.moments()
    tilt = saddle.tilt

    def sums(cloud: _Cloud, weights: Array) -> tuple[Array, Array, Array]:
        last = tilt.part(-1).slab(cloud.shift)
        values = jnp.concatenate([cloud.values, (last.top + last.mean())[None]])
        # The saddle point's mean is close to the true one, so little cancels later.
        values -= tilt.mean[:, None]
        second = (values * weights[None]) @ values.T
        return weights.sum(), values @ weights, second.at[-1, -1].add(weights @ last.variance())

    total, first, second = _integrate(tilt, rule, sums)[1]
    mean = first / total
    return saddle.origin, tilt.mean + mean, second / total - jnp.outer(mean, mean)
