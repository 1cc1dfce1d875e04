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
from jax.scipy.linalg import solve_triangular

from jaxtrunc._core.fusion import in_one_kernel, stored
from jaxtrunc._core.trees import select
from jaxtrunc._multivariate import newton
from jaxtrunc._multivariate.frame import Frame
from jaxtrunc._multivariate.region import Box, identity
from jaxtrunc._multivariate.slab import Slab
from jaxtrunc._special.elementary import LOG_2PI, with_value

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
        found = newton.search(*lax.stop_gradient((unit, offset, low, high)))
        valid = frame.valid & (found.miss < _MOST_MISS)
        unit, offset, centre = select(valid, (unit, offset, found.centre), (identity(unit), 0, 0))
        curvature = select(valid, found.curvature, (0, identity(unit)))
        # Any tilt gives the same mass, so it need follow the saddle point to first order only. And
        # `log_size` cancels between the bound and the weights.
        fixed = Slab(*stored(lax.stop_gradient((centre, low, high))))
        log_size, value = fixed.size_and_mean()
        slopes = in_one_kernel(fixed.mean_slopes(log_size, value))

        def mean_of(slab: Slab) -> Array:
            return with_value(sum(map(jnp.multiply, slopes, slab)) - slab.top, value)

        slab = Slab(fixed.centre, low, high)
        miss = newton.residual(unit, offset, slab, mean_of(slab))
        moved = newton.step(*lax.stop_gradient((unit, curvature)), miss)
        slab = Slab(with_value(moved, fixed.centre), low, high)
        top, mean = slab.top, mean_of(slab)
        lean, residual = top - slab.centre, newton.residual(unit, offset, slab, mean)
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
