"""The Kullback-Leibler divergence: the mean of a difference of log-densities under a cut p.

Each density is read at the offsets of p, which keep digits that x lacks, and is taken in p's
coordinate.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._core.coordinates import Asinh, Linear, Log, Logit
from jaxtrunc._core.cut import Cut, Place
from jaxtrunc._core.trees import both_directions, filled
from jaxtrunc._integrators.integrator import total_mass
from jaxtrunc._integrators.recurrence import scored_log_ratio
from jaxtrunc._special.elementary import with_value
from jaxtrunc._univariate.anchoring import densest_point
from jaxtrunc._univariate.evaluation import limits_by_side
from jaxtrunc._univariate.expectation import expectation
from jaxtrunc._univariate.mass import Measure, log_shape


class Other(NamedTuple):
    """Other cuts of p's type along one more leading axis, and where they cover p."""

    cut: Cut
    used: Array
    log_total: Array | None = None  # from its `total_mass`, if that is known


def _shares_coordinate(p: Cut, q: Cut) -> bool:
    """Whether the offsets of both differ by a constant."""
    own, its = (type(cut.family.coordinate()) for cut in (p, q))
    verified = p.family._verified and q.family._verified
    return p.family.discrete or (verified and own is its and own in (Log, Logit))


def _reads_x(q: Cut) -> bool:
    """Whether q's density is best read at a float. A user's may be singular at a closed end."""
    open_end = isinstance(q.family.coordinate(), Log | Logit)
    return not (q.family._verified or q.family.discrete or open_end)


def _by_shift(q: Cut, used: Array, shift: Array, place: Place) -> Array:
    return scored_log_ratio(q.family, q.anchor)(jnp.where(used, place.t + shift, 0))


def _by_offset(q: Cut, used: Array, p: Cut, place: Place) -> Array:
    own, its = p.family.coordinate(), q.family.coordinate()
    stretch = own.log_jacobian(p.anchor, place.t)
    if _reads_x(q):
        return log_shape(q, place.x, used) + stretch
    x = jnp.where(used, place.x, densest_point(q))

    def less(c: Any) -> Array:
        """x - c, from the offset where the float would cancel."""
        if isinstance(own, Linear | Asinh) and isinstance(its, Linear | Asinh):
            # Neither has an end that x could round to.
            return (x - c) + jnp.where(used, place.residual, 0)
        plain, exact = x - c, own.displace(p.anchor, place.t, jnp.asarray(c, x.dtype))
        cancels = used & (jnp.abs(plain) < jnp.abs(x) / 2) & (exact != 0)
        return jnp.where(cancels & (jnp.sign(exact) != -jnp.sign(plain)), exact, plain)

    offset = its.finite_offset(q.anchor, less)
    return q.family.log_ratio(q.anchor)(offset) + (stretch - its.log_jacobian(q.anchor, offset))


def _log_density(p: Cut, q: Cut, used: Array, log_total: Array | None) -> tuple[Partial, Array]:
    """That of q is the function of a place plus the constant."""
    rank, x = p.valid.ndim + 1, jnp.where(used, densest_point(p), densest_point(q))
    constant = -(total_mass(q)[1] if log_total is None else log_total)
    if p.family.discrete:
        # Both are seen from the anchor of p: an offset from a distant one would lose its digits.
        constant += scored_log_ratio(q.family, q.anchor)(x - q.anchor)
        seen, shift = q._replace(anchor=x).with_rank(rank), jnp.zeros_like(constant)
        return Partial(_by_shift, seen, used[None], shift[None]), constant[None]
    given = q.with_rank(rank), used[None]
    if not _shares_coordinate(p, q):
        return Partial(_by_offset, *given, p.with_rank(rank)), constant[None]
    own = p.family.coordinate().offset(p.anchor, densest_point(p))
    shift = q.family.coordinate().offset(q.anchor, x) - own
    return Partial(_by_shift, *given, shift[None]), constant[None]


def _resolves_ends(p: Cut, q: Cut, used: Array) -> Array:
    """On which sides the density of q is read rightly right up to the ends of p's coordinate."""
    direction, rank = both_directions(p.valid, p.dtype), p.valid.ndim + 1
    if not _reads_x(q):
        return filled(True, bool, direction)
    p, q = lax.stop_gradient((p.with_rank(rank), q.with_rank(rank)))
    return ~used[None] | jnp.isfinite(q.family.log_density(limits_by_side(p, direction)))


def _combined(combine: Any, log_total: Array, others: list[Any], place: Place) -> Array:
    wide = jax.tree.map(lambda x: x[:, None], place)
    logs = (jnp.moveaxis(function(wide) + constant, 1, 0) for function, constant in others)
    return combine([(place.log_ratio - log_total)[None], *logs])[0]


def mean_of_logs(p: Cut, others: Sequence[Other], combine: Callable[..., Array]) -> Array:
    """E combine([log p(X), log q(X), ...]) under p. A common term in the logs must cancel.

    `combine` is a pytree, and reduces its arrays as `blend` does. Behind that axis they have one
    more than p.
    """
    mass, wide = total_mass(p), p.with_rank(p.valid.ndim + 1)
    function = Partial(_combined, combine, mass[1][None], [_log_density(wide, *q) for q in others])
    masks = [
        _resolves_ends(wide, q.cut, q.used).all(1)
        for q in others
        if not _shares_coordinate(p, q.cut)
    ]
    resolved = functools.reduce(jnp.logical_and, masks) if masks else None
    exact = not any(_reads_x(q.cut) for q in others)
    return expectation(
        p, function, needs_x=bool(masks), floor=1.0, resolved=resolved, exact=exact, mass=mass
    )


def _difference(logs: list[Array]) -> Array:
    return logs[0] - logs[1]


def divergence(p: Cut, q: Cut) -> Array:
    """E log(p(X) / q(X)) under p, for cuts of one shape and type."""
    other = Other(q.with_rank(p.valid.ndim + 1), _covers(q, p)[None])
    return _finished(mean_of_logs(p, [other], Partial(_difference)), p, q)


def divergence_by_moments(p: Cut, q: Cut) -> Array:
    """The same for cuts of one rank that have a `_moments_route`, so that log q is quadratic."""
    found: Any = p.family._moments_route(p.low, p.high)
    mass: Any = Measure.of(q.restriction).mass
    start, unit = jnp.broadcast_arrays(found.start, found.unit)

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(mass.log_shape, (x,), (unit,))

    (log, slope), (_, curvature) = jax.jvp(with_slope, (start,), (unit,))
    log += slope * found.mean + curvature / 2 * (found.variance + found.mean * found.mean)
    return _finished((jnp.log(mass.size) + mass.log_stretch(start) - found.entropy) - log, p, q)


def _covers(q: Cut, p: Cut) -> Array:
    return (q.low <= p.low) & (p.high <= q.high)


def _finished(value: Array, p: Cut, q: Cut) -> Array:
    covered, value = _covers(q, p), with_value(value, jnp.maximum(value, 0))
    if not p.family.discrete:
        covered &= p.is_point == q.is_point
    value = jnp.where(covered, jnp.where(q.is_point, 0, value), jnp.inf)
    return q.or_nan(p.or_nan(value))
