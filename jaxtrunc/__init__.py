"""Exact, differentiable truncated distributions for JAX."""

from jaxtrunc import _moved  # noqa: F401
from jaxtrunc._core.contract import Mass
from jaxtrunc._core.coordinates import Asinh, Linear, Log, Logit
from jaxtrunc._core.inputs import Constraint
from jaxtrunc._distributions.affine import Affine
from jaxtrunc._distributions.censored import Censored
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._distributions.divergence import kl_divergence
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.mixture import TruncatedMixture
from jaxtrunc._distributions.transformed import Transformed
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._drop_in import truncated_normal
from jaxtrunc._families.beta import Beta
from jaxtrunc._families.binomial import Binomial
from jaxtrunc._families.cauchy import Cauchy
from jaxtrunc._families.convolved import Convolved
from jaxtrunc._families.density import Density
from jaxtrunc._families.ex_gaussian import ExGaussian
from jaxtrunc._families.exponential import Exponential
from jaxtrunc._families.exponential_growth import ExponentialGrowth
from jaxtrunc._families.exponential_power import ExponentialPower
from jaxtrunc._families.gamma import Gamma
from jaxtrunc._families.generalized_extreme_value import GeneralizedExtremeValue
from jaxtrunc._families.generalized_gamma import GeneralizedGamma
from jaxtrunc._families.generalized_pareto import GeneralizedPareto
from jaxtrunc._families.geometric import Geometric
from jaxtrunc._families.gompertz import Gompertz
from jaxtrunc._families.gumbel import Gumbel
from jaxtrunc._families.inverse_gamma import InverseGamma
from jaxtrunc._families.inverse_gaussian import InverseGaussian
from jaxtrunc._families.laplace import Laplace
from jaxtrunc._families.log_concave import LogConcave
from jaxtrunc._families.log_logistic import LogLogistic
from jaxtrunc._families.log_normal import LogNormal
from jaxtrunc._families.logistic import Logistic
from jaxtrunc._families.negative_binomial import NegativeBinomial
from jaxtrunc._families.normal import Normal
from jaxtrunc._families.pareto import Pareto
from jaxtrunc._families.poisson import Poisson
from jaxtrunc._families.power_law import PowerLaw
from jaxtrunc._families.rounded import Rounded
from jaxtrunc._families.schechter import Schechter
from jaxtrunc._families.skew_normal import SkewNormal
from jaxtrunc._families.student_t import StudentT
from jaxtrunc._families.uniform import Uniform
from jaxtrunc._families.weibull import Weibull
from jaxtrunc._families.zipf import Zipf
from jaxtrunc._multivariate.laws import TruncatedMultivariateNormal, TruncatedMultivariateStudentT
from jaxtrunc._sampling.draws import SampleInfo

__version__ = "0.4.0"

__all__ = [
    "Affine",
    "Asinh",
    "Beta",
    "Binomial",
    "Cauchy",
    "Censored",
    "Constraint",
    "Convolved",
    "Density",
    "Distribution",
    "ExGaussian",
    "Exponential",
    "ExponentialGrowth",
    "ExponentialPower",
    "Family",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedGamma",
    "GeneralizedPareto",
    "Geometric",
    "Gompertz",
    "Gumbel",
    "InverseGamma",
    "InverseGaussian",
    "Laplace",
    "Linear",
    "Log",
    "LogConcave",
    "LogLogistic",
    "LogNormal",
    "Logistic",
    "Logit",
    "Mass",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "PowerLaw",
    "Rounded",
    "SampleInfo",
    "Schechter",
    "SkewNormal",
    "StudentT",
    "Transformed",
    "Truncated",
    "TruncatedMixture",
    "TruncatedMultivariateNormal",
    "TruncatedMultivariateStudentT",
    "Uniform",
    "Weibull",
    "Zipf",
    "kl_divergence",
    "truncated_normal",
]
