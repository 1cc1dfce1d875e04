"""`Convolved`: the law of a sum."""

import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxtrunc as jt
import jaxtrunc.numpyro as nt
from tests.support import KEY, assert_follows, assert_has_pmf, assert_lowers, both_precisions

INF, TOLERANCE = np.inf, {"float32": 1e-5, "float64": 1e-11}


def assert_logs(got, want, dtype, slack=1):
    tolerance = slack * TOLERANCE[dtype.name]
    np.testing.assert_allclose(got, np.array(want, float), tolerance, tolerance)


def log_delay(shape, rate, low, high):
    """For a gamma delay and a uniform start, from the mean excess over each day."""

    def excess(t):
        if t == INF:
            return 0
        t = mp.mpf(t)
        upper = (mp.gammainc(a, max(rate * t, 0), regularized=True) for a in (shape + 1, shape))
        return shape / rate * next(upper) - t * next(upper)

    def sf(z):
        return excess(z - 1) - excess(z)

    return mp.log(sf(low) - sf(high) if low < high else -mp.diff(sf, low))


@both_precisions
def test_a_gamma_delay_and_its_gradient(dtype, strict):
    days = [(day, day + 1) for day in (0, 1, 5, 30, 400, 3000)]
    others = [(0.5, 0.5), (7.25, 7.25), (0, 7), (40, INF), (2.25, 2.25 + 2**-20), (0.25, 1.75)]
    rows = [(shape, 0.375, *ends) for shape in (0.125, 0.625, 40) for ends in days + others]

    def total(shape, rate, low, high):
        each = jt.Convolved(jt.Gamma(shape, rate), jt.Uniform()).log_prob_between(low, high)
        return each.sum(), each

    slopes, got = jax.jit(jax.grad(total, (0, 1), has_aux=True))(*np.array(rows, dtype).T)
    with mp.workdps(120):
        rows = [tuple(map(mp.mpf, row)) for row in rows]
        assert_logs(got, [log_delay(*row) for row in rows], dtype)
        h = mp.mpf(10) ** -15
        for slope, (a, b) in zip(slopes, [(h, 0), (0, h)], strict=True):
            steps = [[log_delay(x[0] + s * a, x[1] + s * b, *x[2:]) for s in (1, -1)] for x in rows]
            assert_logs(slope, [(up - down) / (2 * h) for up, down in steps], dtype, 100)


@both_precisions
def test_sums_that_stay_in_a_family(dtype, strict):
    """Among them are far tails, either law far narrower than the other, two humps, and poles."""
    z = np.array([0.25, 3, 20, 300], dtype)
    scales = np.array([[1], [2**-12], [64]], dtype)
    got = jt.Convolved(jt.Normal(), jt.Normal(0.0, scales)).log_prob(z)
    assert_logs(got, stats.norm.logpdf(z, 0, np.hypot(1, scales.astype(float))), dtype)
    places = np.array([[64, 0], [0, 64], [64, -64]], dtype).T[:, :, None]
    got = jt.Convolved(jt.Normal(places[0], scales[::-1] / 64), jt.Normal(places[1], scales / 256))
    want = stats.norm.logpdf(z, 0, np.hypot(scales[::-1] / 64, scales / 256).astype(float))
    got = got.log_prob(z + places.sum(0))
    assert_logs(np.where(np.isnan(got), want, got), want, dtype, 10)  # right, or refused
    assert np.isfinite(got[0, :2]).all()
    got = jt.Convolved(jt.Cauchy(), jt.Cauchy(0.0, scales)).log_prob(z)
    assert_logs(got, stats.cauchy.logpdf(z, 0, 1 + scales.astype(float)), dtype)
    got = jt.Convolved(jt.Gamma(dtype.type(0.5)), jt.Gamma(0.75)).log_prob(z)
    assert_logs(got, stats.gamma.logpdf(z.astype(float), 1.25), dtype, 10)


@both_precisions
def test_a_peak_anywhere_between_the_nodes(dtype):
    """The rule's own check must not pass a peak that it has not resolved."""
    rng = np.random.default_rng(0)
    scale = np.exp(rng.uniform(-3, 3, 2000)).astype(dtype)
    spread = np.hypot(1, scale.astype(float))
    z = (rng.uniform(-30, 30, 2000) * spread).astype(dtype)
    got = jt.Convolved(jt.Normal(), jt.Normal(0.0, scale)).log_prob(z)
    assert_logs(got, stats.norm.logpdf(z.astype(float), 0, spread), dtype, 0.1)


def test_every_method_of_a_cut_sum(dtype, strict):
    low, high = np.array([-1.0, 12.0]), np.array([2.0, INF])
    law = jt.Truncated(jt.Convolved(jt.Normal(0.0, 0.6), jt.Normal(0.0, 0.8)), low, high)
    peer, x, p = stats.truncnorm(low, high), low + 0.25, np.array([[0.3], [1e-6]])
    for got, want in (
        (law.log_prob(x), peer.logpdf(x)),
        (law.sf(x), peer.sf(x)),
        (law.isf(p), peer.isf(p)),
        (law.mean(origin=low), peer.mean() - low),
        (law.variance(), peer.var()),
    ):
        np.testing.assert_allclose(got, want, rtol=1e-8)
    draws = law.sample(KEY, 100_000)
    for i in range(2):
        assert_follows(draws[:, i], stats.truncnorm(low[i], high[i]).cdf)


def test_draws_move_with_their_cdf(dtype):
    def draws(scale):
        law = jt.Convolved(jt.Normal(0.0, scale), jt.Normal(0.0, 0.8))
        return jt.Truncated(law, low=0.0).sample(KEY, 3)

    x, slope = jax.jit(lambda scale: jax.jvp(draws, (scale,), (1.0,)))(0.6)
    np.testing.assert_allclose(slope, 0.6 * x, rtol=1e-8)


def test_an_uncut_sum_adds_draws_and_moments():
    law, peer = jt.Convolved(jt.Normal(1.0, 0.5), jt.Exponential(2.0)), stats.exponnorm(1, 1, 0.5)
    assert_follows(law.sample(KEY, 100_000), peer.cdf)
    np.testing.assert_allclose([law.mean(), law.variance()], peer.stats(), rtol=1e-6)
    thrice = jt.Convolved(jt.Convolved(jt.Normal(), jt.Normal()), jt.Normal())
    assert_follows(thrice.sample(KEY, 100_000), stats.norm(0, 3**0.5).cdf)


def test_each_draw_has_its_own_law(strict):
    shape = np.linspace(0.5, 9, 100_000, dtype=np.float32)
    x = jt.Convolved(jt.Gamma(shape), jt.Gamma(shape[::-1])).sample(KEY)
    assert_follows(x, stats.gamma(9.5).cdf)


@both_precisions
def test_each_draw_has_its_own_cut(dtype, strict):
    """The last 3,000 laws are too far out for any uncut sum. No two may share their numbers."""
    low = np.r_[np.linspace(-2, 1.5, 100_000), np.full(3000, 9.0)].astype(dtype)
    scale = np.resize([0.6, 0.8], len(low)).astype(dtype)
    law = jt.Convolved(jt.Normal(0.0, scale), jt.Normal(0.0, scale[::-1]))
    x = np.asarray(jt.Truncated(law, low, low + 2).sample(KEY, origin=low), float)
    shares = stats.truncnorm.cdf(low + x, low.astype(float), low + 2.0)
    for part in np.split(shares, [100_000]):
        assert_follows(part, "uniform")
    assert len(np.unique(x[100_000:])) > 2900


def test_a_frontier_and_its_scores(dtype):
    """A half-normal less from a normal is skew-normal, and is a cut normal given the sum."""
    z, (su, sv) = np.array([-40.0, -1.0, 0.1, 6.0]), (0.5, 0.25)
    law = jt.Convolved(
        jt.Affine(jt.Truncated(jt.Normal(0.0, su), 0.0), 0.0, -1.0), jt.Normal(0.0, sv)
    )
    s = np.hypot(su, sv)
    assert_logs(law.log_prob(z), stats.skewnorm.logpdf(z, -su / sv, 0, s), dtype)
    centre, spread = z * su**2 / s**2, su * sv / s
    want = stats.truncnorm.mean(-INF, -centre / spread, centre, spread)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(law.latent(z))).mean(), want, rtol=1e-8)


def test_delays_in_a_growing_outbreak(dtype):
    def cdf(day):
        return integrate.quad(lambda t: np.exp(t / 4) * stats.expon.cdf(day - t, 0, 3), 0, 1)[0]

    shares = np.diff([cdf(day) for day in range(8)]) / cdf(7)
    total = jt.Convolved(jt.Exponential(1 / 3), jt.ExponentialGrowth(0.25))
    law = jt.Rounded(jt.Truncated(total, high=7.0))
    np.testing.assert_allclose(law.prob(np.arange(7)), shares, rtol=1e-10)
    assert_has_pmf(law.sample(KEY, 100_000), np.arange(7), shares)


def test_a_mixture_or_a_users_density_as_the_base(dtype):
    z, noise = np.array([0.5, 9.0]), jt.Normal(0.0, 0.8)
    want = (stats.norm.pdf(z) + 3 * stats.norm.pdf(z, 4)) / 4
    mixture = jt.TruncatedMixture(jt.Normal(np.array([0.0, 4.0]), 0.6), [1, 3])
    np.testing.assert_allclose(jt.Convolved(mixture, noise).prob(z), want, rtol=1e-10)

    def log_prob(loc):
        own = jt.Density(lambda x: -(((x - loc) / 0.6) ** 2) / 2)
        return jt.Convolved(own, noise).log_prob(3.0)

    got = jax.jit(jax.value_and_grad(log_prob))(1.0)
    np.testing.assert_allclose(got, [stats.norm.logpdf(2), 2], rtol=1e-9)


@pytest.mark.parametrize("layout", ["batch", "list"])
def test_a_mixture_given_its_sum(dtype, strict, layout):
    loc, z = np.array([0.0, 4.0]), np.array([0.5, 2.0, 9.0])
    parts = jt.Normal(loc, 0.6) if layout == "batch" else [jt.Normal(x, 0.6) for x in loc]
    total = jt.Convolved(jt.TruncatedMixture(parts, [1, 3]), jt.Normal(0.0, 0.8))
    weights = [1, 3] * stats.norm.pdf(z[:, None], loc)
    weights /= weights.sum(1, keepdims=True)
    got = pickle.loads(pickle.dumps(total)).latent(z)
    np.testing.assert_allclose(got.weights, weights, rtol=1e-9)
    means = (weights * (loc + 0.36 * (z[:, None] - loc))).sum(1)
    np.testing.assert_allclose(got.mean(), means, rtol=1e-8)
    assert not hasattr(jt.Affine(total, 1.0), "latent")


def test_components_that_cannot_have_given_the_sum():
    far = jt.TruncatedMixture([jt.Uniform(4.0, 5.0), jt.Uniform(8.0, 9.0)])
    total = jt.Convolved(jt.TruncatedMixture([jt.Uniform(), far]), jt.Uniform())
    got = jax.jit(lambda law, z: law.latent(z).mean())(total, np.array([0.5, 9.5, 7.0]))
    np.testing.assert_allclose(got, [0.25, 8.75, np.nan], rtol=1e-5)
    with pytest.raises(ValueError, match="within the support"):
        total.latent(7.0)


def test_an_expectation_of_a_sum(dtype):
    law = jt.Convolved(jt.Gamma(2.0), jt.Uniform())
    np.testing.assert_allclose(law.expect(lambda z: jnp.exp(-z)), -np.expm1(-1) / 4, rtol=1e-9)


def test_it_is_censored(dtype):
    law = jt.Censored(jt.Convolved(jt.Uniform(), jt.Uniform()), high=1.5)
    got = law.prob(np.array([-1.0, 0.25, 1.25, 1.5]))
    np.testing.assert_allclose(got, [0, 0.25, 0.75, 0.125], rtol=1e-12)


def test_refusals_and_other_platforms():
    law = jt.Convolved(jt.Exponential(), jt.Uniform())
    for noise in (jt.Poisson(1.0), jt.LogConcave(lambda x: -x * x), jt.TruncatedMixture([law])):
        with pytest.raises(TypeError, match="noise must be"):
            jt.Convolved(law, noise)
    with pytest.raises(ValueError, match="upper end of base"):
        jt.Convolved(jt.Truncated(jt.Normal(), 1.0, 1.0), jt.Normal())
    with pytest.raises(ValueError, match="within the support"):
        law.latent(-1.0)
    for method in ("mode", "entropy"):
        with pytest.raises(NotImplementedError, match=f"has no {method}"):
            getattr(law, method)()
    with pytest.raises(ValueError, match="no envelope"):
        law.sample(KEY, method="tangent")
    assert_lowers(lambda law: law.log_prob(np.float32(1)), np.float32, law)


def test_a_stack_in_numpyro():
    def make(rate):
        return nt.Convolved(dist.Exponential(rate), dist.Uniform(0.0, 1.0))

    got = jax.vmap(make)(jnp.array([2.0, -1.0])).truncated.log_prob(0.5)
    np.testing.assert_allclose(got, [np.log(-np.expm1(-1)), np.nan], rtol=1e-5)
    assert not make(2.0).support(-0.5)


def test_derivatives_in_the_noise_the_point_and_a_bound(dtype):
    def ours(p):
        base = jt.Truncated(jt.Normal(0.0, p[0]), p[3])
        return jt.Convolved(base, jt.Normal(0.0, p[1])).log_prob(p[2])

    def exact(su, sv, z, low):
        s = mp.hypot(su, sv)
        share = mp.ncdf((z * su**2 / s**2 - low) * s / (su * sv)) / mp.ncdf(-low / su)
        return mp.log(mp.npdf(z, 0, s) * share)

    points, units = np.array([[0.5, 0.25, 1, 0.25], [0.5, 0.25, -4, 0.25]]), np.eye(4, dtype=int)
    got = jax.jit(jax.vmap(jax.grad(ours)))(points)
    with mp.workdps(40):
        want = [[mp.diff(exact, p, n) for n in units.tolist()] for p in points.tolist()]
    np.testing.assert_allclose(got, np.array(want, float), rtol=1e-8)


def test_a_single_law_whose_base_is_not_normalised():
    def area(f):
        return integrate.quad(lambda x: f(x) * x**-1.25 * np.exp(-x), 0.01, 50, points=[0.1, 1])[0]

    law = jt.Convolved(jt.Schechter(-1.25, 1.0, 0.01), jt.Normal(0.0, 0.25))
    want = area(lambda x: stats.norm.sf(1, x, 0.25)) / area(np.ones_like)
    np.testing.assert_allclose(law.log_prob_between(1.0), np.log(want), rtol=1e-5)


def test_second_derivatives_are_right_or_refused(dtype):
    def ours(p):
        return jt.Convolved(jt.Exponential(p[0]), jt.Uniform(0.0, p[1])).log_prob_between(3.0, 4.0)

    def exact(rate, width):
        return mp.log(mp.expm1(rate * width) / (rate * width) * -mp.expm1(-rate)) - 3 * rate

    run = jax.jit(jax.hessian(ours))
    want = [[float(mp.diff(exact, (0.5, 1.5), (2 - i - j, i + j))) for j in (0, 1)] for i in (0, 1)]
    np.testing.assert_allclose(run(np.array([0.5, 1.5])), want, rtol=1e-8)
    tied = run(np.array([0.5, 1.0]))
    np.testing.assert_allclose(tied[0, 0], float(mp.diff(exact, (0.5, 1), (2, 0))), rtol=1e-8)
    assert not np.isfinite(tied[1, 1])
