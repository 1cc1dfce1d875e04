"""The continuous ranked probability score: the integral of the square of a law's tail.

A built-in law takes a short rule between two of its quantiles. Where that fails, and for any other
law, the score is the mass of a density of any shape.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._backend.fusion import stored
from jaxtrunc._core.batches import batch_of, flattened
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import both_directions, filled, select, with_rank
from jaxtrunc._integrators import piecewise
from jaxtrunc._integrators.charts import column
from jaxtrunc._numerics import tanh_sinh
from jaxtrunc._numerics.chunks import where_hard
from jaxtrunc._queries import censoring, queries
from jaxtrunc._queries.compilation import for_derivatives, in_layout
from jaxtrunc._queries.layout import Cost
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import bits, eps
from jaxtrunc._univariate.anchoring import anchored, densest_point
from jaxtrunc._univariate.levels import Level

# A tail's power is read between these distances, and those for counts.
_FAR = {32: (1e12, 1e15), 64: (1e120, 1e150), "counts": (2**20, 2**30)}
# The score is refused if the floats around y are further apart than this share of it.
_MOST_ROUNDING = 1e-3
# The rule leaves out this share of each tail, and adds up so many counts.
_LEFT_OUT, _COUNTS = {32: 1e-8, 64: 1e-14}, 128
_HARD_CHUNK = 8


class _Squares(Hooks):
    """The square of the law's cdf before y, and of its sf after y, which is the `upper` side."""

    _static_fields = (*Hooks._static_fields, "discrete")
    _shared_fields = ("kind",)
    kind: Any

    @classmethod
    def of(cls, kind: Any, y: Array, upper: Array) -> "_Squares":
        parts = {"y": y, "upper": upper, "kind": kind, "discrete": kind.discrete}
        return object.__new__(cls)._replace(**parts, _precision=y.dtype)

    def log_density(self, x: Array) -> Array:
        lower, upper = (2 * log.astype(self.dtype) for log in self.kind.log_tails(x, None))
        if not self.discrete:
            return jnp.where(self.upper, upper, lower)
        # The count k stands for the step of the cdf from k to k + 1, of which y may take a share.
        share = -counts.minus(x, self.y)
        split = (share > 0) & (share < 1)
        part, below, above = select(split, (share, lower, upper), (0.5, 0, 0))
        both = jnp.logaddexp(jnp.log(part) + below, jnp.log1p(-part) + above)
        return jnp.where(split, both, jnp.where(share > 0, lower, upper))

    def _breakpoints(self) -> Sequence[Array]:
        return ()


def _log_square(kind: Any, y: Array, upper: Array, x: Array) -> Array:
    return _Squares.of(kind, y, upper)._with_rank(x.ndim).log_density(x)


def _held(y: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """y brought into a range, and its distance from there."""
    held = jnp.where(y <= first, first, jnp.where(y >= last, last, y))
    return held, jnp.where(y <= first, held - y, y - held)


def _is_coarse(y: Array, value: Array) -> Array:
    return eps(y) * jnp.abs(y) > _MOST_ROUNDING * value


def _seen(kind: Any, limits: Interval, y: Array) -> tuple[Array, ...]:
    """Where the input is valid, the censored law's two ends, and y; all of one rank."""
    low, high, start, end = censoring.own_bounds(kind, limits, *kind.ends())
    y = counts.as_float(y, kind._joint_type(limits, y))
    low, high, start, end, y = with_rank((low, high, start, end, y), max(y.ndim, low.ndim))
    start, end = (jnp.where(x < low, low, jnp.where(x > high, high, x)) for x in (start, end))
    return censoring.are_limits(low, high) & ~jnp.isnan(y), start, end, y


def by_tails(kind: Any, limits: Interval, y: Array) -> Array:
    """For a kind of law that can be cut, as it is seen between censoring limits."""
    family = getattr(kind, "family", None)
    built_in = family is not None and family._verified and not family._has_user_map
    return (_mostly_by_rule if built_in else _as_a_mass)(kind, limits, y)


def _by_rule(kind: Any, limits: Interval, y: Array) -> tuple[Array, Array]:
    """The score, and where it can be trusted."""
    valid, start, end, y = _seen(kind, limits, y)
    fixed, upper = lax.stop_gradient(kind), both_directions(y, int) > 0
    # Each tail is measured from the limit at which it starts, so a tiny score keeps its digits.
    log_tail = filled(math.log(_LEFT_OUT[bits(y)]), y.dtype, upper)
    if jax.tree.leaves(limits):
        at = lax.stop_gradient(jnp.stack(jnp.broadcast_arrays(end, start)))
        below, above = fixed.log_tails(at, None)
        log_tail += jnp.where(upper, above, below).astype(y.dtype)
    found = counts.as_float(fixed.quantile(Level(log_tail, upper, log=True), None), y.dtype)
    if kind.discrete:  # near a point mass, the next counts hold the derivatives
        found += jnp.where(upper, 2, -2).astype(y.dtype)
    low, high = _held(found, *(counts.as_float(x, y.dtype)[None] for x in (start, end)))[0]
    held, gap = _held(y, low, high)
    if kind.discrete:
        k = counts.add(counts.to_count(low)[None], column(range(_COUNTS), start))
        squares = jnp.exp(_log_square(kind, held, upper[0], k))
        value = gap + jnp.where(k < counts.to_count(high)[None], squares, 0).sum(0)
        error = jnp.where(high - low <= _COUNTS, 0, jnp.inf)
    else:
        peak = densest_point(anchored(queries.restriction(fixed.family, fixed.bounds, y)))
        peak = jnp.where((peak > low) & (peak < high) & (peak != held), peak, held)
        before = peak < held
        points = jnp.stack([low, *select(before, (peak, held), (held, peak)), high])
        sides = jnp.stack([jnp.zeros_like(before), ~before, jnp.ones_like(before)])

        def piece(given: tuple[Array, ...]) -> tanh_sinh.Sums:
            return tanh_sinh.integral(Partial(_log_square, kind, held, given[2]), *given[:2])

        each = lax.map(piece, (points[:-1], points[1:], sides))
        value = gap + (jnp.exp(each.top) * each.total).sum(0)
        error = (jnp.exp(each.top) * each.spread).sum(0) / tanh_sinh.agreement(jnp.log(value))
    # A power tail that is left out holds up to 100 times this, or else this is far from small.
    left_out = jnp.where(jnp.stack([low, high]) == found, jnp.exp(2 * log_tail), 0).sum(0)
    left_out *= 100 * jnp.maximum(high - low, int(kind.discrete)) / tanh_sinh.TOLERANCE[bits(y)]
    exact = (jnp.maximum(error, left_out) <= value) & (value < jnp.inf) & ~jnp.isnan(found).any(0)
    return value, valid & exact & ~_is_coarse(held, value)


def _rule_or_mass(kind: Any, limits: Interval, y: Array) -> Array:
    law = kind, limits, y
    if not known_size(shape := batch_of(law)) or on_a_mesh(law):
        return _as_a_mass(*law)
    # A Python float would otherwise become a column of 64 bits.
    dtype, law = kind._joint_type(limits, y), (kind, limits, jnp.broadcast_to(y, shape))
    law = jax.tree.map(lambda x: x.astype(dtype) if x.weak_type and x.dtype.kind == "f" else x, law)
    value, exact = _by_rule(*law)
    rows = flattened(law, shape)
    return where_hard(~exact.ravel(), _as_a_mass, rows, value.ravel(), _HARD_CHUNK).reshape(shape)


_mostly_by_rule = elementwise_jvp(
    _rule_or_mass, layout=for_derivatives(lambda _: Cost(tables=True), law=3)
)


@in_layout(lambda _: Cost(tables=True), law=3)
def _as_a_mass(kind: Any, limits: Interval, y: Array) -> Array:
    valid, start, end, y = _seen(kind, limits, y)
    first, last = (counts.as_float(x, y.dtype) for x in (start, end))
    held, gap = _held(jnp.where(jnp.isfinite(y), y, 0), first, last)

    # The two sides of y lie along a leading axis.
    upper = both_directions(held, int) > 0
    squares = _Squares.of(kind, held[None], upper)
    middle = jnp.clip(counts.to_count(jnp.ceil(held)), start, end) if kind.discrete else held
    low, high = select(upper, (middle[None], end[None]), (start[None], middle[None]))
    used = valid[None] & (low < high)
    law = Restriction(squares, low, counts.add(high, -1) if kind.discrete else high, used)
    log_unit, size, _ = piecewise.integral(law.resolved(), as_part=True)
    value = jnp.where(used, jnp.exp(log_unit) * size, 0).sum(0) + gap
    coarse = used.any(0) & _is_coarse(held, value)

    # It diverges if a square ends as a power that falls no faster than 1 / x.
    near, far = _FAR["counts" if kind.discrete else bits(y)]
    probes = (
        column([near, (near * far) ** 0.5, far], low)
        * jnp.where(upper, 1, -jnp.ones_like(low))[None]
    )
    logs = lax.stop_gradient(squares._with_rank(y.ndim + 2)).log_density(probes)
    inner, outer = (logs[:2] - logs[1:]) / (math.log(far / near) / 2)
    slow = (outer < 1 + 1e-4) & (outer > 1e-3) & (outer < inner * (1 + 1e-3))
    endless = (slow[0] & (first == -jnp.inf)) | (slow[1] & (last == jnp.inf)) | jnp.isinf(y)
    valid &= ~jnp.isnan(logs).all((0, 1))
    return counts.or_nan(valid, jnp.where(endless, jnp.inf, counts.or_nan(~coarse, value)))


def _by_formula(base: Hooks, interval: Interval, y: Array) -> Array:
    law = queries.restriction(base, interval, y)
    y = with_rank(counts.as_float(y, law.family.dtype), len(law.family.batch_shape))
    value: Any = law.family._crps_route(law.low, law.high, y)
    return counts.or_nan(law.resolved().valid, jnp.where(jnp.isinf(y), jnp.inf, value))


by_formula = elementwise_jvp(_by_formula, False, stored, for_derivatives(lambda _: Cost()))
