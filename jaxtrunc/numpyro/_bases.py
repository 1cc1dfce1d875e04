"""NumPyro's distributions as jaxtrunc's families."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import transforms

import jaxtrunc as jt
from jaxtrunc._core import inputs
from jaxtrunc._distributions.truncated import unwrapped
from jaxtrunc.numpyro._densities import as_density, refusal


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
    dist.Gompertz: _same(jt.Gompertz, "concentration", "rate"),
    dist.Gumbel: _same(jt.Gumbel, "loc", "scale"),
    dist.HalfCauchy: _same(jt.Cauchy, "scale"),
    dist.HalfNormal: _same(jt.Normal, "scale"),
    dist.InverseGamma: _same(jt.InverseGamma, "concentration", "rate"),
    dist.Laplace: _same(jt.Laplace, "loc", "scale"),
    dist.Levy: lambda base: jt.Affine(jt.InverseGamma(0.5, base.scale / 2), base.loc),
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


HALVES = dist.HalfNormal, dist.HalfCauchy


def convert(base: Any) -> jt.Family | jt.Truncated:
    """The law that a base stands for. One of the `HALVES` is left to be cut at 0."""
    if isinstance(base, jt.Family | jt.Truncated):
        return base
    kind = type(base)
    if kind in FAMILIES:
        return FAMILIES[kind](base)
    if (reason := refusal(base)) is not None:
        raise TypeError(f"{kind.__name__} cannot be a base: {reason}")
    if kind is dist.Independent:
        return _within(base.base_dist)
    if kind.__module__ == dist.truncated.__name__ and hasattr(base, "base_dist"):
        ends = (getattr(base, name, None) for name in ("low", "high"))
        return jt.Truncated(_within(base.base_dist), *ends)
    if kind.log_prob is dist.TransformedDistribution.log_prob and _are_maps(base):
        return functools.reduce(_mapped, _steps(base.transforms), _within(base.base_dist))
    return as_density(base)


def _within(base: Any) -> jt.Family | jt.Truncated:
    """The law of a distribution that another one is made from."""
    while isinstance(base, dist.ExpandedDistribution):
        base = base.base_dist
    if isinstance(law := getattr(base, "truncated", None), jt.Truncated):
        return law
    return jt.Truncated(convert(base), 0.0) if type(base) in HALVES else convert(base)


def _steps(parts: list[Any]) -> list[Any]:
    nested = (_steps(x.parts) if isinstance(x, transforms.ComposeTransform) else [x] for x in parts)
    return [step for steps in nested for step in steps]


def _are_maps(base: Any) -> bool:
    """Whether each transform is affine, or one function for the whole batch."""
    others = [x for x in _steps(base.transforms) if type(x) is not transforms.AffineTransform]
    return not base.base_dist.event_shape and not any(map(jnp.ndim, jax.tree.leaves(others)))


def _mapped(law: Any, step: Any) -> jt.Family:
    if type(step) is transforms.AffineTransform:
        return jt.Affine(law, step.loc, step.scale)
    # NumPyro's own sigmoid is clipped, which would flatten the tails.
    forward = jax.nn.sigmoid if type(step) is transforms.SigmoidTransform else step
    return jt.Transformed(law, forward, step.inv)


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
    family = unwrapped(law, "the component")[0]
    if family.shared_fields and family is not law:
        raise TypeError("give truncated components with a density of your own one by one")

    def at(index: int) -> Any:
        def each(tree: Any) -> Any:
            return jax.tree.map(lambda x: x[..., index % x.shape[-1]] if x.ndim else x, tree)

        with jax.ensure_compile_time_eval():
            return law.replace(**each(law.parameters())) if family.shared_fields else each(law)

    return list(map(at, range(count)))


def fold(low: Any, above: Any) -> tuple[Any, Any]:
    """The lower bounds of a half-law, which is a whole one cut at 0."""
    if low is None and above is None:
        return 0.0, None
    bounds = (None if x is None else inputs.as_real("low", x) for x in (low, above))
    low, above = (None if x is None else jnp.where(x < 0, 0, x) for x in bounds)
    return low, above
