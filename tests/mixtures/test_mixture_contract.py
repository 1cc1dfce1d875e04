"""What a mixture promises of its input, its types and JAX's transformations."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.support import KEY

Mixture, union = jt.TruncatedMixture, jt.TruncatedMixture.union


def normals():
    return [jt.Normal(), jt.Normal(1.0, 2.0)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mixture(normals(), [1, -0.5]), "weights must be non-negative.*-0.5 at index"),
        (lambda: Mixture(normals(), [np.nan, 1]), "weights must be non-negative.*nan"),
        (lambda: Mixture(normals(), [[1, 1], [0, 0]]), r"must not be all zero at index \(1,\)"),
        (lambda: Mixture(normals(), logits=[-np.inf] * 2), "logits must not be all -inf"),
        (lambda: Mixture(normals(), logits=[0, np.inf]), "logits must be a number below"),
        (lambda: Mixture(normals(), [1, 1], logits=[0, 0]), "weights or logits, not both"),
        (lambda: Mixture(normals(), [1, 2, 3]), "one entry for each of the 2 components"),
        (lambda: Mixture(normals(), np.ones((3, 2)), np.zeros(4)), "shapes must broadcast"),
        (lambda: Mixture([]), "at least one"),
        (lambda: Mixture([jt.Poisson(1.0), jt.Normal()]), "Normal is continuous and Poisson"),
        (lambda: Mixture(normals(), low=2, high=1), "low=2, high=1 is empty"),
        (lambda: Mixture([jt.Gamma(2.0), jt.Uniform()], high=-1), "outside the support of every"),
        (lambda: Mixture([jt.Gamma(2.0), jt.Normal()], [1, 0], high=-1), "that has weight"),
        (lambda: union(jt.Normal(), [(0, 2), (5, 6), (1, 3)]), r"overlap.*\[0\].*\[2\]"),
        (lambda: union(jt.Normal(), jnp.array([[0, 1], [0.999, 2]])), "must not overlap"),
        (lambda: union(jt.Poisson(1.0), [(None, 3), (2.5, None)]), "must not overlap"),
        (lambda: union(jt.Normal(), [(0, 1), (3, 2)]), "low=3, high=2 is empty"),
        (lambda: union(jt.Gamma(2.0), [(-4, -3), (-2, -1)]), "all the intervals lie outside"),
        (lambda: union(jt.Normal(), (0, 1)), r"intervals\[0\] must be a pair"),
        (lambda: union(jt.Normal(), []), "sequence of pairs"),
    ],
)
def test_concrete_faults_raise(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_components_must_be_laws():
    with pytest.raises(TypeError, match="components must be a law or a sequence"):
        Mixture(stats.norm())
    with pytest.raises(TypeError, match=r"components\[1\] must be a jaxtrunc family"):
        Mixture([jt.Normal(), stats.norm()])


def assert_only_the_first_is_valid(make, *arguments):
    def run(*arguments):
        law = make(*arguments)
        draws, info = law.sample_with_info(KEY)
        return info.accepted, [draws, law.log_prob(0.5), law.log_mass(), law.weights[:, 0], law.low]

    accepted, values = jax.jit(run)(*map(jnp.array, arguments))
    assert accepted[0] and not accepted[1:].any()
    assert np.isfinite(np.array(values)[:, 0]).all() and np.isnan(np.array(values)[:, 1:]).all()


def test_traced_faults_stay_in_their_element():
    assert_only_the_first_is_valid(
        lambda w, scale, low: Mixture([jt.Uniform(0, scale), jt.Uniform(0, 2)], w, low),
        [[1, 1], [-1, 2], [np.nan, 1], [0, 0], [0, 1], [1, 1], [1, 1], [1, 0]],
        [1, 1, 1, 1, -1, 1, 1, 1],
        [0, 0, 0, 0, 0, 3, np.nan, 1.5],
    )
    assert_only_the_first_is_valid(
        lambda low, high: union(jt.Uniform(0, 9), [(0, 1), (low, high)]),
        [2, 0.5, 0.999, 3, np.nan],
        [3, 3, 3, 2, 3],
    )


def test_a_mixture_is_a_value():
    def make(loc, weights):
        laws = [jt.Normal(loc), jt.Truncated(jt.Exponential(jnp.array([1.0, 2.0, 3.0])), high=9.0)]
        return Mixture(laws, weights, low=loc)

    locs, weights = jnp.array([0.0, 0.5, 1.0]), jnp.array([[1.0, 2.0], [3.0, 1.0], [1.0, 1.0]])
    stacked = jax.vmap(make)(locs, weights)
    assert stacked.batch_shape == (3, 3)
    want = make(locs[:, None], weights[:, None]).weights
    for law in (stacked, copy.deepcopy(stacked), pickle.loads(pickle.dumps(stacked))):
        np.testing.assert_allclose(law.weights, want, rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(lambda law: law.weights)(stacked), want, rtol=1e-6)


def test_each_draw_is_its_own():
    def draw(key, weights):
        return Mixture([jt.Uniform(), jt.Uniform(2, 3)], weights).sample(key)

    keys, weights = jax.random.split(KEY, 8), jnp.ones((50, 2))
    looped = [draw(key, weights) for key in keys]
    np.testing.assert_allclose(jax.vmap(draw, (0, None))(keys, weights), looped, rtol=1e-6)
    np.testing.assert_array_equal(draw(keys[0], weights.at[0, 0].set(0))[1:], looped[0][1:])


def test_shapes_and_types(dtype, strict):
    def describe(*arguments, **options):
        law = Mixture(*arguments, **options)
        results = jax.eval_shape(lambda x: (x.sample(KEY, 4), x.log_prob(1), x.weights), law)
        assert {x.dtype for x in results[1:]} == {results[1].dtype} and results[
            0
        ].dtype == law.dtype
        return results[1].dtype, [x.shape for x in results]

    single, double = jt.Normal(np.float32(0)), jt.Normal(np.zeros(3))
    assert describe([jt.Normal(), single]) == (np.float32, [(4,), (), (2,)])
    assert describe([single, double]) == (np.float64, [(4, 3), (3,), (3, 2)])
    assert describe([single], np.ones((0, 1))) == (np.float64, [(4, 0), (0,), (0, 1)])
    counts = [jt.Poisson(np.float32(1)), jt.Geometric(0.5)]
    assert describe(counts, high=[5, 6]) == (np.float32, [(4, 2), (2,), (2, 2)])


def test_base_and_repr():
    law = Mixture(normals(), [1.0, 3.0], above=1.0)
    np.testing.assert_allclose(law.base.weights, [0.25, 0.75], rtol=1e-6)
    assert repr(law).endswith("scale=2.0)], weights=[1. 3.], above=1.0)")
    base = jt.Normal()
    assert union(base, [(None, 0), (1, 2)]).base is base


def test_a_second_eager_call_compiles_nothing(caplog):
    def run(value):
        law, other = Mixture([jt.Normal(value), jt.Normal()], [value, 1], value), jt.Gamma(value)
        power = other.expect(lambda x: x**value)
        return law.sample(KEY), law.log_prob(value), power, jt.kl_divergence(other, other)

    with jax.log_compiles():
        run(1.5)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(2.5)
    assert "Compiling" not in caplog.text
