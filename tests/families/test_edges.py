"""What must be exact at an edge, though a quotient is not. `make cuda` runs these `--as-gpu`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._backend.versions import NEW_CPU_BACKEND
from tests import as_gpu
from tests.references.random_laws import random_law
from tests.references.table import CASES, COUNTS
from tests.support import KEY, assert_has_pmf, both_precisions, each_family


def test_the_model_of_a_gpu_divides_inexactly(request):
    x = np.arange(1, 200, dtype=np.float32)
    divide = jnp.divide if request.config.getoption("--as-gpu") else as_gpu.quotient
    ones = np.asarray(jax.jit(divide)(x, x.copy()))
    assert (ones != 1).any() and np.abs(ones - 1).max() < 2e-7


def test_the_model_of_a_gpu_keeps_subnormal_numbers(request):
    if not (request.config.getoption("--as-gpu") and NEW_CPU_BACKEND):
        pytest.skip("it needs --as-gpu, and JAX 0.12")
    small, log = jax.jit(lambda s: (jnp.exp(-s), jnp.log(jnp.exp(-s))))(np.float32(90))
    np.testing.assert_allclose([float(small), log], [np.exp(-90), -90], rtol=1e-4)


def test_a_rate_that_underflows():
    s = np.arange(80, 110, dtype=np.float32)
    for law in (jt.Poisson, lambda rate: jt.Truncated(jt.Poisson(rate), high=5)):
        run = jax.vmap(jax.value_and_grad(lambda s, law=law: law(jnp.exp(-s)).log_prob(0)))
        want = np.outer([-1, 1], np.exp(-s.astype(float)))
        np.testing.assert_allclose(jax.jit(run)(s), want, rtol=1e-4, atol=2e-38)


@each_family()
def test_a_subnormal_input_is_zero(family, dtype):
    """Each parameter, the lower bound and x in turn are 0, and then just above it."""
    *numbers, _, _ = CASES[family][0]
    discrete = family in COUNTS
    inner = 0.5 if family in ("Beta", "Uniform", "ExponentialGrowth") else 1.25
    values = np.array([*numbers, -1.0, inner], dtype)
    rows = np.where(np.eye(len(values), dtype=bool), 0, values)
    rows = np.stack([rows, rows + np.eye(len(values), dtype=dtype) * np.finfo(dtype).tiny / 100])

    def log_prob(row):
        *parameters, low, x = row
        if family == "Binomial":
            parameters[0] = numbers[0]
        law = jt.Truncated(getattr(jt, family)(*parameters), None if discrete else low, 3)
        return law.log_prob(1 if discrete else x)

    value, slope = jax.device_get(jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(log_prob))))(rows))
    assert np.isfinite(value).any() and np.isfinite(slope[np.isfinite(value)]).all()
    np.testing.assert_array_equal(value[1], value[0])
    np.testing.assert_allclose(slope[1], slope[0], rtol=1e-6, atol=1e-7)


@each_family()
def test_probabilities_at_the_ends(family, dtype):
    @jax.jit
    def run(law):
        before = law.low - 1 if law.discrete else law.low
        x = jnp.stack([before, law.high, law.median()])
        return law.cdf(x), law.sf(x), law.log_mass(), law.icdf(jnp.array([[0.0], [1.0]]))

    law = random_law(family, np.random.default_rng(0), dtype)
    cdf, sf, log_mass, ends = jax.device_get(run(law))
    wide = np.asarray(law.discrete | (law.low < law.high)) & ~np.isnan(log_mass)
    assert wide.mean() > 0.8 and (log_mass[wide] <= 0).all()
    assert (cdf[:2, wide].T == [0, 1]).all() and (sf[:2, wide].T == [1, 0]).all()
    assert (np.maximum(cdf, sf)[:, wide] <= 1).all()
    np.testing.assert_array_equal(ends[:, wide], np.stack([law.low, law.high])[:, wide])


SYMMETRIC = {
    "Beta": lambda a, centre: jt.Beta(a, a),
    "StudentT": lambda a, centre: jt.StudentT(a, centre),
    "ExponentialPower": lambda a, centre: jt.ExponentialPower(centre, 0.1, 1 + 1 / a),
    "LogConcave": lambda a, centre: jt.LogConcave(lambda x, a, c: -a * (x - c) ** 4, a, centre),
}


@each_family(SYMMETRIC)
def test_a_quantile_on_the_peak(family, dtype):
    a, tolerance = np.geomspace(1, 1e3, 200, dtype=dtype), 100 * np.finfo(dtype).eps
    levels = 0.5 + np.array([[-1], [0], [1]], dtype) * np.finfo(dtype).eps

    def quantiles(low):
        return jt.Truncated(SYMMETRIC[family](a, 0.5), low, 0.75).icdf(levels)

    x, slope = jax.jit(lambda low: jax.jvp(quantiles, (low,), (jnp.ones_like(low),)))(0.25)
    assert np.abs(x - 0.5).max() < tolerance and ((slope >= 0) & (slope < 0.501)).all()


N = np.arange(2, 202)
# Each has two modes, at a whole number that is a quotient and at the count before it.
TIES = {
    "Poisson": (lambda: jt.Poisson(jnp.divide(7.0 * N, 7.0)), stats.poisson(N)),
    "Binomial": (lambda: jt.Binomial(3 * N - 1, 1 / 3), stats.binom(3 * N - 1, 1 / 3)),
    "NegativeBinomial": (
        lambda: jt.NegativeBinomial.from_mean(2.0 * N + 2, N + 1.0),
        stats.nbinom(N + 1, 1 / 3),
    ),
}


@pytest.mark.parametrize("family", TIES)
def test_a_mode_at_a_whole_number(family):
    (make, exact), low = TIES[family], N - 1

    @jax.jit
    def run(base):
        law = jt.Truncated(base, low)
        return law.mode(), law.log_mass(), law.mean()

    mode, log_mass, mean = jax.device_get(run(make()))
    k = np.arange(2000)[:, None]
    pmf = exact.pmf(k) * (k >= low)
    np.testing.assert_allclose(exact.pmf(mode), pmf.max(0), rtol=1e-9)
    np.testing.assert_allclose(log_mass, np.log(pmf.sum(0)), atol=2e-5)
    np.testing.assert_allclose(mean, (k * pmf).sum(0) / pmf.sum(0), rtol=2e-6)


@pytest.mark.parametrize("family", COUNTS)
def test_a_few_level_counts_are_all_drawn(family):
    """The envelope is flat up to a bound here, so a floor that errs would lose the last count."""
    base, log_pmf = {
        "Poisson": (jt.Poisson(1003.0), stats.poisson(1003).logpmf),
        "Binomial": (jt.Binomial(3009, 1 / 3), stats.binom(3009, 1 / 3).logpmf),
        "NegativeBinomial": (jt.NegativeBinomial(0.5, 0.999), stats.nbinom(0.5, 1e-3).logpmf),
        "Geometric": (jt.Geometric(1e-3), stats.geom(1e-3, -1).logpmf),
        "Zipf": (jt.Zipf(1.5), stats.zipf(1.5).logpmf),
    }[family]
    highs = 1000 + np.array([1, 3, 7, 41, 47])
    draws = np.asarray(jt.Truncated(base, 1000, highs).sample(KEY, (20_000,)))
    for column, high in zip(draws.T, highs, strict=True):
        counts = np.arange(1000, high + 1)
        assert_has_pmf(column, counts, np.exp(log_pmf(counts)))


def test_a_mixture_with_one_weight_is_its_component():
    weights = np.stack([np.arange(1.0, 200), np.zeros(199)], -1)
    law = jt.TruncatedMixture([jt.Normal(), jt.Normal(50.0)], weights, low=0.0, high=60.0)
    first, second = np.asarray(law.weights).T
    assert ((first > 1 - 1e-6) & (first <= 1) & (second == 0)).all() and (law.cdf(60.0) == 1).all()
    assert (law.sample(KEY, (1000,)) < 7).all()


@both_precisions
def test_a_bound_that_cuts_nothing_leaves_the_slopes_of_a_quantile(dtype):
    """Somewhere among these, each exponential of the bound all but overflows."""
    far, p = np.geomspace(60, 1e30, 20_000).astype(dtype), 0.375
    odds, gumbel = np.log(p / (1 - p)), -np.log(-np.log(p))
    for make, bound, want in (
        (lambda v: jt.Logistic(0.0, 1 + v), {"low": -far}, odds),
        (lambda v: jt.LogLogistic(1.0, 1 + v), {"low": 1e-6 / far}, -odds * np.exp(odds)),
        (lambda v: jt.GeneralizedExtremeValue(0.0, 1.0, v), {"high": far}, gumbel**2 / 2),
    ):

        def quantile(v, bound, make=make):
            return jt.Truncated(make(v), **bound).icdf(p)

        slopes = jax.jit(jax.vmap(jax.grad(quantile, (0, 1)), (None, 0)))(dtype.type(0), bound)
        np.testing.assert_allclose(slopes[0], want, rtol=1e-3)
        assert np.isfinite(*slopes[1].values()).all()
