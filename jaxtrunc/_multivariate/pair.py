"""Two constraints leave one log-concave integral, which Gauss panels give to rounding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._multivariate.frame import Frame
from jaxtrunc._multivariate.slab import FALL, Slab, panel_rule, reach
from jaxtrunc._multivariate.tilt import Saddle, Tilt
from jaxtrunc._special.elementary import LOG_2PI, bits, divide, huge

# The second coordinate's mass is flat or nothing once its centre is this far from a bound.
_WALL = {32: 5.5, 64: 8.5}
# The integrand's range is found to an eighth, within this many halvings of the proposal's.
_HALVINGS, _BISECTIONS = 40.0, 8
# Between second bounds that are closer than this, the closed form would cancel instead.
_NARROW = 0.1
# The origin leaves a bound that is more conditional spreads than this from the mean.
_APART = 4.0


def _integrand(tilt: Tilt, value: Array) -> Array:
    """The log of the proposal's density times its weight."""
    first, second = tilt.part(0), tilt.part(1)
    shift = second.residual + second.slopes[0] * ((value - first.mean) - first.residual)
    fall = first.lean * value + (value - first.residual) ** 2 / 2 + first.mean * first.residual
    return second.log_weight(shift) - first.log_size - fall


def _range(tilt: Tilt) -> tuple[Array, Array]:
    """The ends of the integrand's range, and which of them are bounds."""
    first = tilt.part(0)
    far = reach(jnp.abs(first.lean))
    bounds = jnp.stack([first.low, first.high])
    lengths = jnp.clip(bounds, -far, far) - first.mean
    # With a residual of 0, the second coordinate's weight is 1 at the mean.
    floor = -first.log_size - first.mean * (first.lean + first.mean / 2) - FALL[bits(far)]

    def bisect(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        halvings, step = state
        beyond = _integrand(tilt, first.mean + lengths * jnp.exp2(-halvings - step)) < floor
        return jnp.where(beyond, halvings + step, halvings), step / 2

    start = jnp.zeros_like(lengths), jnp.full_like(far, _HALVINGS / 2)
    halvings = lax.fori_loop(0, _BISECTIONS, bisect, start)[0]
    return first.mean + lengths * jnp.exp2(-halvings), (halvings == 0) & (jnp.abs(bounds) <= far)


def _edges(tilt: Tilt) -> tuple[Array, Array]:
    """Those of the panels, and which of the outer two are bounds."""
    ends, at_bound = _range(tilt)
    # A strong correlation turns the second pair of bounds into walls. Each gets its own panels.
    first, second, wall = tilt.part(0), tilt.part(1), _WALL[bits(ends)]
    centres = jnp.stack([end + i * wall for end in (second.low, second.high) for i in (-1, 0, 1)])
    walls = first.residual + (centres + second.lean - second.residual) / second.slopes[0]
    inner = jnp.sort(jnp.append(jnp.nan_to_num(first.mean + walls), first.mean))
    return jnp.concatenate([ends[:1], jnp.clip(inner, ends[0], ends[1]), ends[1:]]), at_bound


def _nodes(edges: Array) -> tuple[Array, Array]:
    """The nodes of the panels between `edges`, and their weights."""
    (points, weights), widths = panel_rule(edges), jnp.diff(edges)
    return (edges[:-1, None] + jnp.outer(widths, points)).ravel(), jnp.outer(
        widths, weights
    ).ravel()


def tilted_log_size(tilt: Tilt) -> Array:
    """log of the mean weight over its bound. Its derivatives are not to be used."""
    values, sizes = _nodes(_edges(tilt)[0])
    return jax.nn.logsumexp(_integrand(tilt, values), b=sizes)


class Pair(NamedTuple):
    """The law in v, from an `origin` near its peak. Given v₀, v₁ is N(`slope` v₀ - `lean`, 1).

    The saddle point only places the origin and the nodes. Under a strong correlation it moves so
    fast that its derivatives would swamp the true ones.
    """

    origin: Array  # in the data's units
    z: Array  # the two standard normals there are z and `lean`
    lean: Array
    slope: Array
    low: Array
    high: Array
    values: Array  # of v₀ at the nodes
    sizes: Array  # the rule's weights

    @classmethod
    def of(cls, frame: Frame, saddle: Saddle) -> "Pair":
        """For a box with two constraints. Derivatives come from `frame` alone."""
        (low, high, centre), saddle = (
            (frame.low, frame.high, frame.centre),
            lax.stop_gradient(saddle),
        )
        side = saddle.tilt.lean[0]
        start = jnp.where((side > 0) | (low[0] == high[0]), low[0], saddle.origin[0])
        start = jnp.where(side < 0, high[0], start)
        # From a bound that is many conditional spreads off the mass, their squares would cancel.
        mean, scale = saddle.tilt.mean[0], lax.stop_gradient(frame.scale[0])
        apart = jnp.abs(frame.unit[1, 0] * mean) > _APART
        start = jnp.where(apart, saddle.origin[0] + scale * mean, start)
        shift = lax.stop_gradient(jnp.where(apart, divide(start - saddle.origin[0], scale), 0))
        z = divide(start - centre[0], frame.scale[0])
        # In the data's units, where a small second scale does not magnify what cancels.
        given = centre[1] + frame.factor[1, 0] * z
        origin = jnp.stack([start, Slab(given, low[1], high[1]).top])
        low, high = frame.bounds_from(origin)

        edges, at_bound = _edges(saddle.tilt)
        edges -= shift
        ends = jnp.where(at_bound, jnp.stack([low[0], high[0]]), edges[:: len(edges) - 1])
        inner = jnp.clip(edges[1:-1], *lax.stop_gradient(ends))
        nodes = _nodes(jnp.concatenate([ends[:1], inner, ends[1:]]))
        lean = divide(origin[1] - given, frame.scale[1])
        return cls(origin, z, lean, frame.unit[1, 0], low, high, *nodes)

    def _fall(self, first: Array, second: Array) -> Array:
        """That of the log-density, from the origin to a point."""
        step = second - self.slope * first
        return first * (self.z + first / 2) + step * (self.lean + step / 2)

    def _weights(self) -> tuple[Array, Array, Slab]:
        """The log of the mass over the density at the origin, the nodes' shares, and v₁ there."""
        second = Slab(self.slope * self.values - self.lean, self.low[1:], self.high[1:])
        logs = second.log_size() - self._fall(self.values, second.top)
        top = lax.stop_gradient(logs.max())
        weights = self.sizes * jnp.exp(logs - top)
        return top + jnp.log(weights.sum()), divide(weights, weights.sum()), second

    def log_mass(self) -> Array:
        """log of the box's probability."""
        return self._weights()[0] - ((self.z**2 + self.lean**2) / 2 + LOG_2PI)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of v."""
        _, weights, second = self._weights()
        values = jnp.stack([self.values, second.top + second.mean()])
        mean = values @ weights
        values -= mean[:, None]
        spread = (values * weights[None]) @ values.T
        return mean, spread.at[1, 1].add(weights @ second.variance())

    def scale_slope(self) -> Array:
        """The slope of `log_mass` in the log of the second scale, after Plackett (1954).

        By the heat equation it is an integral along the two bounds of v₁, where v₀ is normal.
        """
        bounds = jnp.stack([self.low[1], self.high[1]])
        finite = jnp.abs(bounds) < huge(bounds) ** 0.25
        bounds, root = jnp.where(finite, bounds, 0), jnp.hypot(1.0, self.slope)
        height, share = self.lean + bounds, self.slope / root
        ends = (
            jnp.clip(end[:1], -(huge(end) ** 0.5), huge(end) ** 0.5)
            for end in (self.low, self.high)
        )
        first = Slab(share * height - self.z / root, *(end * root for end in ends))
        log_share = first.log_size() - self._fall(first.top / root, bounds) - self._weights()[0]
        mean = (height / root + share * self.z) / root - share * (
            first.top - first.centre + first.mean()
        )
        terms = jnp.where(finite, jnp.exp(jnp.where(finite, log_share, 0)) * mean, 0)
        return (terms[0] - terms[1]) / root


@jax.custom_jvp
def log_mass(frame: Frame, saddle: Saddle) -> Array:
    """log of the probability of a box with two constraints."""
    return Pair.of(frame, saddle).log_mass()


@log_mass.defjvp
def _log_mass_jvp(primals: tuple[Frame, Saddle], tangents: Any) -> tuple[Array, Array]:
    (frame, saddle), change = primals, tangents[0]

    def by_quadrature(frame: Frame) -> tuple[Array, Pair]:
        pair = Pair.of(frame, saddle)
        return pair.log_mass(), pair

    value, linear, pair = jax.linearize(by_quadrature, frame, has_aux=True)
    # At steep walls, the quadrature's slope in the second scale is a sum that cancels.
    steep = (jnp.abs(pair.slope) > 1) & (pair.high[1] - pair.low[1] > _NARROW)
    closed = steep & jnp.array([[False, False], [False, True]])
    slope = linear(change._replace(factor=jnp.where(closed, 0, change.factor)))
    in_scale = jnp.where(steep, pair.scale_slope() / frame.scale[1], 0)
    return value, slope + in_scale * change.factor[1, 1]
