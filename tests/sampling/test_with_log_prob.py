"""`sample_and_log_prob`: the density at each draw before it is rounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.references.table import CASES, COUNTS
from tests.support import KEY, Z_LIMIT, each_family

DRAWS = 20_000
CONTINUOUS = [name for name in CASES if name not in COUNTS]


def assert_averages(values, want, slack=1e-3):
    values = np.asarray(values, float)
    room = Z_LIMIT * values.std(0) / len(values) ** 0.5 + slack
    np.testing.assert_array_less(np.abs(values.mean(0) - want), room)


@each_family(CONTINUOUS, float64=["Normal", "Gamma"])
def test_it_averages_to_the_entropy_in_every_hard_case(family, dtype, strict):
    batch = Batch(family, dtype)
    x, log_prob = batch.build().sample_and_log_prob(KEY, DRAWS)
    assert x.dtype == log_prob.dtype == dtype
    want = batch.want("entropy")
    assert_averages(-log_prob, want, 1e-5 * (100 + np.abs(want)) + batch.conditioning("entropy"))


def _bell(x, loc):
    return -((x - loc) ** 2) / 2


NORMALS = {
    "closed": jt.Normal,
    "rejection": lambda loc: jt.SkewNormal(loc, 1.0, 0.0),
    "LogConcave": lambda loc: jt.LogConcave(_bell, loc),
    "Density": lambda loc: jt.Density(_bell, loc),
    "mapped": lambda loc: jt.Affine(jt.Normal(0.0, 0.5), loc, -2.0),
    "mixture": lambda loc: jt.TruncatedMixture([jt.Normal(loc), jt.Normal(loc)], [1, 2]),
}


@pytest.mark.parametrize("name", NORMALS)
def test_each_draw_has_its_density_and_the_gradient_along_its_path(name, dtype):
    def run(v):
        return jt.Truncated(NORMALS[name](v[0]), v[1]).sample_and_log_prob(KEY, 8)

    v = np.array([0.5, 1.0])
    (x, log_prob), slopes = jax.jit(lambda v: (run(v), jax.jacrev(run)(v)))(v)
    np.testing.assert_allclose(x, jt.Truncated(NORMALS[name](0.5), 1.0).sample(KEY, 8), rtol=1e-13)
    z, hazard = np.asarray(x) - 0.5, stats.norm.pdf(0.5) / stats.norm.sf(0.5)
    np.testing.assert_allclose(log_prob, stats.truncnorm.logpdf(z, 0.5, np.inf), atol=1e-9)
    speed = hazard * stats.norm.sf(z) / stats.norm.pdf(z)  # of z, in the standardised bound
    want = np.outer(speed, [-1, 1]) + [1, 0], np.outer(hazard - z * speed, [-1, 1])
    np.testing.assert_allclose(slopes, want, atol=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda base, low: jt.Truncated(base, low),
        lambda base, low: jt.TruncatedMixture.union(base, [(None, -low), (low, None)]),
        lambda base, low: jt.Censored(jt.Truncated(base, low), low),
    ],
    ids=["cut", "union", "censored"],
)
def test_draws_that_round_onto_a_bound(make, request):
    """Beyond a, the excess is exponential with the mean scale² / a."""

    def surprise(log_scale):
        return -make(jt.Normal(0.0, jnp.exp(log_scale)), 1e6).sample_and_log_prob(KEY, DRAWS)[1]

    value, slope = jax.jit(lambda: jax.jvp(surprise, (0.0,), (1.0,)))()
    is_union = "union" in request.node.name
    assert_averages(value, 1 - np.log(1e6) + np.log(2) * is_union)
    if not is_union:  # no gradient of draws crosses a gap
        np.testing.assert_allclose(slope, 2, rtol=1e-3)


def test_a_squashed_normal_keeps_its_density_near_its_limits():
    law = jt.Transformed(jt.Normal(4.0, 0.5), jnp.tanh, jnp.arctanh)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    log_slope = -2 * np.log(np.cosh(4 + 0.5 * nodes)) @ weights / weights.sum()
    assert_averages(-law.sample_and_log_prob(KEY, DRAWS)[1], stats.norm.entropy(4, 0.5) + log_slope)


@pytest.mark.parametrize("name", ["Density", "mixture"])
def test_mass_that_is_piled_on_a_pole(name):
    """One draw in seventy is nearer to 1 than any float."""
    law = jt.TruncatedMixture([jt.Beta(1.0, 0.25), jt.Beta(1.0, 0.25)])
    if name == "Density":
        law = jt.Density(lambda x: -0.75 * jnp.log1p(-x), support=(0, 1))
    assert_averages(-law.sample_and_log_prob(KEY, DRAWS)[1], stats.beta.entropy(1, 0.25))


def test_a_censored_law_and_counts():
    y, log_prob = jt.Censored(jt.Normal(), -0.5, 1.0).sample_and_log_prob(KEY, 200)
    at_limits = stats.norm.logcdf([-0.5, -1])
    want = np.select([y == -0.5, y == 1], at_limits, stats.norm.logpdf(y))
    assert (y == -0.5).any() and (y == 1).any()
    np.testing.assert_allclose(log_prob, want, rtol=1e-5)
    k, log_prob = jt.Geometric(0.25).sample_and_log_prob(KEY, 50)
    np.testing.assert_allclose(log_prob, stats.geom.logpmf(k + 1, 0.25), rtol=1e-5)


def test_points_and_invalid_laws():
    run = jax.jit(lambda high: jt.Truncated(jt.Normal(), 1.0, high).sample_and_log_prob(KEY))
    np.testing.assert_array_equal(run(jnp.array([1.0, 0.0])), [[1, np.nan], [np.inf, np.nan]])
