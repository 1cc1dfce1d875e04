"""Each family as a regression model, and the formulas that a user would write for it by hand."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special

import jaxtrunc as jt


class Formulas(NamedTuple):
    """A law given by its log-density and cdf, like one of NumPyro's."""

    log_prob: Callable
    cdf: Callable


def _inverse_gaussian(mean, shape):
    def log_prob(x):
        return (jnp.log(shape / (2 * jnp.pi * x**3)) - shape * (x / mean - 1) ** 2 / x) / 2

    def cdf(x):
        root = jnp.sqrt(shape / x)
        mirror = jnp.exp(2 * shape / mean) * special.ndtr(-root * (x / mean + 1))
        return special.ndtr(root * (x / mean - 1)) + mirror

    return Formulas(log_prob, cdf)


def _exponential_power(loc, scale, power):
    def raised(x):
        return jnp.abs((x - loc) / scale) ** power

    return Formulas(
        lambda x: -raised(x) - jnp.log(2 * scale) - special.gammaln(1 + 1 / power),
        lambda x: (1 + jnp.sign(x - loc) * special.gammainc(1 / power, raised(x))) / 2,
    )


def _binomial(n, p):
    return Formulas(dist.Binomial(n, p).log_prob, lambda k: special.betainc(n - k, k + 1, 1 - p))


def _geometric(p):
    return Formulas(dist.Geometric(p).log_prob, lambda k: 1 - (1 - p) ** (k + 1))


def _negative_binomial(n, p):
    """`betainc` has no gradient in n, so the first three terms are added up. It serves k = 2."""
    law = dist.NegativeBinomialProbs(n, p)
    return Formulas(law.log_prob, lambda k: jnp.exp(law.log_prob(jnp.arange(3)[:, None])).sum(0))


def _exponential_growth(rate, low, high):
    size = jnp.expm1(rate * (high - low))
    return Formulas(
        lambda x: rate * (x - low) + jnp.log(rate / size),
        lambda x: jnp.expm1(rate * (x - low)) / size,
    )


def _power_law(alpha, low, high):
    size = high ** (alpha + 1) - low ** (alpha + 1)
    return Formulas(
        lambda x: alpha * jnp.log(x) + jnp.log((alpha + 1) / size),
        lambda x: (x ** (alpha + 1) - low ** (alpha + 1)) / size,
    )


def _zipf(power):
    return Formulas(
        lambda k: -power * jnp.log(k) - jnp.log(special.zeta(power, 1)),
        lambda k: 1 - special.zeta(power, k + 1) / special.zeta(power, 1),
    )


def _log_logistic(scale, k):
    def log_prob(x):
        u = k * jnp.log(x / scale)
        return jnp.log(k / x) + u - 2 * jnp.log1p(jnp.exp(u))

    return Formulas(log_prob, lambda x: special.expit(k * jnp.log(x / scale)))


def _generalized_pareto(loc, scale, xi):
    def u(x):
        return jnp.log1p(xi * (x - loc) / scale) / xi

    return Formulas(lambda x: -(1 + xi) * u(x) - jnp.log(scale), lambda x: -jnp.expm1(-u(x)))


def _extreme_value(loc, scale, xi):
    pareto = _generalized_pareto(loc, scale, xi)

    def rate(x):
        return jnp.exp(-jnp.log1p(xi * (x - loc) / scale) / xi)

    return Formulas(lambda x: pareto.log_prob(x) - rate(x), lambda x: jnp.exp(-rate(x)))


class Model(NamedTuple):
    """`parameters` come from a linear predictor and a positive number. `target` is the limit."""

    parameters: Callable
    target: float
    by_hand: Callable | None = None  # by default, NumPyro's law of the same name
    stock: bool = False  # whether NumPyro has a truncated class for it


def _located(eta, s):
    return eta, s


MODELS = {
    "Normal": Model(_located, 1, stock=True),
    "Laplace": Model(_located, 1.5, stock=True),
    "Logistic": Model(_located, 1.5, stock=True),
    "Cauchy": Model(_located, 2, stock=True),
    "StudentT": Model(lambda eta, s: (4.0, eta, s), 1, stock=True),
    "Gumbel": Model(_located, 2),
    "LogNormal": Model(_located, 1.25),
    "Weibull": Model(lambda eta, s: (jnp.exp(eta), s), 1.5),
    "Exponential": Model(lambda eta, s: (jnp.exp(-eta),), 2),
    "Gamma": Model(lambda eta, s: (2 * s, jnp.exp(-eta)), 0.5),
    "InverseGamma": Model(lambda eta, s: (2 * s, jnp.exp(eta)), 2),
    "InverseGaussian": Model(lambda eta, s: (jnp.exp(eta), 2 * s), 2, _inverse_gaussian),
    "ExponentialPower": Model(lambda eta, s: (eta, 2.0, 1.2 * s), 2, _exponential_power),
    "Beta": Model(lambda eta, s: (2 * jnp.exp(eta), 3 * s), 2),
    "Poisson": Model(lambda eta, s: (3 * jnp.exp(eta),), 1),
    "Binomial": Model(lambda eta, s: (20, special.expit(eta - 1.5)), 2, _binomial),
    "NegativeBinomial": Model(lambda eta, s: (2 * s, special.expit(eta)), 1.5, _negative_binomial),
    "Geometric": Model(lambda eta, s: (special.expit(-eta - 1),), 2, _geometric),
    "Uniform": Model(lambda eta, s: (-jnp.exp(eta), 6 * s), 2),
    "ExponentialGrowth": Model(lambda eta, s: (eta, -s, 6 * s), 2, _exponential_growth),
    "Pareto": Model(lambda eta, s: (s / 10, jnp.exp(eta)), 2),
    "PowerLaw": Model(lambda eta, s: (-1 - jnp.exp(eta), s / 10, 10.0), 2, _power_law),
    "Zipf": Model(lambda eta, s: (1 + jnp.exp(eta),), 2, _zipf),
    "LogLogistic": Model(lambda eta, s: (jnp.exp(eta), 2 * s), 2, _log_logistic),
    "Gompertz": Model(lambda eta, s: (jnp.exp(-eta - 1), s / 3), 2),
    "GeneralizedPareto": Model(lambda eta, s: (0.0, jnp.exp(eta), s / 5), 2, _generalized_pareto),
    "GeneralizedExtremeValue": Model(lambda eta, s: (eta, s, s / 8), 2, _extreme_value),
}


def by_hand(family: str, *parameters):
    """The untruncated law, from NumPyro or from its formulas."""
    return (MODELS[family].by_hand or getattr(dist, family))(*parameters)


def log_prob(family: str, parameters, low, high, y):
    """The truncated log-density, from NumPyro's class or else from a difference of cdfs."""
    base = by_hand(family, *parameters)
    if MODELS[family].stock:
        return dist.TruncatedDistribution(base, low, high).log_prob(y)
    top = 1 if high is None else base.cdf(high)
    return base.log_prob(y) - jnp.log(top - base.cdf(low - getattr(jt, family).discrete))
