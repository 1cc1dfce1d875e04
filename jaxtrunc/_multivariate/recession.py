"""Which moments a t has on a region: that depends on the directions in which it is endless.

If those span k of the d dimensions, then moments of an order under df + d - k are finite. So are
all those of a coordinate that no such direction moves.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._multivariate import interior
from jaxtrunc._multivariate.region import Box, identity, lengths
from jaxtrunc._special.elementary import eps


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
            closed = interior.centre(cone).slack.min(0) < small**0.5 / 2
        _, values, basis = jnp.linalg.svd(jnp.where(closed[:, None], rows, 0), full_matrices=False)
        rank = (values > small).sum(dtype=df.dtype)
        bounded = jnp.where((values > small)[:, None], basis**2, 0).sum(0) > 1 - 64 * eps(df)
    # A product's order is that of its endless factors. The mean's must be finite too.
    order = jnp.where(bounded, 0, jnp.ones_like(df))
    return order < df + rank, order[:, None] + order[None] < df + rank
