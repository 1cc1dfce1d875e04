"""`jt.Truncated` as a NumPyro distribution."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

import jaxtrunc as jt
from jaxtrunc._special import counts
from jaxtrunc.numpyro._bases import convert, fold
from jaxtrunc.numpyro._support import CountRange, Range


class Truncated(dist.Distribution):
    """`jt.Truncated` as a NumPyro distribution: a prior, a likelihood or part of a guide.

    Args:
        base: A jaxtrunc family, or the NumPyro distribution that matches one.
        low: An inclusive lower bound.
        high: An inclusive upper bound.
        above: A strict lower bound, in place of `low`.
        below: A strict upper bound, in place of `high`.
        validate_args: Whether `log_prob` warns of values outside the support. Concrete
            parameters and bounds are always checked.

    Attributes:
        truncated: The `jt.Truncated` inside.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxtrunc.numpyro import Truncated
        >>> print(f"{Truncated(dist.Poisson(2.0), low=1).mean:.4f}")
        2.3130
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("truncated",)

    def __init__(
        self,
        base: Any,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        shape = ()
        if isinstance(base, dist.ExpandedDistribution):
            base, shape = base.base_dist, base.batch_shape
        if type(base) in (dist.HalfNormal, dist.HalfCauchy):
            low, above = fold(low, above)
        family = convert(base)
        if shape:
            family = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), family)
        self.truncated = jt.Truncated(family, low, high, above=above, below=below)
        super().__init__(self.truncated.batch_shape, validate_args=validate_args)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> Any:
        """The interval, within the family's own support."""
        kind = CountRange if self.truncated.base.discrete else Range
        return kind(self.low, self.high)

    @property
    def low(self) -> Array:
        """The interval's lower end."""
        return self.truncated.low

    @property
    def high(self) -> Array:
        """The interval's upper end."""
        return self.truncated.high

    @property
    def has_rsample(self) -> bool:
        """Whether draws have pathwise gradients: those of continuous laws do."""
        return not self.truncated.base.discrete

    @property
    def has_enumerate_support(self) -> bool:
        """Whether the law is on counts from 0 up to a bound that is known while tracing."""
        return self._largest_count() is not None

    def _largest_count(self) -> int | None:
        if not self.truncated.base.discrete:
            return None
        lowest, highest = self.truncated._interval.known_ends(self.truncated.base)
        known = np.min(lowest) >= 0 and np.max(highest) < counts.infinity()
        return int(np.max(highest)) if known else None

    def enumerate_support(self, expand: bool = True) -> Array:
        """The counts from 0, as NumPyro requires. Those below `low` have probability 0."""
        if (largest := self._largest_count()) is None:
            raise NotImplementedError(
                "enumeration needs non-negative counts with a concrete upper bound"
            )
        values = jnp.arange(largest + 1).reshape((-1,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, (largest + 1, *self.batch_shape)) if expand else values

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.truncated.sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self.truncated.log_prob(value)

    def cdf(self, value: ArrayLike) -> Array:
        return self.truncated.cdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return self.truncated.icdf(q)

    def entropy(self) -> Array:
        return self.truncated.entropy()

    @property
    def mean(self) -> Array:
        return self.truncated.mean()

    @property
    def variance(self) -> Array:
        return self.truncated.variance()

    @property
    def mode(self) -> Array:
        return self.truncated.mode()
