"""Dependent constraints as a box on some independent ones, the pivots, and a surplus."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.trees import select
from jaxtrunc._multivariate.region import Box, identity, lengths, rank_limit
from jaxtrunc._special.elementary import divide, eps, huge

# A row is independent if what the others leave of it is this many times their rounding.
_INDEPENDENT = 16


def are_dependent(matrix: Any, numpy: Any) -> Any:
    """Where rows that are no more than the columns are, with `numpy` either NumPy or JAX's."""
    sizes = abs(matrix).max(-1, keepdims=True)
    values = numpy.linalg.svd(matrix / numpy.where(sizes > 0, sizes, 1), compute_uv=False)
    return values[..., -1] <= _INDEPENDENT * rank_limit(matrix)


class Pivots(NamedTuple):
    """The region is `box`, given low <= coefficients y <= high for the box's constrained y.

    The others have a row for each constraint. It is unbounded if the box already holds it.
    """

    box: Box
    places: Array  # of the pivots among the constraints, and past them where the rank is short
    coefficients: Array  # 0 where one is rounding, or its pivot cannot move
    fixed: Array  # what those add to a row. The bounds are less that.
    low: Array
    high: Array

    @classmethod
    def of(cls, box: Box, closeness: Array) -> "Pivots":
        """Prefers the rows of great `closeness`, which is 1 over the slack to expect."""
        assert box.matrix is not None
        count, size = box.matrix.shape
        sigma = lengths(lax.stop_gradient(box.root))
        # Unbounded coordinates fill up a short rank, so that no shape depends on a value.
        pool = jnp.concatenate([box.matrix, identity(box.root)])
        units = lengths(lax.stop_gradient(pool) * sigma[None])
        rows = lax.stop_gradient(pool) * sigma[None] / units[:, None]
        bounded = (jnp.isfinite(box.low) | jnp.isfinite(box.high)) & box.matrix.any(1)
        merit = jnp.where(box.width == 0, huge(rows), closeness * units[:count])
        index, basis = _closest_first(rows, jnp.where(bounded, merit, jnp.nan), min(count, size))

        def coefficients_of(rows: Array) -> Array:
            # Any basis of the pivots' span serves. A GPU would form a QR's one matrix at a time.
            return jnp.linalg.solve(basis @ rows[index].T, basis @ rows[:count].T).T

        shares = jnp.abs(coefficients_of(rows))
        involved = shares > eps(rows) ** 0.6 * shares.max(1, keepdims=True)
        other = bounded & ~(index[None] == jnp.arange(count)[:, None]).any(1)
        generic = ~other.any() | ((involved | ~other[:, None]).all() & (count > size))
        pool = _sloped_if(generic, pool)
        coefficients = coefficients_of(pool * sigma[None] / units[:, None])
        coefficients *= units[:count, None] / units[index][None]

        absent = jnp.full_like(box.loc, jnp.inf)
        low, high = select(bounded, (box.low, box.high), (-jnp.inf, jnp.inf))
        own_low, own_high = jnp.append(low, -absent)[index], jnp.append(high, absent)[index]
        flat = own_low == own_high
        involved &= other[:, None] & ~flat[None]
        # A row that is parallel to a pivot, but for equalities, just narrows that pivot's side.
        near = lax.stop_gradient(jnp.clip(pool[index] @ box.loc, own_low, own_high))
        fixed = jnp.where(involved, 0, coefficients) @ jnp.where(flat, own_low, near)
        low, high, coefficients = low - fixed, high - fixed, jnp.where(involved, coefficients, 0)
        parallel = involved.sum(1) == 1
        below, above = ordered(low, high, jnp.where(parallel, coefficients.sum(1), 1))
        merges = involved & parallel[:, None]
        own_low = greatest(own_low, jnp.where(merges, below[:, None], -jnp.inf))
        own_high = -greatest(-own_high, jnp.where(merges, -above[:, None], -jnp.inf))
        own_high = jnp.where(own_high < own_low, own_low, own_high)

        surplus = involved.sum(1) > 1
        return cls(
            box._replace(low=own_low, high=own_high, matrix=pool[index]),
            index,
            jnp.where(surplus[:, None], coefficients, 0),
            fixed,
            *select(surplus, (low, high), (-jnp.inf, jnp.inf)),
        )


def ordered(low: Array, high: Array, slope: Array) -> tuple[Array, Array]:
    """The bounds on v, where `slope` v is between these."""
    low, high = divide(low, slope), divide(high, slope)
    return select(slope < 0, (high, low), (low, high))


def greatest(own: Array, others: Array) -> Array:
    """The greatest of `own` and the rows of `others`, with the slope of `own` at a tie."""
    other = others.max(0)
    return jnp.where(other > own, other, own)


def _closest_first(rows: Array, merit: Array, count: int) -> tuple[Array, Array]:
    """Gram-Schmidt on rows of length 1: the places of those taken, and their directions.

    Those with no `merit` serve only when no other can.
    """
    merit = jnp.pad(merit, (0, len(rows) - len(merit)), constant_values=jnp.nan)
    real = ~jnp.isnan(merit)

    def take(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        length = jnp.linalg.norm(rest, axis=1)
        longest = jnp.where(real, length, 0).max()
        # A row that is nearly spanned would make all the coefficients large.
        fit = real & (length >= eps(rows) ** (1 / 3) * longest)
        fallback = jnp.where(jnp.arange(len(rows)) < len(rows) - rows.shape[1], -1, length)
        left = longest > _INDEPENDENT * rank_limit(rows)
        place = jnp.argmax(jnp.where(left, jnp.where(fit, merit * length, -1), fallback))
        direction = rest[place] / length[place]
        return rest - jnp.outer(rest @ direction, direction), (place, direction)

    return lax.scan(take, rows, length=count)[1]


@jax.custom_jvp
def _sloped_if(generic: Array, matrix: Array) -> Array:
    """The matrix, with NaN for a slope if a small change of it would undo a dependence.

    The slope of the mass then needs integrals along faces that the proposals do not give.
    """
    return matrix


@_sloped_if.defjvp
def _sloped_if_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    generic, matrix = primals
    return matrix, tangents[1] * jnp.where(generic, jnp.ones((), matrix.dtype), jnp.nan)
