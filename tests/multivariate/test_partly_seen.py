"""Vectors that are seen exactly in some coordinates, within intervals in others, or not at all."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxtrunc as jt
import jaxtrunc.numpyro as nt
from tests.support import KEY, both_precisions

INF, Normal = np.inf, jt.TruncatedMultivariateNormal
SPREAD = np.array([[2, -0.5, 0.75], [-0.5, 1, 0.25], [0.75, 0.25, 1.5]])
LOC = np.array([0.5, -1, 0.25])


def given(seen, x):
    """The mean and the covariance of the other coordinates."""
    rest = [i for i in range(3) if i not in seen]
    gain = SPREAD[np.ix_(rest, seen)] @ np.linalg.inv(SPREAD[np.ix_(seen, seen)])
    spread = SPREAD[np.ix_(rest, rest)] - gain @ SPREAD[np.ix_(seen, rest)]
    return LOC[rest] + gain @ (x - LOC[seen]), spread


def orthant(spread):
    scales = np.sqrt(np.diag(spread))
    angles = np.arcsin((spread / np.outer(scales, scales))[np.triu_indices(len(spread), 1)])
    return 0.5 ** len(spread) + angles.sum() / np.pi / 2 ** (len(spread) - 1)


@both_precisions
def test_each_row_has_its_own_pattern(dtype, strict):
    def marginal(seen, x):
        return stats.multivariate_normal.logpdf(x, LOC[seen], SPREAD[np.ix_(seen, seen)])

    (centre,), ((variance,),) = given([1, 2], np.array([1.0, 2.0]))
    rows = [
        ([3, 1, 2], [3, 1, 2], marginal([0, 1, 2], [3, 1, 2])),
        (
            [60, 1, 2],
            [INF, 1, 2],
            marginal([1, 2], [1, 2]) + special.log_ndtr((centre - 60) / variance**0.5),
        ),
        ([-INF, -INF, 2], [INF, INF, 2], marginal([2], 2)),
        ([-INF, 0, -INF], [INF, 1, INF], np.log(special.ndtr(2) - special.ndtr(1))),
        ([0.5, -1, 0.25], [INF, -1, INF], marginal([1], -1) + np.log(orthant(given([1], -1.0)[1]))),
        (LOC, [INF] * 3, np.log(orthant(SPREAD))),
        ([-INF] * 3, [INF] * 3, 0),
        ([0, -INF, 0], [1, -INF, 1], -INF),
        ([0, 2, 0], [1, 1, 1], np.nan),
        ([0, np.nan, 0], [1, 1, 1], np.nan),
    ]
    low, high, want = (np.array(x, dtype) for x in zip(*rows, strict=True))
    law = Normal(LOC.astype(dtype), SPREAD.astype(dtype))
    tolerance = {"float32": 1e-5, "float64": 1e-7}[dtype.name]
    np.testing.assert_allclose(jax.jit(law.log_prob_between)(low, high), want, tolerance, tolerance)


def test_a_selection_model_and_its_gradient(dtype, strict):
    """The first coordinate's sign says whether the second is seen."""
    low = np.array([[0, 1.5], [-INF, -INF], [0, -40], [0, 0]])
    high = np.array([[INF, 1.5], [0, INF], [INF, -40], [INF, INF]])

    def exact(p):
        index, scale, rho = p
        z = low[[0, 2], 1] / scale
        seen = stats.norm.logpdf(z) - np.log(scale)
        seen += special.log_ndtr((index + rho * z) / np.sqrt(1 - rho**2))
        both = special.ndtr(index) / 2 + special.owens_t(index, rho / np.sqrt(1 - rho**2))
        return seen.sum() + special.log_ndtr(-index) + np.log(both)

    def ours(p):
        index, scale, rho = p
        spread = jnp.array([[1, rho * scale], [rho * scale, scale**2]])
        return Normal(jnp.array([index, 0]), spread).log_prob_between(low, high).sum()

    p = np.array([0.4, 2.0, 0.6])
    value, slope = jax.jit(jax.value_and_grad(ours))(p)
    np.testing.assert_allclose(value, exact(p), rtol=1e-12)
    want = [(exact(p + h) - exact(p - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slope, want, rtol=1e-7)


def test_a_t(dtype):
    peer = stats.multivariate_t(LOC[:2], SPREAD[:2, :2], 3.5)
    law = jt.TruncatedMultivariateStudentT(3.5, LOC[:2], SPREAD[:2, :2])
    low = np.array([[2, 1], [2, 1], [-INF, 1], LOC[:2]])
    high = np.array([[2, 1], [INF, 1], [INF, 1], [INF, INF]])
    beyond = integrate.quad(lambda x: peer.pdf([x, 1]), 2, INF, epsabs=0)[0]
    got = np.exp(law.log_prob_between(low, high))
    np.testing.assert_allclose(got[:3], [peer.pdf([2, 1]), beyond, stats.t.pdf(2, 3.5)], rtol=1e-8)
    np.testing.assert_allclose(got[3], orthant(SPREAD[:2, :2]), rtol=1e-4)


def test_a_law_on_a_box(dtype):
    """The second law is already given its second coordinate."""
    law = Normal(0.0, np.eye(2), np.array([[0, -1], [0, 1]]), np.array([INF, 1]))
    first, x = stats.halfnorm.cdf(1), np.array([[1, 0], [1, 5], [0, 5], [-1, 5]])[:, None]
    want = [[first / 2, 0], [first, first], [0, 0], [0, 0]]
    np.testing.assert_allclose(law.cdf(x), want, rtol=1e-12)


def test_refusals():
    with pytest.raises(ValueError, match="no constraint_matrix"):
        Normal(0.0, np.eye(2), 0.0, constraint_matrix=np.ones((1, 2))).cdf(np.ones(2))
    with pytest.raises(ValueError, match="is empty"):
        Normal(0.0, np.eye(2)).log_prob_between([0, 1], [1, 0])
    with pytest.raises(ValueError, match="2 entries"):
        Normal(0.0, np.eye(2)).log_prob_between(np.zeros(3))


def test_in_numpyro():
    law = nt.IntervalCensored(dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)))
    pairs = np.array([[[1, 1], [0, INF]], [[np.nan, 1], [0, 0]]], np.float32)
    np.testing.assert_allclose(law.log_prob(pairs), [np.log(stats.norm.pdf(1) / 2), np.nan], 1e-6)
    assert law.support(pairs[0]) and law.support.event_dim == 2
    assert jax.eval_shape(lambda law: law.sample(KEY, (3,)), law).shape == (3, 2, 2)
