"""What can be found wrong with a user's density."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

NOT_CONCAVE, IMPROPER, NOT_A_NUMBER, IMPRECISE, UNRESOLVED = 1, 2, 3, 4, 5
COMPLAINTS = {
    NOT_CONCAVE: "is not log-concave near x = {}; jt.Density takes a density of any shape",
    IMPROPER: "is improper: it does not fall off towards x = {}, or too slowly for the floats",
    NOT_A_NUMBER: "is NaN, or nowhere positive, near x = {}; check its `support`",
    IMPRECISE: "is so large near x = {} that rounding hides its shape; centre it, or use float64",
    UNRESOLVED: (
        "cannot be resolved near x = {}; name its jumps and poles as `breakpoints`, or cut it to "
        "fewer counts or waves"
    ),
}


class Fault(NamedTuple):
    """A key of `COMPLAINTS`, or 0, and the x where it arose."""

    code: Array
    place: Array

    @classmethod
    def of(cls, code: Array, place: Array) -> "Fault":
        """With a place of 0 where nothing is wrong, so that `jax.debug_nans` sees no NaN."""
        return cls(code, jnp.where(code > 0, place, 0))
