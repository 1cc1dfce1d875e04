"""`step` and `interior_point`. Many short chains give independent draws of the law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.multivariate.test_boxes import assert_moments, boxes, stacked
from tests.multivariate.test_regions import SPREAD, pentagons
from tests.multivariate.test_regions import stacked as stacked_polygons
from tests.references.boxes import one_factor
from tests.references.regions import t_box
from tests.support import KEY, assert_follows, both_precisions

INF, Law = np.inf, jt.TruncatedMultivariateNormal


def ends(law, steps, chains=5000):
    """Where the chains are after that many steps."""
    start = law.interior_point()
    start, keys = jnp.broadcast_to(start, (chains, *start.shape)), jax.random.split(KEY, steps)
    return np.asarray(jax.lax.scan(lambda x, key: (law.step(key, x), None), start, keys)[0])


@both_precisions
def test_boxes(dtype, strict):
    strong, weak = (one_factor(np.full(4, x), 0, INF) for x in (0.995, 0.2))
    exact, law = stacked([*boxes(4), strong, weak], dtype)
    x = ends(law, 20)
    assert x.dtype == dtype and ((x >= np.asarray(law.low)) & (x <= np.asarray(law.high))).all()
    assert_moments(x, exact.mean, exact.variance, 8 * np.finfo(dtype).eps * np.abs(exact.mean))


@both_precisions
def test_polygons(dtype):
    matrix, low, _, mean, variance = stacked_polygons(list(pentagons()), dtype)
    law = Law(0.0, SPREAD.astype(dtype), low, constraint_matrix=matrix)
    assert_moments(ends(law, 30, 2000), mean, variance, 8 * np.finfo(dtype).eps * np.abs(mean))


def test_ordered_means_are_order_statistics():
    x = ends(Law(0.0, np.eye(50), 0.0, constraint_matrix=np.diff(np.eye(50), axis=0)), 10)
    for i in 0, 20:
        assert_follows(stats.norm.cdf(x[:, i]), stats.beta(i + 1, 50 - i).cdf)


def test_an_equality_holds_along_the_chain():
    matrix, low = np.vstack([np.eye(4), np.ones(4)]), np.array([0, 0, 0, 0, 1e-3])
    x = ends(Law(0.0, np.eye(4), low, [INF] * 4 + [1e-3], constraint_matrix=matrix), 200)
    np.testing.assert_allclose(x.sum(1), 1e-3, rtol=1e-5)
    assert_follows(x[:, 0] / 1e-3, stats.beta(1, 3).cdf)


def test_the_t():
    _, mean, variance = t_box(9.0, np.full(3, 0.5**0.5), 50, INF, (-9, 0))
    law = jt.TruncatedMultivariateStudentT(9.0, 0.0, (np.eye(3) + 1) / 2, 50.0)
    assert_moments(ends(law, 40), mean, variance)


def test_a_start_outside_is_named_or_nan():
    law, x = Law(0.0, SPREAD, 0.0), np.array([[0, 0], [1, -0.01], [np.nan, 1]], np.float32)
    with pytest.raises(ValueError, match=r"x is outside the region at index \(1,\)"):
        law.step(KEY, x)
    moved = jax.jit(law.step)(KEY, x)
    assert (moved[0] > 0).all() and np.isnan(moved[1:]).all()
    with pytest.raises(TypeError, match="no gradient"):
        jax.grad(lambda x: law.step(KEY, x).sum())(x[0])
