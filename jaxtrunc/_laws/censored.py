"""A law whose values beyond two limits are seen as the limits."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.fusion import member
from jaxtrunc._core.interval import UNBOUNDED, named
from jaxtrunc._core.rows import check_seen, limits_of
from jaxtrunc._family import censored_moments, censoring, members
from jaxtrunc._family.base import Family
from jaxtrunc._family.members import Method, OnFailure
from jaxtrunc._laws.bounded import Bounded
from jaxtrunc._laws.tails import Tails
from jaxtrunc._laws.truncated import Truncated, unwrapped


class Censored(Bounded, Tails):
    """The law of `clip(X, low, high)`, where X follows `base`. It is an immutable pytree.

    It has the probability P(X <= low) at `low`, P(X >= high) at `high`, and the base's density
    between them. Parameters and limits broadcast into `batch_shape`. `None` or an infinite value
    means no limit. For counts, a fractional limit is rounded inward.

    Args:
        base: A family such as `jt.Normal(0.0, 1.0)`, or a `Truncated`.
        low: Smaller values are seen as this one.
        high: Larger values are seen as this one.

    Raises:
        ValueError: If concrete limits are NaN, are out of order, or do not broadcast. Traced ones
            give NaN in their own element instead.

    Examples:
        >>> tobit = jt.Censored(jt.Normal(40.0, 1.0), low=0.0)
        >>> print(f"{tobit.log_prob(0.0):.2f} {tobit.log_prob(40.0):.2f}")
        -804.61 -0.92
    """

    def __init__(
        self, base: Family | Truncated, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        self._base = base
        limits = limits_of(*unwrapped(base), named(low, high))
        self._interval = dataclasses.replace(limits, inner=None)

    @property
    def base(self) -> Family | Truncated:
        """The law of X."""
        return self._base

    @property
    def low(self) -> Array:
        """The lower limit, or -inf."""
        return censoring.limits_in_batch(self._family, self._bounds)[0]

    @property
    def high(self) -> Array:
        """The upper limit, or +inf. For counts, that is the largest integer."""
        return censoring.limits_in_batch(self._family, self._bounds)[1]

    @member
    def sample(
        self,
        key: Array,
        sample_shape: int | Sequence[int] = (),
        *,
        method: Method = "auto",
        origin: ArrayLike | None = None,
        max_proposals: int | None = None,
        on_failure: OnFailure = "nan",
    ) -> Array:
        """Exact draws of shape `sample_shape + batch_shape`, with the options of `Truncated`."""
        if origin is not None:
            origin = members.as_origin(self._family, origin)
        options: Any = {"method": method, "max_proposals": max_proposals, "on_failure": on_failure}
        # One draw for each element of the censored law, and in its type.
        law, batch = self._base, self.batch_shape
        extra = len(batch) - len(law.batch_shape)
        if batch[extra:] != law.batch_shape or not (self.discrete or law.dtype == self.dtype):
            kind = float if self.discrete else self.dtype
            law = Truncated(law, np.full(batch[extra:], -np.inf, kind))
        shape = inputs.as_shape("sample_shape", sample_shape) + batch[:extra]
        if self.discrete and self._interval.high is not None:
            family, bounds = unwrapped(law)
            given = family, bounds or UNBOUNDED, key, shape
            x = members.sample(*given, origin=origin, ceiling=self._interval.high, **options)[0]
        else:
            x = law.sample(key, shape, origin=origin, **options)
        return censoring.clip(self._family, self._bounds, x, origin)

    @member
    def log_prob(self, x: ArrayLike) -> Array:
        """The log of a probability at a limit and of a density between them, and -inf outside."""
        return self._ask(censoring.log_prob, *self._point(x), route="mass_route")

    def _log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return self._ask(censoring.log_tails, *self._point(x), route="mass_route")

    @member
    def icdf(self, p: ArrayLike) -> Array:
        """The smallest x with cdf(x) >= p. 0 and 1 give the law's ends, and other p NaN."""
        p = inputs.as_real("p", p)
        inputs.joint_shape({"p": p.shape, "the batch": self.batch_shape})
        return self._ask(censoring.icdf, p)

    @member
    def mean(self) -> Array:
        """The mean. inf or NaN if there is none."""
        return self._ask(censored_moments.mean)

    @member
    def variance(self) -> Array:
        """The variance. inf or NaN if there is none."""
        return self._ask(censored_moments.variance)

    def latent(self, y: ArrayLike) -> Truncated:
        """The law of X given the observation y: a tail where y is at a limit, else the point y.

        Its draws are the imputation step of a Gibbs sampler, and its moments the E step of EM.

        Raises:
            ValueError: If a concrete y cannot be observed. A traced one gives NaN in its own row.

        Examples:
            >>> hidden = jt.Censored(jt.Normal(), low=-1.0).latent([-1.0, 0.5])
            >>> print(*(f"{x:.3f}" for x in hidden.mean()))
            -1.525 0.500
        """
        y = inputs.as_count("y", y, "exact") if self.discrete else inputs.as_real("y", y)
        inputs.joint_shape({"y": y.shape, "the batch": self.batch_shape})
        check_seen(self._family, self._bounds, y)
        return Truncated(self._base, *censoring.latent(self._family, self._bounds, y))

    def _point(self, x: ArrayLike) -> tuple[Array, Array | None]:
        point = inputs.as_point(x, self.discrete)
        inputs.joint_shape({"x": point[0].shape, "the batch": self.batch_shape})
        return point

    def _ask(self, query: Callable[..., Any], *arguments: Any, route: str = "") -> Any:
        limits = self._bounds
        members.vet(self._family, limits.inner or UNBOUNDED, route)
        return query(self._family, limits, *arguments)
