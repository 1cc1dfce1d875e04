"""The multivariate normal on a linear region."""

import jax
from jax.typing import ArrayLike

from jaxtrunc._distributions.multivariate import Multivariate
from jaxtrunc._multivariate.checks import region_of


@jax.tree_util.register_pytree_with_keys_class
class TruncatedMultivariateNormal(Multivariate):
    """N(loc, Σ) given low <= x <= high, or low <= A x <= high. It is an immutable pytree.

    Leading axes broadcast into `batch_shape`. A number stands for a vector of equal entries, and
    `None` or an infinite value for no bound. The method is minimax tilting (Botev 2017).

    Args:
        loc: The mean before the cut, of shape `(..., d)`.
        covariance_matrix: Σ, of shape `(..., d, d)`.
        low: Inclusive lower bounds, one for each coordinate or constraint.
        high: Inclusive upper bounds.
        scale_tril: The lower Cholesky factor of Σ, in place of `covariance_matrix`.
        precision_matrix: The inverse of Σ, in place of `covariance_matrix`.
        constraint_matrix: A, of shape `(..., m, d)`, with any number of rows and any rank.

    Raises:
        ValueError: If shapes do not fit, a concrete Σ is not symmetric positive definite, or a
            concrete region is empty. Traced values give NaN in their own element of the batch.

    Examples:
        >>> corner = jt.TruncatedMultivariateNormal(0.0, [[1.0, 0.5], [0.5, 1.0]], high=-9.0)
        >>> print(f"{corner.log_mass():.3f}")
        -59.329
    """

    def __init__(
        self,
        loc: ArrayLike,
        covariance_matrix: ArrayLike | None = None,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        scale_tril: ArrayLike | None = None,
        precision_matrix: ArrayLike | None = None,
        constraint_matrix: ArrayLike | None = None,
    ) -> None:
        spreads = {
            "covariance_matrix": covariance_matrix,
            "scale_tril": scale_tril,
            "precision_matrix": precision_matrix,
        }
        super().__init__(region_of(loc, spreads, low, high, constraint_matrix))
