"""The class that users hold: it checks input, then delegates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.fusion import member
from jaxtrunc._core.interval import Interval, named
from jaxtrunc._distributions.bounded import Bounded
from jaxtrunc._distributions.tails import Tails
from jaxtrunc._families.base import Family
from jaxtrunc._queries import members, queries
from jaxtrunc._queries.members import Method, OnFailure
from jaxtrunc._sampling.draws import SampleInfo


class Truncated(Bounded, Tails):
    """A family cut to an interval. It is an immutable pytree.

    Parameters and bounds broadcast into `batch_shape`. Bounds are in the data's units, and `None`
    or an infinite value means no bound. For counts, a fractional bound is rounded inward.

    Args:
        base: A family such as `jt.Gamma(2.0)`, or a `Truncated`: then the intervals intersect.
        low: An inclusive lower bound.
        high: An inclusive upper bound.
        above: A strict lower bound, in place of `low`.
        below: A strict upper bound, in place of `high`.

    Raises:
        ValueError: If concrete bounds are NaN, leave nothing of the support, or do not broadcast.
            Traced ones give NaN in their own element instead.

    Examples:
        >>> dist = jt.Truncated(jt.Gamma(jnp.array([0.5, 3.0])), low=50.0)
        >>> x = dist.sample(jax.random.key(0), (1000,))
        >>> x.shape, bool((x >= 50).all())
        ((1000, 2), True)
    """

    def __init__(
        self,
        base: Family | Truncated,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> None:
        self._base = base
        bounds = Interval.of(*unwrapped(base), named(low, high, above, below))
        self._interval = dataclasses.replace(bounds, inner=None)

    def _broadcast(self, shape: tuple[int, ...], dtype: Any = None) -> Self:
        """The same law with a larger batch, or in another float type."""
        interval = self._interval.broadcast(shape, self.discrete, dtype)
        return self._from_parts(None, (self._base, interval))

    @property
    def base(self) -> Family | Truncated:
        """The law that was cut."""
        return self._base

    @property
    def low(self) -> Array:
        """The interval's lower end, within the support."""
        return queries.ends(self._family, self._bounds)[0]

    @property
    def high(self) -> Array:
        """The interval's upper end, within the support. For counts, +inf is the largest integer."""
        return queries.ends(self._family, self._bounds)[1]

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
        """Exact draws of shape `sample_shape + batch_shape`, differentiable if continuous.

        The same key gives the same draws within one release only.

        Args:
            key: One typed or raw JAX key.
            sample_shape: The leading shape of the result.
            method: `"tangent"` is rejection from a tight envelope, `"devroye"` is the paper's
                Algorithms 1 and 2, and `"inverse"` is `icdf` of a uniform. `"auto"` is the
                fastest exact route: `"inverse"` if the quantile has a closed form.
            origin: Return X - origin, formed before X is rounded. An integer for counts.
            max_proposals: The most proposals for one draw. With the default, a valid draw fails
                with probability under 1e-18.
            on_failure: What a failed draw becomes: `"nan"` (for counts, the smallest integer)
                or the `"mode"`. An invalid element is always NaN.

        Examples:
            >>> far = jt.Truncated(jt.Normal(), low=1e15)
            >>> excess = far.sample(jax.random.key(0), (100_000,), origin=1e15)
            >>> print(f"{excess.mean():.1e}")
            1.0e-15
        """
        options = method, origin, max_proposals, on_failure
        return members.sample(self._family, self._bounds, key, sample_shape, *options)[0]

    @member
    def sample_with_info(
        self,
        key: Array,
        sample_shape: int | Sequence[int] = (),
        *,
        method: Method = "auto",
        origin: ArrayLike | None = None,
        max_proposals: int | None = None,
        on_failure: OnFailure = "nan",
    ) -> tuple[Array, SampleInfo]:
        """The draws of `sample`, and how they went.

        Examples:
            >>> dist = jt.Truncated(jt.Normal(), low=38.45)
            >>> _, info = dist.sample_with_info(jax.random.key(0), (100_000,), method="devroye")
            >>> print(f"{info.acceptance_rate:.2f} {info.failure_rate:.2f}")
            0.25 0.00
        """
        options = method, origin, max_proposals, on_failure
        return members.sample(self._family, self._bounds, key, sample_shape, *options, True)

    @member
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density, or for counts the log-probability. It is -inf outside the interval."""
        return self._at(queries.log_prob, x)

    @member
    def log_prob_between(
        self,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> Array:
        """`Family.log_prob_between` under the truncated law: censoring with late entry.

        Examples:
            >>> entered = jt.Truncated(jt.Exponential(2.0), low=1e4)
            >>> print(f"{entered.log_prob_between(low=1e4 + 3):.4f}")
            -6.0000
        """
        return members.log_prob_between(self._family, self._bounds, named(low, high, above, below))

    def _log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return self._at(queries.log_tails, x)

    @member
    def icdf(self, p: ArrayLike) -> Array:
        """The smallest x with cdf(x) >= p. 0 and 1 give the interval's ends, and other p NaN."""
        return members.icdf(self._family, self._bounds, p)

    @member
    def log_mass(self) -> Array:
        """The log of the base law's probability of the interval."""
        return members.log_mass(self._family, self._bounds)

    @member
    def mean(self, origin: ArrayLike | None = None) -> Array:
        """E[X] - origin, formed before the mean is rounded. inf or NaN if there is no mean."""
        origin = members.as_mean_origin(self.discrete, origin, self.batch_shape)
        return self._ask(queries.mean, origin)

    @member
    def variance(self) -> Array:
        """The variance. inf or NaN if there is none."""
        return self._ask(queries.spread)[0]

    @member
    def stddev(self) -> Array:
        """The standard deviation, even where the variance leaves the float range."""
        return self._ask(queries.spread)[1]

    def median(self) -> Array:
        """`icdf(0.5)`."""
        return self.icdf(0.5)

    def mode(self) -> Array:
        """The most likely x in the interval."""
        return self._ask(queries.mode)

    @member
    def entropy(self) -> Array:
        """-E[log_prob(X)], in nats."""
        return self._ask(queries.entropy)

    @member
    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """E f(X), as from `Family.expect`.

        Examples:
            >>> print(f"{jt.Truncated(jt.Cauchy(), low=1e10).expect(jnp.log):.4f}")
            24.0259
        """
        return members.expect(self._family, self._bounds, f)

    def _ask(self, query: Callable[..., Any], *arguments: Any) -> Any:
        return members.ask(query, self._family, self._bounds, *arguments, like=arguments)

    def _at(self, query: Callable[..., Any], x: ArrayLike) -> Any:
        return members.at(query, self._family, self._bounds, x)


def unwrapped(base: Any, name: str = "base") -> tuple[Family, Interval | None]:
    """The family within a base, and the bounds that it is cut to."""
    if isinstance(base, Truncated):
        return base._family, base._bounds
    if not isinstance(base, Family):
        raise TypeError(
            f"{name} must be a jaxtrunc family such as jt.Normal(0, 1), or a jt.Truncated, "
            f"got {base!r}; "
            "the classes in jaxtrunc.numpyro take NumPyro's distributions"
        )
    return base, None
