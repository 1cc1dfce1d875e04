"""`jt.Truncated` as a NumPyro distribution."""

from __future__ import annotations

import warnings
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
from jaxtrunc._backend.context import is_traced
from jaxtrunc._core import inputs
from jaxtrunc._distributions.built_in import LocationScale
from jaxtrunc._distributions.mixture import Mixed
from jaxtrunc._mixtures.mixture import Leaf
from jaxtrunc._queries.single import Single
from jaxtrunc._special import counts
from jaxtrunc.numpyro._adapter import ScalarAdapter
from jaxtrunc.numpyro._bases import HALVES, as_mixture, convert, fold, within_period
from jaxtrunc.numpyro._support import CountRange, Range, RangeAbove, RangeBelow, with_zero


class Truncated(ScalarAdapter):
    """`jt.Truncated` as a NumPyro distribution: a prior, a likelihood or part of a guide.

    Args:
        base: A jaxtrunc family, a univariate NumPyro distribution, or a truncated law. It may also
            be a mixture of those.
        low: An inclusive lower bound.
        high: An inclusive upper bound.
        above: A strict lower bound, in place of `low`.
        below: A strict upper bound, in place of `high`.
        validate_args: Whether `log_prob` warns of values outside the support. Concrete
            parameters and bounds are always checked.

    Attributes:
        truncated: The `jt.Truncated` or `jt.TruncatedMixture` inside.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxtrunc.numpyro import Truncated
        >>> print(f"{Truncated(dist.Poisson(2.0), low=1).mean:.4f}")
        2.3130
    """

    pytree_data_fields = ("truncated",)
    truncated: Any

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
        foreign = isinstance(base, dist.Distribution) and not isinstance(base, Truncated)
        shape = base.batch_shape if foreign else ()
        if isinstance(base, dist.ExpandedDistribution):
            base = base.base_dist
        if type(base) in HALVES:
            low, above = fold(low, above)
        law = base.truncated if isinstance(base, Truncated) else base
        bounds = within_period([base], {"low": low, "high": high, "above": above, "below": below})
        law = as_mixture(law, plain, bounds) or jt.Truncated(convert(law), **bounds)
        shape = inputs.joint_shape({"the base": shape, "the bounds": law.batch_shape})
        self.truncated = law if shape == law.batch_shape else law._broadcast(shape)
        super().__init__(shape, validate_args=validate_args)

    def _leaves(self) -> list[Leaf]:
        """Each family within the law, with all its bounds."""
        kind = self.truncated._kind
        return (
            [Leaf(kind.family, kind.bounds, False, 0)]
            if isinstance(kind, Single)
            else kind.mixture.leaves()
        )

    @constraints.dependent_property(event_dim=0)
    def support(self) -> Any:
        """The interval, within the family's own support."""
        leaves = self._leaves()
        low, high = (self._fitted(end) for end in (self.low, self.high))
        if self.truncated.discrete:
            return CountRange(low, high)
        sides = (
            [np.all(x.reduced(side, np.any)) for side in x.interval.endless_sides(x.family)]
            for x in leaves
        )
        no_low, no_high = map(any, zip(*sides, strict=True))
        if no_low and no_high:
            return constraints.real
        support = (RangeBelow if no_low else RangeAbove if no_high else Range)(low, high)
        if isinstance(self.truncated._kind, Single) and isinstance(
            family := leaves[0].family, LocationScale
        ):
            loc, scale = map(inputs.concrete, (family.loc, family.scale))
            support.bulk = None if loc is None or scale is None else (loc, scale)
        return support

    def _validate_sample(self, value: ArrayLike) -> Any:
        # Only a warning is needed, as `log_prob` is -inf outside the interval anyway.
        if inputs.concrete(value) is not None and not is_traced(self.truncated):
            # Enumeration and zero-inflation ask about counts from 0.
            support = with_zero(self.support) if self.truncated.discrete else self.support
            if (inside := inputs.concrete(support(value))) is not None and not inside.all():
                warnings.warn("Out-of-support values provided to log prob method.", stacklevel=3)
        return True

    @property
    def has_rsample(self) -> bool:
        """Whether draws have pathwise gradients: not counts, nor those that jump a union's gaps."""
        kind = self.truncated._kind
        return not (kind.discrete or (isinstance(kind, Mixed) and kind.mixture.has_gaps))

    @property
    def has_enumerate_support(self) -> bool:
        """Whether the law is on counts from 0 up to a bound that is known while tracing."""
        return self._largest_count() is not None

    def _largest_count(self) -> int | None:
        if not self.truncated.discrete:
            return None
        ends = [x.interval.known_ends(x.family) for x in self._leaves()]
        lowest, highest = min(np.min(x) for x, _ in ends), max(np.max(x) for _, x in ends)
        return int(highest) if lowest >= 0 and highest < counts.infinity() else None

    def enumerate_support(self, expand: bool = True) -> Array:
        """The counts from 0, as NumPyro requires. Those below `low` have probability 0."""
        if (largest := self._largest_count()) is None:
            raise NotImplementedError(
                "enumeration needs non-negative counts with a concrete upper bound"
            )
        values = jnp.arange(largest + 1).reshape((-1,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, (largest + 1, *self.batch_shape)) if expand else values

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self.truncated.log_prob(value)

    def entropy(self) -> Array:
        return self.truncated.entropy()

    @property
    def mode(self) -> Array:
        return self.truncated.mode()


def plain(base: Any) -> Any:
    """The law that a base stands for. A whole family stays so, as its tails are the fastest."""
    if isinstance(base, jt.Distribution):
        return base
    law = (base if isinstance(base, Truncated) else Truncated(base)).truncated
    whole = isinstance(law, jt.Truncated) and not jax.tree.leaves(law._interval)
    return law.base if whole else law
