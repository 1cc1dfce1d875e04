"""Maps, densities, unions and NumPyro's bases, where they are hard."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import transforms
from scipy import integrate, optimize, special, stats

import jaxtrunc as jt
import jaxtrunc.numpyro as nt
from tests.support import KEY

T, norm, union = jt.Truncated, stats.norm, jt.TruncatedMixture.union


def squashed(loc, scale):
    return jt.Transformed(jt.Normal(loc, scale), jnp.tanh, jnp.arctanh)


def test_the_density_where_a_map_flattens():
    y = 1 - 2.0**-24
    want = [norm.logpdf(np.arctanh(y), 1, 2) - np.log1p(-y * y), -np.inf]
    for law in (squashed(1.0, 2.0), T(squashed(1.0, 2.0))):
        assert_allclose(law.log_prob([y, 1.0]), want, rtol=1e-5)
    wide = squashed(1.0, 7.0)
    assert np.isfinite(wide.log_prob(wide.sample(KEY, (10_000,)))).all()


def test_moments_of_a_map():
    scales = [2.0, 3.0, 7.0]
    means = [norm(1, scale).expect(np.tanh) for scale in scales]
    assert_allclose(squashed(1.0, np.array(scales)).mean(), means, rtol=1e-4)
    law = jt.Transformed(jt.Normal(0.0, np.array([0.5, 3.75])), jnp.exp, jnp.log)
    assert_allclose(law.variance(), stats.lognorm.var([0.5, 3.75]), rtol=1e-4)


def test_the_mode_of_a_map_is_its_highest_hump():
    loc, scale = np.array([0.0, 0.3, -0.3]), np.array([1.0, 2.0, 2.0])
    law = jt.Transformed(jt.Normal(loc, scale), jax.nn.sigmoid, jax.scipy.special.logit)
    top = optimize.brentq(lambda x: x - 0.3 - 4 * np.tanh(x / 2), 1, 9)
    assert_allclose(law.mode(), special.expit([0, top, -top]), atol=2e-4)


def test_mass_beyond_the_floats_of_a_base_is_refused():
    law = jt.Transformed(jt.Gamma(0.01), jnp.log, jnp.exp)
    assert_allclose(law.icdf([0.25, 0.75]), [np.nan, stats.loggamma.ppf(0.75, 0.01)], rtol=1e-4)
    assert_allclose(law.cdf([-100.0, -50.0]), [np.nan, stats.loggamma.cdf(-50, 0.01)], rtol=1e-4)
    assert_allclose(law.mean(), special.digamma(0.01), rtol=1e-3)


def test_a_mean_that_diverges_slowly():
    half = T(jt.Normal(np.array([0.0, 5.0, 40.0])), 0.0)
    assert np.isnan(half.expect(lambda x: 1 / x)).all()
    assert np.isnan(jt.Transformed(half, lambda x: 1 / x, lambda y: 1 / y).mean()).all()
    assert np.isnan(
        jt.Density(lambda x: -((x - 5) ** 2) / 2, support=(0, None)).expect(lambda x: 1 / x)
    )
    want = integrate.quad(lambda u: 4 * norm.pdf(u * u), 0, 9)[0]
    assert_allclose(half.expect(lambda x: x**-0.5)[0], want, rtol=1e-4)


def test_the_mode_of_a_density_stays_on_its_highest_hump():
    def humps(x, gap, width):
        return jnp.logaddexp(-((x / width) ** 2), -1 - ((x - gap) / (2 * width)) ** 2)

    gap = np.float32([-1.5, -0.9, -0.3, -1e-4, 1e-4, 0.3, 0.9, 1.5])
    law = jt.Density(humps, gap, np.abs(gap) / 12)
    assert_allclose(law.mode() / gap, 0, atol=1e-5)


def test_a_density_finds_a_narrow_line_in_its_bulk():
    """Each line is a thousandth as wide as the bulk, and holds a hundredth of the mass."""
    places, bump = np.linspace(400, 2560, 61), jax.scipy.stats.norm.logpdf

    def log_density(x, place):
        return jnp.logaddexp(bump(x, 1480.0, 444.0), bump(x, place, 2.3) - jnp.log(99.0))

    assert_allclose(
        T(jt.Density(log_density, places)).log_prob(1480.0),
        np.log(0.99 * norm.pdf(0, 0, 444) + 0.01 * norm.pdf(1480, places, 2.3)),
        atol=1e-4,
    )


def test_a_density_that_floats_cannot_show_is_refused():
    with pytest.raises(ValueError, match="cannot be resolved near x = 1"):
        jt.Density(lambda x: -0.8 * jnp.log(x) - 0.9 * jnp.log1p(-(x**0.2)), support=(0, 1)).cdf(
            0.5
        )
    with pytest.raises(ValueError, match="the density of Density"):
        jt.Density(lambda x: 0.3 * jnp.sin(x) - 2 * jnp.log1p(x * x)).log_prob(0.0)

    def beta_prime(x, b):
        return jnp.log(x / 2.5e7) - (2 + b) * jnp.log1p(x / 2.5e7)

    means = jt.Density(beta_prime, np.array([1.355, 3.0]), support=(0, None)).mean()
    assert_allclose(means, [np.nan, 2.5e7], rtol=1e-4)


def test_intervals_that_touch():
    law, exact = union(jt.Normal(), [(2.0, 3.0), (1.0, 2.0)]), stats.truncnorm(1, 3)
    assert_allclose([law.cdf(2.5), law.prob(2.0)], [exact.cdf(2.5), exact.pdf(2)], rtol=1e-5)
    with pytest.raises(ValueError, match="must not overlap"):
        union(jt.Poisson(1.0), [(1, 2), (2, 3)])


def test_a_union_whose_pieces_are_all_far_out():
    law = union(jt.Normal(np.array([0.0, 1e-3])), [(None, -1e3), (1e3, None)])
    assert_allclose(law.weights[:, 1], special.expit([0, 2]), rtol=1e-5)
    assert_allclose(law.log_prob(1e3), np.log(1e3 * special.expit([0, 2])), rtol=1e-5)
    far = np.array([10.0, 1e6])
    law = union(jt.Laplace(0.1), [(None, -far), (far, None)])
    assert_allclose(law.weights[:, 1], [special.expit(0.2), np.nan], rtol=1e-5)


def test_a_tail_past_the_floats_of_a_standardised_value():
    heavy = jt.StudentT(0.01, 0.0, 1e-10)
    for law in (heavy, jt.Cauchy(0.0, 1e-10), jt.Affine(jt.Pareto(1.0, 0.01), scale=1e-10)):
        assert np.isnan([law.log_sf(1e30), law.log_prob(1e30), T(law, 1e30).log_mass()]).all()
    assert np.isnan(T(heavy, high=1e30).log_mass())
    assert T(jt.StudentT(3.0, 0.0, 1e-10), high=1e30).log_mass() == 0
    assert_allclose(heavy.icdf(0.81), stats.t.ppf(0.81, 0.01, 0, 1e-10), rtol=1e-3)


def test_odds_under_the_floats():
    base = jt.Geometric(logits=-100.0)
    got = T(base, 1, 9).log_prob(2), T(base, 1, 9).log_mass(), base.log_cdf(3)
    assert_allclose(got, [-np.log(9), np.log(9) - 100, np.log(4) - 100], rtol=1e-5)


def test_a_batch_of_transforms_keeps_its_support():
    power = np.array([2.0, 3.0], np.float32)
    base = dist.TransformedDistribution(dist.Uniform(1.0, 2.0), transforms.PowerTransform(power))
    want = (2 ** (1 / power) - 1) / (3 ** (1 / power) - 1)
    assert_allclose(nt.Truncated(base, high=3.0).cdf(2.0), want, rtol=1e-5)


def test_a_transformed_mixture_is_a_mixture():
    normals = dist.Normal(jnp.array([0.0, 7.3]), jnp.array([3.0, 0.003]))
    parts = dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), normals)
    law = nt.Truncated(
        dist.TransformedDistribution(parts, transforms.AffineTransform(0.0, 2.0)), 0.0
    )
    assert_allclose(law.cdf(14.0), (norm.cdf(7 / 3) - 0.5) / 1.5, rtol=1e-5)


def test_so_are_zero_inflated_counts():
    law = nt.Truncated(dist.ZeroInflatedPoisson(0.3, jnp.array([4.0, 55e3])), high=10**6)
    assert_allclose(np.exp(law.log_prob(0)), [0.3 + 0.7 * np.exp(-4), 0.3], rtol=1e-5)


def spiked():
    normals = dist.Normal(jnp.array([0.0, 37.25]), jnp.array([9.0, 1e-3]))
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.995, 0.005])), normals)


class Phases(dist.Distribution):
    """It names no constraints, so only its shapes tell that `rates` is a vector."""

    pytree_data_fields, support = ("rates", "scale"), dist.constraints.positive

    def __init__(self, rates, scale):
        self.rates, self.scale = rates, scale
        super().__init__(jnp.shape(scale))

    def log_prob(self, x):
        terms = self.rates * jnp.exp(-self.rates * (x / self.scale)[..., None])
        return jnp.log(terms.mean(-1) / self.scale)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: nt.Truncated(nt.Censored(dist.Normal(), low=0.0), high=1.0), "point masses"),
        (
            lambda: nt.Truncated(dist.FoldedDistribution(nt.Censored(dist.Normal(), 1.0))),
            "point masses",
        ),
        (lambda: nt.Truncated(Phases(jnp.array([1.0, 5.0]), jnp.ones(2))), "one number for each"),
        (lambda: nt.Truncated(dist.VonMises(0.0, 1.0), 0.0, 2 * np.pi), "circular"),
        (lambda: nt.TruncatedMixture([dist.VonMises(0.0, 1.0)], low=-4.0), "circular"),
        (lambda: nt.Truncated(dist.FoldedDistribution(spiked())), "Folded"),
    ],
)
def test_a_base_that_cannot_be_cut_is_refused(call, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        call().log_prob(37.25)


def test_a_model_without_our_laws_is_left_alone():
    class Sinh(transforms.Transform):
        __call__, _inverse = staticmethod(jnp.sinh), staticmethod(jnp.arcsinh)

        def log_abs_det_jacobian(self, x, y, intermediates=None):
            return jnp.log(jnp.cosh(x))

        def tree_flatten(self):
            return (), ((), {})

    parts = [dist.TransformedDistribution(dist.Normal(), Sinh()), dist.Normal()]
    law = dist.MixtureGeneral(dist.Categorical(jnp.ones(2) / 2), parts)
    want = (norm.pdf(np.arcsinh(1)) / np.sqrt(2) + norm.pdf(1)) / 2
    assert_allclose(np.exp(law.log_prob(1.0)), want, rtol=1e-5)


def test_a_pickled_batch_keeps_its_parameters_apart():
    """NumPyro orders a law's leaves by the hashes of their names, which differ by process."""
    law = nt.Truncated(dist.Kumaraswamy(jnp.array([2.0, 3.0]), 5.0))
    code = "import pickle, sys; print(*pickle.load(sys.stdin.buffer).cdf(0.5))"
    for seed in "1234":
        options = {"input": pickle.dumps(law), "env": os.environ | {"PYTHONHASHSEED": seed}}
        text = subprocess.check_output([sys.executable, "-c", code], timeout=200, **options)
        assert_allclose(
            np.array(text.split(), float), 1 - (1 - 0.5 ** np.array([2, 3])) ** 5, rtol=1e-4
        )
