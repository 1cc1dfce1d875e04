"""What the two limit laws of extremes share: each is a Box-Cox map of a standard law."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._core.maps import BoxCox
from jaxtrunc._families.mapped import Mapped
from jaxtrunc._special.kernels import power_at_zero


class Extreme(Mapped):
    """The law of loc + scale expm1(ξ X) / ξ, where ξ is the `concentration`."""

    constraints = {"loc": REAL, "scale": POSITIVE, "concentration": REAL}

    def __init__(self, loc: ArrayLike, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, concentration=concentration)

    def through(self, inner: Coordinate) -> BoxCox:
        return BoxCox(inner, self.loc, self.scale, self.concentration)

    def log_density_at_limit(self, y: Array) -> Array:
        # Towards an upper end, the density is the distance to the power -1 / ξ - 1.
        return power_at_zero(2 + self.concentration, -jnp.log(self.scale))
