"""`jt.TruncatedMixture` as a NumPyro distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

import jaxtrunc as jt
from jaxtrunc.numpyro._bases import within_period
from jaxtrunc.numpyro._truncated import Truncated, plain


class TruncatedMixture(Truncated):
    """`jt.TruncatedMixture` as a NumPyro distribution, with the choice of component summed out.

    It takes that class's arguments. A component may also be a NumPyro distribution.

    Attributes:
        truncated: The `jt.TruncatedMixture` inside.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxtrunc.numpyro import TruncatedMixture
        >>> law = TruncatedMixture([dist.Exponential(1.0), dist.Uniform(0.0, 1.0)], low=900.0)
        >>> print(f"{law.log_prob(902.0):.2f}")
        -2.00
    """

    def __init__(
        self,
        components: Any,
        weights: ArrayLike | None = None,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        is_one = isinstance(components, jt.Distribution | dist.Distribution)
        laws = [components] if is_one else list(components)
        bounds = {"low": low, "high": high, "above": above, "below": below}
        bounds = within_period(laws, bounds)
        laws = list(map(plain, laws))
        law = jt.TruncatedMixture(laws[0] if is_one else laws, weights, logits=logits, **bounds)
        super().__init__(law, validate_args=validate_args)

    @classmethod
    def union(
        cls, base: Any, intervals: Sequence[tuple[Any, Any]], *, validate_args: bool | None = None
    ) -> TruncatedMixture:
        """`jt.TruncatedMixture.union`. Use it as a likelihood: NUTS rarely crosses a gap."""
        law = object.__new__(cls)
        union = jt.TruncatedMixture.union(plain(base), intervals)
        within_period([base], union._interval.given())
        Truncated.__init__(law, union, validate_args=validate_args)
        return law

    @property
    def weights(self) -> Array:
        """The weights after the cut, on the last axis."""
        return self.truncated.weights
