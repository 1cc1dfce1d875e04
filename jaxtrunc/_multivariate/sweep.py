"""Proposals: one coordinate after another, each a truncated normal around the earlier ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.fusion import materialized
from jaxtrunc._multivariate.region import full_precision
from jaxtrunc._multivariate.tilt import Tilt
from jaxtrunc._sampling.randomness import shares
from jaxtrunc._special.elementary import capped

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
        slab = row[0].slab(shift := materialized(shift))
        value = materialized(slab.quantile(*shares(row[1])))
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
    return materialized(tilt.log_weight(shifts)).sum(0)
