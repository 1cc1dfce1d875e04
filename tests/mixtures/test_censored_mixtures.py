"""`Censored` and `kl_divergence` of mixtures, against mpmath and direct sums."""

import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxtrunc as jt
import jaxtrunc.numpyro as nt
from tests.references.mixtures import Normals, gradient
from tests.support import KEY, Z_LIMIT, assert_has_pmf, both_precisions

inf = np.inf
TOLERANCE = {"float32": 2e-4, "float64": 1e-9}
# A weight, two locations, two scales, the cut and the two limits. Float32 holds each number.
CASES = np.array(
    [(0.25, -1, 2, 0.5, 1.5, -2, -0.5, 3), (0.75, 0, 0.0625, 1, 1, 20, 20.03125, 20.125)]
)


def close(got, want, dtype, factor=1):
    tolerance = factor * TOLERANCE[dtype.name]
    np.testing.assert_allclose(got, np.array(want, float), rtol=tolerance, atol=tolerance / 100)


def mixture(v):
    laws = [jt.Normal(v[1], v[3]), jt.Normal(v[2], v[4])]
    return jt.TruncatedMixture(laws, jnp.stack([v[0], 1 - v[0]], -1), v[5])


def exact(v, low=-inf, high=inf):
    return Normals(
        [(w, v[1 + i], v[3 + i], max(v[5], low), high) for i, w in enumerate((v[0], 1 - v[0]))]
    )


def exact_rows(v):
    law, middle = exact(v), (v[6] + v[7]) / 2
    return [mp.log(x) for x in (law.between(-inf, v[6]), law.pdf(middle), law.between(v[7], inf))]


def exact_moment(v, order, centre):
    law, (low, high) = exact(v), v[6:]
    ends = (
        law.between(-inf, low) * (low - centre) ** order
        + law.between(high, inf) * (high - centre) ** order
    )
    return ends + law.between(low, high) * exact(v, low, high).moment(order, centre)


@both_precisions
def test_a_censored_likelihood_and_its_gradient(dtype, strict):
    def rows(v):
        y = jnp.stack([v[6], (v[6] + v[7]) / 2, v[7]])
        value = jt.Censored(mixture(v), v[6], v[7]).log_prob(y)
        return value.sum(), value

    slopes, values = jax.jit(jax.vmap(jax.grad(rows, has_aux=True)))(CASES.astype(dtype))
    with mp.workdps(60):
        close(values, [exact_rows(v) for v in CASES], dtype)
        close(slopes, [gradient(lambda v: sum(exact_rows(v)), v) for v in CASES], dtype, 30)


@both_precisions
def test_the_other_members(dtype, strict):
    v = CASES.astype(dtype)
    law = jax.vmap(lambda v: jt.Censored(mixture(v), v[6], v[7]))(v)
    law, (low, high) = pickle.loads(pickle.dumps(law)), v.T[6:]
    assert law.batch_shape == (2,) and law.dtype == dtype
    with mp.workdps(60):
        means = [exact_moment(v, 1, 0) for v in CASES]
        variances = [exact_moment(v, 2, mean) for v, mean in zip(CASES, means, strict=True)]
        at_low, below = (
            np.array([exact(v).between(-inf, v[i]) for v in CASES], float) for i in (6, 7)
        )
        hidden = [exact(v, low=v[7]).moment(1) for v in CASES]
    close(law.mean(), means, dtype)
    close(law.variance(), variances, dtype, 5)
    close(law.cdf(np.stack([low - 1, low, high])), [0 * low, at_low, 1 + 0 * low], dtype)
    assert (law.log_prob(high + 1) == -inf).all()
    np.testing.assert_array_equal(
        law.icdf(np.stack([at_low / 2, (1 + below) / 2]).astype(dtype)), [low, high]
    )
    x = np.asarray(law.sample(KEY, 100_000), float)
    assert (np.abs(x.mean(0) - np.array(means, float)) < Z_LIMIT * x.std(0) / 100_000**0.5).all()
    close(law.latent(high).mean(), hidden, dtype)
    np.testing.assert_array_equal(law.latent((low + high) / 2).sample(KEY), (low + high) / 2)


def _uncut(v):
    return jt.TruncatedMixture([jt.Weibull(v[0], v[1]), jt.Normal(v[2], v[1])], np.array([1, 3]))


def _exact_uncut(v, x):
    """The density and both tails."""
    (scale, shape, loc), x = v, mp.mpf(x)
    fall, z = (max(x, 0) / scale) ** shape, (x - loc) / shape
    weibull = shape * fall / x * mp.exp(-fall), -mp.expm1(-fall), mp.exp(-fall)
    normal = mp.npdf(z) / shape, mp.ncdf(z), mp.ncdf(-z)
    return [(a + 3 * b) / 4 for a, b in zip(weibull, normal, strict=True)]


@both_precisions
def test_a_mixture_without_bounds(dtype):
    """Its components take their own formulas, also far out and outside one's support."""
    x, v = np.array([-60, -1, 0.5, 3, 90], dtype), np.array([2, 1.5, 0.25], dtype)

    def rows(v):
        law = _uncut(v)
        value = jnp.stack([law.log_prob(x), law.log_cdf(x), law.log_prob_between(x)], -1)
        return value.sum(), value

    slopes, values = jax.jit(jax.vmap(jax.grad(rows, has_aux=True)))(np.stack([v, -v]))
    with mp.workdps(60):

        def logs(v):
            return [mp.log(y) for each in x.tolist() for y in _exact_uncut(v, each)]

        close(values[0].ravel(), logs(list(map(mp.mpf, v.tolist()))), dtype)
        close(slopes[0], gradient(lambda v: sum(logs(v)), v.tolist()), dtype)
    assert np.isnan(values[1]).all()


@both_precisions
def test_censored_moments_of_a_mixture_without_bounds(dtype, strict):
    v, limits = np.array([2, 1.5, 0.25], dtype), (-1.0, 2.0)

    def variance(v):
        def above(power):
            return mp.quad(lambda x: (x + 1) ** power * _exact_uncut(v, x)[2], [-1, 0, 2])

        return 2 * above(1) - above(0) ** 2

    got = jax.jit(jax.value_and_grad(lambda v: jt.Censored(_uncut(v), *limits).variance()))(v)
    with mp.workdps(60):
        close([got[0], *got[1]], [variance(v.tolist()), *gradient(variance, v.tolist())], dtype, 5)


def test_counts_in_a_mixture_without_bounds(dtype):
    law, k = jt.TruncatedMixture([jt.Poisson(2.0), jt.Binomial(9, 0.5)]), np.array([-1, 0, 2.5, 12])
    parts = stats.poisson(2), stats.binom(9, 0.5)
    close(law.prob(k), sum(x.pmf(k) for x in parts) / 2, dtype)
    close(law.sf(k), sum(x.sf(k) for x in parts) / 2, dtype)
    close(jt.Censored(law, high=12).prob(12), parts[0].sf(11) / 2, dtype)


def test_censored_counts_and_unions(dtype):
    k = np.arange(1, 200)
    pmf = 0.3 * stats.poisson.pmf(k, 2) + 0.7 * stats.geom.pmf(k + 1, 0.25)
    base = jt.TruncatedMixture([jt.Poisson(2.0), jt.Geometric(0.25)], [0.3, 0.7], above=0)
    law, seen = jt.Censored(base, np.array([2, 2]), 6), np.arange(2, 7)
    want = np.bincount(np.clip(k, 2, 6), pmf / pmf.sum())[2:]
    close(law.prob(seen[:, None])[:, 0], want, dtype)
    close(
        [law.mean()[0], law.variance()[1]],
        [want @ seen, want @ seen**2 - (want @ seen) ** 2],
        dtype,
    )
    draws = law.sample(KEY, 50_000)
    assert_has_pmf(draws.ravel(), seen, want)
    assert (draws[:, 0] != draws[:, 1]).any()
    close(law.latent(6).mean(), [k[5:] @ pmf[5:] / pmf[5:].sum()] * 2, dtype)

    tails = jt.Censored(jt.TruncatedMixture.union(jt.Normal(), [(None, -1), (1, None)]), high=0.0)
    close([tails.prob(0.0), tails.latent(0.0).mean()], [0.5, stats.truncnorm.mean(1, inf)], dtype)
    with pytest.raises(ValueError, match="outside the support"):
        tails.latent(-0.5).mean()


def test_a_stack_of_censored_mixtures_is_a_batch():
    def make(loc):
        return jt.Censored(jt.TruncatedMixture([jt.Normal(loc), jt.Normal()], [1, 3]), np.zeros(3))

    law = jax.vmap(make)(jnp.arange(2.0))
    assert law.batch_shape == jax.eval_shape(law.sample, KEY).shape == (2, 3)


def test_numpyro_censors_a_mixture(dtype):
    base = dist.MixtureSameFamily(
        dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.arange(2.0))
    )
    law = nt.Censored(base, low=-40.0)
    want = special.logsumexp(special.log_ndtr([-40, -41]), b=[0.3, 0.7])
    close(law.log_prob(-40.0), want, dtype)
    assert law.support(np.array([-41.0, -40])).tolist() == [False, True]


def exact_divergence(p, q, edges):
    return mp.quad(lambda x: p(x) * mp.log(p(x) / q(x)), edges)


@both_precisions
def test_divergence_of_two_mixtures(dtype, strict):
    v = CASES.astype(dtype)

    def other(v):
        return [v[0] / 2, v[1] + 0.0625, *v[2:5], v[5] - 0.5]

    got = jax.jit(jax.vmap(lambda v: jt.kl_divergence(mixture(v), mixture(other(v)))))(v)
    edges = np.array([0, 0.25, 1, 2, 4, 8, 24])
    with mp.workdps(25):
        want = [exact_divergence(exact(v).pdf, exact(other(v)).pdf, v[5] + edges) for v in CASES]
    close(got, want, dtype)


def test_divergence_from_a_mixture_whose_density_jumps(dtype):
    """The gradient in the place of the jump is there too."""

    def divergence(v):
        q = jt.TruncatedMixture(
            [jt.Uniform(0.0, v[0]), jt.Uniform(0.0, 4.0)], jnp.stack([v[1], 1.0])
        )
        return jt.kl_divergence(jt.Uniform(0.0, v[2]), q)

    def by_hand(v):
        wide = 1 / (4 * (1 + v[1]))
        narrow = wide + v[1] / (1 + v[1]) / v[0]
        return -mp.log(v[2]) - (v[0] * mp.log(narrow) + (v[2] - v[0]) * mp.log(wide)) / v[2]

    run, v = jax.jit(jax.value_and_grad(divergence)), np.array([1.0, 0.5, 3.0])
    value, slopes = run(v)
    with mp.workdps(60):
        close([value, *slopes], [by_hand(v), *gradient(by_hand, v)], dtype)
    assert run(np.array([1.0, 0.5, 5.0]))[0] == inf


def test_divergences_of_unions_counts_and_atoms(dtype):
    tails = jt.TruncatedMixture.union(jt.Normal(), [(None, -30), (30, None)])
    close(jt.kl_divergence(tails, jt.Normal()), -np.log(2) - special.log_ndtr(-30), dtype)
    assert jt.kl_divergence(jt.Normal(), tails) == inf

    k = np.arange(150)
    p = 0.3 * stats.poisson.pmf(k, 2) + 0.7 * stats.binom.pmf(k, 9, 0.5)
    ours = jt.TruncatedMixture([jt.Poisson(2.0), jt.Binomial(9, 0.5)], [0.3, 0.7])
    want = special.rel_entr(p, stats.geom.pmf(k + 1, 0.25)).sum()
    close(jt.kl_divergence(ours, jt.Geometric(0.25)), want, dtype)

    def spiked(weight, place):
        spike = jt.Truncated(jt.Normal(), place, place)
        return jt.TruncatedMixture([spike, jt.Normal()], [weight, 1 - weight])

    got = jt.kl_divergence(spiked(0.25, 0.0), spiked(0.5, np.array([0.0, 1.0])))
    close(got, [special.rel_entr([0.25, 0.75], 0.5).sum(), inf], dtype)
