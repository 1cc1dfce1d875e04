"""The continuous ranked probability score."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxtrunc as jt
from tests.support import assert_lowers, both_precisions

INF, TOLERANCE = np.inf, {"float32": 2e-5, "float64": 1e-10}


def by_quadrature(cdf, y, *ends):
    points = sorted({y, *ends})
    return sum(
        integrate.quad(lambda x: (cdf(x) - (x >= y)) ** 2, a, b, epsabs=1e-14, epsrel=1e-13)[0]
        for a, b in zip(points, points[1:], strict=False)
    )


def of_cut_normal(loc, scale, low, y):
    """Thorarinsdottir and Gneiting (2010)."""
    a, z = (low - loc) / scale, (max(y, low) - loc) / scale
    mass = mp.ncdf(-a)
    inner = z * (mass - 2 * mp.ncdf(-z)) + 2 * mp.npdf(z)
    return scale * (inner / mass - mp.ncdf(-mp.sqrt(2) * a) / mp.sqrt(mp.pi) / mass**2) + max(
        low - y, 0
    )


@both_precisions
def test_a_normal_on_a_half_line(dtype, strict):
    rows = [
        (1, 2, 0, 3),
        (1, 2, 0, -1),
        (0, 1, 0, 0.5),
        (0, 1, -1e4, -50),
        (0, 1, -3, 0),
        (0, 1, 2, 90),
    ]
    rows += [(-1e4, 1, 0, 2**-13), (-1e4, 1, 0, 2**-20), (0, 2, 6, 6.5)]

    def total(sign, loc, scale, bound, y):
        bounds = (bound, None) if sign > 0 else (None, -bound)
        each = jt.Truncated(jt.Normal(sign * loc, scale), *bounds).crps(sign * y)
        return each.sum(), each

    with mp.workdps(60):
        rows, units = [tuple(map(mp.mpf, row)) for row in rows], np.eye(4, dtype=int).tolist()
        want = np.array([of_cut_normal(*row) for row in rows], float)
        steps = np.array([[mp.diff(of_cut_normal, row, n) for row in rows] for n in units], float)
    assert want[0] == pytest.approx(by_quadrature(stats.truncnorm(-0.5, INF, 1, 2).cdf, 3, 0, 40))
    for sign in (1, -1):
        run = jax.jit(jax.grad(total, (1, 2, 3, 4), has_aux=True), static_argnums=0)
        slopes, got = run(sign, *np.array(rows, dtype).T)
        np.testing.assert_allclose(got, want, rtol=TOLERANCE[dtype.name])
        np.testing.assert_allclose(slopes, steps, *[10 * TOLERANCE[dtype.name]] * 2)
    got = jt.Normal(dtype.type(0), 2.0).crps(np.array([0, INF, -INF, np.nan], dtype))
    np.testing.assert_allclose(got, [2 * (2**0.5 - 1) / np.pi**0.5, INF, INF, np.nan], rtol=1e-6)


@both_precisions
def test_a_censored_law_and_its_gradient(dtype, strict):
    y = np.array([0.0, -2.0, 0.75, 3.0, 50.0], dtype)

    def exact(loc, y):
        return by_quadrature(lambda x: (x >= 0) * max(special.expit(x - loc), x >= 3), y, 0, 3)

    def total(loc, y):
        each = jt.Censored(jt.Logistic(loc), 0.0, 3.0).crps(y)
        return each.sum(), each

    loc, tolerance = np.full(5, 0.5, dtype), TOLERANCE[dtype.name]
    (in_loc, in_y), got = jax.jit(jax.grad(total, (0, 1), has_aux=True))(loc, y)
    np.testing.assert_allclose(got, [exact(0.5, x) for x in y.tolist()], rtol=tolerance)
    want = [(exact(0.50001, x) - exact(0.49999, x)) / 2e-5 for x in y.tolist()]
    np.testing.assert_allclose(in_loc, want, rtol=max(tolerance, 1e-7))
    np.testing.assert_allclose(in_y[np.array([1, 2, 4])], [-1, np.tanh(0.125), 1], atol=tolerance)


def test_slopes_where_y_meets_the_peak(dtype):
    def exact(loc, y):
        return jnp.abs(y - loc) + jnp.exp(-jnp.abs(y - loc)) - 0.75

    loc, y = np.array([0.0, 1.0, 1.0, -2.0]), np.array([0.0, 1.0, 2.5, -90.0])
    got, want = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(loc, y)
        for f in (lambda loc, y: jt.Laplace(loc).crps(y), exact)
    )
    np.testing.assert_allclose(jax.tree.leaves(got), jax.tree.leaves(want), atol=1e-12)


@both_precisions
def test_a_forecast_that_is_all_but_sure_of_its_limit(dtype):
    def exact(z):
        sf = mp.ncdf(-z)
        return 2 * sf * mp.npdf(z) - z * sf**2 - mp.ncdf(-z * mp.sqrt(2)) / mp.sqrt(mp.pi)

    z = np.array([-3, 0, 2, 7], dtype)
    with mp.workdps(50):
        want = [float(exact(mp.mpf(x))) for x in z.tolist()]
    got = jt.Censored(jt.Normal(-z), 0.0).crps(0.0)
    np.testing.assert_allclose(got, want, rtol=TOLERANCE[dtype.name])


def test_heavy_tails_narrow_laws_and_bad_input():
    alpha = np.array([0.3, 0.5, 1.0, 3.0, -1.0], np.float32)
    got = jax.jit(lambda alpha: jt.Pareto(1.0, alpha).crps(1.0))(alpha)
    np.testing.assert_allclose(got, [INF, INF, 1, 0.2, np.nan], rtol=1e-5)
    assert not np.isinf(jax.jit(lambda scale: jt.Pareto(scale, 1.0).crps(scale))(5e14))
    low, high = np.array([[1e3, 1e3 + 1], [2, 2], [1e9, INF], [0, INF], [0, INF]]).T
    got = jt.Truncated(jt.Exponential(1e-6 + (low == 1e9)), low, high).crps([0, 5, 1e9, 0, INF])
    np.testing.assert_allclose(got, [1e3 + 1 / 3, 3, np.nan, 5e5, INF], rtol=1e-5)


def test_counts(dtype, strict):
    y, k = np.array([6, 2.25, -3, 40]), np.arange(-3, 200)[:, None]
    for probs in (0.5, 0.25, 0.125):  # the last has too many counts for the short sum
        cdf, share = stats.geom.cdf(k + 1, probs), np.clip(y - k, 0, 1)
        want = (share * cdf**2 + (1 - share) * (1 - cdf) ** 2).sum(0)
        np.testing.assert_allclose(jt.Geometric(probs).crps(y), want, rtol=1e-12)


def test_a_count_that_is_all_but_certain():
    slope = jax.jit(jax.grad(lambda p: jt.Geometric(logits=-jnp.log(p)).crps(2.0)))
    np.testing.assert_allclose(slope(1e-12), -2, rtol=1e-4)


def test_a_mixture(dtype):
    law = jt.TruncatedMixture(jt.Normal(np.array([0.0, 30.0]), np.array([1.0, 0.01])), [1, 3])

    def cdf(x):
        return (special.ndtr(x) + 3 * special.ndtr((x - 30) / 0.01)) / 4

    want = by_quadrature(cdf, 0.5, -10, 10, 29.9, 30.1)
    np.testing.assert_allclose(law.crps(0.5), want, rtol=1e-10)


def test_it_lowers_for_other_platforms():
    assert_lowers(lambda y: jt.Laplace(y).crps(2 * y), np.float32, np.ones(3, np.float32))


def test_another_support_drops_the_normals_formula():
    half = type("Half", (jt.Normal,), {"support": (0.0, INF)})()
    np.testing.assert_allclose(half.crps(1.0), float(of_cut_normal(0, 1, 0, 1)), rtol=1e-5)
