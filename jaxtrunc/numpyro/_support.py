"""NumPyro constraints whose ends may be traced, or infinite in some elements only."""

from typing import Any, NoReturn

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxtrunc._core import inputs
from jaxtrunc._special import counts
from jaxtrunc.numpyro._transform import OntoRange


class _Ends:
    """A membership test in JAX, since NumPyro's fails on NumPy values with a traced bound."""

    lower_bound: Any
    upper_bound: Any

    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return (x >= self.lower_bound) & (x <= self.upper_bound)

    def __repr__(self) -> str:
        ends = f"lower_bound={self.lower_bound}, upper_bound={self.upper_bound}"
        return f"{type(self).__name__}({ends})"


class Range(_Ends, constraints.interval):
    """A real interval. MCMC re-evaluates latent bounds only for subclasses of `interval`."""

    bulk: tuple[Any, Any] | None = None  # the law's location and scale, if they are concrete

    def feasible_like(self, prototype: Any) -> Array:
        return OntoRange(self)(jnp.zeros(jnp.shape(prototype)))


# NumPyro's transforms make a stock constraint of the kind that their domain is an instance of.
# A stock interval cannot have an infinite end.


class RangeAbove(Range, constraints.greater_than):
    """A range with no upper end."""


class RangeBelow(Range, constraints.less_than):
    """A range with no lower end."""


class IndependentRange(constraints.independent, constraints.interval):
    """Ranges that form one event. As an `interval`, it shows MCMC that its bounds may be latent."""

    def __init__(self, base_constraint: Range, reinterpreted_batch_ndims: int) -> None:
        self.base_constraint = base_constraint
        self.reinterpreted_batch_ndims = reinterpreted_batch_ndims

    @property
    def lower_bound(self) -> Array:
        return self.base_constraint.lower_bound

    @property
    def upper_bound(self) -> Array:
        return self.base_constraint.upper_bound


class CountRange(_Ends, constraints.integer_interval):
    """An interval of counts."""

    def __call__(self, x: Any) -> Array:
        return super().__call__(x) & (jnp.asarray(x) % 1 == 0)

    def feasible_like(self, prototype: Any) -> Array:
        start = jnp.where(
            counts.is_infinite(self.lower_bound), jnp.minimum(self.upper_bound, 0), self.lower_bound
        )
        return start + jnp.zeros(jnp.shape(prototype), start.dtype)


class CensoredRange(Range):
    """A range whose ends hold a mass, so that no gradient-based sampler can move on it."""


class OrderedPair(constraints.Constraint):
    """Two bounds on the last axis, of which either may be infinite."""

    event_dim = 1

    def __init__(self, discrete: bool) -> None:
        self.discrete = discrete

    @property
    def is_discrete(self) -> bool:
        return self.discrete

    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return x[..., 0] <= x[..., 1]

    def feasible_like(self, prototype: Any) -> Array:
        whole = counts.is_count(prototype := jnp.asarray(prototype))
        top = counts.infinity() if whole else jnp.inf
        return jnp.broadcast_to(jnp.array([-top, top], prototype.dtype), prototype.shape)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (), ((), {"discrete": self.discrete})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, OrderedPair) and self.discrete == other.discrete


def _refuse_latent(support: Any) -> NoReturn:
    raise ValueError(
        "a censored site must be observed: its law has no density that inference could follow. "
        "Sample the base instead, and clip it with numpyro.deterministic"
    )


def range_of(low: Any, high: Any, discrete: bool) -> Any:
    """The constraint between two ends, of which None is an absent one."""
    if low is None and high is None and not discrete:
        return constraints.real
    kind = RangeBelow if low is None else RangeAbove if high is None else Range
    top = counts.infinity() if discrete else jnp.inf
    ends = jnp.broadcast_arrays(-top if low is None else low, top if high is None else high)
    if discrete:
        return CountRange(*(inputs.as_count("support", end, "high") for end in ends))
    return kind(*(end.astype(inputs.float_type(ends)) for end in ends))


def with_zero(support: Any) -> Any:
    """The smallest range that holds 0 too. Another constraint stays as it is."""
    if not isinstance(support, Range | CountRange):
        return support
    return type(support)(jnp.minimum(support.lower_bound, 0), jnp.maximum(support.upper_bound, 0))


for kind in (Range, RangeAbove, RangeBelow):
    transforms.biject_to.register(kind, OntoRange.checked)
transforms.biject_to.register(
    IndependentRange,
    lambda event: transforms.IndependentTransform(
        transforms.biject_to(event.base_constraint), event.reinterpreted_batch_ndims
    ),
)
transforms.biject_to.register(CensoredRange, _refuse_latent)
transforms.biject_to.register(OrderedPair, _refuse_latent)
