"""The panels of a density of any shape, and its values at their nodes.

On the real line they lie in the log of the distance from the nearest landmark. So every scale next
to a landmark is seen, a pole there is an exponential, and so is a heavy tail. Each piece between
two landmarks has two charts, x = origin + unit exp(s), which meet at s = 0.

A short panel of counts is added up, and a long one is probed for a bound on its sum.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import entry, filled, select, with_rank
from jaxtrunc._numerics.adaptive import SLIVER, clenshaw_curtis, sliver_width
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import refusal
from jaxtrunc._special.elementary import bits, divide, eps, huge, magnitude, tiny, with_value


class Panel(NamedTuple):
    """A part of the interval, from its left end to its right one, in one `chart` of the rule."""

    chart: Array
    first: Array
    last: Array


class Split(NamedTuple):
    """A panel's part on one side of a point. It is empty unless the split could be `made`."""

    part: Panel
    made: Array
    gap: Array | None = None  # from the part's end to the point: a rounding error
    distance: Array | None = None  # of the point from its chart's origin


class Nodes(NamedTuple):
    """The density at a panel's nodes, which are in order on a leading axis. No derivatives."""

    x: Array
    residual: Array  # what the float x lacks
    log_density: Array  # at x plus that, or NaN where the density is NaN or +inf
    log_height: Array  # the log-density of the panel's own variable
    slope: Array  # of that
    gaps: Array  # from each node to the next, in that variable
    weights: Array
    continued: Array  # whether no float is near, so that the density goes on as a power
    outermost: Array  # whether any mass here means that the density falls too slowly
    outward: Array  # x's distance from the landmark, signed as the way into what is `continued`


def column(values: Any, like: Array, dtype: Any = None) -> Array:
    """Constants along a new leading axis."""
    return jnp.asarray(values, dtype or like.dtype).reshape(-1, *(1,) * like.ndim)


def contracted(matrix: np.ndarray, values: Array) -> Array:
    """A constant matrix times the leading axis."""
    return jnp.tensordot(matrix.astype(values.dtype), values, 1, precision=lax.Precision.HIGHEST)


def landmarks(law: Restriction) -> tuple[list[Array], list[Array]]:
    """The ends, the breakpoints and 0 within them, in order; and those given, as they are."""
    family, low, high, valid = law[:4]
    given: Sequence[Array] = [
        *with_rank(family._breakpoints() or (), valid.ndim),
        jnp.zeros((), low.dtype),
    ]
    if family.discrete:
        given = [x if counts.is_count(x) else counts.to_count(jnp.floor(x)) for x in given]
    else:
        given = [jnp.where(jnp.isfinite(x), x, 0) for x in given]
    low, high = (filled(jnp.where(valid, end, 0), end.dtype, valid) for end in (low, high))
    inner = [jnp.where(x <= low, low, jnp.where(x >= high, high, x)) for x in given]
    if len(inner) > 1:
        inner = list(jnp.sort(jnp.stack(inner), axis=0, stable=True))
        # Points that tie must move together, as the piece between them has no nodes.
        for i in range(1, len(inner)):
            inner[i] = jnp.where(inner[i] == inner[i - 1], inner[i - 1], inner[i])
    return [low, *inner, high], list(given)


# The error of an integral at which it is refused.
MOST_ERROR = {32: 3e-4, 64: 1e-8}
# The same for the rounding in its derivative in the place of a pole.
_MOST_NOISE = {32: 3e-3, 64: 3e-5}
ORDER = 32
NODES, WEIGHTS = clenshaw_curtis(ORDER)
# From the values at the nodes to their Chebyshev series in 2 v - 1.
TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, ORDER))
# The |s| of the first panels' edges. Each of them is split once before it is judged.
_EDGES = np.array([0, 1, 2, 4, 8, 16, 64, 2**16])
# The density is read no nearer to a landmark than this many ulp, nor further out than this. A
# user's formula would round or overflow there.
_NEAREST, _FURTHEST = 16, {32: 1e15, 64: 1e150}


def _nearest(origin: Array, unit: Array) -> Array:
    least = jnp.maximum(_NEAREST * eps(unit) * jnp.abs(origin), tiny(unit) * 2**20)
    return jnp.minimum(least, jnp.abs(unit))


class Line(NamedTuple):
    """The charts, along a leading axis. Those at a landmark move with it."""

    family: Hooks
    origin: Array
    unit: Array
    smooth: Array  # whether the origin is only a bound, where the density has no pole
    endless: Array  # whether s goes up from 0, and not down
    bounds: Array  # the two that are `smooth`, which move while the charts stay; or 0
    moves: Array

    @classmethod
    def of(cls, law: Restriction) -> "Line":
        points, given = landmarks(law)
        singular = [*given, *law.family._ends()]
        smooth = [
            functools.reduce(jnp.logical_and, (x != other for other in singular)) for x in points
        ]
        moves = jnp.stack([smooth[0], smooth[-1]])
        bounds = jnp.where(moves, jnp.stack([points[0], points[-1]]), 0)
        points = [
            jnp.where(s, lax.stop_gradient(x), x) for s, x in zip(smooth, points, strict=True)
        ]
        charts = []
        for i in range(len(points) - 1):
            down, up = points[i] == -jnp.inf, points[i + 1] == jnp.inf
            ends = (points[i], smooth[i]), (points[i + 1], smooth[i + 1])
            left, right = select(down, ends[1], ends[0]), select(up, ends[0], ends[1])
            size = lax.stop_gradient(jnp.maximum(jnp.abs(left[0]), 1))
            size = jnp.where(down | up, size, right[0] / 2 - left[0] / 2)
            charts.append((left[0], jnp.where(down, -size, size), left[1], down))
            charts.append((right[0], jnp.where(up, size, -size), right[1], up))
        origin, unit, is_smooth, endless = map(jnp.stack, zip(*charts, strict=True))
        return cls(
            law.family._with_rank(origin.ndim), origin, unit, is_smooth, endless, bounds, moves
        )

    @property
    def spare_slots(self) -> int:
        """A kink takes one for each factor of 4 in its error, a jump two, and the bulk 16."""
        return {32: 112, 64: 208}[bits(self.unit)]

    def first_panels(self) -> Panel:
        """They cover the interval from left to right."""
        like, panels = self.unit[0], []
        for i in range(len(self.unit)):
            edges = column(_EDGES if i % 2 else _EDGES[::-1], like)
            edges = (
                jnp.where(self.unit[i] == 0, 0, jnp.where(self.endless[i], 1, -1))[None].astype(
                    like.dtype
                )
                * edges
            )
            panels.append(Panel(jnp.full_like(edges[1:], i, jnp.int32), edges[:-1], edges[1:]))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *panels)

    def is_used(self, panel: Panel) -> Array:
        """Whether a panel is not empty."""
        return panel.first != panel.last

    def is_summed(self, panel: Panel) -> Array:
        """Whether its nodes add to an integral."""
        return self.is_used(panel)

    def can_split(self, panel: Panel) -> Array:
        """Whether floats can tell its halves apart."""
        size = jnp.maximum(jnp.abs(panel.first), 1)
        return jnp.abs(panel.last - panel.first) > 4 * eps(size) * size

    def halves(self, panel: Panel) -> tuple[Panel, Panel]:
        """A wide one is split in proportion."""
        first, last = panel[1:]
        wide = jnp.abs(last - first) > 8
        middle = jnp.where(wide, jnp.sign(first) * jnp.sqrt(first * last), (first + last) / 2)
        return panel._replace(last=middle), panel._replace(first=middle)

    def middle(self, panel: Panel) -> Array:
        """An x in a panel."""
        return entry(self.origin, panel.chart) + self.step(panel, jnp.full_like(panel.first, 0.5))

    def step(self, panel: Panel, v: Array) -> Array:
        """x less the chart's origin, at the share v of a panel."""
        unit, width = entry(self.unit, panel.chart), panel.last - panel.first
        # A narrow panel has more digits in v than in s.
        start = jnp.where(jnp.abs(width) < 8, panel.first, panel.first + v * width)
        root = jnp.exp(jnp.minimum(start, math.log(huge(v)) * 1.9) / 2)
        return (unit * root) * jnp.exp(jnp.where(jnp.abs(width) < 8, v * width, 0)) * root

    def _at_nodes(self, panel: Panel) -> tuple[Panel, Array, Array, Array]:
        """With the nodes' axis: the panel, v, the origin, and the log of the step."""
        panel, v = jax.tree.map(lambda x: x[None], panel), column(NODES, panel.first)
        unit = jnp.where(self.is_used(panel), entry(self.unit[:, None], panel.chart), 1)
        log_step = jnp.log(magnitude(unit)) + (panel.first + v * (panel.last - panel.first))
        return panel, v, entry(self.origin[:, None], panel.chart), log_step

    def read(self, panel: Panel) -> Nodes:
        """The density at the nodes. It sees a rounded x, and its slope covers the rest."""
        self = lax.stop_gradient(self)
        panel, v, origin, log_step = self._at_nodes(panel)
        unit, smooth, endless = (entry(x[:, None], panel.chart) for x in self[2:5])
        sign, distance = jnp.sign(unit), jnp.abs(self._lifted().step(panel, v))
        least = jnp.where(smooth, 0, _nearest(origin, unit))
        most = jnp.minimum(jnp.maximum(_FURTHEST[bits(v)], jnp.abs(unit) * 1e6), huge(v) / 4)
        far = endless & (distance > most)
        held = jnp.where(far, most, jnp.maximum(distance, least))
        x = origin + sign * held
        seen = jnp.abs(x - origin)
        by_power = (far | ~smooth) & (seen > 0)
        value, slope = jax.jvp(
            self.family.log_density, (x,), (sign * jnp.where(by_power, seen, held),)
        )
        slope, continued = jnp.where(jnp.isfinite(slope), slope, 0), far | (distance < least)
        share = jnp.where(continued, log_step - jnp.log(seen), jnp.log(distance / seen))
        value += slope * jnp.where(by_power, share, jnp.where(held > 0, 1 - seen / held, 0))
        value = jnp.where(self.is_used(panel), jnp.where(value < jnp.inf, value, jnp.nan), -jnp.inf)
        width = panel.last - panel.first
        return Nodes(
            x,
            jnp.where(far, 0, sign * (distance - seen)),
            value,
            value + log_step,
            (slope + 1) * jnp.sign(width),
            jnp.abs(width) * jnp.diff(v, axis=0),
            jnp.abs(width) * column(WEIGHTS, width[0]),
            continued,
            far | (panel.first + v * width <= -float(_EDGES[-1])),
            sign * jnp.where(far, seen, -seen),
        )

    def log_density_at(self, panel: Panel, step: Array, used: Array, fallback: Array) -> Array:
        """The log-density a `step` from the chart's origin. Next to a landmark it is a power."""
        origin, unit, smooth = (entry(x, panel.chart) for x in self[1:4])
        least = lax.stop_gradient(_nearest(origin, unit))
        near = used & ~smooth & (jnp.abs(step) < 64 * least)
        x = origin + jnp.where(near & (jnp.abs(step) < least), jnp.sign(unit) * least, step)
        x, seen = jnp.where(used, x, fallback), jnp.where(near, x - origin, 0)
        here, there = jnp.unstack(self.family.log_density(jnp.stack([x, x + seen])))
        share = divide(jnp.where(near, step, 1), jnp.where(near, seen, 1))
        return here + jnp.where(near, there - here, 0) * jnp.log2(share)

    def _lifted(self) -> "Line":
        return self._replace(unit=self.unit[:, None])

    def error(self, panel: Panel, nodes: Nodes, values: Array) -> Array:
        """What the rule may miss of a function's integral, beyond the density's own rounding."""
        rest = jnp.abs(contracted(TO_SERIES[-4:], values)).sum(0)
        noise = jnp.abs(nodes.log_height) + jnp.abs(nodes.slope) + 2
        noise = jnp.where(values != 0, jnp.abs(values) * noise, 0).mean(0) * (2 * eps(rest))
        return jnp.abs(panel.last - panel.first) * jnp.maximum(rest - noise, 0)

    def doubt(self) -> tuple[Array, Array]:
        """The log of the mass by which each chart's power at its landmark may err, and that x.

        A user's formula may have lost its digits there, so that the power differs at each float.
        """
        self = lax.stop_gradient(self)
        least = _nearest(self.origin, self.unit)
        steps = (jnp.sign(self.unit) * least)[None] * column([1, 1.4, 2.3, 4], least)
        x = self.origin[None] + steps
        read = jax.vmap(lambda x: jax.jvp(self.family.log_density, (x,), (x - self.origin,)))
        value, slope = read(x)
        power, spread = slope[0] + 1, jnp.abs(slope - slope[:1]).max(0)
        log = value[0] + jnp.log(least * (spread / (power * power)))
        used = ~self.smooth & ~self.endless & (jnp.abs(self.unit) > 64 * least) & (log < jnp.inf)
        return jnp.where(used, log, -jnp.inf), self.origin

    def extent(self, panel: Panel) -> tuple[Array, Array]:
        """The x of the ends of panels along a leading axis."""
        lifted = self._lifted()
        ends = (lifted.step(panel, jnp.full_like(panel.first, v)) for v in (0, 1))
        first, last = (entry(self.origin[:, None], panel.chart) + x for x in ends)
        return first, last

    def right_ends(self, panels: Panel) -> Array:
        """The x at which each of the panels along a leading axis ends, or -inf if it is empty."""
        return jnp.where(self.is_used(panels), self.extent(panels)[1], -jnp.inf)

    def split_at(self, panel: Panel, x: Array, upper: Array, used: Array) -> Split:
        """The `upper` or lower part of the panel that holds x."""
        origin, unit, smooth = (entry(field, panel.chart) for field in self[1:4])
        distance = lax.stop_gradient(x - origin)
        s = jnp.log(distance / lax.stop_gradient(unit))
        held = jnp.clip(s, jnp.minimum(*panel[1:]), jnp.maximum(*panel[1:]))
        used &= jnp.abs(s - held) <= 8 * eps(s) * jnp.maximum(jnp.abs(held), 1)
        used &= smooth | (jnp.abs(distance) > 64 * _nearest(origin, unit))
        s = jnp.where(used, held, 0)
        first, last = select(used, select(upper, (s, panel.last), (panel.first, s)), (s, s))
        # The part stays put in its chart. What lies between its end and x gives the derivatives.
        gap = jnp.where(used, (x - origin) - self.step(Panel(panel.chart, s, s), s), 0)
        gap += refusal(4, gap)
        return Split(Panel(panel.chart, first, last), used, gap, jnp.abs(distance))

    def is_foreign(self, panel: Panel, nodes: Nodes) -> Array:
        """Whether the density is NaN right from a landmark or from s = 0. No overflow is."""
        at_landmark = ~entry(self.smooth | self.endless, panel.chart) & nodes.outermost.any(0)
        nans = jnp.isnan(nodes.log_density).sum(0)
        return jnp.where(
            at_landmark, nans > ORDER, (nans == ORDER) & (panel.first * panel.last == 0)
        )

    def moving(
        self, panel: Panel, nodes: Nodes, live: Array, fallback: Array, log_unit: Array
    ) -> tuple[Any, ...]:
        """x, the log-density, its log stretch and the weights again, with their derivatives."""
        panel, v, origin, log_step = self._at_nodes(panel)
        # A pole that moves does so in x and in the user's parameter. Those two slopes cancel, but
        # for the rounding of terms that grow as the mass here over its distance.
        unit = lax.stop_gradient(entry(self.unit[:, None], panel.chart))
        log_terms = (nodes.log_height - log_unit) + jnp.log(jnp.abs(unit / nodes.outward))
        noisy = log_terms + math.log(eps(v)) > math.log(_MOST_NOISE[bits(v)])
        origin += refusal(0, origin, noisy & live & ~entry(self.smooth[:, None], panel.chart))
        free = live & ~nodes.continued
        step = self._lifted().step(select(free, panel, Panel(panel.chart, 0 * v, 0 * v)), v)
        x = jnp.where(live, with_value(origin + jnp.where(free, step, 0), nodes.x), fallback)
        # The power's derivatives come from a second point, as those of its slope could overflow.
        powered = live & nodes.continued
        seen = lax.stop_gradient(jnp.where(powered, nodes.x - origin, 1))
        other = x + jnp.where(
            powered, jnp.where(nodes.outermost & (log_step > 0), -seen / 2, seen), 0
        )
        here, there = jax.vmap(self.family.log_density)(jnp.stack([x, other]))
        apart = lax.stop_gradient(jnp.log(jnp.where(powered, (other - origin) / seen, 2)))
        power = jnp.where(powered & jnp.isfinite(there), there - here, 0) / apart
        value = here + power * jnp.where(powered, log_step - jnp.log(jnp.abs(seen)), 0)
        width = (panel.last - panel.first) * lax.stop_gradient(jnp.sign(panel.last - panel.first))
        value = with_value(value, jnp.where(live, nodes.log_density, 0))
        return x, value, log_step, width * column(WEIGHTS, width[0])

    def slivers(self, fallback: Array) -> tuple[Array, Array]:
        """Two nodes with weights of 0 for each bound, which give its derivatives."""
        fixed = lax.stop_gradient(self.bounds)
        used = self.moves & jnp.isfinite(lax.stop_gradient(self.family).log_density(fixed))
        moved = jnp.where(used, sliver_width(self.bounds, fixed), 0)
        start = jnp.where(used, fixed, filled(fallback, fallback.dtype, used))
        weights = moved * column([-0.5, 0.5], moved[0])
        places = [start + float(share) * moved for share in SLIVER]
        return jnp.concatenate(places), jnp.concatenate([weights, weights])


TERMS = 128
# An interval of this many counts is added up whole, whatever the probes show.
_FEW = 8192


class Integers(NamedTuple):
    """The pieces between the landmarks, along a leading axis."""

    family: Hooks
    pieces: Panel
    few: Array

    @classmethod
    def of(cls, law: Restriction) -> "Integers":
        top = counts.infinity() - 2
        points = jnp.clip(jnp.stack(landmarks(law)[0]), -top, top)
        last = jnp.concatenate(
            [points[1:-1] - 1, points[-1:] - (~law.valid[None]).astype(points.dtype)]
        )
        few = counts.add(points[-1], -points[0]) < _FEW
        pieces = Panel(jnp.zeros_like(last, jnp.int32), points[:-1], last)
        return cls(law.family._with_rank(points.ndim), pieces, few)

    @property
    def spare_slots(self) -> int:
        """They hold some 25,000 counts."""
        return 224

    def first_panels(self) -> Panel:
        """They cover the interval from left to right."""
        return self.pieces

    def is_used(self, panel: Panel) -> Array:
        """Whether a panel is not empty."""
        return panel.first <= panel.last

    def is_summed(self, panel: Panel) -> Array:
        """Whether its nodes are all its counts."""
        return self.is_used(panel) & (panel.last - panel.first < TERMS)

    def can_split(self, panel: Panel) -> Array:
        """Whether splitting could make it more exact."""
        return panel.last - panel.first >= TERMS

    def halves(self, panel: Panel) -> tuple[Panel, Panel]:
        """The one nearer to 0 has whole blocks of terms, and ends near the geometric mean."""
        first, last = panel[1:]
        blocks = (last - first) // TERMS
        near, far = (jnp.abs(x).astype(self.family.dtype) + TERMS for x in (first, last))
        share = 1 / (1 + jnp.sqrt(jnp.maximum(near, far) / jnp.minimum(near, far)))
        size = counts.to_count(jnp.ceil(blocks.astype(share.dtype) * share))
        size = jnp.minimum(jnp.maximum(size, 1) * TERMS, last - first + 1)
        start = jnp.where(first < 0, last - size + 1, first + size)
        return panel._replace(last=start - 1), panel._replace(first=start)

    def middle(self, panel: Panel) -> Array:
        """A count in a panel."""
        return jnp.where(panel.first < 0, panel.last, panel.first)

    def read(self, panel: Panel) -> Nodes:
        """The pmf at the nodes. Probes go inward from both ends in growing steps."""
        family = lax.stop_gradient(self.family)
        first, last = (x[None] for x in panel[1:])
        index, summed = column(np.arange(TERMS), panel.first), self.is_summed(panel)[None]
        inward, length = jnp.minimum(index, TERMS - 1 - index), (last - first).astype(family.dtype)
        growth = jnp.log1p(jnp.maximum(length + 1 - TERMS, 0) / 2) / (TERMS / 2 - 0.5)
        steps = inward + counts.to_count(jnp.floor(jnp.expm1(growth * inward.astype(growth.dtype))))
        k = jnp.where(
            summed, first + index, jnp.where(index == inward, first + steps, last - steps)
        )
        used, k = (k <= last) & (first <= last), jnp.minimum(k, last)
        other = jnp.where(k < last, k + 1, jnp.maximum(k - 1, first))
        value, next_ = jax.vmap(family.log_density)(jnp.stack([k, other]))
        slope = jnp.where(summed, 0, (next_ - value) * (other - k).astype(value.dtype))
        value = jnp.where(used, jnp.where(value < jnp.inf, value, jnp.nan), -jnp.inf)
        never, gaps = jnp.zeros_like(used), jnp.diff(k, axis=0).astype(value.dtype)
        weights = (summed & used).astype(value.dtype)
        return Nodes(k, 0 * weights, value, value, slope, gaps, weights, never, never, 0 * weights)

    def error(self, panel: Panel, nodes: Nodes, values: Array) -> Array:
        """All that a long panel may hold."""
        bound = (jnp.maximum(jnp.abs(values[1:]), jnp.abs(values[:-1])) * nodes.gaps).sum(0)
        return jnp.where(self.can_split(panel), jnp.where(self.few, jnp.inf, bound), 0)

    def right_ends(self, panels: Panel) -> Array:
        """The last count of each of the panels along a leading axis, or -inf if it is empty."""
        return jnp.where(self.is_used(panels), panels.last, -counts.infinity())

    def split_at(self, panel: Panel, x: Array, upper: Array, used: Array) -> Split:
        """The counts above x in the panel that holds it, if `upper`, or else those up to x."""
        used &= self.is_summed(panel) & (x >= panel.first) & (x <= panel.last)
        x = jnp.where(used, x, jnp.where(upper, panel.last, panel.first - 1))
        first, last = select(upper, (x + 1, panel.last), (panel.first, x))
        return Split(Panel(panel.chart, first, last), used)

    def is_foreign(self, panel: Panel, nodes: Nodes) -> Array:
        """Whether the pmf is NaN right next to 0, which no overflow explains."""
        return (jnp.isnan(nodes.log_density) & (jnp.abs(nodes.x) <= 1)).any(0)

    def moving(
        self, panel: Panel, nodes: Nodes, live: Array, fallback: Array, log_unit: Array
    ) -> tuple[Any, ...]:
        """k, the log-pmf, its log stretch and the weights again, with their derivatives."""
        k = jnp.where(live, nodes.x, fallback)
        return k, self.family.log_density(k), 0, nodes.weights

    def slivers(self, fallback: Array) -> None:
        """The bounds of counts have no derivatives."""
