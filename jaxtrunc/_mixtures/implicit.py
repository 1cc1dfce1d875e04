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
from jaxtrunc._mixtures.pieces import Mixture
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._numerics.blend import normalized
from jaxtrunc._special.elementary import clamp, huge, tiny
from jaxtrunc._special.elementwise import sparse_jvp
from jaxtrunc._univariate.integrals import share_beyond, total_mass

# The log-density that stands for that of a point mass.
_ATOM = 1e4


class _Site(NamedTuple):
    """The point as one piece sees it."""

    live: Array  # whether the piece has any density there
    t: Array
    log_density: Array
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
        t = offset(live)
        log_density = log_ratio(t) - total_mass(cut)[1] - coordinate.log_jacobian(cut.anchor, t)
        log_density = jnp.where(live, jnp.where(cut.is_point, _ATOM, log_density), -jnp.inf)
        return cls(live, t, log_density, past)

    def place(self, cut: Cut, origin: Array) -> Array:
        """x - origin at this offset from the anchor of a cut that has moved."""
        y = cut.family.coordinate().displace(cut.anchor, self.t, origin)
        return jnp.where(self.live, jnp.where(cut.is_point, cut.low - origin, y), 0)

    def level(self, cut: Cut, upper: Array) -> Array:
        """That cut's cdf there, less 1 where `upper`."""
        direction = jnp.where(self.past, 1, -jnp.ones_like(self.t))
        tail = share_beyond(cut, direction, self.t, self.live)
        whole = self.past.astype(tail.dtype) - upper.astype(tail.dtype)
        return whole - jnp.where(self.live, direction * tail, 0)


@jax.custom_jvp
def implicit(y: Array, mixture: Mixture, origin: Array, p: Array) -> Array:
    """y = x - origin, moving so that the cdf at x moves as p does. All have the type of y."""
    return y


@functools.partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    y, (_, mixture, origin, _) = implicit(*primals), primals
    shares = Shares.of(mixture, y)
    units, origin = shares.pieces.units, with_rank(origin, y.ndim)
    sites = [
        _Site.of(piece.cut(), log > -jnp.inf, y, origin)
        for piece, log in zip(shares.pieces.each, shares.logs, strict=True)
    ]
    logs = [log + site.log_density for log, site in zip(shares.logs, sites, strict=True)]
    log_parts, log_density = normalized(units, logs)
    known = ~jnp.isnan(log_density)
    log_step = jnp.minimum(-jnp.where(known, log_density, 0), math.log(huge(y)) - 1)
    step = jnp.where(known, jnp.exp(log_step), 0)
    # The weights add up to 1, so either tail will do. The smaller one does not cancel.
    below = sum(jnp.where(site.past, w, 0) for site, w in zip(sites, shares.weights(), strict=True))
    upper = jnp.greater(below, 0.5)

    def motion(mixture: Mixture, origin: Array, p: Array) -> Array:
        """A function with the derivative that is wanted. Its value means nothing."""
        moved, (origin, p) = Shares.of(mixture, y), with_rank((origin, p), y.ndim)
        total = step * p
        for piece, weight, site, unit, log_part in zip(
            moved.pieces.each, moved.weights(), sites, units, log_parts, strict=True
        ):
            cut = piece.cut()
            total += unit * jnp.exp(log_part) * site.place(cut, origin)
            total -= step * (weight * site.level(cut, upper))
        return total

    return y, sparse_jvp(motion, primals[1:], tangents[1:])[1]
