"""Censored likelihoods under NumPyro's inference and handlers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

from jaxtrunc.numpyro import Censored, IntervalCensored, Truncated
from tests.support import KEY

Y = np.maximum(np.random.default_rng(0).normal(0.3, 1, 40), 0).astype(np.float32)
PAIRS = np.stack([np.where(Y > 0, Y, -np.inf), Y], -1)
KINDS = {
    "Censored": (lambda base: Censored(base, low=0.0), Y),
    "IntervalCensored": (IntervalCensored, PAIRS),
}
each_kind = pytest.mark.parametrize(("censor", "seen"), KINDS.values(), ids=KINDS)


def exact_rows(loc):
    return np.where(Y > 0, stats.norm.logpdf(Y, loc), stats.norm.logcdf(-loc))


def posterior():
    """The mean and standard deviation of the location, on a grid."""
    grid = np.linspace(-2, 2, 4001)
    weights = np.exp(exact_rows(grid[:, None]).sum(1) + stats.norm.logpdf(grid))
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def model(censor, seen=None, mask=True):
    loc = numpyro.sample("loc", dist.Normal())
    with numpyro.plate("rows", len(Y)), numpyro.handlers.mask(mask=mask):
        numpyro.sample("y", censor(dist.Normal(loc, 1.0)), obs=seen)


@each_kind
def test_nuts_and_svi_find_the_posterior(censor, seen):
    """With 1,500 effective draws, each limit is over 5 standard errors: false alarms under 1e-6."""
    mean, sd = posterior()
    chain = MCMC(NUTS(model), num_warmup=500, num_samples=5000, progress_bar=False)
    chain.run(KEY, censor, seen)
    draws = chain.get_samples()["loc"]
    assert abs(draws.mean() - mean) < 0.15 * sd and abs(draws.std() / sd - 1) < 0.1
    optimizer, loss = numpyro.optim.Adam(0.005), Trace_ELBO(64)
    fit = SVI(model, AutoNormal(model), optimizer, loss).run(
        KEY, 2000, censor, seen, progress_bar=False
    )
    assert abs(fit.params["loc_auto_loc"] - mean) < 0.25 * sd


@each_kind
def test_log_likelihood_and_predictive(censor, seen):
    locs = np.array([-30, 0.5, 30], np.float32)
    got = jax.jit(lambda locs: log_likelihood(model, {"loc": locs}, censor, seen)["y"])(locs)
    np.testing.assert_allclose(got, exact_rows(locs[:, None]), rtol=1e-5, atol=1e-30)
    draws = jax.jit(lambda key: Predictive(model, {"loc": locs})(key, censor)["y"])(KEY)
    assert draws.shape == (3, *seen.shape) and len(np.unique(draws[2])) == len(Y)
    assert (draws[0] == 0).all() if seen is Y else (draws[..., 0] == draws[..., 1]).all()


@each_kind
def test_masked_rows_may_be_missing(censor, seen):
    kept, gappy = np.arange(len(Y)) % 3 > 0, seen.copy()
    gappy[~kept] = np.nan

    def joint(loc):
        return log_density(model, (censor, gappy, kept), {}, {"loc": loc})[0]

    def exact(loc):
        return exact_rows(loc)[kept].sum() + stats.norm.logpdf(loc)

    want = exact(0.5), (exact(0.501) - exact(0.499)) / 0.002
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(joint))(0.5), want, rtol=1e-4)


@each_kind
def test_scan(censor, seen):
    def series(loc):
        def step(loc, y):
            numpyro.sample("y", censor(dist.Normal(loc, 1.0)), obs=y)
            return 0.9 * loc, None

        scan(step, loc, jnp.asarray(seen))

    got = jax.jit(lambda loc: log_density(series, (loc,), {}, {})[0])(2.0)
    np.testing.assert_allclose(got, exact_rows(2 * 0.9 ** np.arange(len(Y))).sum(), rtol=1e-5)


def test_truncated_bases_and_counts():
    entered = Truncated(dist.Exponential(2.0), low=1000.0)
    np.testing.assert_allclose(Censored(entered, high=1003.0).log_prob(1003.0), -6, rtol=1e-6)
    got = IntervalCensored(entered).log_prob(np.array([[1003, np.inf], [0, 999]]))
    np.testing.assert_allclose(got, [-6, -np.inf], rtol=1e-6)
    counts = Censored(dist.Poisson(3.0), high=5)
    np.testing.assert_allclose(counts.log_prob(5), stats.poisson.logsf(4, 3), rtol=1e-6)
    assert counts.support.is_discrete
    assert counts.support(np.array([-1, 0, 5, 6])).tolist() == [False, True, True, False]


def test_misuse_is_named():
    with pytest.raises(ValueError, match="last axis"):
        IntervalCensored(dist.Normal()).log_prob(np.zeros(3))
    with pytest.raises(ValueError, match="empty"):
        IntervalCensored(dist.Normal()).log_prob(np.array([2.0, 1.0]))
    with pytest.raises(ValueError, match="must be observed"):
        dist.biject_to(Censored(dist.Normal(), low=0.0).support)
