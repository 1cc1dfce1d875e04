"""What is special about the power laws: an exponent of -1, tied parameters, and Zipf's sums."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
from tests.support import FALSE_ALARM, KEY, assert_has_pmf, both_precisions, chi_square

DRAWS = 100_000


@both_precisions
def test_smooth_through_the_log_uniform_law(dtype):
    steps = 10.0 ** -np.arange(0, 16, 0.5)
    alphas = np.concatenate([-1 - steps, [-1], -1 + steps]).astype(dtype)

    def ours(alpha):
        law = jt.PowerLaw(alpha, 2.0, 50.0)
        return jnp.stack([law.log_prob(3.0), law.log_sf(3.0), law.icdf(0.25)])

    def exact(alpha, which):
        s = alpha + 1 or mp.mpf(10) ** -60
        size = 50**s - 2**s
        density, sf = s * 3**alpha / size, (50**s - 3**s) / size
        return (mp.log(density), mp.log(sf), (2**s + size / 4) ** (1 / s))[which]

    got = jax.jit(jax.vmap(lambda a: jax.jvp(ours, (a,), (jnp.ones_like(a),))))(alphas)
    with mp.workdps(120):
        for order, values in enumerate(got):
            want = [
                [
                    mp.diff(lambda a, i=i: exact(a, i), float(a), order, h=mp.mpf(1e-25))
                    for i in range(3)
                ]
                for a in alphas
            ]
            np.testing.assert_allclose(values, np.array(want, float), 200 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Uniform(2.0, 2.0), "high must be above low"),
        (lambda: jt.Pareto(1.0, 0.0), "alpha must be positive"),
        (lambda: jt.PowerLaw(1.0, 3.0, [4.0, 2.0]), r"above low, got 2.0 at index \(1,\)"),
        (lambda: jt.PowerLaw(-1.0, 0.0, 1.0), "alpha must be above -1 where low is 0"),
        (lambda: jt.PowerLaw(-1.0, 1.0, np.inf), "alpha must be below -1 where high is infinite"),
        (lambda: jt.Zipf(1.0), "power must be above 1"),
        (lambda: jt.Truncated(jt.Pareto(2.0, 1.0), high=1.0), "outside the support of Pareto"),
    ],
)
def test_concrete_faults_raise(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_traced_parameters_that_do_not_fit_give_nan():
    def run(low):
        law = jt.PowerLaw(-2.0, low, 3.0)
        return law.sample(KEY), law.log_prob(2.0), law.log_cdf(2.0)

    got = np.array(jax.jit(run)(jnp.array([1.0, 0.0, 4.0])))
    assert np.isfinite(got[:, 0]).all() and np.isnan(got[:, 1:]).all()


@both_precisions
def test_zipfs_sums_over_random_intervals(dtype):
    rng, count = np.random.default_rng(0), 100
    power = (1 + 10 ** rng.uniform(-3, 1.5, count)).astype(dtype)
    low = (10 ** (9 * rng.random(count) ** 3)).astype(int)
    high = low + (10 ** (9 * rng.random(count) ** 2)).astype(int) - 1
    with mp.workdps(400):  # mpmath's zeta has an absolute error, and the sums reach 1e-290
        want = [
            float(mp.log1p((mp.zeta(s, a + 1) - mp.zeta(s, b + 1)) * mp.mpf(a) ** s))
            for s, a, b in zip(power.tolist(), low.tolist(), high.tolist(), strict=True)
        ]
    got = -jt.Truncated(jt.Zipf(power), low, high).log_prob(low)
    np.testing.assert_allclose(got, want, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", ["auto", "devroye"])
def test_zipfs_draws_that_overflow_fail(method):
    draws, info = jax.device_get(
        jt.Truncated(jt.Zipf(1.125)).sample_with_info(KEY, DRAWS, method=method)
    )
    edges = 2 ** np.arange(32.0) - 1
    cdf = 1 - special.zeta(1.125, edges + 1) / special.zeta(1.125)
    assert chi_square(np.where(info.accepted, draws, 2.0**40), edges, cdf) > FALSE_ALARM
    large = draws[info.accepted & (draws > 2**24)]
    assert stats.chisquare(np.bincount(large % 64)).pvalue > FALSE_ALARM


def test_a_censored_count_does_not_overflow():
    draws = np.asarray(jt.Censored(jt.Zipf(1.125), high=100).sample(KEY, DRAWS))
    share = special.zeta(1.125, 100) / special.zeta(1.125)
    assert draws.min() == 1
    assert stats.binomtest(int((draws == 100).sum()), DRAWS, share).pvalue > FALSE_ALARM


@both_precisions
def test_zipf_with_a_maximum(dtype, strict):
    power, maximum = np.array([0, 0.3, 0.75, 1, 2.5], dtype), np.array([9, 3000, 15, 40_000, 7])
    k = np.arange(2, 40_001)
    pmf = k[:, None] ** -power.astype(float) * (k[:, None] <= maximum)

    @jax.jit
    def run(base):
        law = jt.Truncated(base, low=2)
        values = base.log_prob(3), base.log_sf(1), base.mean(), law.log_cdf(5), law.mean()
        return values, law.sample(KEY, (100_000,))

    values, draws = jax.device_get(run(jt.Zipf(power, maximum)))
    rest, first = pmf.sum(0), k @ pmf
    logs = np.log([pmf[1] / (1 + rest), rest / (1 + rest), pmf[:4].sum(0) / rest])
    want = logs[0], logs[1], (1 + first) / (1 + rest), logs[2], first / rest
    np.testing.assert_allclose(values, want, rtol=200 * np.finfo(dtype).eps)
    for column, weights, top in zip(draws.T, pmf.T, maximum, strict=True):
        assert_has_pmf(column, k[: top - 1], weights[: top - 1])
    with pytest.raises(ValueError, match="above 1 if there is no maximum"):
        jt.Zipf(0.75)
