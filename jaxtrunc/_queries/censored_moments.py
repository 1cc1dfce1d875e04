"""The mean and variance of a censored law: a mixture of its two limits and the law between."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._numerics import blend
from jaxtrunc._numerics.blend import Spread
from jaxtrunc._queries.censoring import are_limits, endless, log_share, own_bounds
from jaxtrunc._queries.compilation import differentiable, is_elementwise
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import lost_share, next_up
from jaxtrunc._univariate import edges, tails
from jaxtrunc._univariate.anchoring import anchored, checked, densest_point


class _Parts(NamedTuple):
    """The lower limit, the law between and the upper limit."""

    centre: Array  # means are measured from here, so that they keep their digits far out
    weights: tuple[list[Array], list[Array]]  # as units and logs
    gaps: list[Array]  # the limits, from `centre`
    between: Cut
    valid: Array

    def placed(self, offset: Array, origin: Array | None) -> Array:
        """A mean less `origin`, from its offset."""
        start = self.centre.astype(offset.dtype)
        if origin is not None:
            start = counts.difference(
                *with_rank((self.centre, origin), max(origin.ndim, offset.ndim)), offset.dtype
            )
        mean = start + with_rank(counts.or_nan(self.valid, offset), start.ndim)
        return edges.underived(mean, self.between.family)


@elementwise_jvp
def _from_tails(log_cdf: list[Array], log_sf: list[Array]) -> list[Array]:
    """The logs of the three weights, from the tails at both limits.

    The middle one is a difference. Where that cancels, the limits outweigh it by as much in every
    moment, so no digit of a moment is lost.
    """
    lower = log_cdf[1] < log_sf[0]
    more, less = select(lower, (log_cdf[1], log_cdf[0]), (log_sf[0], log_sf[1]))
    middle = more + jnp.where(less > -jnp.inf, jnp.log(lost_share(more - less)), 0)
    return [log_cdf[0], jnp.where(more > less, middle, -jnp.inf), log_sf[1]]


def _as_parts(parts: list[Any]) -> list[Any]:
    """With the leading axis that `blend` adds up."""
    return jax.tree.map(lambda x: x[None], parts)


def _parts(base: Hooks, limits: Interval) -> _Parts:
    dtype, zero = base._joint_type(limits), jnp.zeros(limits.batch_shape(base), bool)
    low, high = (filled(end, end.dtype, zero) for end in own_bounds(base, limits))
    before, after = (counts.add(low, -1), counts.add(high, 1)) if base.discrete else (low, high)
    law = limits.prepare(base, dtype)
    whole = (limits.inner or UNBOUNDED).prepare(base, dtype).with_rank(low.ndim)
    if is_elementwise(base, of_mass=True):
        # Three masses in one integral compile to a fifth less than the tails below would.
        top = jnp.full_like(low, endless(low))
        ends = jnp.stack([-top, low, after]), jnp.stack([before, high, top])
        # A user's formula needs forward mode. A built-in law is in that already.
        share = log_share if base._verified else elementwise_jvp(log_share)
        log_weights = list(
            stored_with_derivatives(share(base, Interval(*ends, (False, False), limits.inner)))
        )
    else:
        # Tails need no integral of the whole, and share one search and one inspection of it.
        whole = tails.with_peak(whole)
        sides = tails.log_tails(whole.with_rank(low.ndim + 1), jnp.stack([before, high]))
        log_weights = stored_with_derivatives(
            _from_tails(*map(list, stored_with_derivatives(sides)))
        )

    # Where nothing lies between the limits, the whole law's densest point stands in.
    empty = ~(log_weights[1] > -jnp.inf)
    start, end = select(empty, whole.ends(), law.ends())
    cut = anchored(Restriction(law.family, start, end, peak=whole.peak))
    cut = checked(cut, as_part=True) if whole.peak is None else cut
    x = densest_point(cut)
    start, end, left, right = select(empty, (x, x, 0, 0), (cut.low, cut.high, cut.left, cut.right))
    between = cut._replace(low=start, high=end, left=left, right=right)
    centre = stored_with_derivatives(lax.stop_gradient(jnp.clip(x, low, high)))
    if base.discrete:
        gaps = [counts.to_float(counts.add(end, -centre), dtype) for end in (low, high)]
    else:
        gaps = [low - centre, high - centre]
    units = _as_parts([with_rank(jnp.ones((), dtype), low.ndim)] * 3)
    logs, log_total = blend.normalized(units, _as_parts(log_weights))
    valid = are_limits(low, high) & ~jnp.isnan(log_total[0])
    return _Parts(centre, (units, stored_with_derivatives(logs)), gaps, between, valid)


@differentiable("moments")
def mean(base: Hooks, limits: Interval, origin: Array | None = None) -> Array:
    """The mean less `origin`."""
    base = base._cast(base._joint_type(limits, origin))
    parts = _parts(base, limits)
    peak = None if base._verified else parts.between.anchor
    middle = stored_with_derivatives(
        base._methods.mean(parts.between.restriction._replace(peak=peak), parts.centre)
    )
    means = _as_parts([parts.gaps[0], middle, parts.gaps[1]])
    return parts.placed(blend.mean(*parts.weights, means)[0], origin)


def _two_moments(base: Hooks, limits: Interval, origin: Array | None = None) -> Spread:
    parts = _parts(base, limits)
    first, last = (Spread(jnp.zeros_like(x), jnp.zeros_like(x), x) for x in parts.gaps)
    middle = stored_with_derivatives(base._methods.spread(parts.between, parts.centre))
    scale, variance, offset = (
        x[0] for x in blend.spread(*parts.weights, _as_parts([first, middle, last]))
    )
    variance = edges.underived(variance, parts.between.family)
    return Spread(scale, counts.or_nan(parts.valid, variance), parts.placed(offset, origin))


two_moments = differentiable("moments")(_two_moments)


@differentiable("moments")
def spread(base: Hooks, limits: Interval) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    return _two_moments(base, limits).both_forms()


@jax.jit
def expect(base: Any, limits: Interval, f: Closure) -> Array:
    """E f of a censored law, from the queries of its base's `Kind`."""
    dtype, zero = base._joint_type(limits), jnp.zeros(limits.batch_shape(base), bool)
    low, high = (filled(end, end.dtype, zero) for end in own_bounds(base, limits))
    top, strict = endless(low), (not base.discrete, not base.discrete)

    def between(used: Array) -> Interval:
        """The values between the limits, or where they are not `used` all values."""
        first, last = (counts.add(low, 1), counts.add(high, -1)) if base.discrete else (low, high)
        first, last = select(used, (first, last), (-top, top))
        return Interval(first, last, strict)

    apart = counts.add(low, 1) < high if base.discrete else lax.stop_gradient(next_up(low) < high)
    rows = Interval(None, low, (False, False)), between(apart), Interval(high, None, (False, False))
    logs = [base.log_prob_between(row, None) for row in rows]
    logs[1] = jnp.where(apart, logs[1], -jnp.inf)
    units = _as_parts([with_rank(jnp.ones((), dtype), low.ndim)] * 3)
    # Equal limits count their own probability twice, and normalising mends that.
    weights, log_total = blend.normalized(units, _as_parts(logs))

    # f may be unsound at a limit that has no weight, or between limits that have all of it.
    inner, ends = logs[1] > -jnp.inf, [counts.as_float(end, dtype) for end in (low, high)]
    fallback = lax.stop_gradient(
        jnp.where(inner, 0, jnp.where(logs[0] > logs[2], ends[0], ends[1]))
    )
    middle = base.cut(between(inner)).expect(f, inner, fallback)
    first, last = (_at(f, end, log > -jnp.inf) for log, end in zip(logs[::2], ends, strict=True))
    value = blend.mean(units, weights, _as_parts([first, middle, last]))[0]
    return base.underived(counts.or_nan(are_limits(low, high) & ~jnp.isnan(log_total[0]), value))


@functools.partial(jnp.vectorize, excluded={0})
def _at(f: Closure, x: Array, used: Array) -> Array:
    """f at x where it is `used`. Elsewhere it is 0, and no NaN reaches its derivatives."""
    held = jax.tree.map(lambda leaf: jnp.where(used, leaf, lax.stop_gradient(leaf)), (f, x))
    return jnp.where(used, held[0](x.dtype, held[1]), 0)
