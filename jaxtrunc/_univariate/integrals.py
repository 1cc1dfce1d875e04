"""Integrals and sums from an anchor, each by the method that the dispatch has picked."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.cut import Cut, Restriction
from jaxtrunc._core.trees import both_directions
from jaxtrunc._integrators import panels, piecewise, quadrature, recurrence
from jaxtrunc._integrators.integrator import MASS, Integrand
from jaxtrunc._univariate.dispatch import Method, is_piecewise, methods


def piece_mass(
    family: Hooks, anchor: Anchor, direction: Array, length: Array, start: Array | None = None
) -> Array:
    """The mass within `length` of the offset `start`, over the density at `start`.

    The density must only fall on the way. For counts `start` is the anchor, and is not counted.
    """
    zero = jnp.zeros((), family.dtype)
    closed = family.integral(anchor, zero if start is None else start, direction, length)
    if closed is not None:
        return closed
    if family.discrete:
        return quadrature.add_up(family, anchor, direction, length, MASS)[0]
    by = panels if methods(family).integrator is Method.GAUSS_PANELS else quadrature
    return by.integrate(family, anchor, direction, length, MASS, start)[0]


def side_masses(cut: Cut) -> tuple[Array, Array]:
    """The masses to the left and right of the anchor, over the density there."""
    if methods(cut.family).piece is Method.CLOSED_FORM:
        # Side by side rather than on an axis, closed forms fuse with what follows.
        one = jnp.ones((), cut.left.dtype)
        left = piece_mass(cut.family, cut.anchor, -one, cut.left)
        return left, piece_mass(cut.family, cut.anchor, one, cut.right)
    direction, wide = both_directions(cut.valid, cut.left.dtype), cut.with_rank(cut.valid.ndim + 1)
    sides = piece_mass(wide.family, wide.anchor, direction, wide.length(direction))
    return sides[0], sides[1]


def total_mass(cut: Cut, sides: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
    """The interval's mass over the density at the anchor, and its log. A point gets 1."""
    method = methods(cut.family).piece
    if method is Method.PIECEWISE:
        # As the search for the anchor had it, so that one compiled partition serves both.
        law = Restriction(cut.family, cut.low, cut.high).resolved()
        log_unit, size, _ = piecewise.integral(law, as_part=True)
        log = (log_unit - cut.family._log_height(cut.anchor)) + jnp.log(size)
        log = jnp.where(cut.is_point | ~cut.valid, 0, log)
        return jnp.exp(log), log
    if method is Method.RECURRENCE:
        (rest,) = recurrence.add_up(cut, MASS)
    elif method is Method.GAUSS_PANELS and sides is None:
        (rest,) = integrate(cut, MASS)
    else:
        rest = jnp.add(*(sides or side_masses(cut)))
    if cut.family.discrete:
        return 1 + rest, jnp.log1p(rest)
    total = jnp.where(cut.is_point | ~cut.valid, 1, rest)
    return total, jnp.log(total)


def share_beyond(cut: Cut, direction: Array, t: Array, used: Array) -> Array:
    """A density's probability past the offset t, which must lie on that side of the anchor."""
    if is_piecewise(cut.family):
        x = cut.family.coordinate().displace(cut.anchor, t, jnp.zeros((), t.dtype))
        odds = piecewise.log_odds(cut.restriction, x, ~used | (x <= cut.low) | (x >= cut.high))
        return jnp.where((x > cut.low) & (x < cut.high), jax.nn.sigmoid(-direction * odds), 0)
    length = jnp.where(used, cut.length(direction) - direction * t, 0)
    height = jnp.exp(cut.family.log_ratio(cut.anchor)(t) - total_mass(cut)[1])
    return height * piece_mass(cut.family, cut.anchor, direction, length, t)


def integrate(cut: Cut, integrand: Integrand) -> tuple[Array, ...]:
    """The integrals or sums over the whole interval, relative to the density at the anchor."""
    family, method = cut.family, methods(cut.family).integrator
    if method is Method.GAUSS_PANELS:
        one = jnp.ones((), cut.dtype)
        return panels.integrate(family, cut.anchor, one, cut.right, integrand, back=cut.left)
    if method is Method.RECURRENCE:
        totals = recurrence.add_up(cut, integrand)
    else:
        # One compiled loop serves both sides, on a leading axis that the integrand does not see.
        direction = both_directions(cut.valid, cut.left.dtype)
        wide = cut.with_rank(direction.ndim)
        both = integrand._replace(terms=jax.vmap(integrand.terms))
        by = quadrature.add_up if family.discrete else quadrature.integrate
        sides = by(wide.family, wide.anchor, direction, wide.length(direction), both)
        totals = tuple(side[0] + side[1] for side in sides)
    if not family.discrete:
        return totals
    atoms = integrand.terms(jnp.zeros_like(cut.left), jnp.zeros_like(cut.left, cut.dtype))
    return tuple(map(jnp.add, atoms, totals))
