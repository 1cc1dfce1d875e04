"""The multivariate t on a linear region."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._distributions.multivariate import Multivariate
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._families.gamma import Gamma
from jaxtrunc._multivariate.checks import region_of


@jax.tree_util.register_pytree_with_keys_class
class TruncatedMultivariateStudentT(Multivariate):
    """Student's t given low <= x <= high, or low <= A x <= high. It is an immutable pytree.

    It has the members of `TruncatedMultivariateNormal`, and broadcasts as that does. An entry of
    `mean()` or `covariance()` that is infinite or undefined is NaN. The method is minimax tilting,
    with the radius as one more coordinate (Botev and L'Ecuyer 2015).

    Args:
        df: The degrees of freedom, any positive number.
        loc: The centre before the cut, of shape `(..., d)`.
        scale_matrix: Σ, of shape `(..., d, d)`.
        low: Inclusive lower bounds, one for each coordinate or constraint.
        high: Inclusive upper bounds.
        scale_tril: The lower Cholesky factor of Σ, in place of `scale_matrix`.
        constraint_matrix: A, of shape `(..., m, d)`, with any number of rows and any rank.

    Raises:
        ValueError: If shapes do not fit, a concrete `df` is not positive, a concrete Σ is not
            symmetric positive definite, or a concrete region is empty. Traced values give NaN in
            their own element of the batch.

    Examples:
        >>> corner = jt.TruncatedMultivariateStudentT(3.0, 0.0, [[1.0, 0.5], [0.5, 1.0]], low=0.0)
        >>> print(f"{jnp.exp(corner.log_mass()):.4f}")
        0.3333
    """

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike,
        scale_matrix: ArrayLike | None = None,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        scale_tril: ArrayLike | None = None,
        constraint_matrix: ArrayLike | None = None,
    ) -> None:
        spreads = {"scale_matrix": scale_matrix, "scale_tril": scale_tril}
        super().__init__(region_of(loc, spreads, low, high, constraint_matrix, df=df))

    @property
    def df(self) -> Array:
        """The degrees of freedom."""
        assert self._region.df is not None
        return self._region.df

    def _radial(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        key, own = jax.random.split(key)
        half = (jax.lax.stop_gradient(self.df) + self.event_shape[0]) / 2
        half = jnp.where(inputs.POSITIVE.holds(half), half, 1)
        return key, Truncated(Gamma(jnp.broadcast_to(half, shape))).sample(own)
