"""Races of mapped laws, of the families that integrate beside our gamma, and of `Density`."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats.sampling import NumericalInversePolynomial

import jaxtrunc as jt
from benchmarks.harness import Contender, Race, Rival
from benchmarks.models import regression, rows_for
from benchmarks.sampling import KEY, ours
from benchmarks.textbook import MODELS
from benchmarks.workloads import CHECKED, FALSE_ALARM, Workload

# Their parameters, from a linear predictor and a positive number.
INTEGRATED = {
    "GeneralizedGamma": lambda eta, s: (eta, s / 2, s / 3),
    "SkewNormal": lambda eta, s: (eta, s, 2 * s),
    "ExGaussian": lambda eta, s: (eta, s, s / 2),
    "Schechter": lambda eta, s: (-s, jnp.exp(eta), 0.1),
}


def _likelihood(name: str, law, dtype) -> Contender:
    def log_prob(eta, s, low, high, y):
        return jt.Truncated(law(eta, s), low, high).log_prob(y)

    return regression(name, log_prob, rows_for("Gamma", dtype), dtype)


def _family(name: str):
    parameters = INTEGRATED.get(name) or MODELS[name].parameters
    return lambda eta, s: getattr(jt, name)(*parameters(eta, s))


def beside_gamma(count: int, dtype) -> Iterator[Race]:
    draws = ours(Workload.of("Gamma", count, dtype), count, "our gamma")
    likelihood = _likelihood("our gamma", _family("Gamma"), dtype)
    for name in INTEGRATED:
        yield Race(f"{name} draw", ours(Workload.of(name, count, dtype), count), [Rival(draws, 2)])
        mine = _likelihood("ours", _family(name), dtype)
        yield Race(f"{name} likelihood", mine, [Rival(likelihood, 2)])


def affine(count: int, dtype) -> Iterator[Race]:
    for name in ("Normal", "LogNormal", "Gamma"):
        work = Workload.of(name, count, dtype)
        law = jt.Truncated(jt.Affine(work.dist.base, 1.0, 2.0), 1 + 2 * work.low, 1 + 2 * work.high)
        base = ours(work, count, "its base")
        mine = base._replace(
            arguments=(law, KEY), is_right=lambda y, w=work: w.follows((y - 1) / 2)
        )
        yield Race(f"`Affine` {name} draw", mine, [Rival(base, 1.2)])

        def shifted(eta, s, name=name):
            return jt.Affine(_family(name)(eta, s), 0.1, 2.0)

        theirs = _likelihood("its base", _family(name), dtype)
        mine = _likelihood("ours", shifted, dtype)
        yield Race(f"`Affine` {name} likelihood", mine, [Rival(theirs, 1.2)])


class _Humps:
    """What UNU.RAN asks for."""

    def pdf(self, x: float) -> float:
        return 2 * math.exp(-2 * (x + 3) ** 2) + math.exp(-((x - 4) ** 2) / 2)


def _humps(x, gap):
    return jnp.logaddexp(math.log(2) - 2 * (x + gap) ** 2, -((x - 4) ** 2) / 2)


def _follows(draws: np.ndarray) -> bool:
    exact = stats.Mixture([stats.Normal(mu=-3, sigma=0.5), stats.Normal(mu=4)])
    return stats.kstest(draws[:CHECKED], exact.cdf).pvalue > FALSE_ALARM


def any_density(count: int, dtype) -> Iterator[Race]:
    """Every call includes its set-up."""

    def draws(name: str, gap, shape: tuple[int, ...]) -> Contender:
        def draw(gap, key):
            return jt.Density(_humps, gap, support=(-12, 12)).sample(key, shape)

        return Contender(name, draw, (gap, KEY), math.prod(shape) * gap.size, _follows)

    def in_scipy():
        return NumericalInversePolynomial(_Humps(), domain=(-12, 12), random_state=0).rvs(count)

    theirs = Contender("SciPy's `NumericalInversePolynomial`", in_scipy, (), count, _follows, False)
    yield Race(
        "`Density`, one law", draws("ours", jnp.asarray(3, dtype), (count,)), [Rival(theirs, 1)]
    )
    many, few = (draws(f"{n:,} laws", jnp.full(n, 3, dtype), ()) for n in (4000, 400))
    yield Race("`Density`, each of 4,000 laws", many, [Rival(few, 1.5)])
