"""The expectation of any smooth function, with a check of its own error.

Each side of the anchor is mapped as in the tanh-sinh rule, which tames a singular end, and then
integrated on adaptive panels. Counts are added one by one near the anchor and near a bound.
One loop visits all these nodes, so that the function and its derivatives are compiled once.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.cut import Cut, Place
from jaxtrunc._core.trees import filled, select
from jaxtrunc._integrators.integrator import total_mass
from jaxtrunc._integrators.quadrature import extent
from jaxtrunc._numerics.adaptive import Panels, accumulate, panel_rule, place_panels
from jaxtrunc._numerics.extrapolation import beyond
from jaxtrunc._numerics.searches import DEPTH, FINE_BITS, bisect
from jaxtrunc._numerics.series import END_TERMS, GREGORY_ORDER, end_weights
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, eps, huge, tiny, with_value
from jaxtrunc._univariate.evaluation import HEADROOM, Evaluator, Terms

# The result is NaN if its error may be more than this share of E|f|.
_MOST_ERROR = {32: 1e-3, 64: 1e-6}
_PANELS, _WIDEST_PANEL = {32: 64, 64: 128}, 1 / 8
# Counts on each side of the anchor at which the function need not be smooth.
DIRECT_TERMS = 512
# In an exponential coordinate, this far out counts as the tail, however heavy it is.
_FAR_TAIL = 8.0
# Readings from which `beyond` goes on, an eighth of the span apart.
_READINGS = 4


class _Node(NamedTuple):
    """Where a function is read, and the width that the reading stands for."""

    distance: Array
    log_stretch: Array  # of the distance, by the variable of the width
    width: Array | float = 1.0
    rest: Array | None = None  # as in `Evaluator.place`
    at_brink: Array | bool = False  # weight so near an end means that f may not be integrable


class _Sides(NamedTuple):
    """The range of the integral on each side, in a distance s. For counts s is a logarithm."""

    evaluator: Evaluator
    log_total: Array
    length: Array
    long: Array | None = None  # for counts, where a side has too many to add up

    @classmethod
    def of(cls, evaluator: Evaluator, log_total: Array) -> "_Sides":
        length = evaluator.cut.length(evaluator.direction)
        if not evaluator.cut.family.discrete:
            return cls(evaluator, log_total, length)
        last = _last_terms(log_total)
        long, joint = length > DIRECT_TERMS + last, _joint(log_total, DIRECT_TERMS)
        between = counts.to_float(length, log_total.dtype) - (_joint(log_total, last) - 1 + joint)
        return cls(evaluator, log_total, jnp.where(long, jnp.log1p(between / joint), 0), long)

    def node(self, s: Array) -> _Node:
        if not self.evaluator.cut.family.discrete:
            return _Node(s, jnp.zeros_like(s))
        joint = _joint(s, DIRECT_TERMS)
        return _Node(jnp.where(self.length > 0, joint * jnp.exp(s), 0), s + math.log(joint))

    def read(self, node: _Node) -> tuple[Place, Array]:
        """The node's place, and the log of the density of its variable."""
        place = stored_with_derivatives(
            self.evaluator.place(self.evaluator.direction * node.distance, node.rest)
        )
        return place, place.log_ratio + (node.log_stretch - self.log_total)

    def at(self, s: Array) -> tuple[Place, Array]:
        return self.read(self.node(s))

    def span(self) -> Array:
        """How much of `length` the floats can follow."""
        fixed, zero = lax.stop_gradient(self), jnp.zeros_like(self.length)
        family, top = fixed.evaluator.cut.family, fixed.at(zero)[1]
        exponential = family.discrete or family.coordinate().open_ends

        def fall(s: Array) -> Array:
            return fixed.at(s)[1] - top

        def usable(s: Array) -> Array:
            place, log_density = fixed.at(s)
            value, first, second = fixed.evaluator.expansion(place)
            outer = (log_density - top < -DEPTH[bits(s)]) | (exponential & (s > _FAR_TAIL))
            tame = (jnp.abs(value) < huge(s) / HEADROOM) & jnp.isfinite(first + second)
            return jnp.where(fixed.evaluator.holds(place) & (tame | ~outer), 0, -2)

        # Beyond this, the density times any float is nothing.
        deepest = math.log(huge(zero)) - math.log(tiny(zero))
        end = extent(fall, fixed.length, family._verified, deepest)[0]
        end = filled(end, end.dtype, end if fixed.evaluator.exact else usable(end))
        end = bisect(usable, 1, end, FINE_BITS[bits(end)], short=True)
        return jnp.where(end >= fixed.length, self.length, end)


def _joint(like: Array, terms: int) -> float:
    """The count, from an end, at which Gregory's formula passes from a sum to an integral."""
    return float(terms - GREGORY_ORDER[bits(like)])


def _last_terms(like: Array) -> int:
    """The counts added one by one at a bound. With the anchor's, they fill whole rounds."""
    least = END_TERMS[bits(like)]
    return least + -(DIRECT_TERMS + 1 + least) % len(panel_rule(like))


def _in_panel(sides: _Sides, span: Array, v: Array) -> _Node:
    """The node at v in [0, 1], under the tanh-sinh map."""
    least = tiny(span) ** 0.75
    reach = math.asinh(-math.log(least) / math.pi)
    w = reach * (2 * v - 1)
    inner, outer = (jax.nn.sigmoid(sign * math.pi * jnp.sinh(w)) for sign in (1, -1))
    gap = jnp.minimum(inner, outer)
    return sides.node(span * inner)._replace(
        width=span * (2 * reach * math.pi * jnp.cosh(w) * inner * outer),
        rest=jnp.where(span >= sides.length, span * outer, jnp.inf),
        at_brink=(gap < least**0.9) | (gap * span < tiny(span) * 2**10),
    )


def _at_count(sides: _Sides, span: Array, step: Array, weight: Array) -> _Node:
    """The count `step` from the anchor, which belongs to the right side. -1 is the bound."""
    assert sides.long is not None
    cut, direction = sides.evaluator.cut, sides.evaluator.direction
    length = counts.to_float(cut.length(direction), cut.dtype)
    distance = jnp.where(step < 0, length + (step + 1), step)
    in_head = (distance <= length) & ((distance > 0) | (direction > 0))
    in_tail = (distance > DIRECT_TERMS) & (span >= sides.length)
    counted = jnp.where(step < 0, in_tail, in_head)
    width = jnp.where(counted, jnp.where(sides.long, weight, 1), 0)
    return _Node(jnp.where(counted, distance, 0), jnp.zeros_like(span), width, span + jnp.inf)


def _rounds(like: Array, slots: int, discrete: bool) -> Array:
    """Rows of a position, a weight and a difference: each panel's, the readings', the counts'."""
    rule = np.pad(panel_rule(like), ((0, 0), (0, 1)))
    rows = [*[rule] * slots, np.outer(np.arange(len(rule)), [1, 0, 0])]
    if discrete:
        order, last = GREGORY_ORDER[bits(like)], _last_terms(like)
        steps = np.concatenate([np.arange(DIRECT_TERMS + 1), -np.arange(last) - 1])
        weights = np.concatenate([[1], end_weights(DIRECT_TERMS, order), end_weights(last, order)])
        # This difference shows how rough f is where the sum gives way to the integral.
        rough = np.zeros_like(weights)
        rough[DIRECT_TERMS - order : DIRECT_TERMS + 1] = np.poly(np.ones(order)) / 2**order
        rows.append(np.column_stack([steps, weights, rough]))
    return jnp.asarray(np.concatenate(rows).reshape(-1, *rule.shape), like.dtype)


def _panels(sides: _Sides, span: Array, centre: Array, fallback: Place, floor: Array) -> Panels:
    """Panels that hold the error to the size of the function plus `floor`."""
    sides, span = lax.stop_gradient((sides, span))

    def judged(v: Array) -> tuple[Array, Array]:
        node = _in_panel(sides, span, v)
        terms, _ = sides.evaluator.terms(*sides.read(node), node.width, centre, fallback)
        return terms.value, terms.size + terms.mass * floor

    zero = filled(0, span.dtype, span, centre)
    return place_panels(judged, zero, _PANELS[bits(zero)], _WIDEST_PANEL)


def _totals(
    sides: _Sides, span: Array, centre: Array, fallback: Place, panels: Panels
) -> tuple[Terms, Array]:
    """The sums over each side, and f - centre at the cut's point, if it is one."""
    end, zero, slots = lax.stop_gradient(span), jnp.zeros_like(panels.sizes[0]), len(panels.sizes)
    goes_on = (end < sides.length) & (lax.stop_gradient(sides).at(end)[1] > -jnp.inf)
    is_read = goes_on | sides.evaluator.cut.is_point
    readings = jnp.arange(_READINGS, dtype=zero.dtype).reshape(-1, *(1,) * zero.ndim)
    zeros = (zero,) * (len(Terms._fields) + 2) + (jnp.stack([zero] * _READINGS),) * 2

    def term(index: Array, start: Array, width: Array, row: Array) -> tuple[Array, ...]:
        position, weight, difference = row
        in_panel, reading = index < slots, index == slots
        node = _in_panel(sides, span, start + width * jnp.where(in_panel, position, 0))
        back = jnp.clip(position, 0, _READINGS - 1) / 8
        other = sides.node(jnp.where(goes_on, end * (1 - back), 0))
        other = other._replace(width=is_read.astype(zero.dtype), rest=zero + jnp.inf)
        if sides.long is not None:
            other = select(reading, other, _at_count(sides, end, position, weight))
        node = select(in_panel, node._replace(width=node.width * (width * weight)), other)
        place, log = sides.read(node)
        terms, rise = sides.evaluator.terms(
            place, jnp.where(reading, 0, log), node.width, centre, fallback
        )
        terms = terms._replace(error=terms.error + jnp.where(node.at_brink, terms.size, 0))
        return (
            *(jnp.where(reading, 0, x) for x in terms),
            jnp.where(in_panel, terms.mass, 0),
            jnp.where(difference != 0, difference * lax.stop_gradient(rise), 0),
            *(jnp.where(reading & (readings == position), x[None], 0) for x in (rise, log)),
        )

    def add_round(given: tuple[Array, ...]) -> tuple[Array, ...]:
        index, start, width, rows = given
        return lax.cond(
            (width > 0).any() | (index > slots) | ((index == slots) & is_read.any()),
            lambda: accumulate(functools.partial(term, index, start, width), rows, zeros),
            lambda: zeros,
        )

    rounds = _rounds(zero, slots, sides.long is not None)
    more = [(0, len(rounds) - slots)] + [(0, 0)] * zero.ndim
    columns = jnp.arange(len(rounds)), jnp.pad(panels.starts, more), jnp.pad(panels.widths, more)
    *totals, between, rough, rises, logs = accumulate(add_round, (*columns, rounds), zeros)
    rest, error = beyond(list(rises), list(logs), end / 8, sides.length - end, goes_on)
    # The nodes of a panel this narrow coincide, so it would see no error even at a pole.
    blind = jnp.where(panels.widths < 32 * eps(zero), panels.sizes, 0)
    error += (panels.errors + blind).sum(0) + jnp.where(between > 0, jnp.abs(rough) * between, 0)
    sums = Terms(*totals)
    sums = Terms(sums.value + rest, sums.size + jnp.abs(rest), sums.error + error, *sums[3:])
    return sums, rises[0, 0]


def expectation_from_anchor(
    cut: Cut,
    function: Any,
    *,
    needs_x: bool = True,
    floor: float = 0.0,
    resolved: Array | None = None,
    exact: bool = False,
    mass: tuple[Array, Array] | None = None,
) -> Array:
    """E function(the `Place` of X). An error far under `floor` does not count.

    `function` is a pytree, and gets arrays with one leading axis more than the cut has. `resolved`
    and `exact` are those of the `Evaluator`. `mass` is the cut's `total_mass`, if it is known.
    """
    total, log_total = (x[None] for x in mass or total_mass(cut))
    evaluator = Evaluator.of(cut, function, needs_x, resolved, exact)
    sides = _Sides.of(evaluator, log_total)
    span = sides.span()
    # Measured from a typical value, the integral and its derivatives keep their digits.
    if not cut.family.discrete:
        widths = lax.stop_gradient(span)
        step = jnp.minimum(widths, lax.stop_gradient(total)) / 2
        t = jnp.where(widths[:1] > widths[1:], -step[:1], step[1:])
    else:
        t = jnp.zeros_like(span[:1])
    fixed = lax.stop_gradient(evaluator)
    fallback = fixed.place(t)
    point = fixed.function(fallback)
    centre = jnp.where(jnp.isfinite(point), point, 0)
    scale = jnp.abs(centre) + floor

    panels = _panels(sides, span, centre, fallback, scale)
    sums, rise = _totals(sides, span, centre, fallback, panels)
    value, size, error, _, rising, falling = (x.sum(0) for x in sums)
    accurate = jnp.isinf(value) | (error <= _MOST_ERROR[bits(value)] * (size + scale[0]))
    value = jnp.where(accurate & ~jnp.asarray(evaluator.diverges()), centre[0] + value, jnp.nan)
    rises, falls = rising > eps(value), falling > eps(value)
    value = jnp.where(rises & ~falls, jnp.inf, jnp.where(falls & ~rises, -jnp.inf, value))
    at_point = with_value(rise, filled(point[0], cut.dtype, rise))
    return cut.or_nan(jnp.where(cut.is_point, at_point, value))


def expectation(cut: Cut, function: Any, **options: Any) -> Array:
    """The same for any family."""
    return cut.family._methods.expectation(cut, function, **options)
