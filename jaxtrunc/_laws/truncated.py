"""The class that users hold: it checks input, then delegates."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.interval import Interval
from jaxtrunc._family import queries
from jaxtrunc._family.base import Family
from jaxtrunc._measure.inspection import COMPLAINTS, NOT_CONCAVE
from jaxtrunc._sampling.batching import Plan
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import MAX_ROUNDS
from jaxtrunc._sampling.rejection import DEFAULT_MAX_PROPOSALS
from jaxtrunc._special import counts

Method = Literal["auto", "tangent", "devroye", "inverse"]
OnFailure = Literal["nan", "mode"]


@jax.tree_util.register_pytree_with_keys_class
class Truncated:
    """A family cut to an interval. It is an immutable pytree.

    Parameters and bounds broadcast into `batch_shape`. Bounds are in the data's units, and `None`
    or an infinite value means no bound. For counts, a fractional bound is rounded inward.

    Args:
        base: The untruncated law, such as `jt.Gamma(2.0)`.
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
        base: Family,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
    ) -> None:
        if not isinstance(base, Family):
            raise TypeError(
                f"base must be a jaxtrunc family such as jt.Normal(0, 1), got {base!r}; "
                "jaxtrunc.numpyro.Truncated takes NumPyro's distributions"
            )
        self._base, self._interval = base, Interval.of(base, low, high, above, below)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        key = jax.tree_util.GetAttrKey
        return [(key("base"), self._base), (key("_interval"), self._interval)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> Truncated:
        dist = object.__new__(cls)
        dist._base, dist._interval = children
        return dist

    def __repr__(self) -> str:
        low, high, strict = self._interval.low, self._interval.high, self._interval.strict
        bounds = {"above" if strict[0] else "low": low, "below" if strict[1] else "high": high}
        listed = "".join(f", {name}={value}" for name, value in bounds.items() if value is not None)
        return f"Truncated({self.base!r}{listed})"

    @property
    def base(self) -> Family:
        """The untruncated law."""
        return self._base

    @property
    def low(self) -> Array:
        """The interval's lower end, within the support."""
        return queries.ends(self.base, self._interval)[0]

    @property
    def high(self) -> Array:
        """The interval's upper end, within the support. For counts, +inf is the largest integer."""
        return queries.ends(self.base, self._interval)[1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which parameters and bounds broadcast."""
        return inputs.joint_shape(self.base.shapes() | self._interval.shapes())

    @property
    def dtype(self) -> np.dtype:
        """The type of the draws: JAX's default integer for counts."""
        return counts.count_type() if self.base.discrete else self.base.joint_type(self._interval)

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
                fastest exact route.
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
        return self._sample(key, sample_shape, method, origin, max_proposals, on_failure, False)[0]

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
        return self._sample(key, sample_shape, method, origin, max_proposals, on_failure, True)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density, or for counts the log-probability. It is -inf outside the interval."""
        return self._at(queries.log_prob, x)

    def prob(self, x: ArrayLike) -> Array:
        """The density, or for counts the probability."""
        return jnp.exp(self.log_prob(x))

    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X <= x)."""
        return self._at(queries.log_tails, x)[0]

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return queries.probability(*self._at(queries.log_tails, x))

    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x)."""
        return self._at(queries.log_tails, x)[1]

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return queries.probability(*self._at(queries.log_tails, x)[::-1])

    def icdf(self, p: ArrayLike) -> Array:
        """The smallest x with cdf(x) >= p. 0 and 1 give the interval's ends, and other p NaN."""
        p = inputs.as_real("p", p)
        inputs.joint_shape({"p": p.shape, "the batch": self.batch_shape})
        return self._ask(queries.icdf, p)

    def log_mass(self) -> Array:
        """The log of the base law's probability of the interval."""
        return self._ask(queries.log_mass)

    def mean(self, origin: ArrayLike | None = None) -> Array:
        """E[X] - origin, formed before the mean is rounded. inf or NaN if there is no mean."""
        origin = 0 if origin is None else origin
        whole = self.base.discrete and inputs.is_whole(origin)
        origin = (
            inputs.as_count("origin", origin, "exact")
            if whole
            else inputs.as_real("origin", origin)
        )
        inputs.joint_shape({"origin": origin.shape, "the batch": self.batch_shape})
        return self._ask(queries.mean, origin)

    def variance(self) -> Array:
        """The variance. inf or NaN if there is none."""
        return self._ask(queries.spread)[0]

    def stddev(self) -> Array:
        """The standard deviation, even where the variance leaves the float range."""
        return self._ask(queries.spread)[1]

    def median(self) -> Array:
        """`icdf(0.5)`."""
        return self.icdf(0.5)

    def mode(self) -> Array:
        """The most likely x in the interval."""
        return self._ask(queries.mode)

    def entropy(self) -> Array:
        """-E[log_prob(X)], in nats."""
        return self._ask(queries.entropy)

    def _ask(self, query: Callable[..., Any], *arguments: Any) -> Any:
        if not self.base.trusted:
            code, place = map(inputs.concrete, queries.fault(self.base, self._interval))
            if code is not None and place is not None:
                self._complain(code, place)
        return query(self.base, self._interval, *arguments)

    def _complain(self, code: np.ndarray, place: np.ndarray) -> None:
        if code.any():
            index, where = inputs.first_index(code > 0)
            complaint = COMPLAINTS[int(code[index])].format(f"{place[index]:.6g}")
            raise ValueError(f"the density of {type(self.base).__name__}{where} {complaint}")

    def _at(self, query: Callable[..., Any], x: ArrayLike) -> Any:
        x, fractional = inputs.as_point(x, self.base.discrete)
        inputs.joint_shape({"x": x.shape, "the batch": self.batch_shape})
        return self._ask(query, x, fractional)

    def _sample(
        self,
        key: Array,
        sample_shape: Any,
        method: str,
        origin: Any,
        max_proposals: Any,
        on_failure: str,
        with_info: bool,
    ) -> tuple[Array, SampleInfo]:
        _require_choice("method", method, Method)
        _require_choice("on_failure", on_failure, OnFailure)
        _require_key(key)
        shape = _shape(sample_shape) + self.batch_shape
        if math.prod(shape) > 2**32:
            raise ValueError(
                f"one call gives at most 2**32 draws, got shape {shape}; split the key"
            )
        limit = DEFAULT_MAX_PROPOSALS if max_proposals is None else max_proposals
        if not (isinstance(limit, int | np.integer) and 1 <= limit <= MAX_ROUNDS):
            raise ValueError(
                f"max_proposals must be an integer from 1 to {MAX_ROUNDS}, got {limit!r}"
            )
        if origin is not None:
            discrete = self.base.discrete
            origin = (
                inputs.as_count("origin", origin, "exact")
                if discrete
                else inputs.checked("origin", origin, inputs.REAL)
            )
            if inputs.joint_shape({"origin": origin.shape, "the draws": shape}) != shape:
                raise ValueError(
                    f"origin must broadcast to the draws' shape {shape}, got {origin.shape}"
                )
        plan = Plan(shape, "tangent" if method == "auto" else method, int(limit))
        query = functools.partial(
            queries.sample, plan=plan, impute=on_failure == "mode", with_info=with_info
        )
        x, info, breach = self._ask(query, key, origin)
        if breach is not None and (place := inputs.concrete(breach)) is not None:
            self._complain(np.where(np.isnan(place), 0, NOT_CONCAVE), place)
        return x, info


def _require_choice(name: str, value: Any, choices: Any) -> None:
    if value not in get_args(choices):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, get_args(choices)))}, got {value!r}"
        )


def _require_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and (dtype != np.uint32 or key.ndim == 0):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if key.ndim != (0 if typed else 1):
        raise ValueError(f"key must be a single key, got shape {key.shape}; use jax.vmap for many")


def _shape(sample_shape: Any) -> tuple[int, ...]:
    sizes = sample_shape if np.iterable(sample_shape) else (sample_shape,)
    try:
        shape = tuple(map(operator.index, sizes))
    except TypeError:
        raise TypeError(f"sample_shape must be static integers, got {sample_shape!r}") from None
    if any(size < 0 for size in shape):
        raise ValueError(f"sample_shape must not be negative, got {shape}")
    return shape
