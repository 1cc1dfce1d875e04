"""The density, expanded about the saddle point so that it keeps its digits far out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.trees import with_rank
from jaxtrunc._multivariate import integrals
from jaxtrunc._multivariate.batches import each_box
from jaxtrunc._multivariate.queries import compiled
from jaxtrunc._multivariate.region import Box, Region, inverse
from jaxtrunc._multivariate.tilt import Saddle
from jaxtrunc._sampling.randomness import Words
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import LOG_2PI, divide, eps

# Under a constraint matrix, a draw can miss a bound by this many ulp of the constraint's terms.
_SLACK = 8


class Expansion(NamedTuple):
    """log f(x) = constant - pull · (y - origin) - |root⁻¹ (x - centre)|² / 2, for each box."""

    constant: Array
    pull: Array
    origin: Array
    centre: Array


@compiled("points")
def expansion(region: Region, like: Array, points: int) -> Expansion:
    """The costly part, which does not depend on x. `like` has the type of x."""

    def one(box: Box, key: Words, lanes: int) -> Expansion:
        saddle = Saddle.of(box)
        frame = saddle.frame
        tilt = saddle.tilt
        pull = divide(tilt.lean + tilt.mean, frame.scale)
        constant = (
            (tilt.mean**2 / 2 - tilt.log_size).sum()
            - integrals.log_acceptance(saddle, integrals.Rule(key, points, lanes))
            - jnp.log(jnp.diagonal(box.root)).sum()
            - (len(box.loc) - len(box.low)) * LOG_2PI / 2
        )
        constant = or_nan(saddle.valid, jnp.where((box.low == box.high).any(), jnp.inf, constant))
        centre = box.loc + box.root @ (pull @ frame.rows)
        return Expansion(constant, frame.restored(pull), frame.restored(saddle.origin), centre)

    return each_box(one, region.boxes(like), None, points)


def _times(matrix: Array, x: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", with_rank(matrix, x.ndim + 1), x)


@compiled()
def log_prob(region: Region, terms: Expansion, x: Array) -> Array:
    box = region.boxes(x)
    x = with_rank(x.astype(box.loc.dtype), max(x.ndim, box.loc.ndim))
    known, finite = ~jnp.isnan(x).any(-1), jnp.isfinite(x)
    x = jnp.where(finite, x, 0)
    low, high, pull, origin, centre = with_rank((box.low, box.high, *terms[1:]), x.ndim)
    y, slack = x, jnp.zeros((), x.dtype)
    if box.matrix is not None:
        y, slack = _times(box.matrix, x), _SLACK * eps(x) * _times(jnp.abs(box.matrix), jnp.abs(x))
    inside = finite.all(-1) & ((y >= low - slack) & (y <= high + slack)).all(-1)
    z = _times(inverse(box.root), x - centre)
    constant = with_rank(terms.constant, x.ndim - 1)
    value = constant - (pull * (y - origin)).sum(-1) - (z * z).sum(-1) / 2
    return or_nan(known & ~jnp.isnan(constant), jnp.where(inside, value, -jnp.inf))
