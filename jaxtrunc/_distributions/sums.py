"""X given that X + Y lies in an interval, and the one integral that gives that event's probability.

Its integrand is the density of X at x, times the mass of Y on the interval less x. Most rows take
a fixed rule that checks itself. The others take the panels of a density of any shape.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._backend.loops import any_anywhere
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._distributions.holder import Holder, interval_of, rebuilt
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._integrators import piecewise
from jaxtrunc._integrators.charts import column
from jaxtrunc._numerics.chunks import in_chunks, where_hard
from jaxtrunc._queries import censoring, queries
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp, refusal
from jaxtrunc._special.elementary import bits, clamp, eps, huge, with_value
from jaxtrunc._univariate.anchoring import anchored, densest_point
from jaxtrunc._univariate.levels import Level
from jaxtrunc._univariate.mass import Measure

# The tanh-sinh rule's nodes on each side of a piece's middle, and their step.
_RULE = {32: (20, 0.155), 64: (56, 0.065)}
# It is trusted if half its nodes agree this well, which leaves about the square of that.
_AGREEMENT, _TOLERANCE = {32: 1e-3, 64: 1e-7}, {32: 1e-6, 64: 1e-13}
# It leaves out this much of each endless tail of Y.
_LEFT_OUT = {32: 1e-14, 64: 1e-24}
# The most that a peak's height times its distance from 0 may be.
_NARROWEST = {32: 1e2, 64: 1e4}
_PIECES, _HARD_CHUNK, _CHUNK = 6, 8, 512
# The rounding in the log-density of a cut X at which it is refused.
_MOST_ROUNDING = 2e-4


class Sum(Holder):
    """X is the base. `other`, `other_form` and `other_bounds` hold Y, as their like hold X."""

    _static_fields = (*Holder._static_fields, "other_form")
    other: Any
    other_form: Any
    other_bounds: Any = None

    @property
    def noise(self) -> Any:
        """The law of Y."""
        if self.other_bounds is None:
            return self._noise
        return Truncated._from_parts(None, (self._noise, interval_of(self.other_bounds)))

    @property
    def _noise(self) -> Any:
        noise = rebuilt(self.other_form, self.other)
        return noise if self._precision is None else noise._cast(self._precision)

    @property
    def _noise_support(self) -> tuple[Any, Any]:
        return self.other_bounds or self._noise.support

    def _noise_ends(self) -> tuple[Array, Array]:
        start, end = self._noise_support
        return jnp.asarray(start, self.dtype), jnp.asarray(end, self.dtype)

    def _own_type(self) -> Any:
        return {name: x for name, x in self._parameters().items() if name != "inner"}

    def _is_valid(self) -> Array:
        valid = super()._is_valid() & self._noise._is_valid()
        for bounds in (self.bounds, self.other_bounds):
            valid &= True if bounds is None else bounds[0] < bounds[1]
        return valid

    def _peaks(self) -> list[Array]:
        """Where X and Y are densest. On a kink of the density, such a point moves with it."""
        laws = (self._base, self.bounds), (self._noise, self.other_bounds)
        cuts = (anchored(Restriction(family, *bounds or ())) for family, bounds in laws)
        return [
            x.family.coordinate().position(x.anchor) if x.family._kinked else densest_point(x)
            for x in cuts
        ]

    def _noise_range(self, tail: float) -> tuple[Array, Array]:
        """Its ends, or where an endless tail has this probability."""
        fixed, (start, end) = lax.stop_gradient(self), self._noise_ends()
        upper = np.array([False, True]).reshape(2, *(1,) * len(self.batch_shape))
        level = Level(jnp.asarray(tail, self.dtype), jnp.asarray(upper))
        bounds = interval_of(fixed.other_bounds) or UNBOUNDED
        first, last = queries.quantile(fixed._noise, bounds, level, None)
        return jnp.where(jnp.isinf(start), first, start), jnp.where(jnp.isinf(end), last, end)

    def _given(self, first: Array, last: Array, origin: Array) -> "Latent":
        """The law of X - origin, given that X + Y - origin lies between the two."""
        peak, other_peak = self._peaks()
        law = object.__new__(Latent)
        vars(law).update(vars(self), first=first, last=last, origin=origin)
        return law._replace(peaks=(peak - origin, other_peak))

    def _given_between(self, low: Array, high: Array) -> "Latent":
        """The same for X + Y. If that confines X far from 0, it is measured from there."""
        law, (start, end) = self._with_rank(low.ndim), with_rank(self._noise_range(1e-3), low.ndim)
        near = lax.stop_gradient(jnp.where(jnp.isfinite(low), low, high) - (start / 2 + end / 2))
        width = jnp.where(jnp.isfinite(high - low), high - low, 0) + (end - start)
        origin = jnp.where(jnp.isfinite(near) & (width < jnp.abs(near) / 8), near, 0)
        return law._given(low - origin, high - origin, origin)


class Latent(Sum):
    """The law of X given X + Y, or given an interval for it. It is a density of any shape."""

    peaks: Any

    def __repr__(self) -> str:
        return f"Convolved({self.base!r}, {self.noise!r}).latent({self.first})"

    @property
    def support(self) -> tuple[Array, Array]:
        (start, end), (least, most) = self._base_support, self._noise_support
        start, end = start - self.origin, end - self.origin
        low = jnp.where(self.first > -np.inf, self.first - most, -np.inf)
        high = jnp.where(self.last < np.inf, self.last - least, np.inf)
        return jnp.where(low > start, low, start), jnp.where(high < end, high, end)

    def log_density(self, x: Array) -> Array:
        low, high = self.first - x, self.last - x
        rows = Interval(low, high, (False, False), interval_of(self.other_bounds))
        # The two differences are rounded, which a narrow interval would show.
        narrow = (high - low < jnp.abs(low) / 16) & (self.last > self.first)
        width = jnp.where(narrow, self.last - self.first, 1)
        share = jnp.log(width / jnp.where(narrow & (high > low), high - low, 1))
        own = self._base._guarded_log_density(clamp(self.origin + x, *self._base_ends()))
        return own + (censoring.any_rows(self._noise, rows, None) + share)

    def _breakpoints(self) -> Sequence[Array]:
        own = [x - self.origin for x in self._base._breakpoints() or ()]
        return [*self._bends(*self._noise_ends()), *own]

    def _bends(self, start: Array, end: Array) -> list[Array]:
        """The peak of X, and the x at which a bound meets the peak or an inner end of Y."""
        peak, other = self.peaks
        return [peak, self.first - other, self.last - other, self.first - start, self.last - end]


def log_between(law: Sum, low: Array, high: Array, least: Any = -np.inf) -> Array:
    """log P(low <= X + Y <= high), or the log-density where they are equal.

    A result under `least` need be no more than that. Arrays have the law's rank or more.
    """
    low, high, least = jnp.broadcast_arrays(low, high, jnp.asarray(least, low.dtype))
    return (_log_between if law._shared_fields else _ELEMENTWISE)(law, low, high, least)


def _log_between(law: Sum, low: Array, high: Array, least: Array) -> Array:
    low, high, least = with_rank((low, high, least), max(low.ndim, len(law.batch_shape)))
    law = law._with_rank(low.ndim)
    latent, log_total = law._given_between(low, high), _log_total(law)
    (start, end), (first, last) = latent._ends(), law._ends()
    known = filled(law._is_valid(), bool, start) & ~jnp.isnan(low + 0 * jnp.sign(high) + log_total)
    whole = (low <= first) & (high >= last)
    used, shape = known & (start < end) & (low <= high) & ~whole, known.shape

    def slowly(arrays: dict[str, Any], used: Array) -> Array:
        part = Restriction(latent._replace(**arrays), valid=used).resolved()
        log_unit, size, _ = piecewise.integral(part, as_part=True)
        return log_unit + jnp.log(jnp.where(used & (log_unit > -jnp.inf), size, 1))

    def flat(x: Any, _: int = 0) -> Array:
        return jnp.broadcast_to(x, shape).ravel()

    if not known_size(shape) or on_a_mesh((law, low, high)):
        value = slowly({}, used) - log_total
    elif not law._base._verified or law._shared_fields:
        rows = latent._rebatched(flat)._parameters(), flat(used)
        value = in_chunks(slowly, rows, _CHUNK).reshape(shape) - log_total
    else:
        value, exact = _by_rule(latent, log_total, used, least)
        hard, size = used & ~exact, min(_HARD_CHUNK, math.prod(shape))
        rows = latent._rebatched(flat)._parameters(), flat(hard)
        mended = where_hard(rows[1], slowly, rows, flat(value), size).reshape(shape)
        value = jnp.where(hard, mended - log_total, value)
    value = with_value(value, jnp.where((value > 0) & (low < high), 0, value))
    # Where the interval is as wide as Y's range, a piece opens that second derivatives would miss.
    slack = (high - low) - with_rank(jnp.subtract(*law._noise_ends()[::-1]), low.ndim)
    value += refusal(1, jnp.where(jnp.isfinite(slack), slack, 1), slack == 0)
    return counts.or_nan(known, jnp.where(used, value, jnp.where(whole, 0, -jnp.inf)))


_ELEMENTWISE = elementwise_jvp(_log_between)


def _log_total(law: Sum) -> Array:
    """The log of the integral of the base's `log_density`, or NaN if too few digits are left."""
    if law.bounds is None and law._base.normalized:
        return jnp.zeros((), law.dtype)
    log = Measure.of(Restriction(law._base, *law.bounds or ())).log_integral()
    return counts.or_nan(eps(log) * jnp.abs(log) < _MOST_ROUNDING, log)


def _by_rule(law: Latent, log_total: Array, used: Array, least: Array) -> tuple[Array, Array]:
    """The log-probability from a few pieces, and where it can be trusted."""
    (start, end), (lowest, highest) = law._ends(), law._noise_range(_LEFT_OUT[bits(least)])
    start = jnp.where(law.first - highest > start, law.first - highest, start)
    end = jnp.where(law.last - lowest < end, law.last - lowest, end)
    # Between these two the interval holds all of Y, so the integral is a mass of X.
    bends = law._bends(lowest, highest)
    sure, until = bends[3], jnp.where(bends[4] < end, bends[4], end)
    left, pieces = filled(start, start.dtype, used), []
    middle = (jnp.zeros_like(left),) * 2
    for _ in range(_PIECES):
        within = (left >= sure) & (left < until)
        middle, left = select(within, ((left, until), until), (middle, left))
        right = end
        for x in bends:
            right = jnp.where((x > left) & (x < right), x, right)
        wanted = used & (right > left)
        pieces.append((jnp.where(wanted, left, 0), jnp.where(wanted, right - left, 0)))
        left = jnp.where(wanted, right, left)
    ends = [law.origin + x for x in middle]
    rows = Interval(ends[0], ends[1], (True, False), interval_of(law.bounds))
    log_middle = jnp.where(ends[0] < ends[1], censoring.any_rows(law._base, rows, None), -jnp.inf)

    def if_needed(given: list[Array]) -> tuple[Array, ...]:
        zero = jnp.zeros_like(given[0])
        nothing = zero - jnp.inf, zero, zero, zero
        return lax.cond(any_anywhere(given[1] > 0), lambda: _piece(law, *given), lambda: nothing)

    columns = [jnp.stack(column) for column in zip(*pieces, strict=True)]
    tops, *sums = lax.map(if_needed, columns)
    tops -= with_rank(lax.stop_gradient(log_total), tops.ndim)
    top = lax.stop_gradient(jnp.maximum(jnp.maximum(tops.max(0), log_middle), -huge(tops)))
    total, error, edges = ((x * jnp.exp(tops - top[None])).sum(0) for x in sums)
    total *= jnp.exp(lax.stop_gradient(log_total) - log_total)
    total += jnp.where(log_middle > -jnp.inf, jnp.exp(log_middle - top), 0)
    value = top + jnp.log(total)

    kind, fixed = bits(value), lax.stop_gradient(law)
    # Far out, the logs' own rounding is no error of the rule.
    converged = error <= total * jnp.maximum(_AGREEMENT[kind], 4 * eps(value) * jnp.abs(value))
    converged &= (edges <= _TOLERANCE[kind] * total) & jnp.isfinite(value)
    bounds = interval_of(fixed.other_bounds) or UNBOUNDED
    peak, other = fixed.peaks[0] + fixed.origin, fixed.peaks[1]
    places = lax.stop_gradient(jnp.stack(jnp.broadcast_arrays(lowest, highest, other)))
    heights = queries.log_prob(fixed._noise, bounds, places, None)
    # Nodes are rounded, so neither law may be narrow for its place.
    own = jnp.abs(peak) * jnp.exp(fixed._base.log_density(peak) - log_total)
    converged &= ~(jnp.fmax(own, jnp.abs(other) * jnp.exp(heights[2])) > _NARROWEST[kind])
    heights = jnp.where((law.first == law.last)[None], heights[:2], math.log(_LEFT_OUT[kind]))
    omitted = (
        jnp.where(jnp.isinf(x), height, -jnp.inf)
        for x, height in zip(law._noise_ends(), heights, strict=True)
    )
    left_out = jnp.maximum(*omitted)
    exact = converged & (left_out < value + math.log(_TOLERANCE[kind]))
    return value, exact | (jnp.maximum(value + jnp.where(converged, 0, 60), left_out) < least)


@elementwise_jvp
def _piece(law: Latent, start: Array, width: Array) -> tuple[Array, ...]:
    """The log of a unit; and in it the integral, its error, and the outermost terms."""
    count, step = _RULE[bits(start)]
    w = step * np.arange(-count, count + 1)
    places = 1 / (1 + np.exp(-np.pi * np.sinh(w)))
    weights = step * np.pi * np.cosh(w) * places * places[::-1]
    table = places, np.log(weights), (-1.0) ** np.arange(len(w))
    shares, log_weights, signs = (column(x, start) for x in table)
    logs = (
        law._with_rank(start.ndim + 1).log_density(start[None] + width[None] * shares) + log_weights
    )
    logs = stored_with_derivatives(jnp.where(width[None] > 0, logs, -jnp.inf))
    top = lax.stop_gradient(logs.max(0))
    terms = stored_with_derivatives(jnp.where(logs > -jnp.inf, jnp.exp(logs - top[None]), 0))
    unit = lax.stop_gradient(jnp.where(width > 0, width, 1))
    checks = jnp.abs((signs * terms).sum(0)), terms[0] + terms[-1]
    return top + jnp.log(unit), terms.sum(0) * (width / unit), *lax.stop_gradient(checks)
