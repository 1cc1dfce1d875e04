"""Large batches of uncut beta and t tails, in which ordinary rows take a continued fraction."""

import jax
import mpmath as mp
import numpy as np
from scipy import stats

import jaxtrunc as jt
from tests.support import both_precisions

TOLERANCE = {"float32": 1e-5, "float64": 1e-13}


def assert_tails(law, x, cdf, sf, dtype):
    for name, own, other in (("cdf", cdf, sf), ("sf", sf, cdf)):
        want = np.where(own < 0.5, np.log(own), np.log1p(-np.minimum(other, 0.5)))
        got = getattr(law, f"log_{name}")(x.astype(dtype))
        # A log-tail near 0 has the relative error of the other tail, which grows with its depth.
        scale = np.abs(want) * (1 + np.abs(np.log(other)))
        assert (np.abs(got - want) <= TOLERANCE[dtype.name] * scale).all()


def shapes(rng, count):
    """Some are whole, at which the fraction ends, and some lie beyond its limits."""
    values = np.exp(rng.uniform(np.log(0.3), np.log(300), count)).astype("f").astype(float)
    return np.where(np.arange(count) % 4 == 0, np.ceil(values), values)


@both_precisions
def test_beta_tails(dtype, strict):
    rng = np.random.default_rng(0)
    a, b = shapes(rng, 1000), rng.permutation(shapes(rng, 1000))
    x = stats.beta.ppf(stats.norm.cdf(1.5 * rng.normal(size=1000)), a, b)
    x[::2] = ((a + 1) / (a + b + 2))[::2]  # where the fraction converges most slowly
    x = np.clip(x, 1e-30, 1 - 1e-6).astype("f").astype(float)
    exact = np.vectorize(lambda *row: float(mp.betainc(*row, regularized=True)))
    with mp.workdps(30):  # SciPy errs by 2e-12 at some whole shapes
        tails = exact(a, b, 0.0, x), exact(a, b, x, 1.0)
    assert_tails(jt.Beta(a.astype(dtype), b.astype(dtype)), x, *tails, dtype)


@both_precisions
def test_t_tails(dtype, strict):
    rng = np.random.default_rng(0)
    df, x = 2 * shapes(rng, 1000), (2 * rng.normal(size=1000)).astype("f").astype(float)
    x[0] = 0
    assert_tails(jt.StudentT(df.astype(dtype)), x, stats.t.cdf(x, df), stats.t.sf(x, df), dtype)


@both_precisions
def test_their_gradients(dtype):
    def of_beta(a, b, x):
        return mp.log(mp.betainc(b, a, 0, 1 - x, regularized=True))

    def of_t(df, loc, x):
        z = x - loc
        middle = z * mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -z * z / df) / mp.beta(df / 2, 0.5)
        return mp.log(0.5 - middle / mp.sqrt(df))

    cases = {
        jt.Beta: (of_beta, [(2, 3, 0.25), (2, 3, 0.75), (150, 1, 0.984375), (0.125, 9, 0.5)]),
        jt.StudentT: (of_t, [(4, 1, 1), (2, 0, 5), (30, 0, -1.75), (0.5, 0, 2)]),
    }
    for family, (exact, rows) in cases.items():
        with mp.workdps(40):
            want = [[mp.diff(exact, row, n) for n in np.eye(3, dtype=int).tolist()] for row in rows]
        slopes = jax.jit(jax.grad(lambda p, f=family: f(p[0], p[1]).log_sf(p[2]).sum()))
        got = slopes(np.tile(np.array(rows, dtype).T, 64))[:, :4].T
        tolerance = 30 * TOLERANCE[dtype.name]
        np.testing.assert_allclose(got, np.array(want, float), tolerance, tolerance * 1e-3)
