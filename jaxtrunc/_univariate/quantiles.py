"""Quantiles, by Newton's method on the log of the nearer tail.

Their derivatives are implicit (Figurnov, Mohamed and Mnih 2018).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_together
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.trees import filled, select
from jaxtrunc._integrators import inversion as piecewise
from jaxtrunc._numerics.searches import find_depth
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp, sparse_jvp, with_slope
from jaxtrunc._special.elementary import bits, clamp, eps, tails_of_odds
from jaxtrunc._univariate.anchoring import make_cut
from jaxtrunc._univariate.dispatch import Method, is_piecewise, methods
from jaxtrunc._univariate.integrals import piece_mass, side_masses, total_mass
from jaxtrunc._univariate.tails import log_odds


@jax.custom_jvp
def implicit_offset(t: Array, cut: Cut, log_lower: Array, log_upper: Array) -> Array:
    """t, moving so that the log-probabilities below and above it stay as given."""
    return t


@functools.partial(implicit_offset.defjvp, symbolic_zeros=True)
def _implicit_offset_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    t = implicit_offset(*primals)

    def outer_tail(cut: Cut, log_lower: Array, log_upper: Array) -> tuple[Array, Array]:
        """The tail beyond t is `mass` times exp(`log_scale`) times its prescribed probability."""
        length = jnp.where(cut.valid, cut.length(direction) - direction * t, 0)
        log_share = cut.family.log_ratio(cut.anchor)(t) - total_mass(cut)[1]
        log_scale = log_share - jnp.where(direction > 0, log_upper, log_lower)
        return piece_mass(cut.family, cut.anchor, direction, length, t), log_scale

    direction = jnp.where((t > 0) | ((t == 0) & (primals[1].right > 0)), 1, -jnp.ones_like(t))
    (mass, _), (d_mass, d_log_scale) = sparse_jvp(outer_tail, primals[1:], tangents[1:])
    return t, direction * (d_mass + mass * d_log_scale)


# Newton steps on a count before the search starts to gallop and bisect, which always ends.
_NEWTON_STEPS = 8


@functools.partial(elementwise_jvp, store=stored_together)
def _closed_quantile(law: Restriction, p: Array, q: Array, origin: Array) -> Array:
    x = law.family._quantile_route(law.low, law.high, p, q, origin)
    assert x is not None
    return counts.or_nan(law.valid, jnp.where(law.is_point, law.low - origin, x))


def for_quantiles(law: Restriction) -> Restriction | Cut:
    """What `continuous_quantile` needs. A closed form needs no anchor."""
    closed = methods(law.family).quantile is Method.CLOSED_FORM and not law.family.discrete
    return law.resolved() if closed or is_piecewise(law.family) else make_cut(law)


def continuous_quantile(cut: Restriction | Cut, p: Array, q: Array, origin: Array) -> Array:
    """x - origin where the cdf is p and the sf is q, both in (0, 1]. The smaller one is trusted."""
    if isinstance(cut, Restriction):
        return _closed_quantile(cut, p, q, origin)
    coordinate, sides = cut.family.coordinate(), side_masses(cut)
    log_p, log_q = jnp.log(p), jnp.log(q)
    t = _solve_offset(*lax.stop_gradient((cut, sides, p, q)))
    x = coordinate.displace(cut.anchor, implicit_offset(t, cut, log_p, log_q), origin)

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
    return jnp.where(near, coordinate.displace(anchor, step, origin), x)


def _solve_offset(cut: Cut, sides: tuple[Array, Array], p: Array, q: Array) -> Array:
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
    depth = top - jnp.logaddexp(jnp.log(jnp.where(right, q, p)) + log_total, log_extra)

    def profile(distance: Array) -> tuple[Array, Array]:
        t = direction * distance
        height = log_ratio(t)
        log_mass = height + jnp.log(
            piece_mass(cut.family, cut.anchor, direction, length - distance, t)
        )
        log_mass = jnp.logaddexp(log_mass, log_extra)
        return log_mass - top, -jnp.exp(height - log_mass)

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
        short = inner - piece_mass(cut.family, cut.anchor, direction, jnp.where(near, distance, 0))
        polished = distance + short * jnp.exp(-log_ratio(direction * distance))
        distance = jnp.where(near, jnp.clip(polished, 0, length), distance)
    return direction * distance


def count_quantile(cut: Cut, p: Array, q: Array, slack: float = 0.0) -> Array:
    """The smallest count whose cdf reaches p, or whose sf is at most q + `slack`."""
    law, lower = cut.restriction._replace(peak=cut.anchor), p < q
    # Not q + slack: XLA would add the slack to the 1 in q = 1 - p, and lose it.
    level = jnp.where(lower, jnp.log(p), jnp.log(q) + jnp.log1p(slack / q))
    # A p that is a cdf value must give its own count, though both were rounded.
    level += jnp.where(lower, -4, 4) * (eps(p) * (1 - level))

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, k, short, enough = carry
        odds, log_share = log_odds(law, k)
        log_tail = jnp.where(lower, *tails_of_odds(odds))
        excess = jnp.where(lower, log_tail - level, level - log_tail)
        reached, active = excess >= 0, short < enough - 1
        short = jnp.where(active & ~reached, k, short)
        enough = jnp.where(active & reached, k, enough)

        slope = jnp.logaddexp(log_share + jnp.where(lower, 0, odds), 0.0)
        least = jnp.exp2(jnp.maximum(count - _NEWTON_STEPS, 0).astype(p.dtype))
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


def icdf(law: Restriction, p: Array) -> Array:
    """The quantile function. A p outside [0, 1] gives NaN."""
    # A count's closed form is right to rounding, but only a search gives icdf(cdf(k)) = k.
    cut: Any = for_quantiles(law)
    p = filled(p, p.dtype, cut.valid)
    inner = (p > 0) & (p < 1)
    safe = jnp.where(inner, p, 0.5)
    if is_piecewise(cut.family):
        x = piecewise.quantile(cut, safe, 1 - safe, jnp.zeros((), cut.low.dtype), drawn=False)
        cut = cut._replace(valid=cut.valid & ~counts.is_nan(x))
        x = x if cut.family.discrete else clamp(x, cut.low, cut.high)
    elif cut.family.discrete:
        # Near 1 a cdf value is rounded by up to a quarter of eps.
        x = count_quantile(*lax.stop_gradient((cut, safe, 1 - safe)), eps(p) / 4)
    else:
        x = continuous_quantile(cut, safe, 1 - safe, jnp.zeros((), p.dtype))
        x = clamp(x, cut.low, cut.high)
    end = jnp.where(p == 0, cut.low, jnp.where(p == 1, cut.high, counts.nan_like(x)))
    return counts.or_nan(cut.valid, jnp.where(inner, x, end))
