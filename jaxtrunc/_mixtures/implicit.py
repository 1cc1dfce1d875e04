"""Derivatives of a point at which a mixture's cdf has a given value.

With F the sum of the weights times the pieces' cdfs, dx = (dp - dF) / f. Each piece sees the
point as an offset from its anchor. So dF is taken at fixed offsets, and the motion of those is
added in proportion to the pieces' densities. That holds even where x itself rounds to a bound.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures.pieces import Mixture, Pieces
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._numerics.blend import normalized
from jaxtrunc._special.derivatives import sparse_jvp
from jaxtrunc._special.elementary import clamp, huge, tiny
from jaxtrunc._univariate.integrals import share_beyond, total_mass

# The log-density that stands for that of a point mass.
_ATOM = 1e4


class _Reading(NamedTuple):
    """One piece at the point."""

    place: Array  # x - origin
    level: Array  # the cdf, less 1 if the upper tail is used
    log_density: Array


class _Site(NamedTuple):
    """The point as one piece sees it."""

    live: Array  # whether the piece has any density there
    t: Array
    past: Array  # whether it lies above the piece's anchor

    @classmethod
    def of(cls, cut: Cut, present: Array, y: Array, origin: Array) -> "_Site":
        coordinate, log_ratio = cut.family.coordinate(), cut.family.log_ratio(cut.anchor)
        inside = present & cut.valid & (y >= cut.low - origin) & (y <= cut.high - origin)
        x = origin + y
        lacking = lax.stop_gradient((origin - x) + y)

        def offset(used: Array) -> Array:
            near = jnp.where(used, x, lax.stop_gradient(coordinate.position(cut.anchor)))
            t = coordinate.offset(cut.anchor, near)
            stretch = lax.stop_gradient(coordinate.log_jacobian(cut.anchor, t))
            t += jnp.where(used & (lacking != 0), lacking * jnp.exp(-stretch), 0)
            return jnp.where(used, clamp(t, -cut.left, cut.right), 0)

        trial = lax.stop_gradient(offset(inside))
        live = inside & jnp.isfinite(trial) & (log_ratio(trial) > 1.5 * math.log(tiny(y)))
        past = jnp.where(
            inside, (trial > 0) | ((trial == 0) & (cut.right > 0)), y > cut.high - origin
        )
        return cls(live, offset(live), past)

    def read(self, cut: Cut, origin: Array, upper: Array) -> _Reading:
        """At this offset from the anchor of a cut that may have moved."""
        (live, t, past), coordinate = self, cut.family.coordinate()
        y = jnp.where(cut.is_point, cut.low - origin, coordinate.displace(cut.anchor, t, origin))
        direction = jnp.where(past, 1, -jnp.ones_like(t))
        tail = jnp.where(live, direction * share_beyond(cut, direction, t, live), 0)
        log = cut.family.log_ratio(cut.anchor)(t) - total_mass(cut)[1]
        log = jnp.where(cut.is_point, _ATOM, log - coordinate.log_jacobian(cut.anchor, t))
        level = past.astype(t.dtype) - upper.astype(t.dtype) - tail
        return _Reading(jnp.where(live, y, 0), level, jnp.where(live, log, -jnp.inf))


@jax.custom_jvp
def implicit(y: Array, mixture: Mixture, origin: Array, p: Array) -> Array:
    """y = x - origin, moving so that the cdf at x moves as p does. All have the type of y."""
    return y


@functools.partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    y, (_, mixture, origin, _) = implicit(*primals), primals
    origin = with_rank(origin, y.ndim)

    def weigh(mixture: Mixture) -> tuple[list[Array], Shares]:
        return (shares := Shares.of(mixture, y)).weights(), shares

    (weights, shares), (d_weights, _) = sparse_jvp(weigh, (mixture,), tangents[1:2])
    sites = shares.pieces.map(
        lambda piece, log: _Site.of(piece.cut(), log > -jnp.inf, y, origin), shares.logs
    )
    # The weights add up to 1, so either tail will do. The smaller one does not cancel.
    below = sum(jnp.where(site.past, w, 0) for site, w in zip(sites, weights, strict=True))
    upper = jnp.greater(below, 0.5)

    def read(mixture: Mixture, origin: Array, p: Array) -> tuple[list[_Reading], Array]:
        pieces, (origin, p) = Pieces.of(mixture, y.dtype, y.ndim), with_rank((origin, p), y.ndim)
        return pieces.map(lambda piece, site: site.read(piece.cut(), origin, upper), sites), p

    (readings, _), (motions, d_p) = sparse_jvp(read, primals[1:], tangents[1:])
    logs = [log + x.log_density for log, x in zip(shares.logs, readings, strict=True)]
    log_parts, log_density = normalized(shares.pieces.units, logs)
    known = ~jnp.isnan(log_density)
    log_step = jnp.minimum(-jnp.where(known, log_density, 0), math.log(huge(y)) - 1)
    step = jnp.where(known, jnp.exp(log_step), 0)
    total = step * d_p
    for i, (reading, motion) in enumerate(zip(readings, motions, strict=True)):
        total += shares.pieces.units[i] * jnp.exp(log_parts[i]) * motion.place
        total -= step * (d_weights[i] * reading.level + weights[i] * motion.level)
    return y, total
