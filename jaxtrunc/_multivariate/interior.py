"""A point well inside a region, by a primal-dual interior-point method (Wright 1997).

It minimises |z|² / 2 - Σ strength · log(slack), for x = loc + root z. At strength 1, a bound that
holds the point back with a force g is 1 / g away, as it is from a typical draw.

Which moments a t has on a region: that depends on the directions in which it is endless.

If those span k of the d dimensions, then moments of an order under df + d - k are finite. So are
all those of a coordinate that no such direction moves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrunc._multivariate.region import Box, identity, lengths
from jaxtrunc._special.elementary import eps

_MOST_STEPS = 100
# A step aims to keep this share of the excess of force · slack, and stops this short of a bound.
_SHRINK, _MARGIN = 0.2, 0.05
_TOLERANCE = 0.01
# Bounds that push this many times as hard as the law does are pushing against each other.
_SQUEEZE = 300


class Centre(NamedTuple):
    """`slack` and `force` have a row for the lower bounds and one for the upper, in y's units."""

    x: Array
    slack: Array
    force: Array
    valid: Array  # whether the region has an inside


class _State(NamedTuple):
    """`slack` and `force` are in sigmas. The slacks are unknowns of their own, so x may stray."""

    x: Array
    z: Array
    slack: Array
    force: Array
    change: Array
    steps: Array


def centre(box: Box, strength: Callable[[Array], Array] = jnp.ones_like) -> Centre:
    """`strength` is at most 1, and may depend on the slacks. Nothing here has a derivative."""
    box = lax.stop_gradient(box)
    sigma, small = box.sigma, eps(box.loc)
    rows = box.constrained(box.root) / sigma[:, None]
    sign = jnp.array([[1], [-1]], rows.dtype)
    # An equality becomes the narrowest side that rounding can hit.
    sliver = 16 * small * (jnp.abs(jnp.clip(0, box.low, box.high)) + sigma)
    bounds = jnp.stack([box.low, -box.high]) - jnp.maximum(sliver - box.width, 0)[None] / 2
    present = jnp.isfinite(bounds) & rows.any(1)[None]
    bounds = jnp.where(present, bounds, 0)

    def gaps(x: Array) -> tuple[Array, Array]:
        """The true slacks, and their rounding."""
        gap = (sign * box.constrained(x)[None] - bounds) / sigma[None]
        rounding = 2 * small * (box.terms(x)[None] + jnp.abs(bounds)) / sigma[None]
        return jnp.where(present, gap, 1), rounding

    def advance(state: _State) -> _State:
        x, z, slack, force = state[:4]
        gap, rounding = gaps(x)
        miss = jnp.where(jnp.abs(gap - slack) <= rounding, 0, gap - slack)
        distance = slack * sigma[None]
        final, fall = jax.jvp(strength, (distance,), (distance,))
        excess = jnp.maximum(force * slack - final, 0).sum()
        aim = final + _SHRINK * excess / jnp.maximum(present.sum(dtype=x.dtype), 1)
        aim, stiffness = jnp.where(present, aim, 0), force * (1 - fall / aim)
        # Newton's equations as least squares, which loses half the digits that they would.
        weight = jnp.sqrt((stiffness / slack).sum(0))
        push = (sign * (aim - stiffness * miss) / slack).sum(0) / jnp.where(weight > 0, weight, 1)
        left = jnp.concatenate([weight[:, None] * rows, identity(box.root)])
        upper = jnp.linalg.qr(jnp.column_stack([left, jnp.concatenate([push, -z])]), "r")
        move = solve_triangular(upper[:-1, :-1], upper[:-1, -1])
        growth = jnp.where(present, (sign * (rows @ move)[None] + miss) / slack, 0)
        gain = aim / slack - force - stiffness * growth
        primal, dual = _reach(growth), _reach(gain / jnp.where(present, force, 1))
        behind = jnp.where(present, jnp.abs(force * slack / final - 1), 0)
        slack *= 1 + primal * growth
        return _State(
            x + primal * (box.root @ move),
            z + primal * move,
            slack,
            jnp.maximum(force + dual * gain, _MARGIN * aim / slack),
            jnp.maximum(behind, jnp.abs(growth)).max(),
            state.steps + 1,
        )

    gap, _ = gaps(box.loc)
    # A start that is too far out costs a few steps. One that is too near can stall.
    depth = 1 + jnp.maximum(-gap, 0).max()
    if box.matrix is None:
        shortfall = jnp.clip(box.loc, box.low, box.high) - box.loc
        depth += jnp.linalg.norm(solve_triangular(box.root, shortfall, lower=True))
    slack = jnp.where(present, jnp.maximum(gap, depth), 1)
    force = jnp.where(present, depth * (depth / slack), 0)
    start = _State(
        box.loc,
        jnp.zeros_like(box.loc),
        slack,
        force,
        jnp.where(box.valid, depth, 0),
        jnp.zeros_like(depth),
    )
    x, z, slack, force, *_ = lax.while_loop(
        lambda state: (state.change > _TOLERANCE) & (state.steps < _MOST_STEPS), advance, start
    )

    gap, rounding = gaps(x)
    valid = box.valid & (gap >= -2 * rounding).all() & jnp.isfinite(x).all()
    force /= sigma[None]
    if box.matrix is not None:
        # Bounds leave no inside if they squeeze the point to rounding between them.
        least, units = 8 * (rounding + small), lengths(box.root)
        tight = (slack < least) & ((box.width / sigma)[None] > 4 * least)
        pressure = jnp.where(tight, force, 0).sum(0) @ lengths(box.matrix * units[None])
        pull = units * solve_triangular(box.root.T, z)
        valid &= pressure <= _SQUEEZE * (1 + jnp.linalg.norm(pull))
        valid &= (box.matrix.any(1) | ((box.low <= 0) & (box.high >= 0))).all()
    return Centre(x, jnp.where(present, slack * sigma[None], jnp.inf), force, valid)


def like_a_mean(slack: Array) -> Array:
    """The strength at which the point is about a truncated normal's mean, for a variance of 1.

    For that, force · slack is 1 less the variance after the cut. This fits it within 0.06.
    """
    return jnp.exp(-0.6 * jnp.minimum(slack, 10) ** 2) + 1e-3


def _reach(growth: Array) -> Array:
    """The share of a step, with these relative changes, that keeps everything positive."""
    return (1 - _MARGIN) / jnp.maximum(-growth.min(), 1 - _MARGIN)


def finite_moments(box: Box, dependent: bool) -> tuple[Array | bool, Array | bool]:
    """Where the mean is finite, and where the covariance is."""
    if box.df is None:
        return True, True
    df, box = lax.stop_gradient((box.df, box))
    closed = jnp.isfinite(box.width)
    if box.matrix is None:
        rank, bounded = closed.sum(dtype=df.dtype), closed
    else:
        rows, small = box.matrix * lengths(box.root)[None], eps(df) ** 0.5
        rows /= lengths(rows)[:, None]
        if dependent:
            # With all bounds next to 0, a point can leave only the rows that are endless.
            low = jnp.where(jnp.isinf(box.low), box.low, -small)
            high = jnp.where(jnp.isinf(box.high), box.high, small)
            cone = Box(jnp.zeros_like(box.loc), identity(box.root), low, high, rows, box.valid)
            closed = centre(cone).slack.min(0) < small**0.5 / 2
        _, values, basis = jnp.linalg.svd(jnp.where(closed[:, None], rows, 0), full_matrices=False)
        rank = (values > small).sum(dtype=df.dtype)
        bounded = jnp.where((values > small)[:, None], basis**2, 0).sum(0) > 1 - 64 * eps(df)
    # A product's order is that of its endless factors. The mean's must be finite too.
    order = jnp.where(bounded, 0, jnp.ones_like(df))
    return order < df + rank, order[:, None] + order[None] < df + rank
