"""The t's radius as one more tilted coordinate (Botev and L'Ecuyer 2015).

A t is a normal whose spread is divided by s, for df s² a chi-square. The tilt is that of one s*.
For s = s* · stretch, the log of the bound on the weights is at most `slope` (stretch - 1) higher,
by concavity again. That line and the density of log s make the envelope that is sampled here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._multivariate.region import Box
from jaxtrunc._sampling.randomness import shares
from jaxtrunc._special.elementary import LOG_2PI, exp_excess, tiny
from jaxtrunc._special.stirling import remainder_any

_MOST_STEPS = 20
# s* is found to this share of the spread of log s. An error costs only acceptance.
_TOLERANCE = 0.02
# The logs of the odds at which the weight's greatest value is sought, and what that could miss.
_GRID, _MARGIN = np.linspace(-24, 24, 512), 0.01


def scaled(box: Box, log_s: Array) -> Box:
    """The normal law, given s."""
    return box._replace(root=box.root * jnp.exp(-log_s), df=None)


def first_guess(box: Box) -> Array:
    """The log s at which the furthest bound is about √df sigmas out."""
    assert box.df is not None
    centre = box.constrained(box.loc)
    depth = (jnp.abs(jnp.clip(centre, box.low, box.high) - centre) / box.sigma).max()
    return lax.stop_gradient(-jnp.log(jnp.hypot(1.0, depth / jnp.sqrt(box.df))))


def search(slope_at: Callable[[Array], Array], df: Array, start: Array) -> Array:
    """The log s* at which the envelope peaks: df s*² = df + slope. Secants within a bracket."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        here, before, earlier, low, high, _, steps = state
        slope, square = slope_at(here), df * jnp.exp(2 * here)
        # Both sides as sums of positive terms, whose logs are close to straight lines.
        miss = jnp.log(df + jnp.maximum(slope, 0)) - jnp.log(square + jnp.maximum(-slope, 0))
        low, high = jnp.where(miss > 0, here, low), jnp.where(miss > 0, high, here)
        fall = jnp.where(steps > 0, jnp.maximum((earlier - miss) / (here - before), 0.5), 2)
        there = here + jnp.clip(miss / fall, -4, 4)
        there = jnp.where((there >= low) & (there <= high), there, (low + high) / 2)
        change = jnp.abs(there - here) * jnp.sqrt(df + square + 1)
        there = jnp.where(jnp.isfinite(miss), there, here)
        return there, here, miss, low, high, jnp.where(jnp.isfinite(miss), change, 0), steps + 1

    zero = jnp.zeros_like(start)
    state: tuple[Array, ...] = start, start, zero, zero - jnp.inf, zero + jnp.inf, zero + 1, zero
    return lax.while_loop(
        lambda state: (state[5] > _TOLERANCE) & (state[6] < _MOST_STEPS), advance, state
    )[0]


class Radius(NamedTuple):
    """log(stretch) is proposed as right · w - left / w, for w² the odds of a uniform.

    That is a skewed t of 2 degrees. Its tails are heavier than the envelope's for any df, and it
    makes the weight fade smoothly at both ends, as quasi-random points like it.
    """

    df: Array
    log_s: Array
    slope: Array
    left: Array
    right: Array
    peak: Array  # of the log-weight

    @classmethod
    def of(cls, df: Array, log_s: Array, slope: Array) -> "Radius":
        """Any `left` and `right` are exact. These follow where the envelope falls by 1."""
        square = df * jnp.exp(2 * log_s)
        spread = (df + square) ** -0.5
        tail = jnp.exp(-jnp.maximum(slope - square / 2, 0) / 2) / df
        sides = 0.7 * spread + 0.4 * tail, 0.8 * jnp.log1p(spread)
        radius = cls(df, log_s, slope, *lax.stop_gradient(sides), jnp.zeros_like(slope))
        odds = jnp.asarray(np.exp(_GRID), slope.dtype)
        _, log_weight = lax.stop_gradient(radius)._at(odds / (1 + odds), 1 / (1 + odds))
        return radius._replace(peak=log_weight.max() + _MARGIN)

    def _envelope(self, t: Array) -> Array:
        """Its log at log(stretch) = t, less that at 0."""
        tilt = self.slope - self.df * jnp.expm1(2 * self.log_s)
        square = self.df * jnp.exp(2 * self.log_s)
        return tilt * t + self.slope * exp_excess(t) - square / 2 * exp_excess(2 * t)

    def _at(self, p: Array, q: Array) -> tuple[Array, Array]:
        w = jnp.sqrt(p) / jnp.sqrt(q)
        up, down = self.right * w, self.left / w
        spacing = jnp.log((up + down) / 2) - jnp.log(p * q) - self.peak
        # A point with no weight is put where nothing overflows.
        counts = lax.stop_gradient(self._envelope(up - down) + spacing) > math.log(tiny(p))
        t = jnp.where(counts, up - down, 0)
        return t, jnp.where(counts, self._envelope(t) + spacing, -jnp.inf)

    def propose(self, uniform: Array) -> tuple[Array, Array]:
        """log(stretch) for each fine `uniform`, and its log-weight less the bound."""
        return self._at(*shares(uniform))

    @property
    def log_bound(self) -> Array:
        """The log-density of log s at s*, plus the bound on the log-weight."""
        half = self.df / 2
        top = (jnp.log(2 * self.df) - LOG_2PI) / 2 - remainder_any(half)
        return top - half * exp_excess(2 * self.log_s) + self.peak
