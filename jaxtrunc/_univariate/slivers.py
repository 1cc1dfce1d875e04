"""Intervals so narrow that steps of an integral would underflow. The density is level on them."""

from jax import Array

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Asinh, Linear
from jaxtrunc._special.elementary import eps, tiny


def is_sliver(
    family: Hooks, low: Array, high: Array, log_height: Array | None = None
) -> Array | bool:
    """Where an interval of a built-in law is one. `log_height` is about its log-density, if known.

    Only near x = 0 are floats that close. Other coordinates than these stretch them apart.
    """
    if family.discrete or not family.trusted:
        return False
    if not isinstance(coordinate := family.coordinate(), Linear | Asinh):
        return False
    # Any further out, the density could be so steep that it falls even across a sliver.
    level = (family.log_density(low) if log_height is None else log_height) > -(eps(low) ** -2)
    return (high - low < coordinate.scale * (tiny(low) / eps(low))) & level
