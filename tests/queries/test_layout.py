"""A large batch gives the same numbers in any shape."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._queries.layout import Layout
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
    assert Layout.of(*law, p, False).by_law == by_law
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
