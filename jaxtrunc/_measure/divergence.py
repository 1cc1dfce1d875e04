"""The Kullback-Leibler divergence: the mean of a difference of log-densities under a cut p.

Each density is read at the offsets of p, which keep digits that x lacks, and is taken in p's
coordinate.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._core.coordinates import Log, Logit
from jaxtrunc._core.trees import both_directions, filled, with_rank
from jaxtrunc._measure.cut import Cut, densest_point
from jaxtrunc._measure.density import log_prob, log_shape
from jaxtrunc._measure.expectation import expectation
from jaxtrunc._measure.pieces import total_mass
from jaxtrunc._measure.readings import limits_by_side
from jaxtrunc._special.elementary import with_value

# Another cut of p's shape and type, and where it covers p.
Other = tuple[Cut, Array]


def _shares_coordinate(p: Cut, q: Cut) -> bool:
    """Whether the offsets of both differ by a constant."""
    own, its = (type(cut.family.coordinate()) for cut in (p, q))
    trusted = p.family.trusted and q.family.trusted
    return p.family.discrete or (trusted and own is its and own in (Log, Logit))


def _has_coarse_limit(q: Cut) -> bool:
    """Whether q may be singular at an x other than 0, where the floats are too coarse for that."""
    kind = type(q.family.coordinate())
    return kind is Logit or (kind is Log and not q.family.trusted)


def _by_shift(q: Cut, used: Array, shift: Array, t: Array, _: Array) -> Array:
    return q.family.log_ratio(q.anchor)(jnp.where(used, t + shift, 0))


def _by_x(q: Cut, used: Array, p: Cut, t: Array, x: Array) -> Array:
    own, its = p.family.coordinate(), q.family.coordinate()
    if not _has_coarse_limit(q):
        return log_shape(q, x, used) + own.log_jacobian(p.anchor, t)
    assert isinstance(its, Log | Logit)
    x = jnp.where(used, x, densest_point(q))

    def distance(limit: Any, sign: int) -> Array:
        limit = jnp.asarray(limit, x.dtype)
        exact = sign * own.displace(p.anchor, t, limit)
        return jnp.where(used & (exact > 0), exact, sign * (x - limit))

    centre = its.position(q.anchor)
    gap = jnp.where(used, own.displace(p.anchor, t, centre), x - centre) + its.gap(q.anchor, centre)
    after = distance(its.end, -1) if isinstance(its, Logit) else gap
    offset = its.offset_of(q.anchor, gap, distance(its.start, 1), after)
    stretch = own.log_jacobian(p.anchor, t) - its.log_jacobian(q.anchor, offset)
    return q.family.log_ratio(q.anchor)(offset) + stretch


def _log_density(p: Cut, q: Cut, used: Array) -> tuple[Partial, Array]:
    """That of q is the function of (t, x) plus the constant."""
    rank, x = p.valid.ndim + 1, jnp.where(used, densest_point(p), densest_point(q))
    if p.family.discrete:
        # Both are seen from the anchor of p: an offset from a distant one would lose its digits.
        constant = log_prob(q, x, jnp.zeros_like(used))
        seen, shift = q._replace(anchor=x).with_rank(rank), jnp.zeros_like(constant)
        return Partial(_by_shift, seen, used[None], shift[None]), constant[None]
    given, constant = (q.with_rank(rank), used[None]), -total_mass(q)[1][None]
    if not _shares_coordinate(p, q):
        return Partial(_by_x, *given, p.with_rank(rank)), constant
    own = p.family.coordinate().offset(p.anchor, densest_point(p))
    shift = q.family.coordinate().offset(q.anchor, x) - own
    return Partial(_by_shift, *given, shift[None]), constant


def _resolves_ends(p: Cut, q: Cut, used: Array) -> Array:
    """On which sides the density of q is read rightly right up to the ends of p's coordinate."""
    direction, rank = both_directions(p.valid, p.dtype), p.valid.ndim + 1
    if q.family.trusted or _has_coarse_limit(q):
        return filled(True, bool, direction)
    p, q = lax.stop_gradient((p.with_rank(rank), q.with_rank(rank)))
    return ~used[None] | jnp.isfinite(q.family.log_density(limits_by_side(p, direction)))


def _combined(combine: Any, densities: list[tuple[Partial, Array]], t: Array, x: Array) -> Array:
    return combine([function(t, x) + constant for function, constant in densities])


def mean_of_logs(p: Cut, others: Sequence[Other], combine: Callable[..., Array]) -> Array:
    """E combine([log p(X), log q(X), ...]) under p. A common term in the logs must cancel.

    `combine` is a pytree, whose arrays have one leading axis more than the cuts.
    """
    rank, zero = p.valid.ndim + 1, jnp.zeros((), p.dtype)
    everywhere, still = with_rank((jnp.ones((), bool), zero), rank)
    own = Partial(_by_shift, p.with_rank(rank), everywhere, still), -total_mass(p)[1][None]
    function = Partial(_combined, combine, [own, *(_log_density(p, *other) for other in others)])
    masks = [_resolves_ends(p, *other) for other in others if not _shares_coordinate(p, other[0])]
    if not masks:
        return expectation(p, function, needs_x=False, floor=1.0)
    return expectation(p, function, floor=1.0, resolved=functools.reduce(jnp.logical_and, masks))


def _difference(logs: list[Array]) -> Array:
    return logs[0] - logs[1]


def divergence(p: Cut, q: Cut) -> Array:
    """E log(p(X) / q(X)) under p, for cuts of one shape and type."""
    covered = (q.low <= p.low) & (p.high <= q.high)
    value = mean_of_logs(p, [(q, covered)], Partial(_difference))
    value = with_value(value, jnp.maximum(value, 0))
    if not p.family.discrete:
        covered &= p.is_point == q.is_point
    value = jnp.where(covered, jnp.where(q.is_point, 0, value), jnp.inf)
    return q.or_nan(p.or_nan(value))
