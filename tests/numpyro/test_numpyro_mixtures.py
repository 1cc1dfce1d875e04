"""Mixtures as NumPyro distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc.numpyro import IntervalCensored, Truncated, TruncatedMixture
from tests.numpyro.test_numpyro import assert_has_moments, midpoints, nuts
from tests.support import KEY

WEIGHTS, LOCS = np.array([0.9, 0.1]), np.array([0.0, 0.05])


def log_density(y, first):
    """Of the two normals above 40, for the first one's weight."""
    logs = np.log(first), np.log1p(-first)
    top = np.logaddexp(*(w + stats.norm.logpdf(y, m) for w, m in zip(logs, LOCS, strict=True)))
    return top - np.logaddexp(
        *(w + stats.norm.logsf(40, m) for w, m in zip(logs, LOCS, strict=True))
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: TruncatedMixture([dist.Normal(0.0), jt.Normal(0.05)], WEIGHTS, low=40.0),
        lambda: Truncated(jt.TruncatedMixture(map(jt.Normal, LOCS), WEIGHTS, low=40.0)),
        lambda: Truncated(jt.TruncatedMixture(map(jt.Normal, LOCS), WEIGHTS), low=40.0),
        lambda: Truncated(
            dist.MixtureSameFamily(dist.Categorical(WEIGHTS), dist.Normal(LOCS)), 40.0
        ),
        lambda: Truncated(
            dist.MixtureGeneral(dist.Categorical(WEIGHTS), list(map(dist.Normal, LOCS))), 40.0
        ),
    ],
)
def test_every_way_to_write_it(make, dtype):
    law = make()
    np.testing.assert_allclose(law.log_prob(40.1), log_density(40.1, 0.9), rtol=1e-10)
    assert law.support.lower_bound == 40 and law.has_rsample


def test_nuts_finds_a_weight_40_sigma_out(dtype):
    y = 40 + np.random.default_rng(0).exponential(0.025, 30)

    def model():
        first = numpyro.sample("first", dist.Beta(2.0, 2.0))
        laws = [dist.Normal(loc) for loc in LOCS]
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", TruncatedMixture(laws, [first, 1 - first], low=40.0), obs=y)

    grid = midpoints(0, 1)
    log_posterior = stats.beta.logpdf(grid, 2, 2) + log_density(y, grid[:, None]).sum(1)
    assert_has_moments(nuts(model)["first"], grid, log_posterior)


def test_a_union():
    law = TruncatedMixture.union(dist.HalfNormal(), [(None, 1.0), (2.0, None)])
    masses = np.array([stats.halfnorm.cdf(1), stats.halfnorm.sf(2)])
    np.testing.assert_allclose(law.weights, masses / masses.sum(), rtol=1e-5)
    assert not law.has_rsample
    assert jax.eval_shape(lambda law: law.expand([3]).sample(KEY, (2,)), law).shape == (2, 3)
    seen = IntervalCensored(law).log_prob(jnp.array([1.5, jnp.inf]))
    np.testing.assert_allclose(seen, np.log(masses[1] / masses.sum()), rtol=1e-5)
    want = stats.halfnorm.pdf(0.5) / (masses.sum() - stats.halfnorm.sf(2.5))
    np.testing.assert_allclose(Truncated(law, high=2.5).log_prob(0.5), np.log(want), atol=1e-5)


def test_enumeration():
    law = TruncatedMixture([dist.Binomial(2, 0.5), dist.Poisson(2.0)], high=3)
    assert law.enumerate_support().tolist() == [0, 1, 2, 3]
