"""The Kullback-Leibler divergence of two cuts."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxtrunc._core.coordinates import Log, Logit
from jaxtrunc._measure.cut import Cut, densest_point
from jaxtrunc._measure.density import log_prob, log_shape
from jaxtrunc._measure.expectation import expectation
from jaxtrunc._measure.pieces import total_mass
from jaxtrunc._special.elementary import with_value


def _in_x(p: Cut, q: Cut, covered: Array, constant: Array, t: Array, x: Array) -> Array:
    own = p.family.log_ratio(p.anchor)(t) - p.family.coordinate().log_jacobian(p.anchor, t)
    return own - log_shape(q, x, covered) + constant


def _in_offsets(
    p: Cut, q: Cut, covered: Array, constant: Array, shift: Array, t: Array, _: Array
) -> Array:
    other = q.family.log_ratio(q.anchor)(jnp.where(covered, t + shift, 0))
    return p.family.log_ratio(p.anchor)(t) - other + constant


def divergence(p: Cut, q: Cut) -> Array:
    """E log(p(X) / q(X)) under p, for cuts of one shape and type."""
    covered = (q.low <= p.low) & (p.high <= q.high)
    log_total, x = total_mass(p)[1], jnp.where(covered, densest_point(p), densest_point(q))
    wide, other = (cut.with_rank(cut.valid.ndim + 1) for cut in (p, q))
    if p.family.discrete:
        # Both are seen from the anchor of p: an offset from a distant one would lose its digits.
        constant = -log_total - log_prob(q, x, jnp.zeros_like(covered))
        other, shift = other._replace(anchor=x[None]), jnp.zeros_like(constant)
    else:
        constant, shift = total_mass(q)[1] - log_total, None
        own, its = p.family.coordinate(), q.family.coordinate()
        if p.family.trusted and q.family.trusted and type(own) is type(its) in (Log, Logit):
            # One coordinate serves both, also where x is too near an end for the floats.
            shift = its.offset(q.anchor, x) - own.offset(
                p.anchor, jnp.where(covered, x, densest_point(p))
            )
    given = wide, other, covered[None], constant[None]
    if shift is None:
        value = expectation(p, Partial(_in_x, *given), floor=1.0)
    else:
        value = expectation(p, Partial(_in_offsets, *given, shift[None]), needs_x=False, floor=1.0)
    value = with_value(value, jnp.maximum(value, 0))
    if not p.family.discrete:
        covered &= p.is_point == q.is_point
    value = jnp.where(covered, jnp.where(q.is_point, 0, value), jnp.inf)
    return q.or_nan(p.or_nan(value))
