"""What both kinds of panel share: how they are stored, and what a density shows at their nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._special import counts


class Panel(NamedTuple):
    """A part of the interval, from its left end to its right one, in one `chart` of the rule."""

    chart: Array
    first: Array
    last: Array


class Reading(NamedTuple):
    """The density at a panel's nodes, which are in order on a leading axis. No derivatives."""

    x: Array
    residual: Array  # what the float x lacks
    log_density: Array  # at x plus that, or NaN where the density is NaN or +inf
    log_height: Array  # the log-density of the panel's own variable
    slope: Array  # of that
    gaps: Array  # from each node to the next, in that variable
    weights: Array
    continued: Array  # whether no float is near, so that the density goes on as a power
    outermost: Array  # whether any mass here means that the density falls too slowly
    outward: Array  # x's distance from the landmark, signed as the way into what is `continued`


def column(values: Any, like: Array, dtype: Any = None) -> Array:
    """Constants along a new leading axis."""
    return jnp.asarray(values, dtype or like.dtype).reshape(-1, *(1,) * like.ndim)


def contracted(matrix: np.ndarray, values: Array) -> Array:
    """A constant matrix times the leading axis."""
    return jnp.tensordot(matrix.astype(values.dtype), values, 1, precision=lax.Precision.HIGHEST)


def entry(table: Array, index: Array) -> Array:
    """Each element's own row of a table."""
    table = jnp.expand_dims(table, range(1, index.ndim + 2 - table.ndim))
    return jnp.take_along_axis(table, index[None], 0, mode="clip")[0]


def landmarks(law: Restriction) -> tuple[list[Array], list[Array]]:
    """The ends, the breakpoints and 0 within them, in order; and those given, as they are."""
    family, low, high, valid = law[:4]
    given: Sequence[Array] = [
        *with_rank(family.breakpoints() or (), valid.ndim),
        jnp.zeros((), low.dtype),
    ]
    if family.discrete:
        given = [x if counts.is_count(x) else counts.to_count(jnp.floor(x)) for x in given]
    else:
        given = [jnp.where(jnp.isfinite(x), x, 0) for x in given]
    low, high = (filled(jnp.where(valid, end, 0), end.dtype, valid) for end in (low, high))
    inner = [jnp.where(x <= low, low, jnp.where(x >= high, high, x)) for x in given]
    if len(inner) > 1:
        inner = list(jnp.sort(jnp.stack(inner), axis=0, stable=True))
        # Points that tie must move together, as the piece between them has no nodes.
        for i in range(1, len(inner)):
            inner[i] = jnp.where(inner[i] == inner[i - 1], inner[i - 1], inner[i])
    return [low, *inner, high], list(given)
