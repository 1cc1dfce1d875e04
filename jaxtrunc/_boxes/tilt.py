"""The shift of each coordinate's proposal that makes the largest weight least (Botev 2017).

Let P(m) be the mass of N(m, 1) on a coordinate's interval, and g the slope of log P at some m*.
With B the frame's `unit`, shift z by (B - I)ᵀ g. A proposal's log-weight is then a constant plus

    the sum over coordinates of  log P(m) - log P(m*) - g (m - m*),

where m is the centre that the coordinate was drawn around. log P is concave, so no term is above
0: the constant bounds the weights whatever m* is. It is least at the saddle point B Bᵀ g = m* + g.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxtrunc._boxes.frame import Frame
from jaxtrunc._boxes.region import identity, inverse
from jaxtrunc._boxes.slab import Slab
from jaxtrunc._core.trees import select
from jaxtrunc._special.elementary import LOG_2PI, eps, with_value

_MOST_STEPS, _LEAST_DAMPING = 400, 2.0**-30
# A search has failed if it leaves the proposals this many squared sigmas from the saddle point.
_MOST_MISS = 0.01


class Tilt(NamedTuple):
    """The proposal. Each coordinate is measured from its densest point under N(m*, 1)."""

    lean: Array  # that point, less m*
    low: Array
    high: Array
    mean: Array  # under N(m*, 1)
    log_size: Array  # of that law's `Slab`
    residual: Array  # of the saddle point's equation
    slopes: Array  # B - I

    def slab(self, shift: Array) -> Slab:
        """The laws around m* + shift."""
        return Slab(shift - self.lean, self.low, self.high)

    def log_weight(self, shift: Array) -> Array:
        """The terms of the sum above at m = m* + shift, with no large numbers in them."""
        slab = self.slab(shift)
        fall = self.lean * slab.top + (slab.top - shift) ** 2 / 2 + self.mean * shift
        return (slab.log_size() - self.log_size) - fall

    def part(self, index: Any) -> "Tilt":
        """The same with `index` applied to each array."""
        return jax.tree.map(lambda x: x[index], self)


class Saddle(NamedTuple):
    """A box with its proposal."""

    frame: Frame
    tilt: Tilt
    origin: Array  # the y from which the tilt measures, in the data's units
    log_bound: Array  # the constant above
    valid: Array

    @classmethod
    def of(cls, frame: Frame) -> "Saddle":
        """Finds m*, with the derivatives of the implicit function."""
        unit, (offset, low, high) = frame.unit, frame.standard()
        found = _search(*lax.stop_gradient((unit, offset, low, high)))
        valid = frame.valid & (found.miss < _MOST_MISS)
        unit, offset, centre = select(valid, (unit, offset, found.centre), (identity(unit), 0, 0))
        curvature = select(valid, found.curvature, (0, identity(unit)))
        slab = Slab(centre, low, high)
        moved = centre + _newton_step(unit, curvature, _residual(unit, offset, slab, slab.mean()))

        slab = Slab(with_value(moved, centre), low, high)
        top, mean, log_size = slab.top, slab.mean(), slab.log_size()
        lean, residual = top - slab.centre, _residual(unit, offset, slab, mean)
        residual = with_value(residual, jnp.where(valid, found.residual, 0))
        tilt = Tilt(lean, low - top, high - top, mean, log_size, residual, jnp.tril(unit, -1))
        pull = lean + mean
        terms = log_size - (mean * mean + LOG_2PI) / 2 - pull * (offset + top)
        log_bound = (terms + (pull @ unit) ** 2 / 2).sum()
        inside = frame.anchor + frame.scale * top
        origin = jnp.where(lean > 0, frame.low, jnp.where(lean < 0, frame.high, inside))
        return cls(frame, tilt, origin, log_bound, valid)


def _residual(unit: Array, offset: Array, slab: Slab, mean: Array) -> Array:
    """B Bᵀ g - (m* + g), where `slab` is measured from v = `offset`."""
    pull = (slab.top - slab.centre) + mean
    return (unit @ (pull @ unit) - (offset + slab.top)) - mean


def _newton_step(unit: Array, curvature: tuple[Array, Array], residual: Array) -> Array:
    """Solves (B Bᵀ K + V) step = residual, where V holds the variances and K = I - V.

    `curvature` is √K, and the Cholesky factor of √K B Bᵀ √K + V.
    """
    root, factor = curvature
    pull = root * cho_solve((factor, True), root * residual)
    return residual + pull - unit @ (pull @ unit)


class _Point(NamedTuple):
    """What the search knows at one m*."""

    centre: Array
    residual: Array  # 0 where rounding explains it
    miss: Array
    curvature: tuple[Array, Array]
    step: Array


def _search(unit: Array, offset: Array, low: Array, high: Array) -> _Point:
    """Newton's method, with its step halved until the residual falls."""
    whitening, product, sizes = inverse(unit), unit @ unit.T, jnp.abs(unit) @ jnp.abs(unit).T

    def means(centre: Array) -> tuple[Array, Array]:
        slab = Slab(centre, low, high)
        return slab.top, slab.mean()

    def at(centre: Array) -> _Point:
        (top, mean), slopes = jax.jvp(means, (centre,), (jnp.ones_like(centre),))
        variance = jnp.clip(slopes[0] + slopes[1], 0, 1)
        root = jnp.sqrt(1 - variance)
        factor = jnp.linalg.cholesky(jnp.outer(root, root) * product + jnp.diag(variance))
        residual = _residual(unit, offset, Slab(centre, low, high), mean)
        pull = jnp.abs(top - centre) + jnp.abs(mean) + (1 - variance) * (1 + jnp.abs(top))
        rounding = 4 * eps(top) * (sizes @ pull + jnp.abs(offset) + jnp.abs(top) + 1)
        step = _newton_step(unit, (root, factor), residual)
        residual = jnp.where(jnp.abs(residual) <= rounding, 0, residual)
        return _Point(centre, residual, ((whitening @ residual) ** 2).sum(), (root, factor), step)

    def goes_on(state: tuple[_Point, Array, Array]) -> Array:
        point, damping, steps = state
        # Near the solution only rounding can spoil a whole step.
        least = jnp.where(point.miss < eps(damping) ** 0.5, 1, _LEAST_DAMPING)
        return (point.miss > 0) & (damping >= least) & (steps < _MOST_STEPS)

    def advance(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, damping, steps = state
        trial = at(point.centre + damping * point.step)
        better = (trial.miss < point.miss) & jnp.isfinite(trial.step).all()
        damping = jnp.where(better, jnp.minimum(4 * damping, 1), damping / 2)
        return select(better, trial, point), damping, steps + 1

    zero = jnp.zeros_like(offset)
    start = _Point(-offset, zero, zero[0] + jnp.inf, (zero, jnp.zeros_like(unit)), zero)
    return lax.while_loop(goes_on, advance, (start, zero[0] + 1, jnp.zeros_like(zero[0], int)))[0]
