"""What is integrated or summed, and the interface of the methods that do it."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import both_directions
from jaxtrunc._numerics.searches import DEPTH
from jaxtrunc._special.elementary import bits, eps

# A moment's weight, a power of the distance, moves the end of the range this much deeper.
_DEPTH_PER_ORDER = 3.0


class Integrand(NamedTuple):
    """What to integrate: `terms(t, log_density)` grows at most as the distance to the `order`."""

    terms: Callable[[Array, Array], tuple[Array, ...]]
    size: int
    order: int

    def growth(self, family: Hooks, anchor: Anchor, t: Array) -> Array:
        """The log of a moment's weight at the offset t, beyond what a power of t would give."""
        return (
            self.order * family.coordinate().growth(anchor, t) if self.order else jnp.zeros_like(t)
        )

    def diverges(self, growth: Array) -> Array:
        """Whether the integrand has fallen only by the rounding of two terms that cancel."""
        return growth * eps(growth) > 0.01 * self.order


MASS = Integrand(lambda _, log_density: (jnp.exp(log_density),), 1, 0)


def depth_for(integrand: Integrand, like: Array) -> float:
    """How far the log-density must fall before the rest is under an ulp."""
    return DEPTH[bits(like)] + _DEPTH_PER_ORDER * integrand.order


def along(
    direction: Array, family: Hooks, anchor: Anchor, start: Array | None
) -> Callable[[Array], tuple[Array, Array]]:
    """For a distance from the offset `start`: the offset there, and the fall of the log-density."""
    log_ratio = family.log_ratio(anchor)
    if start is None:
        return lambda s: (direction * s, log_ratio(direction * s))
    height = log_ratio(start)
    return lambda s: (start + direction * s, log_ratio(start + direction * s) - height)


@dataclasses.dataclass(frozen=True)
class Integrator:
    """Integrals or sums of a density that falls away from its anchor, over its value there.

    A subclass supplies `outward`, and replaces whatever else it can do faster.
    """

    closed: bool = False  # whether the family has a formula for `piece_mass`

    name: ClassVar[str]  # in the manual
    # A sum by the ratios of its terms gives a single term exactly, and never forms their logs.
    by_ratios: ClassVar[bool] = False
    # In smallest floats: the least mass at which an entropy keeps its digits.
    least_mass: ClassVar[int] = 0

    def outward(
        self,
        family: Hooks,
        anchor: Anchor,
        direction: Array,
        length: Array,
        integrand: Integrand,
        start: Array | None = None,
        /,
    ) -> tuple[Array, ...]:
        """The integrals over `length` from the offset `start`, relative to the density there.

        The density must only fall on the way. For counts `start` is the anchor, and is left out.
        """
        raise NotImplementedError

    def piece_mass(
        self, cut: Cut, direction: Array, length: Array, start: Array | None = None
    ) -> Array:
        """`outward` for the density alone."""
        family, anchor, zero = cut.family, cut.anchor, jnp.zeros((), cut.dtype)
        closed = family.integral(anchor, zero if start is None else start, direction, length)
        if closed is not None:
            return closed
        return self.outward(family, anchor, direction, length, MASS, start)[0]

    def side_masses(self, cut: Cut) -> tuple[Array, Array]:
        """The masses to the left and right of the anchor."""
        if self.closed:
            # Side by side rather than on an axis, closed forms fuse with what follows.
            one = jnp.ones((), cut.left.dtype)
            return self.piece_mass(cut, -one, cut.left), self.piece_mass(cut, one, cut.right)
        direction = both_directions(cut.valid, cut.left.dtype)
        wide = cut.with_rank(direction.ndim)
        sides = self.piece_mass(wide, direction, wide.length(direction))
        return sides[0], sides[1]

    def both_sides(self, cut: Cut, integrand: Integrand) -> tuple[Array, ...]:
        """The integrals over the interval. Sums leave out the anchor."""
        # One compiled loop serves both sides, on a leading axis that the integrand does not see.
        direction = both_directions(cut.valid, cut.left.dtype)
        wide = cut.with_rank(direction.ndim)
        both = integrand._replace(terms=jax.vmap(integrand.terms))
        sides = self.outward(wide.family, wide.anchor, direction, wide.length(direction), both)
        return tuple(side[0] + side[1] for side in sides)

    def integrate(self, cut: Cut, integrand: Integrand) -> tuple[Array, ...]:
        """The integrals or sums over the whole interval."""
        totals = self.both_sides(cut, integrand)
        if not cut.family.discrete:
            return totals
        atoms = integrand.terms(jnp.zeros_like(cut.left), jnp.zeros_like(cut.left, cut.dtype))
        return tuple(map(jnp.add, atoms, totals))

    def total_mass(self, cut: Cut, sides: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """The interval's mass and its log, from its `side_masses` if they are known.

        A point gets 1.
        """
        if sides or self.closed:
            rest = jnp.add(*(sides or self.side_masses(cut)))
        else:
            (rest,) = self.both_sides(cut, MASS)
        if cut.family.discrete:
            return 1 + rest, jnp.log1p(rest)
        total = jnp.where(cut.is_point | ~cut.valid, 1, rest)
        return total, jnp.log(total)

    def log_mass(self, cut: Cut, log_height: Array) -> tuple[Array, Array]:
        """The log-mass of counts, and that less the `log_height` of their anchor."""
        log_total = self.total_mass(cut)[1]
        return log_height + log_total, log_total

    def share_beyond(self, cut: Cut, direction: Array, t: Array, used: Array) -> Array:
        """A density's probability past the offset t, which must lie on that side of the anchor."""
        length = jnp.where(used, cut.length(direction) - direction * t, 0)
        height = jnp.exp(cut.family.log_ratio(cut.anchor)(t) - self.total_mass(cut)[1])
        return height * self.piece_mass(cut, direction, length, t)


def integrator_of(cut: Cut) -> Integrator:
    """The one that the dispatch has chosen for its family."""
    return cut.family._methods.integrator


def total_mass(cut: Cut, sides: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
    """`Integrator.total_mass`, which nearly every quantity needs."""
    return integrator_of(cut).total_mass(cut, sides)
