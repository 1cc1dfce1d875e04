"""A Markov chain on the region: Gibbs sweeps along two sets of lines, each drawn exactly.

The first set moves one constrained value at a time, which suits bounds that bind. The second moves
one whitened coordinate at a time, which suits strong correlations (Rodriguez-Yam, Davis and Scharf
2004). What the constraints leave free is drawn afresh. A t first draws its radius.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.trees import with_rank
from jaxtrunc._multivariate import interior, radius, rejection
from jaxtrunc._multivariate.batches import each_box
from jaxtrunc._multivariate.pivots import Pivots
from jaxtrunc._multivariate.queries import compiled, underived
from jaxtrunc._multivariate.region import Box, Region, inverse, lengths
from jaxtrunc._multivariate.slab import Slab, standard_normal
from jaxtrunc._sampling.randomness import Words, key_words, shares
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import eps

# A start may miss a bound by this many ulp of the constraint's terms and its spread.
_SLACK = 64


@compiled("dependent")
def interior_point(region: Region, dependent: bool | None) -> Array:
    def one(box: Box, key: Words, lanes: int) -> Array:
        if box.df is not None:
            box = radius.scaled(box, radius.first_guess(box))
        centre = interior.centre(box)
        if box.matrix is None:
            return or_nan(box.valid, jnp.clip(centre.x, box.low, box.high))
        return or_nan(box.valid if dependent is False else centre.valid, centre.x)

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
        basis, upper = jnp.linalg.qr(box.constrained(box.root).T)
        factor = upper.T
    whitening, y = inverse(factor), jnp.clip(box.constrained(x), box.low, box.high)
    rows = 2 * count + (box.matrix is not None) * len(x)
    fine = rejection.uniforms(key, 0, 1, jnp.arange(rows, dtype=np.uint32), x.dtype)[0]

    def room(y: Array, low: Array, high: Array) -> Array:
        """How far down and up y can go."""
        return jnp.stack([jnp.minimum(low - y, 0), jnp.maximum(high - y, 0)]) / spread

    def others(y: Array, lines: Array) -> tuple[Array, Array] | None:
        """The surplus rows' room, and their rates along the lines."""
        if pivots is None:
            return None
        return room(pivots.coefficients @ y, pivots.low, pivots.high), lines @ pivots.coefficients.T

    z, scale = whitening @ (y - box.constrained(box.loc)) / spread, 1 / lengths(whitening.T)
    own = room(y, box.low, box.high) / scale[None]
    lines = scale[:, None] * whitening.T
    z, moves = _sweep(z, lines, own.T, others(y, jnp.diag(scale)), fine[:count])
    y = jnp.clip(y + (spread * scale) * moves, box.low, box.high)

    walls = room(y, box.low, box.high), factor.T
    if (surplus := others(y, factor.T)) is not None:
        walls = jnp.hstack([walls[0], surplus[0]]), jnp.hstack([walls[1], surplus[1]])
    _, moves = _sweep(z, None, None, walls, fine[count : 2 * count])
    y = jnp.clip(y + factor @ (spread * moves), box.low, box.high)
    if box.matrix is None:
        return y
    free = box.loc + box.root @ (spread * standard_normal(fine[2 * count :]))
    return box.conditioned(free, y, box.root @ basis @ whitening)


def _sweep(
    z: Array, lines: Array | None, own: Array | None, walls: tuple[Array, Array] | None, fine: Array
) -> tuple[Array, Array]:
    """Moves the standard normal z along each of the unit `lines` in turn, or along its axes.

    A line has its `own` room, and what the `walls` leave it. Gives the new z, and the moves.
    """
    room, rates = (None, None) if walls is None else walls

    def advance(state: tuple[Array, Any], given: Any) -> tuple[Any, Array]:
        (z, room), (line, start, own, rate, fine) = state, given
        low, high = (-jnp.inf, jnp.inf) if own is None else own
        if room is not None:
            # Negated, the way down is a least value too, so one reduction gives both.
            ways = jnp.where(rate[None] > 0, room, room[::-1]) / rate[None]
            down, up = jnp.where(rate[None] == 0, jnp.inf, jnp.abs(ways)).min(1)
            low, high = jnp.maximum(low, -down), jnp.minimum(high, up)
        slab = Slab(-(start if line is None else (line * z).sum()), low, high)
        move = jnp.where(low < high, slab.quantile(*shares(fine)), 0)
        if room is not None:
            room -= move * rate[None]
            room = jnp.where(np.array([[True], [False]]) == (room < 0), room, 0)
        return (z if line is None else z + move * line, room), move

    (z, _), moves = lax.scan(advance, (z, room), (lines, z, own, rates, fine))
    return z, moves
