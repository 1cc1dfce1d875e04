"""The multivariate normal's masses, moments, draws and gradients, against exact boxes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc._multivariate import integrals
from tests.references.boxes import Case, chain, one_factor, pair
from tests.support import FALSE_ALARM, KEY, Z_LIMIT, assert_follows, both_precisions

INF, Law = np.inf, jt.TruncatedMultivariateNormal
ROUNDING = {"float32": 2e-5, "float64": 1e-12}


def stacked(cases, dtype):
    """The cases as one batch, and its law."""
    exact = Case(*map(np.array, zip(*cases, strict=True)))
    return exact, Law(0.0, *(x.astype(dtype) for x in exact[:3]))


def boxes(size):
    """An orthant, a far one, a chain, and mixed bounds near and far, some of them absent."""
    rng = np.random.default_rng(size)
    cases = [one_factor(np.full(size, 0.5**0.5), low, INF) for low in (0, 200)]
    cases.append(chain(size, 0.7, 1, 3))
    for depth in 1, 20:
        low = depth * rng.normal(size=size)
        high = low + rng.exponential(size=size)
        kind = np.arange(size) % 5
        low, high = np.where(kind % 3 == 1, -INF, low), np.where(kind % 2 == 0, INF, high)
        cases.append(one_factor(rng.uniform(-0.9, 0.9, size), low, high))
    return cases


def assert_moments(x, mean, variance, rounding=0.0):
    """Each mean and variance of the draws has a false-alarm rate of 1e-6."""
    x = np.asarray(x, float)
    squares, limit = (x - x.mean(0)) ** 2, Z_LIMIT / len(x) ** 0.5
    assert (np.abs(x.mean(0) - mean) <= limit * variance**0.5 + rounding).all()
    slack = limit * squares.std(0) + rounding * variance**0.5
    assert (np.abs(squares.mean(0) - variance) <= slack).all()


def test_the_references_agree():
    assert one_factor(np.full(9, 0.5**0.5), 0, INF).log_mass == pytest.approx(-np.log(10), 1e-12)
    cases = chain(2, 0.64, 1, 3), one_factor([0.8, 0.8], 1, 3), pair(0.64, [1, 1], [3, 3])
    for case in cases[1:]:
        np.testing.assert_allclose(np.hstack(case[3:]), np.hstack(cases[0][3:]), rtol=1e-10)


@pytest.mark.parametrize(
    ("size", "dtype"),
    [
        (10, "float32"),
        *((n, kind) for n in (3, 4, 5, 6, 50) for kind in ROUNDING),
    ],
    indirect=["dtype"],
)
def test_masses_moments_and_draws(size, dtype, strict):
    exact, law = stacked(boxes(size), dtype)
    value, error = map(np.asarray, law.log_mass_with_error())
    floor, noise = ROUNDING[dtype.name] * np.abs(exact.log_mass), 3e-4 * size
    assert (np.abs(value - exact.log_mass) <= floor + 6 * error).all() and (error < noise).all()
    rounding = 8 * np.finfo(dtype).eps * np.abs(exact.mean)
    assert (np.abs(law.mean() - exact.mean) < 5 * noise * exact.variance**0.5 + rounding).all()
    variance = np.diagonal(law.covariance(), 0, 1, 2)
    np.testing.assert_allclose(variance, exact.variance, rtol=15 * noise)
    x, info = jax.device_get(law.sample_with_info(KEY, 20_000))
    assert info.accepted.all() and x.dtype == dtype
    assert ((x >= np.asarray(law.low)) & (x <= np.asarray(law.high))).all()
    assert_moments(x, exact.mean, exact.variance, rounding)


# Exact in float32: far corners, walls, slivers, a free side, and nearly all of the plane.
PAIRS = [
    (0.5, [-INF, -INF], [-9, -9]),
    (0.875, [200, 150], [INF, INF]),
    (-0.9375, [0, 0], [3, 1.5]),
    (-1 + 2**-12, [-1, -1], [INF, INF]),
    (1 - 2**-12, [-1, -0.5], [0.75, 2]),
    (0.25, [3, -1], [3 + 2**-20, -1 + 2**-20]),
    (-0.75, [30, -INF], [31, INF]),
    (0.0, [0, -INF], [INF, 0]),
    (0.75, [-6, -7], [5, INF]),
]


@both_precisions
def test_two_dimensions_are_exact(dtype, strict):
    exact, law = stacked([pair(*case) for case in PAIRS], dtype)

    def total(loc):
        value, error = Law(
            loc, exact.covariance.astype(dtype), law.low, law.high
        ).log_mass_with_error()
        return value.sum(), (value, error)

    slope, (value, error) = jax.jit(jax.grad(total, has_aux=True))(np.zeros(law.low.shape, dtype))
    tolerance, size = ROUNDING[dtype.name], np.abs(exact.mean) + exact.variance**0.5
    np.testing.assert_allclose(value, exact.log_mass, rtol=tolerance, atol=tolerance)
    assert (error == 0).all()
    assert (np.abs(law.mean() - exact.mean) < 5 * tolerance * size).all()
    variance = np.diagonal(law.covariance(), 0, 1, 2)
    np.testing.assert_allclose(variance, exact.variance, rtol=50 * tolerance)
    pulled = np.einsum("bij,bj->bi", exact.covariance, slope)
    assert (np.abs(pulled - exact.mean) < 20 * tolerance * (size + 1)).all()


def test_one_dimension_is_the_truncated_normal(dtype):
    law, exact = Law([1.0], [[4.0]], 19.0, 21.0), stats.truncnorm(9, 10, 1, 2)
    got = law.log_prob([20.0]), law.mean()[0], law.covariance()[0, 0], law.log_mass()
    want = exact.logpdf(20), *exact.stats(), np.log(stats.norm.sf(9) - stats.norm.sf(10))
    np.testing.assert_allclose(got, want, rtol=1e-9)
    assert_follows(law.sample(KEY, 100_000)[:, 0], exact.cdf)


@pytest.mark.parametrize(
    ("size", "points", "replicates"),
    [(4, 64, 1), *((10, 64 * n, n) for n in (1, 4, 16))],
)
def test_the_stated_error_is_the_true_one(size, points, replicates, dtype, monkeypatch):
    """Their squares have one mean, and would not if it were stated a fifth too small or large."""
    # Only a far larger integral would have several replicates.
    monkeypatch.setattr(integrals, "_SET_NUMBERS", 64 * (size - 1))
    case, keys = one_factor(np.linspace(-0.8, 0.9, size), 0.5, INF), 4000
    law = Law(np.zeros((keys, size)), case.covariance, case.low)
    value, error = np.asarray(law.log_mass_with_error(points=points, key=KEY), float)
    miss = np.abs(value - case.log_mass)
    level = [stats.ttest_rel(miss**2, (x * error) ** 2).pvalue > FALSE_ALARM for x in (0.8, 1, 1.2)]
    assert level == [False, True, False]
    # Student's t holds for a mean of all 16. One of them strays less far from its own spread.
    for limit in (1, 2) if replicates == 16 else (4,):
        missed, side = int((miss > limit * error).sum()), "two-sided" if limit < 4 else "greater"
        assert stats.binomtest(missed, keys, 2 * stats.t.sf(limit, 15), side).pvalue > FALSE_ALARM


def test_the_points_are_one_set(dtype):
    """Sixteen sets of 512 would err by 1.1e-4 here, and SciPy's default rule errs by 5e-5."""
    rng = np.random.default_rng(10)
    case = one_factor(rng.uniform(-0.9, 0.9, 10), -INF, rng.normal(0, 0.5, 10))
    law = Law(np.zeros((100, 10)), case.covariance, high=case.high)
    value = law.log_mass(key=KEY)
    assert np.mean((value - case.log_mass) ** 2) ** 0.5 < 5e-5
    np.testing.assert_array_equal(law.log_mass_with_error(key=KEY)[0], value)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_the_gradient_is_that_of_the_value(size, dtype):
    """With few points, so that a part that is missing at the level of the noise would show."""
    rng = np.random.default_rng(0)
    case = one_factor(np.linspace(0.6, 0.8, size), 0, [INF] * (size - 1) + [1])
    point = np.zeros(size), np.linalg.cholesky(case.covariance), case.low, case.high

    @jax.jit
    @jax.value_and_grad
    def run(point):
        loc, root, low, high = point
        return Law(loc, root @ root.T, low, high).log_mass(points=256)

    for i, slope in enumerate(run(point)[1]):
        step = 1e-6 * rng.normal(size=slope.shape)
        up, down = (run((*point[:i], point[i] + x, *point[i + 1 :]))[0] for x in (step, -step))
        np.testing.assert_allclose((slope * step).sum(), (up - down) / 2, rtol=1e-6)


def test_slopes_of_an_orthant_in_closed_form(dtype):
    """Its mass is 1/8 + Σ asin ρ / 4π. In loc, the second derivatives give the covariance."""
    rho = np.array([0.5, -0.3, 0.2])

    def law(rho, loc=0.0):
        upper = jnp.zeros((3, 3)).at[np.triu_indices(3, 1)].set(rho)
        return Law(loc, jnp.eye(3) + upper + upper.T, low=0.0)

    slope = jax.jit(jax.grad(lambda rho: jnp.exp(law(rho).log_mass())))(rho)
    np.testing.assert_allclose(slope, 1 / (4 * np.pi * np.sqrt(1 - rho**2)), rtol=1e-5)
    case = one_factor([0.7, 0.5, -0.6], 0, INF)
    rho, spread = case.covariance[np.triu_indices(3, 1)], case.covariance
    curve = jax.jit(jax.hessian(lambda loc: law(rho, loc).log_mass()))(np.zeros(3))
    np.testing.assert_allclose(np.diag(spread + spread @ curve @ spread), case.variance, rtol=1e-4)


@both_precisions
def test_ordered_normals_are_order_statistics(dtype, strict):
    size = 6
    differences = np.diff(np.eye(size, dtype=dtype), axis=0)
    law = Law(0.0, np.eye(size, dtype=dtype), low=0.0, constraint_matrix=differences)
    x = np.asarray(law.sample(KEY, 50_000))
    assert (np.diff(x) >= 0).all()
    for rank in range(size):
        assert_follows(special.ndtr(x[:, rank]), stats.beta(rank + 1, size - rank).cdf)
    want = stats.norm.logpdf(x).sum(1) + special.gammaln(size + 1)
    np.testing.assert_allclose(law.log_prob(x), want, atol=1e-3)  # 6 of the normaliser's errors
    assert law.log_prob(x[0, ::-1]) == -INF


@pytest.mark.parametrize("given", ["covariance_matrix", "scale_tril", "precision_matrix"])
def test_a_linear_map_of_a_box(given, dtype):
    """The first rows of a matrix take x to a known box. The last is free."""
    case = one_factor([0.7, -0.5, 0.6, 0.8], [1, -INF, 0, -INF], [INF, -2, 0.5, INF])
    matrix, loc = np.random.default_rng(0).normal(size=(4, 4)), np.arange(4.0)
    spread = np.linalg.solve(matrix, np.linalg.solve(matrix, case.covariance).T)
    forms = {"scale_tril": np.linalg.cholesky, "precision_matrix": np.linalg.inv}
    low, high = ((end + matrix @ loc)[:3] for end in (case.low, case.high))
    options = {given: forms.get(given, np.array)(spread), "constraint_matrix": matrix[:3]}
    law = Law(loc, low=low, high=high, **options)
    assert law.log_mass() == pytest.approx(case.log_mass, abs=1e-6)
    np.testing.assert_allclose(matrix @ (law.mean() - loc), case.mean, atol=1e-5)
    np.testing.assert_allclose(np.diag(matrix @ law.covariance() @ matrix.T), case.variance, 1e-4)
    x = law.sample(KEY, 20_000)
    assert_moments((x - loc) @ matrix.T, case.mean, case.variance)
    want = stats.multivariate_normal(loc, spread).logpdf(x) - case.log_mass
    np.testing.assert_allclose(law.log_prob(x), want, atol=1e-6)


def test_the_density_keeps_its_digits_far_out():
    case = pair(0.875, [200, 150], [INF, INF])
    x = np.array([[200, 175], [200.015625, 174.5]], np.float32)
    want = stats.multivariate_normal(cov=case.covariance).logpdf(x) - case.log_mass
    np.testing.assert_allclose(Law(0.0, *case[:3]).log_prob(x), want, atol=2e-4)


@both_precisions
def test_weighted_draws_and_their_gradient(dtype):
    """The slope of the mean in loc, along the covariance's own column, is the variance."""
    case = one_factor([0.8, 0.7, -0.6, 0.9], [1, 0, -INF, 2], [INF, 1, 0, INF])

    def terms(step):
        law = Law(step * case.covariance[0].astype(dtype), *(x.astype(dtype) for x in case[:3]))
        x, log_weight = law.weighted_sample(KEY, 100_000)
        return jnp.exp(log_weight)[:, None] * jnp.column_stack([jnp.ones(len(x)), x])

    values, slopes = jax.jit(lambda: jax.jvp(terms, (0.0,), (1.0,)))()
    got = np.column_stack([values, slopes[:, :2]]).astype(float)
    want = [1, *case.mean, 0, case.variance[0]]
    assert (np.abs(got.mean(0) - want) < Z_LIMIT * got.std(0) / len(got) ** 0.5).all()


def test_a_side_of_no_width_conditions_on_it(dtype):
    law = Law(0.0, [[1, 0.6], [0.6, 1]], low=[2, 0], high=[2, None])
    exact, x = stats.truncnorm(-1.5, INF, 1.2, 0.8), law.sample(KEY, 100_000)
    assert (x[:, 0] == 2).all() and law.log_mass() == -INF and law.log_prob(x[0]) == INF
    assert_follows(x[:, 1], exact.cdf)
    np.testing.assert_allclose(law.mean(), [2, exact.mean()], rtol=1e-12)
    np.testing.assert_allclose(law.covariance(), [[0, 0], [0, exact.var()]], rtol=1e-12)


@both_precisions
def test_a_sliver_has_the_density_times_its_width(dtype):
    """Given the first coordinate at 0, the others have correlation 1/3, on a quadrant."""
    width = 2.0**-40
    law = Law(0.0, (np.eye(3, dtype=dtype) + 1) / 2, 0.0, np.array([width, INF, INF], dtype))
    want = width * stats.norm.pdf(0) * (1 / 4 + np.arcsin(1 / 3) / (2 * np.pi))
    np.testing.assert_allclose(law.log_mass(), np.log(want), rtol=1e-6)
    np.testing.assert_allclose(law.covariance()[0, 0], width**2 / 12, rtol=1e-3)


def test_a_nearly_singular_covariance(dtype):
    """Smooth processes with a jitter of 1e-10, above 0. Plain rejection gives their masses."""
    rng, times, count = np.random.default_rng(0), np.linspace(0, 1, 30), 200_000
    scales = np.linspace(0.1, 0.5, 9)[:, None, None]
    spread = np.exp(-((times - times[:, None]) ** 2) / (2 * scales**2)) + 1e-10 * np.eye(30)
    share = (np.linalg.cholesky(spread) @ rng.normal(size=(30, count)) > 0).all(1).mean(1)
    value, error = Law(0.0, spread, low=0.0).log_mass_with_error()
    limit = Z_LIMIT * ((1 / share - 1) / count) ** 0.5 + 6 * error
    assert (np.abs(value - np.log(share)) < limit).all() and (error < 0.05).all()
