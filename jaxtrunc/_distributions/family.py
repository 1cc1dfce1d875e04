"""The class that a family subclasses, and what it gets in return for its hooks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.context import own_transfers
from jaxtrunc._backend.fusion import member
from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.interval import UNBOUNDED, named
from jaxtrunc._core.trees import filled
from jaxtrunc._queries import members, points, queries
from jaxtrunc._queries.members import Method, OnFailure
from jaxtrunc._queries.points import faithful
from jaxtrunc._special import counts
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._univariate import defaults, moments
from jaxtrunc._univariate.anchoring import make_cut

# They hold for one density in one coordinate. A user's own are dropped too.
_ROUTES = (
    *("mass_route", "_tails_route", "_quantile_route", "_mean_route"),
    *("_log_density_ratio", "_singularities", "_recurrence", "_local", "_edge", "_log_density_gap"),
)
_OF_THE_LOG_RATIO = ("reach", "integral", "_verified")
_OF_THE_DENSITY = (
    *_OF_THE_LOG_RATIO,
    *("log_ratio", "peak", "_envelope", "_power_tail", "_log_height", "normalized"),
    *("mode", "_mode_within", "mean", "variance"),
)
# Members that no shortcut relies on.
_HARMLESS = {
    *("constraints", "support", "reach", "normalized", *_ROUTES),
    *("sample", "icdf", "cdf", "sf", "log_cdf", "log_sf", "log_prob_between"),
    *("mode", "mean", "variance", "expect"),
}


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jaxtrunc.")


def stale_hooks(cls: type) -> list[str]:
    """The inherited hooks that were written before something that they rely on was replaced."""
    if _is_ours(cls):
        return []
    if "log_prob" in vars(cls):
        raise TypeError(f"{cls.__name__} must define log_density, from which log_prob follows")

    def level(name: str) -> int:
        """How far up the bases, mixins included, a member is defined."""
        return next(i for i, parent in enumerate(cls.__mro__) if name in vars(parent))

    def outdated(names: tuple[str, ...], changes: list[str], ours_only: bool = True) -> list[str]:
        own = [level(name) for name in changes if not _is_ours(cls.__mro__[level(name)])]
        return [
            name
            for name in names
            if own
            and min(own) < level(name)
            and (_is_ours(cls.__mro__[level(name)]) or not ours_only)
        ]

    members = {name for parent in cls.__mro__ if _is_ours(parent) for name in vars(parent)}
    relied_on = [name for name in members - _HARMLESS if not name.startswith("__")]
    return [
        *outdated(_OF_THE_DENSITY, ["log_density"]),
        *outdated(_OF_THE_LOG_RATIO, ["log_ratio", "peak"]),
        *outdated(_ROUTES, relied_on),
        *outdated(("_tails_route",), ["mass_route"], ours_only=False),
        # On another support, the parent's density no longer integrates to 1.
        *outdated(("_tails_route", "normalized"), ["support"]),
        *outdated(_ROUTES, ["log_density"], ours_only=False),
    ]


def summary(method: Callable[[Any], ArrayLike]) -> Callable[[Any], Array]:
    """Compiles a formula, and gives it the batch's shape and NaN in invalid elements."""

    @jax.jit
    @functools.wraps(method)
    def compiled(self: Family) -> Array:
        family = self._cast()
        value = jnp.asarray(method(family))
        valid = family._is_valid() | filled(0, bool, family._parameters())
        return counts.or_nan(valid, value if counts.is_count(value) else value.astype(family.dtype))

    return compiled


def _vetted(method: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """A member that raises, rather than gives NaN, if a user's density is faulty."""

    @functools.wraps(method)
    def checked(self: Family) -> Array:
        with own_transfers():
            members.validate(family := self._opened(), None)
            return method(family)

    return checked


class Family(Hooks):
    """A law that is log-concave in some coordinate: an immutable pytree of parameters.

    A subclass passes its parameters to `Family.__init__` by name and defines `log_density`.
    Every other hook has a default that it may replace. Hooks see parameters of one float type
    and work element by element.

    Examples:
        >>> class Rayleigh(jt.Family):
        ...     support = (0.0, jnp.inf)
        ...     def log_density(self, x):
        ...         return jnp.log(x) - (x / self.scale) ** 2 / 2
        >>> print(f"{jt.Truncated(Rayleigh(scale=2.0), low=3.0).sf(4.0):.4f}")
        0.4169
    """

    def __init__(self, **parameters: Any) -> None:
        for name, value in inputs.all_checked(parameters, self.constraints).items():
            setattr(self, name, value)
        inputs.joint_shape(self._shapes())

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in stale_hooks(cls):
            setattr(cls, name, getattr(Family, name))

    # Hooks whose defaults work from `log_density` alone

    def log_ratio(self, anchor: Anchor) -> LogRatio:
        return defaults.log_ratio(self, anchor)

    @property
    def _has_log_ratio(self) -> bool:
        """Whether the log-ratio is more than a difference of `log_density`."""
        return type(self).log_ratio is not Family.log_ratio

    def peak(self, low: Array, high: Array) -> Anchor:
        return defaults.search(self, low, high, in_x=False)

    def _mode_guess(self) -> Array | None:
        return None if type(self).mode is Family.mode else self.mode()

    def _mode_within(self, low: Array, high: Array) -> Array:
        if not self._verified:
            return defaults.mode(self, low, high)
        mode = self.mode()
        return jnp.where(mode < low, low, jnp.where(mode > high, high, mode))

    # The untruncated law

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
        """Exact draws of shape `sample_shape + batch_shape`, as by `Truncated.sample`."""
        options = method, origin, max_proposals, on_failure
        return members.held(
            members.sample(self._opened(), UNBOUNDED, key, sample_shape, *options)[0]
        )

    @member
    @faithful
    def icdf(self, p: ArrayLike) -> Array:
        """The smallest x with cdf(x) >= p, in the joint shape of p and the batch."""
        return members.icdf(self._opened(), UNBOUNDED, p)

    @member
    @faithful
    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density or log-probability at x, in the joint shape of x and the batch."""
        return points.at(functools.partial(_log_prob, self._opened()), x, self.discrete)

    @member
    @faithful
    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X <= x), in the joint shape of x and the batch."""
        return points.at(functools.partial(_log_tails, self._opened()), x, self.discrete)[0]

    @member
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x), in the joint shape of x and the batch."""
        return queries.probability(self.log_cdf(x), self.log_sf(x))

    @member
    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), in the joint shape of x and the batch."""
        return queries.probability(self.log_sf(x), self.log_cdf(x))

    @member
    @faithful
    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x), in the joint shape of x and the batch."""
        return points.at(functools.partial(_log_tails, self._opened()), x, self.discrete)[1]

    @member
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
        call serves a column of exact, left-, right- and interval-censored rows. The result has
        the joint shape of the bounds and the batch, and is -inf where they miss the law.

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
        ask = functools.partial(members.log_prob_between, self._opened(), None)
        return points.between(ask, named(low, high, above, below), self.discrete)

    @member
    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """E f(X), of shape `batch_shape`. Gradients reach the law, and whatever f closes over.

        f maps one float to one number, for counts too, and must be smooth. The result is inf
        or NaN where the expectation does not exist, and NaN where its error is too large.

        Examples:
            >>> print(f"{jt.Pareto(1.0, 0.6).expect(jnp.sqrt):.3f}", jt.Cauchy().expect(jnp.abs))
            6.000 inf
        """
        return members.expect(self._opened(), UNBOUNDED, f)

    @_vetted
    @summary
    def mode(self) -> Array:
        """The most likely x, of shape `batch_shape`."""
        cut = make_cut(Restriction(self))
        return cut.or_nan(defaults.mode(cut.family, cut.low, cut.high))

    @_vetted
    @summary
    def mean(self) -> Array:
        """The mean, of shape `batch_shape`. It is inf or NaN if there is none."""
        return moments.mean(Restriction(self), jnp.zeros((), self.dtype))

    @_vetted
    @summary
    def variance(self) -> Array:
        """The variance, of shape `batch_shape`. It is inf or NaN if there is none."""
        return moments.spread(make_cut(Restriction(self))).both_forms()[0]


def _log_prob(family: Family, x: Array, fractional: Array | None) -> Array:
    inputs.joint_shape({"x": x.shape, **family._shapes()})
    if family.normalized:
        return queries.whole_log_prob(family, x, fractional)
    members.validate(family, None, True, () if family.discrete else x)
    return queries.log_prob(family, UNBOUNDED, x, fractional)


def _log_tails(family: Family, x: Array, fractional: Array | None) -> tuple[Array, Array]:
    inputs.joint_shape({"x": x.shape, **family._shapes()})
    members.validate(family, None, True, () if family.discrete else x)
    return queries.log_tails(family, None, x, fractional)
