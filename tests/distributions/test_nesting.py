"""A truncated base, and a family's own draws and quantiles."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.support import KEY, assert_follows, both_precisions


def test_the_intervals_intersect(dtype):
    inner = jt.Truncated(jt.Normal(), low=1.0, high=3.0)
    twice = jt.Truncated(inner, low=[0.0, 2.0, 0.0], high=[2.0, 5.0, 5.0])
    assert twice.base is inner
    assert twice.low.tolist() == [1, 2, 1] and twice.high.tolist() == [2, 3, 3]
    want = stats.truncnorm([1, 2, 1], [2, 3, 3])
    np.testing.assert_allclose(twice.log_prob(2.0), want.logpdf(2.0), rtol=1e-12)
    share = stats.truncnorm(1, 3).cdf(2)
    np.testing.assert_allclose(twice.log_mass(), np.log([share, 1 - share, 1]), atol=1e-12)
    thrice = jt.Truncated(twice, above=2.0 - np.array([0.5, 0.0, 0.0]))
    want = np.log(want.sf([1.5, 2, 2]))
    np.testing.assert_allclose(thrice.log_mass(), want, atol=1e-12)


@both_precisions
def test_the_share_keeps_its_digits_far_out(dtype):
    low, cut = 4096.0, 4096.0 + 2.0**-10
    with mp.workdps(40):
        want = float(mp.log(mp.ncdf(-cut) / mp.ncdf(-low)))
    got = jt.Truncated(jt.Truncated(jt.Normal(), low), cut).log_mass()
    np.testing.assert_allclose(got, want, rtol=20 * np.finfo(dtype).eps)


def test_counts(dtype):
    twice = jt.Truncated(jt.Truncated(jt.Geometric(0.25), above=10**9), high=10**9 + 2)
    np.testing.assert_allclose(twice.log_mass(), np.log(1 - 0.75**2), rtol=1e-12)
    assert twice.dtype == np.int64 and twice.low == 10**9 + 1


def test_a_strict_bound_of_the_base_holds_where_it_binds():
    far = np.float32(1e6)
    twice = jt.Truncated(jt.Truncated(jt.Normal(), above=far), low=np.array([0, far, 2 * far]))
    assert twice.sample(KEY).tolist() == [np.nextafter(far, 2 * far)] * 2 + [2 * far]


def test_intervals_that_do_not_meet():
    inner = jt.Truncated(jt.Normal(), low=1.0)
    with pytest.raises(ValueError, match="high=0.5 lies outside that of its base"):
        jt.Truncated(inner, high=0.5)
    run = jax.jit(
        lambda low, high: jt.Truncated(jt.Truncated(jt.Normal(), low), 0.0, high).log_mass()
    )
    got = run(np.array([1, 1, np.nan]), np.array([2, 0.5, 2]))
    assert np.isnan(got).tolist() == [False, True, True]


def test_a_family_draws_and_has_quantiles():
    law = jt.Exponential(2.0)
    assert_follows(law.sample(KEY, (100_000,)), stats.expon(scale=0.5).cdf)
    np.testing.assert_allclose(law.icdf([0, 0.5, 1]), [0, np.log(2) / 2, np.inf], rtol=1e-6)
