"""What is integrated or summed over a piece of the interval, and how much of the piece matters."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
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
