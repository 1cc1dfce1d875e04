"""The search for panels that resolve a density, and what it found wrong. It has no derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.cut import IMPRECISE, IMPROPER, NOT_A_NUMBER, UNRESOLVED, Fault, Restriction
from jaxtrunc._core.trees import entry, filled, first_highest, select
from jaxtrunc._integrators.charts import MOST_ERROR, Integers, Line, Nodes, Panel, column
from jaxtrunc._special.elementary import bits, eps, huge

# The error of a panel that the search aims at.
_TOLERANCE = {32: 2e-6, 64: 1e-12}
# The bulk leaves this much on each side, and is covered by at least this many panels. Their nodes
# are then under 1/200 of its width apart.
_OUTSIDE_BULK, _BULK_PANELS = 0.005, 12
# Rounding in the log-density at which it refuses.
_MOST_ROUNDING = 0.01


class Mark(NamedTuple):
    """The highest value of something that the search has seen, and its x."""

    value: Array
    x: Array

    @classmethod
    def among(cls, values: Array, x: Array) -> "Mark":
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        return cls(values.max(0), entry(x, first_highest(values)))


class Marks(NamedTuple):
    """Each is a log."""

    heaviest: Mark  # the density of a panel's variable
    highest: Mark  # the density of x
    broken: Mark  # the first of these, next to a NaN
    outermost: Mark  # the mass beyond where the density should have died out


class Tails(NamedTuple):
    """For quantiles: the least tail to resolve, and the most that needs more than its share."""

    log_least: Array
    log_most: Array


class Partition(NamedTuple):
    """Panels in order along a leading axis. Only the `rule` has derivatives."""

    rule: Any
    panels: Panel
    sizes: Array  # the logs of their masses
    marks: Marks
    fault: Fault
    function_size: Array | None  # the log of the integral of |f|

    @property
    def fallback(self) -> Array:
        """Where to read the density for a node that is not used. The interval may have no mass."""
        value, x = self.marks.heaviest
        point = self.rule.family._fallback_point(x[None])
        return jnp.where(value[None] > -jnp.inf, x[None], point.astype(x.dtype))[0]

    def is_sound(self, as_part: bool = False) -> Array:
        """A part of a law may have no mass, or lie where rounding hides the density's shape."""
        empty = (self.sizes.max(0) == -jnp.inf) & (self.marks.broken.value == -jnp.inf)
        return (self.fault.code == 0) | (as_part & (empty | (self.fault.code == IMPRECISE)))


def _judged(
    rule: Any, function: Callable[[Nodes], Array] | None, panel: Panel
) -> tuple[Array, Array, Marks]:
    """The logs of a panel's size and error, for the density and then for `function` times it."""
    nodes = rule.read(panel)
    # Stored, as a kernel that also joins their slices would not be vectorised.
    nodes = nodes._replace(log_height=stored_with_derivatives(nodes.log_height))
    bad = jnp.isnan(nodes.log_height)
    logs = [jnp.where(bad, -jnp.inf, nodes.log_height)]
    signs = [jnp.ones_like(logs[0])]
    if function is not None:
        f = function(nodes)
        used = jnp.isfinite(f) & (logs[0] > -jnp.inf)
        logs.append(jnp.where(used, logs[0] + jnp.log(jnp.abs(f)), -jnp.inf))
        signs.append(jnp.where(f < 0, -1, jnp.ones_like(f)))
    sizes, errors = [], []
    for log, sign in zip(logs, signs, strict=True):
        top = jnp.maximum(log.max(0), -huge(log))
        values = jnp.exp(log - top[None])
        sizes.append(top + jnp.log((nodes.weights * values).sum(0)))
        errors.append(top + jnp.log(rule.error(panel, nodes, sign * values)))
    errors[0] = jnp.maximum(errors[0], _hidden_hump(logs[0], nodes))

    beside = jnp.concatenate([bad[1:], bad[-1:]]) | jnp.concatenate([bad[:1], bad[:-1]])
    broken = jnp.where(
        rule.is_foreign(panel, nodes)[None] & bad, jnp.inf, jnp.full_like(logs[0], -jnp.inf)
    )
    seen = (
        jnp.where(nodes.continued, -jnp.inf, logs[0]),
        jnp.where(nodes.continued, -jnp.inf, nodes.log_density),
        jnp.where(beside & ~bad, logs[0], broken),
        jnp.where(nodes.outermost, logs[0] - jnp.log(jnp.abs(nodes.slope) + 1e-5), -jnp.inf),
    )
    return jnp.stack(sizes), jnp.stack(errors), Marks(*(Mark.among(x, nodes.x) for x in seen))


def _hidden_hump(log: Array, nodes: Nodes) -> Array:
    """The log of the mass that a peak between two nodes may have, by the tangents that face it."""
    (left, right), slope = (log[:-1], log[1:]), nodes.slope
    onward, backward = slope[:-1] * nodes.gaps, -slope[1:] * nodes.gaps
    rises = (onward > 1) & ((backward > 0) | (right < left))
    falls = (backward > 1) & ((onward > 0) | (left < right))
    tops = jnp.where(rises, left + onward, -jnp.inf), jnp.where(falls, right + backward, -jnp.inf)
    bound = jnp.fmax(*tops) + jnp.log(nodes.gaps)
    return jnp.where(jnp.isnan(bound), -jnp.inf, bound).max(0)


def _shares(sizes: Array, errors: Array, floor: float, tails: Tails | None) -> Array:
    """The log of each panel's error, over the integral that it is an error of."""
    totals = jnp.maximum(logsumexp(sizes, 1, keepdims=True), -huge(sizes))
    if len(totals) > 1:
        totals = totals.at[1].set(
            jnp.logaddexp(totals[1], totals[0] + (math.log(floor) if floor else -math.inf))
        )
    if tails is None:
        return (errors - totals).max(0)
    # Each tail must be right on its own, and the panel that it ends in must not dwarf it.
    least, most = (x[None] for x in tails)
    mass = jnp.exp(jnp.minimum(sizes[0] - totals[0] - least, 40))
    wide = jnp.pad(mass, [(1, 1)] + [(0, 0)] * (mass.ndim - 1))
    beyond = jnp.minimum(lax.cumsum(wide[:-2]), lax.cumsum(wide[2:], reverse=True))
    beyond = jnp.log(jnp.maximum(beyond, 1)) + least
    return errors[0] - totals[0] - jnp.where(beyond <= most, beyond, 0)


def _too_coarse(rule: Line, panels: Panel, sizes: Array) -> Array:
    """Which panels of the bulk could hide a peak of a thousandth of its width."""
    mass = jnp.exp(sizes - jnp.maximum(logsumexp(sizes, 0, keepdims=True), -huge(sizes)))
    up_to = lax.cumsum(mass)
    in_bulk = (up_to > _OUTSIDE_BULK) & (up_to - mass < 1 - _OUTSIDE_BULK) & rule.is_used(panels)
    first, last = rule.extent(panels)
    width = jnp.where(in_bulk, last, -jnp.inf).max(0) - jnp.where(in_bulk, first, jnp.inf).min(0)
    # A bulk of a few floats has nothing to hide.
    least = jnp.maximum(64 * eps(first) * jnp.abs(first), width[None] / _BULK_PANELS)
    return in_bulk & (last - first > least)


def partition(
    law: Restriction,
    function: Callable[[Nodes], Array] | None = None,
    floor: float = 0.0,
    tails: Tails | None = None,
) -> Partition:
    """Splits the worst panel until all are good or no slot is left. `law` is resolved.

    With a `function`, they also resolve its product with the density, to within `floor`.
    """
    moving: Any = (Integers if law.family.discrete else Line).of(law)
    rule = lax.stop_gradient(moving)
    first, dtype = rule.first_panels(), law.family.dtype
    count, zero = len(first.chart), filled(0, dtype, first.first[0])
    slots = 2 * count + rule.spare_slots
    slot = column(jnp.arange(slots), zero, jnp.int32)
    # The last panel is repeated into the spare slots, and emptied.
    panels = jax.tree.map(lambda x: x[jnp.minimum(jnp.arange(slots), count - 1)], first)
    end = panels.last + 1 if law.family.discrete else panels.last
    panels = panels._replace(first=jnp.where(slot < count, panels.first, end))

    def shares(sizes: Array, errors: Array) -> Array:
        if tails is not None and not law.family.discrete:
            errors = jnp.maximum(errors, sizes + math.log(eps(sizes) / 2))
        return _shares(sizes, errors, floor, tails)

    def worst_of(panels: Panel, sizes: Array, errors: Array) -> tuple[Array, Array]:
        open_ = rule.can_split(panels) | (jnp.isnan(errors[0]) & rule.is_used(panels))
        share = jnp.where(
            open_,
            jnp.nan_to_num(shares(sizes, errors), nan=jnp.inf, posinf=jnp.inf),
            -jnp.inf,
        )
        if not law.family.discrete:
            coarse = _too_coarse(rule, panels, sizes[0]) & open_
            share = jnp.where(
                coarse, jnp.maximum(share, math.log(2 * _TOLERANCE[bits(zero)])), share
            )
        share = jnp.where(jnp.isnan(errors[0]), jnp.inf, jnp.minimum(share, huge(share)))
        return first_highest(share), share.max(0) > math.log(_TOLERANCE[bits(zero)])

    def split(state: Any) -> Any:
        used, (worst, active), panels, sizes, errors, marks = state
        pair = rule.halves(jax.tree.map(lambda x: entry(x, worst), panels))
        halves = jax.tree.map(lambda *x: jnp.stack(x), *pair)
        judge = jax.vmap(lambda panel: _judged(rule, function, panel), out_axes=(1, 1, 0))
        *found, seen = judge(halves)
        place = jnp.where(active, worst, slots)[None]

        def inserted(old: Array, new: Array) -> Array:
            rest = jnp.where(slot < place, old, jnp.roll(old, 1, 0))
            return jnp.where(slot == place, new[:1], jnp.where(slot == place + 1, new[1:], rest))

        panels = jax.tree.map(inserted, panels, halves)
        sizes, errors = map(jax.vmap(inserted), (sizes, errors), found)
        for half in (0, 1):
            new = jax.tree.map(lambda x, i=half: x[i], seen)
            marks = Marks(
                *(
                    select(active & (a.value > b.value), a, b)
                    for a, b in zip(new, marks, strict=True)
                )
            )
        return used + 1, worst_of(panels, sizes, errors), panels, sizes, errors, marks

    # An error of NaN marks a panel that has not been read.
    nothing = jnp.stack(
        [slot.astype(dtype) + (zero[None] - jnp.inf)] * (1 + (function is not None))
    )
    unread = jnp.where(rule.is_used(panels)[None], jnp.nan, nothing)
    start = rule.is_used(panels)
    state = (
        jnp.asarray(count, jnp.int32),
        (jnp.argmax(start, 0).astype(jnp.int32), start.any(0)),
        panels,
        nothing,
        unread,
        Marks(
            *[Mark(zero - jnp.inf, lax.stop_gradient(filled(_inner(law), first.first.dtype, zero)))]
            * 4
        ),
    )
    state = lax.while_loop(lambda state: (state[0] < slots) & state[1][1].any(), split, state)
    _, (worst, _), panels, sizes, errors, marks = lax.stop_gradient(state)

    totals, most = logsumexp(sizes, 1), math.log(MOST_ERROR[bits(zero)])
    rounding = eps(zero) * jnp.abs(marks.heaviest.value)
    unresolved = ~(logsumexp(shares(sizes, errors), 0) <= most)
    place = rule.middle(jax.tree.map(lambda x: entry(x, worst), panels))
    fault = Fault(jnp.zeros_like(worst), zero)
    doubt = marks.broken._replace(value=zero - jnp.inf)
    doubt = doubt if law.family.discrete else Mark.among(*rule.doubt())
    for code, found, x in (
        (UNRESOLVED, doubt.value - totals[0] > most, doubt.x),
        (IMPRECISE, rounding > _MOST_ROUNDING, marks.heaviest.x),
        (UNRESOLVED, unresolved & (rounding <= _MOST_ROUNDING), place),
        (IMPROPER, marks.outermost.value - totals[0] > most, marks.outermost.x),
        (NOT_A_NUMBER, totals[0] == -jnp.inf, marks.heaviest.x),
        (NOT_A_NUMBER, marks.broken.value > totals[0] + most - 3, marks.broken.x),
    ):
        fault = select(found & start.any(0), Fault(jnp.int32(code), x.astype(dtype)), fault)
    return Partition(
        moving, panels, sizes[0], marks, fault, None if function is None else totals[1]
    )


def _inner(law: Restriction) -> Array:
    """Some point of the interval."""
    return jnp.clip(jnp.ones_like(law.low), law.low, law.high)
