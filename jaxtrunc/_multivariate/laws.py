"""The multivariate laws that users hold. Each method checks its input, and calls a query."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.context import is_traced, known_size
from jaxtrunc._core import inputs
from jaxtrunc._core.batches import Batched, Change
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._families.gamma import Gamma
from jaxtrunc._multivariate import chain, density, partly_seen, queries, rejection, sheppard
from jaxtrunc._multivariate.integrals import MOST_POINTS
from jaxtrunc._multivariate.pivots import are_dependent
from jaxtrunc._multivariate.queries import SetUp
from jaxtrunc._multivariate.region import Region, region_of, rows_of
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import MAX_ROUNDS

_MOST_DRAWS = 2**30


class Multivariate(Batched):
    """The members that the multivariate laws share."""

    _region: Region

    def __init__(self, region: Region) -> None:
        self._region = region
        if is_traced(region) or self._dependent is False:
            return
        with jax.core.eval_context():
            point = inputs.concrete(self.interior_point())
        if point is not None and (empty := np.isnan(point).any(-1)).any():
            raise ValueError(
                f"the region is empty{inputs.first_index(empty)[1]}: its constraints leave no "
                f"point, or no inside that {self.dtype} can hold. Give an equality as low == high"
            )

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Region]], None]:
        return [(jax.tree_util.GetAttrKey("_region"), self._region)], None

    @classmethod
    def tree_unflatten(cls, static: None, children: Sequence[Region]) -> Self:
        law = object.__new__(cls)
        (law._region,) = children
        return law

    def _rebatched(self, change: Change) -> Self:
        return self.tree_unflatten(None, [self._region._rebatched(change)])

    def __getstate__(self) -> dict[str, Any]:
        """What is cached stays out of a pickle, whose form must last."""
        return {k: x for k, x in vars(self).items() if k not in ("_dependent", "_set_up")}

    def __repr__(self) -> str:
        region = self._region
        given = {} if region.df is None else {"df": region.df}
        given |= {"loc": self.loc, region.kind: region.spread, "low": self.low, "high": self.high}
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
        shape = self._shape(key, sample_shape)
        x, info = queries.sample(self._set_up, key, shape, limit)
        if not is_traced(x):
            jax.block_until_ready(x)  # NumPy would wait for ever on a call that ran out of memory
        known, most = [inputs.concrete(part) for part in info], rejection.DEFAULT_MAX_PROPOSALS
        if limit is None and known[0] is not None and (~known[0] & (known[1] == most)).any():
            warnings.warn(
                f"a draw was rejected {most:,} times, so it and the later ones of its box are NaN; "
                "use step or weighted_sample, or raise max_proposals",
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
        return queries.weighted_sample(self._set_up, key, shape)

    def interior_point(self) -> Array:
        """A point about as far within the bounds as a draw, at which to start `step`.

        Returns:
            An array of shape `batch_shape + (d,)`, with no gradient. NaN if the region is empty.
        """
        return chain.interior_point(self._region)

    def step(self, key: Array, x: ArrayLike) -> Array:
        """One move of a Markov chain that leaves the law invariant. It is no independent draw.

        Args:
            key: One typed or raw JAX key.
            x: A point in the region, of shape `batch_shape + (d,)`. More leading axes are more
                chains.

        Returns:
            The next point, with no gradient. NaN where a traced x is outside the region.

        Raises:
            ValueError: If a concrete x is outside the region.
        """
        inputs.require_key(key)
        x = self._point(x)
        key, gamma = self._radial(key, jax.numpy.broadcast_shapes(x.shape[:-1], self.batch_shape))
        x, outside = chain.step(self._region, self._dependent, key, x, gamma)
        if (known := inputs.concrete(outside)) is not None and known.any():
            raise ValueError(
                f"x is outside the region{inputs.first_index(known)[1]}; start at interior_point()"
            )
        return x

    def log_mass(self, *, points: int | None = None, key: Array | None = None) -> Array:
        """The log of the region's probability.

        For a normal under one or two independent constraints, it is exact to rounding.

        Args:
            points: The number of quasi-random points, rounded up to a power of two. The default
                is 512 for each constraint, or 2,048 for a t or dependent constraints. It counts at
                most d constraints, and stops at 65,536.
            key: Scrambles the points, for each box on its own. With none, the result is a fixed
                function of the box, which an optimiser or NUTS can follow.
        """
        points = self._points(points, key)
        if sheppard.suits(self._region):
            return sheppard.log_mass(self._region)
        return queries.log_mass(self._set_up, key, points, with_error=False)

    def log_mass_with_error(
        self, *, points: int | None = None, key: Array | None = None
    ) -> tuple[Array, Array]:
        """`log_mass`, and its standard error from 16 scramblings. Rounding is not counted.

        Those make it 2 to 17 times as slow as `log_mass`, so use it to choose `points`.
        """
        points = self._points(points, key)
        return queries.log_mass(self._set_up, key, points, with_error=True)

    def log_prob(self, x: ArrayLike, *, points: int | None = None) -> Array:
        """The log-density at each x of shape `(d,)`, or -inf. `points` sets its `log_mass`."""
        x, points = self._point(x), self._points(points)
        dtype = inputs.float_type([*jax.tree.leaves(self), x])
        # A fixed law, such as a prior, is integrated once and not at each step of a sampler.
        fixed = not is_traced(self)
        with jax.core.eval_context() if fixed else contextlib.nullcontext():
            if sheppard.suits(self._region):
                terms = sheppard.expansion(self._set_up_in(dtype).region)
            else:
                law = self._set_up if dtype == self.dtype else self._set_up_in(dtype)
                terms = density.expansion(law, points)
        return density.log_prob(self._region, terms, x)

    def log_prob_between(
        self,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        points: int | None = None,
    ) -> Array:
        """The log-likelihood of a vector that is seen coordinate by coordinate.

        A coordinate is seen exactly where `low == high`, not at all where its interval is the whole
        line, and otherwise within that interval. The pattern may differ from row to row. The
        intervals are cut to the law's box, whose mass divides the result.

        Args:
            low: Inclusive lower bounds, of shape `(..., d)`. `None` or -inf means none.
            high: Inclusive upper bounds.
            points: Those of `log_mass`, for a row with several intervals.

        Raises:
            ValueError: If the law has a `constraint_matrix`, or concrete bounds are NaN or out of
                order. Traced ones give NaN in their own row instead.

        Examples:
            >>> pair = jt.TruncatedMultivariateNormal(0.0, [[1.0, 0.6], [0.6, 1.0]])
            >>> print(f"{pair.log_prob_between([0.0, None], [0.0, -32.0]):.2f}")
            -805.53
        """
        region = self._region
        if region.matrix is not None:
            raise ValueError(
                "log_prob_between, log_cdf and cdf need a law on a box, with no constraint_matrix"
            )
        low, high = rows_of(region, low, high)
        own = [inputs.concrete(x) for x in (region.low, region.high)]
        is_cut = not all(x is not None and np.isinf(x).all() for x in own)
        return partly_seen.log_prob_between(region, low, high, self._points(points), is_cut)

    def log_cdf(self, x: ArrayLike, *, points: int | None = None) -> Array:
        """log P(X <= x) in every coordinate, by `log_prob_between`."""
        return self.log_prob_between(None, self._point(x), points=points)

    def cdf(self, x: ArrayLike, *, points: int | None = None) -> Array:
        """The exponential of `log_cdf(x)`."""
        return jnp.exp(self.log_cdf(x, points=points))

    def mean(self, *, points: int | None = None, key: Array | None = None) -> Array:
        """The mean, of shape `batch_shape + (d,)`. The arguments are those of `log_mass`."""
        return queries.moments(self._set_up, key, self._points(points, key))[0]

    def covariance(self, *, points: int | None = None, key: Array | None = None) -> Array:
        """The covariance, of shape `batch_shape + (d, d)`, with the arguments of `log_mass`."""
        return queries.moments(self._set_up, key, self._points(points, key))[1]

    def _points(self, points: Any, key: Any = None) -> int | None:
        if key is not None:
            inputs.require_key(key)
        return inputs.as_limit("points", points, MOST_POINTS)

    def _shape(self, key: Any, sample_shape: Any) -> tuple[int, ...]:
        inputs.require_key(key)
        shape = inputs.as_shape("sample_shape", sample_shape)
        if (known_size(shape) or 0) > _MOST_DRAWS:
            raise ValueError(
                f"one call gives at most 2**30 draws a box, got {shape}; split the key"
            )
        return shape

    def _point(self, x: Any) -> Array:
        x = inputs.as_real("x", x)
        if x.shape[-1:] != self.event_shape:
            raise ValueError(
                f"x must have {self.event_shape[0]} entries on its last axis, got shape {x.shape}"
            )
        inputs.joint_shape({"the batch of x": x.shape[:-1], "the batch": self.batch_shape})
        return x

    @functools.cached_property
    def _dependent(self) -> bool | None:
        """Whether the constraints are, or None if they are traced or differ within the batch."""
        matrix = self._region.matrix
        if matrix is None or matrix.shape[-2] > matrix.shape[-1]:
            return matrix is not None
        known = inputs.concrete(matrix)
        if known is None or not np.isfinite(known).all():
            return None
        each = are_dependent(known.astype(self.dtype), np)
        return None if each.any() != each.all() else bool(each.any())

    @functools.cached_property
    def _set_up(self) -> SetUp:
        return SetUp.of(self._region, self._dependent)

    def _set_up_in(self, dtype: np.dtype) -> SetUp:
        """In another precision than its own, which the kept proposals cannot serve."""
        return SetUp(jax.tree.map(lambda x: x.astype(dtype), self._region), self._dependent)

    def _radial(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        """The key for a step, and what it needs to draw a radius."""
        return key, None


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
