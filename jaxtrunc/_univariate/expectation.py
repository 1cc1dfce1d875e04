"""The expectation of any smooth function, with a check of its own error.

Each side of the anchor is mapped as in the tanh-sinh rule, which tames a singular end, and then
integrated on adaptive panels. Counts are added one by one near the anchor and near a bound.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import filled
from jaxtrunc._numerics.adaptive import accumulate, over_panels, place_panels
from jaxtrunc._numerics.extrapolation import beyond
from jaxtrunc._numerics.roots import DEPTH, FINE_BITS, bisect
from jaxtrunc._numerics.series import END_TERMS, GREGORY_ORDER, end_weights
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, eps, huge, tiny
from jaxtrunc._univariate.evaluation import HEADROOM, Evaluator, Place, Terms
from jaxtrunc._univariate.integrals import total_mass
from jaxtrunc._univariate.quadrature import extent

# The result is NaN if its error may be more than this share of E|f|.
_MOST_ERROR = {32: 1e-3, 64: 1e-6}
_PANELS, _WIDEST_PANEL = {32: 64, 64: 128}, 1 / 8
# Counts on each side of the anchor at which the function need not be smooth.
DIRECT_TERMS = 512
# In an exponential coordinate, this far out counts as the tail, however heavy it is.
_FAR_TAIL = 8.0


class _Sides(NamedTuple):
    """The range of the integral on each side, in a distance s. For counts s is a logarithm."""

    evaluator: Evaluator
    log_total: Array
    length: Array

    def at(self, s: Array, rest: Array | None = None) -> tuple[Place, Array]:
        """The place at s, and the log of the density of s. `rest` is that of `Evaluator.place`."""
        log_scale = -self.log_total
        if self.evaluator.cut.family.discrete:
            joint = _joint(s, DIRECT_TERMS)
            log_scale += s + math.log(joint)
            s = jnp.where(self.length > 0, joint * jnp.exp(s), 0)
        place = self.evaluator.place(self.evaluator.direction * s, rest)
        return place, place.log_ratio + log_scale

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
        end = extent(fall, fixed.length, family.trusted, deepest)[0]
        end = bisect(
            usable,
            1,
            filled(end, end.dtype, end if fixed.evaluator.exact else usable(end)),
            FINE_BITS[bits(end)],
            short=True,
        )
        return jnp.where(end >= fixed.length, self.length, end)


def _joint(like: Array, terms: int) -> float:
    """The count, from an end, at which Gregory's formula passes from a sum to an integral."""
    return float(terms - GREGORY_ORDER[bits(like)])


def _integral(sides: _Sides, span: Array, centre: Array, spare: Place, floor: Array) -> Terms:
    """Over `span`. The error is held to the size of the function plus `floor`."""
    least = tiny(span) ** 0.75
    reach = math.asinh(-math.log(least) / math.pi)
    reaches = (span >= sides.length) & (not sides.evaluator.cut.family.discrete)

    def node(given: tuple[Any, ...], v: Array) -> Terms:
        sides, span, centre, spare = given
        w = reach * (2 * v - 1)
        inner, outer = (jax.nn.sigmoid(sign * math.pi * jnp.sinh(w)) for sign in (1, -1))
        place, log_density = sides.at(span * inner, jnp.where(reaches, span * outer, jnp.inf))
        width = span * (2 * reach * math.pi * jnp.cosh(w) * inner * outer)
        terms = sides.evaluator.terms(place, log_density, width, centre, spare)
        # Weight so near an end means that the function may not be integrable there.
        gap = jnp.minimum(inner, outer)
        brink = (gap < least**0.9) | (gap * span < tiny(span) * 2**10)
        return terms._replace(error=terms.error + jnp.where(brink, terms.size, 0))

    given = sides, span, centre, spare

    def judged(v: Array) -> tuple[Array, Array]:
        terms = node(lax.stop_gradient(given), v)
        return terms.value, terms.size + terms.mass * floor

    zero = lax.stop_gradient(filled(0, span.dtype, span, centre))
    panels = place_panels(judged, zero, _PANELS[bits(zero)], _WIDEST_PANEL)
    totals = Terms(*over_panels(lambda v: node(given, v), panels, zero + 1, _zeros(zero)))
    # The nodes of a panel this narrow coincide, so it would see no error even at a pole.
    blind = jnp.where(panels.widths < 32 * eps(zero), panels.sizes, 0)
    return totals._replace(error=totals.error + (panels.errors + blind).sum(0))


def _zeros(zero: Array) -> tuple[Array, ...]:
    return (zero,) * len(Terms._fields)


def _far_tail(sides: _Sides, span: Array, centre: Array, spare: Place) -> tuple[Array, Array]:
    """The integral from `span` on, and its error."""
    end = lax.stop_gradient(span)
    used = (end < sides.length) & (lax.stop_gradient(sides).at(end)[1] > -jnp.inf)
    zero = jnp.zeros_like(end)

    def read(share: Array) -> tuple[Array, Array]:
        place, log_density = sides.at(jnp.where(used, end * share, 0))
        width = jnp.where(used, 1, zero)
        terms = sides.evaluator.terms(place, zero, width, centre, spare)
        return terms.value, log_density

    values, logs = jax.vmap(read)(jnp.asarray(1 - np.arange(4) / 8, end.dtype))
    return beyond(list(values), list(logs), end / 8, sides.length - end, used)


def _end_sums(
    sides: _Sides, long: Array, reaches: Array, centre: Array, spare: Place
) -> tuple[Terms, Array]:
    """The counts near the anchor and near the bound, and how rough f is where the first end."""
    evaluator, cut = sides.evaluator, sides.evaluator.cut
    direction = evaluator.direction.astype(cut.left.dtype)
    length, order, last = (
        cut.length(direction),
        GREGORY_ORDER[bits(centre)],
        END_TERMS[bits(centre)],
    )
    # The anchor comes first, and belongs to the right side.
    steps = np.concatenate([np.arange(DIRECT_TERMS + 1), -np.arange(last) - 1])
    weights = np.concatenate([[1], end_weights(DIRECT_TERMS, order), end_weights(last, order)])
    rough = np.zeros_like(weights)
    rough[DIRECT_TERMS - order : DIRECT_TERMS + 1] = np.poly(np.ones(order)) / 2**order

    def term(node: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        step, weight, difference = node
        distance = jnp.where(step < 0, length + (step + 1), step)
        in_head = (distance <= length) & ((distance > 0) | (direction > 0))
        counted = jnp.where(step < 0, (distance > DIRECT_TERMS) & reaches, in_head)
        t = direction * jnp.where(counted, distance, 0)
        place = evaluator.place(t)
        width = jnp.where(counted, jnp.where(long, weight, 1), 0)
        terms = evaluator.terms(place, place.log_ratio - sides.log_total, width, centre, spare)
        value = sum(evaluator.expansion(place))
        return *terms, jnp.where(difference != 0, difference * value, 0)

    nodes = jnp.asarray(steps, length.dtype), *(jnp.asarray(x, cut.dtype) for x in (weights, rough))
    zero = lax.stop_gradient(filled(0, cut.dtype, length, centre))
    *totals, roughness = accumulate(term, nodes, (*_zeros(zero), zero))
    return Terms(*totals), jnp.abs(roughness)


def _sides_of(evaluator: Evaluator, log_total: Array) -> tuple[_Sides, Array | None]:
    """The sides. For counts, also where one is too long to add up."""
    cut = evaluator.cut
    length = cut.length(evaluator.direction)
    if not cut.family.discrete:
        return _Sides(evaluator, log_total, length), None
    last = END_TERMS[bits(log_total)]
    long, joint = length > DIRECT_TERMS + last, _joint(log_total, DIRECT_TERMS)
    between = counts.to_float(length, cut.dtype) - (_joint(log_total, last) - 1 + joint)
    return _Sides(evaluator, log_total, jnp.where(long, jnp.log1p(between / joint), 0)), long


def expectation(
    cut: Cut,
    function: Any,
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
    sides, long = _sides_of(evaluator, log_total)
    span = sides.span()
    # Measured from a typical value, the integral and its derivatives keep their digits.
    if long is None:
        widths = lax.stop_gradient(span)
        step = jnp.minimum(widths, lax.stop_gradient(total)) / 2
        t = jnp.where(widths[:1] > widths[1:], -step[:1], step[1:])
    else:
        t = jnp.zeros_like(span[:1])
    spare = evaluator.place(t)
    point = function(spare)
    centre = jnp.where(jnp.isfinite(point), point, 0)
    scale = lax.stop_gradient(jnp.abs(centre)) + floor

    sums = _integral(sides, span, centre, spare, scale)
    rest, error = _far_tail(sides, span, centre, spare)
    if long is not None:
        ends, roughness = _end_sums(sides, long, span >= sides.length, centre, spare)
        error += jnp.where(sums.mass > 0, roughness * sums.mass, 0)
        sums = jax.tree.map(jnp.add, sums, ends)
    value, size, error, _, rising, falling = (
        x.sum(0)
        for x in sums._replace(
            value=sums.value + rest, size=sums.size + jnp.abs(rest), error=sums.error + error
        )
    )
    trusted = jnp.isinf(value) | (error <= _MOST_ERROR[bits(value)] * (size + scale[0]))
    value = jnp.where(trusted, centre[0] + value, jnp.nan)
    rises, falls = rising > eps(value), falling > eps(value)
    value = jnp.where(
        rises != falls, jnp.where(rises, jnp.inf, jnp.full_like(value, -jnp.inf)), value
    )
    return cut.or_nan(jnp.where(cut.is_point, point[0], value))
