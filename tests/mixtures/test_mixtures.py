"""Mixtures and unions against mpmath's closed forms, SciPy and direct sums."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtrunc as jt
from tests.references.mixtures import Normals, gradient
from tests.references.table import CASES, COUNTS
from tests.support import (
    FALSE_ALARM,
    KEY,
    Z_LIMIT,
    assert_follows,
    assert_has_pmf,
    assert_lowers,
    both_precisions,
    chi_square,
)

inf, DRAWS = np.inf, 100_000
# Two weights, two locations, two scales, and the bounds. Float32 holds each number.
TWO = np.array(
    [
        (0.25, 0.75, -1, 2, 0.5, 1.5, -1.5, 4),
        (1, 3, 0, 0.0625, 1, 1, 40, inf),
        (0.5, 0.5, -50, 50, 1, 1.03125, -1, 1),
        (2.0**-40, 1, 0, 10, 1, 1, -inf, 2.5),
        (0.5, 0.25, -30, 30, 1, 2, -inf, inf),
        (0, 2, 0, 1, 1, 2, 0, 3),
    ]
)


def two(v):
    laws = [jt.Normal(v[2], v[4]), jt.Normal(v[3], v[5])]
    return jt.TruncatedMixture(laws, jnp.stack([v[0], v[1]], -1), v[6], v[7])


def exact_two(v):
    return Normals([(v[i], v[2 + i], v[4 + i], v[6], v[7]) for i in (0, 1)])


# A location, a scale, and two intervals.
UNION = np.array(
    [
        (0.5, 2, -3, -1, 2, 5),
        (0.015625, 1, 40, inf, -inf, -40),
        (0, 1, 1024, 1024 + 2.0**-11, 1024 + 2.0**-10, inf),
    ]
)


def union(v):
    return jt.TruncatedMixture.union(jt.Normal(v[0], v[1]), [(v[2], v[3]), (v[4], v[5])])


def exact_union(v):
    return Normals([(1, v[0], v[1], v[i], v[i + 1]) for i in (2, 4)])


KINDS = {"two": (two, exact_two, TWO), "union": (union, exact_union, UNION)}
LEVELS = np.array([2.0**-10, 0.3125, 0.875])


def crosses_a_gap(kind, case):
    """Which numbers of a case move mass across a gap or a deep valley."""
    split = np.isinf(case[6:]).all() and case[3] - case[2] > 50 if kind == "two" else True
    return split & (np.arange(len(case)) < (2 if kind == "two" else 6))


def tolerance(dtype, law):
    """A weight is as exact as the difference of two log-masses, unless they are a union's."""
    depth = 0 if law.parts[0][1:3] == law.parts[1][1:3] else float(abs(mp.log(law.total)))
    return {"float32": 2e-4, "float64": 1e-11}[dtype.name] + 4 * np.finfo(dtype).eps * depth


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(80):
        yield


@both_precisions
@pytest.mark.parametrize("kind", KINDS)
def test_values(kind, dtype, strict):
    make, exact, cases = KINDS[kind]

    @jax.jit
    def run(v, levels):
        law = make(v)
        x = law.icdf(levels)
        origin = jnp.where(jnp.isfinite(law.low), law.low, 0)
        at_x = x, law.log_prob(x), law.log_cdf(x), law.log_sf(x)
        whole = law.weights, law.log_mass(), origin, law.mean(origin), law.stddev()
        return *(value.T for value in at_x), *whole

    got = jax.device_get(run(cases.T.astype(dtype), LEVELS[:, None].astype(dtype)))
    assert all(value.dtype == dtype for value in got)
    for case, xs, *at_x, weights, log_mass, origin, mean, stddev in zip(cases, *got, strict=True):
        law = exact(case)
        close = {"rtol": (slack := tolerance(dtype, law)), "atol": slack}
        for x, level, *values in zip(map(float, xs), LEVELS, *at_x, strict=True):
            want = law.pdf(x), law.between(-inf, x), law.between(x, inf)
            np.testing.assert_allclose(values, [float(mp.log(p)) for p in want], **close)
            step = float(np.spacing(dtype.type(abs(x))))
            assert law.between(-inf, x - step) <= level * (1 + slack)
            assert law.between(-inf, x + step) >= level * (1 - slack)
        np.testing.assert_allclose(weights, np.array(law.weights, dtype), rtol=slack)
        prior = case[0] + case[1] if kind == "two" else 1
        np.testing.assert_allclose(log_mass, float(mp.log(law.total / prior)), **close)
        spread = float(mp.sqrt(law.moment(2, law.moment(1))))
        np.testing.assert_allclose(stddev, spread, rtol=slack)
        np.testing.assert_allclose(mean, float(law.moment(1, float(origin))), slack, slack * spread)


@both_precisions
@pytest.mark.parametrize("kind", KINDS)
def test_draws(kind, dtype, strict):
    make, exact, cases = KINDS[kind]
    law = make(jnp.asarray(cases.T, dtype))
    origin = np.where(np.isfinite(law.low), law.low, 0).astype(dtype)
    draws, info = jax.device_get(law.sample_with_info(KEY, (DRAWS,), origin=origin))
    assert info.accepted.all() and draws.dtype == dtype
    for case, start, column in zip(cases, origin, draws.T, strict=True):
        edges = np.quantile(column[:500].astype(float), np.linspace(0, 1, 21))
        cdf = [exact(case).between(-inf, mp.mpf(float(start)) + edge) for edge in edges]
        assert chi_square(column[500:], edges, cdf) > FALSE_ALARM, case


def test_each_of_many_components_gets_its_share_of_the_draws():
    weights = [3.0, 1.0, 4.0, 2.0]
    law = jt.TruncatedMixture([jt.Uniform(k, k + 1.0) for k in range(4)], weights)
    assert_has_pmf(np.floor(np.asarray(law.sample(KEY, DRAWS)) % 4), np.arange(4), weights)


@both_precisions
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_of_a_draw_and_of_its_density(kind, dtype, strict):
    """Each draw keeps its cdf. Even a weight of 0 has its derivative."""
    make, exact, cases = KINDS[kind]
    cases = np.repeat(cases, 3, 0)
    origin = np.where(cases[:, -2] > 30, cases[:, -2], 0).astype(dtype)

    @jax.jit
    def run(v):
        y, pull = jax.vjp(lambda v: make(v).sample(KEY, origin=origin), v)
        x = y + origin
        return y, x, pull(jnp.ones_like(y))[0].T, jax.grad(lambda v: make(v).log_prob(x).sum())(v).T

    got = jax.device_get(run(jnp.asarray(cases.T, dtype)))
    for case, start, y, x, moves, score in zip(cases, origin, *got, strict=True):
        law, at = exact(case), mp.mpf(float(start)) + float(y)
        slack = 30 * tolerance(dtype, law)
        want = gradient(lambda v, at=at: exact(v).between(-inf, at), case) / -float(law.pdf(at))
        want = np.where(crosses_a_gap(kind, case), np.nan, want)
        np.testing.assert_allclose(moves, want, rtol=slack, atol=slack, err_msg=str(case))
        if float(x) not in case:
            want = gradient(lambda v, x=x: mp.log(exact(v).pdf(float(x))), case)
            size = np.abs(want[np.abs(want) < 1e9]).max()
            np.testing.assert_allclose(score, want, slack, slack * size, err_msg=str(case))


@pytest.mark.parametrize("member", ["icdf", "log_sf", "log_mass", "mean", "variance", "expect"])
def test_gradients_of_the_other_members(member, dtype, strict):
    cases = TWO[[0, 1, 2, 5]]
    x = np.asarray(two(cases.T).icdf(0.3125))
    ours, exact = {
        "icdf": (lambda law: law.icdf(0.3125), lambda v, x: exact_two(v).between(x, inf)),
        "log_sf": (lambda law: law.log_sf(x), lambda v, x: mp.log(exact_two(v).between(x, inf))),
        "log_mass": (
            lambda law: law.log_mass(),
            lambda v, x: mp.log(exact_two(v).total / sum(v[:2])),
        ),
        "mean": (lambda law: law.mean(), lambda v, x: exact_two(v).moment(1)),
        "variance": (
            lambda law: law.variance(),
            lambda v, x: exact_two(v).moment(2, exact_two(v).moment(1)),
        ),
        "expect": (lambda law: law.expect(jnp.square), lambda v, x: exact_two(v).moment(2)),
    }[member]
    got = jax.jit(jax.grad(lambda v: ours(two(v)).sum()))(cases.T).T
    for case, at, slopes in zip(cases, x, got, strict=True):
        want = gradient(lambda v, at=at: exact(v, at), case)
        want /= float(exact_two(case).pdf(at)) if member == "icdf" else 1
        np.testing.assert_allclose(slopes, want, rtol=1e-7, atol=1e-9)


def test_second_derivatives(dtype):
    def ours(loc):
        law = two([*TWO[0, :2], loc, *TWO[0, 3:]])
        return jnp.stack([law.log_prob(0.25), law.icdf(0.3125)])

    def exact(loc):
        return exact_two([*TWO[0, :2], loc, *TWO[0, 3:]])

    def quantile(loc):
        return mp.findroot(lambda x: exact(loc).between(-inf, x) - 0.3125, 0)

    want = [mp.diff(f, -1, 2, h=1e-12) for f in (lambda v: mp.log(exact(v).pdf(0.25)), quantile)]
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(-1.0), np.array(want, float), rtol=1e-8)


@both_precisions
def test_gradients_of_draws_that_round_to_the_bound(dtype):
    """Above a bound a, the excess of a far normal is scale**2 / a times an exponential number."""

    def excess(scale, low):
        laws = [jt.Normal(0.0, scale), jt.Normal(0.0, scale / 2)]
        return jt.TruncatedMixture(laws, low=low).sample(KEY, (20,), origin=low)

    point = dtype.type(2), dtype.type(1e9)
    y, slopes = jax.jit(lambda *v: (excess(*v), jax.jacfwd(excess, (0, 1))(*v)))(*point)
    np.testing.assert_allclose(slopes, [y, -y / 1e9], rtol=1e-3)


def of_three_families(v):
    laws = [
        jt.Gamma(v[0], 2.0),
        jt.Truncated(jt.StudentT(3.0, v[1]), high=6.0),
        jt.Uniform(-3, v[2]),
    ]
    return jt.TruncatedMixture(laws, logits=v[3:], above=0.5)


def test_other_families_and_one_that_misses(dtype):
    v = jnp.array([3.0, 2.0, 0.0, 0.0, 1.0, 2.0])
    gamma, t = stats.gamma(3, scale=0.5), stats.t(3, 2)

    def cdf(x):
        return gamma.cdf(x) + np.e * t.cdf(np.minimum(x, 6)) / t.cdf(6)

    law, mass = of_three_families(v), cdf(inf) - cdf(0.5)
    assert law.weights[2] == 0 and (law.low, law.high) == (0.5, inf)
    np.testing.assert_allclose(law.log_mass(), np.log(mass / np.exp(v[3:]).sum()), rtol=1e-12)
    assert_follows(law.sample(KEY, (DRAWS,)), lambda x: (cdf(x) - cdf(0.5)) / mass)
    rows = law.log_prob_between([1.0, 7.0, -2.0], [2.0, 7.0, 0.0])
    want = np.log([(cdf(2) - cdf(1)) / mass, gamma.pdf(7) / mass])
    np.testing.assert_allclose(rows, [*want, -inf], rtol=1e-12)

    def results(v):
        law = of_three_families(v)
        draws = law.sample(KEY, (DRAWS,))
        return law.expect(jnp.log), law.log_prob(1.0), law.variance(), jnp.log(draws)

    want = 0.0
    for ends, pdf in (((0.5, inf), gamma.pdf), ((0.5, 6), lambda x: np.e * t.pdf(x) / t.cdf(6))):
        want += integrate.quad(lambda x, pdf=pdf: np.log(x) * pdf(x), *ends, epsabs=1e-13)[0]
    np.testing.assert_allclose(law.expect(jnp.log), want / mass, rtol=1e-10)
    slopes = np.array(jax.jit(jax.jacrev(lambda v: jnp.stack(results(v)[:3])))(v))
    assert np.isfinite(slopes).all() and (slopes[:, [2, 5]] == 0).all()
    # Pathwise gradients average to those of the expectation.
    paths = np.asarray(jax.jit(jax.jacfwd(lambda v: results(v)[3]))(v))
    assert (np.abs(paths.mean(0) - slopes[0]) <= Z_LIMIT * paths.std(0) / DRAWS**0.5).all()


@both_precisions
def test_counts(dtype, strict):
    k = np.arange(200, 400)
    laws = [jt.Poisson(20.0), jt.Poisson(20.25), jt.Binomial(50, 0.5)]
    law = jt.TruncatedMixture(laws, [8, 1, 5], above=199)
    pmf = 8 * stats.poisson.pmf(k, 20) + stats.poisson.pmf(k, 20.25)
    pmf, close = pmf / pmf.sum(), {"rtol": 2e-4 if dtype == np.float32 else 1e-10}
    np.testing.assert_allclose(law.prob(k[:9]), pmf[:9], **close)
    np.testing.assert_allclose(law.sf(201.5), pmf[2:].sum(), **close)
    np.testing.assert_allclose(law.mean(200), pmf @ (k - 200), **close)
    np.testing.assert_allclose(law.variance(), np.cov(k, aweights=pmf, ddof=0), **close)
    np.testing.assert_allclose(law.expect(jnp.sqrt), pmf @ np.sqrt(k), **close)
    np.testing.assert_array_equal(law.icdf(law.cdf(k[:4])), k[:4])
    assert law.log_prob(200.5) == -inf and law.median().dtype == law.dtype
    assert_has_pmf(law.sample(KEY, (DRAWS,)), k, pmf)


def test_a_union_of_counts():
    law = jt.TruncatedMixture.union(jt.Zipf(1.5), [(7, 9), (None, 2), (3.5, 4)])
    k = np.array([1, 2, 4, 7, 8, 9])
    assert_has_pmf(law.sample(KEY, (DRAWS,)), k, k**-1.5)
    want = np.isin(np.arange(1, 11), k) * np.arange(1, 11) ** -1.5
    np.testing.assert_allclose(law.prob(np.arange(1, 11)), want / want.sum(), rtol=1e-5)


def test_points_and_gaps(dtype):
    point = jt.TruncatedMixture([jt.Normal(), jt.Normal(1.0)], low=2.0, high=2.0)
    odds = stats.norm.pdf([2, 1])
    np.testing.assert_allclose(point.weights, odds / odds.sum(), rtol=1e-12)
    assert (point.log_mass(), point.log_prob(2.0), point.log_prob(1.0)) == (-inf, inf, -inf)
    assert (point.sample(KEY), point.mean(), point.variance(), point.median()) == (2, 2, 0, 2)

    def inflated(at):
        return jt.TruncatedMixture([jt.Truncated(jt.Normal(), at, at), jt.Exponential()], [1, 3])

    draws, slopes = jax.jvp(lambda at: inflated(at).sample(KEY, (DRAWS,)), (0.5,), (1.0,))
    assert stats.binomtest(int((draws == 0.5).sum()), DRAWS, 0.25).pvalue > FALSE_ALARM
    np.testing.assert_allclose(slopes, draws == 0.5, atol=1e-12)
    assert inflated(0.5).icdf(0.4) == 0.5

    gap = jt.TruncatedMixture.union(jt.Uniform(0, 4), [(3, 9), (-5, -4), (0, 1), (2, 2)])
    np.testing.assert_allclose(gap.weights, [0.5, 0, 0.5, 0])
    np.testing.assert_allclose(gap.icdf([0, 0.5, 0.75, 1]), [0, 1, 3.5, 4])
    assert gap.log_prob(2.0) == -inf and gap.cdf(2.5) == pytest.approx(0.5)


def test_a_moment_that_does_not_exist():
    def law(other, weight):
        return jt.TruncatedMixture([jt.Normal(), other], [1.0, weight], low=0.0)

    heavy = law(jt.Pareto(1.0, 0.5), 1e-30)
    assert heavy.mean() == heavy.variance() == heavy.expect(jnp.sqrt) == inf
    assert law(jt.Pareto(1.0, 1.5), 1.0).stddev() == inf
    assert np.isnan(jt.TruncatedMixture([jt.Normal(), jt.Cauchy()]).mean())
    without = law(jt.Pareto(1.0, 0.5), 0.0)
    np.testing.assert_allclose([without.mean(), without.variance()], stats.halfnorm.stats(), 1e-5)


def test_a_users_density(dtype):
    def ours(v):
        laws = [
            jt.LogConcave(lambda x, m: -(((x - m) / v[4]) ** 2) / 2, v[2]),
            jt.Normal(v[3], v[5]),
        ]
        missed = jt.LogConcave(lambda x: x, support=(None, -2.0))
        return jt.TruncatedMixture([*laws, missed], [v[0], v[1], 1.0], v[6], v[7])

    want = gradient(lambda v: mp.log(exact_two(v).pdf(0.25)), TWO[0])
    np.testing.assert_allclose(jax.grad(lambda v: ours(v).log_prob(0.25))(TWO[0]), want, rtol=1e-8)
    edges = np.linspace(-1.4, 3.9, 30)
    cdf = [exact_two(TWO[0]).between(-inf, edge) for edge in edges]
    assert chi_square(ours(TWO[0]).sample(KEY, (DRAWS,)), edges, cdf) > FALSE_ALARM
    with pytest.raises(ValueError, match="concave"):
        bumpy = jt.LogConcave(lambda x: 3 * jnp.cos(3 * x) - x**2 / 8)
        jt.TruncatedMixture([jt.Normal(), bumpy]).sample(KEY, (100,))


@pytest.mark.parametrize("kind", [jt.LogConcave, jt.Density])
def test_gradient_of_a_weight_where_a_users_density_vanishes_at_zero(kind, dtype):
    def ours(shape):
        own = kind(lambda x, a: (a - 1) * jnp.log(x) - x, shape, support=(0, None))
        return jt.TruncatedMixture([own, jt.Exponential()], high=2.0).weights[0]

    def by_hand(v):
        mass = mp.gammainc(v[0], 0, 2, regularized=True)
        return mass / (mass + 1 - mp.exp(-2))

    np.testing.assert_allclose(jax.jit(jax.grad(ours))(2.5), gradient(by_hand, [2.5])[0], rtol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_lowers_for_accelerators(dtype):
    def total(v):
        law = two(v)
        return law.log_prob(law.sample(KEY, (300,))).sum()

    with jax.enable_x64(True):
        assert_lowers(jax.grad(total), np.dtype(dtype), jnp.asarray(TWO[0], dtype))


@both_precisions
def test_every_family_as_a_component_that_misses_or_is_far(dtype):
    """It must leave the other component's log-density as it is, with all its derivatives."""
    laws = [
        getattr(jt, name)(*cases[0][:-2]) for name, cases in CASES.items() if name not in COUNTS
    ]
    far = [law for law in laws if not isinstance(law, jt.StudentT | jt.Cauchy)]

    def log_prob(far, loc, low, x):
        return jt.TruncatedMixture([jt.Normal(loc), *far], low=low, high=-990.0).log_prob(x)

    point = -1000.0, -1001.0, -999.5
    value, (others, *slopes) = jax.jit(jax.value_and_grad(log_prob, (0, 1, 2, 3)))(far, *point)
    hazard = stats.norm.pdf(1) / stats.norm.cdf(1)
    np.testing.assert_allclose(value, stats.norm.logpdf(0.5) - stats.norm.logcdf(1), rtol=1e-5)
    np.testing.assert_allclose(slopes, [0.5 - hazard, hazard, -0.5], rtol=1e-5)
    np.testing.assert_array_equal(jax.tree.leaves(others), 0)


def test_the_hessian_where_components_coincide(dtype):
    def exact(v):
        return gradient(lambda v: mp.log(exact_two(v).pdf(0.25)), v)

    point, h = np.array([0.5, 0.5, 1, 1, 2, 2, -1, 3]), 2.0**-20
    want = [(exact(point + step) - exact(point - step)) / (2 * h) for step in h * np.eye(8)]
    got = jax.jit(jax.hessian(lambda v: two(v).log_prob(0.25)))(point)
    np.testing.assert_allclose(got, want, atol=1e-8)


@both_precisions
def test_counts_without_their_zeros(dtype):
    k, rates = np.arange(1, 40)[:, None], np.array([2.0**-20, 2.0, 30.0])
    law = jt.TruncatedMixture([jt.Poisson(rates.astype(dtype)), jt.Geometric(0.5)], low=1)
    want = (stats.poisson.pmf(k, rates) + 0.5 ** (k + 1)) / (0.5 - np.expm1(-rates))
    np.testing.assert_allclose(law.prob(k), want, rtol=200 * np.finfo(dtype).eps)
