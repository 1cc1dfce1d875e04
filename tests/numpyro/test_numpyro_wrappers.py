"""Our distribution inside NumPyro's wrappers, handlers and control flow."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import initialize_model, log_density
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc.numpyro import Truncated
from tests.support import KEY

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
has_hurdles = pytest.mark.skipif(not hasattr(dist, "HurdleProbs"), reason="needs NumPyro 0.22")
LOW = np.arange(4.0) / 10


@pytest.mark.parametrize(
    "wrap", [lambda law: law, lambda law: law.mask(True), lambda law: law.expand([4, 4])]
)
@pytest.mark.parametrize("low", [LOW, 0.1])
def test_scan_over_a_plate(wrap, low, dtype):
    y = np.random.default_rng(0).uniform(0.5, 3, (4, 4, 4))

    def model(y):
        def step(loc, row):
            with numpyro.plate("a", 4), numpyro.plate("b", 4):
                numpyro.sample("y", wrap(Truncated(dist.Normal(loc, 1.0), low=low)), obs=row)
            return loc + 1, None

        scan(step, 1.0, y, length=4)

    loc = np.arange(1.0, 5).reshape(4, 1, 1)
    want = stats.truncnorm(low - loc, np.inf, loc).logpdf(y).sum()
    np.testing.assert_allclose(log_density(model, (y,), {}, {})[0], want, rtol=1e-12)
    assert jax.eval_shape(Predictive(model, num_samples=2), KEY, None)["y"].shape == (2, 4, 4, 4)


@pytest.mark.parametrize("wrapper", ["ZeroInflated", pytest.param("Hurdle", marks=has_hurdles)])
def test_a_gate_at_zero(wrapper, dtype):
    def log_prob(rate):
        gated = getattr(dist, f"{wrapper}Distribution")
        return gated(Truncated(dist.Poisson(rate), 2, 3), gate=0.3).log_prob(np.array([0, 2, 3]))

    for got in (log_prob(2.0), jax.jit(log_prob)(2.0)):
        np.testing.assert_allclose(np.exp(got), [0.3, 0.7 * 0.6, 0.7 * 0.4], rtol=1e-12)


@has_hurdles
def test_a_hurdle_before_a_continuous_law(dtype):
    law = dist.HurdleDistribution(Truncated(dist.Exponential(2.0), low=1.0), gate=0.3)
    np.testing.assert_allclose(np.exp(law.log_prob(np.array([0.0, 1.0]))), [0.3, 1.4], rtol=1e-12)


@pytest.mark.parametrize("outer", [(None, None), (-3.0, 3.0), (-3.0, None)])
def test_a_mixture_of_two_halves(outer, dtype):
    @jax.jit
    def run(middle):
        halves = [
            Truncated(jt.Normal(), outer[0], middle),
            Truncated(jt.Normal(), middle, outer[1]),
        ]
        law = dist.MixtureGeneral(dist.Categorical(jnp.array([0.5, 0.5])), halves)
        return law.log_prob(jnp.array([-1.0, 1.0])), dist.biject_to(law.support)(
            jnp.array([-5.0, 5.0])
        )

    got, reached = run(0.0)
    masses = [0.5 if end is None else 0.5 - stats.norm.cdf(-3) for end in outer]
    np.testing.assert_allclose(np.exp(got), stats.norm.pdf(1) / 2 / np.array(masses), rtol=1e-12)
    assert reached[0] < -2 and reached[1] > 2


def mixed_log_prob(law, x):
    # NumPyro warns for each component that does not reach x.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")
        return law.log_prob(x)


@pytest.mark.parametrize(
    ("low", "other", "theirs", "outside"),
    [
        (1.0, lambda: dist.Exponential(1.0), stats.expon, -1.0),
        (1.0, lambda: dist.Uniform(0.0, 1.0), stats.uniform, -1.0),
        (1.0, lambda: dist.Beta(2.0, 2.0), stats.beta(2, 2), -1.0),
        (1.0, lambda: dist.TruncatedNormal(high=0.75), stats.truncnorm(-np.inf, 0.75), None),
        (None, lambda: dist.HalfNormal(), stats.halfnorm, None),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_mixture_beside_a_bounded_law(low, other, theirs, outside, order, dtype):
    parts = [Truncated(dist.Normal(), low), other()][::order]
    law = dist.MixtureGeneral(dist.Categorical(np.array([0.3, 0.7])[::order]), parts)
    x = np.array([0.5, 2.0])
    want = 0.3 * stats.truncnorm.pdf(x, low or -np.inf, np.inf) + 0.7 * theirs.pdf(x)
    np.testing.assert_allclose(mixed_log_prob(law, x), np.log(want), rtol=1e-10)
    assert law.support(outside or -1e9) == (outside is None)
    assert law.support(dist.biject_to(law.support)(np.array([-3.0, 3.0]))).all()


def test_a_mixture_beside_numpyros_counts(dtype):
    parts = [
        Truncated(dist.Geometric(0.5), 3),
        dist.Binomial(4, 0.5),
        dist.Bernoulli(0.5),
        dist.Poisson(1.0),
    ]
    law, k = dist.MixtureGeneral(dist.Categorical(np.ones(4) / 4), parts), np.array([0, 3, 9])
    want = (
        stats.geom.pmf(k - 2, 0.5)
        + stats.binom.pmf(k, [[4], [1]], 0.5).sum(0)
        + stats.poisson.pmf(k, 1)
    )
    np.testing.assert_allclose(mixed_log_prob(law, k), np.log(want / 4), rtol=1e-10)
    assert law.support(np.array([-1, 0, 0.5, 10**6])).tolist() == [False, True, False, True]


def test_numpyros_divergence_knows_our_laws(dtype):
    p, q = (Truncated(dist.Exponential(rate), 5.0) for rate in (2.0, 0.5))
    own, whole = np.log(4) - 0.75, np.log(4) - 0.75 + 2.5
    got = [
        dist.kl_divergence(p, q),
        dist.kl_divergence(p.expand([3]).to_event(1), q.expand([3]).to_event(1)) / 3,
        dist.kl_divergence(p, dist.Exponential(0.5)),
        dist.kl_divergence(dist.Exponential(0.5), p),
    ]
    np.testing.assert_allclose(got, [own, own, whole, np.inf], rtol=1e-9)
    with pytest.raises(NotImplementedError):
        dist.kl_divergence(p, dist.Kumaraswamy(1.0, 1.0))


def test_wrappers_of_other_laws_are_as_they_were():
    assert dist.ZeroInflatedPoisson(0.3, 2.0).support is dist.constraints.nonnegative_integer
    assert type(dist.Uniform(np.zeros(2), 1).to_event(1).support) is dist.constraints.independent
    with pytest.raises(ValueError, match="same support"):
        dist.MixtureGeneral(dist.Categorical(np.ones(2) / 2), [dist.Normal(), dist.Exponential()])


@pytest.mark.parametrize("ends", [(1.0, None), (None, 1.0), (-1.0, 1.0), (None, None)])
@pytest.mark.parametrize("scale", [2.0, -2.0])
def test_a_transformed_law(ends, scale, dtype):
    base = Truncated(dist.Normal(), *ends)
    law = dist.TransformedDistribution(
        base, dist.transforms.AffineTransform(1.0, scale, domain=base.support)
    )
    y = dist.biject_to(law.support)(np.array([-1.0, 0.3]))
    want = stats.truncnorm(ends[0] or -np.inf, ends[1] or np.inf).logpdf((y - 1) / scale)
    assert np.isfinite(want).all()
    np.testing.assert_allclose(law.log_prob(y), want - np.log(2), rtol=1e-12)


@pytest.mark.parametrize("base", [dist.Normal, lambda: jt.LogConcave(lambda x: -0.5 * x * x)])
@pytest.mark.parametrize("wrapper", [dist.LeftCensoredDistribution, dist.RightCensoredDistribution])
def test_censored_draws_have_the_wrappers_shape(wrapper, base):
    law = wrapper(Truncated(base(), low=1.0), np.ones((2, 3), bool))
    assert jax.eval_shape(lambda: law.sample(KEY, (5,))).shape == (5, 2, 3)


def test_a_censored_density(dtype):
    law = dist.RightCensoredDistribution(Truncated(dist.Exponential(2.0), 1.0), np.array([0, 1]))
    np.testing.assert_allclose(law.log_prob(2.0), [np.log(2) - 2, -2], rtol=1e-12)


def test_enumeration_with_a_latent_parameter(dtype):
    pytest.importorskip("funsor")

    def model():
        p = numpyro.sample("p", dist.Uniform(0.0, 1.0))
        law = Truncated(dist.Binomial(5, p).expand([2]), low=1)
        with numpyro.plate("rows", 2):
            k = numpyro.sample("k", law, infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(k, 1.0), obs=np.array([4.0, 0.0]))

    potential = jax.jit(initialize_model(KEY, model).potential_fn)
    k, p = np.arange(1, 6)[:, None], special.expit(0.5)
    rows = (stats.binom.pmf(k, 5, p) * stats.norm.pdf([4, 0], k)).sum(0) / (1 - (1 - p) ** 5)
    np.testing.assert_allclose(-potential({"p": 0.5}), np.log(rows.prod() * p * (1 - p)), 1e-12)


def test_an_event_with_a_latent_bound_is_replayed(dtype):
    def model():
        top = numpyro.sample("top", dist.Normal())
        numpyro.sample("x", Truncated(jt.Normal(), high=top).expand([2]).to_event(1))

    draw = initialize_model(KEY, model).postprocess_fn({"top": -7.0, "x": jnp.zeros(2)})
    np.testing.assert_allclose(draw["x"], [-8, -8])


def test_a_truncated_base(dtype):
    law = Truncated(Truncated(dist.Exponential(2.0), low=1.0), high=2.0)
    np.testing.assert_allclose(law.log_prob(1.0), np.log(2 / -np.expm1(-2)), rtol=1e-12)


def test_supports_print_their_names():
    assert repr(Truncated(dist.Normal(), 0.0, 1.0).support).startswith("Range(lower_bound=0.0")
    assert repr(Truncated(dist.Poisson(1.0), 1, 2).support).startswith("CountRange(")


@pytest.mark.parametrize("far", [1e5, 1e10, 1e37])
def test_remote_bounds_leave_the_map_its_digits(far):
    low, high = np.array([-far, 0, -far, -far, -np.inf]), np.array([far, far, 0, np.inf, far])
    transform = dist.biject_to(Truncated(jt.Normal(), low, high).support)
    u = jnp.array([[-1.5], [0.5]]) * jnp.ones(5)
    x, slope = jax.jvp(transform, (u,), (jnp.ones_like(u),))
    np.testing.assert_allclose(
        x, np.where(low == 0, np.exp(u), np.where(high == 0, -np.exp(-u), u)), 1e-4
    )
    np.testing.assert_allclose(transform.inv(x), u, atol=1e-4)
    np.testing.assert_allclose(transform.log_abs_det_jacobian(u, x), np.log(slope), atol=1e-4)
    out = jnp.array([far, 100, -100, -far, far], np.float32)
    x, slope = jax.jvp(transform, (out,), (jnp.ones(5),))
    assert (np.abs(x) <= np.float32(far)).all() and (np.abs(x) > far / 2).all()
    np.testing.assert_allclose(transform.log_abs_det_jacobian(out, x)[0], np.log(slope[0]), 1e-4)


def test_a_bound_that_hides_the_law_draws_a_warning():
    with pytest.warns(UserWarning, match="the bound -1000 is so far"):
        dist.biject_to(Truncated(dist.Normal(0.0, 1e-4), low=-1e3).support)
