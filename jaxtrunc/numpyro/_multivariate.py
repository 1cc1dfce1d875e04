"""The multivariate laws on a box, as NumPyro distributions."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

import jaxtrunc as jt
from jaxtrunc._multivariate.laws import Multivariate
from jaxtrunc.numpyro._adapter import BoundedAdapter
from jaxtrunc.numpyro._support import IndependentRange, Range


class _OnABox(BoundedAdapter):
    pytree_data_fields = ("truncated",)
    pytree_aux_fields = ("points",)
    truncated: Multivariate
    has_rsample = False

    def __init__(self, law: Multivariate, points: int | None, validate_args: bool | None) -> None:
        self.truncated, self.points = law, points
        super().__init__(law.batch_shape, law.event_shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> Any:
        """The box."""
        shape = self.truncated.batch_shape + self.event_shape
        ends = (self._fitted(jnp.broadcast_to(end, shape)) for end in (self.low, self.high))
        return IndependentRange(Range(*ends), 1)

    def log_prob(self, value: ArrayLike) -> Array:
        return self.truncated.log_prob(value, points=self.points)

    @property
    def mean(self) -> Array:
        return self.truncated.mean(points=self.points)

    @property
    def variance(self) -> Array:
        return self.truncated.covariance(points=self.points).diagonal(0, -2, -1)


class TruncatedMultivariateNormal(_OnABox):
    """`jt.TruncatedMultivariateNormal` on a box, as a NumPyro prior or likelihood.

    It takes that class's arguments, except `constraint_matrix`. Its draws have no gradient, so it
    cannot be part of a guide.

    Args:
        points: The number of points for the normaliser and the moments.
        validate_args: Has no effect: concrete arguments are always checked.

    Attributes:
        truncated: The `jt.TruncatedMultivariateNormal` inside.

    Examples:
        >>> from jaxtrunc.numpyro import TruncatedMultivariateNormal
        >>> TruncatedMultivariateNormal(jnp.zeros((5, 3)), jnp.eye(3), low=0.0).shape()
        (5, 3)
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
        points: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        law = jt.TruncatedMultivariateNormal(
            loc,
            covariance_matrix,
            low,
            high,
            scale_tril=scale_tril,
            precision_matrix=precision_matrix,
        )
        super().__init__(law, points, validate_args)


class TruncatedMultivariateStudentT(_OnABox):
    """`jt.TruncatedMultivariateStudentT` on a box, as a NumPyro prior or likelihood.

    It takes that class's arguments, except `constraint_matrix`. Its draws have no gradient, so it
    cannot be part of a guide.

    Args:
        points: The number of points for the normaliser and the moments.
        validate_args: Has no effect: concrete arguments are always checked.

    Attributes:
        truncated: The `jt.TruncatedMultivariateStudentT` inside.

    Examples:
        >>> from jaxtrunc.numpyro import TruncatedMultivariateStudentT
        >>> TruncatedMultivariateStudentT(4.0, jnp.zeros((5, 3)), jnp.eye(3), low=0.0).shape()
        (5, 3)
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
        points: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        law = jt.TruncatedMultivariateStudentT(
            df,
            loc,
            scale_matrix,
            low,
            high,
            scale_tril=scale_tril,
        )
        super().__init__(law, points, validate_args)
