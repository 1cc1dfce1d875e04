"""The families' textbook log-densities in mpmath. Nothing here comes from jaxtrunc."""

from collections.abc import Callable
from typing import NamedTuple

from mpmath import (
    asinh,
    cosh,
    exp,
    expm1,
    findroot,
    floor,
    gammainc,
    inf,
    log,
    loggamma,
    mpf,
    ncdf,
    npdf,
    pi,
    sinh,
    sqrt,
    zeta,
)


class Chart(NamedTuple):
    """A change of variable u(x) for integration, its inverse, and dx/du."""

    u: Callable
    x: Callable
    slope: Callable


class Law(NamedTuple):
    log_density: Callable
    peak: mpf  # of the density of u, as an x
    support: tuple = (-inf, inf)
    chart: Chart | None = None  # None for counts
    moments: float = inf  # they exist below this order
    cusp: bool = False


LINE = Chart(lambda x: x, lambda u: u, lambda u: 1)
LOG = Chart(log, exp, exp)
LOGIT = Chart(
    lambda x: log(x) - log(1 - x), lambda u: 1 / (1 + exp(-u)), lambda u: 1 / (2 + 2 * cosh(u))
)


def _standard(log_density, loc, scale, constant=0, **more):
    constant -= log(scale)
    return Law(lambda x: log_density((x - loc) / scale) + constant, loc, **{"chart": LINE} | more)


def _positive(log_density, peak, **more):
    return Law(log_density, peak, (0, inf), LOG, **more)


def Normal(loc, scale):
    return _standard(lambda z: -z * z / 2, loc, scale, -log(2 * pi) / 2)


def Exponential(rate):
    return Law(lambda x: log(rate) - rate * x, -inf, (0, inf), LINE)


def Gamma(a, rate):
    constant = a * log(rate) - loggamma(a)
    return _positive(lambda x: constant + (a - 1) * log(x) - rate * x, a / rate)


def InverseGaussian(mu, lam):
    return _positive(
        lambda x: log(lam / (2 * pi * x**3)) / 2 - lam * (x - mu) ** 2 / (2 * mu**2 * x),
        2 * lam / (1 + sqrt(1 + (2 * lam / mu) ** 2)),
    )


def ExponentialPower(loc, scale, power):
    constant = -log(2) - loggamma(1 + 1 / power)
    return _standard(lambda z: -(abs(z) ** power), loc, scale, constant, cusp=True)


def Poisson(rate):
    return Law(lambda k: k * log(rate) - rate - loggamma(k + 1), floor(rate), (0, inf))


def Binomial(n, p):
    top, log_p, log_q = loggamma(n + 1), log(p), log(1 - p)
    return Law(
        lambda k: top - loggamma(k + 1) - loggamma(n - k + 1) + k * log_p + (n - k) * log_q,
        floor((n + 1) * p),
        (0, n),
    )


def NegativeBinomial(n, p):
    constant, log_p = n * log(1 - p) - loggamma(n), log(p)
    return Law(
        lambda k: constant + loggamma(k + n) - loggamma(k + 1) + k * log_p,
        max(floor((n - 1) * p / (1 - p)), 0),
        (0, inf),
    )


def Geometric(p):
    log_p, log_q = log(p), log(1 - p)
    return Law(lambda k: log_p + k * log_q, mpf(0), (0, inf))


def Laplace(loc, scale):
    return _standard(lambda z: -abs(z), loc, scale, -log(2))


def Logistic(loc, scale):
    return _standard(lambda z: -2 * log(2 * cosh(z / 2)), loc, scale)


def Gumbel(loc, scale):
    return _standard(lambda z: -z - exp(-z), loc, scale)


def Weibull(scale, k):
    return _positive(lambda x: log(k / x) + k * log(x / scale) - (x / scale) ** k, scale)


def LogNormal(loc, scale):
    return _positive(
        lambda x: -(((log(x) - loc) / scale) ** 2) / 2 - log(x * scale * sqrt(2 * pi)), exp(loc)
    )


def InverseGamma(a, rate):
    constant = a * log(rate) - loggamma(a)
    return _positive(lambda x: constant - (a + 1) * log(x) - rate / x, rate / a, moments=a)


def Beta(a, b):
    constant = loggamma(a + b) - loggamma(a) - loggamma(b)
    return Law(
        lambda x: constant + (a - 1) * log(x) + (b - 1) * log(1 - x), a / (a + b), (0, 1), LOGIT
    )


def StudentT(df, loc, scale):
    chart = Chart(
        lambda x: asinh((x - loc) / scale),
        lambda u: loc + scale * sinh(u),
        lambda u: scale * cosh(u),
    )
    constant = loggamma((df + 1) / 2) - loggamma(df / 2) - log(df * pi) / 2
    return _standard(
        lambda z: -(df + 1) / 2 * log(1 + z * z / df), loc, scale, constant, chart=chart, moments=df
    )


def Cauchy(loc, scale):
    return StudentT(mpf(1), loc, scale)


def Uniform(low, high):
    return Law(lambda x: -log(high - low), low, (low, high), LINE)


def ExponentialGrowth(rate, low, high):
    constant = -rate * low - log(expm1(rate * (high - low)) / rate if rate else high - low)
    return Law(lambda x: constant + rate * x, high if rate > 0 else low, (low, high), LINE)


def PowerLaw(alpha, low, high):
    s = alpha + 1
    constant = -log((high**s - low**s) / s if s else log(high / low))
    return Law(
        lambda x: constant + alpha * log(x), high if s > 0 else low, (low, high), LOG, moments=-s
    )


def Pareto(scale, alpha):
    return PowerLaw(-alpha - 1, scale, inf)


def LogLogistic(scale, k):
    def log_density(x):
        return log(k / x) - 2 * log(2 * cosh(k * log(x / scale) / 2))

    return _positive(log_density, scale, moments=k)


def Gompertz(c, rate):
    def log_density(x):
        return log(c * rate) + rate * x - c * expm1(rate * x)

    return Law(log_density, -log(c) / rate, (0, inf), LINE)


def GeneralizedGamma(loc, scale, q):
    if q == 0:
        return LogNormal(loc, scale)
    k = q**-2
    constant = log(abs(q) / scale) + k * log(k) - loggamma(k)

    def log_density(x):
        w = q * (log(x) - loc) / scale
        return constant - log(x) + k * (w - exp(w))

    return _positive(log_density, exp(loc), moments=-1 / (q * scale) if q < 0 else inf)


def _extreme(log_density, loc, scale, xi, start):
    """With u = log(1 + xi z) / xi. `start` is the lowest x, if the power itself has none."""

    def u_of(x):
        room = 1 + xi * (x - loc) / scale
        return (log(room) if room > 1e-90 else -inf) / xi if xi else (x - loc) / scale

    chart = Chart(
        u_of,
        lambda u: loc + scale * (expm1(xi * u) / xi if xi else u),
        lambda u: scale * exp(xi * u),
    )
    ends = max(start, loc - scale / xi if xi > 0 else -inf), loc - scale / xi if xi < 0 else inf
    return Law(
        lambda x: log_density(u := u_of(x)) - xi * u - log(scale),
        loc,
        ends,
        chart,
        moments=1 / xi if xi > 0 else inf,
    )


def GeneralizedPareto(loc, scale, xi):
    return _extreme(lambda u: -u, loc, scale, xi, loc)


def GeneralizedExtremeValue(loc, scale, xi):
    return _extreme(lambda u: -u - exp(-u), loc, scale, xi, -inf)


def _peak(slope, first, last):
    return findroot(slope, (first, last), solver="bisect", tol=1e-30, verify=False)


def SkewNormal(loc, scale, a):
    z = _peak(lambda z: a * npdf(a * z) / ncdf(a * z) - z, -1, 1.5)
    # A steep gate is too slight a feature past the peak for the steps to find by themselves.
    law = _standard(lambda z: log(2 * npdf(z) * ncdf(a * z)), loc, scale, cusp=abs(a) > 100)
    return law._replace(peak=loc + scale * z)


def ExGaussian(loc, scale, rate):
    k = rate * scale
    z = _peak(lambda z: npdf(z - k) / ncdf(z - k) - k, 0, 20)
    law = _standard(lambda z: k * (k / 2 - z) + log(k * ncdf(z - k)), loc, scale)
    return law._replace(peak=loc + scale * z)


def Schechter(alpha, scale, minimum):
    constant = -log(scale * gammainc(alpha + 1, minimum / scale))
    return Law(
        lambda x: constant + alpha * log(x / scale) - x / scale,
        (alpha + 1) * scale,
        (minimum, inf),
        LOG,
    )


def Zipf(power):
    constant = -log(zeta(power))
    return Law(lambda k: constant - power * log(k), mpf(1), (1, inf), moments=power - 1)
