"""All that a sampler or an integral may know of a family."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.coordinates import Anchor, Coordinate, Linear
from jaxtrunc._core.maps import inside
from jaxtrunc._core.pytrees import Node
from jaxtrunc._core.trees import with_rank
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import sparse_jvp
from jaxtrunc._special.kernels import LogRatio


class Mass(NamedTuple):
    """An interval's mass, in a unit of the family's choice that is about as large.

    Attributes:
        log_unit: The log of the unit. It may overflow to -inf.
        size: The integral of exp(`log_density`) over the interval, in that unit.
        log_shape: The function x -> `log_density(x)` - `log_unit`, without their cancellation.
        log_stretch: A term that was left out of `log_shape`, to be taken off it, and that does not
            depend on the interval: usually log dx/du. Tails keep more digits without it.
    """

    log_unit: Array
    size: Array
    log_shape: Callable[[Array], Array]
    log_stretch: Callable[[Array], Array] | None = None


class Moments(NamedTuple):
    """The `mean` and `variance` of (X - `start`) / `unit`, and the entropy of X."""

    start: Array
    unit: Array  # it has no derivatives
    mean: Array
    variance: Array
    entropy: Array


class Local(NamedTuple):
    """A law about one point, as the `law` of `sign` times the offset in a `coordinate`.

    A map of the law takes its closed forms from this, so no x of it is ever rounded. `law` has a
    `mass_route` and a `_quantile_step`, and lacks the factor exp(`log_factor`).
    """

    coordinate: Coordinate
    anchor: Anchor
    law: Any
    sign: Any = 1
    log_factor: Any = 0.0

    def offset(self, x: Array) -> Array:
        """The variable of `law` at x."""
        return self.sign * self.coordinate.offset(self.anchor, x)


class Recurrence(NamedTuple):
    """A count law about an anchor, in few operations. The functions take a float offset t.

    Attributes:
        step: pmf(anchor + t + 1) / pmf(anchor + t) as a top and a bottom, and their difference.
        log_kernel: The log-ratio, less terms without a parameter. It is the score's source, so
            its value may cancel, but its derivatives in the parameters must not.
        log_first: log pmf(0).
    """

    step: Callable[[Array], tuple[Array, Array, Array]]
    log_kernel: LogRatio
    log_first: Array


class Edge(NamedTuple):
    """`where` a count law is the single `point`, because a parameter is at the end of its range.

    `first` and `second` are the pmf of the next two counts in the `direction`, over the point's.
    """

    where: Array
    point: Array
    direction: Array
    first: Array
    second: Array


class Methods(NamedTuple):
    """What to call for each quantity of a family. `_queries/dispatch.py` chooses them."""

    integrator: Any
    measure: Callable[..., Any]  # an interval's mass, from which the density follows
    log_odds: Callable[..., tuple[Array, Array]]  # of the two tails
    for_quantiles: Callable[..., Any]  # what the next two need of a restriction
    quantile: Callable[..., Array]
    inversion: Callable[..., Any]
    mean: Callable[..., Array]
    spread: Callable[..., Any]
    entropy: Callable[..., Array]
    expectation: Callable[..., Array]
    peak: Callable[..., Anchor]
    mode: Callable[..., Array]
    fault: Callable[..., Any]  # what is wrong with a user's density
    least_for_a_table: int  # so many tails or quantiles of one law are read from a table
    samplers: tuple[str, ...]  # the values that `method=` may have, with the default first
    closed: frozenset[str]  # of density, mass, tails, mean, moments, quantile: those with no loop
    tabled: frozenset[str]  # of those, mode and expectation: those that take some KB for each law
    own_mass: bool  # whether the mass is a formula, which needs no search and no inspection
    inspected: bool  # whether each cut must be shown to be log-concave
    by_base: Callable[..., Any] | None = None  # draws from those of another law, by any method


class Typed(Protocol):
    """What bounds need to know of a family or a mixture."""

    @property
    def discrete(self) -> bool:
        """Whether the law is on the integers."""

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes that make up its batch, by name."""

    def _joint_type(self, *others: Any) -> np.dtype:
        """The float type of a computation on the law and `others`."""


class Hooks(Node):
    """The hooks of a family. `Family` adds the defaults that need a search."""

    constraints: ClassVar[Mapping[str, inputs.Constraint]] = {}
    """The rule for each parameter, by name."""
    discrete: bool = False
    """Whether the law is on the integers."""
    normalized: ClassVar[bool] = False
    """Whether `log_density` integrates to 1."""
    _verified: ClassVar[bool] = False  # known to be smooth and log-concave, so never inspected
    _log_concave: ClassVar[bool] = True  # if false, it needs an `_envelope`
    _power_tail: ClassVar[bool] = False  # whether a pmf falls only as a power
    _kinked: ClassVar[bool] = False  # whether the density is not analytic at its peak
    _has_user_map: ClassVar[bool] = False  # if true, x is not a known function of u

    @property
    def support(self) -> tuple[Any, Any]:
        """The lowest and highest x. May be a class attribute."""
        return -np.inf, np.inf

    @property
    def _widest_support(self) -> tuple[Any, Any]:
        """Ends that hold the support, and are concrete more often: enumeration needs that."""
        return -np.inf, np.inf

    def log_density(self, x: Array) -> Array:
        """The log-density at x in the support, up to a constant. Counts arrive as integers."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density")

    def coordinate(self) -> Coordinate:
        """The coordinate u(x) in which the law is log-concave."""
        return Linear(jnp.ones((), self.dtype))

    def log_ratio(self, anchor: Anchor) -> LogRatio:
        """The function t -> log f(anchor + t) - log f(anchor), where f is the density of u.

        The default subtracts two values of `log_density`. A form without that cancellation
        stays exact at any depth. It is used only away from the peak. For counts it must accept
        an integer t, and a float one for which it continues smoothly between the integers.
        """
        raise NotImplementedError

    def peak(self, low: Array, high: Array) -> Anchor:
        """The anchor where the density of u is highest; it may lie outside [low, high].

        The default searches the interval, from `mode()` if a subclass defines that.
        """
        raise NotImplementedError

    def integral(
        self, anchor: Anchor, start: Array, direction: Array, length: Array
    ) -> Array | None:
        """A closed form for differences of the cdf, or None for quadrature.

        With g the log-ratio, it is the integral of exp(g(start + direction s) - g(start)) over
        0 < s <= `length`, away from the peak. `length` may be infinite. For counts it is a sum.
        """
        return None

    def reach(self, anchor: Anchor, direction: Array) -> Array | None:
        """Where the log-ratio is about -1, or None to search. It affects only speed."""
        return None

    def mass_route(self, low: Array, high: Array) -> Mass | None:
        """A closed form for the mass of [low, high], or None.

        With it, `log_mass`, `log_prob`, the cdf and the sf need no search, integral or check of
        the density. The ends lie in the support, and may be infinite. It is differentiated in
        forward mode, so a branch of `where` that is not taken may be NaN.
        """
        return None

    def _tails_route(self, x: Array) -> tuple[Array, Array] | None:
        """The untruncated law's log-cdf and log-sf at an x inside the support; or None."""
        return None

    def _log_between(self, low: Array, high: Array) -> Array | None:
        """If one integral gives both: an interval's log-mass, or a point's log-density; or None."""
        return None

    def _mild_tail(self, x: Array) -> tuple[Array, Array, Array] | None:
        """Whether one of them is the lower, its log, and where that short way is exact; or None."""
        return None

    def _quantile_route(
        self, low: Array, high: Array, p: Array, q: Array, origin: Array
    ) -> Array | None:
        """x - origin, where x has the shares p and q of [low, high] on its sides; or None.

        With it, draws need no loop. For counts it serves draws alone.
        """
        return None

    def _mean_route(self, low: Array, high: Array, origin: Array) -> Array | None:
        """The mean within [low, high], less `origin`; or None."""
        return None

    def _moments_route(self, low: Array, high: Array) -> Moments | None:
        """For a family whose log-density is quadratic: those within [low, high]; or None."""
        return None

    def _crps_route(self, low: Array | None, high: Array | None, y: Array) -> Array | None:
        """The score at y of the law on a half-line, or on the whole line; or None."""
        return None

    def _mode(self) -> Any:
        """The untruncated law's mode, if it has a formula."""
        return None

    def _mean(self) -> Any:
        """The same for its mean."""
        return None

    def _variance(self) -> Any:
        """The same for its variance."""
        return None

    def _log_density_ratio(self, anchor: Anchor, x: Array) -> Array | None:
        """The log-density at x in the support, less `_log_height(anchor)`; or None.

        It is the log-ratio written in x, which leaves a few steps for each of many observations.
        As `mass_route` is, it is differentiated in forward mode.
        """
        return None

    def _log_density_gap(self, x: Array, other: Array) -> Any:
        """The log-density at x less that at `other`, even across the peak and far out; or None."""
        return None

    def _singularities(self, anchor: Anchor) -> Sequence[tuple[Array, Any]] | None:
        """The complex offsets that limit a Gauss panel, as real and imaginary parts; or None.

        They are poles of the density, or where its decay turns into growth.
        """
        return None

    def _local(self, x: Array) -> Local | None:
        """For a built-in law with closed forms: that law about x; or None."""
        return None

    def _recurrence(self, anchor: Array) -> Recurrence | None:
        """For counts from 0 whose steps are linear over linear: their `Recurrence`; or None."""
        return None

    def _edge(self) -> Edge | None:
        """For counts that a finite parameter can make a point mass: their `Edge`; or None."""
        return None

    def _breakpoints(self) -> Sequence[Array] | None:
        """For a density of any shape: the x to look closely at, if any. Otherwise None."""
        return None

    def _envelope(self, cut: Any) -> Any:
        """For counts that are not log-concave: an envelope of their own on a `Cut`; or None.

        It serves where its `used` is true, or everywhere under a `_power_tail`.
        """
        return None

    def _log_height(self, anchor: Anchor) -> Array:
        """The log-density of u at the anchor."""
        if self.discrete:
            return self._guarded_log_density(anchor)
        x = self.coordinate().position(anchor)
        return self.log_density(x) + self.coordinate().log_jacobian(anchor, jnp.zeros_like(x))

    def _mode_guess(self) -> Array | None:
        """Where a search for the peak starts."""
        return None

    def _mode_within(self, low: Array, high: Array) -> Array:
        """The most likely x in [low, high]."""
        raise NotImplementedError

    # For the library's own use

    @property
    def _methods(self) -> Methods:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The type of the draws. Inside a hook it is the float type, for counts too."""
        if self._precision is not None:
            return self._precision
        return counts.count_type() if self.discrete else self._joint_type()

    @property
    def _has_log_ratio(self) -> bool:
        """Whether the log-ratio is more than a difference of `log_density`."""
        return True

    def _is_too_faint(self, high: Array) -> Array | bool:
        """Where counts up to `high` carry a part of the mean with a pmf that underflows."""
        return False

    def _overflows(self, x: Array) -> Array | None:
        """Under a tail that floats cannot exhaust: where a finite x is inf once standardised."""
        return None

    def _outlasts_floats(self) -> Array | bool:
        """Where a part of the mass lies that far out."""
        return False

    @classmethod
    def _unchecked(cls, dtype: Any, **parameters: Any) -> Self:
        """The family as `_cast` would leave it, from parameters that are known to fit."""
        typed = {name: jnp.asarray(value, dtype) for name, value in parameters.items()}
        return object.__new__(cls)._replace(**typed, _precision=dtype)

    def _supplies(self, hook: str) -> bool:
        """Whether the family has its own version of a hook whose default gives None."""
        return getattr(type(self), hook) is not getattr(Hooks, hook)

    def _fallback_point(self, like: Array) -> Array:
        """An x at which to read the density, where its value is not wanted."""
        if self._verified:
            return self._ends()[0] if self.discrete else self.coordinate().inner_point(like)
        start, end = self._ends()
        if not self.discrete:
            return inside(start, end)
        return jnp.maximum(jnp.minimum(jnp.maximum(start, 0) + 1, end - 1), start)

    def _guarded_log_density(self, x: Array) -> Array:
        """`log_density`, safe for reverse mode where a user's density vanishes."""
        return self.log_density(x) if self._verified else _guarded(self, x)

    def _rounding(self, anchor: Anchor) -> Array:
        """The rounding error to expect in the log-ratio."""
        size = (
            jnp.zeros((), self.dtype) if self._has_log_ratio else jnp.abs(self._log_height(anchor))
        )
        return float(jnp.finfo(self.dtype).eps) * size

    def _cast(self, dtype: Any = None) -> Self:
        """The family with parameters of one float type and one rank."""
        dtype = self._precision if dtype is None else dtype
        dtype = self._joint_type() if dtype is None else dtype
        changed = {
            name: jax.tree.map(functools.partial(self._converted, name, dtype=dtype), value)
            for name, value in jax.tree.map(jnp.asarray, self._parameters()).items()
        }
        return self._replace(**changed, _precision=np.dtype(dtype))._with_rank(
            len(self.batch_shape)
        )

    def _converted(self, name: str, value: Array, dtype: Any) -> Array:
        """One parameter as `_cast` leaves it."""
        constraint = self.constraints.get(name, inputs.NUMBER)
        if constraint.whole:
            return inputs.round_count(value, "exact")
        # Only where 0 is an edge does a subnormal number matter. A GPU stores what is flushed.
        harmless = constraint in (inputs.POSITIVE, inputs.REAL, inputs.NUMBER)
        done = self._precision is not None and value.dtype == dtype
        return value.astype(dtype) if harmless or done else inputs.cast(value, dtype)

    def _with_rank(self, rank: int) -> Self:
        """The family with leading axes of size 1 added to its parameters."""
        return self._replace(**with_rank(self._parameters(), rank))

    def _is_valid(self) -> Array:
        """Which elements meet the constraints."""
        valid = jnp.ones((), bool)
        for name, value in self._parameters().items():
            for leaf in jax.tree.leaves(value):
                valid &= self.constraints.get(name, inputs.NUMBER).holds(leaf)
        return valid

    def _ends(self) -> tuple[Array, Array]:
        """`support` as arrays of the type of x."""
        start, end = self.support
        if self.discrete:
            return inputs.as_count("support", start, "low"), inputs.as_count("support", end, "high")
        return jnp.asarray(start, self.dtype), jnp.asarray(end, self.dtype)


@jax.custom_jvp
def _guarded(family: Hooks, x: Array) -> Array:
    return family.log_density(x)


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(primals: tuple[Hooks, Array], tangents: Any) -> tuple[Array, Array]:
    """The slopes of log(0) are NaN, which reverse mode would carry into shared parameters."""
    fixed, place = lax.stop_gradient(primals)
    finite, fallback = jnp.isfinite(value := fixed.log_density(place)), fixed._fallback_point(place)

    def where_finite(family: Hooks, x: Array) -> Array:
        return jnp.where(finite, family.log_density(jnp.where(finite, x, fallback)), value)

    return sparse_jvp(where_finite, primals, tangents)
