"""Second derivatives in loc, the spread and df by the score, under dependent constraints.

Further rows put kinks into the weights. If the points move with the law, so do the kinks, and
second derivatives miss their share. So here the points are those of the law held fixed, and each is
weighted by the moving law's density over that one's. The ratio is 1, but has derivatives. A
gradient found this way would be noisier than that of moving points, which the kinks do not harm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.trees import with_rank
from jaxtrunc._multivariate.frame import Frame, known_factor
from jaxtrunc._multivariate.region import Box, diagonal, inverse, lengths
from jaxtrunc._special.elementary import LOG_2PI, eps, with_value
from jaxtrunc._special.stirling import remainder_any


def fall(z: Array, df: Array | None) -> Array:
    """How far the log-density lies below its peak, for whitened z along the last axis."""
    if df is None:
        return (z * z).sum(-1) / 2
    df = with_rank(df, z.ndim - 1)
    z /= jnp.sqrt(df)[..., None]
    far = jnp.abs(z).max(-1) > eps(z) ** -0.5  # where the square could overflow
    near = jnp.log1p((jnp.where(far[..., None], 0, z) ** 2).sum(-1))
    return (df + z.shape[-1]) * jnp.where(far, jnp.log(lengths(z)), near / 2)


def log_peak(size: Any, df: Array | None) -> Array | float:
    """The log-density of a whitened z at 0."""
    half_size = size / 2
    if df is None:
        return -half_size * LOG_2PI
    # Stirling's form of the two gamma functions, which keeps its digits for a large df.
    half = df / 2
    gammas = (half + half_size - 0.5) * jnp.log1p(half_size / half) - half_size
    return gammas + (remainder_any(half + half_size) - remainder_any(half)) - half_size * LOG_2PI


def held(box: Box) -> Box:
    """The box with derivatives in its region alone."""
    loc, root, df = lax.stop_gradient((box.loc, box.root, box.df))
    return box._replace(loc=loc, root=root, df=df)


class _Law(NamedTuple):
    """That of the pivots' y, times exp(pull · y)."""

    centre: Array  # of x
    log_total: Array
    factor: Array
    df: Array | None

    def log_density(self, gap: Array) -> Array:
        """At y less its centre, along the last axis."""
        peak = log_peak(len(self.factor), self.df) - jnp.log(diagonal(self.factor)).sum()
        return peak - fall(gap @ inverse(self.factor).T, self.df)


class Score(NamedTuple):
    """The two laws. A normal is tilted to where the points are, so that no score is large."""

    moving: _Law
    fixed: _Law
    matrix: Array
    scale: Array
    start: Array  # the v of the fixed law's centre

    @classmethod
    def of(
        cls, box: Box, matrix: Array, frame: Frame, factor: Array, pull: Array, start: Array
    ) -> "Score":
        """`matrix` has the pivots, and `factor` is their Cholesky factor in the frame's order."""
        matrix = matrix[frame.order]

        def tilted(box: Box) -> _Law:
            rows = matrix @ box.root
            lean = pull @ rows
            log_total = pull @ (matrix @ box.loc) + lean @ lean / 2
            own = known_factor(rows, lax.stop_gradient(factor))
            return _Law(box.loc + box.root @ lean, log_total, own, box.df)

        return cls(tilted(box), tilted(held(box)), matrix, frame.scale, start)

    @property
    def log_total(self) -> Array:
        """The part of the log of the ratio that all points share."""
        return _vanishing(self.moving.log_total - self.fixed.log_total)

    def log_ratio(self, values: Array) -> Array:
        """The rest of it, for v along the first axis."""
        gap = (values.T - self.start[None]) * self.scale[None]
        moved = self.matrix @ _vanishing(self.moving.centre - self.fixed.centre)
        return _vanishing(self.moving.log_density(gap - moved[None]) - self.fixed.log_density(gap))


def _vanishing(difference: Array) -> Array:
    return with_value(difference, jnp.zeros_like(difference))
