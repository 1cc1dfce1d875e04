"""Integrals over a partition. Its panels stay put, so derivatives are those of the nodes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import both_directions, filled, select, with_rank
from jaxtrunc._piecewise.partition import Partition, partition
from jaxtrunc._piecewise.reading import Panel, Reading
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import huge, tiny

# From a reading, x, the log-density, and the root of each node's share: what to add up.
Terms = Callable[[Reading, Array, Array, Array], tuple[Array, ...]]


def log_unit(found: Partition) -> Array:
    """The log of the whole mass, without derivatives. Sums are in this unit."""
    total = logsumexp(found.sizes, 0)
    return jnp.where(jnp.isfinite(total), total, 0)


def _mass(reading: Reading, x: Array, log_density: Array, root: Array) -> tuple[Array]:
    return (root * root,)


def over_panel(found: Partition, panel: Panel, terms: Terms = _mass) -> tuple[Array, ...]:
    """The sums of the terms over one panel's nodes."""
    reading = found.rule.read(lax.stop_gradient(panel))
    unit, spare = with_rank((log_unit(found), found.spare), reading.x.ndim)
    # Reverse mode must not see a node at which the density, or a function, may be unsound.
    live = (reading.log_height - unit > 1.9 * jnp.log(tiny(unit))) & found.rule.is_summed(panel)[
        None
    ]
    x, log_density, log_stretch, weights = found.rule.moving(panel, reading, live, spare, unit)
    root = jnp.exp(jnp.where(live, (log_density - unit) + log_stretch, -huge(unit)) / 2)
    reading = reading._replace(
        x=jnp.where(live, reading.x, spare), residual=jnp.where(live, reading.residual, 0)
    )
    return tuple((weights * term).sum(0) for term in terms(reading, x, log_density, root))


def by_panel(found: Partition, terms: Terms = _mass, size: int = 1) -> tuple[Array, ...]:
    """Those of every panel along a leading axis, with a sliver at each bound first and last."""
    zeros = (jnp.zeros_like(found.sizes[0]),) * size

    def each(given: tuple[Panel, Array]) -> tuple[Array, ...]:
        panel, wanted = given
        return lax.cond(wanted, lambda: over_panel(found, panel, terms), lambda: zeros)

    wanted = (found.sizes > -jnp.inf).any(tuple(range(1, found.sizes.ndim)))
    sums = lax.map(jax.checkpoint(each, prevent_cse=False), (found.panels, wanted))
    ends = (jnp.stack([zeros[0]] * 2),) * size
    if (slivers := found.rule.slivers(found.spare[None])) is not None:
        x, weights = slivers
        log_density = found.rule.family.log_density(x)
        root = jnp.exp(jnp.minimum(log_density - log_unit(found)[None], jnp.log(huge(x)) - 1) / 2)
        never, zero = jnp.zeros_like(x, bool), jnp.zeros_like(x)
        reading = Reading(
            lax.stop_gradient(x), zero, zero, zero, zero, zero, zero, never, never, zero
        )
        nodes = (weights * term for term in terms(reading, x, log_density, root))
        ends = tuple(each[:2] + each[2:] for each in nodes)
    return tuple(jnp.concatenate([end[:1], x, end[1:]]) for end, x in zip(ends, sums, strict=True))


def integral(law: Restriction, as_part: bool = False) -> tuple[Array, Array, Partition]:
    """A resolved restriction's mass, as the log of a unit and a size; NaN if it is unsound."""
    found = partition(law)
    size, empty = by_panel(found)[0].sum(0), found.sizes.max(0) == -jnp.inf
    unit = jnp.where(empty, -jnp.inf, log_unit(found))
    return counts.or_nan(found.is_sound(as_part), unit), jnp.where(empty, 1, size), found


def log_odds(law: Restriction, x: Array, idle: Array) -> Array:
    """log(P(X <= x) / P(X > x)), or any number where `idle`. It is NaN for an unsound law."""
    upper, rank = both_directions(idle, int) > 0, idle.ndim + 1
    law, (x, idle) = law.with_rank(rank), with_rank((x, idle), rank)
    ends = select(upper, (counts.add(x, 1) if law.family.discrete else x, law.high), (law.low, x))
    low, high = select(idle, (law.low, law.high), ends)
    valid: Any = filled(law.valid, bool, low)
    unit, size, found = integral(Restriction(law.family, low, high, valid), as_part=True)
    # The larger part speaks for the whole law.
    each = found.is_sound()
    sound = jnp.where(unit[0] > unit[1], each[0], each[1])
    log = jnp.log(size)
    return counts.or_nan(sound, (unit[0] - unit[1]) + (log[0] - log[1]))
