"""The one place that picks how a piece of the interval is integrated or summed.

In order of preference: the family's closed form, its recurrence or Gauss panels, and quadrature.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.trees import both_directions, filled
from jaxtrunc._measure import general, recurrence, smooth
from jaxtrunc._measure.cut import Cut
from jaxtrunc._measure.integrands import MASS, Weights


def piece_mass(
    family: Hooks, anchor: Anchor, direction: Array, length: Array, start: Array | None = None
) -> Array:
    """The mass within `length` of the offset `start`, over the density at `start`.

    The density must only fall on the way. For counts `start` is the anchor, and is not counted.
    """
    zero = filled(0, family.dtype)
    closed = family.integral(anchor, zero if start is None else start, direction, length)
    if closed is not None:
        return closed
    if family.supplies("pmf_step"):
        return recurrence.add_up(family, anchor, [(direction, length)], MASS)[0][0]
    if family.discrete:
        return general.add_up(family, anchor, direction, length, MASS)[0]
    integrate = smooth.integrate if family.supplies("singularities") else general.integrate
    return integrate(family, anchor, direction, length, MASS, start)[0]


def side_masses(cut: Cut) -> Array:
    """The masses to the left and right of the anchor, stacked, over the density at the anchor."""
    if cut.family.supplies("integral"):
        # Side by side rather than on an axis, closed forms fuse with what follows.
        one = jnp.ones((), cut.left.dtype)
        sides = (-one, cut.left), (one, cut.right)
        return jnp.stack([piece_mass(cut.family, cut.anchor, *side) for side in sides])
    if cut.family.supplies("pmf_step"):
        return jnp.stack([side[0] for side in _recurred(cut, MASS)])
    direction, wide = both_directions(cut.valid, cut.left.dtype), cut.with_rank(cut.valid.ndim + 1)
    return piece_mass(wide.family, wide.anchor, direction, wide.length(direction))


def total_mass(cut: Cut, sides: Array | None = None) -> tuple[Array, Array]:
    """The interval's mass over the density at the anchor, and its log. A point gets 1."""
    family = cut.family
    if sides is None and family.supplies("singularities") and not family.supplies("integral"):
        rest = expect(cut, MASS)[0]
    else:
        sides = side_masses(cut) if sides is None else sides
        rest = sides[0] + sides[1]
    if family.discrete:
        return 1 + rest, jnp.log1p(rest)
    total = jnp.where(cut.is_point, 1, rest)
    return total, jnp.log(total)


def expect(cut: Cut, weights: Weights) -> tuple[Array, ...]:
    """The integrals or sums of `weights` over the interval."""
    family, one = cut.family, jnp.ones((), cut.left.dtype)
    if family.supplies("singularities"):
        return smooth.integrate(family, cut.anchor, one, cut.right, weights, back=cut.left)
    if family.supplies("pmf_step"):
        sides: Any = zip(*_recurred(cut, weights), strict=True)
    else:
        # One compiled loop serves both sides, on a leading axis that the weights do not see.
        direction = both_directions(cut.valid, cut.left.dtype)
        wide = cut.with_rank(cut.valid.ndim + 1)
        both = weights._replace(terms=jax.vmap(weights.terms))
        arguments = wide.family, wide.anchor, direction, wide.length(direction), both
        sides = (
            general.add_up(*arguments) if family.discrete else general.integrate(*arguments, None)
        )
    totals = tuple(side[0] + side[1] for side in sides)
    if not family.discrete:
        return totals
    atoms = weights.terms(jnp.zeros_like(cut.left), jnp.zeros_like(cut.left, cut.dtype))
    return tuple(map(jnp.add, atoms, totals))


def _recurred(cut: Cut, weights: Weights) -> list[tuple[Array, ...]]:
    return recurrence.add_up(cut.family, cut.anchor, [(-1, cut.left), (1, cut.right)], weights)
