"""The beta law."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Logit, LogitAnchor
from jaxtrunc._core.inputs import POSITIVE
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import BuiltIn
from jaxtrunc._special.elementary import divide, log_vast
from jaxtrunc._special.incomplete_beta import beta_fraction
from jaxtrunc._special.kernels import (
    WALL_HEIGHT,
    LogRatio,
    bernoulli_cumulant,
    log_gamma_reach,
    power_at_zero,
    settled_slope,
)
from jaxtrunc._special.logarithms import log_and_excess
from jaxtrunc._special.stirling import log_beta_term


class Beta(BuiltIn):
    """The beta law: density proportional to x**(concentration1 - 1) (1 - x)**(concentration0 - 1).

    Any positive shapes work, because the law is log-concave in logit x.

    Args:
        concentration1: The shape at 0.
        concentration0: The shape at 1.

    Examples:
        >>> print(f"{jt.Truncated(jt.Beta(10.0, 100.0), low=0.5).mean():.4f}")
        0.5054
    """

    constraints = {"concentration1": POSITIVE, "concentration0": POSITIVE}
    support = (0.0, 1.0)

    def __init__(self, concentration1: ArrayLike, concentration0: ArrayLike) -> None:
        super().__init__(concentration1=concentration1, concentration0=concentration0)

    @property
    def _concentrations(self) -> tuple[Array, Array]:
        return self.concentration1, self.concentration0

    def coordinate(self) -> Logit:
        return Logit()

    def _log_height(self, anchor: LogitAnchor) -> Array:
        return log_beta_term(
            *self._concentrations, anchor.p, anchor.q, jnp.log(anchor.p), jnp.log(anchor.q)
        )

    def log_density(self, x: Array) -> Array:
        a, b = self._concentrations
        anchor = self.coordinate().anchor(jnp.where((x > 0) & (x < 1), x, 0.5))
        value = self._log_height(anchor) - jnp.log(anchor.p * anchor.q)
        return jnp.where(
            x <= 0,
            power_at_zero(a, jnp.log(b) - (b - 1) * x),
            jnp.where(x >= 1, power_at_zero(b, jnp.log(a) - (a - 1) * (1 - x)), value),
        )

    def peak(self, low: Array, high: Array) -> LogitAnchor:
        a, b = self._concentrations
        p, q = divide(a, a + b), divide(b, a + b)
        return LogitAnchor(jnp.where(p < q, p, 1 - q), p, q)

    def _shape_at(self, anchor: LogitAnchor) -> tuple[Array, Array]:
        a, b = self._concentrations
        slope, curvature = a * anchor.q - b * anchor.p, (a + b) * anchor.p * anchor.q
        return settled_slope(slope, 2 * a * anchor.q, curvature), curvature

    def log_ratio(self, anchor: LogitAnchor) -> LogRatio:
        (a, b), (slope, _) = self._concentrations, self._shape_at(anchor)
        return lambda t: slope * t - (a + b) * bernoulli_cumulant(anchor.p, anchor.q, t)

    def _log_density_ratio(self, anchor: LogitAnchor, x: Array) -> Array:
        (a, b), (_, p, q), step = self._concentrations, anchor, self.coordinate().gap(anchor, x)
        up, first = select(x > 0, log_and_excess(x, p, step), (0, 1))
        down, second = select(x < 1, log_and_excess(1 - x, q, -step), (0, 1))
        # Near the anchor the linear terms of a up + b down cancel, so they are merged.
        near = self._shape_at(anchor)[0] * divide(step, p * q) - (a * first + b * second)
        value = jnp.where((first < 1) & (second < 1), near, a * up + b * down)
        value -= up + down + log_vast(p * q)
        return jnp.where((x > 0) & (x < 1), value, power_at_zero(jnp.where(x > 0, b, a), value))

    def reach(self, anchor: LogitAnchor, direction: Array) -> Array:
        # One fixed-point step of (a + b) log(q + p exp(t)) = 1 + a t, mirrored for the left.
        (a, b), right = self._concentrations, direction > 0
        start = log_gamma_reach(*self._shape_at(anchor), -jnp.ones_like(a))
        level = (1 + jnp.where(right, a, b) * start) / (a + b)
        odds = jnp.where(right, anchor.q / anchor.p, anchor.p / anchor.q)
        return level + jnp.log1p(-odds * jnp.expm1(-level))

    def _mild_tail(self, x: Array) -> tuple[Array, Array, Array]:
        anchor = self.coordinate().anchor(x)
        lower, fraction, mild = beta_fraction(*self._concentrations, anchor.p, anchor.q)
        return lower, self._log_height(anchor) - jnp.log(fraction), mild

    def _mode_within(self, low: Array, high: Array) -> Array:
        a, b = self._concentrations
        at_low, at_high = self.log_density(low), self.log_density(high)
        end = jnp.where((at_low > at_high) | ((at_low == at_high) & (a <= b)), low, high)
        return jnp.where((a < 1) & (b < 1), end, super()._mode_within(low, high))

    def _singularities(self, anchor: LogitAnchor) -> Sequence[tuple[Array, float]]:
        # The poles lie at logit x = ±πi. A large shape puts a wall before them.
        a, b = (jnp.maximum(shape, 1) for shape in self._concentrations)
        return [(jnp.log(a / b) + jnp.log(anchor.q) - jnp.log(anchor.p), WALL_HEIGHT)]

    def _mode(self) -> Array:
        a, b = self._concentrations
        peaked = (a > 1) & (b > 1)
        return jnp.where(
            peaked, (a - 1) / jnp.where(peaked, (a - 1) + (b - 1), 1), (a > b).astype(a.dtype)
        )

    def _mean(self) -> Array:
        a, b = self._concentrations
        return a / (a + b)

    def _variance(self) -> Array:
        a, b = self._concentrations
        return self._mean() * (b / (a + b)) / (a + b + 1)
