"""Exact, differentiable truncated distributions for JAX."""

from jaxtrunc._families.base import Family
from jaxtrunc._families.binomial import Binomial
from jaxtrunc._families.exponential import Exponential
from jaxtrunc._families.exponential_power import ExponentialPower
from jaxtrunc._families.gamma import Gamma
from jaxtrunc._families.geometric import Geometric
from jaxtrunc._families.inverse_gaussian import InverseGaussian
from jaxtrunc._families.negative_binomial import NegativeBinomial
from jaxtrunc._families.normal import Normal
from jaxtrunc._families.poisson import Poisson
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._truncated import Truncated

__version__ = "0.1.0"

__all__ = [
    "Binomial",
    "Exponential",
    "ExponentialPower",
    "Family",
    "Gamma",
    "Geometric",
    "InverseGaussian",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "SampleInfo",
    "Truncated",
]
