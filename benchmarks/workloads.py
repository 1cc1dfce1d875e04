"""Batches in which every draw has its own parameters and bounds, with SciPy's law to check them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxtrunc as jt

CHECKED = 2**15  # draws; their Kolmogorov-Smirnov test finds a cdf that is off by 0.015
FALSE_ALARM = 1e-6


class _Zipf(type(stats.zipf)):
    """SciPy's own tails add up every term."""

    def _sf(self, k, power):
        return special.zeta(power, k + 1) / special.zeta(power)

    def _isf(self, tail, power):
        """Near enough for a bound."""
        return np.ceil((tail * (power - 1) * special.zeta(power)) ** (1 / (1 - power)))


def _generalized_gamma(loc, scale, q):
    return stats.gengamma(q**-2, q / scale, scale=np.exp(loc) * q ** (2 * scale / q))


_EXTREME = [(-1, 1), (0.5, 2), (-0.4, 0.6)]
# For each family: the ranges of its parameters, and the same law in SciPy.
FAMILIES: dict[str, tuple[list[tuple[float, float]], Any]] = {
    "Normal": ([(-1, 1), (0.5, 2)], stats.norm),
    "Gamma": ([(0.2, 20), (0.5, 2)], lambda a, rate: stats.gamma(a, scale=1 / rate)),
    "Poisson": ([(0.5, 100)], stats.poisson),
    "Binomial": ([(30, 1000), (0.1, 0.7)], stats.binom),
    "Exponential": ([(0.5, 2)], lambda rate: stats.expon(scale=1 / rate)),
    "InverseGaussian": ([(0.5, 2), (0.5, 10)], lambda mu, lam: stats.invgauss(mu / lam, scale=lam)),
    "ExponentialPower": (
        [(-1, 1), (0.5, 2), (1, 4)],
        lambda loc, scale, power: stats.gennorm(power, loc, scale),
    ),
    "NegativeBinomial": ([(0.2, 20), (0.2, 0.9)], lambda n, p: stats.nbinom(n, 1 - p)),
    "Geometric": ([(0.01, 0.5)], lambda p: stats.geom(p, loc=-1)),
    "Laplace": ([(-1, 1), (0.5, 2)], stats.laplace),
    "Logistic": ([(-1, 1), (0.5, 2)], stats.logistic),
    "Gumbel": ([(-1, 1), (0.5, 2)], stats.gumbel_r),
    "Weibull": ([(0.5, 2), (0.5, 5)], lambda scale, k: stats.weibull_min(k, scale=scale)),
    "LogNormal": ([(-1, 1), (0.2, 1)], lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    "InverseGamma": ([(0.5, 20), (0.5, 2)], lambda a, rate: stats.invgamma(a, scale=rate)),
    "Beta": ([(0.5, 20), (2, 20)], stats.beta),
    "StudentT": ([(1, 20), (-1, 1), (0.5, 2)], stats.t),
    "Cauchy": ([(-1, 1), (0.5, 2)], stats.cauchy),
    "Uniform": ([(-2, -1), (1, 2)], lambda low, high: stats.uniform(low, high - low)),
    "ExponentialGrowth": (
        [(-3, -0.1), (-2, -1), (1, 2)],
        lambda rate, low, high: stats.truncexpon(rate * (low - high), low, -1 / rate),
    ),
    "Pareto": ([(0.5, 2), (0.5, 5)], lambda scale, alpha: stats.pareto(alpha, scale=scale)),
    "PowerLaw": (
        [(-4, -1.1), (0.5, 2), (10, 100)],
        lambda alpha, low, high: stats.truncpareto(-alpha - 1, high / low, scale=low),
    ),
    "Zipf": ([(1.8, 4)], lambda power: _Zipf(a=1, name="zipf")(power)),
    "LogLogistic": ([(0.5, 2), (0.5, 5)], lambda scale, k: stats.fisk(k, scale=scale)),
    "Gompertz": ([(0.01, 2), (0.5, 2)], lambda c, rate: stats.gompertz(c, scale=1 / rate)),
    "GeneralizedPareto": (_EXTREME, lambda loc, scale, xi: stats.genpareto(xi, loc, scale)),
    "GeneralizedExtremeValue": (_EXTREME, lambda loc, scale, xi: stats.genextreme(-xi, loc, scale)),
    "GeneralizedGamma": ([(-1, 1), (0.2, 1), (0.3, 2)], _generalized_gamma),
    "SkewNormal": (
        [(-1, 1), (0.5, 2), (0, 5)],
        lambda loc, scale, a: stats.skewnorm(a, loc, scale),
    ),
    "ExGaussian": (
        [(-1, 1), (0.5, 2), (0.2, 2)],
        lambda loc, scale, rate: stats.exponnorm(1 / (scale * rate), loc, scale),
    ),
    # Every bound lies above this minimum, where the law is a gamma.
    "Schechter": (
        [(-0.5, 2), (0.5, 2), (1e-9, 1e-8)],
        lambda alpha, scale, _: stats.gamma(alpha + 1, scale=scale),
    ),
}


class Workload(NamedTuple):
    """The lower bound lies between the 2% and 98% points, and the upper leaves 1% of the rest."""

    family: str
    parameters: list[Any]
    low: Any
    high: Any

    @classmethod
    def of(
        cls, family: str, count: int, dtype: Any, shared: bool = False, ranges: Any = None
    ) -> "Workload":
        ranges, law = ranges or FAMILIES[family][0], FAMILIES[family][1]
        # SciPy's quantiles are slow, so a long batch repeats its first elements.
        rng, size = np.random.default_rng(0), 1 if shared else min(count, CHECKED)
        parameters = [rng.uniform(*ends, size).astype(dtype) for ends in ranges]
        if family == "Binomial":
            parameters[0] = parameters[0].astype(int)
        beyond = rng.uniform(0.02, 0.98, size)
        kind = int if getattr(jt, family).discrete else dtype
        low, high = (law(*parameters).isf(tail).astype(kind) for tail in (beyond, beyond / 100))
        *parameters, low, high = (
            jnp.asarray(x[0] if shared else np.resize(x, count)) for x in (*parameters, low, high)
        )
        return cls(family, parameters, low, high)

    @property
    def dist(self) -> jt.Truncated:
        return jt.Truncated(getattr(jt, self.family)(*self.parameters), self.low, self.high)

    def _columns(self, places: np.ndarray) -> list[np.ndarray]:
        arrays = (np.ravel(np.asarray(x)) for x in (*self.parameters, self.low, self.high))
        return [x[places % x.size].astype(float) for x in arrays]

    def _law(self, *columns: np.ndarray) -> tuple[Any, Any, Any]:
        """SciPy's law, and its sf before and at the end of the interval."""
        *parameters, low, high = columns
        law = FAMILIES[self.family][1](*parameters)
        return law, law.sf(low - getattr(jt, self.family).discrete), law.sf(high)

    def follows(self, draws: np.ndarray, truncated: bool = True, checked: int = CHECKED) -> bool:
        """Whether the own probabilities of draws from all over the batch are uniform."""
        places = np.linspace(0, draws.size - 1, min(draws.size, checked)).round().astype(int)
        x = draws.ravel()[places].astype(float)
        law, top, bottom = self._law(*self._columns(places))
        tail = law.sf(x)
        if getattr(jt, self.family).discrete:
            tail += np.random.default_rng(1).random(len(x)) * law.pmf(x)
        uniform = (tail - bottom) / (top - bottom) if truncated else tail
        sound = np.isfinite(draws).all() and draws.min() > np.iinfo(np.int32).min
        return sound and stats.kstest(uniform, "uniform").pvalue > FALSE_ALARM

    def _log_prob(self, x: Any, shift: Any = 0.0) -> np.ndarray:
        """SciPy's at the first elements, with a `shift` of the parameters and bounds."""
        x = np.asarray(x)[:CHECKED].astype(float)
        law, top, bottom = self._law(*(np.array(self._columns(np.arange(len(x)))) + shift))
        discrete = getattr(jt, self.family).discrete
        return (law.logpmf(x) if discrete else law.logpdf(x)) - np.log(top - bottom)

    def has_density(self, x: Any, log_prob: np.ndarray) -> bool:
        """Whether log-densities at x agree with SciPy's."""
        return np.allclose(log_prob[:CHECKED], self._log_prob(x), rtol=1e-3, atol=1e-3)

    def gradient(self, x: Any, step: float = 1e-5) -> list[np.ndarray]:
        """Central differences of SciPy's log-densities at the first x, in each parameter."""
        shifts = step * np.eye(len(self.parameters), len(self.parameters) + 2)[..., None]
        return [(self._log_prob(x, h) - self._log_prob(x, -h)) / (2 * step) for h in shifts]
