"""Any number of constraints, of any rank, against quadrature and counts of orders."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.multivariate.test_boxes import ROUNDING, assert_moments
from tests.references.boxes import one_factor
from tests.references.regions import grid_order, polygon, sides
from tests.support import KEY, Z_LIMIT, assert_follows, assert_lowers, both_precisions

INF, Law = np.inf, jt.TruncatedMultivariateNormal
SPREAD = np.array([[1, 0.6], [0.6, 1]])
NORMAL = stats.multivariate_normal(cov=SPREAD).logpdf


def pentagons():
    """Tiny to vast, from the centre to 200 sigma out."""
    rng = np.random.default_rng(0)
    for depth, size in (0, 1e-3), (0, 0.3), (0, 3), (3, 1e-2), (3, 3), (30, 0.3), (30, 9), (200, 3):
        angles = np.sort(rng.uniform(0, 2 * np.pi, 5))
        ring = np.column_stack([np.cos(angles), np.sin(angles)])
        yield depth * np.array([0.6, 0.8]) + size * ring @ [[1, 0.5], [0, 1]]


def stacked(corners, dtype, log_density=NORMAL):
    """The matrices and bounds of polygons, and their log-masses, means and variances."""
    given = (np.array(x, dtype) for x in zip(*map(sides, corners), strict=True))
    return *given, *map(np.array, zip(*(polygon(x, log_density) for x in corners), strict=True))


@both_precisions
def test_polygons(dtype, strict):
    matrix, low, log_mass, mean, variance = stacked(list(pentagons()), dtype)
    law = Law(0.0, SPREAD.astype(dtype), low, constraint_matrix=matrix)
    value, error = map(np.asarray, law.log_mass_with_error())
    floor = 10 * ROUNDING[dtype.name] * np.abs(log_mass) + 1e-6
    assert (np.abs(value - log_mass) < floor + 6 * error).all() and (error < 1e-3).all()
    x = np.asarray(law.sample(KEY, 20_000))
    rounding = 8 * np.finfo(dtype).eps * np.abs(mean)
    assert_moments(x, mean, variance, rounding)
    terms = np.einsum("bij,nbj->nbij", matrix, x)
    assert (terms.sum(-1) >= low - 8 * np.finfo(dtype).eps * np.abs(terms).sum(-1)).all()


@both_precisions
def test_the_other_members_on_polygons(dtype):
    matrix, low, log_mass, mean, variance = stacked(list(pentagons()), dtype)
    law, sd = Law(0.0, SPREAD.astype(dtype), low, constraint_matrix=matrix), variance**0.5
    assert (np.abs(law.mean() - mean) < 0.01 * sd).all()
    np.testing.assert_allclose(
        np.diagonal(law.covariance(points=2**16), 0, 1, 2), variance, rtol=0.01
    )
    x, log_weight = (np.asarray(x, float) for x in law.weighted_sample(KEY, 20_000))
    terms = np.exp(log_weight)[..., None] * (x - mean)
    assert (np.abs(terms.mean(0)) < Z_LIMIT * terms.std(0) / len(x) ** 0.5 + 0.002 * sd).all()
    np.testing.assert_allclose(
        law.log_prob(x[:50].astype(dtype)), NORMAL(x[:50]) - log_mass, 0, 0.02
    )


def test_gradients_in_every_argument(dtype):
    """The reference moves a triangle's corners with its sides."""
    matrix, low = sides(np.array([[1.0, 0.5], [3, 1], [1.5, 2.5]]))
    rng = np.random.default_rng(1)
    point = np.zeros(2), np.linalg.cholesky(SPREAD), low, matrix
    way = [
        np.tril(x) if x.shape == (2, 2) else x for x in (rng.normal(size=x.shape) for x in point)
    ]

    def exact(loc, root, low, matrix):
        corners = [np.linalg.solve(matrix[[i - 1, i]], low[[i - 1, i]]) for i in range(3)]
        return polygon(np.array(corners), stats.multivariate_normal(loc, root @ root.T).logpdf)[0]

    def ours(loc, root, low, matrix):
        return Law(loc, None, low, scale_tril=root, constraint_matrix=matrix).log_mass(points=2**16)

    for i, slope in enumerate(jax.grad(ours, range(4))(*point)):
        ends = [exact(*point[:i], point[i] + h * way[i], *point[i + 1 :]) for h in (-1e-5, 1e-5)]
        assert (slope * way[i]).sum() == pytest.approx(np.diff(ends)[0] / 2e-5, abs=5e-3)


@pytest.mark.parametrize(
    ("df", "member"), [(None, "log_mass"), (None, "log_prob"), (3.0, "log_prob")]
)
def test_second_derivatives_count_the_corners(df, member):
    """Those of moving points are off by 0.06 on this triangle."""
    corners = np.array([[1.0, 0.5], [3, 1], [1.5, 2.5]])
    (matrix, low), x, point = sides(corners), corners.mean(0), np.array([0.3, 0.9, 0.8])

    def parameters(p):
        return p[0] * np.array([1, -0.5]), p[1] * SPREAD + p[2] * np.diag([1.0, 0])

    def exact(p):
        loc, spread = parameters(p)
        law = (
            stats.multivariate_t(loc, spread, df * p[2])
            if df
            else stats.multivariate_normal(loc, spread)
        )
        log_mass = polygon(corners, law.logpdf)[0]
        return log_mass if member == "log_mass" else law.logpdf(x) - log_mass

    def ours(p):
        make = functools.partial(jt.TruncatedMultivariateStudentT, df * p[2]) if df else Law
        law = make(*parameters(p), low, constraint_matrix=matrix)
        return law.log_mass() if member == "log_mass" else law.log_prob(x)

    def difference(a, b):
        return sum(i * j * exact(point + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6

    steps = 1e-3 * np.eye(3)
    want = [[difference(a, b) for a in steps] for b in steps]
    got = jax.jit(jax.hessian(ours))(point)
    np.testing.assert_allclose(got, want, 0, 5e-3 if df else 2e-4)


def test_second_derivatives_that_would_miss_the_corners_are_nan():
    matrix, low = sides(np.array([[1.0, 0.5], [3, 1], [1.5, 2.5]]))

    def both(shift):
        in_bounds = Law(0.0, SPREAD, low + shift, constraint_matrix=matrix).log_mass()
        return jnp.stack([in_bounds, Law(shift, SPREAD, low, constraint_matrix=matrix).mean()[0]])

    slopes, bends = jax.jit(lambda x: jax.jvp(jax.jacfwd(both), (x,), (1.0,)))(0.0)
    assert np.isfinite(slopes).all() and np.isnan(bends).all()


def test_a_dependence_that_any_change_undoes_has_no_slope_in_the_matrix():
    def log_mass(low, matrix):
        return Law(0.0, jnp.eye(2), low, constraint_matrix=matrix).log_mass()

    twice = jnp.array([[1.0, 0], [2, 0]])
    value, slopes = jax.value_and_grad(log_mass, (0, 1))(jnp.array([1.0, 4]), twice)
    assert value == pytest.approx(stats.norm.logsf(2), rel=1e-5) and np.isnan(slopes[1]).all()
    np.testing.assert_allclose(slopes[0], [0, -stats.norm.pdf(2) / stats.norm.sf(2) / 2], 0, 1e-4)


@pytest.mark.parametrize("shape", [(2, 3), (4, 4)])
def test_a_partial_order(shape):
    matrix, log_mass = grid_order(*shape)
    law = Law(0.0, np.eye(math.prod(shape)), 0.0, constraint_matrix=matrix)
    value, error = law.log_mass_with_error()
    assert abs(value - log_mass) < 6 * error and error < 1e-4 * len(matrix) * shape[0] ** 2


def test_simplices_and_their_faces():
    """On one this small the law is uniform, so a coordinate is a beta."""
    size, total = 10, 1e-4
    matrix, low = np.vstack([np.eye(size), np.ones(size)]), np.zeros((2, size + 1))
    high = np.full((2, size + 1), INF)
    low[1, -1] = high[:, -1] = total
    law = Law(0.0, np.eye(size), low, high, constraint_matrix=matrix)
    value, error = law.log_mass_with_error()
    volume = size * np.log(total / (2 * np.pi) ** 0.5) - math.lgamma(size + 1)
    assert abs(value[0] - volume) < 6 * error[0] < 0.05 and value[1] == -INF
    x, info = law.sample_with_info(KEY, 20_000)
    assert info.acceptance_rate > 0.1
    np.testing.assert_allclose(x[:, 1].sum(-1), total, rtol=1e-5)
    for i in range(2):
        assert_follows(np.asarray(x[:, i, 3] / total), stats.beta(1, size - i).cdf)


def test_a_box_as_one_sided_rows_loses_nothing():
    case = one_factor(np.full(6, 0.7), np.arange(6.0), np.arange(6.0) + 0.01)
    matrix, low = (
        np.vstack([np.eye(6), -3 * np.eye(6), np.zeros(6)]),
        np.r_[case.low, -3 * case.high, -1],
    )
    law = Law(0.0, case.covariance, low, constraint_matrix=matrix)
    assert law.log_mass() == pytest.approx(case.log_mass, abs=1e-3)
    assert law.sample_with_info(KEY, 1000)[1].acceptance_rate > 0.99


def test_empty_regions_are_named_or_nan():
    """A triangle, the same turned inside out, and one shrunk to a point, near and far."""
    matrix = np.array([[1, 0], [0, 1], [-1, -1]], np.float32)
    low = np.array([[x, 0, -x - room] for x in (0, 30) for room in (0.5, -1e-3, 0)], np.float32)
    with pytest.raises(ValueError, match=r"the region is empty at index \(1,\)"):
        Law(0.0, SPREAD, low, constraint_matrix=matrix)
    x = jax.jit(lambda low: Law(0.0, SPREAD, low, constraint_matrix=matrix))(low).interior_point()
    assert (np.isnan(x) == (np.arange(6) % 3 > 0)[:, None]).all()
    assert (x[::3] @ matrix.T > low[::3] + 1e-3).all()


@both_precisions
def test_an_order_in_a_circle_has_no_inside(dtype):
    def start(loc):
        circle = np.eye(3, dtype=dtype) - np.roll(np.eye(3, dtype=dtype), 1, 0)
        return Law(loc, np.eye(3, dtype=dtype), 0.0, constraint_matrix=circle).interior_point()

    assert np.isnan(jax.jit(start)(np.outer([0, 1, 30], [1, 0, 0.3]).astype(dtype))).all()


def test_roomy_regions_are_never_refused():
    """Random polytopes around a known point, up to 10,000 sigma out."""
    rng, count = np.random.default_rng(0), 1000
    matrix = rng.normal(size=(count, 15, 6)) * 10 ** rng.uniform(-2, 2, (count, 15, 1))
    point, root = rng.normal(size=(count, 6, 1)), rng.normal(size=(count, 6, 7))
    room = np.linalg.norm(matrix, axis=-1) * rng.exponential(size=(count, 15))
    low = (matrix @ point)[..., 0] * 10 ** rng.uniform(0, 3.5, (count, 1)) - 3 * room
    assert np.isfinite(
        Law(0.0, root @ root.mT / 6, low, constraint_matrix=matrix).interior_point()
    ).all()


@pytest.mark.parametrize(
    ("dtype", "digits"),
    [("float32", 6), ("float64", 14)],
    indirect=["dtype"],
)
def test_the_search_converges_for_a_nearly_singular_covariance(dtype, digits):
    rng, shape = np.random.default_rng(0), (400, 20)
    turn = np.linalg.qr(rng.normal(size=(*shape, 20)))[0]
    spread = (turn * np.logspace(0, -digits, 20)) @ turn.mT
    low = rng.choice([0.3, 3], (400, 1)) * rng.normal(size=shape)
    high, kind = low + rng.exponential(size=shape), rng.integers(3, size=shape)
    low, high = np.where(kind == 1, -INF, low), np.where(kind == 2, INF, high)
    law = Law(0.0, *(x.astype(dtype) for x in (spread, low, high)))
    assert np.isfinite(law.log_mass(points=16)).all()


def test_lowers_for_accelerators():
    def run(loc):
        law = jt.TruncatedMultivariateStudentT(3.0, loc, spread, -1.0, constraint_matrix=matrix)
        return law.log_mass(), law.step(KEY, law.sample(KEY))

    matrix = np.array([[1, 0], [0, 1], [-1, -1]], np.float32)
    spread = SPREAD.astype(np.float32)
    assert_lowers(run, np.float32, np.zeros(2, np.float32), kernels=True)
