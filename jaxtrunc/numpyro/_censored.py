"""Censored data as NumPyro likelihoods."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

import jaxtrunc as jt
from jaxtrunc._core import inputs
from jaxtrunc._distributions.truncated import as_base
from jaxtrunc._multivariate.laws import Multivariate
from jaxtrunc._queries import censoring
from jaxtrunc.numpyro._adapter import Adapter, ScalarAdapter
from jaxtrunc.numpyro._bases import within_period
from jaxtrunc.numpyro._support import CensoredRange, CountRange, OrderedPair
from jaxtrunc.numpyro._truncated import plain


class Censored(ScalarAdapter):
    """`jt.Censored` as a NumPyro likelihood.

    Args:
        base: A jaxtrunc family, a univariate NumPyro distribution, a truncated law or a
            mixture.
        low: Smaller values are seen as this one.
        high: Larger values are seen as this one.
        validate_args: Has no effect: concrete parameters and limits are always checked.

    Attributes:
        censored: The `jt.Censored` inside.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxtrunc.numpyro import Censored
        >>> print(f"{Censored(dist.Normal(40.0, 1.0), low=0.0).log_prob(0.0):.2f}")
        -804.61
    """

    pytree_data_fields = ("censored",)
    censored: jt.Censored
    has_rsample = False  # the density jumps at a limit, which a pathwise gradient would miss

    def __init__(
        self,
        base: Any,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.censored = jt.Censored(
            plain(base), **within_period([base], {"low": low, "high": high})
        )
        super().__init__(self.censored.batch_shape, validate_args=validate_args)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> Any:
        """The base's support, moved within the limits."""
        law, base = self.censored, self.censored.base
        ends = (censoring.clip(*law._kind.operands, end) for end in as_base(base).ends())
        return (CountRange if law.discrete else CensoredRange)(*map(self._fitted, ends))

    def log_prob(self, value: ArrayLike) -> Array:
        return self.censored.log_prob(value)


def _of_vectors(base: Any) -> Multivariate | None:
    """The multivariate law that a base stands for, if any."""
    if type(base) is dist.MultivariateNormal:
        return jt.TruncatedMultivariateNormal(base.loc, scale_tril=base.scale_tril)
    if type(base) is dist.MultivariateStudentT:
        return jt.TruncatedMultivariateStudentT(base.df, base.loc, scale_tril=base.scale_tril)
    law = getattr(base, "truncated", base)
    return law if isinstance(law, Multivariate) else None


class IntervalCensored(Adapter):
    """A NumPyro likelihood for values that are known only to lie between two inclusive bounds.

    An observation is the pair (low, high) on the last axis. It is exact if both are equal, and
    one-sided if one is infinite. A draw is the exact pair (x, x).

    Args:
        base: A jaxtrunc family, a univariate NumPyro distribution, a truncated law or a
            mixture. Or a multivariate normal or t, whose observations have the shape `(d, 2)`.
        validate_args: Has no effect: concrete parameters and pairs are always checked.

    Attributes:
        base: The base as a jaxtrunc law.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxtrunc.numpyro import IntervalCensored
        >>> pairs = jnp.array([[2.0, 2.0], [900.0, jnp.inf]])
        >>> print(IntervalCensored(dist.Exponential(1.0)).log_prob(pairs).tolist())
        [-2.0, -900.0]
    """

    pytree_data_fields = ("base",)
    base: Any
    has_rsample = False

    def __init__(self, base: Any, *, validate_args: bool | None = None) -> None:
        self.base = _of_vectors(base) or plain(base)
        event_shape = (*getattr(self.base, "event_shape", ()), 2)
        super().__init__(self.base.batch_shape, event_shape, validate_args=validate_args)

    @constraints.dependent_property
    def support(self) -> Any:
        """Pairs in order."""
        if len(self.event_shape) > 1:
            return constraints.independent(OrderedPair(False), 1)
        return OrderedPair(self.base.discrete)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = inputs.as_shape("sample_shape", sample_shape)
        x = self._fitted(self.base.sample(key, shape), len(shape))
        return jnp.stack([x, x], -1)

    def log_prob(self, value: ArrayLike) -> Array:
        inputs.require_plain("value", value)
        known = inputs.concrete(value)
        pairs = jnp.asarray(value) if known is None else known
        if pairs.shape[-1:] != (2,):
            raise ValueError(
                f"value must have the pair (low, high) on its last axis, got shape {pairs.shape}"
            )
        if known is None or not (gaps := (known != known).any(-1)).any():
            return self.base.log_prob_between(pairs[..., 0], pairs[..., 1])
        # As for any distribution, NaN gives NaN: such rows may be about to be masked.
        filled = np.where(gaps[..., None], np.array([-np.inf, np.inf], known.dtype), known)
        log_prob, gaps = self.log_prob(filled), gaps.any(tuple(range(1 - len(self.event_shape), 0)))
        return jnp.where(np.broadcast_to(gaps, log_prob.shape), jnp.nan, log_prob)
