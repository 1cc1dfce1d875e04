"""The search for the saddle point of `tilt.py`, whose symbols these are."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxtrunc._core.fusion import in_one_kernel
from jaxtrunc._core.trees import select
from jaxtrunc._multivariate.region import inverse
from jaxtrunc._multivariate.slab import Slab
from jaxtrunc._special.elementary import eps

# Damped steps before the search starts again along a path, and after that.
_FIRST_STEPS, _LAST_STEPS = 24, 200
# The nugget shrinks by this factor in a step. Whole steps stray from the path if it is under 1/2.
_SHRINK = 2 / 3


def residual(unit: Array, offset: Array, slab: Slab, mean: Array) -> Array:
    """B Bᵀ g - (m* + g), where `slab` is measured from v = `offset`."""
    pull = (slab.top - slab.centre) + mean
    return (unit @ (pull @ unit) - (offset + slab.top)) - mean


def step(
    unit: Array, curvature: tuple[Array, Array], miss: Array, nugget: Array | float = 0.0
) -> Array:
    """Solves (S K + V) step = miss, for S = B Bᵀ + nugget, the variances V, and K = I - V.

    `curvature` is √K, and the Cholesky factor of √K S √K + V.
    """
    root, factor = curvature
    pull = root * cho_solve((factor, True), root * miss)
    # `pull` is K step. The form that also serves K = 0 multiplies its error by S.
    direct = root * root * (unit * unit).sum(1) > 1
    indirect = miss + (1 - nugget) * pull - unit @ (pull @ unit)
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

    That crawls if the covariance is nearly singular. The search then adds a nugget to the
    diagonal, and follows the saddle point while the nugget shrinks to nothing.
    """
    whitening, product, sizes = inverse(unit), unit @ unit.T, jnp.abs(unit) @ jnp.abs(unit).T
    path_end = _FIRST_STEPS + math.ceil(math.log(eps(unit), _SHRINK))

    def means(centre: Array) -> tuple[Array, Array]:
        slab = Slab(centre, low, high)
        return slab.top, slab.mean()

    def at(centre: Array, share: Array) -> Point:
        (top, mean), slopes = jax.jvp(means, (centre,), (jnp.ones_like(centre),))
        top, mean, variance = in_one_kernel((top, mean, jnp.clip(slopes[0] + slopes[1], 0, 1)))
        nugget = share * jnp.diagonal(product)
        root = jnp.sqrt(1 - variance)
        diagonal = jnp.diag(variance + nugget * (1 - variance))
        curvature = root, jnp.linalg.cholesky(jnp.outer(root, root) * product + diagonal)
        rest = residual(unit, offset, Slab(centre, low, high), mean)
        onward = step(unit, curvature, rest + nugget * (top - centre + mean), nugget)
        pull = jnp.abs(top - centre) + jnp.abs(mean) + (1 - variance) * (1 + jnp.abs(top))
        rounding = 4 * eps(top) * (sizes @ pull + jnp.abs(offset) + jnp.abs(top) + 1)
        rest = jnp.where(jnp.abs(rest) <= rounding, 0, rest)
        miss = jnp.where(share > 0, jnp.inf, ((whitening @ rest) ** 2).sum())
        return Point(centre, rest, miss, curvature, onward)

    def goes_on(state: tuple[Point, Array, Array]) -> Array:
        point, damping, steps = state
        # Near the solution only rounding can spoil a whole step.
        settled = (point.miss < eps(damping) ** 0.5) & (damping < 1)
        return (point.miss > 0) & ~settled & (steps < path_end + _LAST_STEPS)

    def advance(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point, damping, steps = state
        on_path = (steps >= _FIRST_STEPS) & (steps < path_end)
        centre = jnp.where(steps == _FIRST_STEPS, -offset, point.centre + damping * point.step)
        trial = at(centre, jnp.where(on_path, _SHRINK ** (steps - _FIRST_STEPS), 0))
        better = (on_path | (trial.miss < point.miss)) & jnp.isfinite(trial.step).all()
        damping = jnp.where(better, jnp.minimum(4 * damping, 1), damping / 2)
        return select(better, trial, point), jnp.where(on_path & better, 1, damping), steps + 1

    zero = jnp.zeros_like(offset)
    start = Point(-offset, zero, zero[0] + jnp.inf, (zero, jnp.zeros_like(unit)), zero)
    return lax.while_loop(goes_on, advance, (start, zero[0] + 1, zero[0]))[0]
