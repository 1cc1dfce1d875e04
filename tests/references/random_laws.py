"""Batches of laws with random parameters and bounds, over many decades."""

import numpy as np

import jaxtrunc as jt
from tests.references.table import COUNTS


def parameters(family, rng, count):
    def wide(low, high):
        return 10 ** rng.uniform(low, high, count)

    loc, scale, shape = rng.normal(size=count) * wide(-2, 2), wide(-3, 3), wide(-3, 6)
    chance = 1 / (1 + np.exp(rng.uniform(-12, 12, count)))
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
        "Uniform": [loc, loc + scale],
        "ExponentialGrowth": [np.log(chance / (1 - chance)) / scale, loc, loc + scale],
        "Pareto": [scale, shape**0.5],
        "PowerLaw": [np.sign(loc) * shape / 1e4 - 1, scale, scale * (1 + shape)],
        "Zipf": [1 + shape**0.5],
        "LogLogistic": [scale, shape**0.3],
        "Gompertz": [shape**-1 / 10, scale],
        "GeneralizedGamma": [loc / 30, shape**-0.25 / 6, np.log(chance / (1 - chance)) ** 3 / 1e3],
        "GeneralizedPareto": [loc, scale, np.log(chance / (1 - chance)) ** 3 / 2e3],
        "GeneralizedExtremeValue": [loc, scale, np.log(chance / (1 - chance)) ** 3 / 2e3],
        "SkewNormal": [loc, scale, np.sign(chance - 0.5) * shape**0.5],
        "ExGaussian": [loc, scale, shape**0.7 / 10 / scale],
        "Schechter": [np.sign(loc) * shape**0.4 - 1, scale, scale * chance * 10],
    }.get(family, [loc, scale])


def random_law(family, rng, dtype, count=200):
    """Intervals from a sliver to a half-line, from the mode to far beyond it."""
    base = getattr(jt, family)(
        *(x.astype(dtype) if x.dtype == float else x for x in parameters(family, rng, count))
    )
    whole = jt.Truncated(base)
    start, end, mode = (np.asarray(x, float) for x in (whole.low, whole.high, base.mode()))
    if family in COUNTS:
        end, unit = np.minimum(end, 2e9), np.sqrt(np.asarray(base.variance(), float)) + 1
        unit = np.where(unit < np.inf, unit, 1e4)
    elif family in ("Uniform", "PowerLaw", "ExponentialGrowth"):
        unit = (end - start) / 100
    elif family == "Gompertz":
        unit = 0.1 / np.asarray(base.rate, float)
    elif family == "GeneralizedGamma":
        unit = np.asarray(np.exp(base.loc) * base.scale / 10, float)
    else:
        unit = np.asarray(vars(base).get("scale", np.where(mode > 0, mode, 1)), float)
    ends = mode + unit * rng.choice([-1, 1], (2, count)) * 10 ** rng.uniform(
        -2, 1.5 if family in ("Gumbel", "GeneralizedExtremeValue") else 2, (2, count)
    )
    if family == "ExponentialPower" or family == "Weibull":
        ends = mode + np.clip(
            ends - mode, -1.5 * unit, unit * (1 if family == "ExponentialPower" else 0.03)
        )
    ends = np.where((ends > start) & (ends < end), ends, np.nan)
    ends = np.floor(ends) if family in COUNTS else ends.astype(dtype)
    low, high = np.where(rng.random((2, count)) < 0.7, np.sort(ends, 0), np.nan)
    high = np.where((high == low) & (family not in COUNTS), np.nan, high)
    return jt.Truncated(
        base, np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    )
