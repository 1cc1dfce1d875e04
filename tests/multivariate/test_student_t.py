"""The multivariate t, against SciPy in one dimension and mixtures of exact boxes in more."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc.numpyro import TruncatedMultivariateStudentT
from tests.multivariate.test_boxes import ROUNDING, assert_moments
from tests.multivariate.test_regions import SPREAD, pentagons, stacked
from tests.references.regions import t_box
from tests.support import KEY, assert_follows, both_precisions

INF, Law = np.inf, jt.TruncatedMultivariateStudentT
SIDES = [(df, *x) for df in (0.3, 1, 5, 40) for x in ((-1, 2), (3, INF), (30, 30.5), (1e6, INF))]
DF, LOW, HIGH = map(np.array, zip(*SIDES, strict=True))


def log_mass(df):
    return np.log(stats.t.sf(LOW, df) - stats.t.sf(HIGH, df))


def on_a_line(df, dtype):
    return Law(df, 0.0, np.eye(1, dtype=dtype), *(x[:, None].astype(dtype) for x in (LOW, HIGH)))


@both_precisions
def test_one_dimension(dtype, strict):
    law = on_a_line(DF.astype(dtype), dtype)
    np.testing.assert_allclose(law.log_mass(), log_mass(DF), ROUNDING[dtype.name], 1e-6)
    x = np.asarray(law.sample(KEY, 20_000), float)[..., 0]
    beyond = (stats.t.sf(x, DF) - stats.t.sf(HIGH, DF)) / np.exp(log_mass(DF))
    for column in beyond.T:
        assert_follows(column, stats.uniform.cdf)


@both_precisions
def test_the_slope_in_df(dtype):
    slope = jax.grad(lambda df: on_a_line(df, dtype).log_mass().sum())(DF.astype(dtype))
    exact = (log_mass(DF * 1.0001) - log_mass(DF * 0.9999)) / (2e-4 * DF)
    np.testing.assert_allclose(slope, exact, 1e-4, 1e-6)


@both_precisions
@pytest.mark.parametrize("size", [3, 20])
def test_boxes(size, dtype):
    cases = [(9, 0, INF, -4, 1.5), (9, 50, INF, -8, 0), (0.5, -1, 1, -8, 3.5), (1, 10, 11, -7, 1)]
    exact = [t_box(x[0], np.full(size, 0.5**0.5), *x[1:3], x[3:]) for x in cases]
    log_mass, mean, variance = map(np.array, zip(*exact, strict=True))
    df, low, high = np.array(cases, dtype).T[:3]
    law = Law(df, 0.0, (np.eye(size, dtype=dtype) + 1) / 2, low[:, None], high[:, None])
    value, error = law.log_mass_with_error()
    assert (np.abs(value - log_mass) < 6 * error + 1e-4).all() and (error < 1e-3).all()
    assert (np.abs(law.mean() - mean) < 0.01 * variance**0.5).all()
    np.testing.assert_allclose(np.diagonal(law.covariance(), 0, 1, 2), variance, rtol=0.02)
    assert_moments(law.sample(KEY, 20_000), mean, variance)


def test_a_cauchy_law_on_polygons_has_all_its_moments(dtype):
    density = stats.multivariate_t(shape=SPREAD, df=1).logpdf
    matrix, low, log_mass, mean, variance = stacked(list(pentagons()), dtype, density)
    law = Law(1.0, 0.0, SPREAD, low, constraint_matrix=matrix)
    value, error = law.log_mass_with_error()
    assert (np.abs(value - log_mass) < 6 * error + 1e-6).all() and (error < 0.01).all()
    np.testing.assert_allclose(np.diagonal(law.covariance(), 0, 1, 2), variance, rtol=0.1)
    assert_moments(law.sample(KEY, 20_000), mean, variance)


def test_moments_that_do_not_exist_are_nan():
    """Given one bounded value, the other is a t with one more degree of freedom."""
    df = np.array([0.5, 4], np.float32)
    law = Law(df, 0.0, np.eye(2), [[0, -INF]], [[1e-3, INF]])
    free = Law(df, 0.0, np.eye(2), 0.0, 1e-3, constraint_matrix=[[1, 0]])
    for covariance in law.covariance(), free.covariance():
        assert (np.isnan(covariance[0]) == [[False, False], [False, True]]).all()
        np.testing.assert_allclose(np.diagonal(covariance[1]), [1e-6 / 12, 4 / 3], rtol=2e-3)
    assert np.isnan(Law(np.array([0.5, 1]), 0.0, np.eye(2), [[0, 0]]).mean()).all()


def test_the_density_in_numpyro():
    """An orthant at the centre has the normal's mass."""
    df, x = np.array([0.5, 4, 1e5, -1], np.float32), np.array([[0.5, 1], [1e25, 3]], np.float32)
    law = jax.jit(lambda df: TruncatedMultivariateStudentT(df, 0.0, SPREAD, 0.0))(df)
    got = pickle.loads(pickle.dumps(law)).log_prob(x[:, None])
    exact = [
        stats.multivariate_t(shape=SPREAD, df=n).logpdf(x.astype(float)) for n in df[:3].tolist()
    ]
    mass = 0.25 + np.arcsin(0.6) / (2 * np.pi)
    np.testing.assert_allclose(got[:, :3], np.transpose(exact) - np.log(mass), 1e-5, 2e-4)
    assert np.isnan(got[:, 3]).all()
