"""Types, shapes, edges and bad input."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from tests.support import KEY

NAN_COUNT, INF_COUNT = np.iinfo(np.int32).min, np.iinfo(np.int32).max


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Normal(0, -1), "scale must be positive and finite, got -1"),
        (lambda: jt.Gamma([1, np.nan]), r"concentration must be .* got nan at index \(1,\)"),
        (lambda: jt.Normal(np.inf), "loc must be finite"),
        (lambda: jt.ExponentialPower(0, 1, 0.5), "power must be at least 1"),
        (lambda: jt.Binomial(2.5, 0.5), "total_count must be a whole number"),
        (lambda: jt.Binomial(5, 0.5, logits=0.0), "exactly one of probs and logits"),
        (lambda: jt.Geometric(0.0), "probs must be above 0"),
        (lambda: jt.NegativeBinomial.from_mean(-1.0, 2.0), "mean must be non-negative"),
        (lambda: jt.Normal(np.zeros(2), np.ones(3)), r"loc \(2,\), scale \(3,\)"),
        (lambda: jt.Truncated(jt.Normal(), 2, 1), "low=2, high=1 is empty"),
        (lambda: jt.Truncated(jt.Normal(), above=1, high=1), "is empty"),
        (lambda: jt.Truncated(jt.Normal(), low=np.inf), "outside the support"),
        (lambda: jt.Truncated(jt.Normal(), low=np.nan), "low must be a number"),
        (lambda: jt.Truncated(jt.Normal(), low=0, above=0), "low .* or above"),
        (lambda: jt.Truncated(jt.Normal(np.zeros(2)), np.zeros(3)), "must broadcast"),
        (lambda: jt.Truncated(jt.Gamma(2), high=0), "outside the support of Gamma"),
        (lambda: jt.Truncated(jt.Poisson(2), 1.2, 1.8), "is empty"),
        (lambda: jt.Truncated(jt.Poisson(0), low=1), "outside the support"),
        (lambda: jt.Truncated(jt.Binomial([9, 3], 0.5), low=4), r"index \(1,\) lies outside"),
        (lambda: jt.Truncated(jt.Poisson(2), low=2**40), "within the range of int32"),
        (lambda: jt.Truncated(jt.Poisson(2)).sample(KEY, origin=0.5), "origin must be a whole"),
        (lambda: jt.Truncated(jt.Normal()).sample(KEY, method="fast"), "method must be one of"),
        (lambda: jt.Truncated(jt.Normal()).sample(KEY, max_proposals=0), "max_proposals"),
        (lambda: jt.Truncated(jt.Normal()).sample(jax.random.split(KEY)), "single key"),
        (lambda: jt.Truncated(jt.Normal(np.zeros(2))).cdf(np.zeros(3)), "must broadcast"),
        (lambda: jax.jit(lambda x: jt.Truncated(jt.Normal(x), 2.0, 1.0).low)(0.0), "is empty"),
        (lambda: jax.jit(lambda x: jt.Normal(x, -1.0).mean())(0.0), "scale must be positive"),
    ],
)
def test_concrete_bad_input_raises(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_wrong_types_raise():
    for make in (
        lambda: jt.Truncated("normal"),
        lambda: jt.Normal("0"),
        lambda: jt.Truncated(jt.Normal()).sample(0),
    ):
        with pytest.raises(TypeError):
            make()


def members(dist):
    draws, info = dist.sample_with_info(KEY, on_failure="mode")
    return info, [draws, dist.log_mass(), dist.log_prob(2), dist.cdf(2), dist.mean(), dist.mode()]


def test_traced_bad_input_is_nan_in_its_own_element():
    run = jax.jit(lambda scale, low: members(jt.Truncated(jt.Normal(0.0, scale), low, 3.0)))
    info, bad = run(jnp.array([1.0, -1, jnp.nan, 1, 1]), jnp.array([1.0, 1, 1, 4, jnp.nan]))
    _, good = run(jnp.ones(5), jnp.ones(5))
    assert info.accepted.tolist() == [True] + [False] * 4 and not info.proposals[1:].any()
    for got, want in zip(bad, good, strict=True):
        assert got[0] == want[0] and np.isnan(got[1:]).all()


def test_traced_bad_counts():
    run = jax.jit(lambda p, low: members(jt.Truncated(jt.Geometric(p), low, 9)))
    info, values = run(jnp.array([0.5, 2, 0.5, 0.5, 0.5]), jnp.array([1.0, 1, jnp.nan, 1e20, 10]))
    assert info.accepted.tolist() == [True] + [False] * 4
    for value in values:
        missing = value == NAN_COUNT if value.dtype == np.int32 else np.isnan(value)
        assert missing.tolist() == [False] + [True] * 4


def test_point_masses():
    point = jt.Truncated(jt.Normal(), 2.0, 2.0)
    _, (draw, log_mass, log_prob, cdf, mean, mode) = jax.jit(members)(point)
    assert (draw, log_mass, log_prob, cdf, mean, mode) == (2, -np.inf, np.inf, 1, 2, 2)
    assert (point.variance(), point.entropy(), point.median()) == (0, -np.inf, 2)

    certain = jt.Truncated(jt.Binomial([2, 2, 0], [1.0, 0.0, 0.5]))
    assert certain.sample(KEY).tolist() == [2, 0, 0]
    assert certain.log_prob(2).tolist() == [0, -np.inf, -np.inf]
    assert jt.Poisson(0.0).log_prob([0, 1]).tolist() == [0, -np.inf]


def test_edges_of_a_density():
    dist = jt.Truncated(jt.Normal(), -1.0, 2.0)
    x = [-np.inf, -1.5, 2.5, np.inf, np.nan]
    np.testing.assert_array_equal(dist.log_prob(x), [-np.inf] * 4 + [np.nan])
    np.testing.assert_array_equal(dist.cdf(x), [0, 0, 1, 1, np.nan])
    np.testing.assert_array_equal(dist.icdf([0, 1, -0.1, 1.1, np.nan]), [-1, 2] + [np.nan] * 3)
    at_zero = jt.Truncated(jt.Gamma([0.5, 1.0, 2.0], 2.0), high=1.0).log_prob(0.0)
    np.testing.assert_allclose(at_zero, [np.inf, np.log(2 / -np.expm1(-2)), -np.inf], rtol=1e-6)


def test_edges_of_a_pmf():
    dist = jt.Truncated(jt.Geometric(0.5), above=0.5)
    assert (dist.low, dist.high, dist.dtype) == (1, INF_COUNT, np.int32)
    for x in (np.array([2.0, 2.5, -1, np.inf, np.nan]), jnp.array([2.0, 2.5, -1, np.inf, np.nan])):
        np.testing.assert_allclose(dist.prob(x), [0.25, 0, 0, 0, np.nan], rtol=1e-6)
        np.testing.assert_allclose(dist.cdf(x), [0.75, 0.75, 0, 1, np.nan], rtol=1e-6)
    assert dist.icdf([0, 0.5, 0.75, 0.76, 1, np.nan]).tolist() == [1, 1, 2, 3, INF_COUNT, NAN_COUNT]


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_bounds_of_counts_round_inward(run):
    def ends(start, stop):
        closed = jt.Truncated(jt.Geometric(0.5), start, stop)
        strict = jt.Truncated(jt.Geometric(0.5), above=start, below=stop)
        return closed.low, closed.high, strict.low, strict.high

    got = run(ends)(np.float32([2, 2.25, 2.75]), np.float32([7, 7.25, 7.75]))
    np.testing.assert_array_equal(got, [[2, 3, 3], [7, 7, 7], [3, 3, 3], [6, 7, 7]])


def test_bounds_of_counts_keep_their_digits():
    dist = jt.Truncated(jt.Poisson(1.0), above=[10**9, 2.5, None], below=[np.inf, 7.5, 2**24 + 2])
    assert dist.low.tolist() == [10**9 + 1, 3, 0]
    assert dist.high.tolist() == [INF_COUNT, 7, 2**24 + 1]


def test_precision_follows_the_inputs(dtype):
    def kind(*arguments):
        dist = jt.Truncated(jt.Normal(*arguments[:2]), arguments[2])
        assert jax.eval_shape(lambda dist: dist.sample(KEY), dist).dtype == dist.dtype
        return dist.dtype

    assert kind(0, 1.0, 2) == kind([0], np.ones(1), jnp.float32(2)) == np.float64
    assert (
        kind(0, 1.0, jnp.float32(2)) == kind(jnp.bfloat16(0), np.arange(1, 3), None) == np.float32
    )
    assert jt.Truncated(jt.Poisson(jnp.float32(2))).sample(KEY).dtype == np.int64


def test_shapes():
    dist = jt.Truncated(jt.Normal(np.zeros((3, 1))), low=np.zeros(2))
    assert dist.batch_shape == dist.low.shape == dist.high.shape == (3, 2)
    assert dist.sample(KEY, (0, 4)).shape == (0, 4, 3, 2)
    assert jax.eval_shape(dist.log_prob, np.zeros((5, 1, 1))).shape == (5, 3, 2)
    assert jt.Truncated(jt.Gamma(np.ones(0))).sample(KEY, 4).shape == (4, 0)


def test_chance_in_either_form():
    by_logits, by_mean = (
        jt.NegativeBinomial(2.0, logits=np.log(3)),
        jt.NegativeBinomial.from_mean(6, 2),
    )
    for base in (by_logits, by_mean):
        np.testing.assert_allclose(
            [base.probs, base.mean(), base.log_prob(1)], [0.75, 6, np.log(3 / 32)], rtol=1e-6
        )
    np.testing.assert_allclose(
        jt.Binomial(3, logits=-200.0).log_prob(1), np.log(3) - 200, rtol=1e-6
    )


def test_immutable_and_picklable():
    dist = jt.Truncated(jt.Gamma(2.0), above=1.0)
    with pytest.raises(AttributeError):
        dist.base.rate = 3.0
    assert (
        repr(pickle.loads(pickle.dumps(dist)))
        == "Truncated(Gamma(concentration=2.0, rate=1.0), above=1.0)"
    )


def test_import_has_no_side_effects():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxtrunc, jaxtrunc.diagnostics;"
        "assert before == jax.config.values;"
        "assert not {'numpyro', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize(
    ("make", "x"),
    [
        (lambda: jt.Truncated(jt.Weibull(10.0, 1200.0), low=52.0), 53.0),
        (lambda: jt.Truncated(jt.Gumbel(), high=-200.0), -201.0),
        (lambda: jt.Truncated(jt.Normal(0.0, 1e-30), low=1e10), 2e10),
        (lambda: jt.Truncated(jt.Laplace(0.0, 1e-30), low=1e10), 2e10),
        (lambda: jt.Truncated(jt.Logistic(0.0, 1e-30), high=-1e10), -2e10),
        (lambda: jt.Truncated(jt.Exponential(1e30), low=1e10), 2e10),
        (lambda: jt.Truncated(jt.LogNormal(0.0, 1e-37), low=1e20), 2e20),
        (lambda: jt.Truncated(jt.Gamma(2.0, 1e30), low=1e10), 2e10),
        (lambda: jt.Truncated(jt.InverseGamma(2.0, 1e30), high=1e-10), 5e-11),
        (lambda: jt.Truncated(jt.InverseGaussian(1e-20, 1e10), low=1.0), 2.0),
        (lambda: jt.Truncated(jt.ExponentialPower(0.0, 1.0, 100.0), low=5.0), 6.0),
    ],
)
def test_a_log_mass_that_overflows_is_minus_infinity(make, x):
    """NaN would end an optimiser's line search."""
    assert jax.jit(lambda law: (law.log_mass(), law.log_prob(x)))(make()) == (-np.inf, -np.inf)
