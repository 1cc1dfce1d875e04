"""What many tests share."""

import jax
import numpy as np
import pytest
from scipy import stats

from tests.references.table import CASES

KEY = jax.random.key(20211)
# The chance that a right sampler fails one statistical assertion.
FALSE_ALARM = 1e-6
Z_LIMIT = stats.norm.isf(FALSE_ALARM / 2)

both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"], indirect=True)


# One family for each way to a mass and to a draw, for tests in which the others would repeat them.
EACH_METHOD = ("Normal", "Weibull", "Gamma", "InverseGamma", "Geometric", "Poisson", "Zipf")


def each_family(among=CASES, float32=CASES, float64=CASES):
    """These families, in each precision that also lists them. By default that is both."""
    left_out = {"float32": CASES.keys() - float32, "float64": CASES.keys() - float64}
    cases = [(name, dtype) for name in among for dtype in left_out if name not in left_out[dtype]]
    return pytest.mark.parametrize(("family", "dtype"), cases, indirect=["dtype"])


def chi_square(draws, edges, cdf):
    """The p-value of draws against a cdf known at `edges`, with rare cells pooled."""
    draws, cdf = np.asarray(draws, float), np.asarray(cdf, float)
    if not np.isfinite(draws).all():
        return 0.0
    below, kept = [0], [0.0]
    for edge, p in zip(edges, cdf, strict=True):
        if min(p - kept[-1], 1 - p) * draws.size >= 50:
            below.append((draws <= edge).sum()), kept.append(p)
    if len(kept) == 1:
        return stats.binomtest(int((draws <= edges[0]).sum()), draws.size, min(cdf[0], 1)).pvalue
    return stats.chisquare(np.diff([*below, draws.size]), np.diff([*kept, 1]) * draws.size).pvalue


def assert_follows(draws, cdf):
    """A Kolmogorov-Smirnov test. With 1e5 draws it finds a cdf that is off by 0.01."""
    assert stats.kstest(np.asarray(draws, float), cdf).pvalue > FALSE_ALARM


def assert_has_pmf(draws, values, weights):
    assert np.isin(draws, values).all()
    assert chi_square(draws, values, np.cumsum(weights) / np.sum(weights)) > FALSE_ALARM


def assert_lowers(function, dtype, *arguments, kernels=False):
    """For CUDA and TPU, with no host callback, no stray float64 and no library's kernel."""
    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    text = exported.mlir_module()
    assert "callback" not in text
    assert kernels or "custom_call" not in text.replace("custom_call @mhlo.", "")
    assert ("xf64>" in text) == (dtype == np.float64)
