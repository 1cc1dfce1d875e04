"""Panels on the real line, in the log of the distance from the nearest landmark.

So every scale next to a landmark is seen, a pole there is an exponential, and so is a heavy tail.
Each piece between two landmarks has two charts, x = origin + unit exp(s), which meet at s = 0.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import filled, select
from jaxtrunc._numerics.adaptive import SLIVER, clenshaw_curtis, sliver_width
from jaxtrunc._piecewise.reading import Panel, Reading, column, contracted, entry, landmarks
from jaxtrunc._special.elementary import bits, eps, huge, magnitude, tiny, with_value
from jaxtrunc._special.refusals import refusal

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
        singular = [*given, *law.family.ends()]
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
            law.family.with_rank(origin.ndim), origin, unit, is_smooth, endless, bounds, moves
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

    def read(self, panel: Panel) -> Reading:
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
        return Reading(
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

    def _lifted(self) -> "Line":
        return self._replace(unit=self.unit[:, None])

    def error(self, panel: Panel, reading: Reading, values: Array) -> Array:
        """What the rule may miss of a function's integral, beyond the density's own rounding."""
        rest = jnp.abs(contracted(TO_SERIES[-4:], values)).sum(0)
        noise = jnp.abs(reading.log_height) + jnp.abs(reading.slope) + 2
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

    def is_foreign(self, panel: Panel, reading: Reading) -> Array:
        """Whether the density is NaN right from a landmark or from s = 0. No overflow is."""
        at_landmark = ~entry(self.smooth | self.endless, panel.chart) & reading.outermost.any(0)
        nans = jnp.isnan(reading.log_density).sum(0)
        return jnp.where(
            at_landmark, nans > ORDER, (nans == ORDER) & (panel.first * panel.last == 0)
        )

    def moving(
        self, panel: Panel, reading: Reading, live: Array, spare: Array, log_unit: Array
    ) -> tuple[Any, ...]:
        """x, the log-density, its log stretch and the weights again, with their derivatives."""
        panel, v, origin, log_step = self._at_nodes(panel)
        # A pole that moves does so in x and in the user's parameter. Those two slopes cancel, but
        # for the rounding of terms that grow as the mass here over its distance.
        unit = lax.stop_gradient(entry(self.unit[:, None], panel.chart))
        log_terms = (reading.log_height - log_unit) + jnp.log(jnp.abs(unit / reading.outward))
        noisy = log_terms + math.log(eps(v)) > math.log(_MOST_NOISE[bits(v)])
        origin += refusal(0, origin, noisy & live & ~entry(self.smooth[:, None], panel.chart))
        free = live & ~reading.continued
        step = self._lifted().step(select(free, panel, Panel(panel.chart, 0 * v, 0 * v)), v)
        x = jnp.where(live, with_value(origin + jnp.where(free, step, 0), reading.x), spare)
        # The power's derivatives come from a second point, as those of its slope could overflow.
        powered = live & reading.continued
        seen = lax.stop_gradient(jnp.where(powered, reading.x - origin, 1))
        other = x + jnp.where(
            powered, jnp.where(reading.outermost & (log_step > 0), -seen / 2, seen), 0
        )
        here, there = jax.vmap(self.family.log_density)(jnp.stack([x, other]))
        apart = lax.stop_gradient(jnp.log(jnp.where(powered, (other - origin) / seen, 2)))
        power = jnp.where(powered & jnp.isfinite(there), there - here, 0) / apart
        value = here + power * jnp.where(powered, log_step - jnp.log(jnp.abs(seen)), 0)
        width = (panel.last - panel.first) * lax.stop_gradient(jnp.sign(panel.last - panel.first))
        value = with_value(value, jnp.where(live, reading.log_density, 0))
        return x, value, log_step, width * column(WEIGHTS, width[0])

    def slivers(self, spare: Array) -> tuple[Array, Array]:
        """Two nodes with weights of 0 for each bound, which give its derivatives."""
        fixed = lax.stop_gradient(self.bounds)
        used = self.moves & jnp.isfinite(lax.stop_gradient(self.family).log_density(fixed))
        moved = jnp.where(used, sliver_width(self.bounds, fixed), 0)
        start = jnp.where(used, fixed, filled(spare, spare.dtype, used))
        weights = moved * column([-0.5, 0.5], moved[0])
        nodes = [start + float(share) * moved for share in SLIVER]
        return jnp.concatenate(nodes), jnp.concatenate([weights, weights])
