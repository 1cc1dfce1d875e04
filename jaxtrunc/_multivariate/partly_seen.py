"""The likelihood of a vector of which some coordinates are seen, and the others lie in intervals.

It is the density of those that are seen, times the mass of a box under the law given them. Each
row puts its seen coordinates first, so one Cholesky factor gives both.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._core.trees import select, with_rank
from jaxtrunc._multivariate import corners, queries, sheppard
from jaxtrunc._multivariate.queries import SetUp
from jaxtrunc._multivariate.region import Box, Region, compiled
from jaxtrunc._multivariate.score import fall, log_peak
from jaxtrunc._numerics.chunks import where_hard
from jaxtrunc._special.counts import or_nan
from jaxtrunc._univariate.mass import if_resolved

# The rows with several intervals that are integrated at a time: pairs of normals, and others.
_CHUNK = {True: 512, False: 16}


def _given_seen(box: Box, low: Array, high: Array) -> tuple[Array, Region, Array]:
    """For one row: the log-density of what is seen; the law of the rest; and its intervals' number.

    The seen coordinates stay in that law, independent and unbounded. The intervals follow them.
    """
    seen, missing = low == high, (low == -jnp.inf) & (high == jnp.inf)
    order = jnp.argsort(jnp.where(seen, 0, jnp.where(missing, 2, 1)))
    seen, low, high, loc, rows = (x[order] for x in (seen, low, high, box.loc, box.root))
    root = jnp.linalg.cholesky(rows @ rows.T)
    z = jnp.where(seen, solve_triangular(root, jnp.where(seen, low - loc, 0), lower=True), 0)
    count, drop, df = seen.sum(dtype=z.dtype), fall(z, box.df), box.df
    rest = jnp.where(seen[None], np.eye(len(z), dtype=z.dtype), root)
    if df is not None:
        log_stretch = drop / (df + len(z))
        rest *= jnp.exp(log_stretch) * jnp.sqrt(df / (df + count))
        drop, df = (df + count) * log_stretch, df + count
    log_scale = jnp.where(seen, jnp.log(jnp.diagonal(root)), 0).sum()
    low, high = select(seen, (-jnp.inf, jnp.inf), (low, high))
    region = Region(loc + root @ z, rest, low, high, None, "scale_tril", df)
    return log_peak(count, box.df) - log_scale - drop, region, (~missing).sum(dtype=z.dtype) - count


def _log_mass(region: Region, intervals: Array, points: int | None) -> Array:
    """That of a flat batch of such laws. A single interval needs no more than a univariate law."""
    is_pair = region.df is None and region.loc.shape[-1] == 2

    def general(region: Region) -> Array:
        if sheppard.suits(region):
            return sheppard.log_mass(region)
        return queries.log_mass(SetUp(region, False), None, points, False)

    if not known_size(intervals.shape) or on_a_mesh(region):
        return general(region)
    place = jnp.argmax(jnp.isfinite(region.low) | jnp.isfinite(region.high), 1, keepdims=True)
    columns = region.loc, region.spread.diagonal(0, 1, 2), region.low, region.high
    first = (jnp.take_along_axis(x, place, 1)[:, 0] for x in columns)
    easy = corners.log_mass_between(region.df, *first)
    return where_hard(intervals > 1, general, (region,), easy, _CHUNK[is_pair])


def _log_likelihood(box: Box, low: Array, high: Array, points: int | None) -> Array:
    """Under the uncut law. The bounds are in order, and have the rank of the box."""
    shape = jnp.broadcast_shapes(box.valid.shape, low.shape[:-1], high.shape[:-1])

    def flat(x: Array) -> Array:
        event = x.shape[len(shape) :]
        return jnp.broadcast_to(x, shape + event).reshape(math.prod(shape), *event)

    log_density, region, intervals = jax.vmap(_given_seen)(*jax.tree.map(flat, (box, low, high)))
    return (log_density + _log_mass(region, intervals, points)).reshape(shape)


@compiled("points", "is_cut")
def log_prob_between(
    region: Region, low: Array, high: Array, points: int | None, is_cut: bool
) -> Array:
    box = region.boxes(low, high, rank=max(low.ndim, high.ndim) - 1)
    low, high = with_rank([x.astype(box.loc.dtype) for x in (low, high)], box.loc.ndim)
    first, last = jnp.where(low > box.low, low, box.low), jnp.where(high < box.high, high, box.high)
    exact, fixed = low == high, box.low == box.high
    met = (first < last) | ((first == last) & (exact | fixed) & jnp.isfinite(first))
    first, last = select(met, (first, last), (-jnp.inf, jnp.inf))
    value = _log_likelihood(box, first, last, points)
    if is_cut:
        total: Any = _log_likelihood(box, box.low, box.high, points)
        value = if_resolved(total, value - total)
    value = jnp.where((exact & fixed).any(-1), jnp.inf, value)
    return or_nan(box.valid & (low <= high).all(-1), jnp.where(met.all(-1), value, -jnp.inf))
