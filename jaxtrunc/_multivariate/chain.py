"""A Markov chain on the region: Gibbs sweeps along two sets of lines.

The first set moves one constrained value at a time, which suits bounds that bind. The second moves
one whitened coordinate at a time, which suits strong correlations (Rodriguez-Yam, Davis and Scharf
2004). What the constraints leave free is drawn afresh. A t first draws its radius.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrunc._backend.fusion import stored_if_large
from jaxtrunc._core.trees import with_rank
from jaxtrunc._multivariate import interior, radius, rejection
from jaxtrunc._multivariate.batches import each_box
from jaxtrunc._multivariate.pivots import Pivots
from jaxtrunc._multivariate.queries import underived
from jaxtrunc._multivariate.region import Box, Region, compiled, inverse, lengths
from jaxtrunc._multivariate.slab import standard_normal
from jaxtrunc._sampling.randomness import Words, key_words, shares
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import eps, tiny

# A start may miss a bound by this many ulp of the constraint's terms and its spread.
_SLACK = 64
# Slice moves on each line. Each at least halves the correlation with the start.
_SLICES = 3
# The second sweep is left out if the first alone, with no bounds, forgets within this many steps.
_WEAK = 4.0

Walls = tuple[Array, Array]  # the room that rows have, and their rates along each line


@compiled()
def interior_point(region: Region) -> Array:
    def one(box: Box, key: Words, lanes: int) -> Array:
        if box.df is not None:
            box = radius.scaled(box, radius.first_guess(box))
        centre = interior.centre(box)
        if box.matrix is None:
            return or_nan(box.valid, jnp.clip(centre.x, box.low, box.high))
        return or_nan(centre.valid, centre.x)

    return each_box(one, lax.stop_gradient(region).boxes(), None, 1)


@compiled("dependent")
def step(
    region: Region, dependent: bool | None, key: Array, x: Array, gamma: Array | None
) -> tuple[Array, Array]:
    """The next points, and where a valid law's x was outside. A t needs Gamma((df + d) / 2)."""
    region, x = underived((region, x))
    boxes = region.boxes(x, rank=x.ndim - 1)
    x = with_rank(x.astype(boxes.loc.dtype), boxes.loc.ndim)
    shape = jnp.broadcast_shapes(boxes.valid.shape, x.shape[:-1])

    def one(box: Box, key: Words, lanes: int, x: Array, gamma: Array | None) -> tuple[Array, Array]:
        y, slack = box.constrained(x), _SLACK * eps(x) * (box.terms(x) + box.sigma)
        inside = jnp.isfinite(x).all() & ((y >= box.low - slack) & (y <= box.high + slack)).all()
        spread = jnp.ones((), x.dtype)
        if gamma is not None and box.df is not None:
            distance = lengths(jnp.append(inverse(box.root) @ (x - box.loc), jnp.sqrt(box.df)))
            spread = distance / jnp.sqrt(2 * gamma.astype(x.dtype))
        pivots = None if dependent is False else Pivots.of(box, _closeness(box))
        x = _move(box if pivots is None else pivots.box, pivots, key, x, spread)
        return or_nan(box.valid & inside, x), box.valid & ~inside

    boxes = boxes._replace(valid=jnp.broadcast_to(boxes.valid, shape))
    return each_box(one, boxes, key_words(key), 1, given=(x, gamma))


def _closeness(box: Box) -> Array:
    """About 1 over each row's slack, if it were the only one. It must not depend on the point."""
    centre = box.constrained(box.loc)
    depth = jnp.maximum(box.low - centre, centre - box.high) / box.sigma
    return jnp.where(depth > 0, 1 + depth, 1 / (1 - depth)) / box.sigma + 1 / box.width


def _move(box: Box, pivots: Pivots | None, key: Words, x: Array, spread: Array) -> Array:
    """Both sweeps for the constrained y = centre + factor z, where z has this `spread`."""
    count, factor = len(box.low), box.root
    if box.matrix is not None:
        # R alone: a GPU forms the Q of a batch one matrix at a time.
        factor = jnp.linalg.qr(box.constrained(box.root).T, "r").T
    whitening, y = inverse(factor), jnp.clip(box.constrained(x), box.low, box.high)

    def noise(epoch: int, *shape: int) -> Array:
        index = jnp.arange(math.prod(shape), dtype=np.uint32)
        return rejection.uniforms(key, epoch, 1, index, x.dtype).reshape(shape)

    def room(y: Array, low: Array, high: Array) -> Array:
        """How far down and up y can go."""
        return jnp.stack([jnp.minimum(low - y, 0), jnp.maximum(high - y, 0)]) / spread

    def others(y: Array, lines: Array) -> Walls | None:
        if pivots is None:
            return None
        return room(pivots.coefficients @ y, pivots.low, pivots.high), lines @ pivots.coefficients.T

    z, scale = whitening @ (y - box.constrained(box.loc)) / spread, 1 / lengths(whitening.T)
    own = room(y, box.low, box.high) / scale[None]
    lines = scale[:, None] * whitening.T
    fine = noise(0, count, 2 * _SLICES)
    first = _sweep(lines @ z, lines @ lines.T, own.T, others(y, jnp.diag(scale)), fine)
    y = jnp.clip(y + (spread * scale) * first, box.low, box.high)

    def whitened(y: Array) -> Array:
        walls = room(y, box.low, box.high), factor.T
        if (surplus := others(y, factor.T)) is not None:
            walls = jnp.hstack([walls[0], surplus[0]]), jnp.hstack([walls[1], surplus[1]])
        moves = _sweep(z + first @ lines, None, None, walls, noise(1, count, 2 * _SLICES))
        return jnp.clip(y + factor @ (spread * moves), box.low, box.high)

    linked = (factor / box.sigma[:, None]) @ (factor / scale[:, None]).T
    weak = ((linked * linked).sum(1) < _WEAK).all() & (pivots is None)
    y = lax.cond(weak, lambda y: y, whitened, y)
    if box.matrix is None:
        return y
    free = box.loc + box.root @ (spread * standard_normal(noise(2, len(x))))
    basis = solve_triangular(factor, box.constrained(box.root), lower=True).T
    return box.conditioned(free, y, box.root @ basis @ whitening)


def _sweep(
    z: Array, cosines: Array | None, own: Array | None, walls: Walls | None, fine: Array
) -> Array:
    """The moves of a standard normal along each line in turn. `z` is how far along each it is.

    The lines meet at these `cosines`, or at right angles. Each has its `own` room, and what the
    `walls` leave it.
    """
    room, rates = (None, None) if walls is None else walls
    u = shares(fine)[0]
    noise = stored_if_large((-2 * jnp.log(u[:, :_SLICES]), u[:, _SLICES:]))

    def advance(state: tuple[Array, Any], given: Any) -> tuple[Any, Array]:
        (z, room), (place, cosine, own, rate, noise) = state, given
        low, high = (-jnp.inf, jnp.inf) if own is None else own
        if room is not None:
            ways = jnp.abs(jnp.where(rate[None] > 0, room, room[::-1]) / rate[None])
            down, up = jnp.where(rate[None] == 0, jnp.inf, ways).min(1)
            low, high = jnp.maximum(low, -down), jnp.minimum(high, up)
        move = _slices(z[place], low, high, *noise)
        if room is not None:
            room -= move * rate[None]
            room = jnp.where(np.array([[True], [False]]) == (room < 0), room, 0)
        return (z if cosine is None else z + move * cosine, room), move

    return lax.scan(advance, (z, room), (jnp.arange(len(z)), cosines, own, rates, noise))[1]


def _slices(z: Array, low: Any, high: Any, falls: Array, uniforms: Array) -> Array:
    """A move between `low` and `high` for a standard normal at z, by slice sampling (Neal 2003).

    A slice's ends are a square root away, which costs a tenth of a quantile and cancels nothing.
    """
    move = jnp.zeros_like(z)
    for fall, uniform in zip(falls, uniforms, strict=True):
        here = z + move
        across = jnp.abs(here) + jnp.sqrt(here * here + fall)
        near = fall / jnp.maximum(across, tiny(z))
        start = jnp.maximum(low, move - jnp.where(here > 0, across, near))
        end = jnp.minimum(high, move + jnp.where(here > 0, near, across))
        move = start + uniform * (end - start)
    return move
