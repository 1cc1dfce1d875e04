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
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxtrunc._backend.fusion import stored, stored_together, stored_with_derivatives
from jaxtrunc._core.trees import select
from jaxtrunc._multivariate import interior
from jaxtrunc._multivariate.frame import Frame
from jaxtrunc._multivariate.region import Box, identity, inverse
from jaxtrunc._multivariate.slab import Slab
from jaxtrunc._special.elementary import LOG_2PI, eps, with_value

# Damped steps before the search starts again, and after that.
_FIRST_STEPS, _LAST_STEPS = 24, 200


def saddle_residual(unit: Array, offset: Array, slab: Slab, mean: Array) -> Array:
    """B Bᵀ g - (m* + g), where `slab` is measured from v = `offset`."""
    pull = (slab.top - slab.centre) + mean
    return (unit @ (pull @ unit) - (offset + slab.top)) - mean


def newton_step(unit: Array, curvature: tuple[Array, Array], miss: Array) -> Array:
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
        slab = Slab(*stored_with_derivatives((centre, low, high)))
        top, (log_size, mean) = slab.top, slab.size_and_mean()
        variance = stored_with_derivatives(jnp.clip(slab.mean_slopes(log_size, mean).centre, 0, 1))
        root = jnp.sqrt(1 - variance)
        curvature = root, jnp.linalg.cholesky(jnp.outer(root, root) * product + jnp.diag(variance))
        rest = saddle_residual(unit, offset, slab, mean)
        onward = newton_step(unit, curvature, rest)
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


# A search has failed if it leaves the proposals this many squared sigmas from the saddle point.
_MOST_MISS = 1.0
# A residual up to this, in the same measure, is not worth telling from its rounding.
_SLIGHT = 0.01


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
        return (slab.log_size_by_moments() - self.log_size) - fall

    def part(self, index: Any) -> "Tilt":
        """The same with `index` applied to each array."""
        return jax.tree.map(lambda x: x[index], self)

    def columns(self) -> "Tilt":
        """The same with an axis for proposals."""
        return self.part((slice(None), None))._replace(slopes=self.slopes)


class Saddle(NamedTuple):
    """A box with its proposal."""

    frame: Frame
    tilt: Tilt
    origin: Array  # the y from which the tilt measures, in the data's units
    log_bound: Array  # the constant above
    valid: Array

    @staticmethod
    @jax.jit  # so that all queries share one trace
    def of(box: Box) -> "Saddle":
        """Finds m*, with the derivatives of the implicit function."""
        frame = Frame.of(box)
        unit, (offset, low, high) = frame.unit, frame.standard()
        found = search(*lax.stop_gradient((unit, offset, low, high)))
        valid = frame.valid & (found.miss < _MOST_MISS)
        unit, offset, centre = select(valid, (unit, offset, found.centre), (identity(unit), 0, 0))
        curvature = select(valid, found.curvature, (0, identity(unit)))
        # Any tilt gives the same mass, so it need follow the saddle point to first order only. And
        # `log_size` cancels between the bound and the weights.
        fixed = Slab(*stored(lax.stop_gradient((centre, low, high))))
        log_size, value = fixed.size_and_mean()
        slopes = stored_together(fixed.mean_slopes(log_size, value))

        def mean_of(slab: Slab) -> Array:
            return with_value(sum(map(jnp.multiply, slopes, slab)) - slab.top, value)

        slab = Slab(fixed.centre, low, high)
        miss = saddle_residual(unit, offset, slab, mean_of(slab))
        moved = newton_step(*lax.stop_gradient((unit, curvature)), miss)
        slab = Slab(with_value(moved, fixed.centre), low, high)
        top, mean = slab.top, mean_of(slab)
        lean, residual = top - slab.centre, saddle_residual(unit, offset, slab, mean)
        # Derivatives cancel only with the residual as it is. Far out its rounding is too large.
        z = solve_triangular(*lax.stop_gradient((unit, residual)), lower=True)
        rounded = jnp.where(z @ z < _SLIGHT, residual, found.residual)
        residual = with_value(residual, jnp.where(valid, rounded, 0))
        tilt = Tilt(lean, low - top, high - top, mean, log_size, residual, jnp.tril(unit, -1))
        pull = lean + mean
        terms = log_size - (mean * mean + LOG_2PI) / 2 - pull * (offset + top)
        log_bound = (terms + (pull @ unit) ** 2 / 2).sum()
        inside = frame.anchor + frame.scale * top
        origin = jnp.where(lean > 0, frame.low, jnp.where(lean < 0, frame.high, inside))
        return Saddle(frame, stored(tilt), origin, log_bound, valid)
