"""The importance sampler of one region: a tilted box, its further rows, and the t's radius.

It draws one coordinate after another, each from a truncated normal around the earlier ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrunc._backend.fusion import stored_if_large
from jaxtrunc._multivariate import radius
from jaxtrunc._multivariate.radius import Radius
from jaxtrunc._multivariate.region import Box, full_precision
from jaxtrunc._multivariate.score import Score, held
from jaxtrunc._multivariate.surplus import Surplus, relaxed
from jaxtrunc._multivariate.tilt import Saddle, Tilt
from jaxtrunc._sampling.randomness import shares
from jaxtrunc._special.elementary import LOG_2PI, capped, divide, tiny
from jaxtrunc._special.mills import ENDLESS

# A bound this many sigma from a point does not move it.
_REMOTE = 80.0


def _in_turn(
    step: Callable[[Array, Any], tuple[Array, Array]], slopes: Array, shifts: Array, rows: Any
) -> tuple[Array, Array]:
    """`step(shift, row)` gives a coordinate's value, and the z that shifts the later ones."""
    count = len(jax.tree.leaves(rows)[0])

    def advance(shifts: Array, given: Any) -> tuple[Array, Array]:
        place, column, row = given
        value, z = step(shifts[place], row)
        return shifts + jnp.outer(column, z), value

    return lax.scan(advance, shifts, (jnp.arange(count), slopes.T[:count], rows))


@jax.custom_jvp
def sweep(tilt: Tilt, uniforms: Array) -> tuple[Array, Array]:
    """The shifts of all centres, and as many coordinates as there are rows of fine `uniforms`.

    Coordinates run along the first axis. Proposals run along the second, in the tilt's
    `columns` too.
    """

    def draw(shift: Array, row: tuple[Tilt, Array]) -> tuple[Array, Array]:
        slab = row[0].slab(shift := stored_if_large(shift))
        value = stored_if_large(slab.quantile(*shares(row[1])))
        return value, (value - row[0].mean) - shift

    start = tilt.residual + jnp.zeros_like(uniforms, shape=(1, uniforms.shape[1]))
    rows = tilt.part(slice(len(uniforms))), uniforms
    return _in_turn(draw, tilt.slopes, start, rows)


@sweep.defjvp
@full_precision
def _sweep_jvp(primals: tuple[Tilt, Array], tangents: tuple[Tilt, Any]) -> tuple[Any, Any]:
    # Implicit derivatives make the recursion linear, so reverse mode stores each value once.
    (tilt, uniforms), change = primals, tangents[0]
    shifts, values = sweep(tilt, uniforms)
    count, (p, q) = len(values), shares(uniforms)
    own, moved = (x.part(slice(count)) for x in (tilt, change))
    outward = (values - shifts[:count]) + own.lean
    below, above = capped(values - own.low, _REMOTE), capped(own.high - values, _REMOTE)
    by_low = q * jnp.exp(below * (outward - below / 2))
    by_high = p * jnp.exp(-above * (outward + above / 2))
    by_centre = 1 - by_low - by_high
    direct = by_low * moved.low + by_high * moved.high - by_centre * moved.lean

    def follow(shift: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = row[0] * shift + row[1]
        return value, (value - row[2]) - shift

    z = (values - own.mean) - shifts[:count]
    start = change.residual + change.slopes[:, :count] @ z
    return (shifts, values), _in_turn(follow, tilt.slopes, start, (by_centre, direct, moved.mean))


def log_weights(tilt: Tilt, shifts: Array) -> Array:
    """Each proposal's log-weight, less the bound on it."""
    return stored_if_large(tilt.log_weight(shifts)).sum(0)


class Points(NamedTuple):
    """Proposals along the last axis. y is the saddle's origin plus scale · values / stretch."""

    values: Array
    log_weight: Array  # less the bound
    log_stretch: Array | None = None  # for a t
    shift: Array | None = None  # of the last coordinate's centre


class Proposal(NamedTuple):
    """`box` is a normal law on the independent rows that `saddle` tilts."""

    box: Box
    saddle: Saddle
    log_bound: Array
    surplus: Surplus | None = None
    radius: Radius | None = None
    score: Score | None = None
    given: Box | None = None  # what it was made from, if that has dependent rows
    moving: Box | None = None  # the same, if that is traced and `corners` has slopes for it

    @staticmethod
    def of(box: Box, dependent: bool) -> "Proposal":
        """`dependent` says whether the rows may be."""
        source = box if dependent else None
        if box.df is None:
            return _of_normal(box, dependent)._replace(given=source)
        fixed = lax.stop_gradient(box)
        log_s = radius.search(
            lambda log_s: _of_normal(radius.scaled(fixed, log_s), dependent)._slope(),
            lax.stop_gradient(box.df),
            radius.first_guess(fixed),
        )
        made = _of_normal(radius.scaled(box, log_s), dependent)
        own = Radius.of(box.df, log_s, jnp.where(made.saddle.valid, made._slope(), 0))
        return made._replace(log_bound=made.log_bound + own.log_bound, radius=own, given=source)

    @staticmethod
    def by_score(box: Box) -> "Proposal":
        """For dependent rows, with derivatives in the law's own parameters as in `score.py`."""
        made = Proposal.of(held(box), True)
        (frame, tilt, *_), matrix = made.saddle, made.box.matrix
        assert made.surplus is not None and matrix is not None
        if made.radius is None:
            pull = divide(tilt.lean + tilt.mean + made.surplus.pull, frame.scale)
            given = frame.factor, pull, tilt.mean + tilt.residual
        else:
            factor = frame.factor * jnp.exp(made.radius.log_s)
            given = factor, jnp.zeros_like(tilt.mean), -made._origin()
        score = Score.of(box, matrix, frame, *given)
        return made._replace(log_bound=made.log_bound + score.log_total, score=score)

    @property
    def is_box(self) -> bool:
        """Whether the tilt is all there is, so that its last coordinate has closed forms."""
        return self.surplus is None and self.radius is None

    @property
    def dimensions(self) -> int:
        """The uniforms in a proposal."""
        return len(self.saddle.origin) + (self.radius is not None)

    def points(self, uniforms: Array) -> Points:
        """From fine uniforms. A weight needs none for the last coordinate, but under a surplus."""
        tilt = self.saddle.tilt.columns()
        stretch = jnp.ones_like(uniforms, shape=(1,))
        log_stretch, log_weight = None, jnp.zeros_like(stretch)
        if self.radius is not None:
            (log_stretch, log_weight), uniforms = self.radius.propose(uniforms[0]), uniforms[1:]
            stretch, growth = jnp.exp(shrunk(log_stretch)), jnp.expm1(log_stretch)
            # Measured from the origin as it moves with the bounds, it is the mean that moves.
            tilt = tilt._replace(
                low=divide(tilt.low, 1 / stretch[None]),
                high=divide(tilt.high, 1 / stretch[None]),
                residual=tilt.residual - jnp.outer(self._origin(), growth),
            )
            log_weight -= self._widening() * growth
        if self.surplus is not None:
            own, values = self.surplus.sweep(tilt, uniforms, stretch)
            if self.score is not None:
                own += self.score.log_ratio(values / stretch[None])
            return Points(values, log_weight + own, log_stretch)
        shifts, values = sweep(tilt, uniforms)
        return Points(values, log_weight + log_weights(tilt, shifts), log_stretch, shifts[-1])

    def _origin(self) -> Array:
        """v at the saddle's origin, from the law's own mean."""
        frame = self.saddle.frame
        v = divide(self.saddle.origin - frame.centre, frame.scale)
        return v if self.surplus is None else v + frame.unit @ (self.surplus.pull @ frame.unit)

    def _widening(self) -> Array:
        """The slope of the sides' log-masses in their stretch. It cancels between two terms."""
        tilt = lax.stop_gradient(self.saddle.tilt)
        ends = jnp.clip(jnp.stack([tilt.low, tilt.high]), -ENDLESS, ENDLESS)
        falls = ends * (tilt.lean[None] + ends / 2) + tilt.log_size[None]
        return (jnp.abs(ends) * jnp.exp(-falls)).sum()

    def _terms(self) -> tuple[Array, Array, Array]:
        """z at the tilt's mean, its miss of the saddle point, and the sum of force · slack."""
        tilt, unit = self.saddle.tilt, self.saddle.frame.unit
        ends = jnp.stack([self._origin() + tilt.mean, tilt.residual], 1)
        z, miss = solve_triangular(unit, ends, lower=True).T
        work = (tilt.lean + tilt.mean) @ tilt.mean
        if self.surplus is not None:
            work += self.surplus.penalty(tilt.mean, jnp.ones_like(work))
        return z, miss, work

    def _slope(self) -> Array:
        """That of `log_bound` in the stretch of all bounds, from the law's own mean."""
        z, miss, work = self._terms()
        return self._widening() + work - z @ (z + miss)


def shrunk(log_stretch: Array) -> Array:
    """Kept where a sliver that it stretches still has a width. No bounded side gets lower."""
    return jnp.maximum(log_stretch, 0.4 * math.log(tiny(log_stretch)))


@functools.partial(jax.jit, static_argnums=1)
def _of_normal(box: Box, dependent: bool) -> Proposal:
    if not dependent:
        saddle = Saddle.of(box)
        return Proposal(box, saddle, saddle.log_bound)
    box, saddle, surplus = relaxed(box)
    made, tilt = Proposal(box, saddle, saddle.log_bound, surplus), saddle.tilt
    # In a small region the forces are large, and their squares would cancel in the box's own bound.
    z, miss, work = made._terms()
    sizes = (tilt.log_size - (tilt.mean**2 + LOG_2PI) / 2).sum()
    return made._replace(log_bound=sizes + work + (miss @ miss - z @ z) / 2)
