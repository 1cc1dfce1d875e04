"""Truncated distributions for NumPyro models. Needs the `numpyro` extra."""

from __future__ import annotations

from collections.abc import Callable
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
from jaxtrunc import _inputs
from jaxtrunc._numpyro_support import CountRange, Range
from jaxtrunc._special import counts

__all__ = ["Truncated"]


def _same(family: Callable[..., jt.Family], *names: str) -> Callable[[Any], jt.Family]:
    return lambda base: family(**{name: getattr(base, name) for name in names})


def _gamma_poisson(base: Any) -> jt.Family:
    return jt.NegativeBinomial(base.concentration, logits=-jnp.log(base.rate))


# By exact type: a subclass may be another law.
_FAMILIES: dict[type, Callable[[Any], jt.Family]] = {
    dist.Beta: _same(jt.Beta, "concentration1", "concentration0"),
    dist.BetaProportion: _same(jt.Beta, "concentration1", "concentration0"),
    dist.BinomialLogits: _same(jt.Binomial, "total_count", "logits"),
    dist.BinomialProbs: _same(jt.Binomial, "total_count", "probs"),
    dist.Cauchy: _same(jt.Cauchy, "loc", "scale"),
    dist.Chi2: _same(jt.Gamma, "concentration", "rate"),
    dist.Exponential: _same(jt.Exponential, "rate"),
    dist.Gamma: _same(jt.Gamma, "concentration", "rate"),
    dist.GammaPoisson: _gamma_poisson,
    dist.GeometricLogits: _same(jt.Geometric, "logits"),
    dist.GeometricProbs: _same(jt.Geometric, "probs"),
    dist.Gumbel: _same(jt.Gumbel, "loc", "scale"),
    dist.HalfCauchy: _same(jt.Cauchy, "scale"),
    dist.HalfNormal: _same(jt.Normal, "scale"),
    dist.InverseGamma: _same(jt.InverseGamma, "concentration", "rate"),
    dist.Laplace: _same(jt.Laplace, "loc", "scale"),
    dist.LogNormal: _same(jt.LogNormal, "loc", "scale"),
    dist.Logistic: _same(jt.Logistic, "loc", "scale"),
    dist.NegativeBinomial2: _gamma_poisson,
    dist.NegativeBinomialLogits: _same(jt.NegativeBinomial, "total_count", "logits"),
    dist.NegativeBinomialProbs: _same(jt.NegativeBinomial, "total_count", "probs"),
    dist.Normal: _same(jt.Normal, "loc", "scale"),
    dist.Poisson: _same(jt.Poisson, "rate"),
    dist.StudentT: _same(jt.StudentT, "df", "loc", "scale"),
    dist.Weibull: _same(jt.Weibull, "scale", "concentration"),
}


def _convert(base: Any) -> jt.Family:
    if isinstance(base, jt.Family):
        return base
    if type(base) not in _FAMILIES:
        names = ", ".join(kind.__name__ for kind in _FAMILIES)
        raise TypeError(
            f"base must be a jaxtrunc family or one of NumPyro's {names}; "
            f"got {type(base).__name__}. Apply to_event or mask after truncating, "
            "and use jt.LogConcave for another density"
        )
    return _FAMILIES[type(base)](base)


def _fold(low: Any, above: Any) -> tuple[Any, Any]:
    """The lower bounds of a half-law, which is a whole one cut at 0."""
    if low is None and above is None:
        return 0.0, None
    bounds = (None if x is None else _inputs.as_real("low", x) for x in (low, above))
    low, above = (None if x is None else jnp.where(x < 0, 0, x) for x in bounds)
    return low, above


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
            low, above = _fold(low, above)
        family = _convert(base)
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
