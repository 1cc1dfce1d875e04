"""The NumPyro distribution, in real inference against posteriors known by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.util import log_density
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc.numpyro import Truncated
from jaxtrunc.numpyro._bases import FAMILIES
from tests.support import KEY, Z_LIMIT, assert_follows


def nuts(model, draws=4000):
    chain = MCMC(
        NUTS(model, target_accept_prob=0.95), num_warmup=500, num_samples=draws, progress_bar=False
    )
    chain.run(KEY)
    return jax.device_get(chain.get_samples())


def assert_has_moments(chain, grid, log_posterior):
    """The mean and variance, each within the false-alarm limit of its Monte Carlo error."""
    weights = special.softmax(log_posterior)
    mean = (weights * grid).sum()
    for values, want in (
        (chain, mean),
        ((chain - mean) ** 2, (weights * (grid - mean) ** 2).sum()),
    ):
        size = effective_sample_size(values[None])
        assert size > 300
        assert abs(values.mean() - want) < Z_LIMIT * values.std() / size**0.5


def midpoints(low, high, count=2000):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def test_nuts_with_a_prior_40_sigma_out(dtype):
    def model():
        x = numpyro.sample("x", Truncated(dist.Normal(0.0, 1.0), low=40.0))
        numpyro.sample("y", dist.Normal(x, 0.05), obs=40.1)

    x = midpoints(40, 41)
    assert_has_moments(nuts(model)["x"], x, -(x**2) / 2 - ((x - 40.1) / 0.05) ** 2 / 2)


def test_nuts_with_huge_bounds_in_float32():
    chain = nuts(lambda: numpyro.sample("x", Truncated(dist.Normal(), -1e10, 1e10)))
    x = midpoints(-8, 8)
    assert_has_moments(chain["x"], x, -(x**2) / 2)


def test_nuts_with_a_latent_upper_bound_alone(dtype):
    def model():
        top = numpyro.sample("top", dist.Normal(0.0, 1.0))
        x = numpyro.sample("x", Truncated(jt.Normal(1.0, 1.0), high=top))
        numpyro.sample("y", dist.Normal(x, 0.5), obs=-0.5)

    chain = nuts(model, 10_000)
    assert (chain["x"] <= chain["top"]).all()
    top, gap = np.meshgrid(midpoints(-5, 6, 500), midpoints(0, 8, 500))
    x = top - gap
    joint = stats.norm.logpdf(top) + stats.norm.logpdf(x - 1) - stats.norm.logcdf(top - 1)
    joint += stats.norm.logpdf(-0.5, x, 0.5)
    assert_has_moments(chain["x"], x, joint)
    assert_has_moments(chain["top"], top, joint)


def test_nuts_with_a_likelihood_bounded_row_by_row(dtype):
    low, y = np.array([1, 1, 3, 5, 2, 8]), np.array([1, 4, 3, 6, 2, 9])

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", Truncated(dist.Poisson(rate), low, validate_args=True), obs=y)

    rate = midpoints(0, 12)
    rows = stats.poisson.logpmf(y, rate[:, None]) - stats.poisson.logsf(low - 1, rate[:, None])
    assert_has_moments(nuts(model)["rate"], rate, stats.gamma.logpdf(rate, 2) + rows.sum(1))


def test_svi_finds_a_posterior_that_the_guide_contains(dtype):
    """N(0, 1) above 3, and an observation 1 with unit noise, leave N(1/2, 1/2) above 3."""

    def model():
        x = numpyro.sample("x", Truncated(dist.Normal(0.0, 1.0), low=3.0))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=1.0)

    def guide():
        numpyro.sample("x", Truncated(dist.Normal(numpyro.param("loc", 3.0), 0.5**0.5), low=3.0))

    optimizer = numpyro.optim.Adam(lambda step: 0.1 / (1 + step / 50))
    fit = SVI(model, guide, optimizer, Trace_ELBO(256)).run(KEY, 2000, progress_bar=False)
    np.testing.assert_allclose(fit.params["loc"], 0.5, atol=0.05)
    log_evidence = stats.norm.logpdf(1, 0, 2**0.5) + stats.norm.logsf(3, 0.5, 0.5**0.5)
    np.testing.assert_allclose(
        -fit.losses[-100:].mean(), log_evidence - stats.norm.logsf(3), atol=1e-3
    )


def test_predictive_under_a_plate():
    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("x", Truncated(dist.HalfNormal(2.0), low=np.array([-1.0, 30.0])))

    draws = Predictive(model, num_samples=100_000, parallel=True)(jax.random.PRNGKey(0))["x"]
    assert_follows(draws[:, 0], stats.halfnorm(scale=2).cdf)
    assert_follows(draws[:, 1], stats.truncnorm(15, np.inf, scale=2).cdf)


def test_expand_to_event_and_mask():
    base, x = Truncated(dist.Exponential(2.0), above=1.0), np.array([1.5, 2.0, 4.0])
    each = np.log(2) - 2 * (x - 1)

    def model():
        numpyro.sample("event", base.expand([3]).to_event(1), obs=x)
        numpyro.sample("masked", base.expand([3]).mask(x < 3), obs=x)

    np.testing.assert_allclose(log_density(model, (), {}, {})[0], each.sum() + each[:2].sum(), 1e-6)
    assert base.expand([3]).to_event(1).sample(KEY, (4,)).shape == (4, 3)
    assert Truncated(dist.Exponential(2.0).expand([3]), low=1.0).batch_shape == (3,)


def test_validate_args_warns_outside_the_support():
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert (
            Truncated(dist.Exponential(2.0), above=1.0, validate_args=True).log_prob(0.5) == -np.inf
        )


def test_transform_treats_each_element_on_its_own():
    low, high = np.array([-np.inf, 0, -np.inf, 1]), np.array([np.inf, np.inf, 2, 3])
    transform, u = dist.biject_to(Truncated(jt.Normal(), low, high).support), jnp.full(4, 0.5)
    x, slope = jax.jvp(transform, (u,), (jnp.ones(4),))
    np.testing.assert_allclose(
        x, [0.5, np.exp(0.5), 2 - np.exp(-0.5), 1 + 2 * special.expit(0.5)], 1e-6
    )
    np.testing.assert_allclose(transform.inv(x), u, 1e-5)
    np.testing.assert_allclose(transform.log_abs_det_jacobian(u, x), np.log(slope), atol=1e-6)


def test_enumeration_starts_at_zero():
    assert Truncated(dist.Poisson(2.0), 1, 3).enumerate_support().tolist() == [0, 1, 2, 3]
    assert not Truncated(dist.Poisson(2.0), 1).has_enumerate_support


@pytest.mark.parametrize("kind", FAMILIES, ids=lambda kind: kind.__name__)
def test_each_base_keeps_its_density(kind, dtype):
    special_arguments = {
        "BetaProportion": (0.3, 4.0),
        "BinomialLogits": (0.3, 5),
        "BinomialProbs": (0.3, 5),
        "DoublyTruncatedPowerLaw": (-2.5, 0.3, 1.7),
        "Levy": (0.3, 1.7),
        "LogUniform": (0.3, 1.7),
        "LowerTruncatedPowerLaw": (-2.5, 0.3),
        "NegativeBinomialProbs": (2.5, 0.3),
        "Pareto": (0.3, 1.7),
        "Uniform": (0.3, 1.7),
        "StudentT": (2.5, 0.3, 1.7),
    }
    single = ("Chi2", "Exponential", "Geometric", "Half", "Poisson")
    default = (0.3,) if kind.__name__.startswith(single) else (2.5, 1.7)
    base = kind(*special_arguments.get(kind.__name__, default))
    x = 2 if base.support.is_discrete else 0.4
    folded = np.log(2) * kind.__name__.startswith("Half")
    np.testing.assert_allclose(
        Truncated(base).truncated.base.log_prob(x) + folded, base.log_prob(x), 1e-6
    )


def test_another_base_is_refused():
    with pytest.raises(TypeError, match="neither a jaxtrunc family nor a NumPyro"):
        Truncated(stats.norm(), low=0.5)
