"""`QuantileReparam`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import special, stats

import jaxtrunc.numpyro as nt
from tests.support import KEY


def site(make, obs=None):
    def model():
        return numpyro.sample("x", make(), obs=obs)

    return handlers.reparam(model, config={"x": nt.QuantileReparam()})


def test_it_is_the_quantile_at_any_z_with_its_gradient():
    z = np.array([-30.0, -6.0, 0.0, 0.5, 6.0, 20.0, 1e4], np.float32)

    def value(z, rate):
        model = site(lambda: nt.Truncated(dist.Exponential(rate), low=0.0).to_event(1))
        return handlers.substitute(model, {"x_base": z})()

    x, pull = jax.vjp(jax.jit(value), z, jnp.ones(7))
    z = z.astype(float)
    want, hazard = -special.log_ndtr(-z), np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    np.testing.assert_allclose([x, *pull(jnp.ones(7))], [want, hazard, -want], 3e-5, 1e-37)


def test_plates_and_other_laws():
    def model():
        with numpyro.plate("rows", 5):
            numpyro.sample("x", nt.Censored(dist.Normal(), low=0.0))
            numpyro.sample("y", dist.HalfNormal(2.0))

    config = dict.fromkeys("xy", nt.QuantileReparam())
    trace = handlers.trace(handlers.seed(handlers.reparam(model, config=config), KEY)).get_trace()
    x, y, first, second = (trace[name]["value"] for name in ("x", "y", "x_base", "y_base"))
    assert x.shape == y.shape == (5,) and trace["x"]["type"] == "deterministic"
    np.testing.assert_allclose(x, np.maximum(first, 0), atol=1e-6)
    np.testing.assert_allclose(y, stats.halfnorm.ppf(stats.norm.cdf(second), scale=2), rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (site(dist.Normal, obs=1.0), "is observed"),
        (site(lambda: nt.Truncated(dist.Poisson(2.0), low=1)), "without jumps"),
        (site(lambda: nt.TruncatedMixture.union(dist.Normal(), [(0, 1), (2, 3)])), "without jumps"),
    ],
)
def test_what_it_refuses(model, message):
    with pytest.raises(ValueError, match=message):
        handlers.seed(model, KEY)()


def test_an_autoguide_is_right_under_a_latent_bound():
    """With no data the posterior is the prior, which a mean-field guide then holds exactly."""

    def bounded():
        return nt.Truncated(
            dist.Normal(0.0, 3.0), high=numpyro.sample("bound", dist.Normal(5, 0.5))
        )

    model, infer = site(bounded), numpyro.infer
    guide = infer.autoguide.AutoNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.005), infer.Trace_ELBO(16))
    fitted = svi.run(KEY, 3000, progress_bar=False).params
    x = infer.Predictive(model, guide=guide, params=fitted, num_samples=20_000, return_sites=["x"])
    x, law = x(KEY)["x"], stats.truncnorm(-np.inf, 5 / 3, scale=3)
    np.testing.assert_allclose([x.mean(), x.std()], [law.mean(), law.std()], atol=0.2)
