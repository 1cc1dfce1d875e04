"""Identities that hold for any parameters, as seeded property tests."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxtrunc as jt


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def test_pmf_sums_to_one_and_icdf_finds_each_count(dtype):
    @jax.jit
    def run(dist, ks):
        cdf = dist.cdf(ks)
        return dist.prob(ks), cdf, dist.sf(ks), dist.icdf(cdf), dist.icdf(cdf * (1 + 1e-9))

    @given(decades(-3, 3), st.floats(0.01, 0.999), st.integers(0, 10**6), st.integers(0, 299))
    def check(n, p, low, width):
        ks = low + np.arange(300)
        pmf, cdf, sf, back, after = map(
            np.asarray, run(jt.Truncated(jt.NegativeBinomial(n, p), low, low + width), ks)
        )
        np.testing.assert_allclose(pmf.sum(), 1, rtol=1e-12)
        np.testing.assert_allclose(cdf, pmf.cumsum(), rtol=1e-11, atol=1e-300)
        np.testing.assert_allclose(cdf + sf, 1, rtol=1e-15)
        distinct = (pmf > 1e-8 * cdf) & (cdf > 1e-300) & (sf > 1e-8)
        np.testing.assert_array_equal(back[distinct], ks[distinct])
        np.testing.assert_array_equal(after[distinct], ks[distinct] + 1)

    check()


def test_icdf_is_monotone_and_inverts_cdf(dtype):
    levels = np.concatenate([[0, 1e-200, 1e-12], np.linspace(1e-6, 1 - 1e-6, 60), [1 - 1e-12, 1]])

    @jax.jit
    def run(dist):
        x = dist.icdf(levels)
        return x, dist.cdf(x), dist.sf(x), dist.prob(x)

    @given(decades(-1, 6), decades(-3, 3), decades(-12, 3))
    def check(shape, ratio, width):
        low = shape * ratio
        x, cdf, sf, density = map(
            np.asarray, run(jt.Truncated(jt.Gamma(shape), low, low * (1 + width)))
        )
        assert (np.diff(x) >= 0).all() and x[0] == low and x[-1] == low * (1 + width)
        assert (np.abs(cdf - levels) <= 1e-11 * levels + 4 * np.spacing(x) * density + 1e-200).all()
        np.testing.assert_allclose(cdf + sf, 1, rtol=1e-15)

    check()


def test_masses_of_adjacent_intervals_add_up(dtype):
    @given(
        decades(-3, 4), decades(-3, 4), st.lists(st.floats(1e-9, 1 - 1e-9), min_size=3, max_size=3)
    )
    def check(a, b, cuts):
        low, middle, high = sorted(cuts)
        left, right, both = jt.Truncated(
            jt.Beta(a, b), [low, middle, low], [middle, high, high]
        ).log_mass()
        np.testing.assert_allclose(np.logaddexp(left, right), both, rtol=1e-11, atol=1e-11)

    check()


def test_no_memory_at_any_depth(dtype):
    @given(st.floats(1e-6, 0.99), st.integers(0, 10**15), st.integers(0, 1000))
    def check(p, depth, step):
        geometric = jt.Truncated(jt.Geometric(p), low=depth).log_sf(depth + step)
        exponential = jt.Truncated(jt.Exponential(p), low=float(depth)).log_sf(float(depth + step))
        np.testing.assert_allclose(geometric, (step + 1) * np.log1p(-p), rtol=1e-12)
        np.testing.assert_allclose(exponential, -p * step, rtol=1e-12)

    check()


def test_zero_truncation_shortcut_agrees_with_the_sums(dtype):
    @given(decades(-9, 4))
    def check(rate):
        # An upper bound, however far, keeps the second element off the shortcut.
        both = jt.Truncated(jt.Poisson(rate), low=1, high=[None, 10**9])
        want = 2 * np.log(rate) - rate - np.log(2) - np.log(-np.expm1(-rate))
        np.testing.assert_allclose(both.log_prob(2), want, rtol=1e-12)

    check()


def test_a_law_without_its_first_counts_keeps_its_digits():
    """The mass is taken from 1 only where that is safe, which a bound must show beforehand."""
    low, n, odds = np.meshgrid(range(19), np.logspace(-3, 2, 16), np.logspace(-2, 4, 19))
    n, logits = n.astype(np.float32), np.log(odds).astype(np.float32)
    got = jt.Truncated(jt.NegativeBinomial(n, logits=logits), low).log_mass()
    want = stats.nbinom.logsf(low - 1, n.astype(float), special.expit(-logits.astype(float)))
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, want, rtol=2e-6, atol=2e-6)
