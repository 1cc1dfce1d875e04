"""A law whose values beyond two limits are seen as the limits."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.fusion import member
from jaxtrunc._core.interval import UNBOUNDED, named
from jaxtrunc._core.rows import check_seen, limits_of
from jaxtrunc._distributions.bounded import Bounded
from jaxtrunc._distributions.mixture import TruncatedMixture
from jaxtrunc._distributions.tails import Tails
from jaxtrunc._distributions.truncated import Truncated, unwrapped
from jaxtrunc._families.base import Family
from jaxtrunc._mixtures import censoring as mixed
from jaxtrunc._mixtures import draws
from jaxtrunc._mixtures.checks import vet
from jaxtrunc._mixtures.pieces import Mixture
from jaxtrunc._queries import censored_moments, censoring, members
from jaxtrunc._queries.members import Method, OnFailure

Base = Family | Truncated | TruncatedMixture

# Each query of a censored family, and of a censored mixture.
_QUERIES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "log_prob": (censoring.log_prob, mixed.log_prob),
    "log_tails": (censoring.log_tails, mixed.log_tails),
    "icdf": (censoring.icdf, mixed.icdf),
    "mean": (censored_moments.mean, mixed.mean),
    "variance": (censored_moments.variance, mixed.variance),
}


class Censored(Bounded, Tails):
    """The law of `clip(X, low, high)`, where X follows `base`. It is an immutable pytree.

    It has the probability P(X <= low) at `low`, P(X >= high) at `high`, and the base's density
    between them. Parameters and limits broadcast into `batch_shape`. `None` or an infinite value
    means no limit. For counts, a fractional limit is rounded inward.

    Args:
        base: A family such as `jt.Normal(0.0, 1.0)`, a `Truncated` or a `TruncatedMixture`.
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
        self, base: Base, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        self._base = base
        law, inner = (
            (base._mixture, None) if isinstance(base, TruncatedMixture) else unwrapped(base)
        )
        limits = limits_of(law, inner, named(low, high))
        self._interval = dataclasses.replace(limits, inner=None)

    @property
    def base(self) -> Base:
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
        options |= {"origin": origin}
        # One draw for each element of the censored law, and in its type.
        law, batch = self._base, self.batch_shape
        extra = len(batch) - len(law.batch_shape)
        shape = inputs.as_shape("sample_shape", sample_shape) + batch[:extra]
        if batch[extra:] != law.batch_shape or not (self.discrete or law.dtype == self.dtype):
            law = (Truncated(law) if isinstance(law, Family) else law)._broadcast(
                batch[extra:], None if self.discrete else self.dtype
            )
        if not self.discrete or (ceiling := self._interval.high) is None:
            x = law.sample(key, shape, **options)
        elif isinstance(law, TruncatedMixture):
            x = draws.sample(law._mixture, key, shape, ceiling=ceiling, **options)[0]
        else:
            family, inner = unwrapped(law)
            x = members.sample(family, inner or UNBOUNDED, key, shape, ceiling=ceiling, **options)[
                0
            ]
        return censoring.clip(self._family, self._bounds, x, origin)

    @member
    def log_prob(self, x: ArrayLike) -> Array:
        """The log of a probability at a limit and of a density between them, and -inf outside."""
        return self._at("log_prob", x)

    def _log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return self._at("log_tails", x)

    @member
    def icdf(self, p: ArrayLike) -> Array:
        """The smallest x with cdf(x) >= p. 0 and 1 give the law's ends, and other p NaN."""
        p = inputs.as_real("p", p)
        inputs.joint_shape({"p": p.shape, "the batch": self.batch_shape})
        return self._ask("icdf", p, like=p)

    @member
    def mean(self) -> Array:
        """The mean. inf or NaN if there is none."""
        return self._ask("mean")

    @member
    def variance(self) -> Array:
        """The variance. inf or NaN if there is none."""
        return self._ask("variance")

    def latent(self, y: ArrayLike) -> Truncated | TruncatedMixture:
        """The law of X given the observation y: a tail where y is at a limit, else the point y.

        Its draws are the imputation step of a Gibbs sampler, and its moments the E step of EM.
        For a mixture it is a `TruncatedMixture`, whose weights are those given y.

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
        bounds = censoring.latent(self._family, self._bounds, y)
        if isinstance(self._base, TruncatedMixture):
            return self._base._between(*bounds)
        return Truncated(self._base, *bounds)

    def _at(self, query: str, x: ArrayLike) -> Any:
        point = inputs.as_point(x, self.discrete)
        inputs.joint_shape({"x": point[0].shape, "the batch": self.batch_shape})
        like = members.precision_of(point, self.discrete)
        return self._ask(query, *point, of_mass=True, like=like)

    def _ask(self, query: str, *arguments: Any, of_mass: bool = False, like: Any = ()) -> Any:
        family, limits = self._family, self._bounds
        of_family, of_mixture = _QUERIES[query]
        if isinstance(family, Mixture):
            vet(family, of_mass, (limits, like))
            return of_mixture(family, limits, *arguments)
        members.vet(family, limits.inner, of_mass, (limits, like))
        return of_family(family, limits, *arguments)
