"""Two constraints leave one log-concave integral, which Gauss panels give to rounding."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._boxes.slab import FALL, panel_rule, reach
from jaxtrunc._boxes.tilt import Tilt
from jaxtrunc._special.elementary import bits

# The second coordinate's mass is flat to rounding once its centre is this far inside a bound.
_WALL = {32: 5.5, 64: 8.5}
# The integrand's range is found to an eighth, within this many halvings of the proposal's.
_HALVINGS, _BISECTIONS = 40.0, 8


def _integrand(tilt: Tilt, value: Array) -> tuple[Array, Array]:
    """The log of the proposal's density times its weight, and the second centre's shift."""
    first, second = tilt.part(0), tilt.part(1)
    shift = second.residual + second.slopes[0] * ((value - first.mean) - first.residual)
    fall = first.lean * value + (value - first.residual) ** 2 / 2 + first.mean * first.residual
    return second.log_weight(shift) - first.log_size - fall, shift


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
        beyond = _integrand(tilt, first.mean + lengths * jnp.exp2(-halvings - step))[0] < floor
        return jnp.where(beyond, halvings + step, halvings), step / 2

    start = jnp.zeros_like(lengths), jnp.full_like(far, _HALVINGS / 2)
    halvings = lax.fori_loop(0, _BISECTIONS, bisect, start)[0]
    return first.mean + lengths * jnp.exp2(-halvings), (halvings == 0) & (jnp.abs(bounds) <= far)


def nodes(tilt: Tilt) -> tuple[Array, Array, Array, Array]:
    """The first coordinate at each node, the node's weight, and `_integrand` there."""
    fixed = lax.stop_gradient(tilt)
    ends, at_bound = _range(fixed)
    ends = jnp.where(at_bound, jnp.stack([tilt.low[0], tilt.high[0]]), ends)

    # A strong correlation turns the second pair of bounds into walls. Each gets its own panels.
    first, second, wall = fixed.part(0), fixed.part(1), _WALL[bits(ends)]
    centres = jnp.stack([second.low, second.low + wall, second.high - wall, second.high])
    walls = first.mean + (centres + second.lean - second.residual) / second.slopes[0]
    inner = jnp.sort(jnp.append(jnp.nan_to_num(walls), first.mean))
    inner = jnp.clip(inner, ends[0], ends[1])
    edges = jnp.concatenate([ends[:1], lax.stop_gradient(inner), ends[1:]])

    points, weights = panel_rule(edges)
    values = (edges[:-1, None] + jnp.outer(jnp.diff(edges), points)).ravel()
    return values, jnp.outer(jnp.diff(edges), weights).ravel(), *_integrand(tilt, values)
