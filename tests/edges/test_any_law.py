"""What must be true of any law, held for seeded compositions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtrunc as jt
from tests.references.composed_laws import FIRST_RECORD, RECORDS, composed
from tests.support import FALSE_ALARM, KEY, chi_square

TAILS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.04])
LEVELS = np.r_[TAILS, np.linspace(0.1, 0.9, 9), 1 - TAILS[::-1]]
STEPS, DRAWS = 1024, 40_000  # so many draws find a cdf that is off by 0.02


def column(values, law):
    return np.reshape(values, (-1, *(1,) * len(law.batch_shape)))


def hold_a_density(law, dtype):
    """Returns points that cover the law, with their weights."""
    edges = np.asarray(law.icdf(column(LEVELS, law).astype(dtype)))
    cdf, sf = (np.asarray(f(edges), float) for f in (law.cdf, law.sf))
    assert_allclose(cdf + sf, 1, atol=1e-5)
    share = column((np.arange(STEPS) + 0.5) / STEPS, law)[:, None]
    x = (edges[:-1] + share * np.diff(edges, axis=0)).astype(dtype)
    density = np.exp(np.asarray(law.log_prob(x), float))
    # A quantile is as exact as the floats around it let the cdf be.
    slack = 4 * np.spacing(np.abs(edges)) * np.exp(np.minimum(law.log_prob(edges), 80))
    assert (np.abs(cdf - column(LEVELS, law)) <= 2e-5 + slack).all()
    resolved = np.diff(edges, axis=0) > 200 * np.spacing(np.abs(edges[1:]))
    density = np.where(resolved, density, 1)
    masses = density.mean(0) * np.diff(edges, axis=0)
    steps = np.diff(cdf, axis=0)
    # The midpoint rule errs by up to a step at each jump of the density.
    jumps = 2 * density.max(0) * np.diff(edges, axis=0) / STEPS
    assert (np.abs(masses - steps) <= 1e-5 + 1e-3 * steps + jumps)[resolved].all()
    if isinstance(law, jt.Truncated) and not isinstance(law.base, jt.Convolved):
        top = np.asarray(law.log_prob(law.mode()))
        assert (top >= np.log(np.where(resolved, density, 1e-300).max((0, 1))) - 1e-3).all()
    weights = density / density.sum(0) * steps
    return x.reshape(-1, *law.batch_shape), weights.reshape(-1, *law.batch_shape), edges, cdf


def hold_counts(law, dtype):
    k = column(np.arange(400), law) + np.zeros(law.batch_shape, int)
    pmf, cdf, sf = (
        np.asarray(f(k[:n]), float) for f, n in ((law.prob, 400), (law.cdf, 24), (law.sf, 24))
    )
    assert_allclose(pmf.sum(0), 1, atol=1e-5)
    assert_allclose([cdf, 1 - sf], [pmf.cumsum(0)[:24]] * 2, atol=1e-5)
    levels = column(LEVELS[3:-3] + 1e-3 / 3, law)
    want = (pmf.cumsum(0)[:, None] < levels).sum(0)
    np.testing.assert_array_equal(law.icdf(levels.astype(dtype)), want)
    if isinstance(law, jt.Truncated):
        assert_allclose(law.prob(law.mode()), pmf.max(0), rtol=1e-4)
    return k, pmf, k[:24], cdf


@pytest.mark.parametrize(
    ("seed", "dtype"),
    [(seed, ("float32", "float64")[seed // 7 % 2]) for seed in range(FIRST_RECORD + len(RECORDS))],
    indirect=["dtype"],
)
def test_a_composed_law_agrees_with_itself(seed, dtype):
    name, make = composed(seed, dtype)
    print(name)
    one = jnp.ones((), dtype)
    whole = make(one)
    points = whole.icdf(column([0.07, 0.36, 0.52, 0.93], whole).astype(dtype))
    law = make(one, *points)
    x, weights, edges, cdf = (hold_counts if law.discrete else hold_a_density)(law, dtype)

    draws = law.sample(KEY, (DRAWS,))
    assert np.isfinite(law.log_prob(draws)).all()
    for i in np.ndindex(law.batch_shape):
        each = (slice(None), *i)
        assert chi_square(draws[each], edges[each], cdf[each]) > FALSE_ALARM

    # Beyond the outer quantiles, a long tail may hold a part of the moments.
    mean = (weights * x).sum(0) / weights.sum(0)
    variance = (weights * (x - mean) ** 2).sum(0) / weights.sum(0)
    beyond = np.where(law.discrete, 0, 1e-5 * np.maximum(mean - edges[0], edges[-1] - mean) ** 2)
    short = beyond < 1e-3 * variance
    got = np.asarray(law.mean()), np.asarray(law.variance())
    assert np.isfinite(got)[:, short].all()
    assert (np.abs(got[0] - mean) < 2e-3 * variance**0.5)[short].all()
    assert_allclose(got[1][short], variance[short], rtol=1e-2)

    inner = edges[1] if law.discrete else edges[6]
    inner = np.maximum(inner, points[1]) if law.discrete else inner

    def measures(theta):
        moved = make(theta, *points)
        return jnp.stack(
            [moved.log_prob(inner), moved.cdf(inner), jnp.where(short, moved.mean(), 0)]
        )

    run, step = (
        jax.jit(lambda theta: jax.jvp(measures, (theta,), (one,))),
        np.finfo(dtype).eps ** (1 / 3),
    )
    slopes, (_, left), (_, right) = (run(one + i * step) for i in (0, -1, 1))
    differences = (run(one + step)[0] - run(one - step)[0]) / (2 * step)
    # A difference across a kink lies between the slopes on its two sides.
    slack = 300 * step**2 * (1 + np.abs(slopes[0]) + np.abs(slopes[1])) + np.abs(right - left)
    assert np.isfinite(slopes[1]).all() and (np.abs(slopes[1] - differences) < slack).all()
