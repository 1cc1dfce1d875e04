"""The compiled queries of censored data. `limits` are those of a censored law."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks, Typed
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.fusion import in_one_kernel
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._queries import queries
from jaxtrunc._queries.compilation import compiled, differentiable, is_elementwise
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up
from jaxtrunc._special.elementwise import elementwise_jvp
from jaxtrunc._univariate import mass, tails
from jaxtrunc._univariate.dispatch import Method, has_own_mass, methods
from jaxtrunc._univariate.mass import Measure


def endless(like: Array) -> Any:
    """+inf, or the count that stands for it."""
    return counts.infinity() if counts.is_count(like) else jnp.inf


def own_bounds(base: Typed, interval: Interval, *others: Array) -> tuple[Array, ...]:
    """An interval's own two bounds and other points, all of one type and rank. None is infinite."""
    kind = counts.count_type() if base.discrete else base.joint_type(interval, others)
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
    return rows.inner is None and methods(base).closed_tails


def _is_exact(rows: Interval, low: Array, high: Array) -> Array:
    return (low == high) & (not any(rows.strict))


def _by_tails(base: Hooks, rows: Interval, any_left: bool) -> Array:
    """Rows that are exact or one-sided, from the family's closed tails.

    Survival data have no lower tails, which often cost the most. `any_left` is then false.
    """
    low, high = own_bounds(base, rows)
    family = base.cast(base.joint_type(rows)).with_rank(low.ndim)
    leftward = any_left and low <= family.ends()[0]
    # One x for all three formulas, so that they can share their steps.
    x = jnp.where(leftward, high, low)
    before = jnp.where(leftward, x, counts.add(x, -1)) if base.discrete else x
    tail = jnp.where(leftward, *tails.whole_tails(family, before))
    at_point = mass.whole_log_prob(family, x, guarded=False)
    return jnp.where(_is_exact(rows, low, high), at_point, tail)


def log_share(base: Hooks, rows: Interval, exact: Any = False) -> Array:
    """log of the law's probability of each row, or where `exact` its log-density."""
    dtype, x = base.joint_type(rows), own_bounds(base, rows)[0]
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
    if rows.inner is not None or not (family.normalized or has_own_mass(family)):
        whole = Measure.of(first)
        value, valid = mass.log_share(whole, part, exact, x)[0], whole.law.valid
    else:
        value, valid = Measure.of(part, as_part=True).log_mass(), family.is_valid()
        if exact is not False and family.normalized:
            value = jnp.where(exact, mass.whole_log_prob(family, x), value)
        elif exact is not False:
            value = jnp.where(exact, Measure.of(first).log_prob(x), value)
    return counts.or_nan(valid, jnp.where(met | exact, value, -jnp.inf))


def _by_masses(base: Hooks, rows: Interval) -> Array:
    if rows.inner is None and methods(base).piece is Method.RECURRENCE:
        return log_share(base, rows)  # a sum of one term is the pmf
    return log_share(base, rows, _is_exact(rows, *own_bounds(base, rows)))


def _finished(value: Array, valid: Array) -> Array:
    """NaN where invalid, and no derivatives where infinite: they could be NaN."""
    infinite = jnp.where(value > 0, jnp.inf, jnp.full_like(value, -jnp.inf))
    return counts.or_nan(valid, jnp.where(jnp.isinf(value), infinite, value))


def _in_order(base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    low, high = lax.stop_gradient(own_bounds(base, rows))
    known = ~counts.is_nan(low) & ~counts.is_nan(high)
    low = next_up(low) if rows.strict[0] else low
    high = -next_up(-high) if rows.strict[1] else high
    return known & ((low <= high) | (False if ordered is None else with_rank(ordered, low.ndim)))


@differentiable("mass")
def _any_rows(base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    return _finished(_by_masses(base, rows), _in_order(base, rows, ordered))


def _open_rows(any_left: bool, base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    return _finished(_by_tails(base, rows, any_left), _in_order(base, rows, ordered))


_OPEN_ROWS = {
    any_left: elementwise_jvp(functools.partial(_open_rows, any_left), store=in_one_kernel)
    for any_left in (False, True)
}


def log_prob_between(base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    return (_by_kind_of_row if _has_closed_tails(base, rows) else _any_rows)(base, rows, ordered)


@jax.jit
def _by_kind_of_row(base: Hooks, rows: Interval, ordered: Array | None) -> Array:
    def by_tails(any_left: bool) -> Array:
        return _OPEN_ROWS[any_left](base, rows, ordered)

    if rows.low is None or rows.high is None:
        return by_tails(rows.high is not None)
    low, high = own_bounds(base, rows)
    start, end = base.cast(base.joint_type(rows)).with_rank(low.ndim).ends()
    capped = (high < end) & ~_is_exact(rows, low, high)
    closed = capped & (low > start)
    # The choice rests on the data, so it stays a branch when parallel chains are mapped over.
    return lax.switch(
        capped.any().astype(int) + closed.any().astype(int),
        [
            lambda: by_tails(False),
            lambda: by_tails(True),
            lambda: jnp.where(closed, _any_rows(base, rows, ordered), by_tails(True)),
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
    dtype = base.joint_type(limits, None if base.discrete else y)
    y, fractional = inputs.cast_point(y, fractional, base.discrete, dtype)
    low, high, y = own_bounds(base, limits, y)
    return low, high, y, with_rank(fractional, y.ndim), are_limits(low, high) & ~counts.is_nan(y)


def log_prob_by(
    between: Callable[[Interval], Array],
    base: Typed,
    limits: Interval,
    y: Array,
    fractional: Array | None,
) -> Array:
    """A censored law's `log_prob`, from its base's log-likelihood of values `between` bounds."""
    low, high, y, fractional, valid = _at(base, limits, y, fractional)
    first, last, possible = _hidden(low, high, y)
    value = between(Interval(first, last, (False, False), limits.inner))
    impossible = (~possible | fractional) & ~jnp.isnan(value)
    return _finished(jnp.where(impossible, -jnp.inf, value), valid)


@differentiable("mass")
def log_prob(base: Hooks, limits: Interval, y: Array, fractional: Array | None) -> Array:
    def between(rows: Interval) -> Array:
        if _has_closed_tails(base, rows):
            return _by_tails(base, rows, limits.low is not None)
        return _by_masses(base, rows)

    return log_prob_by(between, base, limits, y, fractional)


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


@compiled("mass")
def log_tails(
    base: Hooks, limits: Interval, y: Array, fractional: Array | None
) -> tuple[Array, Array]:
    return log_tails_by(
        lambda y: queries.log_tails(base, limits.inner, y, None), base, limits, y, fractional
    )


@compiled("quantile")
def icdf(base: Hooks, limits: Interval, p: Array) -> Array:
    p = p.astype(base.joint_type(limits, p))
    return clip(base, limits, queries.icdf(base, limits.inner or UNBOUNDED, p))


@jax.jit
def clip(base: Typed, limits: Interval, x: Array, origin: Array | None = None) -> Array:
    """x within the limits, where x was measured from `origin`. NaN stays."""
    low, high, x, shift = own_bounds(
        base, limits, x, jnp.zeros((), int) if origin is None else origin
    )
    valid = are_limits(low, high) & ~counts.is_nan(x)
    low, high = (counts.add(end, -shift) if base.discrete else end - shift for end in (low, high))
    return counts.or_nan(valid, jnp.where(x < low, low, jnp.where(x > high, high, x)))


@jax.jit
def limits_in_batch(base: Typed, limits: Interval) -> tuple[Array, ...]:
    zero = jnp.zeros(limits.batch_shape(base), bool)
    return tuple(filled(end, end.dtype, zero) for end in own_bounds(base, limits))
