"""A derivative is right or NaN: at a parameter's edge, at high orders, and across gaps."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtrunc as jt
from tests.references import boxes
from tests.support import KEY

T, union = jt.Truncated, jt.TruncatedMixture.union


def binomial(k, p):
    return mp.binomial(10, k) * p**k * (1 - p) ** (10 - k)


# A family, its pmf, and the edge of its parameter with the point there.
EDGES = {
    "Binomial at 0": (lambda p: jt.Binomial(10, p), binomial, 0.0, 0),
    "Binomial at 1": (lambda p: jt.Binomial(10, p), binomial, 1.0, 10),
    "Poisson": (jt.Poisson, lambda k, rate: rate**k * mp.exp(-rate) / mp.factorial(k), 0.0, 0),
    "NegativeBinomial from its mean": (
        lambda mean: jt.NegativeBinomial.from_mean(mean, 2.5),
        lambda k, mean: mp.binomial(k + 1.5, k) * mean**k * 2.5**2.5 / (mean + 2.5) ** (k + 2.5),
        0.0,
        0,
    ),
    "Geometric": (jt.Geometric, lambda k, p: p * (1 - p) ** k, 1.0, 0),
    "NegativeBinomial": (
        lambda p: jt.NegativeBinomial(2.5, p),
        lambda k, p: mp.binomial(k + 1.5, k) * p**k * (1 - p) ** 2.5,
        0.0,
        0,
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_one_sided_derivatives_at_a_point_mass(name, dtype):
    family, pmf, edge, point = EDGES[name]
    near = [point, abs(point - 1)]

    def ours(theta):
        base, law = family(theta), T(family(theta), min(near), max(near))
        mixed = jt.TruncatedMixture([base, jt.Binomial(10, 0.5)])
        tail = law.cdf(0) if point == 0 else law.sf(9)
        return jnp.stack([
            base.log_prob(point), law.log_prob(point), law.log_mass(), law.mean(), law.variance(),
            tail, base.log_prob_between(*sorted(near)),
            jt.Censored(base, *sorted(near)).log_prob(point), mixed.log_prob(near[1]),
        ])  # fmt: skip

    def exact(theta):
        first, second = (pmf(k, theta) for k in near)
        share, logs = second / (first + second), (mp.log(first), mp.log(first + second))
        return [
            logs[0], mp.log(1 - share), logs[1], point + (near[1] - point) * share,
            share * (1 - share), 1 - share, logs[1], logs[0],
            mp.log((second + binomial(near[1], 0.5)) / 2),
        ]  # fmt: skip

    second, first = jax.jit(jax.jacfwd(lambda x: (jax.jacfwd(ours)(x),) * 2, has_aux=True))(edge)
    want = [[float(mp.diff(lambda x, i=i: exact(x)[i], edge, n)) for i in range(9)] for n in (1, 2)]
    assert_allclose(first, want[0], atol=1e-9)
    assert_allclose(second[:-1], want[1][:-1], atol=1e-9)
    assert not np.isfinite(second[-1])


def test_reverse_mode_at_an_edge():
    slope = jax.grad(lambda p: jt.Binomial(10, p).log_prob(0))
    assert slope(0.0) == -10 and not np.isfinite(jax.grad(jax.grad(slope))(0.0))
    saturated = jax.grad(lambda logit: jt.Binomial(10, jax.nn.sigmoid(logit)).log_prob(10))
    assert saturated(30.0) == 0


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_probability_that_grows_from_zero_has_no_false_slope(derivative):
    def ours(rate):
        law = T(jt.Poisson(rate), high=30)
        mixed = jt.TruncatedMixture([jt.Poisson(rate), jt.Geometric(0.75)])
        return jnp.stack([law.prob(0), law.prob(1), mixed.sf(0), mixed.log_prob_between(1, 1)])

    slopes = jax.jit(derivative(ours))
    assert_allclose(slopes(0.0), [-1, np.nan, np.nan, np.nan], rtol=1e-6)
    none = np.exp(-0.5)
    want = [-none, none / 2, none / 2, (none / 2) / (none / 2 + 0.75 * 0.25)]
    assert_allclose(slopes(0.5), want, rtol=1e-5)


def test_a_familys_tail_grows_from_zero():
    assert_allclose(jax.grad(lambda rate: jt.Poisson(rate).sf(0))(0.0), 1)


def test_a_point_mass_that_a_mixture_cuts_off_has_no_false_slope():
    def ours(rate, p):
        law = jt.TruncatedMixture([jt.Poisson(rate), jt.Geometric(p)], low=1)
        return jnp.stack([law.log_mass(), law.weights[0], law.mean()])

    in_rate, in_p = jax.jit(jax.jacrev(ours, (0, 1)))(0.0, 0.5)
    assert np.isnan(in_rate).all()
    assert_allclose(in_p, [-2, 0, -4], atol=1e-5)


@pytest.mark.parametrize("kind", [jt.LogConcave, jt.Density])
def test_third_derivatives_in_a_bound(kind, dtype):
    def log_mass(low):
        return T(kind(lambda x: -x * x / 2), low).log_mass()

    got = jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(log_mass))))(0.7)
    assert_allclose(got, float(mp.diff(lambda a: mp.log(mp.ncdf(-a)), 0.7, 3)), rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "is_known"),
    [
        (lambda: jt.Normal(), True),
        (lambda: jt.LogConcave(lambda x: -x * x / 2), True),
        (lambda: jt.TruncatedMixture([jt.Normal()] * 2), True),
        (lambda: jt.Density(lambda x: -x * x / 2), False),
    ],
)
def test_third_derivatives_of_a_quantile(make, is_known, dtype):
    got = jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(make().icdf))))(0.3)
    want = float(mp.diff(lambda p: mp.sqrt(2) * mp.erfinv(2 * p - 1), 0.3, 3))
    assert_allclose(got, want if is_known else np.nan, rtol=1e-7)


def test_no_gradient_of_draws_crosses_a_valley(dtype):
    def mean(logit, gap):
        law = jt.TruncatedMixture([jt.Normal(), jt.Normal(gap)], logits=jnp.stack([0.0, logit]))
        return law.sample(KEY, (100_000,)).mean()

    slopes = jax.jit(jax.grad(mean, (0, 1)))
    assert_allclose(slopes(0.0, 4.0), [1, 0.5], rtol=0.05)
    for gap in (8.0, 20.0):
        assert_allclose(slopes(0.0, gap), [np.nan, 0.5], rtol=0.02)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_nor_a_gap(mode, dtype):
    def mean(loc, start):
        return union(jt.Normal(loc), [(None, -1.0), (start, None)]).sample(KEY, (100_000,)).mean()

    slope = jax.jit(mode(mean))
    assert np.isnan(slope(0.0, 1.0)) and np.isnan(slope(0.0, -0.999))
    assert_allclose(slope(0.0, -1.0), 1, rtol=1e-9)  # intervals that touch leave no gap


def test_a_pole_that_moves(dtype):
    def log_mass(start, high):
        law = jt.Density(lambda x, m: -jnp.log(x - m) / 2 - (x - m), start, support=(start, None))
        return T(law, high=high).log_mass()

    slopes, hazard = (
        jax.jit(jax.grad(log_mass, (0, 1))),
        stats.gamma.pdf(2, 0.5) / stats.gamma.cdf(2, 0.5),
    )
    assert_allclose(slopes(0.0, 2.0), [np.nan, hazard], rtol=1e-8)
    assert_allclose(slopes(1.0, 3.0), [-hazard, hazard], rtol=1e-5)


def test_slopes_of_a_very_small_variance():
    scales, lows = jnp.array([1e-8, 1e-14, 1e-20]), jnp.array([1e3, 1e6, 1e9])
    slopes = jax.vmap(jax.grad(lambda s, low: T(jt.Normal(0.0, s), low).variance(), (0, 1)))
    assert_allclose(slopes(scales, 0 * lows)[0], 2 * (1 - 2 / np.pi) * scales, rtol=1e-5)
    assert_allclose(slopes(scales**0, lows)[1], -2 / np.asarray(lows, float) ** 3, rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "variance"),
    [
        (lambda s: jt.TruncatedMixture([jt.Normal(0.0, s), jt.Normal(s, s)]), 1.25),
        (lambda s: T(jt.LogConcave(lambda x, s: -((x / s) ** 2) / 2, s), 0.0), 1 - 2 / np.pi),
    ],
)
def test_reverse_mode_refuses_the_slope_of_a_variance_that_would_underflow(make, variance):
    scales = np.float32([1e-14, 1e-18, 1e-21])
    slopes = jax.jit(jax.grad(lambda s: make(s).variance().sum()))(scales)
    assert_allclose(slopes / scales, [2 * variance, np.nan, np.nan], rtol=1e-4)


def orthant(rho):
    """The log-mass of a positive orthant in three dimensions, for a normal and a t alike."""
    return mp.log(mp.mpf(1) / 8 + sum(map(mp.asin, rho)) / (4 * mp.pi))


@pytest.mark.parametrize("df", [None, 4.0])
def test_slopes_near_a_correlation_of_one_in_three_dimensions(df):
    rho = np.array([0.9999, 0.3, 0.3], np.float32)

    def law(rho):
        matrix = jnp.zeros((3, 3)).at[np.triu_indices(3, 1)].set(rho)
        arguments = 0.0, (matrix + matrix.T + jnp.eye(3)) * np.outer([1, 2, 3], [1, 2, 3]), 0.0
        if df is None:
            return jt.TruncatedMultivariateNormal(*arguments)
        return jt.TruncatedMultivariateStudentT(df, *arguments)

    exact = rho.astype(float)
    want = 1 / np.sqrt(1 - exact**2) / (4 * np.pi) / float(mp.exp(orthant(exact)))
    assert_allclose(jax.jit(jax.grad(lambda rho: law(rho).log_mass()))(rho), want, rtol=3e-3)


@pytest.mark.parametrize("df", [None, 3.0])
def test_corner_slopes_agree_with_differences_of_a_fine_rule(df, dtype):
    def measures(point, points=None):
        root = jnp.array([[1.5, 0, 0], [-1.4, 0.2, 0], [0.3, 0.5, 0.9]]) * (
            1 + point[0] * np.tri(3, k=-1)
        )
        arguments = point[1] * np.ones(3), None, np.array([-1, -0.5, 0]), np.array([2, np.inf, 1.5])
        if df is None:
            law = jt.TruncatedMultivariateNormal(*arguments, scale_tril=root)
        else:
            law = jt.TruncatedMultivariateStudentT(df, *arguments, scale_tril=root)
        return jnp.stack(
            [law.log_mass(points=points), law.log_prob(jnp.array([0.1, 0, 1]), points=points)]
        )

    fine, step = jax.jit(lambda point: measures(point, 2**16)), 1e-3
    want = [(fine(step * x) - fine(-step * x)) / (2 * step) for x in np.eye(2)]
    assert_allclose(jax.jit(jax.jacrev(measures))(np.zeros(2)).T, want, atol=2e-3)


def test_the_slope_of_a_t_pair_near_a_correlation_of_one():
    rho = 1 - 2.0**-20

    def log_mass(r):
        matrix = jnp.array([[1, r], [r, 1]])
        return jt.TruncatedMultivariateStudentT(4.0, 0.0, matrix, low=0.0).log_mass()

    want = 1 / np.sqrt(1 - rho**2) / (np.pi / 2 + np.arcsin(rho))
    assert_allclose(jax.jit(jax.grad(log_mass))(rho), want, rtol=0.02)


def test_the_error_of_a_nearly_certain_box(dtype):
    case = boxes.one_factor(np.full(6, 0.9**0.5), -np.inf, 6.0)
    law = jt.TruncatedMultivariateNormal(0.0, case.covariance, high=6.0)
    value, error = law.log_mass_with_error()
    assert abs(value - case.log_mass) < error < 1e-7
