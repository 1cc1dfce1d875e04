"""The compiled queries of censored data. `limits` are those of a censored law."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.context import known_size
from jaxtrunc._backend.fusion import stored_together
from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks, Typed
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.rows import band, is_near
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._queries import queries
from jaxtrunc._queries.compilation import (
    compiled,
    cost_of,
    differentiable,
    for_derivatives,
    is_elementwise,
)
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import capped, huge, next_up, with_value
from jaxtrunc._univariate import edges, mass, tails
from jaxtrunc._univariate.mass import Measure

# Within the limits, a value is on one only if the band there holds under this much of its mass.
_LOG_SLIGHT = math.log(1e-3)
# With so many rows for each law, the masses beyond its limits are found once.
_ROWS_PER_LIMIT = 16

# The log-likelihood of rows, and the log-density at a finite end of each, or None if not asked for.
Between = Callable[[Interval, Array | None], tuple[Array, Array | None]]


def endless(like: Array) -> Any:
    """+inf, or the count that stands for it."""
    return counts.infinity() if counts.is_count(like) else jnp.inf


def own_bounds(base: Typed, interval: Interval, *others: Array) -> tuple[Array, ...]:
    """An interval's own two bounds and other points, all of one type and rank. None is infinite."""
    kind = counts.count_type() if base.discrete else base._joint_type(interval, others)
    top = endless(jnp.zeros((), kind))
    low = -top if interval.low is None else interval.low
    high = top if interval.high is None else interval.high
    rank = max([len(interval.batch_shape(base)), *(x.ndim for x in others)])
    return with_rank(tuple(inputs.cast(x, kind) for x in (low, high, *others)), rank)


def are_limits(low: Array, high: Array) -> Array:
    """Where a law can be censored at these bounds."""
    top = endless(low)
    return (low <= high) & (low < top) & (high > -top) & ~counts.is_nan(low)


def _has_closed_tails(base: Hooks, rows: Interval) -> bool:
    return rows.inner is None and "tails" in base._methods.closed


def _is_exact(rows: Interval, low: Array, high: Array) -> Array:
    return (low == high) & (not any(rows.strict))


def _by_tails(base: Hooks, rows: Interval, any_left: bool) -> tuple[Array, Array]:
    """Rows that are exact or one-sided, from the family's closed tails; and the density there.

    Survival data have no lower tails, which often cost the most. `any_left` is then false.
    """
    low, high = own_bounds(base, rows)
    family = base._cast(base._joint_type(rows))._with_rank(low.ndim)
    leftward = any_left and low <= family._ends()[0]
    # One x for all three formulas, so that they can share their steps.
    x = jnp.where(leftward, high, low)
    before = jnp.where(leftward, x, counts.add(x, -1)) if base.discrete else x
    tail = jnp.where(leftward, *tails.whole_tails(family, before))
    at_point = mass.whole_log_prob(family, x, guarded=False)
    value = jnp.where(_is_exact(rows, low, high), at_point, tail)
    return edges.log_share(value, Restriction(family), low, high), at_point


def log_share(base: Hooks, rows: Interval, exact: Any = False) -> Array:
    """log of the law's probability of each row, or where `exact` its log-density."""
    return _share_and_density(base, rows, exact, None)[0]


def _share_and_density(
    base: Hooks, rows: Interval, exact: Any, y: Array | None
) -> tuple[Array, Array | None]:
    """`log_share`, and the log-density at y, which must be the point of an exact row."""
    dtype, x = base._joint_type(rows), own_bounds(base, rows)[0]
    given, first = rows.prepare(base, dtype), (rows.inner or UNBOUNDED).prepare(base, dtype)
    family, first = given.family, first.with_rank(x.ndim)
    (low, high), (start, end) = given.ends(), with_rank(first.ends(), x.ndim)
    # A continuous law has a mass at a point only if it is that point.
    atom = ~counts.is_infinite(low) if base.discrete else start == end
    met = given.valid & ((low < high) | ((low == high) & atom))
    used: Any = met & ~jnp.asarray(exact)
    if not is_elementwise(base, of_mass=True):
        # Reverse mode would carry an idle row's NaN into the gradient of shared parameters.
        (low, high), used = select(used, (low, high), (start, end)), True
    part = Restriction(family, low, high, used)
    density = None
    if family._supplies("_log_between"):
        whole = Measure.of(first)
        total: Any = 0 if rows.inner is None else whole.mass.log_unit
        own: Any = family._log_between(*select(exact, (x, x), (low, high)))
        value, valid = own - total, whole.law.valid
        value = jnp.where(exact & (start == end), jnp.inf, value)
        value = jnp.where(exact & ~whole.law.holds(x), -jnp.inf, value)
        value = mass.if_resolved(total, value)
        density = None if y is None else whole.log_prob(y)
    elif rows.inner is not None or not (family.normalized or family._methods.own_mass):
        whole = Measure.of(first)
        value, valid = mass.log_share(whole, part, exact, x)[0], whole.law.valid
        density = None if y is None else whole.log_prob(y)
    else:
        value, valid = Measure.of(part, as_part=True).log_mass(), family._is_valid()
        if exact is not False:
            at = functools.partial(mass.whole_log_prob, family)
            density = (at if family.normalized else Measure.of(first).log_prob)(
                x if y is None else y
            )
            value = jnp.where(exact, density, value)
    value = counts.or_nan(valid, jnp.where(met | exact, value, -jnp.inf))
    return edges.log_share(value, first, *given[1:3]), density


def _by_masses(base: Hooks, rows: Interval, y: Array | None = None) -> tuple[Array, Array | None]:
    if rows.inner is None and base._methods.integrator.by_ratios and not base._methods.own_mass:
        return log_share(base, rows), None  # a sum of one term is the pmf
    return _share_and_density(base, rows, _is_exact(rows, *own_bounds(base, rows)), y)


def _finished(value: Array, valid: Array) -> Array:
    """NaN where invalid, and no derivatives where infinite: they could be NaN."""
    infinite = jnp.where(value > 0, jnp.inf, jnp.full_like(value, -jnp.inf))
    return counts.or_nan(valid, jnp.where(jnp.isinf(value), infinite, value))


def _in_order(base: Typed, rows: Interval, ordered: Array | None) -> Array:
    low, high = lax.stop_gradient(own_bounds(base, rows))
    known = ~counts.is_nan(low) & ~counts.is_nan(high)
    low = next_up(low) if rows.strict[0] else low
    high = -next_up(-high) if rows.strict[1] else high
    return known & ((low <= high) | (False if ordered is None else with_rank(ordered, low.ndim)))


@differentiable("mass")
def any_rows(base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    return _finished(_by_masses(base, rows)[0], _in_order(base, rows, ordered))


def _open_rows(any_left: bool, base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    return _finished(_by_tails(base, rows, any_left)[0], _in_order(base, rows, ordered))


_OPEN_ROWS = {
    any_left: elementwise_jvp(
        functools.partial(_open_rows, any_left),
        store=stored_together,
        layout=for_derivatives(cost_of("tails")),
    )
    for any_left in (False, True)
}


def log_prob_between(base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    return (_by_kind_of_row if _has_closed_tails(base, rows) else any_rows)(base, rows, ordered)


@jax.jit
def _by_kind_of_row(base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    def by_tails(any_left: bool) -> Array:
        return _OPEN_ROWS[any_left](base, rows, ordered)

    if rows.low is None or rows.high is None:
        return by_tails(rows.high is not None)
    low, high = own_bounds(base, rows)
    start, end = base._cast(base._joint_type(rows))._with_rank(low.ndim)._ends()
    capped = (high < end) & ~_is_exact(rows, low, high)
    closed = capped & (low > start)
    # The choice rests on the data, so it stays a branch when parallel chains are mapped over.
    return lax.switch(
        capped.any().astype(int) + closed.any().astype(int),
        [
            lambda: by_tails(False),
            lambda: by_tails(True),
            lambda: jnp.where(closed, any_rows(base, rows, ordered), by_tails(True)),
        ],
    )


def _hidden(low: Array, high: Array, y: Array) -> tuple[Array, Array, Array]:
    """The bounds of X given the observation y, and whether y can be observed."""
    at_low, at_high, top = y == low, y == high, endless(y)
    return (
        jnp.where(at_low, -top, jnp.where(at_high, high, y)),
        jnp.where(at_high, top, jnp.where(at_low, low, y)),
        (y >= low) & (y <= high) & (jnp.abs(y) < top),
    )


def _at(base: Typed, limits: Interval, y: Array, fractional: Array | None) -> tuple[Array, ...]:
    dtype = base._joint_type(limits, None if base.discrete else y)
    y, fractional = inputs.cast_point(y, fractional, base.discrete, dtype)
    low, high, y = own_bounds(base, limits, y)
    return low, high, y, with_rank(fractional, y.ndim), are_limits(low, high) & ~counts.is_nan(y)


def _read(between: Between, base: Typed, limits: Interval, y: Array) -> tuple[Array, ...]:
    """The log-likelihood of a continuous y; y or the limit that it is on; and where that is slight.

    A y just within a limit is read as if the limit lay there. That gives its density and the
    tail beyond it at once, and so whether the band holds too much of the law to count.
    """
    low, high, x = own_bounds(base, limits, y)
    near = [
        False if given is None else is_near(y, given, x, limit)
        for given, limit in zip((limits.low, limits.high), (low, high), strict=True)
    ]
    lower = near[0] & ~(near[1] & (jnp.abs(x - high) < jnp.abs(x - low)))
    upper, limit = near[1] & ~lower, jnp.where(lower, low, high)
    within = (lower | upper) & (x > low) & (x < high)
    seen = jnp.where((lower | upper) & ~within, limit, x)
    moved = jnp.where(within & lower, x, low), jnp.where(within & upper, x, high)
    first, last, possible = _hidden(*moved, seen)
    value, density = between(Interval(first, last, (False, False), limits.inner), seen)
    assert density is not None
    hazard = jnp.where(lower | upper, density - value, 0)
    slight = hazard + jnp.log(band(limit, x.dtype)) < _LOG_SLIGHT
    slight |= jnp.finfo(y.dtype).bits < 32 if jnp.issubdtype(y.dtype, jnp.floating) else False
    on = within & slight & (value > -jnp.inf)
    gap = jnp.where(on, jnp.abs(x - jnp.where(on, limit, x)), 0)
    value = jnp.where(within & ~on, density, value - jnp.exp(jnp.where(on, hazard, 0)) * gap)
    value = jnp.where(~possible & ~jnp.isnan(value), -jnp.inf, value)
    return value, jnp.where(on, limit, seen), slight


def log_prob_by(
    between: Between, base: Typed, limits: Interval, y: Array, fractional: Array | None
) -> Array:
    """A censored law's `log_prob`, from its base's log-likelihood of values `between` bounds."""
    low, high, k, fractional, valid = _at(base, limits, y, fractional)
    if not base.discrete:
        return _finished(_read(between, base, limits, y)[0], valid)
    first, last, possible = _hidden(low, high, k)
    value = between(Interval(first, last, (False, False), limits.inner), None)[0]
    impossible = (~possible | fractional) & ~jnp.isnan(value)
    return _finished(jnp.where(impossible, -jnp.inf, value), valid)


def _by_shared_limits(
    base: Hooks, limits: Interval, rows: Interval, y: Array | None
) -> tuple[Array, Array]:
    """The rows that are `_hidden` by a few limits, whose two masses are found once."""
    low, high, first, last = own_bounds(base, limits, *rows.pair())
    x, top = first if y is None else y, endless(low)
    if limits.inner is None and base.normalized:
        density = queries.whole_log_prob(base, None, x, None)
    else:
        density = queries.log_prob(base, limits.inner or UNBOUNDED, x, None)
    sides = [(first == -top, last - low, jnp.full_like(low, -top), low)] * (limits.low is not None)
    if limits.high is not None:
        sides.append((last == top, high - first, high, jnp.full_like(high, top)))
    if not sides:
        return density, density
    starts, ends = (jnp.stack(jnp.broadcast_arrays(*(side[i] for side in sides))) for i in (2, 3))
    masses, value = log_share(base, Interval(starts, ends, (False, False), limits.inner)), density
    for (used, gap, *_), log in zip(sides, jnp.unstack(masses), strict=True):
        if not base.discrete:  # `_read` moves a limit to a y that is just within it
            moved = used & jnp.isfinite(gap) & jnp.isfinite(log) & jnp.isfinite(density)
            hazard = jnp.exp(capped(jnp.where(moved, density - log, 0), math.log(huge(log)) - 1))
            log = log + jnp.log1p(hazard * jnp.where(moved, gap, 0))
        value = jnp.where(used, log, value)
    return jnp.where((first == -top) & (last == top) & ~jnp.isnan(value), 0, value), density


def _between(base: Hooks, limits: Interval) -> Between:
    def between(rows: Interval, y: Array | None) -> tuple[Array, Array | None]:
        if _has_closed_tails(base, rows):
            return _by_tails(base, rows, limits.low is not None)
        many, laws = (known_size(x.batch_shape(base)) for x in (rows, limits))
        if many and laws and many >= _ROWS_PER_LIMIT * laws:
            return _by_shared_limits(base, limits, rows, y)
        return _by_masses(base, rows, y)

    return between


@differentiable("mass")
def log_prob(base: Hooks, limits: Interval, y: Array, fractional: Array | None) -> Array:
    return log_prob_by(_between(base, limits), base, limits, y, fractional)


def on_limits_by(
    between: Callable[..., Between], base: Typed, limits: Interval, y: Array, outside: bool
) -> Array:
    """y, or the limit that it differs from by rounding alone.

    One `outside` the limits could not have been seen, so may be moved whatever the band holds.
    """
    low, high, x = own_bounds(base, limits, y)
    rounded = jnp.zeros((), bool)
    for given, limit in zip((limits.low, limits.high), (low, high), strict=True):
        rounded |= False if given is None else (is_near(y, given, x, limit) & (x != limit)).any()
    x = filled(x, x.dtype, jnp.zeros(jnp.broadcast_shapes(x.shape, limits.batch_shape(base)), bool))
    fixed = lax.stop_gradient((base, limits, y))

    def moved() -> Array:
        _, seen, slight = _read(between(*fixed[:2]), *fixed)
        return filled(
            jnp.where(slight | outside, seen, lax.stop_gradient(x)), x.dtype, lax.stop_gradient(x)
        )

    return with_value(x, lax.cond(rounded, moved, lambda: lax.stop_gradient(x)))


on_limits = jax.jit(functools.partial(on_limits_by, _between), static_argnums=3)


@jax.jit
def latent(base: Typed, limits: Interval, y: Array) -> tuple[Array, Array]:
    low, high, y = own_bounds(base, limits, y)
    first, last, possible = _hidden(low, high, y)
    possible &= are_limits(low, high)
    return counts.or_nan(possible, first), counts.or_nan(possible, last)


def log_tails_by(
    tails_at: Callable[[Array], Any],
    base: Typed,
    limits: Interval,
    y: Array,
    fractional: Array | None,
) -> tuple[Array, Array]:
    """A censored law's log-cdf and log-sf, from those of its base."""
    low, high, y, _, valid = _at(base, limits, y, fractional)
    logs = tails_at(y)
    valid &= ~jnp.isnan(logs[0])
    logs = select(y >= high, (0, -jnp.inf), select(y < low, (-jnp.inf, 0), logs))
    return counts.or_nan(valid, logs[0]), counts.or_nan(valid, logs[1])


@compiled("mass", searches=True)
def log_tails(
    base: Hooks, limits: Interval, y: Array, fractional: Array | None
) -> tuple[Array, Array]:
    return log_tails_by(
        lambda y: queries.log_tails(base, limits.inner, y, None), base, limits, y, fractional
    )


@jax.jit
def clip(base: Typed, limits: Interval, x: Array, origin: Array | None = None) -> Array:
    """x within the limits, where x was measured from `origin`. NaN stays."""
    low, high, x, shift = own_bounds(
        base, limits, x, jnp.zeros((), int) if origin is None else origin
    )
    valid = are_limits(low, high) & ~counts.is_nan(x)
    low, high = counts.less(low, shift), counts.less(high, shift)
    return counts.or_nan(valid, jnp.where(x < low, low, jnp.where(x > high, high, x)))


@jax.jit
def limits_in_batch(base: Typed, limits: Interval) -> tuple[Array, ...]:
    zero = jnp.zeros(limits.batch_shape(base), bool)
    return tuple(filled(end, end.dtype, zero) for end in own_bounds(base, limits))


@jax.jit
def rows_of_base(
    base: Typed, limits: Interval, rows: Interval, ordered: Array | None
) -> tuple[Interval, Array]:
    """The rows of X that are seen as these rows, and a term that is -inf or NaN if none are."""
    low, high, first, last = own_bounds(base, limits, *own_bounds(base, rows))
    top = endless(low)
    # The value at a limit stands for all those beyond it.
    from_low = first < low if rows.strict[0] else first <= low
    to_high = last > high if rows.strict[1] else last >= high
    missed = (first >= high if rows.strict[0] else first > high) | (
        last <= low if rows.strict[1] else last < low
    )
    valid = are_limits(low, high) & with_rank(_in_order(base, rows, ordered), low.ndim)
    bounds = jnp.where(from_low, -top, first), jnp.where(to_high, top, last)
    term = jnp.where(missed, -jnp.inf, jnp.zeros((), base._joint_type(limits, rows)))
    return Interval(*bounds, rows.strict), counts.or_nan(valid, term)


@jax.jit
def plus_term(log: Array, term: Array) -> Array:
    """A log-probability with the term of `rows_of_base`."""
    return jnp.where((term == 0) | jnp.isnan(log), log, term)
