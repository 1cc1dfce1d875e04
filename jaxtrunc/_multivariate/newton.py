"""The search for the saddle point of `tilt.py`, whose symbols these are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxtrunc._core.fusion import stage
from jaxtrunc._core.trees import select
from jaxtrunc._multivariate import interior
from jaxtrunc._multivariate.region import Box, inverse
from jaxtrunc._multivariate.slab import Slab
from jaxtrunc._special.elementary import eps

# Damped steps before the search starts again, and after that.
_FIRST_STEPS, _LAST_STEPS = 24, 200


def residual(unit: Array, offset: Array, slab: Slab, mean: Array) -> Array:
    """B Bᵀ g - (m* + g), where `slab` is measured from v = `offset`."""
    pull = (slab.top - slab.centre) + mean
    return (unit @ (pull @ unit) - (offset + slab.top)) - mean


def step(unit: Array, curvature: tuple[Array, Array], miss: Array) -> Array:
    """Solves (S K + V) step = miss, for S = B Bᵀ, the variances V, and K = I - V.

    `curvature` is √K, and the Cholesky factor of √K S √K + V.
    """
    root, factor = curvature
    pull = root * cho_solve((factor, True), root * miss)
    # `pull` is K step. The form that also serves K = 0 multiplies its error by S.
    direct = root * root * (unit * unit).sum(1) > 1
    indirect = miss + pull - unit @ (pull @ unit)
    return jnp.where(direct, pull / jnp.where(direct, root * root, 1), indirect)


class Point(NamedTuple):
    """What the search knows at one m*."""

    centre: Array
    residual: Array  # 0 where rounding explains it
    miss: Array  # its square in z
    curvature: tuple[Array, Array]
    step: Array


def search(unit: Array, offset: Array, low: Array, high: Array) -> Point:
    """Newton's method, with its step halved until the residual falls.

    That crawls if the covariance is nearly singular. The search then starts again, from the point
    that an interior-point method finds for a close likeness of the problem.
    """
    whitening, product, sizes = inverse(unit), unit @ unit.T, jnp.abs(unit) @ jnp.abs(unit).T

    def at(centre: Array) -> Point:
        slab = Slab(*stage((centre, low, high)))
        top, (log_size, mean) = slab.top, slab.size_and_mean()
        variance = stage(jnp.clip(slab.mean_slopes(log_size, mean).centre, 0, 1))
        root = jnp.sqrt(1 - variance)
        curvature = root, jnp.linalg.cholesky(jnp.outer(root, root) * product + jnp.diag(variance))
        rest = residual(unit, offset, slab, mean)
        onward = step(unit, curvature, rest)
        pull = jnp.abs(top - centre) + jnp.abs(mean) + (1 - variance) * (1 + jnp.abs(top))
        rounding = 4 * eps(top) * (sizes @ pull + jnp.abs(offset) + jnp.abs(top) + 1)
        rest = jnp.where(jnp.abs(rest) <= rounding, 0, rest)
        return Point(centre, rest, ((whitening @ rest) ** 2).sum(), curvature, onward)

    def is_open(point: Point, damping: Array) -> Array:
        # Near the solution only rounding can spoil a whole step.
        return (point.miss > 0) & ~((point.miss < eps(damping) ** 0.5) & (damping < 1))

    def advance(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point, damping, steps = state
        trial = at(point.centre + damping * point.step)
        better = (trial.miss < point.miss) & jnp.isfinite(trial.step).all()
        damping = jnp.where(better, jnp.minimum(4 * damping, 1), damping / 2)
        return select(better, trial, point), damping, steps - 1

    def attempt(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        again = state[2] > 0
        box = Box(-offset, unit, low, high, None, again)
        inside = interior.centre(box, interior.like_a_mean)
        centre = jnp.where(again, inside.x - (inside.force[0] - inside.force[1]), -offset)
        steps = jnp.where(again, _LAST_STEPS, zero[0] + _FIRST_STEPS)
        first = start._replace(centre=centre), zero[0] + 1, steps
        found = lax.while_loop(lambda x: is_open(*x[:2]) & (x[2] > 0), advance, first)
        return *found[:2], state[2] + 1

    zero = jnp.zeros_like(offset)
    start = Point(-offset, zero, zero[0] + jnp.inf, (zero, jnp.zeros_like(unit)), zero)
    state = start, zero[0] + 1, zero[0]
    return lax.while_loop(lambda x: is_open(*x[:2]) & (x[2] < 2), attempt, state)[0]
