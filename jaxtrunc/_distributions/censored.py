"""A law whose values beyond two limits are seen as the limits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._backend.context import own_transfers
from jaxtrunc._core import inputs
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.interval import Interval, named
from jaxtrunc._core.rows import check_seen, limits_of, near_a_limit
from jaxtrunc._core.trees import with_rank
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._distributions.mixture import Mixed, TruncatedMixture
from jaxtrunc._distributions.truncated import Bounded, Truncated, as_base
from jaxtrunc._mixtures import censoring as mixed
from jaxtrunc._queries import censored_moments, censoring, points, scores
from jaxtrunc._queries.single import Single
from jaxtrunc._sampling.batching import Plan
from jaxtrunc._special import counts
from jaxtrunc._univariate.levels import Level


class _Queries(NamedTuple):
    """The compiled queries that differ between a censored family and a censored mixture."""

    log_prob: Callable[..., Array]
    log_tails: Callable[..., tuple[Array, Array]]
    on_limits: Callable[..., Array]
    mean: Callable[..., Array]
    spread: Callable[..., tuple[Array, ...]]


_OF_FAMILY = _Queries(
    censoring.log_prob,
    censoring.log_tails,
    censoring.on_limits,
    censored_moments.mean,
    censored_moments.spread,
)
_OF_MIXTURE = _Queries(mixed.log_prob, mixed.log_tails, mixed.on_limits, mixed.mean, mixed.spread)


class Clipped(NamedTuple):
    """The `Kind` of a censored law."""

    base: Single | Mixed
    limits: Interval

    @property
    def operands(self) -> tuple[Any, Interval]:
        """What its compiled queries start with."""
        if isinstance(self.base, Single):
            return self.base.family, self.limits.within(self.base.interval)
        return self.base.mixture, self.limits

    @property
    def _queries(self) -> _Queries:
        return _OF_FAMILY if isinstance(self.base, Single) else _OF_MIXTURE

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.limits.batch_shape(self.base)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"the batch": self.batch_shape}

    def _joint_type(self, *others: Any) -> np.dtype:
        return self.base._joint_type(self.limits, others)

    def _ask(self, query: Any, *arguments: Any, of_mass: bool = False) -> Any:
        like = () if of_mass and self.discrete else arguments
        self.base.validate(of_mass, (self.limits, like))
        return query(*self.operands, *arguments)

    def _base_in(self, shape: tuple[int, ...], *like: Any) -> Single | Mixed:
        """The base with this batch, in the joint precision with the limits and `like`."""
        dtype = self._joint_type(like)
        if shape == self.base.batch_shape and (
            self.discrete or dtype == self.base._joint_type(like)
        ):
            return self.base
        return self.base.broadcast(shape, None if self.discrete else dtype)

    def on_limits(self, y: Array, outside: bool) -> Array:
        """y, moved onto a limit from which only rounding parts it. Concrete data seldom need it."""
        if self.discrete or (
            (near := near_a_limit(*self.operands, y)) is not None and not near.any()
        ):
            return y
        return self._queries.on_limits(*self.operands, y, outside)

    def log_prob(self, x: Array, fractional: Array | None) -> Array:
        return self._ask(self._queries.log_prob, x, fractional, of_mass=True)

    def log_tails(self, x: Array, fractional: Array | None) -> tuple[Array, Array]:
        return self._ask(
            self._queries.log_tails, self.on_limits(x, False), fractional, of_mass=True
        )

    def log_prob_between(self, rows: Interval, ordered: Array | None) -> Array:
        rows = jax.tree.map(lambda y: self.on_limits(y, True), rows)
        rows, term = censoring.rows_of_base(self.base, self.limits, rows, ordered)
        return censoring.plus_term(self.base.log_prob_between(rows, ordered), term)

    def underived(self, value: Array) -> Array:
        return self.base.underived(value)

    def quantile(self, level: Level, origin: Array | None) -> Array:
        x = self._base_in(self.base.batch_shape, level.value, origin).quantile(level, origin)
        return censoring.clip(*self.operands, x, origin)

    def draw(self, key: Array, plan: Plan, origin: Array | None) -> tuple[Array, Any]:
        # One draw for each element of the censored law. The base's own batch stays as it is.
        batch = self.batch_shape
        base = self._base_in(batch[len(batch) - len(self.base.batch_shape) :], origin)
        x, extra = base.draw(key, plan, origin, self.limits.high if self.discrete else None)
        y = censoring.clip(*self.operands, x, origin)
        if plan.extra == "log_prob":
            # A draw that only rounds onto a limit keeps its density.
            seen = lax.stop_gradient(y)
            beyond = base.draw(key, plan._replace(extra=None), seen)[0]
            for sign, limit in ((-1, self.limits.low), (1, self.limits.high)):
                if limit is not None:
                    limit, mass = with_rank(
                        (jnp.asarray(limit, y.dtype), self.log_prob(limit, None)), y.ndim
                    )
                    extra = jnp.where((seen == limit) & (sign * beyond >= 0), mass, extra)
            extra = counts.or_nan(~jnp.isnan(y), extra)
        elif plan.extra == "info":
            extra = extra._replace(accepted=extra.accepted & ~counts.is_nan(y))
        return y, extra

    def mean(self, origin: Array | None) -> Array:
        return self._ask(self._queries.mean, origin)

    def spread(self, root: bool) -> Array:
        return self._ask(self._queries.spread)[root]

    def mode(self) -> NoReturn:
        raise NotImplementedError("a censored law has no mode")

    def entropy(self) -> NoReturn:
        raise NotImplementedError("a censored law has no entropy")

    def expect(self, f: Closure) -> Array:
        self.base.validate(like=self.limits)
        return censored_moments.expect(self.base, self.limits, f)

    def crps(self, y: Array) -> Array:
        self.base.validate(True, (self.limits, y))
        return scores.by_tails(self.base, self.limits, y)


class Censored(Bounded):
    """The law of `clip(X, low, high)`, where X follows `base`. It is a `Distribution`.

    It has the probability P(X <= low) at `low`, P(X >= high) at `high`, and the base's density
    between them. Parameters and limits broadcast into `batch_shape`. `None` or an infinite value
    means no limit. For counts, a fractional limit is rounded inward. A continuous value that
    differs from a limit by rounding alone counts as on it.

    Args:
        base: A family such as `jt.Normal(0.0, 1.0)`, a `Truncated` law or a mixture.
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
        self, base: Distribution, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        kind, given = as_base(base), named(low, high)
        self._base, self._interval = base, limits_of(kind, given)
        if (sound := points.held_bounds(base, given, kind._joint_type(self._interval))) is not None:
            self._interval = limits_of(kind, sound)

    @property
    def _kind(self) -> Clipped:
        self._require_paired()
        return Clipped(self._base._kind, self._interval)

    @property
    def base(self) -> Distribution:
        """The law of X."""
        return self._base

    @property
    def low(self) -> Array:
        """The lower limit, or -inf."""
        return censoring.limits_in_batch(*self._kind.operands)[0]

    @property
    def high(self) -> Array:
        """The upper limit, or +inf. For counts, that is the largest integer."""
        return censoring.limits_in_batch(*self._kind.operands)[1]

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
        kind = self._kind
        y = inputs.as_count("y", y, "exact") if self.discrete else inputs.as_real("y", y)
        inputs.joint_shape({"y": y.shape, "the batch": self.batch_shape})
        check_seen(*kind.operands, y)
        with own_transfers():
            bounds = censoring.latent(*kind.operands, kind.on_limits(y, True))
        if isinstance(self._base, TruncatedMixture):
            return self._base._between(*bounds)
        return Truncated(self._base, *bounds)
