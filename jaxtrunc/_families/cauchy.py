"""The Cauchy law."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._families.student_t import StudentT
from jaxtrunc._family.base import Family


class Cauchy(StudentT):
    """The Cauchy law, with density proportional to 1 / (1 + z²), z = (x - loc) / scale.

    Examples:
        >>> print(f"{jt.Truncated(jt.Cauchy(), low=1e9).median():.4g}")
        2e+09
    """

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        Family.__init__(self, loc=loc, scale=scale)

    @property
    def df(self) -> Array:
        """It is Student's t with one degree of freedom."""
        return jnp.ones((), self.dtype)
