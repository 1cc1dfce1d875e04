"""One box in the coordinates of the method: the constraints in order, each in its own unit.

With y the constrained values, v = (y - centre) / scale is `unit` times a standard normal z.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.trees import select
from jaxtrunc._multivariate.region import (
    Box,
    diagonal,
    full_precision,
    identity,
    inverse,
    rank_limit,
)
from jaxtrunc._multivariate.slab import Slab
from jaxtrunc._special.elementary import LOG_2PI, divide, tiny

# A change of order makes a small jump. This share of a log-mass keeps those away from exact ties.
_TIE_BREAK = 0.013


class Frame(NamedTuple):
    """Arrays are in the new order. `low` and `high` are in the data's units."""

    order: Array
    rows: Array  # y - centre is this times a standard normal
    factor: Array  # the Cholesky factor of rows rowsᵀ
    centre: Array
    low: Array
    high: Array
    valid: Array

    @classmethod
    def of(cls, box: Box) -> "Frame":
        """Orders and factors a box. An invalid one becomes the whole space."""
        rows, centre = box.constrained(box.root), box.constrained(box.loc)
        sizes = lax.stop_gradient(box.terms(box.root).max(1))
        plain = rows / sizes[:, None], (box.low - centre) / sizes, (box.high - box.low) / sizes
        order, factor = _narrowest_first(*lax.stop_gradient((*plain, (box.high - centre) / sizes)))
        valid = box.valid & jnp.isfinite(factor).all()
        if box.matrix is not None:
            valid &= jnp.linalg.norm(inverse(factor)) * rank_limit(rows) < 1
        order = jnp.where(valid, order, np.arange(len(order), dtype=order.dtype))
        table = jnp.column_stack([rows, centre, box.low, box.high, sizes])
        whole = np.c_[
            np.eye(len(rows), rows.shape[1]), np.tile([0, -np.inf, np.inf, 1], (len(rows), 1))
        ]
        table = jnp.where(valid, table[order], whole.astype(rows.dtype))
        rows, (centre, low, high, sizes) = table[:, :-4], table[:, -4:].T
        factor = known_factor(rows, jnp.where(valid, factor * sizes[:, None], identity(factor)))
        return cls(order, rows, factor, centre, low, high, valid)

    @property
    def scale(self) -> Array:
        """The spread of each y, given the earlier ones."""
        return diagonal(self.factor)

    @property
    def unit(self) -> Array:
        """The factor with ones on its diagonal."""
        return divide(self.factor, self.scale[:, None])

    @property
    def anchor(self) -> Array:
        """A point within the bounds. Measured from there, a narrow side keeps its width."""
        inside = lax.stop_gradient(jnp.clip(self.centre, self.low, self.high))
        return jnp.where(self.low == self.high, self.low, inside)

    def bounds_from(self, origin: Array) -> tuple[Array, Array]:
        """Both bounds in v, from a point within them. A side of no width becomes a sliver."""
        low, high = (divide(end - origin, self.scale) for end in (self.low, self.high))
        return select(self.low == self.high, (0, _sliver(low)), (low, high))

    def standard(self) -> tuple[Array, Array, Array]:
        """v at the anchor, and both bounds from there."""
        return divide(self.anchor - self.centre, self.scale), *self.bounds_from(self.anchor)

    def restored(self, values: Array) -> Array:
        """Values along the first axis, in the user's order."""
        return values[jnp.argsort(self.order)]

    def gain(self, box: Box) -> Array:
        """The change in the mean of x for a change in y, in the user's order."""
        whitening = divide(inverse(self.unit), self.scale[None])
        return self.restored(whitening.T @ (whitening @ self.rows) @ box.root.T).T


def _sliver(like: Array) -> float:
    return math.sqrt(tiny(like))


def _narrowest_first(rows: Array, low: Array, width: Array, high: Array) -> tuple[Array, Array]:
    """The order of Genz and Bretz (2009), and the Cholesky factor of rows rowsᵀ in that order.

    Each step takes the least likely side, given the means of the earlier ones. Gram-Schmidt on the
    rows loses half the digits that factoring their product would.
    """
    count = len(rows)
    places = np.arange(count)
    bias = (1 - _TIE_BREAK / count * places).astype(rows.dtype)
    narrow = width < 1
    start = jnp.where(narrow, low, 0)
    low, high = select(narrow, (0, jnp.maximum(width, _sliver(width))), (low, high))

    def take(state: tuple[Array, Array, Array], _: None) -> tuple[Any, Any]:
        rest, mean, taken = state
        scale = jnp.sqrt((rest * rest).sum(1))
        scale = jnp.where(taken, 1, scale)
        slab = Slab(*stored_with_derivatives(((mean - start) / scale, low / scale, high / scale)))
        (log_size, excess), lean = slab.size_and_mean(), slab.top - slab.centre
        log_mass = jnp.nan_to_num(log_size - (lean**2 + LOG_2PI) / 2)
        place = jnp.argmin(jnp.where(taken, jnp.inf, log_mass * bias))
        direction = rest[place] / scale[place]
        column = jnp.where(taken, 0, (rest * direction[None]).sum(1))
        z = jnp.nan_to_num((lean + excess)[place])
        state = rest - jnp.outer(column, direction), mean + column * z, taken | (places == place)
        return state, (place, column)

    first = rows, jnp.zeros_like(low), jnp.zeros_like(low, bool)
    order, columns = lax.scan(take, first, length=count)[1]
    return order, columns.T[order]


@jax.custom_jvp
def known_factor(rows: Array, value: Array) -> Array:
    """The Cholesky factor of rows rowsᵀ, whose `value` is known."""
    return value


@known_factor.defjvp
@full_precision
def _known_factor_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    factor = known_factor(*primals)
    whitening = inverse(factor)
    turn = (whitening @ tangents[0]) @ (whitening @ primals[0]).T
    return factor, factor @ (jnp.tril(turn) + jnp.tril(turn.T, -1))
