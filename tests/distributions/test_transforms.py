"""Purity under JAX's transformations, and the layouts of the loop."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.support import EACH_METHOD, KEY, assert_follows, assert_lowers, each_family

# Separately compiled programs may fuse a product and a sum differently.
assert_same = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6)


def draw(key, loc, shape=()):
    return jt.Truncated(jt.Normal(loc, 1.0), low=1.0).sample(key, shape)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_draws(self):
        assert_follows(
            self.variant(lambda loc: draw(KEY, loc, (100_000,)))(0.0),
            stats.truncnorm(1, np.inf).cdf,
        )

    @chex.variants(with_jit=True, without_jit=True)
    def test_vmap_over_keys_equals_a_loop(self):
        keys, locs = jax.random.split(KEY, 5), jnp.arange(5.0)
        for shape in ((), (2000,)):
            mapped = self.variant(jax.vmap(functools.partial(draw, shape=shape)))(keys, locs)
            assert_same(
                mapped, [draw(key, loc, shape) for key, loc in zip(keys, locs, strict=True)]
            )


def test_nested_vmap_and_scan():
    keys, locs = jax.random.split(KEY, 40), jnp.linspace(0, 2, 30)
    mapped = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(keys, locs)
    _, scanned = jax.lax.scan(lambda _, key: (None, draw(key, locs[7])), None, keys)
    assert_same(mapped[:, 7], scanned)


def test_keys_of_every_kind():
    np.testing.assert_array_equal(draw(jax.random.PRNGKey(3), 0.0), draw(jax.random.key(3), 0.0))
    first, second = (draw(jax.random.key(seed, impl="rbg"), 0.0) for seed in (0, 1))
    assert first != second


def test_an_element_does_not_change_its_neighbours():
    def run(rate):
        return jt.Truncated(jt.Poisson(rate), low=2).sample(KEY, method="devroye")

    rates = jnp.full(9000, 5.0)
    np.testing.assert_array_equal(run(rates)[1:], run(rates.at[0].set(1e6))[1:])


def test_a_second_eager_call_compiles_nothing(caplog):
    def density(x, mean):
        return -((x - mean) ** 2)

    def run(value):
        dist = jt.Truncated(jt.Exponential(value), low=value)
        own = jt.Truncated(jt.LogConcave(density, value))
        return dist.sample(KEY), dist.prob(value), dist.low, own.mode()

    with jax.log_compiles():
        run(1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(2.0)
    assert "Compiling" not in caplog.text


@each_family(float64=EACH_METHOD)
def test_lowers_for_accelerators(family, dtype):
    batch = Batch(family, dtype)
    inputs = batch.inputs()

    def total(inputs):
        dist = batch.build(inputs)
        draws = dist.sample(KEY, (300,))
        return dist.log_prob(draws).sum()

    slope = jax.grad(total, allow_int=True)
    assert_lowers(lambda x: (total(x), slope(x)[batch.is_real.index(True)]), dtype, inputs)
