"""`Rounded`: the count law of a continuous variable."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxtrunc as jt
import jaxtrunc.numpyro as nt
from tests.support import FALSE_ALARM, KEY, assert_has_pmf, assert_lowers, both_precisions

TOLERANCE = {"float32": 2e-5, "float64": 1e-11}
STARTS = {"floor": 0, "nearest": -0.5, "ceil": -1}


def pmf(peer, k, start=0):
    low, high = k + start, k + start + 1
    return np.where(
        low > peer.median(), peer.sf(low) - peer.sf(high), peer.cdf(high) - peer.cdf(low)
    )


@pytest.mark.parametrize("rounding", STARTS)
def test_each_rounding(rounding, strict):
    law, k = jt.Rounded(jt.Normal(0.3, 2.0), rounding), np.arange(-20, 21)
    want = pmf(stats.norm(0.3, 2), k, STARTS[rounding])
    np.testing.assert_allclose(law.log_prob(k), np.log(want), rtol=2e-6)
    assert law.log_prob(0.5) == -np.inf and law.dtype == np.int32
    assert_has_pmf(law.sample(KEY, 200_000), k, want)
    point = jt.Rounded(jt.Truncated(jt.Normal(), 3.0, 3.0), rounding)
    np.testing.assert_array_equal(point.prob(np.array([2, 3, 4])), [0, 1, 0])


@both_precisions
def test_every_method_of_a_cut_law(dtype, strict):
    """The base's own bound lies within a cell."""
    shape, k = np.array([0.6, 4.0], dtype), np.arange(2, 10)[:, None]
    law = jt.Truncated(jt.Rounded(jt.Truncated(jt.Gamma(shape, 0.5), high=9.25)), low=2)
    peer = stats.gamma(shape.astype(float), scale=2)
    want = peer.sf(k) - peer.sf(np.minimum(k + 1, 9.25))
    share, want = want.sum(0) / peer.cdf(9.25), want / want.sum(0)
    mean = (k * want).sum(0)
    for got, exact in (
        (law.prob(k), want),
        (law.cdf(k), want.cumsum(0)),
        (law.log_prob_between(3, 5.5), np.log(want[1:4].sum(0))),
        (law.log_mass(), np.log(share)),
        (law.mean(), mean),
        (law.variance(), ((k - mean) ** 2 * want).sum(0)),
        (law.entropy(), -(want * np.log(want)).sum(0)),
        (law.expect(jnp.sqrt), (k**0.5 * want).sum(0)),
    ):
        np.testing.assert_allclose(got, exact, rtol=TOLERANCE[dtype.name])
    np.testing.assert_array_equal(law.mode(), 2 + want.argmax(0))
    np.testing.assert_array_equal(law.icdf(law.cdf(k)), np.tile(k, 2))
    np.testing.assert_array_equal(law.high, [9, 9])
    for method in ("auto", "devroye", "inverse"):
        draws = law.sample(KEY, 100_000, method=method, origin=2)
        assert_has_pmf(draws[:, 1] + 2, k[:, 0], want[:, 1])


def test_far_out_in_float32():
    """An exponential's floor is geometric, beyond any bound."""
    low = np.array([0, 1000, 4_000_000])
    law, peer = jt.Truncated(jt.Rounded(jt.Exponential(0.125)), low), stats.planck(0.125)
    got = law.log_prob(low + 3), law.sf(low + 3), law.mean(origin=low), law.entropy()
    want = peer.logpmf(3), peer.sf(3), peer.mean(), peer.entropy()
    np.testing.assert_allclose(got, np.tile(want, (3, 1)).T, rtol=2e-5)
    np.testing.assert_array_equal(law.isf(-1000.06, log=True, origin=low), 8000)
    k = np.arange(300)
    assert_has_pmf(law.sample(KEY, 100_000, origin=low)[:, 2], k, peer.pmf(k))
    other = jt.Truncated(jt.Rounded(jt.Exponential(0.25)), low)
    want = -peer.entropy() - np.log(-np.expm1(-0.25)) + 0.25 * peer.mean()
    np.testing.assert_allclose(jt.kl_divergence(law, other), want, rtol=1e-4)


def test_counts_that_are_finer_than_the_floats():
    wide = jt.Rounded(jt.Exponential(1e-8))
    np.testing.assert_allclose(wide.log_prob(10**8 + 1), np.log(1e-8) - 1, rtol=1e-6)
    digits = np.bincount(np.asarray(wide.sample(KEY, 100_000)) % 16)
    assert stats.chisquare(digits).pvalue > FALSE_ALARM
    k = np.arange(-9, 9)
    narrow = jt.Rounded(jt.Normal(1e8, 1.0)).sample(KEY, 100_000, origin=10**8)
    assert_has_pmf(narrow, k, pmf(stats.norm(), k))

    far = jt.Truncated(jt.Rounded(jt.Exponential(0.1)), low=10**8)
    assert np.isnan(far.log_prob(10**8))
    with pytest.raises(ValueError, match="float64"):
        far.sample(KEY)
    with pytest.raises(ValueError, match="overflows"):
        jt.Rounded(jt.Exponential(1e-12)).sample(KEY, 10)


def test_derivatives(dtype):
    def exact(p):
        peer = stats.gamma(p[0], scale=1 / p[1])
        masses = peer.sf(k := np.arange(1, 400)) - peer.sf(k + 1)
        return np.array([np.log(masses[2] / masses.sum()), masses @ k / masses.sum()])

    def ours(p):
        law = jt.Truncated(jt.Rounded(jt.Gamma(p[0], p[1])), low=1)
        return jnp.stack([law.log_prob(3), law.mean()])

    p = np.array([2.5, 0.5])
    want = np.transpose([(exact(p + h) - exact(p - h)) / 2e-5 for h in 1e-5 * np.eye(2)])
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(p), want, rtol=1e-7)


def test_it_is_censored_and_mixed():
    k, peers = np.arange(-12, 20), stats.norm([0, 5], [1, 2])
    want = pmf(peers, k[:, None], -0.5) @ [0.25, 0.75]
    normals = jt.Normal(np.array([0.0, 5.0]), np.array([1.0, 2.0]))
    law = jt.Rounded(jt.TruncatedMixture(normals, [1, 3]), "nearest")
    np.testing.assert_allclose(law.prob(k), want, rtol=5e-5)
    assert_has_pmf(law.sample(KEY, 100_000), k, want)

    capped, k = jt.Censored(jt.Rounded(jt.Exponential(0.5)), high=3), np.arange(4)
    want = np.append(stats.planck.pmf(k[:3], 0.5), np.exp(-1.5))
    np.testing.assert_allclose(capped.prob(k), want, rtol=1e-5)
    np.testing.assert_allclose(capped.mean(), want @ k, rtol=1e-5)
    assert_has_pmf(capped.sample(KEY, 100_000), k, want)


def test_a_users_density(dtype):
    def log_prob(loc):
        return jt.Rounded(jt.LogConcave(lambda x, loc: -((x - loc) ** 2) / 2, loc)).log_prob(2)

    mass = pmf(stats.norm(0.5), 2)
    want = np.log(mass), (stats.norm.pdf(1.5) - stats.norm.pdf(2.5)) / mass
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(log_prob))(0.5), want, rtol=1e-9)


def test_it_is_a_value_and_refuses_bad_input():
    rates = np.array([0.5, -1.0, 2.0], np.float32)
    stack = jax.vmap(lambda rate: jt.Rounded(jt.Exponential(rate), "ceil"))(rates)
    got = pickle.loads(pickle.dumps(stack[::-1])).log_prob(1)
    np.testing.assert_allclose(got, stats.planck.logpmf(0, rates[::-1]), rtol=1e-5)
    with pytest.raises(ValueError, match="rounding must be one of"):
        jt.Rounded(jt.Normal(), "up")
    with pytest.raises(TypeError, match="must be continuous"):
        jt.Rounded(jt.Poisson(1.0))
    with pytest.raises(ValueError, match="outside the support"):
        jt.Truncated(jt.Rounded(jt.Uniform(0.0, 3.0)), low=3)
    assert_lowers(lambda law: (law.sample(KEY), law.cdf(2)), np.float32, stack)


def test_in_numpyro():
    law = nt.Rounded(nt.Truncated(dist.HalfNormal(2.0), high=3.0))
    want = pmf(stats.truncnorm(0, 1.5, 0, 2), np.arange(3))
    np.testing.assert_allclose(law.log_prob(law.enumerate_support()), np.log(want), rtol=1e-5)
    assert law.support.is_discrete and law.expand([4]).sample(KEY, (2,)).shape == (2, 4)
    growth = nt.ExponentialGrowth(-2.0, 1.0, 4.0)
    np.testing.assert_allclose(growth.cdf(2.0), stats.truncexpon.cdf(2, 6, 1, 0.5), rtol=1e-5)
    assert not growth.support(0.5) and growth.has_rsample
