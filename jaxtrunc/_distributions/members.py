"""The members that laws in one dimension share. Each checks its input, and asks a compiled query.

Arguments broadcast with `batch_shape`, and a result has their joint shape.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.context import is_traced
from jaxtrunc._backend.fusion import member
from jaxtrunc._core import inputs
from jaxtrunc._core.interval import Given, named
from jaxtrunc._queries import members, points
from jaxtrunc._queries.members import Method, OnFailure
from jaxtrunc._queries.points import faithful
from jaxtrunc._queries.queries import probability
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._univariate import edges


class Queries(NamedTuple):
    """The compiled queries of one kind of law."""

    log_prob: Callable[..., Array]
    log_tails: Callable[..., tuple[Array, Array]]
    icdf: Callable[..., Array]
    mean: Callable[..., Array]
    spread: Callable[..., tuple[Array, ...]]  # the variance, then the standard deviation


class Law:
    """What truncated, mixed and censored laws can all do."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...  # `_queries`, `batch_shape` and `discrete`

    def _ask(self, query: Any, *arguments: Any, of_mass: bool = False, like: Any = ()) -> Any:
        """Runs a query on this law, once a user's density has passed `members.validate`."""
        raise NotImplementedError

    def _draw(self, key: Array, sample_shape: Any, **options: Any) -> tuple[Array, Any]:
        """The draws, and their info or None."""
        raise NotImplementedError

    def _at(self, query: Any, x: ArrayLike) -> Any:
        def ask(*point: Any) -> Any:
            inputs.joint_shape({"x": point[0].shape, "the batch": self.batch_shape})
            return self._ask(query, *point, of_mass=True, like=() if self.discrete else point)

        return points.at(ask, x, self.discrete)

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

        The same key gives the same draws within one release only. In a mixture, the options apply
        to the component that a draw has picked, and gradients reach the weights.

        Args:
            key: One typed or raw JAX key.
            sample_shape: The leading shape of the result.
            method: `"tangent"` is rejection from a tight envelope, `"devroye"` from Devroye's, and
                `"inverse"` is `icdf` of a uniform. `"auto"` is the fastest exact one: `"inverse"`
                if the quantile has a closed form, and otherwise `"tangent"`.
            origin: Return X - origin, formed before X is rounded. An integer for counts.
            max_proposals: The most proposals for one draw. With the default, a valid draw fails
                with probability under 1e-18.
            on_failure: What a failed draw becomes: `"nan"` (for counts, the smallest integer)
                or the `"mode"`. An invalid element is always NaN.

        Raises:
            ValueError: If a count overflows the integer type. Under tracing it is that type's
                nearer end, which stands for infinity.

        Examples:
            >>> far = jt.Truncated(jt.Normal(), low=1e15)
            >>> excess = far.sample(jax.random.key(0), (100_000,), origin=1e15)
            >>> print(f"{excess.mean():.1e}")
            1.0e-15
        """
        options = {"method": method, "max_proposals": max_proposals, "on_failure": on_failure}
        return members.held(self._draw(key, sample_shape, origin=origin, **options)[0])

    @member
    @faithful
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density at x, or the log-probability of a count or of a censoring limit.

        x broadcasts with the batch, as does the result. That is -inf where the law has no values.
        """
        return self._at(self._queries.log_prob, x)

    @member
    @faithful
    def prob(self, x: ArrayLike) -> Array:
        """The exponential of `log_prob(x)`."""
        log = self._at(self._queries.log_prob, x)
        value = jnp.exp(log)
        if not (self.discrete and is_traced(log)):
            return value
        # A probability of 0 may still grow, which its logarithm cannot show.
        return jnp.where(log == -jnp.inf, edges.underived(value, self), value)

    @member
    @faithful
    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X <= x), in the joint shape of x and the batch."""
        return self._at(self._queries.log_tails, x)[0]

    @member
    @faithful
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x), in the joint shape of x and the batch."""
        return probability(*self._at(self._queries.log_tails, x))

    @member
    @faithful
    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x), in the joint shape of x and the batch."""
        return self._at(self._queries.log_tails, x)[1]

    @member
    @faithful
    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), in the joint shape of x and the batch."""
        return probability(*self._at(self._queries.log_tails, x)[::-1])

    @member
    @faithful
    def icdf(self, p: ArrayLike) -> Array:
        """The smallest x with cdf(x) >= p, in the joint shape of p and the batch.

        0 and 1 give the law's ends, and a p beyond them NaN. For counts the result is an integer.
        """
        p = inputs.as_real("p", p)
        inputs.joint_shape({"p": p.shape, "the batch": self.batch_shape})
        return self._ask(self._queries.icdf, p, like=p)

    @member
    def variance(self) -> Array:
        """The variance, of shape `batch_shape`. It is inf or NaN if there is none."""
        return self._ask(self._queries.spread)[0]


class CutLaw(Law):
    """What a truncated law and a truncated mixture can do besides."""

    __slots__ = ()

    def _log_prob_between(self, given: Given) -> Array:
        raise NotImplementedError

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
        """The draws that `sample` gives for these arguments, and how they went.

        Examples:
            >>> dist = jt.Truncated(jt.Normal(), low=38.45)
            >>> _, info = dist.sample_with_info(jax.random.key(0), (100_000,), method="devroye")
            >>> print(f"{info.acceptance_rate:.2f} {info.failure_rate:.2f}")
            0.25 0.00
        """
        options = {"method": method, "max_proposals": max_proposals, "on_failure": on_failure}
        return self._draw(key, sample_shape, origin=origin, with_info=True, **options)

    @member
    def log_prob_between(
        self,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> Array:
        """`Family.log_prob_between` under this law, with its arguments: censoring with late entry.

        Examples:
            >>> entered = jt.Truncated(jt.Exponential(2.0), low=1e4)
            >>> print(f"{entered.log_prob_between(low=1e4 + 3):.4f}")
            -6.0000
        """
        return points.between(self._log_prob_between, named(low, high, above, below), self.discrete)

    @member
    def mean(self, origin: ArrayLike | None = None) -> Array:
        """E[X] - origin, in the joint shape of `origin` and the batch.

        It is formed before the mean is rounded, and is inf or NaN if there is no mean.
        """
        origin = members.as_mean_origin(self.discrete, origin, self.batch_shape)
        return self._ask(self._queries.mean, origin, like=origin)

    @member
    def stddev(self) -> Array:
        """The standard deviation, of shape `batch_shape`, even where the variance overflows."""
        return self._ask(self._queries.spread)[1]

    def median(self) -> Array:
        """`icdf(0.5)`, of shape `batch_shape`."""
        return self.icdf(0.5)
