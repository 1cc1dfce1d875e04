"""Input as users hold it gives the right number, or an error that names the cause."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxtrunc as jt
from tests.support import KEY

T, norm = jt.Truncated, stats.norm
MASKED = np.ma.array([1.0, 999.0], mask=[0, 1])
DAYS = np.array([1, 2], "timedelta64[D]").astype("timedelta64[ns]")
PLACES = [
    lambda x: jt.Normal(x),
    lambda x: jt.Normal().log_prob(x),
    lambda x: jt.Geometric(0.1).log_prob(list(x)),
    lambda x: T(jt.Normal(), low=x),
    lambda x: T(jt.Poisson(1.0), high=[x, x]),
    lambda x: jt.Normal().log_prob_between(x),
    lambda x: jt.LogConcave(lambda y, data: -y * y * data.sum(), args=(x,)),
    lambda x: jt.TruncatedMixture([jt.Normal()] * 2, x),
    lambda x: jt.TruncatedMultivariateNormal(x, np.eye(2)),
]


@pytest.mark.parametrize("place", PLACES)
def test_masks_and_durations_are_refused(place):
    with pytest.raises(ValueError, match="masked entries"):
        place(MASKED)
    with pytest.raises(TypeError, match="durations"):
        place(DAYS)


def test_any_byte_order_and_a_mask_that_hides_nothing():
    law = T(jt.Normal(np.zeros(1, ">i8"), np.ma.array([1.0])), np.zeros(1, ">f8"))
    assert_allclose(law.log_prob(np.ones(1, ">f4")), stats.halfnorm.logpdf(1), rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jt.Binomial(10, 1 - 1e-9),
        lambda: jt.Geometric(np.array([0.5, 1 - 1e-9])),
        lambda: jt.Poisson(1e-50),
        lambda: jt.Normal(0.0, 1e-40),
        lambda: jt.Normal(1e300),
        lambda: jt.PowerLaw(-1.01, 1.0, 1e45),
        lambda: jt.NegativeBinomial.from_mean(1e-50, 1.0),
        lambda: jt.Uniform(1.7e9, 1.7e9 + 30),
        lambda: T(jt.Normal(), 1.0, 1 + 1e-9),
        lambda: T(jt.Beta(2.0, 2.0), low=1 - 1e-9),
        lambda: T(jt.Pareto(1.0, 0.01), high=1e45),
        lambda: T(jt.Pareto(1.0, 1.01), high=1e45),  # a third of its mean lies beyond
        lambda: T(jt.Poisson(1.0), high=3_000_000_000),
        lambda: jt.Censored(jt.Pareto(1.0, 0.01), high=1e45),
        lambda: jt.Normal().log_prob_between(np.array([1.7e9]), np.array([1.7e9 + 30])),
        lambda: jt.Pareto(1.0, 0.01).log_prob_between(2.0, 1e45),
        lambda: jt.Pareto(1.0, 0.01).log_sf(1e45),
        lambda: jt.Gamma(2.0).log_prob([1.0, 1e-50]),
        lambda: jt.Normal().icdf(p=1 - 1e-9),
        lambda: jt.Zipf(1.5).log_prob(np.array([3_000_000_000])),
        lambda: jt.LogConcave(lambda x, n: -x * x / n[0], args=(np.array([5_000_000_000]),)),
        lambda: jt.TruncatedMultivariateNormal(0.0, np.eye(2), 1.7e9, [np.inf, 1.7e9 + 30]),
        lambda: T(jt.Gamma(0.01), low=1e-50),
        lambda: T(jt.Beta(1.0, 0.01), high=1 - 1e-9),
        lambda: jt.TruncatedMixture([jt.Pareto(1.0, 0.01)], high=1e45),
        lambda: jt.TruncatedMixture.union(jt.Pareto(1.0, 0.01), [(2, 1e45)]),
    ],
)
def test_narrowing_that_changes_a_meaning_is_refused(call):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        call()


def test_narrowing_that_changes_nothing_passes():
    half = T(jt.Normal(1e-50, 1 + 1e-9), 1e-50, 1e300)
    assert_allclose(half.log_prob([1e-50, 1e300]), [stats.halfnorm.logpdf(0), -np.inf], rtol=1e-6)
    assert jt.Uniform().icdf(1 - 1e-9) == 1 and jt.ExponentialPower(0, 1, 1 + 1e-9).power == 1
    cut = jax.jit(lambda alpha: T(jt.Pareto(1.0, alpha), 2.0, 1e45).log_mass())
    assert_allclose(cut(jnp.array([0.01, 3.0])), [np.nan, -3 * np.log(2)], rtol=1e-6)


def test_counts_beyond_the_type():
    for x in (jnp.array([3, 3_000_000_000], jnp.uint32), jnp.array([3.0, 3e9])):
        law = jt.Geometric(jnp.array([[0.5], [1e-9]]))
        want = [[1 - 0.5**4, 1], [4e-9, np.nan]]
        assert_allclose(jax.jit(jt.Geometric.cdf)(law, x), want, rtol=1e-5)
        assert_allclose(law.log_prob(x)[:, 1], [-np.inf, np.nan])


def test_integer_params_are_floats_unless_they_index():
    table = jnp.array([1.0, 5.0])
    law = jt.LogConcave(lambda x, i, s: -((x - table[i]) ** 2) / (2 * s**2), [1, 0], [20, 70_000])
    assert [x.dtype.kind for x in law.params] == ["i", "f"]
    got = law._cast().log_density(jnp.array([25.0, 70_001.0]))
    assert_allclose(got, -0.5, rtol=1e-6)


def test_an_infinite_count_stays_so_in_the_other_precision():
    want = np.log1p(-1 / special.zeta(1.2))
    narrow = T(jt.Zipf(1.2), 2, np.inf)
    with jax.enable_x64(True):
        for law in (narrow, pickle.loads(pickle.dumps(narrow))):
            assert_allclose(law.log_mass(), want, rtol=1e-5)
            assert law.high == 2**63 - 1
        wide, vast = T(jt.Zipf(1.2), 2, np.inf), T(jt.Zipf(1.2), 2, 2**40)
    for law in (wide, pickle.loads(pickle.dumps(wide))):
        assert_allclose(law.log_mass(), want, rtol=1e-5)
    assert np.isnan(vast.log_mass())
    with pytest.raises(ValueError, match="jax_enable_x64"):
        pickle.loads(pickle.dumps(vast))


def test_a_count_that_overflows():
    with pytest.raises(ValueError, match="high=.*jax_enable_x64"):
        jt.Zipf(1.2).sample(KEY, (5000,))
    x, info = T(jt.Zipf(1.2)).sample_with_info(KEY, (5000,))
    assert x.min() == 1 and (np.asarray(x == 2**31 - 1) == ~info.accepted).all()
    share = special.zeta(1.2, 2**31) / special.zeta(1.2)
    assert stats.binomtest(int((~info.accepted).sum()), 5000, share).pvalue > 1e-6
    assert jax.jit(lambda rate: jt.Poisson(rate).sample(KEY))(3e9) == 2**31 - 1


def test_weights_that_leave_the_floats():
    laws = [jt.Normal(), jt.Normal(20.0)]
    assert_allclose(jt.TruncatedMixture(laws, [3e38, 3e38]).weights, 0.5, rtol=1e-6)
    far = jt.TruncatedMixture(laws, [1.0, 1e-60], low=17.0)
    odds = np.log(1e-60) + norm.logsf(-3) - norm.logsf(17)
    assert_allclose(far.weights[1], special.expit(odds), rtol=1e-4)


LIMITS = np.r_[np.arange(2.0, 200.0) / 10, np.linspace(0.99, 1.01, 21)]


@pytest.mark.parametrize(
    ("base", "exact"),
    [
        (jt.Normal, norm),
        (lambda: jt.StudentT(3.0), stats.t(3)),
        (lambda: T(jt.Normal(), -2.0, 4.0), stats.truncnorm(-2, 4)),
        (lambda: jt.TruncatedMixture([jt.Normal()] * 2), norm),
        (lambda: jt.LogConcave(lambda x: -x * x / 2), norm),
    ],
)
@pytest.mark.parametrize("side", ["low", "high"])
def test_a_value_within_rounding_of_a_limit_is_on_it(base, exact, side):
    limit = np.log(LIMITS).astype(np.float32)
    y = limit + np.array([[-3e-7], [0], [3e-7]], np.float32)

    @jax.jit
    def run(limit, y):
        law = jt.Censored(base(), **{side: limit})
        return (
            law.log_prob(y),
            law.cdf(y),
            getattr(law.latent(y), "high" if side == "low" else "low"),
        )

    log_prob, cdf, end = run(limit, y)
    tail = exact.logcdf(limit) if side == "low" else exact.logsf(limit)
    assert_allclose(log_prob, [tail] * 3, atol=2e-5)
    assert_allclose(cdf, [exact.cdf(limit) if side == "low" else limit * 0 + 1] * 3, atol=2e-6)
    np.testing.assert_array_equal(end, [limit] * 3)


def test_a_narrow_law_keeps_its_seen_values():
    assert_allclose(
        jt.Censored(jt.Normal(1e6), high=1e6 + 1).log_prob(1e6 + 0.75), norm.logpdf(0.75), rtol=1e-5
    )
    law = jt.Censored(jt.Exponential(1e9), low=1e-9)
    assert_allclose([law.log_prob(3e-9), law.cdf(5e-10)], [np.log(1e9) - 3, 0], rtol=1e-5)
    assert law.latent(3e-9).low == np.float32(3e-9)


@pytest.mark.parametrize("kind", [jnp.float16, jnp.bfloat16])
def test_half_precision_data_on_a_limit(kind):
    law = jt.Censored(jt.Normal(), 0.7, 1.9)
    y = jnp.array([0.7, 1.9, 1.0], kind)
    assert_allclose(law.log_prob(y), [norm.logcdf(0.7), norm.logsf(1.9), norm.logpdf(1)], atol=1e-4)
    assert law.latent(y).low.tolist() == [-np.inf, np.float32(1.9), 1]


def test_jaxs_tools():
    slope = jax.jvp(lambda loc: T(jt.Normal(loc), 1.0).log_mass(), (0.3,), (1.0,))[1]
    assert_allclose(slope, norm.pdf(0.7) / norm.sf(0.7), rtol=1e-5)
    x, one = jnp.array([2.0, 3.0]), jnp.ones(())
    with jax.transfer_guard("disallow"):
        law = T(jt.Gamma(x), one)
        got = law.log_prob(x), law.low, jt.Normal(x).mean(), T(jt.Normal(), x).median()
    assert_allclose(got[0], stats.gamma.logpdf(x, x) - stats.gamma.logsf(1, x), rtol=1e-5)
