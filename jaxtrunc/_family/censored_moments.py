"""The mean and variance of a censored law: a mixture of its two limits and the law between."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._family import routing
from jaxtrunc._family.censoring import are_limits, endless, log_share, own_bounds
from jaxtrunc._family.routing import routed, smooth
from jaxtrunc._measure import blend, moments
from jaxtrunc._measure.cut import densest_point, make_cut, within_support
from jaxtrunc._special import counts


class _Parts(NamedTuple):
    """The lower limit, the law between and the upper limit, along a leading axis."""

    centre: Array  # means are measured from here, so that they keep their digits far out
    log_weights: Array
    means: Array
    between: routing.Part
    valid: Array


def _parts(base: Hooks, limits: Interval) -> _Parts:
    dtype, zero = base.joint_type(limits), jnp.zeros(limits.batch_shape(base), bool)
    low, high = (filled(end, end.dtype, zero) for end in own_bounds(base, limits))
    top, step = jnp.full_like(low, endless(low)), int(base.discrete)
    before, after = (counts.add(low, -1), counts.add(high, 1)) if step else (low, high)
    rows = Interval(
        jnp.stack([-top, low, after]), jnp.stack([before, high, top]), (False, False), limits.inner
    )
    log_weights = log_share(base, rows)

    family, first, last, _ = limits.prepare(base, dtype)
    first, last = within_support(family, first, last)
    # Where nothing lies between the limits, any sound point stands in.
    spare = with_rank(
        densest_point(make_cut(*(limits.inner or UNBOUNDED).prepare(base, dtype))), low.ndim
    )
    empty = ~(log_weights[1] > -jnp.inf)
    first, last = select(empty, (spare, spare), (first, last))
    between = family, first, last, True
    centre = lax.stop_gradient(jnp.clip(densest_point(make_cut(*between)), low, high))
    if base.discrete:
        gaps = [counts.to_float(counts.add(end, -centre), dtype) for end in (low, high)]
    else:
        gaps = [low - centre, high - centre]
    means = jnp.stack(
        [gaps[0], routing.mean(routed(*between, "mean_route", as_part=True), centre), gaps[1]]
    )
    valid = are_limits(low, high)
    return _Parts(centre, blend.normalized(log_weights), means, between, valid)


@smooth(careful=True)
def mean(base: Hooks, limits: Interval, origin: Array | None = None) -> Array:
    """The mean less `origin`, which has the type of x."""
    parts = _parts(base, limits)
    start, offset = parts.centre, blend.mean(parts.log_weights, parts.means)
    if origin is not None:
        start = counts.add(start, -origin) if base.discrete else start - origin
    return counts.or_nan(parts.valid, start.astype(offset.dtype) + offset)


@smooth(careful=True)
def variance(base: Hooks, limits: Interval) -> Array:
    parts = _parts(base, limits)
    spreads = jax.tree.map(
        lambda x, like: jnp.stack(
            [jnp.zeros_like(like), filled(x, like.dtype, like), jnp.zeros_like(like)]
        ),
        moments.scaled_variance(make_cut(*parts.between, as_part=True)),
        (parts.means[1],) * 2,
    )
    return counts.or_nan(parts.valid, blend.variance(parts.log_weights, parts.means, *spreads))
