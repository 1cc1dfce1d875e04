"""X given that X + Y lies in an interval, and the one integral that gives that event's probability.

Its integrand is the density of X at x, times the mass of Y on the interval less x. Most rows take
a rule that checks itself. The others take the panels of a density of any shape.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._backend.loops import any_anywhere
from jaxtrunc._core.batches import flattened
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._distributions.holder import Holder, interval_of, rebuilt
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._integrators import piecewise
from jaxtrunc._numerics import tanh_sinh
from jaxtrunc._numerics.chunks import in_chunks, where_hard
from jaxtrunc._queries import censoring, queries
from jaxtrunc._queries.single import Single
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp, refusal
from jaxtrunc._special.elementary import bits, clamp, eps, huge, with_value
from jaxtrunc._univariate.anchoring import anchored, densest_point
from jaxtrunc._univariate.levels import Level
from jaxtrunc._univariate.mass import Measure

# The rule leaves out this share of each endless tail of Y, beyond what X's peak needs of it.
_LEFT_OUT, _DEEPEST = {32: 1e-12, 64: 1e-22}, -2000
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

    def _noise_range(self, log_tail: Any) -> tuple[Array, Array]:
        """Its ends, or where an endless tail has this log-probability."""
        fixed, (start, end) = lax.stop_gradient(self), self._noise_ends()
        upper = np.array([False, True]).reshape(2, *(1,) * len(self.batch_shape))
        level = Level(jnp.asarray(log_tail, self.dtype), jnp.asarray(upper), log=True)
        bounds = interval_of(fixed.other_bounds) or UNBOUNDED
        first, last = queries.quantile(fixed._noise, bounds, level, None)
        return jnp.where(jnp.isinf(start), first, start), jnp.where(jnp.isinf(end), last, end)

    def _given(
        self, first: Array, last: Array, origin: Array, peaks: list[Array], exact: bool
    ) -> "Latent":
        """The law of X - origin, given that X + Y - origin lies between the two."""
        law = object.__new__(Latent)
        vars(law).update(vars(self), first=first, last=last, origin=origin, exact=exact)
        return law._replace(peaks=(peaks[0] - origin, peaks[1]))

    def _given_between(self, low: Array, high: Array, exact: bool = False) -> "Latent":
        """The same for X + Y. If that confines X far from 0, it is measured from there."""
        law = self._with_rank(low.ndim)
        start, end = with_rank(self._noise_range(math.log(1e-3)), low.ndim)
        near = lax.stop_gradient(jnp.where(jnp.isfinite(low), low, high) - (start / 2 + end / 2))
        width = jnp.where(jnp.isfinite(high - low), high - low, 0) + (end - start)
        origin = jnp.where(jnp.isfinite(near) & (width < jnp.abs(near) / 8), near, 0)
        return law._given(low - origin, high - origin, origin, law._peaks(), exact)


class Latent(Sum):
    """The law of X given X + Y, or given an interval for it. It is a density of any shape."""

    _static_fields = (*Sum._static_fields, "exact")
    exact: bool  # whether every interval is known to be a point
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
        own = self._base._guarded_log_density(clamp(self.origin + x, *self._base_ends()))
        if self.exact:
            return own + self._noise_density(low)
        rows = Interval(low, high, (False, False), interval_of(self.other_bounds))
        # The two differences are rounded, which a narrow interval would show.
        narrow = (high - low < jnp.abs(low) / 16) & (self.last > self.first)
        width = jnp.where(narrow, self.last - self.first, 1)
        share = jnp.log(width / jnp.where(narrow & (high > low), high - low, 1))
        return own + (censoring.any_rows(self._noise, rows, None) + share)

    def _window(self, x: Array) -> tuple[Array, Array]:
        """The values of Y that x leaves. Rounding may close it, but not empty it."""
        start, end = with_rank(self._noise_ends(), x.ndim)
        low, high = (jnp.clip(bound - x, start, end) for bound in (self.first, self.last))
        return low, high

    def _noise_density(self, y: Array) -> Array:
        return Single(self._noise, interval_of(self.other_bounds)).log_prob(y, None)

    def _breakpoints(self) -> Sequence[Array]:
        own = [x - self.origin for x in self._base._breakpoints() or ()]
        return [*self._bends(*self._noise_ends()), *own]

    def _bends(self, start: Array, end: Array) -> list[Array]:
        """The peak of X, and the x at which a bound meets the peak or an inner end of Y."""
        peak, other = self.peaks
        return [peak, self.first - other, self.last - other, self.first - start, self.last - end]


def log_between(law: Sum, low: Array, high: Array | None, least: Any = -np.inf) -> Array:
    """log P(low <= X + Y <= high), or the log-density where they are equal or `high` is None.

    A result under `least` need be no more than that. Arrays have the law's rank or more.
    """
    return (_log_between if law._shared_fields else _ELEMENTWISE)(
        law, low, high, jnp.asarray(least, low.dtype)
    )


def _log_between(law: Sum, low: Array, last: Array | None, least: Array) -> Array:
    low, high, least = jnp.broadcast_arrays(low, low if last is None else last, least)
    low, high, least = with_rank((low, high, least), max(low.ndim, len(law.batch_shape)))
    law = law._with_rank(low.ndim)
    latent, log_total = law._given_between(low, high, last is None), _log_total(law)
    (start, end), (first, last) = latent._ends(), law._ends()
    known = filled(law._is_valid(), bool, start) & ~jnp.isnan(low + 0 * jnp.sign(high) + log_total)
    whole = (low <= first) & (high >= last)
    used, shape = known & (start < end) & (low <= high) & ~whole, known.shape

    def slowly(arrays: dict[str, Any], used: Array) -> Array:
        part = Restriction(latent._replace(**arrays), valid=used).resolved()
        log_unit, size, _ = piecewise.integral(part, as_part=True)
        return log_unit + jnp.log(jnp.where(used & (log_unit > -jnp.inf), size, 1))

    if not known_size(shape) or on_a_mesh((law, low, high)):
        value = slowly({}, used) - log_total
    elif not law._base._verified or law._shared_fields:
        rows = flattened(latent, shape)._parameters(), used.ravel()
        value = in_chunks(slowly, rows, _CHUNK).reshape(shape) - log_total
    else:
        value, exact = _by_rule(latent, log_total, used, least)
        hard = used & ~exact
        rows = flattened(latent, shape)._parameters(), hard.ravel()
        mended = where_hard(rows[1], slowly, rows, value.ravel(), _HARD_CHUNK).reshape(shape)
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


def _at_nodes(law: Latent, x: Array) -> Array:
    return law._with_rank(x.ndim).log_density(x)


def _reach(law: Latent) -> tuple[Array, Array, Array]:
    """The range of Y that the rule covers, and the log of what lies beyond each endless side."""
    bounds, ends = interval_of(law.other_bounds) or UNBOUNDED, law._noise_ends()
    y = jnp.stack(jnp.broadcast_arrays(law.last - law.peaks[0], law.first - law.peaks[0]))
    like = filled(0, y.dtype, y[0], law._parameters())

    def endless() -> tuple[Array, Array, Array]:
        fixed, at = lax.stop_gradient((law, y))
        lower, upper = queries.log_tails(fixed._noise, bounds, at, None)
        depth = jnp.fmax(jnp.minimum(lower[0], upper[1]), _DEEPEST)
        log_tail = like + depth + math.log(_LEFT_OUT[bits(y)])
        return *fixed._noise_range(log_tail), log_tail

    is_endless = jnp.isinf(ends[0]) | jnp.isinf(ends[1])
    *found, log_tail = lax.cond(any_anywhere(is_endless), endless, lambda: (like,) * 3)
    lowest, highest = (jnp.where(jnp.isinf(x), y, x) for x, y in zip(ends, found, strict=True))
    return lowest, highest, log_tail


def _by_rule(law: Latent, log_total: Array, used: Array, least: Array) -> tuple[Array, Array]:
    """The log-probability from a few pieces, and where it can be trusted."""
    (start, end), (lowest, highest, log_tail) = law._ends(), _reach(law)
    start = jnp.where(law.first - highest > start, law.first - highest, start)
    end = jnp.where(law.last - lowest < end, law.last - lowest, end)
    # Between these two the interval holds all of Y, so the integral is a mass of X.
    bends = law._bends(lowest, highest)
    sure, until = bends[3], jnp.where(bends[4] < end, bends[4], end)
    left, pieces = filled(start, start.dtype, used), []
    middle = (jnp.zeros_like(left),) * 2
    for _ in range(3 if law.exact else _PIECES):
        within = (left >= sure) & (left < until)
        middle, left = select(within, ((left, until), until), (middle, left))
        right = end
        for x in bends:
            right = jnp.where((x > left) & (x < right), x, right)
        wanted = used & (right > left)
        pieces.append((jnp.where(wanted, left, 0), jnp.where(wanted, right, 0)))
        left = jnp.where(wanted, right, left)
    log_middle = jnp.full_like(left, -jnp.inf)
    if not law.exact:
        low, high = (law.origin + x for x in middle)
        rows = Interval(low, high, (True, False), interval_of(law.bounds))
        log_middle = jnp.where(low < high, censoring.any_rows(law._base, rows, None), log_middle)

    log_f = Partial(_at_nodes, law)
    columns = [jnp.stack(column) for column in zip(*pieces, strict=True)]
    each = lax.map(lambda ends: tanh_sinh.integral(log_f, *ends), columns)
    sums = each.total, lax.stop_gradient(each).spread, each.edges
    tops = each.top - with_rank(lax.stop_gradient(log_total), each.top.ndim)
    top = lax.stop_gradient(jnp.maximum(jnp.maximum(tops.max(0), log_middle), -huge(tops)))
    total, error, edges = ((x * jnp.exp(tops - top[None])).sum(0) for x in sums)
    total *= jnp.exp(lax.stop_gradient(log_total) - log_total)
    total += jnp.where(log_middle > -jnp.inf, jnp.exp(log_middle - top), 0)
    value = top + jnp.log(total)

    kind, fixed = bits(value), lax.stop_gradient(law)
    tolerance = tanh_sinh.TOLERANCE[kind]
    converged = error <= total * tanh_sinh.agreement(value)
    converged &= (edges <= tolerance * total) & jnp.isfinite(value)
    peak, other = fixed.peaks[0] + fixed.origin, fixed.peaks[1]
    places = lax.stop_gradient(jnp.stack(jnp.broadcast_arrays(lowest, highest, other)))
    heights = fixed._noise_density(places)
    # Nodes are rounded, so neither law may be narrow for its place.
    own = jnp.abs(peak) * jnp.exp(fixed._base.log_density(peak) - log_total)
    converged &= ~(jnp.fmax(own, jnp.abs(other) * jnp.exp(heights[2])) > _NARROWEST[kind])
    heights = jnp.where((law.first == law.last)[None], heights[:2], log_tail[None])
    omitted = (
        jnp.where(jnp.isinf(x), height, -jnp.inf)
        for x, height in zip(law._noise_ends(), heights, strict=True)
    )
    left_out = jnp.maximum(*omitted)
    exact = converged & (left_out < value + math.log(tolerance))
    return value, exact | (jnp.maximum(value + jnp.where(converged, 0, 60), left_out) < least)
