"""NumPyro's distributions as jaxtrunc's families."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxtrunc as jt
from jaxtrunc._core import inputs
from jaxtrunc._distributions.truncated import unwrapped


def _same(family: Callable[..., jt.Family], *names: str) -> Callable[[Any], jt.Family]:
    return lambda base: family(**{name: getattr(base, name) for name in names})


def _gamma_poisson(base: Any) -> jt.Family:
    return jt.NegativeBinomial(base.concentration, logits=-jnp.log(base.rate))


# By exact type: a subclass may be another law.
FAMILIES: dict[type, Callable[[Any], jt.Family]] = {
    dist.Beta: _same(jt.Beta, "concentration1", "concentration0"),
    dist.BetaProportion: _same(jt.Beta, "concentration1", "concentration0"),
    dist.BinomialLogits: _same(jt.Binomial, "total_count", "logits"),
    dist.BinomialProbs: _same(jt.Binomial, "total_count", "probs"),
    dist.Cauchy: _same(jt.Cauchy, "loc", "scale"),
    dist.Chi2: _same(jt.Gamma, "concentration", "rate"),
    dist.DoublyTruncatedPowerLaw: _same(jt.PowerLaw, "alpha", "low", "high"),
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
    dist.LogUniform: lambda base: jt.PowerLaw(-1.0, base.low, base.high),
    dist.Logistic: _same(jt.Logistic, "loc", "scale"),
    dist.LowerTruncatedPowerLaw: lambda base: jt.PowerLaw(base.alpha, base.low, math.inf),
    dist.NegativeBinomial2: _gamma_poisson,
    dist.NegativeBinomialLogits: _same(jt.NegativeBinomial, "total_count", "logits"),
    dist.NegativeBinomialProbs: _same(jt.NegativeBinomial, "total_count", "probs"),
    dist.Normal: _same(jt.Normal, "loc", "scale"),
    dist.Pareto: _same(jt.Pareto, "scale", "alpha"),
    dist.Poisson: _same(jt.Poisson, "rate"),
    dist.StudentT: _same(jt.StudentT, "df", "loc", "scale"),
    dist.Uniform: _same(jt.Uniform, "low", "high"),
    dist.Weibull: _same(jt.Weibull, "scale", "concentration"),
}


def convert(base: Any) -> jt.Family | jt.Truncated:
    """The law that a base stands for."""
    if isinstance(base, jt.Family | jt.Truncated):
        return base
    if type(base) not in FAMILIES:
        names = ", ".join(kind.__name__ for kind in FAMILIES)
        raise TypeError(
            f"base must be a jaxtrunc family or one of NumPyro's {names}; "
            f"got {type(base).__name__}. Apply to_event or mask last, "
            "and use jt.LogConcave for another density"
        )
    return FAMILIES[type(base)](base)


def as_mixture(
    base: Any, component: Callable[[Any], Any], bounds: dict[str, Any]
) -> jt.TruncatedMixture | None:
    """A base that is a mixture, cut to the bounds; or None. `component` converts its parts."""
    if isinstance(base, jt.TruncatedMixture):
        if all(bound is None for bound in bounds.values()):
            return base
        if base._is_union or jax.tree.leaves(base._intervals):
            raise ValueError("the mixture has bounds already; give them in one place")
        return jt.TruncatedMixture(base.components, base._weights, logits=base._logits, **bounds)
    if type(base) is dist.MixtureGeneral:
        laws = list(map(component, base.component_distributions))
    elif type(base) is dist.MixtureSameFamily:
        laws = _unstacked(component(base.component_distribution), base.mixture_size)
    else:
        return None
    mixing = base.mixing_distribution
    if isinstance(mixing, dist.CategoricalLogits):
        return jt.TruncatedMixture(laws, logits=mixing.logits, **bounds)
    return jt.TruncatedMixture(laws, mixing.probs, **bounds)


def _unstacked(law: Any, count: int) -> list[Any]:
    """The laws along the last axis of a batch."""
    if unwrapped(law, "the component")[0].shared_fields:
        raise TypeError("give components with a density of your own one by one, in a sequence")

    def at(index: int) -> Any:
        with jax.ensure_compile_time_eval():
            return jax.tree.map(lambda x: x[..., index % x.shape[-1]] if x.ndim else x, law)

    return list(map(at, range(count)))


def fold(low: Any, above: Any) -> tuple[Any, Any]:
    """The lower bounds of a half-law, which is a whole one cut at 0."""
    if low is None and above is None:
        return 0.0, None
    bounds = (None if x is None else inputs.as_real("low", x) for x in (low, above))
    low, above = (None if x is None else jnp.where(x < 0, 0, x) for x in bounds)
    return low, above
