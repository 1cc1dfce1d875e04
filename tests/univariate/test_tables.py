"""Many tails, quantiles or censored rows of one law, which share their work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc._backend.loops import any_anywhere
from jaxtrunc._integrators import piecewise
from jaxtrunc._numerics.chunks import in_chunks, where_hard
from tests.support import both_precisions

VALUES = {"float32": 2e-5, "float64": 1e-11}
SLOPES = {"float32": 2e-4, "float64": 1e-9}


def _humps(x, gap, centre):
    return jnp.logaddexp(-2 * (x - centre + gap) ** 2, -((x - centre) ** 2) / 2)


def humps(gap, centre=0.0):
    return jt.Density(_humps, gap, centre)


def exact_logs(x, gap):
    """The log-cdf, log-sf and log-density of the humps, and the slope of the cdf in the gap."""
    z, weights = np.array([2 * (x + gap), x], float), np.array([[1 / 3], [2 / 3]])
    lower, upper = (special.logsumexp(special.log_ndtr(s * z), 0, weights) for s in (1, -1))
    lower, upper = (
        np.where(a < b, a, np.log1p(-np.exp(np.minimum(a, b))))
        for a, b in ((lower, upper), (upper, lower))
    )
    logs = stats.norm.logpdf(z) + np.log(2 / 3)
    return lower, upper, special.logsumexp(logs, 0), logs[0]


@both_precisions
def test_tails_of_a_density_at_any_depth_and_place(dtype, strict):
    # Some rows lie on a landmark or beyond the table, and the second law is far from any landmark.
    x = np.r_[np.arange(-6, 6, 1 / 256), -30, 12, 25].astype(dtype)
    lower, upper, *_ = exact_logs(x, 2.0)
    run = jax.jit(lambda c, x: (humps(2.0, c).log_cdf(x), humps(2.0, c).log_sf(x)))
    for centre in dtype.type(0), dtype.type(1024):
        for got, want in zip(
            run(centre, np.r_[x + centre, np.inf, np.nan].astype(dtype)),
            (lower, upper),
            strict=True,
        ):
            got, scale = np.asarray(got), np.maximum(1, -np.minimum(lower, upper) / 8)
            near = np.abs(want) > 1e-30
            size = np.where(want < -1, 1, np.abs(want)) * scale
            assert (np.abs(got[:-2] - want) <= VALUES[dtype.name] * size)[near].all()
            assert got[-2] in (0, -np.inf) and np.isnan(got[-1])


def test_the_table_serves_ordinary_rows_alone(dtype):
    x = jnp.array([-3.0, -1.5, 0.25, 2.0, 4.0, 0.0, -30.0, 12.0])
    law = humps(2.0)._kind
    law = law.bounds.prepare(law.family, dtype).with_rank(1).resolved()
    hard = jax.jit(piecewise._odds_from_table)(law, x, jnp.zeros(8, bool))[1]
    assert np.asarray(hard).tolist() == [False] * 5 + [True] * 3


@both_precisions
def test_gradients_of_tabled_tails(dtype, strict):
    x = np.r_[np.arange(-5, 5, 1 / 8), -12, 12].astype(dtype)
    lower, _, density, first = exact_logs(x, 2.0)

    def loss(gap, x):
        return humps(gap).log_cdf(jnp.append(x, jnp.inf)).sum()

    by_gap, by_x = jax.jit(jax.grad(loss, (0, 1)))(dtype.type(2), x)
    np.testing.assert_allclose(by_x, np.exp(density - lower), SLOPES[dtype.name], 1e-30)
    np.testing.assert_allclose(by_gap, np.exp(first - lower).sum(), SLOPES[dtype.name])


def test_a_moving_end_and_bound_have_second_derivatives(dtype, strict):
    def log_cdf(theta, x):
        law = jt.Density(lambda x, c: 2.5 * jnp.log(x - c), theta[0], support=(theta[0], np.inf))
        return jt.Truncated(law, high=theta[1]).log_cdf(x).sum()

    def exact(theta, x):
        return jnp.log((x - theta[0]) / (theta[1] - theta[0])).sum() * 3.5

    given = jnp.array([0.0, 3.0]), jnp.linspace(0.1, 2.9, 64)
    for derived in (jax.jacfwd, lambda f: jax.jacfwd(jax.jacfwd(f))):
        np.testing.assert_allclose(
            jax.jit(derived(log_cdf))(*given), derived(exact)(*given), 1e-7, 1e-7
        )


@both_precisions
def test_quantiles_of_a_density(dtype, strict):
    x = np.r_[np.arange(0.5, 6, 1 / 16), 9, 11]
    _, upper, density, first = exact_logs(x, 2.0)
    quantiles = jax.jit(lambda gap, p: jax.jvp(lambda g: humps(g).isf(p), (gap,), (gap / 2,)))
    got, slope = quantiles(dtype.type(2), np.exp(upper).astype(dtype))
    np.testing.assert_allclose(got, x, VALUES[dtype.name] / 10)
    np.testing.assert_allclose(
        slope, -np.exp(first - density), SLOPES[dtype.name], VALUES[dtype.name]
    )


def test_tails_and_quantiles_of_a_grid_of_pmfs(dtype, strict):
    def pmf(k, rate):
        k = k.astype(rate.dtype)
        return k * jnp.log(rate) - jax.scipy.special.gammaln(k + 1)

    rate, k = np.array([3.0, 40.0]), np.arange(-1, 99)[:, None]
    law = jt.Density(pmf, rate, support=(0, np.inf), discrete=True)
    np.testing.assert_allclose(law.sf(k), stats.poisson.sf(k, rate), 1e-10)
    p = np.geomspace(1e-15, 0.9, 70)[:, None]
    np.testing.assert_array_equal(law.icdf(p), stats.poisson.ppf(p, rate))


@both_precisions
@pytest.mark.parametrize("rate", [0.5, 3000.0, 1e5])
def test_many_quantiles_of_counts(rate, dtype, strict):
    # The widest law has most of its quantiles beyond the table.
    k = np.arange(int(rate * 1.1) + 30)
    low, p = int(rate * 0.97), np.linspace(1e-4, 1 - 1e-4, 2500).astype(dtype)
    pmf = stats.poisson.pmf(k, rate) * (k >= low)
    cdf, law = np.cumsum(pmf) / pmf.sum(), jt.Truncated(jt.Poisson(dtype.type(rate)), low)
    got, slack = np.asarray(law.icdf(p)), 2e-6 if dtype == np.float32 else 1e-9
    assert (np.searchsorted(cdf, p - slack) <= got).all()
    assert (got <= np.searchsorted(cdf, p + slack)).all()
    np.testing.assert_array_equal(law.icdf(law.cdf(got)), got)


@pytest.mark.parametrize("kind", ["gamma", "counts", "Density"])
def test_many_censored_rows(kind, dtype, strict):
    make, exact = {
        "gamma": (jt.Gamma, stats.gamma),
        "counts": (jt.Poisson, stats.poisson),
        "Density": (lambda a: jt.Density(lambda x, a: -((x - a) ** 2) / 2, a), stats.norm),
    }[kind]
    # The last continuous row is on the limit but for rounding.
    y = np.r_[np.tile([1, 2, 3, 5], 16), 5 if kind == "counts" else 5 - 1e-15]

    def want(a):
        law, counts = exact(a), kind == "counts"
        within = law.logpmf(y) if counts else law.logpdf(y)
        return np.where(y == 1, law.logcdf(1), np.where(y > 4, law.logsf(5 - counts), within))

    def loss(a):
        rows = jt.Censored(make(a), 1, 5).log_prob(np.r_[y, 0, 6])
        return rows[:-2].sum(), rows

    slope, rows = jax.jit(jax.grad(loss, has_aux=True))(2.5)
    np.testing.assert_allclose(rows, np.r_[want(2.5), -np.inf, -np.inf], 1e-10)
    np.testing.assert_allclose(slope, (want(2.50001) - want(2.49999)).sum() / 2e-5, 1e-7)


def test_only_chunks_with_hard_rows_are_computed_under_vmap_too():
    seen = []

    def slowly(x):
        jax.debug.callback(lambda x: seen.append(x.size), x)
        return -x

    x = jnp.arange(100.0)
    got = jax.vmap(lambda least: where_hard(x >= least, slowly, (x,), x, 8))(jnp.array([97, 200]))
    np.testing.assert_array_equal(got, [np.where(x >= 97, -x, x), x])
    assert sum(seen) == 16
    assert not any_anywhere(x < 0)
    np.testing.assert_array_equal(in_chunks(jnp.add, (x, x), 32), 2 * x)
