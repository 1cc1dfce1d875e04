"""Integrals over a partition. Its panels stay put, so derivatives are those of the nodes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.cut import Cut, Place, Restriction, alone
from jaxtrunc._core.trees import both_directions, entry, filled, select, with_rank
from jaxtrunc._integrators.charts import Nodes, Panel, column
from jaxtrunc._integrators.integrator import Integrator
from jaxtrunc._integrators.partition import Partition, Tails, partition
from jaxtrunc._numerics.adaptive import SLIVER
from jaxtrunc._numerics.chunks import in_chunks, where_hard
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, capped, eps, huge, tiny

# From the nodes, x, the log-density, and the root of each node's share: what to add up.
Terms = Callable[[Nodes, Array, Array, Array], tuple[Array, ...]]


# So many tails or quantiles of one law share a partition, which is right down to this probability.
LEAST_FOR_A_TABLE, LEAST_TAIL = 64, {32: 1e-9, 64: 1e-13}
# The error that rounding may cause in a tail from it, and the largest tail that is taken from 1.
_MOST_NOISE, _MOST_TAIL = {32: 1e-5, 64: 1e-12}, 15 / 16
# The rows that are read from it at a time, and those that get their own partitions at a time.
_CHUNK, HARD_CHUNK = 2048, 32


def log_unit(found: Partition) -> Array:
    """The log of the whole mass, without derivatives. Sums are in this unit."""
    total = logsumexp(found.sizes, 0)
    return jnp.where(jnp.isfinite(total), total, 0)


def _mass(nodes: Nodes, x: Array, log_density: Array, root: Array) -> tuple[Array]:
    return (root * root,)


def over_panel(found: Partition, panel: Panel, terms: Terms = _mass) -> tuple[Array, ...]:
    """The sums of the terms over one panel's nodes."""
    nodes = found.rule.read(lax.stop_gradient(panel))
    unit, fallback = with_rank((log_unit(found), found.fallback), nodes.x.ndim)
    # Reverse mode must not see a node at which the density, or a function, may be unsound.
    live = (nodes.log_height - unit > 1.9 * jnp.log(tiny(unit))) & found.rule.is_summed(panel)[None]
    x, log_density, log_stretch, weights = found.rule.moving(panel, nodes, live, fallback, unit)
    root = jnp.exp(jnp.where(live, (log_density - unit) + log_stretch, -huge(unit)) / 2)
    nodes = nodes._replace(
        x=jnp.where(live, nodes.x, fallback), residual=jnp.where(live, nodes.residual, 0)
    )
    return tuple((weights * term).sum(0) for term in terms(nodes, x, log_density, root))


def by_panel(found: Partition, terms: Terms = _mass, size: int = 1) -> tuple[Array, ...]:
    """Those of every panel along a leading axis, with a sliver at each bound first and last."""
    zeros = (jnp.zeros_like(found.sizes[0]),) * size

    def each(given: tuple[Panel, Array]) -> tuple[Array, ...]:
        panel, wanted = given
        return lax.cond(wanted, lambda: over_panel(found, panel, terms), lambda: zeros)

    wanted = (found.sizes > -jnp.inf).any(tuple(range(1, found.sizes.ndim)))
    sums = lax.map(jax.checkpoint(each, prevent_cse=False), (found.panels, wanted))
    ends = (jnp.stack([zeros[0]] * 2),) * size
    if (slivers := found.rule.slivers(found.fallback[None])) is not None:
        x, weights = slivers
        log_density = found.rule.family.log_density(x)
        root = jnp.exp(jnp.minimum(log_density - log_unit(found)[None], jnp.log(huge(x)) - 1) / 2)
        never, zero = jnp.zeros_like(x, bool), jnp.zeros_like(x)
        nodes = Nodes(lax.stop_gradient(x), zero, zero, zero, zero, zero, zero, never, never, zero)
        values = (weights * term for term in terms(nodes, x, log_density, root))
        ends = tuple(each[:2] + each[2:] for each in values)
    return tuple(jnp.concatenate([end[:1], x, end[1:]]) for end, x in zip(ends, sums, strict=True))


def integral(law: Restriction, as_part: bool = False) -> tuple[Array, Array, Partition]:
    """A resolved restriction's mass, as the log of a unit and a size; NaN if it is unsound."""
    found = partition(law)
    size, empty = by_panel(found)[0].sum(0), found.sizes.max(0) == -jnp.inf
    unit = jnp.where(empty, -jnp.inf, log_unit(found))
    return counts.or_nan(found.is_sound(as_part), unit), jnp.where(empty, 1, size), found


def log_odds(law: Restriction, x: Array, idle: Array) -> Array:
    """log(P(X <= x) / P(X > x)), or any number where `idle`. It is NaN for an unsound law."""
    if (one := alone(law, idle, LEAST_FOR_A_TABLE)) is None:
        return _odds_of_parts(law, x, idle)
    rows = jnp.broadcast_to(x, idle.shape).ravel(), idle.ravel()
    odds, hard = _odds_from_table(one, *rows)
    slowly = functools.partial(_odds_of_parts, one)
    return where_hard(hard, slowly, rows, odds, HARD_CHUNK).reshape(idle.shape)


def shared_partition(law: Restriction) -> Partition:
    """One that resolves every tail down to the `LEAST_TAIL`."""
    zero = filled(0, law.family.dtype, law.valid)
    return partition(law, tails=Tails(zero + math.log(LEAST_TAIL[bits(zero)]), zero))


def _odds_from_table(law: Restriction, x: Array, idle: Array) -> tuple[Array, Array]:
    """A single law's `log_odds` from one partition, and the rows in which they would be inexact."""
    found = shared_partition(law)
    rule, masses, unit = found.rule, by_panel(found)[0], log_unit(found)
    before, after, total = lax.cumsum(masses), lax.cumsum(masses, reverse=True), masses.sum(0)
    ends = lax.cummax(lax.stop_gradient(rule).right_ends(found.panels))[:, 0]

    def tail_at(x: Array, slot: Array, upper: Array, used: Array) -> tuple[Array, Array]:
        """The mass on one side of x, and whether it has all its digits."""
        panel = jax.tree.map(lambda field: entry(field, slot), found.panels)
        rest = jnp.where(upper, entry(after, slot + 2), entry(before, slot))
        split, upper, rest = stored_with_derivatives(
            (rule.split_at(panel, x, upper, used), upper, rest)
        )
        tail, exact = rest + over_panel(found, split.part)[0], split.made
        if split.gap is not None:
            at = jnp.where(exact, x, found.fallback)[None] - column(SLIVER, x) * split.gap[None]
            log = rule.family._guarded_log_density(at) - unit[None]
            density = jnp.exp(capped(log, math.log(huge(x)) - 1)).mean(0)
            tail += jnp.where(upper, -split.gap, split.gap) * density
            # Nodes are placed to an ulp of their distance from a landmark.
            steepest = jnp.exp(found.marks.heaviest.value - unit)
            steepness = jnp.maximum(density * split.distance / tail, steepest)
            exact &= (steepness * eps(x) < _MOST_NOISE[bits(x)]) & (tail < _MOST_TAIL * total)
        return tail, exact & (tail > LEAST_TAIL[bits(tail)] * total)

    def read(x: Array, idle: Array) -> tuple[Array, Array]:
        slot = jnp.searchsorted(ends[:-1], lax.stop_gradient(x), method="scan_unrolled")
        upper, used = entry(after, slot + 2) < entry(before, slot), ~idle & found.is_sound()
        tail, exact = tail_at(x, slot, upper, used)
        # One panel of counts may hold nearly all the mass, so neither tail gives the other.
        other, sure = (
            tail_at(x, slot, ~upper, used) if law.family.discrete else (total - tail, True)
        )
        exact &= sure
        odds = jnp.log(jnp.where(exact, tail, 1)) - jnp.log(jnp.where(exact, other, 1))
        return jnp.where(upper, -odds, odds), ~idle & ~exact

    odds, hard = in_chunks(read, (x, idle), _CHUNK)
    # An idle row must be NaN if the law is unsound, which only the slow way can tell for sure.
    return odds, hard | ~found.is_sound()


def _odds_of_parts(law: Restriction, x: Array, idle: Array) -> Array:
    """The same from two partitions for each x."""
    upper, rank = both_directions(idle, int) > 0, idle.ndim + 1
    law, (x, idle) = law.with_rank(rank), with_rank((x, idle), rank)
    ends = select(upper, (counts.add(x, 1) if law.family.discrete else x, law.high), (law.low, x))
    low, high = select(idle, (law.low, law.high), ends)
    valid: Any = filled(law.valid, bool, low)
    unit, size, found = integral(Restriction(law.family, low, high, valid), as_part=True)
    # The smaller part may lie where rounding hides the density, so only the larger must be sound.
    each = found.is_sound()
    sound = jnp.where(unit[0] > unit[1], each[0], each[1])
    log = jnp.log(size)
    return counts.or_nan(sound, (unit[0] - unit[1]) + (log[0] - log[1]))


# The result is NaN if the nodes beyond the floats may change it by this share of E|f|.
_MOST_ERROR = {32: 1e-4, 64: 1e-7}


class Piecewise(Integrator):
    """The density need not fall away from its anchor, so there is no `outward`."""

    name = "piecewise"

    def total_mass(self, cut: Cut, sides: Any = None) -> tuple[Array, Array]:
        # As the search for the anchor had it, so that one compiled partition serves both.
        law = Restriction(cut.family, cut.low, cut.high).resolved()
        log_unit, size, _ = integral(law, as_part=True)
        log = (log_unit - cut.family._log_height(cut.anchor)) + jnp.log(size)
        log = jnp.where(cut.is_point | ~cut.valid, 0, log)
        return jnp.exp(log), log

    def share_beyond(self, cut: Cut, direction: Array, t: Array, used: Array) -> Array:
        x = cut.family.coordinate().displace(cut.anchor, t, jnp.zeros((), t.dtype))
        odds = log_odds(cut.restriction, x, ~used | (x <= cut.low) | (x >= cut.high))
        return jnp.where((x > cut.low) & (x < cut.high), jax.nn.sigmoid(-direction * odds), 0)


def _place(cut: Cut, x: Array, residual: Array, log_density: Array) -> Place:
    family, anchor = cut.family, cut.anchor
    log_ratio = log_density - family._log_height(anchor)
    if family.discrete:
        t = counts.to_float(counts.add(x, -anchor), cut.dtype)
        return Place(t, log_ratio, x.astype(cut.dtype), counts.minus(x, x.astype(cut.dtype)))
    t = family.coordinate().offset(anchor, x)
    return Place(t, log_ratio + family.coordinate().log_jacobian(anchor, t), x, residual)


def _value(function: Callable[[Place], Array], place: Place, step: Array) -> tuple[Array, Array]:
    """The function, and its change along a tangent over a step in x."""
    return jax.jvp(lambda x: filled(function(place._replace(x=x)), x.dtype, x), (place.x,), (step,))


def expectation(
    cut: Cut, function: Any, needs_x: bool = True, floor: float = 0.0, exact: bool = False, **_: Any
) -> Array:
    """E function(the `Place` of X). Unless it is `exact`, its tangent covers the residual."""
    wide, exact = cut.with_rank(cut.valid.ndim + 1), exact or not needs_x
    fixed, frozen = lax.stop_gradient((wide, function))

    def read(nodes: Nodes) -> tuple[Array, Array, Array]:
        """The function, what the residual adds, and how unsure both are."""
        place = _place(fixed, nodes.x, nodes.residual, nodes.log_density)
        if exact:
            value = filled(frozen(place), cut.dtype, place.x)
            change = jnp.zeros_like(value)
            doubt = jnp.where(nodes.outermost & (nodes.residual == 0), value, 0)
        else:
            step = jnp.where(nodes.continued, nodes.outward, place.residual)
            value, change = _value(frozen, place, step)
            change = jnp.where(jnp.isfinite(change), change, 0)
            # Past the floats the function is held still. As a power, it would add this much.
            growth = jnp.where(value * change > 0, change / value, 0)
            margin = jnp.abs(nodes.slope) - growth
            doubt = jnp.where(margin > 1e-3 * growth, change / margin, jnp.inf)
            share = jnp.where(nodes.continued, place.residual / nodes.outward, 1)
            change *= jnp.where(jnp.isfinite(share), share, 0)
        doubt = jnp.where(nodes.continued, jnp.abs(doubt), 0)
        return value, change, jnp.where(jnp.isfinite(value), doubt, huge(value))

    found = partition(cut.restriction, lambda nodes: jnp.add(*read(nodes)[:2]), floor)
    # Measured from a typical value, the integral and its derivatives keep their digits.
    fallback = jnp.where(cut.is_point, cut.low, found.marks.heaviest.x)[None]
    at_fallback = _place(
        wide, fallback, jnp.zeros_like(fallback, cut.dtype), wide.family.log_density(fallback)
    )
    point = function(at_fallback)
    centre = lax.stop_gradient(jnp.where(jnp.isfinite(point), point, 0))

    def terms(nodes: Nodes, x: Array, log_density: Array, root: Array) -> tuple[Array, ...]:
        value, change, doubt = read(nodes._replace(log_density=lax.stop_gradient(log_density)))
        finite, mass = jnp.isfinite(value), root * root
        place = select(
            finite & (mass > 0),
            _place(wide, x, nodes.residual, log_density),
            lax.stop_gradient(at_fallback),
        )
        rise = jnp.where(finite, jnp.where(mass > 0, function(place), value) - centre + change, 0)
        checks = (
            jnp.where((root > 0) & (nodes.weights > 0), (doubt * root) * root, 0),
            *(jnp.where(value == end, mass, 0) for end in (jnp.inf, -jnp.inf)),
        )
        return mass, (rise * root) * root, *lax.stop_gradient(checks)

    mass, total, error, rising, falling = (x.sum(0) for x in by_panel(found, terms, 5))
    assert found.function_size is not None
    size = jnp.exp(found.function_size - log_unit(found)) + floor
    value = centre[0] + total / jnp.where(mass > 0, mass, 1)
    value = jnp.where(error <= _MOST_ERROR[bits(value)] * size, value, jnp.nan)
    rises, falls = rising > eps(value), falling > eps(value)
    value = jnp.where(rises & ~falls, jnp.inf, jnp.where(falls & ~rises, -jnp.inf, value))
    return counts.or_nan(
        cut.valid & found.is_sound(as_part=True), jnp.where(cut.is_point, point[0], value)
    )
