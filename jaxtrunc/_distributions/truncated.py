"""The class that users hold: it checks input, then delegates."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.fusion import member
from jaxtrunc._core.interval import Given, Interval, named
from jaxtrunc._distributions.bounded import Bounded
from jaxtrunc._distributions.members import CutLaw, Queries
from jaxtrunc._families.base import Family
from jaxtrunc._queries import members, points, queries


class Truncated(Bounded, CutLaw):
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

    _queries = Queries(
        queries.log_prob, queries.log_tails, queries.icdf, queries.mean, queries.spread
    )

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
        self._cut(given := named(low, high, above, below))
        if (sound := points.held_bounds(self, given)) is not None:
            self._cut(sound)

    def _cut(self, given: Given) -> None:
        bounds = Interval.of(*unwrapped(self._base), given)
        self._interval = dataclasses.replace(bounds, inner=None) if bounds.inner else bounds

    def _broadcast(self, shape: tuple[int, ...], dtype: Any = None) -> Self:
        """The same law with a larger batch, or in another float type."""
        interval = self._interval.broadcast(shape, self.discrete, dtype)
        return self._from_parts(None, (self._base, interval))

    @property
    def base(self) -> Family | Truncated:
        """The law that was cut."""
        return self._base

    @property
    @member
    def low(self) -> Array:
        """The interval's lower end, within the support."""
        return queries.ends(self._family, self._bounds)[0]

    @property
    @member
    def high(self) -> Array:
        """The interval's upper end, within the support. For counts, +inf is the largest integer."""
        return queries.ends(self._family, self._bounds)[1]

    @member
    def log_mass(self) -> Array:
        """The log of the base law's probability of the interval, of shape `batch_shape`."""
        return members.log_mass(self._family, self._bounds)

    @member
    def mode(self) -> Array:
        """The most likely x in the interval, of shape `batch_shape`."""
        return self._ask(queries.mode)

    @member
    def entropy(self) -> Array:
        """-E[log_prob(X)] in nats, of shape `batch_shape`."""
        return self._ask(queries.entropy)

    @member
    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """E f(X) for a smooth scalar function f, of shape `batch_shape`. See `Family.expect`.

        Examples:
            >>> print(f"{jt.Truncated(jt.Cauchy(), low=1e10).expect(jnp.log):.4f}")
            24.0259
        """
        return members.expect(self._family, self._bounds, f)

    def _ask(self, query: Any, *arguments: Any, of_mass: bool = False, like: Any = ()) -> Any:
        return members.ask(
            query, self._family, self._bounds, *arguments, of_mass=of_mass, like=like
        )

    def _draw(self, key: Array, sample_shape: Any, **options: Any) -> tuple[Array, Any]:
        return members.sample(self._family, self._bounds, key, sample_shape, **options)

    def _log_prob_between(self, given: Given) -> Array:
        return members.log_prob_between(self._family, self._bounds, given)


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
    return base._opened(), None
