"""NumPyro's distributions as jaxtrunc's families."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

import jaxtrunc as jt
from jaxtrunc._core import inputs
from jaxtrunc._core.interval import named, without_gaps
from jaxtrunc._distributions.transformed import batch_of_maps
from jaxtrunc.numpyro._densities import GATED, as_density, laws_in, refusal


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


def convert(base: Any) -> Any:
    """The law that a base stands for. One of the `HALVES` is left to be cut at 0."""
    if isinstance(base, jt.Distribution):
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
    if _is_mapped(base):
        return functools.reduce(_mapped, _steps(base.transforms), _within(base.base_dist))
    return as_density(base)


def _within(base: Any) -> Any:
    """The law of a distribution that another one is made from."""
    while isinstance(base, dist.ExpandedDistribution):
        base = base.base_dist
    if isinstance(law := getattr(base, "truncated", None), jt.Distribution):
        return law
    return jt.Truncated(convert(base), 0.0) if type(base) in HALVES else convert(base)


def _steps(parts: list[Any]) -> list[Any]:
    nested = (_steps(x.parts) if isinstance(x, transforms.ComposeTransform) else [x] for x in parts)
    return [step for steps in nested for step in steps]


def _is_mapped(base: Any) -> bool:
    """Whether it is a univariate law under transforms of single numbers."""
    if type(base).log_prob is not dist.TransformedDistribution.log_prob:
        return False
    return not base.base_dist.event_shape and not any(x.domain.event_dim for x in base.transforms)


@dataclasses.dataclass(frozen=True)
class _Step:
    """One element of a batch of transforms, or its inverse, given its leaves."""

    structure: Any
    inverse: bool

    def __call__(self, x: Any, *leaves: Any) -> Any:
        step = self.structure.unflatten(leaves)
        return step.inv(x) if self.inverse else step(x)


def _mapped(law: Any, step: Any) -> Any:
    if type(step) is transforms.AffineTransform:
        return jt.Affine(law, step.loc, step.scale)
    if jax.eval_shape(lambda x: step(x), 1.0).shape:
        leaves, structure = jax.tree.flatten(step)
        return batch_of_maps(law, _Step(structure, False), _Step(structure, True), *leaves)
    # NumPyro's own sigmoid is clipped, which would flatten the tails.
    forward = jax.nn.sigmoid if type(step) is transforms.SigmoidTransform else step
    return jt.Transformed(law, forward, step.inv)


def _parts(base: Any, component: Callable[[Any], Any]) -> tuple[Any, dict[str, Any]] | None:
    """The components of a base that is a mixture, and its weights or logits by name; or None."""
    if isinstance(base, GATED) and base.is_discrete:
        # A point at 0, and the base. That of a hurdle law starts at 1.
        law = component(base.base_dist)
        inflated = isinstance(base, dist.discrete.ZeroInflatedProbs)
        laws = [jt.Binomial(0, logits=0.0), law if inflated else jt.Truncated(law, 1)]
        if (logits := vars(base).get("gate_logits")) is not None:
            return laws, {"logits": jnp.stack([logits, jnp.zeros_like(logits)], -1)}
        return laws, {"weights": jnp.stack([base.gate, 1 - base.gate], -1)}
    if type(base) is dist.MixtureGeneral:
        laws = list(map(component, base.component_distributions))
    elif type(base) is dist.MixtureSameFamily:
        laws = component(base.component_distribution)
    else:
        return None
    mixing = base.mixing_distribution
    if isinstance(mixing, dist.CategoricalLogits):
        return laws, {"logits": mixing.logits}
    return laws, {"weights": mixing.probs}


def as_mixture(base: Any, component: Callable[[Any], Any], bounds: dict[str, Any]) -> Any:
    """A base that is a mixture, cut to the bounds; or None. `component` converts its parts."""
    while isinstance(base, dist.ExpandedDistribution | dist.Independent) and not base.event_shape:
        base = base.base_dist
    if (found := _parts(base, component)) is not None:
        return jt.TruncatedMixture(found[0], **found[1], **bounds)
    if isinstance(base, dist.TransformedDistribution) and _is_mapped(base):
        inner = as_mixture(getattr(base.base_dist, "truncated", base.base_dist), component, {})
        base = inner and functools.reduce(_mapped, _steps(base.transforms), inner)
    if not isinstance(base, jt.TruncatedMixture):
        return None
    if all(bound is None for bound in bounds.values()):
        return base
    if jax.tree.leaves(base._interval):
        return jt.Truncated(base, **bounds)
    return base._with(_interval=base._kind.checked_bounds(named(**bounds)))


def within_period(bases: list[Any], bounds: dict[str, Any]) -> dict[str, Any]:
    """The bounds of laws of which one may be on the circle. It is a base on [-π, π] alone."""
    supports = (getattr(x, "support", None) for base in bases for x in laws_in(base))
    if not any(type(support) is type(constraints.circular) for support in supports):
        return bounds

    def checked(name: str, value: Any) -> Any:
        value = inputs.as_real(name, without_gaps(name, value))
        size = abs(value if (known := inputs.concrete(value)) is None else known)
        holds = (size <= np.pi * (1 + 1e-6)) | (size == np.inf)
        if known is None:
            return jnp.where(holds, value, jnp.nan)
        inputs.require(name, known, holds, "within [-π, π] for a circular law, so wrap the angles")
        return value

    return {name: x if x is None else checked(name, x) for name, x in bounds.items()}


def fold(low: Any, above: Any) -> tuple[Any, Any]:
    """The lower bounds of a half-law, which is a whole one cut at 0."""
    if low is None and above is None:
        return 0.0, None
    bounds = (None if x is None else inputs.as_real("low", x) for x in (low, above))
    low, above = (None if x is None else jnp.where(x < 0, 0, x) for x in bounds)
    return low, above
