"""Derivatives of a point at which a mixture's cdf has a given value.

With F the sum of the weights times the pieces' cdfs, dx = (dp - dF) / f. Each piece sees the
point as an offset from its anchor. So dF is taken at fixed offsets, and the motion of those is
added in proportion to the pieces' densities. That holds even where x itself rounds to a bound.

As the weights change, draws jump across a gap or a deep valley. No derivative of a draw shows that,
or only through draws too rare to be seen. So such a gradient is NaN.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._integrators.integrator import integrator_of
from jaxtrunc._mixtures.mixture import Mixture
from jaxtrunc._mixtures.pieces import Piece, Pieces, Shares
from jaxtrunc._numerics import blend
from jaxtrunc._queries import queries
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import refusal, sparse_jvp
from jaxtrunc._special.elementary import clamp, huge, next_up, tiny
from jaxtrunc._univariate.anchoring import densest_point
from jaxtrunc._univariate.mass import log_density_at

# The log-density that stands for that of a point mass.
_ATOM = 1e4
# A valley is deep if the density there is under this share of the lower hump's.
_LOG_DEEP = math.log(1e-3)

# Where the density is read between two neighbouring peaks.
_STEPS = np.arange(1, 8) / 8
# A cut that takes less of a component does not move its weight, and a lighter piece is no hump.
_UNCUT, _LIGHT = 1e-5, 1e-7


class _AtPoint(NamedTuple):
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
    def of(cls, cut: Cut, present: Array, y: Array, origin: Array) -> _Site:
        coordinate, log_ratio = cut.family.coordinate(), cut.family.log_ratio(cut.anchor)
        inside = present & cut.valid & (y >= cut.low - origin) & (y <= cut.high - origin)
        fallback = densest_point(cut)

        def offset(used: Array) -> Array:
            t = coordinate.finite_offset(
                cut.anchor, lambda c: jnp.where(used, (origin - c) + y, fallback - c)
            )
            return jnp.where(used, clamp(t, -cut.left, cut.right), 0)

        trial = lax.stop_gradient(offset(inside))
        live = inside & jnp.isfinite(trial) & (log_ratio(trial) > 1.5 * math.log(tiny(y)))
        past = jnp.where(
            inside, (trial > 0) | ((trial == 0) & (cut.right > 0)), y > cut.high - origin
        )
        return cls(live, offset(live), past)

    def log_density(self, cut: Cut, of_atom: float) -> Array:
        """At this offset from the anchor of a cut that may have moved."""
        log = jnp.where(cut.is_point, of_atom, log_density_at(cut, self.t))
        return jnp.where(self.live, log, -jnp.inf)

    def read(self, cut: Cut, origin: Array, upper: Array) -> _AtPoint:
        """The same, with the point and the cdf there."""
        (live, t, past), coordinate = self, cut.family.coordinate()
        y = jnp.where(cut.is_point, cut.low - origin, coordinate.displace(cut.anchor, t, origin))
        direction = jnp.where(past, 1, -jnp.ones_like(t))
        tail = direction * integrator_of(cut).share_beyond(cut, direction, t, live)
        level = past.astype(t.dtype) - upper.astype(t.dtype) - jnp.where(live, tail, 0)
        return _AtPoint(jnp.where(live, y, 0), level, self.log_density(cut, _ATOM))


@jax.jit
def nearest_origin(mixture: Mixture, x: Array) -> Array:
    """An end of a piece that lies next to x, or else x. From there a draw keeps all its digits."""
    pieces = Pieces.of(lax.stop_gradient(mixture), x.dtype, x.ndim, "density")
    ends, x = [end for piece in pieces.each for end in piece[2:4]], lax.stop_gradient(x[None])
    end = blend.of_highest((-jnp.abs(end - x) for end in ends), ends)
    return jnp.where(jnp.abs(end - x) < jnp.abs(x) / 64, end, x)[0]


@jax.jit
def log_prob_beside(mixture: Mixture, origin: Array, y: Array) -> Array:
    """The log-density at origin + y, which no float need hold. NaN if y was beyond the floats."""
    shares, origin, y = Shares.of(mixture, "density", y), origin[None], y[None]
    cuts = [piece.cut() for piece in shares.pieces.each]
    sites = (
        _Site.of(cut, log > -jnp.inf, y, origin) for cut, log in zip(cuts, shares.logs, strict=True)
    )
    value = shares.log_mean(
        [x.log_density(cut, jnp.inf) for x, cut in zip(sites, cuts, strict=True)]
    )
    sizes = jnp.abs(origin), jnp.abs(y)
    lost = (
        (sizes[0] == tiny(y)) | (sizes[0] == huge(y)) | (sizes[1] == tiny(y)) | (value == -jnp.inf)
    )
    return counts.or_nan(~lost, value)[0]


@jax.custom_jvp
def implicit(y: Array, mixture: Mixture, origin: Array, p: Array) -> Array:
    """y = x - origin, moving so that the cdf at x moves as p does. All have the type of y."""
    return y


@functools.partial(implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    y, (_, mixture, origin, _) = implicit(*primals), primals

    def weigh(mixture: Mixture) -> tuple[list[Array], Shares]:
        return (shares := Shares.of(mixture, None, y)).weights(), shares

    (weights, shares), (d_weights, _) = sparse_jvp(weigh, (mixture,), tangents[1:2])
    sites = [
        _Site.of(piece.cut(), log > -jnp.inf, y[None], with_rank(origin, y.ndim + 1))
        for piece, log in zip(shares.pieces.each, shares.logs, strict=True)
    ]
    # The weights add up to 1, so either tail will do. The smaller one does not cancel.
    upper = blend.total(jnp.where(x.past, w, 0) for x, w in zip(sites, weights, strict=True)) > 0.5

    def read(mixture: Mixture, origin: Array, p: Array) -> tuple[list[_AtPoint], Array]:
        pieces, (origin, p) = (
            Pieces.of(mixture, y.dtype, y.ndim, None),
            with_rank((origin, p), y.ndim + 1),
        )
        return [
            x.read(piece.cut(), origin, upper) for piece, x in zip(pieces.each, sites, strict=True)
        ], p

    (points, _), (motions, d_p) = sparse_jvp(read, primals[1:], tangents[1:])
    logs = [log + x.log_density for log, x in zip(shares.logs, points, strict=True)]
    log_parts, log_density = blend.normalized(shares.pieces.units, logs)
    known = ~jnp.isnan(log_density)
    log_step = jnp.minimum(-jnp.where(known, log_density, 0), math.log(huge(y)) - 1)
    step = jnp.where(known, jnp.exp(log_step), 0)
    terms = [step * d_p]
    for i, (point, motion) in enumerate(zip(points, motions, strict=True)):
        terms.append(shares.pieces.units[i] * jnp.exp(log_parts[i]) * motion.place)
        terms.append(-step * (d_weights[i] * point.level + weights[i] * motion.level))
    return y, blend.total(terms)[0]


def _has_valley(shares: Shares) -> Array:
    pieces, peaks = shares.pieces, shares.pieces.densest_points()
    centre, heavy = shares.of_heaviest(peaks), [x > _LIGHT for x in shares.weights()]

    def of_heavy(points: list[Array]) -> Array:
        held = (
            jnp.where(x & jnp.isfinite(y), y, centre) for x, y in zip(heavy, points, strict=True)
        )
        return jnp.concatenate([filled(x, shares.dtype, shares.valid, centre) for x in held])

    tops = jnp.sort(of_heavy(peaks), axis=0)
    between = [tops[:-1] * (1 - step) + tops[1:] * step for step in _STEPS.tolist()]
    past_ends = of_heavy([next_up(piece.high) for piece in pieces.each])
    x = jnp.sort(jnp.concatenate([tops, past_ends, *between]), axis=0)
    log = jax.vmap(shares.log_mean)([piece.log_prob(x[:, None]) for piece in pieces.each])[:, 0]
    lower_hump = jnp.minimum(lax.cummax(log), lax.cummax(log, reverse=True))
    return ((log < lower_hump + _LOG_DEEP) & (x > tops[:1]) & (x < tops[-1:])).any(0, keepdims=True)


def _log_mass(piece: Piece) -> Array:
    if piece.bounds is None:
        return filled(0, piece.family.dtype, piece.sound)
    log = piece.ask(queries.log_mass)
    return jnp.where(piece.touched & (log < -_UNCUT), log, 0)


@jax.custom_jvp
def guarded(x: Array, mixture: Mixture) -> Array:
    """Continuous draws, with NaN for the derivatives that would change the humps' weights."""
    return x


@functools.partial(guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(primals: tuple[Array, Mixture], tangents: Any) -> tuple[Array, Array]:
    x, mixture = primals
    shares = Shares.among(Pieces.of(lax.stop_gradient(mixture), x.dtype, 0, "mass"))
    split = _has_valley(shares)

    def refused(x: Array, mixture: Mixture) -> Array:
        pieces = Pieces.of(mixture, x.dtype, 0, "mass")
        pairs = zip(shares.weights(), pieces.each, strict=True)
        logs = [jnp.where(weight > _LIGHT, _log_mass(piece), 0) for weight, piece in pairs]
        movers = *pieces.units, *pieces.logits, *logs
        return x + with_rank(blend.total(refusal(0, mover, split) for mover in movers)[0], x.ndim)

    return guarded(x, mixture), sparse_jvp(refused, primals, tangents)[1]
