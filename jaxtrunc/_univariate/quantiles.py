"""Quantiles, by Newton's method on the log of the nearer tail.

Their derivatives are implicit (Figurnov, Mohamed and Mnih 2018).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._backend.fusion import stored_if_large, stored_together
from jaxtrunc._core.cut import Cut, Restriction, alone
from jaxtrunc._core.trees import entry, filled, select
from jaxtrunc._integrators import inversion
from jaxtrunc._integrators.integrator import integrator_of, total_mass
from jaxtrunc._numerics.chunks import where_hard
from jaxtrunc._numerics.searches import find_depth
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp, sparse_jvp, with_slope
from jaxtrunc._special.elementary import bits, clamp, decay_integral, eps, tails_of_odds
from jaxtrunc._univariate import tails
from jaxtrunc._univariate.anchoring import anchored, make_cut
from jaxtrunc._univariate.levels import Level, by_log_tails
from jaxtrunc._univariate.tails import odds_of_parts


def _outer_mass(cut: Cut, direction: Array, t: Array, length: Array, deep: bool) -> Array:
    """The mass within `length` beyond the offset t, over the density there."""
    integrator = integrator_of(cut)
    if not deep or integrator.closed:
        return integrator.piece_mass(cut, direction, length, t)
    # At a depth D, the integrand cancels to an error of eps D, and its tangent errs by 1 / D.
    height, slope = with_slope(cut.family.log_ratio(cut.anchor))(t)
    far = height < -(eps(t) ** -0.5)
    near = integrator.piece_mass(cut, direction, jnp.where(far, 0, length), t)
    return jnp.where(far, decay_integral(jnp.where(far, -direction * slope, 1), length), near)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_offset(deep: bool, t: Array, cut: Cut, log_lower: Array, log_upper: Array) -> Array:
    """t, moving so that the log-probabilities below and above it stay as given.

    They may be `deep`: far beyond the logarithm of any float.
    """
    return t


@functools.partial(implicit_offset.defjvp, symbolic_zeros=True)
def _implicit_offset_jvp(
    deep: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    t = implicit_offset(deep, *primals)

    def outer_tail(cut: Cut, log_lower: Array, log_upper: Array) -> tuple[Array, Array]:
        """The tail beyond t is `mass` times exp(`log_scale`) times its prescribed probability."""
        length = jnp.where(cut.valid, cut.length(direction) - direction * t, 0)
        log_share = cut.family.log_ratio(cut.anchor)(t) - total_mass(cut)[1]
        log_scale = log_share - jnp.where(direction > 0, log_upper, log_lower)
        return _outer_mass(cut, direction, t, length, deep), log_scale

    direction = jnp.where((t > 0) | ((t == 0) & (primals[1].right > 0)), 1, -jnp.ones_like(t))
    (mass, _), (d_mass, d_log_scale) = sparse_jvp(outer_tail, primals[1:], tangents[1:])
    return t, direction * (d_mass + mass * d_log_scale)


# Newton steps on a count before the search starts to gallop and bisect, which always ends.
_NEWTON_STEPS = 8
# The tails of so many counts about the anchor are tabled, for at least so many quantiles of a law.
_TABLE, LEAST_FOR_A_TABLE = 1024, 2048


@functools.partial(elementwise_jvp, store=stored_together)
def closed_quantile(law: Restriction, p: Array, q: Array, origin: Array) -> Array:
    """x - origin where the cdf is p and the sf is q. The smaller of the two has all its digits."""
    x = law.family._quantile_route(law.low, law.high, p, q, origin)
    assert x is not None
    return counts.or_nan(law.valid, jnp.where(law.is_point, law.low - origin, x))


@functools.partial(elementwise_jvp, store=stored_together)
def closed_log_density(law: Restriction, p: Array, q: Array) -> Array:
    """The log-density at that x before it is rounded, from the family about its anchor."""
    family, anchor = law.family, anchored(law).anchor
    local = family._local(family.coordinate().position(anchor))
    assert local is not None
    ends, falls = (local.offset(law.low), local.offset(law.high)), local.sign < 0
    first, last, p, q = select(falls, (*ends[::-1], q, p), (*ends, p, q))
    u = jnp.add(*local.law._quantile_step(first, last, p, q))
    mass = local.law.mass_route(first, last)
    value = mass.log_shape(u) - jnp.log(mass.size)
    value -= 0 if mass.log_stretch is None else mass.log_stretch(u)
    return value - local.coordinate.log_jacobian(local.anchor, local.sign * u)


def newton_quantile(
    cut: Cut, p: Array, q: Array, origin: Array, logs: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """The same x - origin for any cut, and its offset. With their `logs`, p or q may underflow."""
    coordinate, sides = cut.family.coordinate(), integrator_of(cut).side_masses(cut)
    deep, (log_p, log_q) = logs is not None, logs or (jnp.log(p), jnp.log(q))
    t = _solve_offset(deep, *lax.stop_gradient((cut, sides, p, q, log_p, log_q)))
    t = implicit_offset(deep, t, cut, log_p, log_q)
    x = coordinate.displace(cut.anchor, t, origin)

    # Next to a bound, x has digits that an offset from the anchor lacks. There the log-density
    # is linear to within threshold², which is also the relative error of t at the switch.
    threshold = eps(p) ** (1 / 3)
    inward = jnp.where(p < q, 1, -jnp.ones_like(p))
    log_ratio, log_level = cut.family.log_ratio(cut.anchor), jnp.where(p < q, log_p, log_q)

    def from_bound(used: Array) -> tuple[Array, Array]:
        end = jnp.where(used, -inward * cut.length(-inward), 0)
        height = log_ratio(end)
        flat = jnp.exp(log_level + total_mass(cut, sides)[1] - height)
        return flat, log_ratio(end + jnp.where(used, inward * flat, 0)) - height

    near = (jnp.minimum(p, q) < threshold) & jnp.isfinite(cut.length(-inward)) & ~cut.is_point
    near &= jnp.abs(from_bound(near)[1]) < threshold
    flat, rise = from_bound(near)
    anchor = select(near, coordinate.anchor(jnp.where(p < q, cut.low, cut.high)), cut.anchor)
    step = jnp.where(near, inward * flat * (1 - rise / 2 + rise * rise / 3), 0)
    return jnp.where(near, coordinate.displace(anchor, step, origin), x), t


def _solve_offset(
    deep: bool, cut: Cut, sides: tuple[Array, Array], p: Array, q: Array, log_p: Array, log_q: Array
) -> Array:
    total, log_total = total_mass(cut, sides)
    right = jnp.where(p < q, p * total > sides[0], q * total < sides[1])
    direction = jnp.where(right, 1, -jnp.ones_like(p))
    side, length = jnp.where(right, sides[1], sides[0]), cut.length(direction)
    log_ratio = cut.family.log_ratio(cut.anchor)

    # An imagined tail beyond the bound keeps the log of the mass smooth up to it.
    height, slope = with_slope(log_ratio)(direction * length)
    log_extra = height + jnp.log(jnp.fmin(side, 1 / jnp.abs(slope)))
    log_extra = jnp.where(jnp.isfinite(log_extra), log_extra, -jnp.inf)
    top = jnp.logaddexp(jnp.log(side), log_extra)
    depth = top - jnp.logaddexp(jnp.where(right, log_q, log_p) + log_total, log_extra)

    def profile(distance: Array) -> tuple[Array, Array]:
        t = direction * distance
        height = log_ratio(t)
        log_mass = jnp.log(_outer_mass(cut, direction, t, length - distance, deep))
        log_mass = jnp.logaddexp(log_mass, log_extra - height)
        return (height + log_mass) - top, -jnp.exp(-log_mass)

    # One more Newton step squares this error.
    tolerance = eps(p) ** 0.5 / 4 + 8 * eps(p) * (depth + jnp.abs(top))
    end = find_depth(
        profile, depth, tolerance, jnp.where(depth > 0, length, 0), jnp.log1p(depth) * jnp.exp(top)
    )
    miss = end.value + depth
    # At the anchor itself there was no search, so there is no slope.
    close = (jnp.abs(miss) <= tolerance) & (end.slope < 0)
    distance = end.distance - jnp.where(close, miss / end.slope, 0)
    distance = jnp.clip(distance, 0, length)
    if cut.family._verified:
        # Near the anchor the outer tail hardly moves. One step on the inner part adds the digits.
        inner = jnp.where(right, p * total - sides[0], q * total - sides[1])
        near = (inner < side / 4) & (jnp.where(right, p, q) < 0.5)
        short = inner - integrator_of(cut).piece_mass(cut, direction, jnp.where(near, distance, 0))
        polished = distance + short * jnp.exp(-log_ratio(direction * distance))
        distance = jnp.where(near, jnp.clip(polished, 0, length), distance)
    return direction * distance


def count_quantile(cut: Cut, given: Level) -> Array:
    """The smallest count that reaches a level."""
    cut, (lower, level) = lax.stop_gradient((cut, given.threshold(discrete=True)))
    if (one := alone(cut, level, LEAST_FOR_A_TABLE)) is None:
        return _count_by_search(cut, lower, level)
    rows = is_lower, log = jnp.broadcast_to(lower, level.shape).ravel(), level.ravel()
    steps = jnp.arange(-_TABLE // 2, _TABLE // 2, dtype=one.anchor.dtype)
    k = jnp.clip(counts.add(one.anchor, steps), one.low, one.high)
    below, above = tails_of_odds(odds_of_parts(one.restriction._replace(peak=one.anchor), k)[0])
    below, above = stored_if_large((below, -above))
    search = functools.partial(jnp.searchsorted, method="scan_unrolled")
    index = jnp.where(is_lower, search(below, log), search(above, -log))
    found = ((index > 0) | (k[0] == one.low)) & (index < _TABLE) & ~jnp.isnan(below).any()
    slowly, easy = functools.partial(_count_by_search, one), entry(k, index)
    return where_hard(one.valid & ~found, slowly, rows, easy, _TABLE).reshape(level.shape)


def _count_by_search(cut: Cut, lower: Array, level: Array) -> Array:
    """The same, where the log of the `lower` or upper tail must reach the `level`."""
    law, dtype = cut.restriction._replace(peak=cut.anchor), cut.dtype

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, k, short, enough = carry
        odds, log_share = odds_of_parts(law, k)
        log_tail = jnp.where(lower, *tails_of_odds(odds))
        excess = jnp.where(lower, log_tail - level, level - log_tail)
        reached, active = excess >= 0, short < enough - 1
        short = jnp.where(active & ~reached, k, short)
        enough = jnp.where(active & reached, k, enough)

        slope = jnp.logaddexp(log_share + jnp.where(lower, 0, odds), 0.0)
        least = jnp.exp2(jnp.maximum(count - _NEWTON_STEPS, 0).astype(dtype))
        size = jnp.fmax(
            jnp.where(reached, jnp.floor(excess / slope), jnp.ceil(-excess / slope)), least
        )
        target = counts.add(k, counts.to_count(jnp.where(reached, -size, size)))
        middle = (short >> 1) + (enough >> 1) + (short & enough & 1)
        stray = (target <= short) | (target >= enough)
        target = jnp.where(stray & (count >= _NEWTON_STEPS), middle, target)
        return count + 1, jnp.minimum(jnp.maximum(target, short + 1), enough - 1), short, enough

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        return (carry[0] < _NEWTON_STEPS + 2 * bits(cut.anchor) + 2) & (
            carry[2] < carry[3] - 1
        ).any()

    zero = filled(0, cut.low.dtype, level, cut.anchor)
    short = jnp.where(cut.valid, counts.add(cut.low, -1), 0) + zero
    enough = jnp.where(cut.valid, cut.high, 0) + zero
    first = jnp.minimum(cut.anchor, enough - 1)
    return lax.while_loop(unfinished, step, (jnp.zeros((), int), first, short, enough))[3]


def quantile_by_formula(law: Restriction, level: Level, origin: Array) -> Array:
    """x - origin at an inner level. A closed form needs a probability that a float can hold."""
    return level.by_depth(
        lambda level: closed_quantile(law, *level.probabilities(), origin),
        lambda level: quantile_by_newton(make_cut(law), level, origin),
    )


def quantile_by_newton(cut: Cut, level: Level, origin: Array) -> Array:
    """The same for any density that is log-concave in its coordinate."""
    logs = level.logs() if level.log else None
    return newton_quantile(cut, *level.probabilities(), origin, logs)[0]


def quantile_of_counts(cut: Cut, level: Level, origin: Array) -> Array:
    """The same for counts. A closed form is right to rounding, but icdf(cdf(k)) must be k."""
    return counts.add(count_quantile(cut, level), -origin)


def quantile_by_pieces(law: Restriction, level: Level, origin: Array) -> Array:
    """The same for a density of any shape."""

    def usual(level: Level) -> Array:
        p, q = level.probabilities()
        if law.family.discrete:
            lower, log = level.threshold(discrete=True)
            p, q = select(lower, (jnp.exp(log), q), (p, jnp.exp(log)))
        return inversion.quantile(law, p, q, origin)

    def deep(level: Level) -> Array:
        x = by_log_tails(Partial(tails.log_tails, law), law.low, law.high, level)
        lower, upper = lax.stop_gradient(tails.log_tails(law, x))
        return counts.or_nan(~jnp.isnan(lower + upper), counts.less(x, origin))

    return level.by_depth(usual, deep)


def quantile(law: Restriction, level: Level, origin: Array) -> Array:
    """The quantile less `origin`, at any level."""
    methods = law.family._methods
    cut = methods.for_quantiles(law)
    level = level.typed(cut.family.dtype, cut.valid, origin)
    x = methods.quantile(cut, level.where(level.is_inner), origin)
    known = cut.valid & ~counts.is_nan(x) & ~counts.is_nan(origin)
    low, high = counts.less(cut.low, origin), counts.less(cut.high, origin)
    x = x if law.family.discrete else clamp(x, low, high)
    return counts.or_nan(known, level.with_ends(x, low, high))
