"""A large batch gives the same numbers in any shape."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc._queries.layout import Cost, Layout
from tests.support import KEY

# The shapes of a parameter, a bound and the points; and whether the laws are taken in turn.
GRIDS = {
    "all laws": ((700, 3, 1), (3, 2), (), False),
    "one law": ((1,), (), (1100, 2), False),
    "few points": ((1000, 1), (), (3,), False),
    "few laws": ((3, 1), (2,), (400, 1, 1), True),
    "own points": ((3, 1, 1), (2,), (3, 400, 2), True),
}


def grid(name):
    rng = np.random.default_rng(0)
    *shapes, by_law = GRIDS[name]
    a, low, p = (
        rng.uniform(*ends, s) for ends, s in zip([(2, 4), (1, 3), (0, 1)], shapes, strict=True)
    )
    law = jt.Truncated(jt.Gamma(a), low)._kind
    assert Layout.of(law, p, Cost()).by_law == by_law
    return a, low, p


@pytest.mark.parametrize("name", GRIDS)
def test_values_and_gradients_on_a_grid(name, dtype, strict):
    a, low, p = grid(name)

    @jax.jit
    def run(a, low, p):
        x = jnp.add(*jnp.broadcast_arrays(low, 5 * p))
        law = jt.Truncated(jt.Normal(a), low)
        slope = jax.grad(lambda a: jt.Truncated(jt.Normal(a), low).log_prob(x).sum())(a)
        return law.sf(x), law.icdf(p), law.base.log_prob(x), slope

    x, exact = low + 5 * p, stats.truncnorm(low - a, np.inf, a)
    *values, slope = run(a, low, p)
    for got, want in zip(values, (exact.sf(x), exact.ppf(p), stats.norm.logpdf(x, a)), strict=True):
        assert got.shape == want.shape
        np.testing.assert_allclose(got, want, rtol=1e-9)
    each = x - exact.mean()
    shared = [i for i, n in enumerate((1,) * (each.ndim - a.ndim) + a.shape) if n == 1]
    np.testing.assert_allclose(slope, each.sum(tuple(shared)).reshape(a.shape), atol=1e-9)


def test_searched_quantiles_on_a_grid(dtype, strict):
    a, low, p = grid("few laws")
    got = jt.Truncated(jt.Gamma(a), low).isf(p)
    np.testing.assert_allclose(got, stats.gamma.isf(p * stats.gamma.sf(low, a), a), rtol=1e-9)


@pytest.mark.parametrize("family", [jt.Normal, jt.Gamma, jt.Poisson])
@pytest.mark.parametrize(("batch", "count"), [((1100, 2), 1), ((3, 2), 700)])
def test_the_draws_are_those_of_a_flat_batch(family, batch, count, dtype, strict):
    a = np.random.default_rng(0).uniform(2, 4, batch)
    got = jt.Truncated(family(a), 3).sample(KEY, count)
    flat = jt.Truncated(family(np.tile(a.ravel(), count)), 3).sample(KEY)
    assert got.shape == (count, *batch)
    np.testing.assert_allclose(got.ravel(), flat, rtol=1e-12)


def test_plain_numbers_leave_the_precision_open(dtype, strict):
    weak = jnp.broadcast_to(jnp.asarray(1.0), (3, 2))
    for count in (1, 400):
        x = np.ones((count, 3, 2), np.float32)
        assert jt.Truncated(jt.Normal(weak), 0.0).cdf(x).dtype == np.float32


@pytest.mark.cpu_layout
def test_no_arithmetic_runs_along_a_short_axis():
    draw = jax.jit(lambda a: jt.Truncated(jt.Normal(a), 3.0).sample(KEY))
    text = draw.lower(jnp.ones((4096, 2))).compile().as_text()
    shapes = set(re.findall(r"\[([\d,]+)\]\S* exponential\(", text))
    assert "8192" in shapes and "4096,2" not in shapes


def own_gamma(a):
    return jt.Density(lambda x, a: (a - 1) * jnp.log(x) - x, a, support=(0, np.inf))


def test_a_mixture_on_a_grid(dtype, strict):
    a, low, p = grid("few laws")
    weights = np.random.default_rng(1).dirichlet([1, 1], 2)
    law = jt.TruncatedMixture(jt.Normal(a[..., None] * [1, 2]), weights, low)

    def tail(x):
        return (weights * stats.norm.sf(x[..., None], a[..., None] * [1, 2])).sum(-1)

    np.testing.assert_allclose(law.sf(low + 5 * p), tail(low + 5 * p) / tail(low), rtol=1e-9)


def test_mapping_joins_the_batch(dtype, strict):
    a, low = np.random.default_rng(0).uniform(2, 4, (1100, 2)), np.array([1.0, 3.0])

    def each(key, a, low):
        def at_five(a):
            return jt.Truncated(jt.Normal(a), low).log_prob(5.0)

        law = jt.Truncated(jt.Normal(a), low)
        return *jax.value_and_grad(at_five)(a), law.median(), law.sample(key, 3)

    keys, exact = jax.random.split(KEY, 1100), stats.truncnorm(low - a, np.inf, a)
    *values, draws = jax.jit(jax.vmap(jax.vmap(each, (None, 0, 0)), (0, 0, None)))(keys, a, low)
    for got, want in zip(values, (exact.logpdf(5), 5 - exact.mean(), exact.median()), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-9)
    alone = jt.Truncated(jt.Normal(a[7, 1]), low[1]).sample(keys[7], 3)
    np.testing.assert_allclose(draws[7, 1], alone, rtol=1e-12)


def test_a_second_derivative_through_a_scan_of_a_map(dtype):
    def total(loc):
        log_prob = jax.vmap(jt.Truncated(jt.Normal(loc), 1.0).log_prob)
        return jax.lax.map(log_prob, jnp.full((3, 2), 2.0)).sum()

    want = -6 * stats.truncnorm.var(0.5, np.inf)
    np.testing.assert_allclose(jax.grad(jax.grad(total))(0.5), want, rtol=1e-9)


def test_many_integrals_are_taken_in_chunks(dtype, strict):
    a = np.random.default_rng(0).uniform(2, 4, (701, 3))

    def total(power):
        each = jt.Gamma(a).expect(lambda x: x**power)
        return each.sum(), each

    slope, got = jax.grad(total, has_aux=True)(1.0)
    np.testing.assert_allclose(got, a, rtol=1e-9)
    np.testing.assert_allclose(slope, (a * special.digamma(a + 1)).sum(), rtol=1e-9)


def test_draws_in_chunks_keep_their_numbers(dtype):
    a = np.random.default_rng(0).uniform(2, 4, 2100)
    want = jt.Gamma(a).sample(KEY, 2, method="inverse")
    np.testing.assert_allclose(own_gamma(a).sample(KEY, 2), want, rtol=1e-7)


MANY_LAWS = {
    "expect": lambda a: jt.Gamma(a).expect(jnp.sqrt),
    "divergence": lambda a: jt.kl_divergence(jt.Gamma(a), jt.Weibull(a, 2.0)),
    "a map's mean": lambda a: jt.Transformed(jt.Normal(a), jnp.sinh, jnp.arcsinh).mean(),
    "a density": lambda a: own_gamma(a).log_prob(1.0),
    "one density's quantiles": lambda p: own_gamma(2.0).icdf(p),
    "the same, mapped": lambda p: jax.vmap(own_gamma(2.0).icdf)(p),
}


@pytest.mark.cpu_layout
@pytest.mark.parametrize("name", MANY_LAWS)
def test_memory_grows_only_with_the_data(name):
    rows = jax.ShapeDtypeStruct((10**6,), np.float32)
    usage = jax.jit(MANY_LAWS[name]).lower(rows).compile().memory_analysis()
    assert usage.temp_size_in_bytes < 100 * rows.size
