"""JAX's checkers, and its export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.support import EACH_METHOD, KEY, each_family


def bell(x, centre):
    return -((x - centre) ** 2) / 2


@each_family(float64=[])
def test_debug_nans_is_quiet(family, dtype):
    """Eagerly, where JAX also sees what a gradient keeps between its two passes."""
    batch = Batch(family, dtype)
    inputs, xs = batch.inputs(), batch.typed(batch.xs)

    def total(first):
        index = batch.is_real.index(True)
        law = batch.build([first if i == index else x for i, x in enumerate(inputs)])
        # A pole gives inf and a point outside -inf, which must not meet in the sum.
        return jnp.minimum(law.log_prob(xs), 1e30).sum()

    with jax.debug_nans(True):
        law = batch.build()
        assert law.sample_with_info(KEY)[1].accepted.all()
        assert (law.cdf(xs) <= 1).all() and (law.log_mass() <= 0).all()
        assert jax.grad(total)(inputs[batch.is_real.index(True)]).shape == law.batch_shape


def test_debug_nans_is_quiet_for_an_own_density():
    with jax.debug_nans(True):
        assert jt.Truncated(jt.LogConcave(bell, 1.0), low=0.0).sample(KEY) > 0


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: jt.Exponential().sample(key),
        lambda key: jt.Truncated(jt.Exponential(), 1.0).sample(key, method="inverse"),
        lambda key: jt.truncated_normal(key, 0.0, 1.0),
    ],
)
def test_a_reused_key_is_seen(draw):
    with jax.debug_key_reuse(True):
        key = jax.random.key(1)
        draw(key)
        with pytest.raises(jax.errors.KeyReuseError):
            draw(key)


@each_family(EACH_METHOD, float64=[])
def test_export_with_a_symbolic_batch(family, dtype):
    batch = Batch(family, dtype)

    def run(inputs):
        law = batch.build(inputs)
        draws = law.sample(KEY, (inputs[0].shape[0], 2))
        return draws, law.log_prob(draws)

    inputs = batch.inputs()
    shape = jax.export.symbolic_shape("n")
    exported = jax.export.export(jax.jit(run))(
        [jax.ShapeDtypeStruct(shape, x.dtype) for x in inputs]
    )
    draws, log_prob = exported.call(inputs)
    assert draws.shape == (len(inputs[0]), 2, len(inputs[0]))
    assert ((draws >= inputs[-2]) & (draws <= inputs[-1])).all() and not jnp.isnan(log_prob).any()


def _box(x, **more):
    return jt.TruncatedMultivariateNormal(x[:, None], np.eye(3) + 1, low=0.0, **more)


def _mixed(x):
    return jt.TruncatedMixture([jt.Normal(x), jt.Normal(), jt.Laplace()], low=0.0)


SYMBOLIC = {
    "censored draws": lambda x: jt.Censored(jt.Normal(np.zeros(1)), x).sample(KEY),
    "box draws": lambda x: _box(x).sample(KEY),
    "censored counts": lambda x: jt.Censored(jt.Poisson(np.ones(1)), high=x).sample(KEY, x.shape),
    "a number of box draws": lambda x: _box(x[:1]).sample(KEY, x.shape),
    "constrained draws": lambda x: _box(x, constraint_matrix=np.eye(2, 3)).sample(KEY, x.shape),
    "weighted draws": lambda x: _box(x).weighted_sample(KEY, x.shape),
    "box queries": lambda x: (
        _box(x).log_mass(key=KEY),
        _box(x).mean(),
        _box(x).log_prob(x[:, None] + np.ones(3)),
    ),
    "mixture draws": lambda x: _mixed(x).sample(KEY, x.shape),
    "a mixture with few laws": lambda x: jt.TruncatedMixture([jt.Normal(x), jt.Laplace()]).sample(
        KEY
    ),
    "a censored mixture": lambda x: jt.Censored(_mixed(x[:1]), x).sample(KEY),
    "imputation": lambda x: jt.Censored(jt.Normal(), 1.0).latent(x).sample(KEY),
    "the drop-in": lambda x: jt.truncated_normal(KEY, x, 9.0, (*x.shape, *x.shape)),
    "a divergence": lambda x: jt.kl_divergence(jt.Normal(x), jt.TruncatedMixture([jt.Normal()])),
}


@pytest.mark.parametrize("name", SYMBOLIC)
def test_a_symbolic_size_gives_what_a_fixed_one_does(name):
    function, x = jax.jit(SYMBOLIC[name]), jnp.arange(1.0, 6)
    exported = jax.export.export(function)(
        jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), x.dtype)
    )
    for got, want in zip(*map(jax.tree.leaves, (exported.call(x), function(x))), strict=True):
        assert np.isfinite(want).all()
        np.testing.assert_allclose(got, want, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("shape", [(jnp.array(3),), np.array([3]), jnp.array([3]), np.int64(3)])
def test_a_shape_held_in_an_array(shape):
    assert jax.eval_shape(lambda: jt.truncated_normal(KEY, 0.0, 1.0, shape)).shape == (3,)
    assert jax.eval_shape(lambda: jt.Normal().sample(KEY, shape)).shape == (3,)
