"""The multivariate normal on a box: it checks input, then delegates."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._multivariate import density, queries, rejection
from jaxtrunc._multivariate.checks import region_of
from jaxtrunc._multivariate.integrals import MOST_POINTS, point_count
from jaxtrunc._multivariate.region import Region
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import MAX_ROUNDS

_MOST_DRAWS = 2**30


@jax.tree_util.register_pytree_with_keys_class
class TruncatedMultivariateNormal:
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
        constraint_matrix: A, of shape `(..., m, d)` and of full row rank.

    Raises:
        ValueError: If shapes do not fit, a concrete Σ is not symmetric positive definite, a
            concrete A lacks full row rank, or concrete bounds leave nothing. Traced values give
            NaN in their own element of the batch instead.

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
        self._region = region_of(loc, spreads, low, high, constraint_matrix)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Region]], None]:
        return [(jax.tree_util.GetAttrKey("_region"), self._region)], None

    @classmethod
    def tree_unflatten(cls, static: None, children: Sequence[Region]) -> Self:
        law = object.__new__(cls)
        (law._region,) = children
        return law

    def __repr__(self) -> str:
        region = self._region
        given = {"loc": self.loc, region.kind: region.spread, "low": self.low, "high": self.high}
        given |= {} if region.matrix is None else {"constraint_matrix": region.matrix}
        return f"{type(self).__name__}({', '.join(f'{k}={x}' for k, x in given.items())})"

    @property
    def loc(self) -> Array:
        """The mean before the cut."""
        return self._region.loc

    @property
    def low(self) -> Array:
        """The lower bounds, or -inf."""
        return self._region.low

    @property
    def high(self) -> Array:
        """The upper bounds, or +inf."""
        return self._region.high

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the arguments' leading axes broadcast."""
        return self._region.batch_shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        """`(d,)`."""
        return self.loc.shape[-1:]

    @property
    def dtype(self) -> np.dtype:
        """The type of the draws."""
        return inputs.float_type(jax.tree.leaves(self))

    def sample(
        self,
        key: Array,
        sample_shape: int | Sequence[int] = (),
        *,
        max_proposals: int | None = None,
    ) -> Array:
        """Exact, independent draws of shape `sample_shape + batch_shape + (d,)`.

        They have no gradient: see `weighted_sample`. A failed draw is NaN.

        Args:
            key: One typed or raw JAX key.
            sample_shape: The leading shape of the result.
            max_proposals: The most proposals for one draw. By default it is 100,000, and a box
                gives up its remaining draws once one has failed.
        """
        return self.sample_with_info(key, sample_shape, max_proposals=max_proposals)[0]

    def sample_with_info(
        self,
        key: Array,
        sample_shape: int | Sequence[int] = (),
        *,
        max_proposals: int | None = None,
    ) -> tuple[Array, SampleInfo]:
        """The draws of `sample`, and how they went. The info has no axis for the coordinates."""
        limit = inputs.as_limit("max_proposals", max_proposals, MAX_ROUNDS)
        x, info = queries.sample(self._region, key, self._shape(key, sample_shape), limit)
        known, most = [inputs.concrete(part) for part in info], rejection.DEFAULT_MAX_PROPOSALS
        if limit is None and known[0] is not None and (~known[0] & (known[1] == most)).any():
            warnings.warn(
                f"a draw was rejected {most:,} times, so it and the later ones of its box are NaN; "
                "use weighted_sample, or raise max_proposals",
                RuntimeWarning,
                stacklevel=2,
            )
        return x, info

    def weighted_sample(
        self, key: Array, sample_shape: int | Sequence[int] = ()
    ) -> tuple[Array, Array]:
        """Proposals x within the region, and the logs of their weights w. Both are differentiable.

        The mean of w f(x) estimates E f(X). The weights have expectation 1, up to the error of
        `log_mass()`.
        """
        shape = self._shape(key, sample_shape)
        return queries.weighted_sample(self._region, key, shape, self._points(None))

    def log_mass(self, *, points: int | None = None, key: Array | None = None) -> Array:
        """The log of the region's probability. It is exact to rounding for up to two constraints.

        Args:
            points: The number of quasi-random points, rounded up to a power of two. The default
                is 512 for each constraint.
            key: Scrambles the points, for each box on its own. With none, the result is a fixed
                function of the box, which an optimiser or NUTS can follow.
        """
        return self.log_mass_with_error(points=points, key=key)[0]

    def log_mass_with_error(
        self, *, points: int | None = None, key: Array | None = None
    ) -> tuple[Array, Array]:
        """`log_mass`, and its standard error from 16 scramblings. Rounding is not counted."""
        return queries.log_mass(self._region, key, self._points(points, key))

    def log_prob(self, x: ArrayLike, *, points: int | None = None) -> Array:
        """The log-density at each x of shape `(d,)`, or -inf. `points` sets its `log_mass`."""
        x = inputs.as_real("x", x)
        if x.shape[-1:] != self.event_shape:
            raise ValueError(
                f"x must have {self.event_shape[0]} entries on its last axis, got shape {x.shape}"
            )
        inputs.joint_shape({"the batch of x": x.shape[:-1], "the batch": self.batch_shape})
        like = np.zeros((), inputs.float_type([*jax.tree.leaves(self), x]))
        # A fixed law, such as a prior, is integrated once and not at each step of a sampler.
        fixed = not inputs.is_traced(self)
        with jax.core.eval_context() if fixed else contextlib.nullcontext():
            terms = density.expansion(self._region, like, self._points(points))
        return density.log_prob(self._region, terms, x)

    def mean(self, *, points: int | None = None, key: Array | None = None) -> Array:
        """The mean, of shape `batch_shape + (d,)`. The arguments are those of `log_mass`."""
        return queries.moments(self._region, key, self._points(points, key))[0]

    def covariance(self, *, points: int | None = None, key: Array | None = None) -> Array:
        """The covariance, of shape `batch_shape + (d, d)`, with the arguments of `log_mass`."""
        return queries.moments(self._region, key, self._points(points, key))[1]

    def _points(self, points: Any, key: Any = None) -> int:
        if key is not None:
            inputs.require_key(key)
        return point_count(inputs.as_limit("points", points, MOST_POINTS), self.low.shape[-1])

    def _shape(self, key: Any, sample_shape: Any) -> tuple[int, ...]:
        inputs.require_key(key)
        shape = inputs.as_shape("sample_shape", sample_shape)
        if (inputs.known_size(shape) or 0) > _MOST_DRAWS:
            raise ValueError(
                f"one call gives at most 2**30 draws a box, got {shape}; split the key"
            )
        return shape
