"""What a family must supply, and what it gets in return."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc import _inputs
from jaxtrunc._coordinates import Anchor, Coordinate, Linear
from jaxtrunc._families import defaults
from jaxtrunc._families.node import Node
from jaxtrunc._measure import density, moments
from jaxtrunc._measure.cut import make_cut
from jaxtrunc._measure.pieces import side_masses
from jaxtrunc._measure.tails import log_tails
from jaxtrunc._special import counts
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._special.trees import filled, with_rank

# What holds for one density only, and so is not inherited by a subclass that changes it.
_SHORTCUTS = (
    *("peak", "reach", "integral", "power_bound", "log_height"),
    *("mode", "mode_within", "mean", "variance"),
)


def summary(method: Callable[[Any], ArrayLike]) -> Callable[[Any], Array]:
    """Compiles a formula, and gives it the batch's shape and NaN in invalid elements."""

    @jax.jit
    @functools.wraps(method)
    def compiled(self: Family) -> Array:
        family = self.cast()
        value = jnp.asarray(method(family))
        valid = family.is_valid() | filled(0, bool, family.parameters())
        if counts.is_count(value):
            return jnp.where(valid, value, counts.missing())
        return jnp.where(valid, value.astype(family.dtype), jnp.nan)

    return compiled


class Family(Node):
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

    constraints: ClassVar[Mapping[str, _inputs.Constraint]] = {}
    """The rule for each parameter, by name."""
    discrete: bool = False
    """Whether the law is on the integers."""
    normalized: ClassVar[bool] = False
    """Whether `log_density` integrates to 1."""
    trusted: ClassVar[bool] = False  # known to be smooth and log-concave, so never inspected
    log_concave: ClassVar[bool] = True  # false where some elements have a `power_bound`
    refinement: ClassVar[int] = 1  # a factor on the number of quadrature nodes

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            setattr(
                self, name, _inputs.checked(name, value, self.constraints.get(name, _inputs.NUMBER))
            )
        _inputs.joint_shape(self.shapes())

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = vars(cls)
        if cls.__module__.startswith("jaxtrunc."):
            return
        if "log_prob" in own:
            raise TypeError(f"{cls.__name__} must define log_density, from which log_prob follows")
        if "log_density" in own:
            stale = [*_SHORTCUTS, "log_ratio", "normalized", "trusted"]
        else:
            stale = ["reach", "integral", "trusted"] if "log_ratio" in own or "peak" in own else []
        for name in stale:
            inherited = next(parent for parent in cls.__mro__ if name in vars(parent))
            if inherited.__module__.startswith("jaxtrunc."):
                setattr(cls, name, vars(Family)[name])

    # Hooks

    @property
    def support(self) -> tuple[Any, Any]:
        """The lowest and highest x. May be a class attribute."""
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
        return defaults.log_ratio(self, anchor)

    def peak(self, low: Array, high: Array) -> Anchor:
        """The anchor where the density of u is highest; it may lie outside [low, high].

        The default searches the interval, from `mode()` if a subclass defines that.
        """
        return defaults.search(self, low, high, in_x=False)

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

    def power_bound(self) -> tuple[Array, Array, Array] | None:
        """For counts that are not log-concave: a mask of such elements, n < 1, and log p.

        There, pmf(k) / ((k + n)**(n - 1) p**k) must fall with k.
        """
        return None

    def log_height(self, anchor: Anchor) -> Array:
        """The log-density of u at the anchor."""
        if self.discrete:
            return self.log_density(anchor)
        x = self.coordinate().position(anchor)
        return self.log_density(x) + self.coordinate().log_jacobian(anchor, jnp.zeros_like(x))

    def mode_guess(self) -> Array | None:
        """Where a search for the peak starts."""
        return None if type(self).mode is Family.mode else self.mode()

    def mode_within(self, low: Array, high: Array) -> Array:
        """The most likely x in [low, high]."""
        if not self.trusted:
            return defaults.search(self, low, high, in_x=True)
        mode = self.mode()
        return jnp.where(mode < low, low, jnp.where(mode > high, high, mode))

    # The untruncated law

    def log_prob(self, x: ArrayLike) -> Array:
        """The log-density, or for counts the log-probability, at x."""
        return _evaluate(self, *_inputs.as_point(x, self.discrete), "log_prob")

    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X <= x)."""
        return _evaluate(self, *_inputs.as_point(x, self.discrete), "log_cdf")

    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x)."""
        return _evaluate(self, *_inputs.as_point(x, self.discrete), "log_sf")

    @summary
    def mode(self) -> Array:
        """The most likely x."""
        cut = make_cut(self)
        return cut.or_nan(defaults.search(cut.family, cut.low, cut.high, in_x=True))

    @summary
    def mean(self) -> Array:
        """The mean: inf or NaN where it does not exist."""
        return moments.mean(make_cut(self), jnp.zeros((), self.dtype))

    @summary
    def variance(self) -> Array:
        """The variance: inf or NaN where it does not exist."""
        scale, variance = moments.scaled_variance(make_cut(self))
        return scale * (scale * variance)

    # For the library's own use

    @property
    def has_log_ratio(self) -> bool:
        """Whether the log-ratio is more than a difference of `log_density`."""
        return type(self).log_ratio is not Family.log_ratio

    def rounding(self, anchor: Anchor) -> Array:
        """The rounding error to expect in the log-ratio."""
        size = jnp.zeros((), self.dtype) if self.has_log_ratio else jnp.abs(self.log_height(anchor))
        return float(jnp.finfo(self.dtype).eps) * size

    def cast(self, dtype: Any = None) -> Self:
        """The family with parameters of one float type and one rank."""
        dtype = self.dtype if dtype is None else dtype
        changed = {
            name: jax.tree.map(functools.partial(self.converted, name, dtype=dtype), value)
            for name, value in jax.tree.map(jnp.asarray, self.parameters()).items()
        }
        return self.replace(**changed, precision=np.dtype(dtype)).with_rank(len(self.batch_shape))

    def converted(self, name: str, value: Array, dtype: Any) -> Array:
        """One parameter as `cast` leaves it."""
        is_count = self.constraints.get(name, _inputs.NUMBER).whole
        return _inputs.round_count(value, "exact") if is_count else value.astype(dtype)

    def with_rank(self, rank: int) -> Self:
        """The family with leading axes of size 1 added to its parameters."""
        return self.replace(**with_rank(self.parameters(), rank))

    def is_valid(self) -> Array:
        """Which elements meet the constraints."""
        valid = jnp.ones((), bool)
        for name, value in self.parameters().items():
            for leaf in jax.tree.leaves(value):
                valid &= self.constraints.get(name, _inputs.NUMBER).holds(leaf)
        return valid

    def ends(self) -> tuple[Array, Array]:
        """`support` as arrays of the type of x."""
        start, end = self.support
        if self.discrete:
            return _inputs.as_count("support", start, "low"), _inputs.as_count(
                "support", end, "high"
            )
        return jnp.asarray(start, self.dtype), jnp.asarray(end, self.dtype)


@functools.partial(jax.jit, static_argnames="what")
def _evaluate(family: Family, x: Array, fractional: Array | None, what: str) -> Array:
    rank = len(_inputs.joint_shape({"x": x.shape, **family.shapes()}))
    dtype = family.joint_type(None if family.discrete else x)
    family = family.cast(dtype).with_rank(rank)
    x, fractional = with_rank(_inputs.cast_point(x, fractional, family.discrete, dtype), rank)
    if what != "log_prob":
        cut = make_cut(family)
        return log_tails(cut, side_masses(cut), x)[what == "log_sf"]
    if not family.normalized:
        return density.log_prob(make_cut(family), x, fractional)
    start, end = family.ends()
    if family.discrete:
        endless, inner = counts.is_infinite(x), start
    else:
        endless, inner = jnp.isinf(x), family.coordinate().inner_point(x)
    inside = (x >= start) & (x <= end) & ~endless & ~fractional
    value = jnp.where(inside, family.log_density(jnp.where(inside, x, inner)), -jnp.inf)
    return jnp.where(family.is_valid() & ~counts.is_nan(x), value, jnp.nan)
