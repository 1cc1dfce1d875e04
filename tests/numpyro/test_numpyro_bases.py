"""Every class that NumPyro has is a base, or is refused for a stated reason."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import integrate, stats

import jaxtrunc as jt
from jaxtrunc.numpyro import Truncated
from jaxtrunc.numpyro._bases import FAMILIES

PROBS = np.array([0.1, 0.2, 0.3, 0.15, 0.25])
# For each class without a family of ours: its arguments, given a number near 1 or a batch of such.
ARGUMENTS = {
    "AsymmetricLaplace": lambda a: (a / 2, a, 2 * a),
    "AsymmetricLaplaceQuantile": lambda a: (a / 2, a, 0.3),
    "BernoulliLogits": lambda a: (a,),
    "BernoulliProbs": lambda a: (a / 3,),
    "BetaBinomial": lambda a: (a / 2, a / 3, 20),
    "BetaNegativeBinomial": lambda a: (2 * a, 3 * a, 4.0),
    "CategoricalLogits": lambda a: (np.multiply.outer(a, PROBS),),
    "CategoricalProbs": lambda a: (np.broadcast_to(PROBS, (*np.shape(a), 5)),),
    "Dagum": lambda a: (a, 2 * a, a),
    "DiscreteUniform": lambda a: (np.zeros(np.shape(a), int), 7),
    "ExpandedDistribution": lambda a: (dist.SoftLaplace(0.0, 1.0), np.shape(a)),
    "FoldedDistribution": lambda a: (dist.Normal(a, 1.0),),
    "HurdleLogits": lambda a: (dist.Poisson(a), a),
    "HurdlePoisson": lambda a: (0.3, a),
    "HurdleProbs": lambda a: (dist.Poisson(a), 0.3),
    "Independent": lambda a: (dist.Normal(a), 0),
    "Kumaraswamy": lambda a: (a / 2, a),
    "LeftTruncatedDistribution": lambda a: (dist.Normal(a), 0.1),
    "LeftTruncatedGamma": lambda a: (dist.Gamma(a), 0.1),
    "MixtureGeneral": lambda a: (
        dist.Categorical(PROBS[3:] / 0.4),
        [dist.Normal(a), dist.SoftLaplace(a, a)],
    ),
    "MixtureSameFamily": lambda a: (
        dist.Categorical(PROBS),
        dist.SoftLaplace(np.multiply.outer(a, PROBS), 1.0),
    ),
    "OrderedLogistic": lambda a: (a, np.arange(4.0)),
    "RelaxedBernoulliLogits": lambda a: (a, a / 2),
    "RightTruncatedDistribution": lambda a: (dist.Normal(a), 2.0),
    "RightTruncatedGamma": lambda a: (dist.Gamma(a), 2.0),
    "SoftLaplace": lambda a: (a, a),
    "TransformedDistribution": lambda a: (dist.HalfNormal(a), transforms.PowerTransform(a / 3)),
    "TruncatedPolyaGamma": lambda a: (np.shape(a),),
    "TwoSidedTruncatedDistribution": lambda a: (dist.Cauchy(a), 0.1, 2.0),
    "TwoSidedTruncatedGamma": lambda a: (dist.Gamma(a), 0.1, 2.0),
    "VonMises": lambda a: (a, 3 * a),
    "ZeroInflatedLogits": lambda a: (dist.Poisson(a), a),
    "ZeroInflatedPoisson": lambda a: (0.3, a),
    "ZeroInflatedProbs": lambda a: (dist.NegativeBinomial2(a, 2.0), 0.3),
}
REFUSED = {
    "Delta": ((1.0,), "point mass"),
    "HurdleGamma": ((0.3, 2.0, 1.0), "point mass beside a density"),
    "HurdleLogNormal": ((0.3, 2.0, 1.0), "point mass beside a density"),
    "ImproperUniform": ((constraints.real, (), ()), "improper"),
    "LeftCensoredDistribution": ((dist.Normal(), True), "censored already"),
    "RightCensoredDistribution": ((dist.Normal(), True), "censored already"),
    "MaskedDistribution": ((dist.Normal(), False), "mask last"),
    "Dirichlet": ((PROBS,), "not univariate"),
}
# These are refused as the Dirichlet law is.
MULTIVARIATE = """
CAR CirculantNormal DirichletMultinomial EulerMaruyama GaussianCopula GaussianCopulaBeta
GaussianRandomWalk GaussianStateSpace IntervalCensoredDistribution InverseWishart
InverseWishartCholesky LKJ LKJCholesky LowRankMultivariateNormal MatrixNormal MultinomialLogits
MultinomialProbs MultivariateNormal MultivariateStudentT ProjectedNormal SineBivariateVonMises
SineSkewed Unit Wishart WishartCholesky ZeroSumNormal
""".split()  # noqa: SIM905


def test_no_class_is_forgotten():
    classes = inspect.getmembers(dist, inspect.isclass)
    names = {name for name, kind in classes if issubclass(kind, dist.Distribution)}
    known = {*ARGUMENTS, *REFUSED, *MULTIVARIATE, *(kind.__name__ for kind in FAMILIES)}
    assert names - known == {"Distribution"}


@pytest.mark.parametrize("name", [name for name in REFUSED if hasattr(dist, name)])
def test_a_refusal_names_its_reason(name):
    arguments, reason = REFUSED[name]
    with pytest.raises(TypeError, match=reason):
        Truncated(getattr(dist, name)(*arguments))


@pytest.mark.parametrize("a", [1.25, np.array([1.25, 0.75])], ids=["one", "batch"])
@pytest.mark.parametrize(
    "name",
    [name for name in ARGUMENTS if hasattr(dist, name)],
)
def test_each_other_base_is_its_own_density_rescaled(name, a, dtype):
    base = getattr(dist, name)(*ARGUMENTS[name](a))
    base._validate_args = False
    log_density = jax.jit(lambda x: base.log_prob(x) + jnp.zeros(np.shape(a)))
    if base.is_discrete:
        low, high, x = 0, 1 if name.startswith("Bernoulli") else 3, 1
        mass = sum(np.exp(log_density(k)) for k in range(high + 1))
    else:
        low, high, x = 0.2, 0.9, 0.5
        mass = integrate.quad_vec(lambda x: np.exp(log_density(x)), low, high, epsrel=1e-11)[0]
    got = Truncated(base, low, high).log_prob(x)
    assert got.shape == np.shape(a)
    np.testing.assert_allclose(
        got, log_density(x) - np.log(mass), atol=1e-6 if "Hurdle" in name else 1e-9
    )


def test_transforms_become_maps(dtype):
    steps = [transforms.AffineTransform(np.array([1.0, 3.0]), -2.0), transforms.ExpTransform()]
    law = Truncated(dist.TransformedDistribution(dist.Normal(), steps), low=np.exp(201.0))
    assert isinstance(law.truncated.base, jt.Transformed)
    np.testing.assert_allclose(law.truncated.log_mass(), stats.norm.logsf([100, 99]), 1e-12)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_gradients_reach_a_base_without_a_family(shape, dtype):
    def mean(loc):
        return Truncated(
            dist.AsymmetricLaplace(jnp.full(shape, loc), 1.0, 1.0), low=0.0
        ).mean.mean()

    # Of the Laplace law: (loc + exp(-loc) / 2) / (1 - exp(-loc) / 2).
    tail = np.exp(-1) / 2
    np.testing.assert_allclose(
        jax.jit(jax.grad(mean))(1.0), 1 - tail * (1 + tail) / (1 - tail) ** 2
    )
