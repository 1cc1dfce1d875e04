"""Sums over a built-in count law: by its recurrence, or by Gregory's formula if they are long.

The probabilities are computed with no derivatives. Those come from the score, by Leibniz's rule.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._backend.fusion import pinned, stored, stored_together, stored_with_derivatives
from jaxtrunc._core.contract import Hooks, Recurrence
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import filled, select
from jaxtrunc._integrators.integrator import Integrand, Integrator, depth_for, total_mass
from jaxtrunc._numerics.gauss_panels import Ends, Layout, sum_panels
from jaxtrunc._numerics.leibniz import Function, integral
from jaxtrunc._numerics.series import (
    END_TERMS,
    GREGORY_ORDER,
    Sums,
    end_weights,
    extent_of_ratios,
    sum_by_ratios,
)
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, tiny, with_value
from jaxtrunc._special.kernels import LogRatio

# The recurrence serves a sum that is too short for Gregory's formula, and a pmf that falls by a
# factor e in `_WIDEST` counts once it is `_PROBE` from the anchor.
_WIDEST, _PROBE = 48, 128
# A long sum ends where a bound on the pmf is negligible. The pmf itself may have fallen twice as
# far by then, which this many panels on each side follow.
_LEAST_PANELS = 2.99
# The most first counts whose probability is taken from 1, and the least rest, which loses 3 bits.
_FEW, _LEAST_KEPT = 16, 1 / 8
# So many counts past a peak among those, the pmf's steps have all but reached their limit.
_FAR = 2**20


def _recurrence(family: Hooks, anchor: Array) -> Recurrence:
    recurrence = family._recurrence(anchor)
    assert recurrence is not None
    return recurrence


def scored_log_ratio(family: Hooks, anchor: Array) -> LogRatio:
    """The log-ratio, with the score as its derivative if the family has a recurrence."""
    if (recurrence := family._recurrence(anchor)) is None:
        return family.log_ratio(anchor)
    fixed = lax.stop_gradient(family)
    return lambda t: with_value(
        recurrence.log_kernel(t), _log_ratio(fixed, anchor, lax.stop_gradient(t))
    )


@jax.jit
def _log_ratio(family: Hooks, anchor: Array, t: Array) -> Array:
    """Stored, so that XLA gives the long formula one kernel."""
    return stored(family.log_ratio(anchor)(t))


class ByRecurrence(Integrator):
    """Each probability follows from its neighbour's."""

    name = "recurrence"
    by_ratios = True

    def both_sides(self, cut: Cut, integrand: Integrand) -> tuple[Array, ...]:
        log_kernel = _recurrence(cut.family, cut.anchor).log_kernel
        zero = filled(0, cut.dtype, cut.valid)
        rule = Partial(functools.partial(_both_sides, depth_for(integrand, zero)), cut)
        # The rule supplies the pmf. So the integrand gets a log-density of 0 that has its score.
        return integral(
            rule, lambda t: integrand.terms(t, with_value(log_kernel(t), jnp.zeros_like(t))), zero
        )

    def log_mass(self, cut: Cut, log_height: Array) -> tuple[Array, Array]:
        if not cut.family.normalized:
            return super().log_mass(cut, log_height)
        return _by_complement(cut, log_height)


def _outward(cut: Cut, sign: Array | int, distance: Array) -> tuple[Array, Array]:
    """The pmf at a distance over that one count nearer to the anchor, and that less 1."""
    step = _recurrence(cut.family, cut.anchor).step
    after, before, rise = step(jnp.where(sign > 0, distance - 1, -distance))
    top, bottom = select(sign > 0, (after, before), (before, after))
    return top / bottom, sign * rise / bottom


def _both_sides(depth: float, cut: Cut, function: Function, size: int) -> tuple[Array, ...]:
    lengths = [counts.to_float(x, cut.dtype) for x in (cut.right, cut.left)]

    def is_wide(sign: int, last: Array) -> Array:
        slow = _outward(cut, sign, jnp.minimum(last, _PROBE))[0] > 1 - 1 / _WIDEST
        return slow & (last > 2 * END_TERMS[bits(last)] + 2)

    wide = is_wide(1, lengths[0]) | is_wide(-1, lengths[1])
    short, unfinished = sum_by_ratios(
        lambda sign, k: _outward(cut, sign, k)[0], function, lengths, size, _WIDEST, skip=wide
    )
    wide = pinned(wide | unfinished)  # frees the first loop's state
    right, left = (jnp.where(wide, last, 0) for last in lengths)
    return _long_sum(cut, right, left, depth, function, short)


def _extents(cut: Cut, depth: float) -> tuple[Array, Array]:
    """How far to the left and to the right of the anchor the log-ratio is surely under -depth."""
    step, zero = _recurrence(cut.family, cut.anchor).step, jnp.zeros((), cut.dtype)
    (after, before, rise), slopes = jax.jvp(step, (zero,), (zero + 1,))
    back = extent_of_ratios(rise - slopes[2], -slopes[2], after - slopes[0], -slopes[0], depth)
    return back, extent_of_ratios(-rise, -slopes[2], before, slopes[1], depth)


def _long_sum(
    cut: Cut, right: Array, left: Array, depth: float, function: Function, short: Sums
) -> Sums:
    """Gregory's formula: the terms at both ends, and an integral between.

    Where both lengths are 0 it runs no loop, and gives the `short` sums.
    """
    terms, order = END_TERMS[bits(left)], GREGORY_ORDER[bits(left)]

    def weighted(t: Array) -> tuple[Array, ...]:
        # A law with no long sum is read at 0 alone, where an infinite slope would give NaN.
        pmf = jnp.where(
            t == 0, 1, jnp.exp(_log_ratio(*stored_with_derivatives((cut.family, cut.anchor, t))))
        )
        return tuple(pmf * value for value in function(t))

    def singularities() -> list[tuple[Array, None]]:
        """The pmf's continuation is singular just beyond the ends of the support."""
        edges = (counts.add(edge, -cut.anchor) for edge in cut.family._ends())
        return [(counts.to_float(edge, cut.dtype), None) for edge in edges]

    used, inner, joint = right + left > 0, (right > 0) & (left > 0), float(terms - order - 1)
    # An anchor at an end may be nearly the whole sum, so it is left out. Another is taken off.
    first, last = jnp.where(left > 0, -left, 1) + joint, jnp.where(right > 0, right, -1) - joint
    back, onward = _extents(cut, depth)
    start = jnp.where(left > 0, jnp.fmax(first, -back), first)
    stop = jnp.where(right > 0, jnp.fmin(last, onward), last)
    longest = jnp.where(inner, (stop - start) / 2, stop - start) / _LEAST_PANELS
    start, stop, longest = stored_together([jnp.where(used, x, 0) for x in (start, stop, longest)])
    head, tail = used & (start <= first), used & (stop >= last)
    layout = Layout(start, stop, False, (), longest)
    ends = Ends(end_weights(terms, order), joint, head, tail, singularities)
    atoms = tuple(jnp.where(inner, -atom, 0) for atom in function(jnp.zeros_like(left)))
    totals = stored_together(select(used, atoms, short))
    return sum_panels(layout, weighted, len(short), ends=ends, totals=totals)


def _by_complement(cut: Cut, log_height: Array) -> tuple[Array, Array]:
    """Where the interval lacks only a few first counts, as under zero-truncation, sums those."""
    family, zero = cut.family, jnp.zeros((), cut.low.dtype)
    (start, end), log_first = family._ends(), _recurrence(family, zero).log_first
    # Below this, later terms over the first could overflow. Far from the peak they are nothing.
    vanishes = log_first < 0.7 * math.log(tiny(log_first))
    few = cut.valid & (start == 0) & (cut.high == end) & (cut.low <= _FEW) & ~cut.is_point
    few &= ~vanishes | (cut.anchor > 8 * _FEW)
    # Enough is left if the peak is. Past it, the steepest step gives a lower bound on the rest.
    steps = (_outward(lax.stop_gradient(cut), 1, jnp.full_like(log_first, k))[1] for k in (1, _FAR))
    enough = jnp.exp(log_height) > _LEAST_KEPT * jnp.minimum(-jnp.minimum(*steps), 1)
    enough |= (cut.low == 0) | ((cut.low == 1) & (log_first < math.log(1 - _LEAST_KEPT)))
    few &= enough | (cut.anchor > cut.low)
    dropped = few & (cut.low > 0) & ~vanishes
    first = zero, zero, jnp.where(dropped, cut.low - 1, 0)
    anchor, left, right = stored_together(select(few, first, (cut.anchor, cut.left, cut.right)))
    log_total = total_mass(cut._replace(anchor=anchor, left=left, right=right))[1]
    log_kept = jnp.log1p(-jnp.exp(jnp.where(dropped, log_first + log_total, -jnp.inf)))
    return select(few, (log_kept, log_kept - log_height), (log_height + log_total, log_total))
