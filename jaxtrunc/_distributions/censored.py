"""A law whose values beyond two limits are seen as the limits."""

from __future__ import annotations

import dataclasses
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.context import own_transfers
from jaxtrunc._backend.fusion import member
from jaxtrunc._core import inputs
from jaxtrunc._core.interval import named
from jaxtrunc._core.rows import check_seen, limits_of, near_a_limit
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.members import Law, Queries
from jaxtrunc._distributions.mixture import TruncatedMixture
from jaxtrunc._distributions.truncated import Bounded, Truncated, unwrapped
from jaxtrunc._mixtures import censoring as mixed
from jaxtrunc._mixtures.checks import validate
from jaxtrunc._mixtures.pieces import Mixture
from jaxtrunc._queries import censored_moments, censoring, members, points

Base = Family | Truncated | TruncatedMixture

_OF_FAMILY = Queries(
    censoring.log_prob,
    censoring.log_tails,
    censoring.icdf,
    censored_moments.mean,
    censored_moments.spread,
)
_OF_MIXTURE = Queries(mixed.log_prob, mixed.log_tails, mixed.icdf, mixed.mean, mixed.spread)


class Censored(Bounded, Law):
    """The law of `clip(X, low, high)`, where X follows `base`. It is an immutable pytree.

    It has the probability P(X <= low) at `low`, P(X >= high) at `high`, and the base's density
    between them. Parameters and limits broadcast into `batch_shape`. `None` or an infinite value
    means no limit. For counts, a fractional limit is rounded inward. A continuous value that
    differs from a limit by rounding alone counts as on it.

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
        limits = limits_of(law, inner, given := named(low, high))
        if (sound := points.held_bounds(base, given, law._joint_type(limits))) is not None:
            limits = limits_of(law, inner, sound)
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
    def mean(self) -> Array:
        """The mean, of shape `batch_shape`. It is inf or NaN if there is none."""
        return self._ask(self._queries.mean)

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
        with own_transfers():
            bounds = censoring.latent(self._family, self._bounds, self._on_limits(y, True))
        if isinstance(self._base, TruncatedMixture):
            return self._base._between(*bounds)
        return Truncated(self._base, *bounds)

    @property
    def _queries(self) -> Queries:
        return _OF_MIXTURE if isinstance(self._family, Mixture) else _OF_FAMILY

    def _ask(self, query: Any, *arguments: Any, of_mass: bool = False, like: Any = ()) -> Any:
        family, limits = self._family, self._bounds
        if isinstance(family, Mixture):
            validate(family, of_mass, (limits, like))
        else:
            members.validate(family, limits.inner, of_mass, (limits, like))
        if query is self._queries.log_tails:
            arguments = self._on_limits(arguments[0], False), *arguments[1:]
        return query(family, limits, *arguments)

    def _on_limits(self, y: Array, outside: bool) -> Array:
        """y, moved onto a limit from which only rounding parts it. Concrete data seldom need it."""
        family, limits = self._family, self._bounds
        if self.discrete or (
            (near := near_a_limit(family, limits, y)) is not None and not near.any()
        ):
            return y
        return (mixed if isinstance(family, Mixture) else censoring).on_limits(
            family, limits, y, outside
        )

    def _draw(self, key: Array, sample_shape: Any, **options: Any) -> tuple[Array, None]:
        if options["origin"] is not None:
            options["origin"] = members.as_origin(self._family, options["origin"])
        # One draw for each element of the censored law, and in its type.
        law, batch = self._base, self.batch_shape
        law = Truncated(law) if isinstance(law, Family) else law
        extra = len(batch) - len(law.batch_shape)
        shape = inputs.as_shape("sample_shape", sample_shape) + batch[:extra]
        if batch[extra:] != law.batch_shape or not (self.discrete or law.dtype == self.dtype):
            law = law._broadcast(batch[extra:], None if self.discrete else self.dtype)
        ceiling = self._interval.high if self.discrete else None
        x = law._draw(key, shape, ceiling=ceiling, **options)[0]
        return censoring.clip(self._family, self._bounds, x, options["origin"]), None
