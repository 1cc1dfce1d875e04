"""Gradients of a user's density that vanishes somewhere, and whose own slopes are NaN there."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxtrunc as jt
from tests.references.mixtures import gradient

inf = np.inf
SHAPE = 2.5
# Exact rows at and beyond the support's end, and intervals that start there or have no mass.
ROWS = [(0, 2), (-inf, 2), (0, inf), (0, 0), (1, 1), (-1, -1), (-2, -1), (1, 2), (-inf, 0)]
POINTS = [-inf, -1, 0, 1, 2, inf]


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(60):
        yield


def kernel(x, a):
    return (a - 1) * jnp.log(x) - x


class Normalized(jt.Family):
    support, normalized = (0.0, inf), True

    def log_density(self, x):
        return kernel(x, self.a) - gammaln(self.a)


LAWS = {
    "Family": lambda a: Normalized(a=a),
    "LogConcave": lambda a: jt.LogConcave(kernel, args=(a,), support=(0, inf)),
    "Density": lambda a: jt.Density(kernel, a, support=(0, inf)),
    "LogConcave counts": lambda a: jt.LogConcave(kernel, a, support=(0, inf), discrete=True),
    "Density counts": lambda a: jt.Density(kernel, a, support=(0, inf), discrete=True),
}


def likelihood(a, low, high, discrete):
    """A row's probability, or its density if it is exact."""
    if high <= 0 or low == inf:
        return mp.mpf(0)
    if discrete:
        weights = {k: k ** (a - 1) * mp.exp(-k) for k in range(1, 150)}
        return mp.fsum(w for k, w in weights.items() if low <= k <= high) / mp.fsum(
            weights.values()
        )
    if low == high:
        return low ** (a - 1) * mp.exp(-low) / mp.gamma(a)
    return mp.gammainc(a, max(low, 0), high, regularized=True)


def assert_slope(name, logs, rows):
    """Of the sum of the rows' likelihoods, to which the impossible ones add nothing."""
    found = jax.jit(jax.grad(lambda a: jnp.exp(logs(LAWS[name](a))).sum()))(SHAPE)
    want = gradient(
        lambda v: sum(likelihood(v[0], *row, "counts" in name) for row in rows), [SHAPE]
    )
    np.testing.assert_allclose(found, want[0], rtol=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_log_prob(name, dtype):
    assert_slope(name, lambda law: law.log_prob(np.array(POINTS)), [(x, x) for x in POINTS])


@pytest.mark.parametrize("name", LAWS)
def test_censored_rows(name, dtype):
    assert_slope(name, lambda law: law.log_prob_between(*np.transpose(ROWS)), ROWS)


@pytest.mark.parametrize("name", LAWS)
def test_cdf(name, dtype):
    assert_slope(name, lambda law: law.log_cdf(np.array(POINTS)), [(-inf, x) for x in POINTS])


@pytest.mark.parametrize("name", ["LogConcave", "Density"])
def test_a_mixture_has_a_finite_likelihood_where_one_component_vanishes(name, dtype):
    def ours(a):
        return jt.TruncatedMixture([LAWS[name](a), jt.Normal()]).log_prob(np.array([0, 1.0])).sum()

    def by_hand(v):
        return sum(mp.log(likelihood(v[0], x, x, False) + mp.npdf(x)) for x in (0, 1))

    np.testing.assert_allclose(
        jax.jit(jax.grad(ours))(SHAPE), gradient(by_hand, [SHAPE])[0], rtol=1e-7
    )
