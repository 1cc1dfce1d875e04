"""Truncated and censored distributions for NumPyro models. Needs the `numpyro` extra."""

from jaxtrunc.numpyro import _extensions
from jaxtrunc.numpyro._censored import Censored, IntervalCensored
from jaxtrunc.numpyro._mixture import TruncatedMixture
from jaxtrunc.numpyro._multivariate import (
    TruncatedMultivariateNormal,
    TruncatedMultivariateStudentT,
)
from jaxtrunc.numpyro._records import Convolved, ExponentialGrowth, Rounded
from jaxtrunc.numpyro._reparam import QuantileReparam
from jaxtrunc.numpyro._truncated import Truncated

_extensions.install()

__all__ = [
    "Censored",
    "Convolved",
    "ExponentialGrowth",
    "IntervalCensored",
    "QuantileReparam",
    "Rounded",
    "Truncated",
    "TruncatedMixture",
    "TruncatedMultivariateNormal",
    "TruncatedMultivariateStudentT",
]
