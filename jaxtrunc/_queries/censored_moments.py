"""The mean and variance of a censored law: a mixture of its two limits and the law between."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._numerics import blend
from jaxtrunc._queries.censoring import are_limits, endless, log_share, own_bounds
from jaxtrunc._queries.compilation import differentiable
from jaxtrunc._special import counts
from jaxtrunc._univariate import moments
from jaxtrunc._univariate.anchoring import anchored, densest_point, make_cut


class _Parts(NamedTuple):
    """The lower limit, the law between and the upper limit, along a leading axis."""

    centre: Array  # means are measured from here, so that they keep their digits far out
    log_weights: Array
    gaps: list[Array]  # the limits, from `centre`
    between: Restriction
    valid: Array

    def means(self, between: Array) -> Array:
        """The three means, given the middle one."""
        return jnp.stack([self.gaps[0], between, self.gaps[1]])

    def placed(self, offset: Array, origin: Array | None) -> Array:
        """A mean less `origin`, from its offset."""
        start = self.centre
        if origin is not None:
            start = counts.add(start, -origin) if counts.is_count(start) else start - origin
        return counts.or_nan(self.valid, start.astype(offset.dtype) + offset)


def _parts(base: Hooks, limits: Interval) -> _Parts:
    dtype, zero = base.joint_type(limits), jnp.zeros(limits.batch_shape(base), bool)
    low, high = (filled(end, end.dtype, zero) for end in own_bounds(base, limits))
    top, step = jnp.full_like(low, endless(low)), int(base.discrete)
    before, after = (counts.add(low, -1), counts.add(high, 1)) if step else (low, high)
    rows = Interval(
        jnp.stack([-top, low, after]), jnp.stack([before, high, top]), (False, False), limits.inner
    )
    log_weights = log_share(base, rows)

    law = limits.prepare(base, dtype)
    # Where nothing lies between the limits, any sound point stands in.
    spare = with_rank(
        densest_point(anchored((limits.inner or UNBOUNDED).prepare(base, dtype))), low.ndim
    )
    empty = ~(log_weights[1] > -jnp.inf)
    between = Restriction(law.family, *select(empty, (spare, spare), law.ends()))
    centre = lax.stop_gradient(jnp.clip(densest_point(anchored(between)), low, high))
    if base.discrete:
        gaps = [counts.to_float(counts.add(end, -centre), dtype) for end in (low, high)]
    else:
        gaps = [low - centre, high - centre]
    return _Parts(centre, blend.normalized(log_weights), gaps, between, are_limits(low, high))


@differentiable("moments")
def mean(base: Hooks, limits: Interval, origin: Array | None = None) -> Array:
    """The mean less `origin`, which has the type of x."""
    parts = _parts(base, limits)
    means = parts.means(moments.mean(parts.between, parts.centre, as_part=True))
    return parts.placed(blend.mean(parts.log_weights, means), origin)


@differentiable("moments")
def two_moments(base: Hooks, limits: Interval, origin: Array | None = None) -> tuple[Array, Array]:
    """That mean wherever the variance is finite, and the variance."""
    parts = _parts(base, limits)
    *spread, middle = moments.spread(make_cut(parts.between, as_part=True), parts.centre)
    means, zero = parts.means(middle), jnp.zeros_like(middle)
    variance = blend.variance(
        parts.log_weights, means, *(jnp.stack([zero, x + zero, zero]) for x in spread)
    )
    offset = blend.mean(parts.log_weights, means)
    return parts.placed(offset, origin), counts.or_nan(parts.valid, variance)


def variance(base: Hooks, limits: Interval) -> Array:
    return two_moments(base, limits)[1]
