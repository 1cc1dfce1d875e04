"""Every public method of a univariate law. Each checks its input, and asks the law's `Kind`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.context import is_traced, known_size
from jaxtrunc._backend.fusion import public
from jaxtrunc._core import inputs
from jaxtrunc._core.batches import Batched
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.contract import Typed
from jaxtrunc._core.interval import Interval, named
from jaxtrunc._core.rows import rows_of
from jaxtrunc._queries import points
from jaxtrunc._queries.queries import as_closure, probability
from jaxtrunc._sampling.batching import Plan
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import MAX_ROUNDS
from jaxtrunc._sampling.rejection import DEFAULT_MAX_PROPOSALS
from jaxtrunc._special import counts
from jaxtrunc._univariate.levels import Level

Method = Literal["auto", "tangent", "devroye", "inverse"]
OnFailure = Literal["nan", "mode"]
_CHOICES = {"method": get_args(Method), "on_failure": get_args(OnFailure)}


class Kind(Typed, Protocol):
    """The queries that a kind of law answers. Its input is checked, and fits the batch."""

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    def log_prob(self, x: Array, fractional: Array | None) -> Array:
        """At x, or between the counts x and x + 1 where `fractional`."""

    def log_tails(self, x: Array, fractional: Array | None) -> tuple[Array, Array]:
        """The log-cdf and the log-sf."""

    def log_prob_between(self, rows: Interval, ordered: Array | None) -> Array:
        """For what `rows_of` gives."""

    def underived(self, value: Array) -> Array:
        """`value`, with NaN for its derivatives in a parameter that makes a point mass."""

    def quantile(self, level: Level, origin: Array | None) -> Array:
        """The quantile less `origin`."""

    def draw(self, key: Array, plan: Plan, origin: Array | None) -> tuple[Array, Any]:
        """The draws less `origin`, and the plan's `extra`."""

    def mean(self, origin: Array | None) -> Array:
        """The mean less `origin`."""

    def spread(self, root: bool) -> Array:
        """The variance, or its root."""

    def mode(self) -> Array: ...

    def entropy(self) -> Array: ...

    def expect(self, f: Closure) -> Array: ...

    def crps(self, y: Array) -> Array: ...


class Distribution(Batched):
    """The type of every univariate law: a family, `Truncated`, `Censored` or `TruncatedMixture`.

    A law is an immutable pytree, and a batch of laws if its parameters or bounds are arrays. The
    argument of a method broadcasts with `batch_shape`, and the result has their joint shape.
    Where a traced parameter is invalid, the result is NaN in that element alone.

    Examples:
        >>> laws = jt.Gamma(2.0), jt.Truncated(jt.Normal(), low=0.0), jt.Censored(jt.Normal(), 1.5)
        >>> print(*(f"{law.cdf(1.0):.3f}" for law in laws))
        0.264 0.683 0.000
    """

    __slots__ = ()

    @property
    def _kind(self) -> Kind:
        raise NotImplementedError

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the parameters and bounds broadcast."""
        return self._kind.batch_shape

    @property
    def discrete(self) -> bool:
        """Whether the law is on the integers."""
        return self._kind.discrete

    @property
    def dtype(self) -> np.dtype:
        """The type of the draws: JAX's default integer for counts."""
        kind = self._kind
        return counts.count_type() if kind.discrete else kind._joint_type()

    # Draws

    @public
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
        draws = self._draw(key, sample_shape, None, method, origin, max_proposals, on_failure)[0]
        if draws.dtype.kind == "i":
            _require_held(draws)
        return draws

    @public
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
        return self._draw(key, sample_shape, "info", method, origin, max_proposals, on_failure)

    @public
    def sample_and_log_prob(
        self, key: Array, sample_shape: int | Sequence[int] = ()
    ) -> tuple[Array, Array]:
        """The draws of `sample`, and the log-density at each before it is rounded.

        Both are differentiable wherever draws are. Far out every draw rounds onto the bound, so
        `log_prob` of the draws would give a biased entropy, and a wrong gradient of it.

        Examples:
            >>> far = jt.Truncated(jt.Exponential(), low=1e9)
            >>> x, log_prob = far.sample_and_log_prob(jax.random.key(0), (100_000,))
            >>> print(f"{-log_prob.mean():.1f} {far.entropy():.1f} {far.log_prob(x).mean():.1f}")
            1.0 1.0 0.0
        """
        if self.discrete:
            x = self.sample(key, sample_shape)
            return x, self.log_prob(x)
        return self._draw(key, sample_shape, "log_prob")

    def _draw(
        self,
        key: Array,
        sample_shape: Any,
        extra: Any,
        method: str = "auto",
        origin: Any = None,
        max_proposals: Any = None,
        on_failure: str = "nan",
    ) -> tuple[Array, Any]:
        for name, value in (("method", method), ("on_failure", on_failure)):
            if value not in _CHOICES[name]:
                choices = ", ".join(map(repr, _CHOICES[name]))
                raise ValueError(f"{name} must be one of {choices}, got {value!r}")
        inputs.require_key(key)
        kind = self._kind
        shape = inputs.as_shape("sample_shape", sample_shape) + kind.batch_shape
        if (known_size(shape) or 0) > 2**32:
            raise ValueError(
                f"one call gives at most 2**32 draws, got shape {shape}; split the key"
            )
        limit = inputs.as_limit("max_proposals", max_proposals, MAX_ROUNDS) or DEFAULT_MAX_PROPOSALS
        if (origin := _as_origin(origin, kind)) is not None:
            joint = inputs.joint_shape({"origin": origin.shape, "the draws": shape})
            if joint != shape:
                raise ValueError(
                    f"origin must broadcast to the draws' shape {shape}, got {origin.shape}"
                )
        return kind.draw(key, Plan(shape, method, limit, on_failure == "mode", extra), origin)

    # Probabilities

    @public
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density at x, or the log-probability of a count or of a censoring limit.

        It is -inf where the law has no values.

        Examples:
            >>> print(f"{jt.Truncated(jt.Normal(), low=40.0).log_prob(41.0):.3f}")
            -36.810
        """
        return self._at(x, "log_prob", lambda log: log, log=True)

    @public
    def prob(self, x: ArrayLike) -> Array:
        """The exponential of `log_prob(x)`."""

        def exponential(log: Array) -> Array:
            value = jnp.exp(log)
            if not (self.discrete and is_traced(log)):
                return value
            # A probability of 0 may still grow, which its logarithm cannot show.
            return jnp.where(log == -jnp.inf, self._kind.underived(value), value)

        return self._at(x, "log_prob", exponential)

    @public
    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X <= x)."""
        return self._at(x, "log_tails", lambda logs: logs[0], log=True)

    @public
    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x)."""
        return self._at(x, "log_tails", lambda logs: logs[1], log=True)

    @public
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return self._of_tails(x, probability)

    @public
    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), with all its digits however small it is."""
        return self._of_tails(x, lambda lower, upper: probability(upper, lower))

    def _of_tails(self, x: ArrayLike, function: Callable[[Array, Array], Array]) -> Array:
        own = type(self)
        if own.log_cdf is Distribution.log_cdf and own.log_sf is Distribution.log_sf:
            return self._at(x, "log_tails", lambda logs: function(*logs))
        return function(self.log_cdf(x), self.log_sf(x))  # a user's family has its own

    def _at(self, x: Any, query: str, finish: Callable[[Any], Array], log: bool = False) -> Array:
        kind = self._kind

        def ask(x: Array, fractional: Array | None) -> Any:
            inputs.joint_shape({"x": x.shape, "the batch": kind.batch_shape})
            return getattr(kind, query)(x, fractional)

        whole = kind.discrete
        return points.faithful(lambda x: finish(points.at(ask, x, whole)), "x", x, whole, log)

    @public
    def log_prob_between(
        self,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> Array:
        """The log-likelihood of a value that is known only to lie in an interval.

        It is the log of the interval's probability, and `log_prob` where `low == high`. So one
        call serves a column of exact, left-, right- and interval-censored rows. It is -inf where
        the bounds miss the law.

        Args:
            low: An inclusive lower bound. `None` or -inf means none.
            high: An inclusive upper bound.
            above: A strict lower bound, in place of `low`.
            below: A strict upper bound, in place of `high`.

        Raises:
            ValueError: If concrete bounds are NaN or leave no number between them. Traced ones
                give NaN in their own row instead.

        Examples:
            >>> low, high = [1.0, None, 40.0, 1.0], [1.0, -40.0, None, 2.0]
            >>> print(*(f"{x:.2f}" for x in jt.Normal().log_prob_between(low, high)))
            -1.42 -804.61 -804.61 -2.00
        """
        kind, given = self._kind, named(low, high, above, below)
        return points.between(
            lambda given: kind.log_prob_between(*rows_of(kind, given)), given, kind.discrete
        )

    # Quantiles

    @public
    def icdf(self, p: ArrayLike, *, log: bool = False, origin: ArrayLike | None = None) -> Array:
        """The smallest x with cdf(x) >= p. For counts it is an integer.

        Args:
            p: The probability. 0 and 1 give the law's ends, and a p beyond them gives NaN.
            log: Whether p is a log-probability, which may be of any size.
            origin: Return x - origin, formed before x is rounded. An integer for counts.

        Examples:
            >>> print(f"{jt.Normal().icdf(0.025):.2f} {jt.Normal().icdf(-5000.0, log=True):.2f}")
            -1.96 -99.94
        """
        return self._quantile_at(p, False, log, origin)

    @public
    def isf(self, p: ArrayLike, *, log: bool = False, origin: ArrayLike | None = None) -> Array:
        """The smallest x with sf(x) <= p. Its arguments are those of `icdf`.

        It keeps the digits of a small p, which `icdf(1 - p)` loses.

        Examples:
            >>> print(f"{jt.Exponential().isf(1e-30):.2f}", jt.Poisson(4.0).isf(-100.0, log=True))
            69.08 56
        """
        return self._quantile_at(p, True, log, origin)

    def median(self) -> Array:
        """`icdf(0.5)`."""
        return self.icdf(0.5)

    def _quantile_at(self, p: Any, upper: bool, log: bool, origin: Any) -> Array:
        kind = self._kind
        origin = _as_origin(origin, kind)

        def ask(p: Any) -> Array:
            p, own = inputs.as_real("p", p), {} if origin is None else {"origin": origin.shape}
            inputs.joint_shape({"p": p.shape, **own, "the batch": kind.batch_shape})
            return kind.quantile(Level(p, upper, bool(log)), origin)

        return points.faithful(ask, "p", p, False, False)

    # Moments

    @public
    def mean(self, origin: ArrayLike | None = None) -> Array:
        """E[X] - origin, formed before the mean is rounded. It is inf or NaN if there is no mean.

        Examples:
            >>> print(f"{jt.Censored(jt.Normal(), low=5.0).mean(origin=5.0):.3e}")
            5.346e-08
        """
        kind = self._kind
        if origin is None:
            return kind.mean(None)
        whole = kind.discrete and inputs.is_whole(origin)
        origin = (
            inputs.as_count("origin", origin, "exact")
            if whole
            else inputs.as_real("origin", origin)
        )
        inputs.joint_shape({"origin": origin.shape, "the batch": kind.batch_shape})
        return kind.mean(origin)

    @public
    def variance(self) -> Array:
        """E[(X - mean)²]. It is inf or NaN if there is none."""
        return self._kind.spread(root=False)

    @public
    def stddev(self) -> Array:
        """The standard deviation, even where the variance overflows."""
        return self._kind.spread(root=True)

    @public
    def mode(self) -> Array:
        """The most likely x.

        Raises:
            NotImplementedError: For a mixture, a sum or a censored law.
        """
        return self._kind.mode()

    @public
    def entropy(self) -> Array:
        """-E[log_prob(X)], in nats.

        Raises:
            NotImplementedError: For a mixture, a sum or a censored law.
        """
        return self._kind.entropy()

    @public
    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """E f(X). Gradients reach the law, and whatever f closes over.

        f maps one float to one number, for counts too, and must be smooth. The result is inf or
        NaN where the expectation does not exist, and NaN where the integral's error is too large.

        Examples:
            >>> print(f"{jt.Pareto(1.0, 0.6).expect(jnp.sqrt):.3f}", jt.Cauchy().expect(jnp.abs))
            6.000 inf
        """
        kind = self._kind
        return kind.expect(as_closure(f, kind._joint_type()))

    @public
    def crps(self, y: ArrayLike) -> Array:
        """The continuous ranked probability score of the law as a forecast of y. Lower is better.

        It is the integral of (cdf(x) - [x >= y])² over x, and +inf where that diverges. It is
        differentiable.

        Examples:
            >>> print(f"{jt.Truncated(jt.Normal(1.0, 2.0), low=0.0).crps(3.0):.4f}")
            0.6878
        """
        kind = self._kind

        def ask(y: Any) -> Array:
            y = inputs.as_real("y", y)
            inputs.joint_shape({"y": y.shape, "the batch": kind.batch_shape})
            return kind.crps(y)

        return points.faithful(ask, "y", y, False, False)


def _as_origin(origin: Any, kind: Kind) -> Array | None:
    if origin is None:
        return None
    if kind.discrete:
        return inputs.as_count("origin", origin, "exact")
    return inputs.checked("origin", origin, inputs.REAL)


def _require_held(draws: Array) -> None:
    """Raises if one of these counts is concrete, and has overflowed."""
    if (known := inputs.concrete(draws)) is not None and known.size:
        top = counts.infinity()
        if known.max() == top or (known.min() <= -top and (known == -top).any()):
            wider = "" if jax.config.jax_enable_x64 else ", or set jax_enable_x64"
            raise ValueError(f"a draw overflows {draws.dtype}; cut the law with high={wider}")
