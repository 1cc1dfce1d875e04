"""Truncated and censored distributions for NumPyro models. Needs the `numpyro` extra."""

from jaxtrunc.numpyro import _divergence, _wrappers
from jaxtrunc.numpyro._censored import Censored, IntervalCensored
from jaxtrunc.numpyro._mixture import TruncatedMixture
from jaxtrunc.numpyro._multivariate import (
    TruncatedMultivariateNormal,
    TruncatedMultivariateStudentT,
)
from jaxtrunc.numpyro._truncated import Truncated

_wrappers.install()
_divergence.install()

__all__ = [
    "Censored",
    "IntervalCensored",
    "Truncated",
    "TruncatedMixture",
    "TruncatedMultivariateNormal",
    "TruncatedMultivariateStudentT",
]
