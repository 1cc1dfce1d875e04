"""Each envelope lies above its density, over wide ranges of parameters and bounds."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtrunc as jt
from jaxtrunc._family import queries
from tests.references.table import COUNTS
from tests.support import KEY, each_family

LAWS = 200


def parameters(family, rng):
    def wide(low, high):
        return 10 ** rng.uniform(low, high, LAWS)

    loc, scale, shape = rng.normal(size=LAWS) * wide(-2, 2), wide(-3, 3), wide(-3, 6)
    chance = 1 / (1 + np.exp(rng.uniform(-12, 12, LAWS)))
    return {
        "Exponential": [scale],
        "Gamma": [shape, scale],
        "InverseGamma": [shape, scale],
        "InverseGaussian": [scale, shape],
        "ExponentialPower": [loc, scale, 1 + wide(-3, 2)],
        "Poisson": [wide(-6, 9)],
        "Binomial": [wide(0, 9).astype(int), chance],
        "NegativeBinomial": [wide(-3, 3), chance],
        "Geometric": [chance],
        "Weibull": [scale, wide(-1, 3)],
        "LogNormal": [loc / 30, wide(-3, 1)],
        "Beta": [shape, wide(-3, 6)],
        "StudentT": [shape, loc, scale],
    }.get(family, [loc, scale])


def random_law(family, rng, dtype):
    """Intervals from a sliver to a half-line, from the mode to far beyond it."""
    base = getattr(jt, family)(
        *(x.astype(dtype) if x.dtype == float else x for x in parameters(family, rng))
    )
    whole = jt.Truncated(base)
    start, end, mode = (np.asarray(x, float) for x in (whole.low, whole.high, base.mode()))
    if family in COUNTS:
        end, unit = np.minimum(end, 2e9), np.sqrt(np.asarray(base.variance(), float)) + 1
    else:
        unit = np.asarray(vars(base).get("scale", np.where(mode > 0, mode, 1)), float)
    ends = mode + unit * rng.choice([-1, 1], (2, LAWS)) * 10 ** rng.uniform(
        -2, 1.5 if family == "Gumbel" else 2, (2, LAWS)
    )
    if family == "ExponentialPower" or family == "Weibull":
        ends = mode + np.clip(
            ends - mode, -1.5 * unit, unit * (1 if family == "ExponentialPower" else 0.03)
        )
    ends = np.where((ends > start) & (ends < end), ends, np.nan)
    ends = np.floor(ends) if family in COUNTS else ends.astype(dtype)
    low, high = np.where(rng.random((2, LAWS)) < 0.7, np.sort(ends, 0), np.nan)
    high = np.where((high == low) & (family not in COUNTS), np.nan, high)
    return jt.Truncated(
        base, np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    )


@each_family(
    float64=["Normal", "Gamma", "InverseGaussian", "Poisson", "NegativeBinomial", "Beta"],
    float32=["Binomial"],
)
@pytest.mark.parametrize("method", ["tangent", pytest.param("devroye", marks=pytest.mark.slow)])
def test_envelope_is_above_the_density(family, dtype, method):
    @settings(max_examples=10)
    @given(st.integers(0, 2**32 - 1))
    def check(seed):
        dist = random_law(family, np.random.default_rng(seed), dtype)
        _, envelope, density = jax.device_get(
            queries.proposals(dist.base, dist._interval, KEY, method, 1000)
        )
        slack = (3e-3 if dtype == np.float32 else 1e-7) * (1 - envelope)
        assert (density <= envelope + slack).all()
        if method == "tangent":
            log_concave = (
                np.asarray(dist.base.total_count) >= 1 if family == "NegativeBinomial" else True
            )
            # The mean chance of acceptance has a standard error under 0.016.
            assert (np.exp(density - envelope).mean(0) > np.where(log_concave, 0.6, 0.25)).all()

    check()
