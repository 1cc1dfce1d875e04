"""Races inside a model: likelihoods with their gradient, queries, and whole fits."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy import special
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxtrunc as jt
from benchmarks import textbook
from benchmarks.harness import Contender, Race, Rival
from benchmarks.textbook import MODELS
from benchmarks.workloads import Workload
from jaxtrunc.numpyro import Truncated

ROWS, STEPS, CHAINS = 2000, 20, 4
TRUTH = np.array([0.5, 0.2, -0.2, 0.1, 0.1, 0.3])  # five coefficients, and the log of a scale
QUERIES = 100_000


def _design(dtype):
    covariates = np.random.default_rng(0).normal(size=(ROWS, 4))
    return jnp.asarray(np.column_stack([np.ones(ROWS), covariates]), dtype)


def rows_for(family, dtype, far=False):
    """Both bounds and the response. With `far`, one row lies 40 sigma out."""
    rng, discrete = np.random.default_rng(1), getattr(jt, family).discrete
    low = rng.integers(2, 5, ROWS) if discrete else rng.uniform(0.2, 1.5, ROWS).astype(dtype)
    if family == "NegativeBinomial":
        low[:] = 3
    if far:
        law = getattr(jt, family)(*MODELS[family].parameters(TRUTH[0], np.exp(TRUTH[5])))
        low[0] = law.mode() + 40 * jnp.nan_to_num(jnp.sqrt(law.variance()), nan=1.0)
    rows = low, None if family == "NegativeBinomial" else low + (8 if discrete else 4), low + 1
    return jax.tree.map(lambda x: jnp.asarray(x / 6 if family == "Beta" else x), rows)


def _ours(family, parameters, low, high, y):
    return jt.Truncated(getattr(jt, family)(*parameters), low, high).log_prob(y)


def _our_tail(family, parameters, low, high, y):
    return getattr(jt, family)(*parameters).log_sf(low - getattr(jt, family).discrete)


def _their_tail(family, parameters, low, high, y):
    return jnp.log1p(-textbook.by_hand(family, *parameters).cdf(low - getattr(jt, family).discrete))


def regression(name, log_prob, rows, dtype, chains=1, gradient=True) -> Contender:
    """`STEPS` evaluations of the mean of `log_prob(predictor, scale, *rows)`, as in NUTS."""
    design, noise = _design(dtype), np.random.default_rng(2).normal(0, 0.02, (STEPS, 6))

    def run(points, rows):
        def objective(point):
            return log_prob(design @ point[:5], jnp.exp(point[5]), *rows).mean()

        step = jax.value_and_grad(objective) if gradient else objective
        return jax.lax.map(step, points, batch_size=chains if chains > 1 else None)

    return Contender(name, run, (jnp.asarray(TRUTH + noise, dtype), rows), ROWS * STEPS, is_finite)


def _steps(name, log_prob, family, dtype, chains=1) -> Contender:
    def of_family(predictor, scale, *rows):
        return log_prob(family, MODELS[family].parameters(predictor, scale), *rows)

    # The beta's cdf has no gradient in its shapes, so there is no rival with one.
    return regression(name, of_family, rows_for(family, dtype), dtype, chains, family != "Beta")


def is_finite(result) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def agreeing(ours: Contender, theirs: Contender) -> tuple[Contender, Contender]:
    """Ours is right if it agrees wherever the rival is finite."""

    def is_right(result):
        want = jax.jit(theirs.function)(*theirs.arguments)
        pairs = zip(jax.tree.leaves(result), jax.tree.leaves(want), strict=True)
        close = (np.isclose(a, b, rtol=5e-3, atol=5e-3) | ~np.isfinite(b) for a, b in pairs)
        return is_finite(result) and all(x.all() for x in close)

    return ours._replace(is_right=is_right), theirs


def likelihoods(count: int, dtype) -> Iterator[Race]:
    for family, chains in [*((name, 1) for name in MODELS), ("Gamma", CHAINS), ("Poisson", CHAINS)]:
        rival = "NumPyro's class" if MODELS[family].stock else "the textbook formula"
        ours, theirs = agreeing(
            _steps("ours", _ours, family, dtype, chains),
            _steps(rival, textbook.log_prob, family, dtype, chains),
        )
        work = f"{family} likelihood" + (f", {chains} chains" if chains > 1 else "")
        yield Race(work, ours, [Rival(theirs, MODELS[family].target)])


def tails(count: int, dtype) -> Iterator[Race]:
    for family in MODELS:
        ours, theirs = agreeing(
            _steps("ours", _our_tail, family, dtype),
            _steps("the textbook formula", _their_tail, family, dtype),
        )
        yield Race(f"{family} `log_sf`, untruncated", ours, [Rival(theirs, 2)])


def far_row(count: int, dtype) -> Iterator[Race]:
    bounded_or_heavy = (
        "Beta",
        "Binomial",
        "Uniform",
        "ExponentialGrowth",
        "Pareto",
        "PowerLaw",
        "Zipf",
    )
    for family in [name for name in MODELS if name not in bounded_or_heavy]:
        mild = _steps("the same without it", _ours, family, dtype)
        # The same function, so that it compiles once.
        far = mild._replace(arguments=(mild.arguments[0], rows_for(family, dtype, far=True)))
        yield Race(f"{family} likelihood, one row 40 σ out", far, [Rival(mild, 2)])


def queries(count: int, dtype) -> Iterator[Race]:
    rng = np.random.default_rng(3)
    ranges = (1, 3), (0.2, 1.5), (0.01, 0.99)
    arguments = tuple(jnp.asarray(rng.uniform(*ends, QUERIES), dtype) for ends in ranges)

    def cdf(law, low, high, p):
        return (law.cdf(low + 4 * p) - law.cdf(low)) / (law.cdf(high) - law.cdf(low))

    def icdf(law, low, high, p):
        return law.icdf((1 - p) * law.cdf(low) + p * law.cdf(high))

    def mean(law, low, high, p):
        if isinstance(law, dist.Normal):
            return dist.TruncatedDistribution(law, low, high).mean
        a = law.concentration
        above, same = (special.gammainc(s, high) - special.gammainc(s, low) for s in (a + 1, a))
        return a * above / same

    asked = {cdf: lambda law, p: law.cdf(law.low + 4 * p), icdf: jt.Truncated.icdf}
    asked[mean] = lambda law, p: law.mean()
    for family, formula, target in (
        ("Normal", cdf, 2),
        ("Normal", icdf, 3),
        ("Normal", mean, 2),
        ("Logistic", icdf, 4),
        ("Gamma", cdf, 1),
        ("Gamma", mean, 1),
    ):

        def mine(a, low, p, family=family, ask=asked[formula]):
            return ask(jt.Truncated(getattr(jt, family)(a, 1.0), low, low + 4), p)

        def theirs(a, low, p, family=family, formula=formula):
            return formula(getattr(dist, family)(a, 1.0), low, low + 4, p)

        ours, rival = agreeing(
            Contender("ours", mine, arguments, QUERIES, is_finite),
            Contender("the textbook formula", theirs, arguments, QUERIES, is_finite),
        )
        yield Race(f"{family} `{formula.__name__}`", ours, [Rival(rival, target)])

    work, p = Workload.of("Poisson", QUERIES // 10, dtype), arguments[2][: QUERIES // 10]

    def in_scipy(rate, low, high, p):
        law = stats.poisson(rate)
        return law.ppf((1 - p) * law.cdf(low - 1) + p * law.cdf(high))

    given = [np.asarray(x, float) for x in (*work.parameters, work.low, work.high, p)]
    ours = Contender(
        "ours",
        jt.Truncated.icdf,
        (work.dist, p),
        len(p),
        lambda k: (k == in_scipy(*given)).mean() > 0.999,
    )
    rival = Contender("`scipy.stats.poisson`", in_scipy, tuple(given), len(p), is_finite, jit=False)
    yield Race("Poisson `icdf`", ours, [Rival(rival, 2)])


def fits(count: int, dtype) -> Iterator[Race]:
    """A whole run of NUTS, with its compilation."""
    design, (low, high, _) = _design(dtype), rows_for("Normal", dtype)
    for family in ("Normal", "Logistic"):
        truth = getattr(jt, family)(
            design @ TRUTH[:5].astype(dtype), np.exp(TRUTH[5]).astype(dtype)
        )
        y = jt.Truncated(truth, low, high).sample(jax.random.key(0))

        def fit(truncated, family=family, y=y):
            def model():
                point = numpyro.sample("point", dist.Normal(jnp.zeros(6), 1.0).to_event(1))
                base = getattr(dist, family)(design @ point[:5], jnp.exp(point[5]))
                numpyro.sample("y", truncated(base, low, high), obs=y)

            chain = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
            chain.run(jax.random.key(1))
            return chain.get_samples()["point"]

        def finds_the_truth(draws):
            return (np.abs(draws.mean(0) - TRUTH) < 5 * draws.std(0)).all()

        ours, theirs = (
            Contender(name, fit, (kind,), 1, finds_the_truth, jit=False)
            for name, kind in (("ours", Truncated), ("NumPyro's class", dist.TruncatedDistribution))
        )
        yield Race(f"{family} regression, a whole NUTS fit", ours, [Rival(theirs, 1.25)], cold=True)
